"""The data of a fit. What the fit asks for settles doubts that the table alone would leave."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any

import xarray as xr

from jaxgame.common._arguments import by_name, names
from jaxgame.common._errors import InputError
from jaxgame.data._findings import some
from jaxgame.data._names import wells_among
from jaxgame.data._options import Reading
from jaxgame.data._read import read
from jaxgame.data._replicates import columns_as_series
from jaxgame.data._table import find_column
from jaxgame.data._values import fold
from jaxgame.fitting._selection import labels_of
from jaxgame.fitting.problem import _observe
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._options import Options
from jaxgame.models._model import Model


def read_for_fit(
    source: Any, reading: Reading, model: Any, *, by: Any, columns: Any, schedule: Any
) -> xr.Dataset:
    """Read a table, in a way that gives it the labels in `by` if there is one."""
    if not (given := columns is not None):
        columns = model.states if isinstance(model, Model) else ()
    groups = columns.values() if isinstance(columns, Mapping) else [columns]
    if needed := [name for group in groups for name in names("columns", group)]:
        reading = dataclasses.replace(
            reading, needed=[*needed, *by_name("schedule", schedule).values()]
        )
    by = [] if by is None else names("by", by)
    ways = [reading]
    if by and reading.series is None:
        ways.append(dataclasses.replace(reading, series=by))
    # Columns that the user named are made into series by `with_replicates`.
    if {"well", "replicate"} & set(map(fold, by)) and not given:
        ways.append(dataclasses.replace(reading, replicates=True))
    found: list[xr.Dataset | InputError] = []
    for way in ways:
        try:
            found.append(data := read(source, way))
        except InputError as error:
            found.append(error)
            continue
        with contextlib.suppress(InputError):
            for name in by:
                find_column(name, ["series", *labels_of(data)])
            return data
    # No way gave the labels. The plain reading has the fault that the user should hear of.
    if isinstance(found[0], InputError):
        raise found[0]
    return found[0]


def with_replicates(model: Any, data: xr.Dataset, options: Options) -> tuple[xr.Dataset, Options]:
    """Where `columns` names several for one output, a series for each of them."""
    groups = _groups(model, options)
    if not groups:
        return data, options
    groups = {k: [find_column(c, map(str, data.variables)) for c in v] for k, v in groups.items()}
    first, used = next(iter(groups.values())), [c for group in groups.values() for c in group]
    if any(len(group) != len(first) for group in groups.values()) or len(set(used)) < len(used):
        raise InputError(
            "To fit columns as replicates, `columns` must list as many for each state, in the "
            "order of the replicates, and none twice."
        )
    are_wells = len(groups) == 1 and wells_among(first) == first
    tags = first if len(groups) == 1 else [str(k + 1) for k in range(len(first))]
    held = [find_column(c, map(str, data.variables)) for c in options.schedule.values()]
    spare = [c for c in data.data_vars if c not in (*used, *held)]
    split, _ = columns_as_series(
        data.drop_vars(spare),
        {name: dict(zip(tags, group, strict=True)) for name, group in groups.items()},
        "well" if are_wells else "replicate",
    )
    # The new variables have their outputs' names, unless those were taken.
    columns: Any = list(map(str, split.data_vars))
    if isinstance(options.columns, Mapping):
        return split, dataclasses.replace(options, columns=dict(zip(groups, columns, strict=True)))
    note = f"The columns {some(used)} were taken as replicates, since the model has one output."
    split = split.assign_attrs(notes=[*data.attrs.get("notes", ()), note])
    return split, dataclasses.replace(options, columns=columns)


def _groups(model: Any, options: Options) -> dict[str, list[str]]:
    """The columns of each output, if any has more than one."""
    if isinstance(options.columns, Mapping):
        groups = {str(state): names("columns", given) for state, given in options.columns.items()}
        return {} if all(isinstance(c, str) for c in options.columns.values()) else groups
    if options.columns is None or len(options.columns) < 2:
        return {}
    given = {k: v for k, v in options.given.items() if not options.is_instrument(k)}
    example = Family(model, given, options.bounds).example
    kind = _observe.kind_observed(example, options)
    outputs = _observe.outputs(example, kind, options)
    if isinstance(outputs, int):
        return {"total" if kind == "total" else "value": options.columns} if outputs == 1 else {}
    return {outputs[0]: options.columns} if len(outputs) == 1 else {}
