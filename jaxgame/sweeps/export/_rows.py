"""A result of any size, read a block at a time, and laid out with one row for each point."""

import collections
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxgame.common._status import Status

# 16 MiB of float64: little memory, yet enough that the cost of reading a block is spread thin.
BLOCK_VALUES = 2**21


def row_dims(ds: xr.Dataset) -> list[str]:
    """The dimensions along which a result has its points: a sweep's axes, or runs and times."""
    if ds.attrs.get("kind") == "simulation":
        return [str(dim) for dim in ds["x"].dims if dim != "state"]
    return [str(dim) for dim in ds["status"].dims]


def blocks(sizes: Mapping[Any, int], limit: int) -> Iterator[dict[Any, slice]]:
    """Boxes of at most `limit` entries that cover an array in the order of its memory."""
    cuts = {}
    # The last dimensions are taken whole for as long as they fit. One is cut, the rest go singly.
    for dim, size in reversed(list(sizes.items())):
        step = max(1, min(size, limit))
        cuts[dim] = range(0, size, step)
        limit //= max(size, 1)
    for starts in itertools.product(*(cuts[dim] for dim in sizes)):
        yield {d: slice(i, i + cuts[d].step) for d, i in zip(sizes, starts, strict=True)}


def variable_blocks(variable: xr.DataArray) -> Iterator[dict[Any, slice]]:
    """Boxes that cover one variable, each small enough for memory."""
    return blocks(variable.sizes, BLOCK_VALUES)


def row_blocks(ds: xr.Dataset) -> Iterator[xr.Dataset]:
    """The result's points in order, in parts that are in memory."""
    sizes = {dim: ds.sizes[dim] for dim in row_dims(ds)}
    values_in_a_row = sum(
        math.prod(size for dim, size in variable.sizes.items() if dim not in sizes)
        for variable in ds.variables.values()
    )
    for box in blocks(sizes, BLOCK_VALUES // max(values_in_a_row, 1)):
        yield ds.isel(box).compute()


def real_parts(name: str, values: Any) -> dict[str, Any]:
    """An array under its name, or a complex one as two real ones."""
    if values.dtype.kind == "c":
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values}


def flag_names(variable: xr.DataArray) -> dict[int, str]:
    """The name of each code, for a variable such as `status`; else nothing."""
    codes = np.atleast_1d(variable.attrs.get("flag_values", [])).tolist()
    return dict(zip(codes, variable.attrs.get("flag_meanings", "").split(), strict=False))


def count_labels(ds: xr.Dataset) -> dict[str, dict[str, int]]:
    """How many points have each outcome and each status."""
    names = [n for n in ("outcome", "status") if n in ds and ds[n].dims == ds["status"].dims]
    totals: dict[str, collections.Counter[int]] = {name: collections.Counter() for name in names}
    for block in row_blocks(ds[names]):
        for name in names:
            for code in flag_names(ds[name]):
                totals[name][code] += int(np.count_nonzero(block[name].values == code))
    return {
        name: {flag_names(ds[name])[code]: n for code, n in counts.items() if n}
        for name, counts in totals.items()
        if counts.total()
    }


def as_columns(ds: xr.Dataset) -> list[tuple[str, np.ndarray]]:
    """A result in memory as named columns, with names for codes and None where nothing ran."""
    dims = row_dims(ds)
    sizes = {dim: ds.sizes[dim] for dim in dims}
    status = _spread(ds["status"], sizes).values.ravel()
    absent = (status == Status.PENDING) | (status == Status.INVALID)
    coords = [c for c in ds.coords if c not in dims and set(ds[c].dims) & set(dims)]
    found = []
    for name in map(str, [*dims, *coords, *ds.data_vars]):
        variable = _spread(ds[name], sizes)
        values = variable.values.reshape(len(status), -1)
        labels = list(_suffixes([ds[dim].values for dim in variable.dims[len(dims) :]]))
        if flags := flag_names(ds[name]):
            codes, inverse = np.unique(values, return_inverse=True)
            values = np.array([flags.get(c) for c in codes], object)[inverse.reshape(values.shape)]
        # A status is shown at every point, since it says why the other cells are empty.
        is_result = name in ds.data_vars and "PENDING" not in flags.values()
        for part, table in real_parts(name, values).items():
            if is_result and absent.any():
                table = np.where(absent[:, None], None, table.astype(object))
            found += [(part + label, table[:, i]) for i, label in enumerate(labels)]
    return found


def _spread(variable: xr.DataArray, sizes: Mapping[str, int]) -> xr.Variable:
    """The variable with every row dimension, and these first."""
    return variable.variable.set_dims({**sizes, **variable.sizes})


def _suffixes(labels: Sequence[np.ndarray]) -> Iterator[str]:
    """What follows the name in each column of a variable with these labels: "[x1]", "[x2]"."""
    for entry in itertools.product(*labels):
        yield f"[{','.join(map(str, entry))}]" if entry else ""
