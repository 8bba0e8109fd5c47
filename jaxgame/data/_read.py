"""Read time series from a table."""

import os
import warnings
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from jaxgame.common._errors import InputError
from jaxgame.data._across import records_across
from jaxgame.data._assembly import Groups, Records, assembled, split_monocultures
from jaxgame.data._body import without_summed_series
from jaxgame.data._cells import read_rows
from jaxgame.data._down import records_down
from jaxgame.data._findings import Findings, some
from jaxgame.data._instruments import instrument_tables
from jaxgame.data._names import COLUMN_OF_WELLS, wells_among
from jaxgame.data._options import Reading, Source
from jaxgame.data._plate import read_plate, with_plate
from jaxgame.data._replicates import VALUE, columns_as_series
from jaxgame.data._rows import frame_rows
from jaxgame.data._several import joined, without_preamble
from jaxgame.data._sheet import Block, find_tables, runs_across


def read_series(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    time: str | None = None,
    series: str | Sequence[str] | None = None,
    names: str | None = None,
    values: str | None = None,
    ignore: str | Sequence[str] = (),
    alone: str | Sequence[str] | None = None,
    replicates: bool = False,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    header: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    plate: str | os.PathLike[str] | pd.DataFrame | None = None,
    across: bool | None = None,
) -> xr.Dataset:
    """Read time series from a CSV, TSV or xlsx file, or from a DataFrame.

    The table may be wide (a column for each state) or long (a column of names and one of values),
    or have the times across its top, as plate readers save it. Every option is worked out from the
    table; where that cannot be done safely, the error names the option to give.

    Args:
        source: The file's path, or a DataFrame.
        time: The column of times: numbers, dates (read as days), h:mm:ss (read as hours), or
            numbers with a unit, such as `600s`.
        series: The columns that tell one culture, replicate or patient from another.
        names: In a long table, the column that names the states.
        values: In a long table, the column of their values.
        ignore: Columns to skip.
        alone: Labels under which each state was grown by itself, so that each makes a series of
            its own. The default is "monoculture", "mono", "alone" and the like; `()` is none.
        replicates: Take rows that repeat a time, columns that repeat a name, or columns named
            like wells, as series of their own.
        sep: The character between cells.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is in February.
        header: The row of the column names, counted from 1. It chooses one of several tables.
        sheet: The name of the workbook's sheet.
        encoding: The text's encoding.
        plate: A plate map, whose labels become coordinates: a file, a sheet of the same workbook
            or a DataFrame. It holds a grid for each label, or a row for each well.
        across: Whether the times run along a row.

    Returns:
        A variable over `(series, time)` for each measured column, with NaN where a value is
        missing. Columns that are constant in every series are coordinates along `series`. Where a
        cell of column `c` is such as `<0.01`, the coordinate `c_below` holds that limit.

    Warns:
        UserWarning: Something was left out, or read in a way that could be wrong. The same
            sentences are in `attrs["notes"]`.

    Raises:
        InputError: The table is malformed, ambiguous, or past a limit: 20 MB, 200,000 rows,
            5,000 columns or a million cells. The message lists the faults.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("od.csv").write_text("well;day;od\\nA1;0;0,1\\nA1;1;0,25\\nB1;0;0,2\\nB1;1;NA")
        >>> jg.read_series("od.csv")["od"].to_pandas()
        time    0.0   1.0
        series
        A1      0.1  0.25
        B1      0.2   NaN
    """
    options = Reading(
        time=time,
        series=series,
        names=names,
        values=values,
        ignore=ignore,
        alone=alone,
        replicates=replicates,
        plate=plate,
        across=across,
        sep=sep,
        decimal=decimal,
        dayfirst=dayfirst,
        header=header,
        sheet=sheet,
        encoding=encoding,
    )
    data = read(source, options)
    if notes := data.attrs.get("notes"):
        warnings.warn(" ".join(notes), stacklevel=2)
    return data


def read(source: Source, options: Reading) -> xr.Dataset:
    """`read_series` with no warning, for a caller that shows the notes itself."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"Expected a file's path or a DataFrame; got {source!r:.80}.")
    findings = Findings()
    with findings.going_on():
        plate = None if options.plate is None else read_plate(source, options, findings)
        data = _dataset(*_records(source, options, findings), options, findings)
        if plate is not None:
            data = with_plate(data, plate, findings)
    findings.raise_any()
    return data.assign_attrs(notes=list(dict.fromkeys(findings.notes))) if findings.notes else data


def _records(source: Source, options: Reading, findings: Findings) -> tuple[Records, Groups]:
    """The records of all the tables, and the wells of each channel if they are columns."""
    if isinstance(source, pd.DataFrame):
        rows, sep = frame_rows(source), None
        blocks = [Block(rows[0], rows[1:], runs_across(rows, options))]
    else:
        map_sheet = options.plate if isinstance(options.plate, str) else None
        rows, sep = read_rows(
            source, options.sep, options.encoding, options.sheet, besides=map_sheet
        )
        known = instrument_tables(rows, findings)
        blocks = [block for block in known if options.header in (None, block.header.number)]
        blocks = blocks or without_preamble(find_tables(rows, options), findings)
    tables = []
    for block in blocks:
        with findings.going_on():
            reader = records_across if block.across else records_down
            tables.append(reader(block, sep, options, findings))
    findings.check()
    return (tables[0], {}) if len(tables) == 1 else joined(blocks, tables, findings)


def _dataset(records: Records, groups: Groups, options: Reading, findings: Findings) -> xr.Dataset:
    """The dataset, with a series for each column that is a well or a replicate."""
    label = "well"
    # Columns such as B1 and B2 may be states, so they are wells only on the user's word.
    asked = options.plate is not None or (options.replicates and "replicate" not in records.labels)
    if records.repeated.groups and not groups:
        label, groups = records.repeated
    elif asked and not groups and not records.states:
        wells = wells_among(records.measured.values)
        groups = {VALUE: {well: well for well in wells}} if wells else {}
        if 0 < len(wells) < COLUMN_OF_WELLS and options.plate is None:
            findings.notes.append(
                f"The columns {some(wells)} were read as wells, each a series. If they are "
                "states, leave out `replicates=True`."
            )
    data = assembled(records, [column for group in groups.values() for column in group.values()])
    if groups:
        data, notes = columns_as_series(data, groups, label)
        findings.notes += notes
    data = without_summed_series(data, findings)
    return split_monocultures(data, options.alone, records.states or None)
