"""The part of a sweep's result that one picture shows: one or two axes, thinned to fit."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import NullLocator

from jaxgame.common._errors import InputError, unknown
from jaxgame.plot._cells import Cells
from jaxgame.plot._style import RASTER_ABOVE, plain

At: TypeAlias = Mapping[str, float | str]
"""A number on each axis that is held fixed, or a name along a dimension such as `state`."""

# More values along an axis than a printed figure has pixels would not be seen.
MAX_CELLS = 2048
# By this many, the dots of a table cover the axes.
MAX_MARKERS = 50_000
# What one picture may read. It thins further only where a point has many values.
_MAX_BYTES = 2**27
# More names than this would overlap along an axis.
_MAX_NAMED_TICKS = 30
# Dots share this area, in square points, within limits that keep each visible and apart.
_DOTS_AREA, _SMALLEST_DOT, _LARGEST_DOT = 4e4, 1.5, 30
# An end of an axis that was typed as it is printed, to six or seven digits, is still in range.
_END_SLACK = 1e-6
# Values like 1, 2, 5, ..., 100 get a log scale once the last is this many times the first.
_WIDE_RATIO = 30
# Values are geometric if the steps of their logarithms vary by less than this part. Over a ratio
# below the second number, that cannot be told from even spacing.
_GEOMETRIC_SPREAD, _LEAST_RATIO = 1e-3, 1.01


@dataclasses.dataclass(frozen=True)
class Axis:
    """One side of a picture. Values that are not numbers stand at 0, 1, ... under `names`."""

    name: str
    values: np.ndarray
    log: bool = False
    names: Sequence[str] | None = None

    def scaled(self, values: Any) -> np.ndarray:
        """Values as they are spaced on the page."""
        return np.log(values) if self.log else np.asarray(values, float)

    def edges(self) -> np.ndarray:
        """The cells' borders, half way between neighbours."""
        at = self.scaled(self.values)
        if len(at) == 1:
            return at + np.array([-0.5, 0.5]) * (abs(at[0]) or 1)
        middles = at[:-1] + np.diff(at) / 2
        edges = np.r_[2 * at[0] - middles[0], middles, 2 * at[-1] - middles[-1]]
        if self.log:
            return np.exp(edges)
        return edges.clip(0) if at[0] > 0 else edges  # A positive quantity is not shown below 0.


@dataclasses.dataclass(frozen=True)
class View:
    """Results in memory. A grid's are indexed [y, x] and ascend; a table's are `scattered`."""

    data: xr.Dataset
    axes: tuple[Axis, ...]
    fixed: Mapping[str, Any]
    scattered: bool

    def label(self, ax: Axes) -> None:
        """Name and scale the axes, and put what is held fixed in the title."""
        sides = (ax.xaxis, ax.yaxis)
        for letter, side, axis in zip("xy", sides, self.axes, strict=False):
            ax.set(**{f"{letter}label": plain(axis.name)})
            ax.set(**{f"{letter}scale": "log" if axis.log else "linear"})
            if axis.names is not None and len(axis.names) <= _MAX_NAMED_TICKS:
                side.set_ticks(axis.values, [plain(name) for name in axis.names])
            elif len(axis.values) == 1:
                side.set_ticks(axis.values)
        if self.fixed:
            ax.set_title(plain(describe_point(self.fixed)), fontsize="medium")

    def paint(self, ax: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        """Colour each point by its value: a cell in a grid, a dot for a table's row."""
        if self.scattered:
            x = self.axes[0].values
            y = self.axes[1].values if len(self.axes) == 2 else np.zeros(len(x))
            size = float(np.clip(_DOTS_AREA / len(x), _SMALLEST_DOT, _LARGEST_DOT))
            raster = len(x) > RASTER_ABOVE
            return ax.scatter(x, y, size, values, linewidths=0, rasterized=raster, **style)
        x = self.axes[0].edges()
        y = self.axes[1].edges() if len(self.axes) == 2 else np.array([0.0, 1.0])
        if len(self.axes) == 1:
            ax.yaxis.set_major_locator(NullLocator())
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        return Cells(ax, x, y, np.ma.atleast_2d(values), **style)


def describe_point(values: Mapping[str, Any]) -> str:
    """Such as "a = 0.8, r2 = 5"."""
    return ", ".join(
        f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
    )


def grid_dims(ds: xr.Dataset) -> list[str]:
    """The sweep's axes, without those of a measure's own."""
    dims = ds["status"].dims if "status" in ds else [d for d in ds.dims if d != "state"]
    return [str(dim) for dim in dims]


def table_columns(ds: xr.Dataset) -> list[str]:
    """For a sweep over a table of points, its columns of numbers."""
    if grid_dims(ds) != ["point"]:
        return []
    columns = {str(k): c for k, c in ds.coords.items() if k != "point" and c.dims == ("point",)}
    return [name for name, column in columns.items() if column.dtype.kind in "biuf"]


def select(ds: xr.Dataset, at: At | None) -> xr.Dataset:
    """The slice at these values: the nearest number on an axis, or a name such as a state's."""
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"`at` must map axes to values, such as {{'a': 0.8}}; got {at!r:.80}.")
    for name, value in (at or {}).items():
        if name not in ds.dims:
            raise unknown("axis", name, map(str, ds.dims))
        ds = ds.assign_coords({name: ds[name]}).isel({name: nearest(name, ds[name].values, value)})
    return ds


def nearest(name: str, values: np.ndarray, value: Any) -> int:
    """The index of a name among an axis's values, or of the nearest number within its range."""
    if values.dtype.kind not in "biuf":
        names = list(map(str, values))
        if str(value) not in names:
            raise unknown(f"value of `{name}`:", value, names)
        return names.index(str(value))
    values = values.astype(float)
    low, high = np.nanmin(values), np.nanmax(values)
    slack = _END_SLACK * max(abs(low), abs(high))
    try:
        if low - slack <= float(value) <= high + slack:
            return int(np.nanargmin(abs(values - float(value))))
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` runs from {low:g} to {high:g}; got {value!r:.80}.")


def choose_axes(sizes: Mapping[str, int], x: str | None, y: str | None) -> list[str]:
    """The one or two names to draw across and up: those asked for, then the first that vary."""
    for name in (x, y):
        if name is not None and name not in sizes:
            raise unknown("axis", name, sizes)
    if x is not None and x == y:
        raise InputError(f"`x` and `y` are both {x!r}. Name two different axes.")
    free = [name for name in sizes if name not in (x, y)]
    if len(sizes) > 2:
        free.sort(key=lambda name: sizes[name] == 1)  # An axis of one value comes last.
    spare = iter(free)
    chosen = [name or next(spare, None) for name in (x, y)]
    return [name for name in chosen if name is not None]


def view(
    ds: xr.Dataset,
    variables: Sequence[str],
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
) -> View:
    """Read what a picture of `variables` needs, and no more, from a dataset that may be lazy."""
    unused = set(ds.data_vars) - {*variables, "status"}
    ds = select(ds.drop_vars(unused), at)
    dims = grid_dims(ds)
    if not dims or not all(ds.sizes[dim] for dim in dims):
        raise InputError("There is no axis left to draw. A picture needs one or two, with points.")
    if columns := table_columns(ds):
        names = choose_axes(dict.fromkeys(columns, 2), x, y)
        stride = math.ceil(ds.sizes["point"] / MAX_MARKERS)
        ds = ds.isel(point=slice(None, None, stride)).compute()
        axes = [Axis(n, ds[n].values.astype(float), _is_log(np.unique(ds[n]))) for n in names]
        return View(ds.transpose("point", ...), tuple(axes), _fixed(ds), scattered=True)
    names = choose_axes({dim: ds.sizes[dim] for dim in dims}, x, y)
    others = [dim for dim in dims if dim not in names]
    if varying := [dim for dim in others if ds.sizes[dim] > 1]:
        example = {dim: ds[dim].values[:1].tolist()[0] for dim in varying}
        raise InputError(
            f"A picture has two axes, and this result has {', '.join(dims)}. "
            f"Hold the others fixed, as in at={example}."
        )
    most = _most_values(ds, dims, names)
    sides = {name: _grid_axis(name, ds[name].values, most) for name in names}
    ds = ds.squeeze(others).isel({name: rows for name, (_, rows) in sides.items()}).compute()
    ds = ds.transpose(*names[::-1], ...)
    return View(ds, tuple(axis for axis, _ in sides.values()), _fixed(ds), scattered=False)


def _most_values(ds: xr.Dataset, dims: Sequence[str], drawn: Sequence[str]) -> int:
    """How many values each drawn axis may keep. A short axis leaves its share to the other."""
    points = math.prod(ds.sizes[dim] for dim in dims)
    bytes_a_point = sum(variable.nbytes for variable in ds.data_vars.values()) / points
    room = int(_MAX_BYTES / bytes_a_point)
    shortest = min(MAX_CELLS, math.isqrt(room), *(ds.sizes[name] for name in drawn))
    return min(MAX_CELLS, room // shortest)


def _fixed(ds: xr.Dataset) -> dict[str, Any]:
    return {str(name): coord.item() for name, coord in ds.coords.items() if not coord.ndim}


def _grid_axis(name: str, values: np.ndarray, most: int) -> tuple[Axis, np.ndarray | slice]:
    """The axis in ascending order, each value once, and the rows that hold those values."""
    named = values.dtype.kind not in "iuf"
    places, rows = np.unique(np.arange(len(values)) if named else values, return_index=True)
    finite = np.isfinite(places)
    places, rows = places[finite].astype(float), rows[finite]
    if not len(rows):
        raise InputError(f"The axis `{name}` has no finite values to draw.")
    axis = Axis(name, places, _is_log(places))
    if len(rows) > most:  # Keep values that lie evenly on the page.
        at = axis.scaled(places)
        kept = np.unique(np.searchsorted(at, np.linspace(at[0], at[-1], most)))
        places, rows = places[kept], rows[kept]
    axis = Axis(name, places, axis.log, list(map(str, values[rows])) if named else None)
    # A store reads a slice faster than a list of rows.
    return axis, slice(None) if np.array_equal(rows, np.arange(len(values))) else rows


def _is_log(values: np.ndarray) -> bool:
    """Whether ascending values are geometric, or span much and lie more evenly as logarithms."""
    values = values[np.isfinite(values)].astype(float)
    if len(values) < 3 or values[0] <= 0:
        return False
    linear, log = _unevenness(values / values[-1]), _unevenness(np.log(values))
    ratio = values[-1] / values[0]
    geometric = log < _GEOMETRIC_SPREAD and ratio > _LEAST_RATIO
    return bool(log < linear and (geometric or ratio >= _WIDE_RATIO))


def _unevenness(values: np.ndarray) -> float:
    """The coefficient of variation of the steps between ascending values."""
    steps = np.diff(values)
    return steps.std() / max(steps.mean(), np.finfo(float).tiny)
