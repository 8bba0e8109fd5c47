"""The points of a sweep, as the user gave them: a product of axes or a table."""

import dataclasses
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError

# An axis is held in memory, and a count of points must be exact in a float, as JSON may hold it.
_LONGEST_AXIS = 2**30
_MOST_POINTS = 2**53


@dataclasses.dataclass(frozen=True)
class Column:
    """The values of one name along one dimension of the grid."""

    dim: int
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Grid:
    """Named values along dimensions. A point is known by its place in the flattened grid."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    columns: Mapping[str, Column]
    labels: np.ndarray | None = None
    """For a table, the label of each row."""
    draws: int | None = None
    """The length of a last dimension `draw`, which has no column."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def values(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """Each name's value at the given points."""
        places = []
        for length in self.shape[:0:-1]:
            above = index // length  # Several times as fast as `divmod` or `unravel_index`.
            places.append(index - above * length)
            index = above
        places = [index, *reversed(places)]
        return {name: c.values.take(places[c.dim], axis=0) for name, c in self.columns.items()}

    def draw(self, index: np.ndarray) -> np.ndarray | None:
        """The draw of each of the given points, if there are draws."""
        return None if self.draws is None else index % self.draws

    def describe(self, index: int) -> str:
        """A point in words, such as "r = 2.5, draw = 7". An array is known by its place."""
        places = np.unravel_index(index, self.shape)
        words = []
        for name, column in self.columns.items():
            value = column.values[place := places[column.dim]]
            words.append(f"{name} number {place}" if value.ndim else f"{name} = {value:g}")
        if self.draws is not None:
            words.append(f"draw = {places[-1]}")
        return ", ".join(words)


def as_grid(axes: Any, draws: Any = None) -> Grid:
    """The grid for a mapping of axes or a DataFrame of points, with any draws at each."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(axes, pandas.DataFrame):
        grid = _table(axes)
    elif draws is not None and isinstance(axes, Mapping) and not axes:
        grid = Grid((), (), {})
    else:
        grid = _product(axes)
    if draws is not None:
        draws = whole("draws", draws, 1, _LONGEST_AXIS)
        if "draw" in grid.columns:
            raise InputError("`draws` adds a dimension named 'draw'. Rename the axis of that name.")
        dims, shape = (*grid.dims, "draw"), (*grid.shape, draws)
        grid = dataclasses.replace(grid, dims=dims, shape=shape, draws=draws)
    if grid.size > _MOST_POINTS:
        raise InputError(
            f"The grid {grid.shape} is too large for memory or any store. Use fewer values, "
            "or sample it with a DataFrame of points."
        )
    return grid


def _product(axes: Any) -> Grid:
    if not isinstance(axes, Mapping):
        raise InputError(
            "`axes` must map names to values, such as {'r2': np.linspace(1, 8, 100)}, "
            f"or be a DataFrame with a point in each row; got {axes!r:.80}."
        )
    _check_names(list(axes))
    columns = {name: Column(i, _axis(name, axes[name])) for i, name in enumerate(axes)}
    return Grid(tuple(columns), tuple(len(c.values) for c in columns.values()), columns)


def _check_names(names: list[Any]) -> None:
    if not names:
        raise InputError("`axes` is empty. Give at least one, such as {'r2': [1, 2, 3]}.")
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"Each axis or column must be named for a parameter; got {name!r}.")
        if names.count(name) > 1:
            raise InputError(f"The column {name!r} appears twice. Keep one.")


def _numbers(name: str, values: Any) -> np.ndarray:
    """A private copy, so that the result's coordinates never change with the user's array."""
    try:
        array = np.array(values)
        if array.dtype.kind == "O" and not any(isinstance(v, str | None) for v in array.flat):
            array = np.array(array.tolist(), float)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"The values of {name!r} must be real numbers, or arrays of one shape; "
            f"got {values!r:.80}."
        ) from None
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64, copy=False)


def _axis(name: str, values: Any) -> np.ndarray:
    if isinstance(values, range) and values[_LONGEST_AXIS:]:
        raise InputError(f"The axis {name!r} is too large for memory. Use fewer values.")
    array = _numbers(name, values)
    if array.ndim == 0:
        raise InputError(
            f"The axis {name!r} is one number. Give a list of values, such as [{array}], "
            "or set it in the model."
        )
    if not array.size:
        raise InputError(f"The axis {name!r} is empty. Give it at least one value.")
    if not (finite := np.isfinite(array)).all():
        place = np.argwhere(~finite)[0]
        kind = "NaN" if np.isnan(array[tuple(place)]) else "infinity"
        raise InputError(f"The axis {name!r} has {kind} at position {place[0]}; it must be finite.")
    return array


def _table(frame: Any) -> Grid:
    _check_names(list(frame.columns))
    if not len(frame):
        raise InputError("The table of points is empty. Give it at least one row.")
    columns = {name: Column(0, _numbers(name, frame[name].to_numpy())) for name in frame.columns}
    labels = frame.index.to_numpy()
    if labels.dtype.kind not in "iuf":
        labels = np.array([str(label) for label in frame.index], object)
    return Grid(("point",), (len(frame),), columns, labels.copy())
