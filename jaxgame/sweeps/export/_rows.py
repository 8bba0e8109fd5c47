"""A result of any size, read a block at a time, and laid out with one row for each point."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxgame.common._status import Status

BLOCK_VALUES = 2**21


def row_dims(ds: xr.Dataset) -> list[str]:
    """The dimensions along which a result has its points: a sweep's axes, or runs and times."""
    if ds.attrs.get("kind") == "simulation":
        return [str(dim) for dim in ds["x"].dims if dim != "state"]
    return [str(dim) for dim in ds["status"].dims]


def blocks(sizes: Mapping[Any, int], limit: int) -> Iterator[dict[Any, slice]]:
    """Boxes of at most `limit` entries that cover an array in the order of its memory."""
    cuts = {}
    for dim, size in reversed(list(sizes.items())):
        step = max(1, min(size, limit))
        cuts[dim] = range(0, size, step)
        limit //= max(size, 1)
    for starts in itertools.product(*(cuts[dim] for dim in sizes)):
        yield {d: slice(i, i + cuts[d].step) for d, i in zip(sizes, starts, strict=True)}


def row_blocks(ds: xr.Dataset) -> Iterator[xr.Dataset]:
    """The result's points in order, in parts that are in memory."""
    sizes = {dim: ds.sizes[dim] for dim in row_dims(ds)}
    own = [[n for d, n in v.sizes.items() if d not in sizes] for v in ds.variables.values()]
    for box in blocks(sizes, BLOCK_VALUES // max(sum(map(math.prod, own)), 1)):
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
    for entry in itertools.product(*labels):
        yield f"[{','.join(map(str, entry))}]" if entry else ""
