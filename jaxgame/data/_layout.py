"""Decide each column's part: the time, a label of the series, a state's name or a measurement."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxgame.common._errors import InputError
from jaxgame.data._findings import Findings, rows_named
from jaxgame.data._names import is_time_name
from jaxgame.data._values import (
    as_text,
    fold,
    is_date,
    is_mark,
    is_missing,
    is_number,
    limit_of,
    place,
)

# These match folded names. A unit of study always tells series apart, and a condition only if
# rows would otherwise repeat. The state and the value are the two columns of a long table.
_NUMBERED = r"(?: ?(?:id|no|nr|number|name))?"
_UNIT_OF_STUDY = re.compile(
    r"(?:series|replicate|rep|repeat|well|patient|subject|mouse|animal|culture|flask|tube|plate"
    rf"|run|trial|experiment|microcosm|chemostat|id){_NUMBERED}"
)
_CONDITION = re.compile(
    rf"(?:treatment|condition|group|batch|line|site|plot|block|sample|arm){_NUMBERED}"
)
_STATE = re.compile(
    rf"(?:species|(?:cell ?|geno|pheno)?type|state|strain|strategy|taxon|variable){_NUMBERED}"
)
_VALUE = re.compile(r"(?:value|count|individual|number|cell)s?|n|abundance|density|frequency")
_REMARK = re.compile(r"(?:note|comment|remark)s?")
SWITCH = {"yes": 1.0, "true": 1.0, "on": 1.0, "no": 0.0, "false": 0.0, "off": 0.0}


def is_remark(name: str) -> bool:
    """Whether a column's name says that it holds free text."""
    return bool(_REMARK.fullmatch(fold(name)))


def is_label_name(name: str) -> bool:
    """Whether a column's name says that it tells series apart, even if it holds numbers."""
    return bool(_UNIT_OF_STUDY.fullmatch(fold(name)))


def is_condition_name(name: str) -> bool:
    """Whether a column's name says that it holds a treatment, a site or the like."""
    return bool(_CONDITION.fullmatch(fold(name)))


def is_state_name(name: str) -> bool:
    """Whether a column's name says that it names the states."""
    return bool(_STATE.fullmatch(fold(name)))


def is_text(column: pd.Series) -> bool:
    """Whether a column holds names. One number among them makes the names suspect instead."""
    cells = (cell for cell in column.to_numpy() if not is_missing(cell))
    if is_condition_name(str(column.name)) or is_state_name(str(column.name)):
        return not all(map(is_number, cells))
    if any(map(is_number, column.to_numpy())):
        return False
    words = set(cells)
    # A well may overflow throughout. Marks in both directions, as <5 and >5, are classes.
    return (
        not all(map(is_mark, words)) or len({limit_of(as_text(word)) is None for word in words}) > 1
    )


def has_words(column: pd.Series) -> bool:
    """Whether a column holds anything that cannot be read as a measurement."""
    return not all(is_number(c) or is_missing(c) or is_mark(c) for c in column.unique())


def is_switch(column: pd.Series) -> bool:
    """Whether a column holds only yes and no, or the like."""
    return all(is_missing(cell) or fold(cell) in SWITCH for cell in column.unique())


def time_column(cells: pd.DataFrame) -> str:
    """The one column that is named like a time, or else holds dates."""
    named = [c for c in cells if is_time_name(c)]
    named = [c for c in named if fold(c) != "t"] or named  # T may be a total, or T cells.
    found = named or [c for c in cells if is_date(cells[c].iloc[0])]
    if len(found) != 1:
        raise InputError(
            f"Cannot tell which column holds the times: {found or list(cells)!s:.300}. "
            "Name it with `time=`. If the times run along a row, pass `across=True`."
        )
    return found[0]


def long_columns(
    cells: pd.DataFrame, names: str | None, values: str | None
) -> tuple[str, str] | None:
    """In a long table, the column of the states' names and that of their values."""
    numeric = [c for c in cells if not (c == names or is_label_name(c) or is_text(cells[c]))]
    naming = [names] if names else [c for c in cells if is_state_name(c)]
    numeric = [c for c in numeric if c not in naming and not is_condition_name(c)]
    valued = [values] if values else [c for c in numeric if _VALUE.fullmatch(fold(c))] or numeric
    if len(naming) == 1 and len(valued) == 1:
        return naming[0], valued[0]
    if names or values or (naming and len(valued) == 1):
        raise InputError(
            "For a long table, give the column that names the states with `names=`, and the "
            f"column of their values with `values=`. The columns are {list(cells)!s:.300}."
        )
    return None


def labels(column: pd.Series, findings: Findings) -> pd.Series:
    """A column as names, of which every row must have one."""
    if len(empty := column.index[column == ""]):
        more = f" (see also {rows_named(empty[1:])})" if len(empty) > 1 else ""
        findings.faults.append(
            f"Row {empty[0]} has no value in column {column.name!r:.60}{more}, "
            "which tells the rows apart. Fill in every row of it."
        )
    return spelt_alike(column)


def spelt_alike(column: pd.Series) -> pd.Series:
    """A column as text, with spellings that differ only in letter case made one."""
    texts = column.map(as_text)
    usual: dict[str, str] = {}
    spelling = {
        # In a name as short as A or Aa, the case is the meaning.
        text: usual.setdefault(fold(text) if len(text) > 2 else text, text)
        for text in texts.value_counts().index
    }
    return texts.map(spelling)


def series_columns(
    cells: pd.DataFrame, within: Sequence[pd.Series], findings: Findings, lenient: bool
) -> list[str]:
    """The columns that tell series apart. In one series, no two rows agree in all of `within`.

    Text that may or may not do so is a fault, or if `lenient` is left out with a note.
    """

    def repeats(keys: Sequence[str]) -> int:
        columns = [*within, *(folded[key] for key in keys)]
        return int(pd.concat(columns, axis=1, ignore_index=True).duplicated().sum())

    # A label must recur: a column with a new value in nearly every row only numbers the rows.
    possible = [
        c
        for c in cells
        if (is_label_name(c) or is_condition_name(c) or is_text(cells[c]))
        and 0 < cells[c][cells[c] != ""].nunique() <= max(1, 2 * len(cells) // 3)
        and not is_date(cells[c].iloc[0])
    ]
    folded = {c: spelt_alike(cells[c]) for c in possible}
    keys = [c for c in possible if is_label_name(c) and (cells[c] != "").any()]
    others = [c for c in possible if c not in keys]
    others.sort(key=lambda c: not is_condition_name(c))
    # Take each further column that tells apart rows which were the same, conditions first.
    for column in others:
        if repeats([*keys, column]) < repeats(keys):
            keys.append(column)
    # Text that changes within a series may mark cultures that were measured at different times.
    for column in others:
        if column in keys or not is_text(cells[column]) or is_switch(cells[column]):
            continue
        groups = folded[column].groupby([folded[k] for k in keys] or (lambda _: 0))
        if (cells[column] != "").all() and groups.nunique().max() > 1 and not repeats(keys):
            doubt = (
                f"Cannot tell whether column {column!r:.60} separates series "
                f"({place(cells[column], cells[column].iloc[0])}). If it does, pass "
                f"`series={[*keys, column]}`"
            )
            if lenient and not is_condition_name(column):
                findings.notes.append(f"{doubt} to `read_series`. It was left out.")
            else:
                findings.faults.append(f"{doubt}; if not, `ignore={[column]}`.")
    return [c for c in cells if c in keys]
