"""Exports that only make sense if one knows the program that wrote them, as plain tables."""

import itertools
import re

from jaxgame.common._errors import InputError
from jaxgame.data._assembly import unused
from jaxgame.data._findings import Findings, rows_named
from jaxgame.data._names import ROW_LETTERS, is_time_name, is_total, well_of
from jaxgame.data._rows import Row
from jaxgame.data._sheet import Block
from jaxgame.data._times import elapsed
from jaxgame.data._values import Cell, as_text, is_number

# In SoftMax Pro's tables, the wells come after the time and the temperature.
_FIRST_WELL = 2
# Such as "Raw Data (600) 3 - 0 h 20 min": the channel, the cycle and the time.
_TIMED_NAME = re.compile(r"(.{1,200}?) \d{1,5} - (\d.{0,30})")


def instrument_tables(rows: list[Row], findings: Findings) -> list[Block]:
    """The tables of such an export, or none if the rows are of any other kind."""
    return _softmax(rows, findings) or _reads_per_well(rows) or _timed_names(rows)


def _softmax(rows: list[Row], findings: Findings) -> list[Block]:
    """Molecular Devices' SoftMax Pro: a table for each wavelength of each plate."""
    starts = [
        i
        for i, row in enumerate(rows[:-1])
        if row.at(0) == "Plate:" and row.at(3) in ("TimeFormat", "PlateFormat")
    ]
    others = [rows[i].number for i in starts if rows[i].at(4) != "Kinetic"]
    if others and len(others) == len(starts):
        raise InputError(
            f"The plate in row {others[0]} is no kinetic read, so it has no times. Export one that "
            "is, or gather the reads in a table with a column of times."
        )
    if others:
        findings.notes.append(f"Plates with no kinetic read were left out: {rows_named(others)}.")
    blocks: list[Block] = []
    for at in (i for i in starts if rows[i].number not in others):
        plate = unused(as_text(rows[at].at(1)), {block.plate for block in blocks})
        header, body = rows[at + 1], _reads(rows[at + 1], rows[at + 2 :])
        split = _side_by_side if rows[at].at(3) == "PlateFormat" else _one_after_another
        for k, (wells, reads) in enumerate(split(header, body), 1):
            top = Row(header.number, [header.at(0) or "Time", header.at(1), *wells])
            blocks.append(Block(top, _timed(reads, findings), title=f"Lm{k}", plate=plate))
    return blocks


def _reads(header: Row, rest: list[Row]) -> list[Row]:
    """The rows up to the plate's end, or to its reduced values, which stand under names again."""
    names = _filled(header)
    for at, row in enumerate(rest):
        apart = at and row.number > rest[at - 1].number + 1 and row.at(0) == ""
        named = apart and (own := _filled(row)) == names[: len(own)] and len(own) > 1
        if named or row.at(0) in ("~End", "Plate:", "Group:"):
            return rest[:at]
    return rest


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells[_FIRST_WELL:] if cell != ""]


def _one_after_another(header: Row, body: list[Row]) -> list[tuple[list[Cell], list[Row]]]:
    """A column for each well. The times start again for each wavelength."""
    body = list(filter(_filled, body))
    starts = [i for i, row in enumerate(body) if row.at(0) == body[0].at(0)] or [0]
    pairs = itertools.pairwise([*starts, len(body)])
    return [(header.cells[_FIRST_WELL:], body[i:j]) for i, j in pairs]


def _side_by_side(header: Row, body: list[Row]) -> list[tuple[list[Cell], list[Row]]]:
    """A picture of the plate for each time, with no letters, and the wavelengths abreast."""
    starts = [i for i, row in enumerate(body) if row.at(0) != ""]
    pictures = [body[i:j] for i, j in itertools.pairwise([*starts, len(body)])]
    # Rows of the plate that were not read are blank, so a row's letter comes from its number.
    lines = [{row.number - picture[0].number: row for row in picture} for picture in pictures]
    depths = sorted(set().union(*lines))
    if depths and depths[-1] >= len(ROW_LETTERS):
        raise InputError(f"The plate under row {header.number} has more rows than any plate has.")
    tables = []
    beside = range(_FIRST_WELL, len(header.cells))
    for numbered, group in itertools.groupby(beside, lambda i: header.at(i) != ""):
        if numbered:
            places = list(itertools.product(depths, group))
            wells: list[Cell] = [ROW_LETTERS[d] + as_text(header.at(i)) for d, i in places]
            reads = [
                Row(
                    line[0].number,
                    [line[0].at(0), line[0].at(1)]
                    + [line[d].at(i) if d in line else "" for d, i in places],
                )
                for line in lines
            ]
            tables.append((wells, reads))
    return tables


def _timed(reads: list[Row], findings: Findings) -> list[Row]:
    """The reads that were made before the run stopped, with m:ss written as h:mm:ss."""
    rows = [
        Row(
            row.number, [re.sub(r"^(\d\d?):(\d\d)$", _as_hours, as_text(row.at(0))), *row.cells[1:]]
        )
        for row in reads
        if _filled(row)
    ]
    times = [(found[0], row) for row in rows if (found := elapsed(as_text(row.at(0))))]
    if back := [b[1].number for a, b in itertools.pairwise(times) if b[0] < a[0]]:
        findings.faults.append(
            f"The time goes back in {rows_named(back)}. A spreadsheet takes SoftMax Pro's 30:00 "
            "for 30 hours, so read the text file that it exported."
        )
    return rows


def _as_hours(minutes: re.Match[str]) -> str:
    return "{}:{:02}:".format(*divmod(int(minutes[1]), 60)) + minutes[2]


def _reads_per_well(rows: list[Row]) -> list[Block]:
    """Tecan's i-control with several reads per well: a table for each well, whose mean is used."""
    starts = [i for i, row in enumerate(rows) if row.at(0) in ("Cycles / Well", "Zyklen / Well")]
    titles: list[str] = []
    seen: set[Cell] = set()
    tables: dict[tuple[Cell, ...], Block] = {}
    for before, at, end in zip([0, *starts], starts, [*starts[1:], len(rows)], strict=False):
        own = rows[at + 1 : end]
        times = next((row for row in own if is_time_name(row.at(0))), None)
        mean = next((row for row in own if is_total(row.at(0))), None)
        if times is None or mean is None or not well_of(well := own[0].at(0)):
            raise InputError(
                f"Row {rows[at].number} starts the reads of one well, so the rows under it must "
                "give the well, the times and the mean. Export the run again."
            )
        if not titles or well in seen:  # The next channel.
            over = [r.at(0) for r in rows[before:at] if not any(r.cells[1:]) and _is_title(r.at(0))]
            title = as_text(over[-1]).removeprefix("Label: ") if over else "label"
            titles.append(unused(title, titles))
            seen = set()
        seen.add(well)
        header = Row(times.number, ["well", *times.cells])
        block = tables.setdefault((titles[-1], *times.cells), Block(header, [], True, titles[-1]))
        block.body.append(Row(mean.number, [well, "", *mean.cells[1:]]))
    return list(tables.values())


def _is_title(cell: Cell) -> bool:
    """Unlike a position in the well, such as 1;0, and the line that starts each well."""
    return not is_number(cell) and not re.fullmatch(r"\d+;\d+|.* / Well|", as_text(cell))


def _timed_names(rows: list[Row]) -> list[Block]:
    """BMG's MARS with a row for each well, and the time within each column's name."""
    for at in (i for i, row in enumerate(rows) if row.at(0) in ("Well", "Well Row")):
        number, cells = rows[at]
        found = [_TIMED_NAME.fullmatch(as_text(cell)) for cell in cells]
        if sum(bool(match and elapsed(match[2])) for match in found) > 1:
            upper, header = (
                Row(number, [m[k] if m else cell for m, cell in zip(found, cells, strict=True)])
                for k in (1, 2)
            )
            return [Block(header, rows[at + 1 :], True, above=upper)]
    return []
