"""Find the tables among a sheet's rows: the header of each, its title, and which way time runs."""

import itertools
import re
from typing import NamedTuple

from jaxgame.common._errors import InputError
from jaxgame.data._grids import grids, heads_grid, timed_grids
from jaxgame.data._layout import is_label_name
from jaxgame.data._names import is_logged, is_time_name, well_of, wells_among
from jaxgame.data._numbers import to_float
from jaxgame.data._options import Reading
from jaxgame.data._rows import Row
from jaxgame.data._times import is_time
from jaxgame.data._values import Cell, as_text, is_mark, is_number, is_value

# Instruments write their settings above the table. A header that names no time is sought in this
# many rows.
_HEADER_WITHIN = 100
# The values start within this many rows of their header, after units, a cycle or a temperature.
_VALUES_WITHIN = 4
# Two numbers in a row rise by chance too often to be taken for times.
_FEWEST_BARE_TIMES = 3
_RULE = re.compile(r":?[-=]{3,}:?|```\w*")


class Block(NamedTuple):
    """A table's rows as they stand in the sheet. The body runs on to the next table."""

    header: Row
    body: list[Row]
    across: bool = False
    """Whether the header holds the times."""
    title: str = ""
    above: Row | None = None
    """The row before the header."""
    plate: str = ""
    """The plate's name, where the instrument gives one."""


def is_remark(row: Row) -> bool:
    """A comment, a code fence or a rule."""
    first, *others = (cell for cell in row.cells if cell != "")
    if all(_RULE.fullmatch(as_text(cell)) for cell in (first, *others)):
        return True
    return as_text(first).startswith("# " if others and first != "#" else "#")


def find_tables(rows: list[Row], options: Reading) -> list[Block]:
    """The tables on a sheet, or the one that `header` names."""
    if not rows:
        raise InputError("The file is empty. It needs a row of column names, then rows of numbers.")
    starts = _headers(rows, options)
    chosen = None
    if options.header is not None:
        chosen = next((i for i, row in enumerate(rows) if row.number == options.header), None)
        if chosen is None:
            raise InputError(
                f"`header` is {options.header!r:.40}, but that row is blank. Rows start at 1."
            )
        # Tecan's tables start with the number of the cycle, and the times come next.
        chosen += bool(starts.get(chosen + 1) and is_logged(rows[chosen].cells[0]))
        later = {i: across for i, across in starts.items() if i > chosen + 1}
        starts = {chosen: starts.get(chosen, runs_across(rows[chosen:], options))} | later
    elif not starts:
        if plates := timed_grids(rows):
            return [Block(plates[0], plates[1:])]
        starts = {_likeliest_header(rows, options): bool(options.across)}

    titles = {at: _title(rows, at) for at in starts}
    ends = [titles[at][0] for at in list(starts)[1:]] + [len(rows)]
    blocks, plate = [], ""
    for (at, across), begin, end in zip(starts.items(), [0, *starts], ends, strict=False):
        # Gen5 writes its settings again for each plate of an experiment.
        numbers = [as_text(row.at(1)) for row in rows[begin:at] if row.at(0) == "Plate Number"]
        plate = numbers[-1] if numbers else plate
        # The last row of the table before is no heading.
        is_heading = at and (across or not is_value(rows[at - 1].cells[0]))
        above = rows[at - 1] if is_heading else None
        blocks.append(Block(rows[at], rows[at + 1 : end], across, titles[at][1], above, plate))
    return [part for block in blocks[: None if chosen is None else 1] for part in _abreast(block)]


def runs_across(rows: list[Row], options: Reading) -> bool:
    """Whether the first of these rows, which is a header, holds the times."""
    if options.across is not None:
        return options.across
    if _names_time_column(rows, 0, options.time):
        return False
    return _names_times(rows, 0, options.time) or _holds_bare_times(rows, 0)


def _headers(rows: list[Row], options: Reading) -> dict[int, bool]:
    """For the index of each row that heads a table, whether it holds the times."""
    starts: dict[int, bool] = {}
    # A header holds a word for time, or a time or a well first. Most rows of data hold none.
    distinct = {cell for row in rows for cell in row.cells if isinstance(cell, str)}
    words = {cell for cell in distinct if cell and not is_number(cell)}
    telling = {c for c in words if is_time_name(c, options.time) or is_time(c) or well_of(c)}
    last = -_VALUES_WITHIN
    for at in (i for i, row in enumerate(rows) if not telling.isdisjoint(row.cells)):
        down = not options.across and _names_time_column(rows, at, options.time)
        if not down and (options.across is False or not _names_times(rows, at, options.time)):
            continue
        # Among rows of data, "day" is a label, as beside "night".
        if not down and starts and not starts[last] and not _has_wells(rows, at):
            continue
        # With no values between them, two such rows head one table: one is a title, or the units.
        between = rows[last + 1 : at] if at - last < _VALUES_WITHIN else None
        if between is not None and not any(_has_values(row, 1) for row in between):
            # A setting such as "Day, 3" holds a value, as few rows of names do.
            plain = down and not starts[last] and not any(map(is_value, rows[at].cells))
            setting = plain and any(map(is_value, rows[last].cells))
            if not setting and _merit(rows[at], options.time) <= _merit(rows[last], options.time):
                continue
            del starts[last]
        starts[at], last = not down, at
    if starts or options.across is False:
        return starts
    top = range(min(len(rows), _HEADER_WITHIN))
    first = next((i for i in top if _holds_bare_times(rows, i)), None)
    if first is None:
        return {}
    return {i: True for i in range(first, len(rows)) if rows[i].cells == rows[first].cells}


def _below(rows: list[Row], at: int) -> list[Row]:
    later = (rows[i] for i in range(at + 1, len(rows)))
    return list(itertools.islice(itertools.filterfalse(is_remark, later), _VALUES_WITHIN))


def _has_values(row: Row, start: int) -> bool:
    return any(is_number(cell) or is_mark(cell) for cell in row.cells[start:])


def _has_wells(rows: list[Row], at: int) -> bool:
    """Whether the rows under this row of times are labelled by wells."""
    below = _below(rows, at)
    sides = range(time_columns(rows[at]).start)
    own = any(well_of(rows[at].at(i)) for i in sides)
    return not own and any(wells_among(as_text(row.at(i)) for row in below) for i in sides)


def _names_time_column(rows: list[Row], at: int, time: str | None) -> bool:
    """Whether the row names a column of times, or leaves one unnamed beside the wells."""
    cells = rows[at].cells
    named = [i for i, c in enumerate(cells) if not is_number(c) and is_time_name(c, time)]
    if not named and cells[0] == "" and len(cells) > 2 and all(map(well_of, cells[2:])):
        return any(is_time(r.cells[0]) and not is_number(r.cells[0]) for r in _below(rows, at))
    if not named or len(set(cells) - {""}) < 2:
        return False
    first = next((row for row in _below(rows, at) if any(map(is_value, row.cells))), None)
    return first is not None and any(is_time(first.at(i)) for i in named)


def time_columns(header: Row) -> range:
    """Where the times stand in a row of them, from the first to the last."""
    every = range(len(header.cells))
    first, last = (
        next((i for i in o if is_time(header.at(i))), None) for o in (every, every[::-1])
    )
    return range(0) if first is None or last is None else range(first, last + 1)


def _names_times(rows: list[Row], at: int, time: str | None) -> bool:
    """Whether the row holds times that are named so or carry a unit, over rows of numbers."""
    cells, span = rows[at].cells, time_columns(rows[at])
    named = any(is_time_name(cell, time) for cell in cells[: span.start])
    if not span.start or (not named and any(is_number(cells[i]) for i in span[1:])):
        return False
    times = [cells[i] for i in span if is_time(cells[i])]
    if len(set(times)) < 2 or 2 * len(times) <= len(span):
        return False
    # Rows of data with two columns of dates have dates below them, and not numbers.
    return any(
        2 * sum(is_number(row.at(i)) or is_mark(row.at(i)) for i in span) > len(span)
        and not any(is_time(row.at(i)) and not is_number(row.at(i)) for i in span)
        for row in _below(rows, at)
    )


def _holds_bare_times(rows: list[Row], at: int) -> bool:
    """Whether the row holds rising numbers that nothing names, and the next rows have labels."""
    cells, span = rows[at].cells, time_columns(rows[at])
    lead, times = cells[: span.start], [cells[i] for i in span]
    if not lead or len(times) < _FEWEST_BARE_TIMES or not all(map(is_number, times)):
        return False
    if any(well_of(cell) or is_logged(cell) for cell in lead) or heads_grid(rows, at):
        return False
    readings = ([to_float(cell, mark) for cell in times] for mark in ".,")
    if not any(all(a < b for a, b in itertools.pairwise(numbers)) for numbers in readings):
        return False
    below = [row for row in _below(rows, at) if _has_values(row, span.start)]
    labels = [[as_text(row.at(i)) for row in below] for i in range(span.start)]
    if _has_wells(rows, at):
        return True
    # Under a row of numbers or of names, this is a row of data.
    if at and all(is_number(rows[at - 1].at(i)) for i in span):
        return False
    if any(len(r.cells) >= len(cells) and not any(map(is_value, r.cells)) for r in rows[:at]):
        return False
    named = any(is_label_name(as_text(cell)) for cell in lead)
    return any(label and (named or not is_value(label)) for column in labels for label in column)


def _merit(row: Row, time: str | None) -> tuple[bool, int]:
    """A row that names a time is the likelier header, and then one with more names."""
    names = set(row.cells) - {""}
    return len(names) > 1 and any(is_time_name(name, time) for name in names), len(names)


def _likeliest_header(rows: list[Row], options: Reading) -> int:
    """The header, where no row is clearly one."""
    top = range(min(len(rows), _HEADER_WITHIN))
    if options.across:
        return next((i for i in top if len(time_columns(rows[i])) > 1), 0)
    merits = [_merit(rows[i], options.time) for i in top]
    worded = [i for i in top if not any(map(is_value, rows[i].cells))]
    best = max(worded, key=merits.__getitem__, default=None)
    if best is None or not merits[best][0]:  # Columns may be named by numbers.
        best = next((i for i in top if merits[i][0]), best)
    plates = grids(rows)
    if plates and (best is None or rows[best].number < plates[0].number or merits[best][1] < 2):
        raise InputError(
            f"Row {plates[0].number} starts a picture of a plate, but there is no table of times. "
            "Export the kinetic read as a table, or put each picture's time above it, such as "
            "'10 min'. If the row holds times, pass `across=True`; a plate map goes in `plate=`."
        )
    if best is None or merits[best][1] < 2:
        raise InputError(
            "Found no row of column names. The table needs one, such as 'day,prey,predator'. "
            "If it has one, give its row with `header=`, or the separator with `sep=`. "
            "If the times run along a row, pass `across=True`."
        )
    return best


def _title(rows: list[Row], at: int) -> tuple[int, str]:
    """The index of the first row that belongs to the table with this header, and its title."""
    if at and len(rows[at - 1].cells) > 1 and _is_upper_header(rows[at - 1], rows[at]):
        at -= 1
    filled = [as_text(cell) for cell in rows[at - 1].cells if cell != ""] if at else []
    if len(filled) > 1 and filled[0] in ("Plate:", "Label:"):
        return at - 1, " ".join(filled[:2]).removeprefix("Label: ").replace(":", "", 1)
    # A wavelength is a title only after a blank row, since a time with no values looks the same.
    apart = at < 2 or rows[at - 2].number + 1 < rows[at - 1].number
    if len(filled) != 1 or (is_value(filled[0]) and not apart):
        return at, ""
    return at - 1, filled[0].removeprefix("Label: ").strip("#: ")


def _is_upper_header(row: Row, header: Row) -> bool:
    """Whether a row counts the cycles, or names the channel, over a row of times."""
    worded = len(row.cells) >= len(header.cells) and not any(map(is_value, row.cells))
    return worded or any(map(is_logged, row.cells[:2]))


def _abreast(block: Block) -> list[Block]:
    """Tables side by side, each of which has its own column of times."""
    cells = block.header.cells
    name = next((c for c in cells if not is_number(c) and is_time_name(c)), None)
    timed = [i for i, cell in enumerate(cells) if cell == name]
    if block.across or len(timed) < 2:
        return [block]
    before = timed[0] - next(i for i, cell in enumerate(cells) if cell != "")

    def cut(rows: list[Row], part: slice) -> list[Row]:
        pieces = (Row(row.number, row.cells[part]) for row in rows)
        return [row for row in pieces if any(cell != "" for cell in row.cells)]

    parts = []
    for part in itertools.starmap(slice, itertools.pairwise([*(i - before for i in timed), None])):
        over: list[Cell] = [c for c in block.above.cells[part] if c != ""] if block.above else []
        title = as_text(over[0]) if len(over) == 1 else ""
        header = Row(block.header.number, cells[part])
        parts.append(Block(header, cut(block.body, part), title=title))
    return parts
