"""What the name of a column, or the label of a row, says that it holds."""

import re
from collections.abc import Iterable

from jaxgame.data._values import Cell, as_text, fold

# A longer name is cut, which also bounds the time that `_UNIT` can take.
LONGEST_NAME = 200
# A name with its unit in brackets, such as "OD (600 nm)".
_UNIT = re.compile(r"(.*\S) ?[(\[]([^()\[\]]{1,30})[)\]]")
# The other patterns match folded names.
_TIME = re.compile(
    r"(?:(?:elapsed|sampling|sample) )?"
    r"(?:t|time|time ?point|time ?stamp|date ?time|date|elapsed|zeit|datum|temps|tiempo|jour"
    r"|(?:year|month|week|day|hour|hr|minute|second|generation|gen|transfer|passage|step)s?)"
    r"(?: ?(?:in )?(?:s|sec|seconds|min|minutes|h|hr|hrs|hours|d|days|weeks|years))?"
)
_LOGGED = re.compile(
    r"(?:cycle|zyklus)(?: n[or]| number)?|kinetic read|temp(?:eratur|erature)?|.*\d ?°c"
    r"|t ?[°∞¡].*"  # Gen5's T°, and what the degree sign becomes on its way through a Mac.
)
_TOTAL = r"(?:grand |sub-? ?)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert"
_TOTAL_NAME = re.compile(rf"(?:.* )?(?:{_TOTAL}):?")
# These are also names of media, so a row that bears one is a summary only if it has no time.
_STATISTIC = re.compile(r"(?:median|s ?d|st ?dev|std(?: dev)?|sem?|cv|min|max|count|n):?")
# The largest plate has 1,536 wells, in rows A to AF and 48 columns.
ROW_LETTERS = [*"ABCDEFGHIJKLMNOPQRSTUVWXYZ", *(f"A{letter}" for letter in "ABCDEF")]
_WELL = re.compile(r"(?:well ?)?([a-z]|a[a-f])[ :-]?0{0,2}([1-9]|[1-3]\d|4[0-8])", re.ASCII)
# States are often called N1 and N2, or x1 and x2. Fewer names than a plate's column holds are
# taken as wells only if one is in the rows of a 96-well plate.
COLUMN_OF_WELLS = 8


def split_unit(name: str) -> tuple[str, str]:
    """A name without the unit in brackets at its end, and that unit."""
    match = _UNIT.fullmatch(name) if len(name) <= LONGEST_NAME else None
    return (match[1], match[2]) if match else (name, "")


def _bare(cell: Cell) -> str:
    return fold(split_unit(as_text(cell)[:LONGEST_NAME])[0])


def is_time_name(cell: Cell, given: str | None = None) -> bool:
    """Whether a name says that it heads the times, or is the name `given` for them."""
    name = _bare(as_text(cell).lstrip("# "))
    return name == _bare(str(given)) if given else bool(_TIME.fullmatch(name))


def is_logged(cell: Cell) -> bool:
    """Whether it is what a plate reader logs beside the wells: the cycle or the temperature."""
    return bool(_LOGGED.fullmatch(_bare(cell)))


def is_total(cell: Cell) -> bool:
    """Whether a label says that its row is the sum or the mean of others."""
    return bool(_TOTAL_NAME.fullmatch(_bare(cell)))


def is_summary(cell: Cell) -> bool:
    """Whether a label could name any statistic of other rows."""
    return is_total(cell) or bool(_STATISTIC.fullmatch(_bare(cell)))


def well_of(cell: Cell) -> str | None:
    """The well that a name such as "b07" stands for, as "B7"."""
    match = _WELL.fullmatch(_bare(cell))
    return match[1].upper() + match[2] if match else None


def wells_among(names: Iterable[str]) -> list[str]:
    """The names that are wells', if they make up at least half of those that could be."""
    others = [name for name in names if not (is_logged(name) or is_summary(name))]
    wells = {name: well for name in others if (well := well_of(name))}
    likely = len(wells) >= COLUMN_OF_WELLS or any(well[0] <= "H" for well in wells.values())
    return list(wells) if likely and 2 * len(wells) >= len(set(others)) else []
