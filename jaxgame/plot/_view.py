"""The part of a sweep's result that one picture shows: one or two axes, thinned to fit."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, NullLocator

from jaxgame.common._errors import InputError, unknown
from jaxgame.plot._cells import Cells
from jaxgame.plot._look import Look
from jaxgame.plot._style import RASTER_ABOVE

At: TypeAlias = Mapping[str, float | str]
"""A number on each axis that is held fixed, or a name along a dimension such as `state`."""

# More values along an axis than a printed figure has pixels would not be seen.
MAX_CELLS = 2048
# By this many, the dots of a table cover the axes.
MAX_MARKERS = 50_000
# What one picture may read. It thins further only where a point has many values.
_MAX_BYTES = 2**27
# More panels than this could not be read on a page.
MAX_PANELS = 36
# A cell over two axes is split into at most this many slices, one for each rank among its draws.
_MOST_SLICES = 20
# More names than this would overlap along an axis.
_MAX_NAMED_TICKS = 30
# Dots share this area, in square points, within limits that keep each visible and apart.
_DOTS_AREA, _SMALLEST_DOT, _LARGEST_DOT = 4e4, 1.5, 30
# An end of an axis that was typed as it is printed, to six or seven digits, is still in range.
_END_SLACK = 1e-6
# Values like 1, 2, 5, ..., 100 get a log scale once the last is this many times the first.
_WIDE_RATIO = 30
# A log scale over a smaller ratio than this has too few of 1, 2 and 5 for its ticks.
_FEW_TICKS_RATIO = 5
# Whole numbers that span less than this would get ticks between them.
_FEW_WHOLE = 25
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
    """Results in memory. A grid's are indexed [y, x] and ascend; a table's are `scattered`.

    Before those indices come any for the panels' `row` and `col`, and after them any draws.
    """

    data: xr.Dataset
    axes: tuple[Axis, ...]
    fixed: Mapping[str, Any]
    scattered: bool
    row: str | None = None
    col: str | None = None
    has_draws: bool = False

    @property
    def facets(self) -> list[str]:
        """The dimensions along which there are panels."""
        return [name for name in (self.row, self.col) if name is not None]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the panels."""
        return tuple(self.data.sizes[name] for name in self.facets)

    def panel(self, index: tuple[int, ...]) -> "View":
        """What one panel shows. It is fixed at the values that tell it from the others."""
        if not self.facets:
            return self
        data = self.data.isel(dict(zip(self.facets, index, strict=True)))
        fixed = {name: data[name].item() for name in self.facets}
        return dataclasses.replace(self, data=data, fixed=fixed, row=None, col=None)

    def label(self, ax: Axes, look: Look) -> None:
        """Name and scale the axes, and put what is held fixed in the title."""
        look.name_axes(ax, *(axis.name for axis in self.axes))
        for letter, side, axis in zip("xy", (ax.xaxis, ax.yaxis), self.axes, strict=False):
            ax.set(**{f"{letter}scale": "log" if axis.log else "linear"})
            if axis.names is not None and len(axis.names) <= _MAX_NAMED_TICKS:
                side.set_ticks(axis.values, [look.text(name) for name in axis.names])
            elif len(axis.values) == 1:
                side.set_ticks(axis.values)
            elif axis.log:
                number_plainly(side, np.nanmin(axis.values), np.nanmax(axis.values))
            elif not (axis.values % 1).any() and np.ptp(axis.values) < _FEW_WHOLE:
                side.set_major_locator(MaxNLocator("auto", integer=True))
        if self.fixed:
            ax.set_title(look.point(self.fixed), fontsize="medium")

    def paint(self, ax: Axes, values: np.ndarray, **style: Any) -> ScalarMappable:
        """Colour each point by its value: a cell in a grid, a dot for a table's row.

        A cell with a value for each draw is split among them, in order from the bottom.
        """
        if self.scattered:
            x = self.axes[0].values
            y = self.axes[1].values if len(self.axes) == 2 else np.zeros(len(x))
            size = float(np.clip(_DOTS_AREA / len(x), _SMALLEST_DOT, _LARGEST_DOT))
            raster = len(x) > RASTER_ABOVE
            return ax.scatter(x, y, size, values, linewidths=0, rasterized=raster, **style)
        x = self.axes[0].edges()
        y = self.axes[1].edges() if len(self.axes) == 2 else np.array([0.0, 1.0])
        if values.ndim > len(self.axes):
            values, y = _sliced(values, y, self.axes[1] if len(self.axes) == 2 else None)
        elif len(self.axes) == 1:
            ax.yaxis.set_major_locator(NullLocator())
        ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        return Cells(ax, x, y, np.ma.atleast_2d(values), **style)


def number_plainly(side: Any, low: float, high: float) -> None:
    """On a log scale of about a decade, write 200 and not a multiple of a power of ten."""
    if _FEW_TICKS_RATIO * low <= high < _WIDE_RATIO * low:
        side.set_major_locator(LogLocator(subs=(1, 2, 5)))
        side.set_minor_formatter(NullFormatter())
    elif high < _FEW_TICKS_RATIO * low:
        side.set_minor_formatter("{x:g}")
    else:
        return
    side.set_major_formatter("{x:g}")


def _sliced(values: np.ndarray, edges: np.ndarray, up: Axis | None) -> tuple[Any, np.ndarray]:
    """Values as [y, x, draw], as rows for each y and rank among the draws; and the rows' edges."""
    draws = values.shape[-1]
    count = draws if up is None else min(draws, _MOST_SLICES)
    ranks = ((np.arange(count) + 0.5) * draws / count).astype(int)
    rows = np.ma.sort(values, axis=-1)[..., ranks].swapaxes(-1, -2)
    places = np.arange((len(edges) - 1) * count + 1) / count
    finer = np.interp(places, np.arange(len(edges)), up.scaled(edges) if up else edges)
    return rows.reshape(-1, rows.shape[-1]), np.exp(finer) if up and up.log else finer


def describe_point(values: Mapping[str, Any]) -> str:
    """Such as "a = 0.8, r2 = 5"."""
    return ", ".join(
        f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in values.items()
    )


def grid_dims(ds: xr.Dataset) -> list[str]:
    """The sweep's axes, without those of a measure's own."""
    if "status" in ds:
        return list(map(str, ds["status"].dims))
    # In the order of the variables, since that of `ds.dims` follows the coordinates.
    dims = dict.fromkeys(
        [*(dim for array in ds.data_vars.values() for dim in array.dims), *ds.dims]
    )
    return [str(dim) for dim in dims if dim != "state"]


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
    *,
    row: str | None = None,
    col: str | None = None,
    hue: str | None = None,
    draws: bool = False,
    by_state: bool = False,
) -> View:
    """Read what a picture of `variables` needs, and no more, from a dataset that may be lazy.

    With `draws`, a dimension `draw` that has no other use is kept whole. With `by_state`, panels
    may lie along a dimension of the variables' own, and not only along an axis of the sweep.
    The dimension `hue` is kept whole, after the others.
    """
    unused = set(ds.data_vars) - {*variables, "status"}
    ds = select(ds.drop_vars(unused), at)
    facets = _facets(ds, {"x": x, "y": y, "row": row, "col": col, "hue": hue}, at or {}, by_state)
    ds = ds.assign_coords({name: ds[name] for name in facets})
    dims = [dim for dim in grid_dims(ds) if dim not in (*facets, hue)]
    if not dims or not all(ds.sizes[dim] for dim in dims):
        raise InputError("There is no axis left to draw. A picture needs one or two, with points.")
    if columns := table_columns(ds):
        names = choose_axes(dict.fromkeys(columns, 2), x, y)
        stride = math.ceil(ds.sizes["point"] / MAX_MARKERS)
        ds = ds.isel(point=slice(None, None, stride)).compute()
        axes = [Axis(n, ds[n].values.astype(float), _is_log(np.unique(ds[n]))) for n in names]
        ds = ds.transpose(*facets, "point", ...)
        return View(ds, tuple(axes), _fixed(ds), scattered=True, row=row, col=col)
    kept = ["draw"] if draws and "draw" in dims and len(dims) > 1 and "draw" not in (x, y) else []
    dims = [dim for dim in dims if dim not in kept]
    names = choose_axes({dim: ds.sizes[dim] for dim in dims}, x, y)
    others = [dim for dim in dims if dim not in names]
    if varying := [dim for dim in others if ds.sizes[dim] > 1]:
        example = {dim: ds[dim].values[:1].tolist()[0] for dim in varying}
        raise InputError(
            f"A picture has two axes, and this result has {', '.join(dims)}. Hold the others "
            f"fixed, as in at={example}, or give each value a panel, as in col={varying[0]!r}."
        )
    if hue is not None and len(names) == 2:
        raise InputError(f"`hue` is for curves over one axis. Hold {names[1]!r} fixed with `at`.")
    most = _most_values(ds, dims, names)
    sides = {name: _grid_axis(name, ds[name].values, most) for name in names}
    ds = ds.squeeze(others).isel({name: rows for name, (_, rows) in sides.items()}).compute()
    ds = ds.transpose(*facets, *names[::-1], *kept, ...)
    axes = [axis for axis, _ in sides.values()]
    return View(ds, tuple(axes), _fixed(ds), False, row=row, col=col, has_draws=bool(kept))


def _facets(ds: xr.Dataset, uses: Mapping[str, str | None], at: At, by_state: bool) -> list[str]:
    """The dimensions that `row` and `col` name, checked."""
    facets = []
    known = [str(d) for d in (ds.dims if by_state else grid_dims(ds))]
    known = [dim for dim in known if dim != "point" or not table_columns(ds)]
    for option in ("row", "col", "hue"):
        if (name := uses[option]) is None:
            continue
        if not isinstance(name, str):
            raise InputError(f"`{option}` takes the name of an axis; got {name!r:.80}.")
        if rivals := [k for k, v in uses.items() if v == name and k != option] + ["at"] * (
            name in at
        ):
            raise InputError(f"`{option}` and `{rivals[0]}` both name {name!r}. Keep one.")
        if name not in known:
            raise unknown(f"axis for `{option}`:", name, known)
        facets += [name] * (option != "hue")
    if not 0 < (count := math.prod(ds.sizes[name] for name in facets)) <= MAX_PANELS:
        raise InputError(
            f"That makes {count:,} panels, and a page holds 1 to {MAX_PANELS}. Choose some values "
            f"first, as in `ds.isel({{{facets[-1]!r}: [0, -1]}})`."
        )
    return facets


def _most_values(ds: xr.Dataset, dims: Sequence[str], drawn: Sequence[str]) -> int:
    """How many values each drawn axis may keep. A short axis leaves its share to the other."""
    points = math.prod(ds.sizes[dim] for dim in dims)
    bytes_a_point = sum(variable.nbytes for variable in ds.data_vars.values()) / points
    room = max(int(_MAX_BYTES / bytes_a_point), 4)  # However wide a point is, each axis has ends.
    if len(drawn) == 2:
        room //= min(MAX_CELLS, math.isqrt(room), *(ds.sizes[name] for name in drawn))
    return min(MAX_CELLS, room)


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
