"""A result of any size, read a block at a time, and laid out with one row for each point."""

import collections
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxgame.common._errors import InputError
from jaxgame.common._labelled import (
    Columns,
    Labelled,
    as_columns,
    as_frame,
    flag_names,
    labelled,
    real_parts,
    row_dims,
)

# 16 MiB of float64: little memory, yet enough that the cost of reading a block is spread thin.
BLOCK_VALUES = 2**21


def _dataset_of(result: Any) -> xr.Dataset | None:
    """The dataset from which a result's table is made, unless it has a table of its own."""
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name="value" if result.name is None else result.name)
    if isinstance(result, Labelled):
        return result.to_xarray()
    return result if isinstance(result, xr.Dataset) else None


def as_table(result: Any) -> pd.DataFrame:
    """Anything that can be exported, as one table in memory."""
    if (ds := _dataset_of(result)) is not None:
        return as_frame(ds.compute())
    return result if isinstance(result, pd.DataFrame) else result.to_pandas()


def as_arrays(result: Any) -> xr.Dataset:
    """Anything that can be exported, as a dataset. A mere table lies along the dimension `row`."""
    if (ds := _dataset_of(result)) is not None:
        return ds
    columns = _frame_columns(as_table(result))
    if len(dict(columns)) < len(columns):
        raise InputError("Two columns have the same name. Rename one, or write .csv or .xlsx.")
    return labelled("table", ["row"], {name: (["row"], values) for name, values in columns}, {})


def in_blocks(result: Any) -> tuple[int, Iterator[Columns]]:
    """The number of rows in a result's table, and its blocks, of which there is at least one."""
    if (ds := _dataset_of(result)) is None:
        frame = as_table(result)
        return len(frame), iter([_frame_columns(frame)])
    total = math.prod(ds.sizes[dim] for dim in row_dims(ds))
    return total, map(as_columns, row_blocks(ds) if total else [ds])


def _frame_columns(frame: pd.DataFrame) -> Columns:
    """With the index first, unless it only counts the rows."""
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index(allow_duplicates=True)
    found: Columns = []
    for name, column in frame.items():
        is_number = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufc"
        values = column.to_numpy() if is_number else column.to_numpy(object, na_value=None)
        label = " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
        found += real_parts(label, values).items()
    return found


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
