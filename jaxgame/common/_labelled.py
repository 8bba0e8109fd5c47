"""Results as datasets, and datasets as tables. xarray and pandas load only when one is asked for.

A result gives its dataset, and its table follows. So `to_pandas`, `ds.jaxgame` and the commands all
have the same columns.

A *row* is one point of a sweep, one time of one run, or one finding. The *row dimensions* tell rows
apart. Each entry along a variable's other dimensions, such as `state`, gets a column of its own,
named like `x_mean[x1]`. A *summary* is a variable about the whole result, which no table holds. A
*flag* is an integer code with a name, recorded in the attributes `flag_values` and `flag_meanings`
of the CF conventions.
"""

import dataclasses
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jaxgame._version import __version__
from jaxgame.common._display import Shown
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status, flag_attributes

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

T = TypeVar("T")

SUMMARY = {"role": "summary"}
"""The attributes of a summary."""
Columns = list[tuple[str, np.ndarray]]
Fields = Mapping[str, Sequence[str]]
"""Attributes by name, each with the dimensions that it has in one row."""
Variables = dict[str, tuple[Any, ...]]
"""By name: the dimensions, the values, and any attributes."""


class Labelled(Shown):
    """The base of results that have dimensions. A subclass gives `_blocks` and `to_xarray`."""

    def to_xarray(self) -> "xr.Dataset":
        """The values, with their dimensions named."""
        raise NotImplementedError

    def to_pandas(self) -> "pd.DataFrame":
        """The values as a table, with the columns that the commands write."""
        return as_frame(self.to_xarray())


def require_values(tree: Any) -> None:
    """Refuse to make a table of JAX's stand-ins for numbers."""
    from jaxgame.common._arrays import is_traced  # It loads JAX, which `jaxgame export` need not.

    if is_traced(tree):
        raise InputError(
            "Under `jit`, `vmap` or `grad` there are no values yet to put in a table. "
            "Return them from the function, and make the table outside it."
        )


def labelled(
    kind: str, rows: Sequence[str], variables: Variables, coords: Mapping[str, Any], **attrs: Any
) -> "xr.Dataset":
    """A result's dataset. `rows` are its row dimensions, and `coords` label dimensions."""
    import xarray as xr

    def plain(values: Any) -> np.ndarray:
        array = np.array(values)  # A copy, so that a change to the table leaves the result alone.
        return array.astype(object) if array.dtype.kind == "U" else array

    require_values([variables, dict(coords)])
    data = {name: (dims, plain(values), *rest) for name, (dims, values, *rest) in variables.items()}
    for name, (dims, values, *rest) in data.items():
        if values.ndim and not len(values):  # With nothing found, only the labels tell the sizes.
            shape = [len(coords.get(dim, ())) for dim in dims]
            data[name] = (dims, values.reshape(shape), *rest)
    used = {dim for dims, *_ in data.values() for dim in dims}
    labels = {dim: plain(values) for dim, values in coords.items() if dim in used and len(values)}
    origin = {"rows": json.dumps(list(rows)), "versions": json.dumps({"jaxgame": __version__})}
    return xr.Dataset(data, labels, {"kind": kind, **attrs, **origin})


def status_variable(dims: Sequence[str], status: Any) -> tuple[Any, ...]:
    """A `status` that carries the names of its codes."""
    return dims, np.asarray(status, np.int8), flag_attributes(Status)


def gathered(dim: str, items: Sequence[Any], fields: Fields) -> Variables:
    """Some fields of each item, along a new first dimension.

    A field that no item has is left out. Where one item lacks it, or has a shorter array than the
    rest, there is NaN, or for text an empty string.
    """
    return _end_to_end(dim, items, fields, None)


def joined(name: str, curves: Sequence[Any], fields: Fields) -> Variables:
    """Likewise for each `step` of some curves in turn, with the curve's number under `name`."""
    lengths = [len(curve.x) for curve in curves]
    numbers = (("step",), np.repeat(np.arange(len(curves)), lengths))
    return {name: numbers} | _end_to_end("step", curves, fields, lengths)


def _end_to_end(
    dim: str, items: Sequence[Any], fields: Fields, lengths: list[int] | None
) -> Variables:
    starts = np.cumsum([0, *(lengths or [1] * len(items))])
    found: Variables = {}
    for name, dims in fields.items():
        values = (getattr(item, name) for item in items)
        given = {i: np.asarray(value) for i, value in enumerate(values) if value is not None}
        if items and not given:
            continue
        shapes = {i: array.shape[array.ndim - len(dims) :] for i, array in given.items()}
        shape = tuple(map(max, zip((0,) * len(dims), *shapes.values(), strict=True)))
        dtype = np.result_type(*{array.dtype for array in given.values()} or {float})
        table = np.zeros((starts[-1], *shape), dtype)
        if dtype.kind != "U" and list(shapes.values()) != [shape] * len(items):
            table = table + (complex(np.nan, np.nan) if dtype.kind == "c" else np.nan)
        for i, array in given.items():
            table[(slice(starts[i], starts[i + 1]), *map(slice, shapes[i]))] = array
        found[name] = ((dim, *dims), table)
    return found


def with_names(items: Iterable[T], **names: Any) -> tuple[T, ...]:
    """Copies of a result's parts that know its names, so that each can show itself alone."""
    return tuple(dataclasses.replace(item, **names) for item in items)  # type: ignore[type-var]


def names_field() -> Any:
    """A private field for `with_names` to fill."""
    return dataclasses.field(default=(), kw_only=True, repr=False, compare=False)


def names_or_numbers(names: Sequence[str], count: int) -> tuple[str, ...]:
    """The states' names; or for a part that a user has built by hand, their places."""
    return tuple(names or map(str, range(count)))


def row_dims(ds: "xr.Dataset") -> list[str]:
    """The dimensions along which a result has its rows: a sweep's axes, say, or runs and times."""
    if "rows" in ds.attrs:
        return [dim for dim in json.loads(ds.attrs["rows"]) if dim in ds.dims]
    if ds.attrs.get("kind") == "simulation" and "x" in ds:  # Stores of 0.1.0 record no rows.
        return [str(dim) for dim in ds["x"].dims if dim != "state"]
    if "status" in ds:
        return [str(dim) for dim in ds["status"].dims]
    return [str(dim) for dim in ds.dims if dim != "state"]


def real_parts(name: str, values: Any) -> dict[str, Any]:
    """An array under its name, or a complex one as two real ones."""
    if values.dtype.kind == "c":
        return {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return {name: values}


def flag_names(variable: "xr.DataArray") -> dict[int, str]:
    """The name of each code, for a variable such as `status`; else nothing."""
    codes = np.atleast_1d(variable.attrs.get("flag_values", [])).tolist()
    return dict(zip(codes, variable.attrs.get("flag_meanings", "").split(), strict=False))


def as_columns(ds: "xr.Dataset") -> Columns:
    """A result in memory as named columns, with names for codes and None where nothing ran."""
    dims = row_dims(ds)
    sizes = {dim: ds.sizes[dim] for dim in dims}
    absent = np.zeros(int(np.prod(list(sizes.values()))), bool)
    if "status" in ds and "PENDING" in _codes(ds["status"]).values():
        status = _spread(ds["status"], sizes).values.ravel()
        absent = (status == Status.PENDING) | (status == Status.INVALID)
    coords = [c for c in ds.coords if c not in dims and set(ds[c].dims) & set(dims)]
    results = [n for n, v in ds.data_vars.items() if not SUMMARY.items() <= v.attrs.items()]
    found = []
    for name in map(str, [*dims, *coords, *results]):
        variable = _spread(ds[name], sizes)
        labels = list(_suffixes([ds[dim].values for dim in variable.dims[len(dims) :]]))
        values = variable.values.reshape(len(absent), len(labels))
        if flags := _codes(ds[name]):
            codes, inverse = np.unique(values, return_inverse=True)
            values = np.array([flags.get(c) for c in codes], object)[inverse.reshape(values.shape)]
        # A status is shown at every point, since it says why the other cells are empty.
        is_result = name in ds.data_vars and "PENDING" not in flags.values()
        for part, table in real_parts(name, values).items():
            if is_result and absent.any():
                table = np.where(absent[:, None], None, table.astype(object))
            found += [(part + label, table[:, i]) for i, label in enumerate(labels)]
    return found


def as_frame(ds: "xr.Dataset") -> "pd.DataFrame":
    """The same columns in pandas, with the row dimensions as the index."""
    import pandas as pd

    columns, count = as_columns(ds), len(row_dims(ds))
    # From a list, pandas finds the type of a column that has None in it.
    values = [column.tolist() if column.dtype == object else column for _, column in columns]
    frame = pd.DataFrame(dict(enumerate(values)))  # By place, since two names may be the same.
    for place in frame.columns[frame.dtypes == np.dtype(object)]:
        # Truth values with gaps would stay Python's, for which `~True` is -2.
        if pd.api.types.infer_dtype(frame[place]) == "boolean":
            frame[place] = frame[place].astype("boolean")
    if count:
        frame = frame.set_index(list(range(count))).rename_axis(row_dims(ds))
    frame = frame.set_axis([name for name, _ in columns[count:]], axis=1)
    frame.attrs = {"notes": ds.attrs["notes"]} if ds.attrs.get("notes") else {}
    return frame


def _codes(variable: "xr.DataArray") -> dict[int, str]:
    """`flag_names`, unless it holds fractions: a mean of codes keeps their attributes."""
    flags = flag_names(variable)
    return {} if flags and variable.dtype.kind == "f" and (variable.values % 1 > 0).any() else flags


def _spread(variable: "xr.DataArray", sizes: Mapping[str, int]) -> "xr.Variable":
    """The variable with every row dimension, and these first."""
    return variable.variable.set_dims({**sizes, **variable.sizes})


def _suffixes(labels: Sequence[np.ndarray]) -> Iterator[str]:
    """What follows the name in each column of a variable with these labels: "[x1]", "[x2]"."""
    for entry in itertools.product(*labels):
        yield f"[{','.join(map(str, entry))}]" if entry else ""
