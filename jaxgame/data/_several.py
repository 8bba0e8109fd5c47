"""The records of a sheet's several tables as one set."""

import collections
import itertools

import pandas as pd

from jaxgame.common._errors import InputError
from jaxgame.data._assembly import Groups, Records, check_size, unused
from jaxgame.data._findings import Findings, rows_named, some
from jaxgame.data._layout import is_condition_name, is_label_name
from jaxgame.data._names import is_logged, is_time_name, wells_among
from jaxgame.data._numbers import Numbers
from jaxgame.data._sheet import Block
from jaxgame.data._table import carried
from jaxgame.data._times import unit_named
from jaxgame.data._values import fold, is_value


def without_preamble(blocks: list[Block], findings: Findings) -> list[Block]:
    """Without small tables of settings above the data."""
    last = blocks[-1]

    def is_data(block: Block) -> bool:
        """Settings have one row of values, or are narrower and call their times otherwise."""
        if block is last or block.across or block.header.number == last.header.number:
            return True
        own, final = (set(b.header.cells) - {""} for b in (block, last))
        alike = any(map(is_time_name, own & final)) or wells_among(map(str, own))
        long = sum(any(map(is_value, row.cells)) for row in block.body) > 1
        return own == final or (long and bool(alike or len(own) >= len(final)))

    kept = [block for block in blocks if is_data(block)]
    if left := [block.header.number for block in blocks if block not in kept and block.body[1:]]:
        findings.notes.append(
            f"Left out what looks like a table of settings, from {rows_named(left)}. To read it "
            "instead, give that row as `header=`."
        )
    return kept


def joined(
    blocks: list[Block], tables: list[Records], findings: Findings
) -> tuple[Records, Groups]:
    """All the tables' records, and which of their columns are wells of which channel.

    Tables may go on one from another. If instead they hold the same columns at the same times,
    those of a plate are its channels, and any others are series.
    """
    tops = dict.fromkeys(block.header.number for block in blocks)
    where = f"The sheet has {len(blocks)} tables, from {rows_named(tops)}"
    kinds = {
        (
            frozenset(t.labels),
            repr(t.repeated),
            unit_named(t.attrs.get("units", "")),
            "origin" in t.attrs,
        )
        for t in tables
    }
    if len(kinds) > 1 or len({fold(t.attrs["long_name"]) for t in tables}) > 1:
        raise InputError(
            f"{where}, which differ in their labels or their kind of time. Choose one by its row, "
            f"as with `header={blocks[0].header.number}`."
        )
    tables = _from_one_origin(tables)
    how = "as one"
    if len(plates := dict.fromkeys(block.plate for block in blocks)) > 1:
        tables = _labelled(tables, "plate", [block.plate for block in blocks])
        how = f"as the plates {some(plates)}"
    columns = [[c for c in t.measured.values if not is_logged(c)] for t in tables]
    # A large plate is cut into several tables, of which only the first may have the title.
    titles = carried(block.title for block in blocks)
    titled = all(titles) and len(set(titles)) > 1 and not _overlap(tables, columns, titles)
    shared = max(collections.Counter(itertools.chain(*columns)).values(), default=0) > 1
    if not shared or not (titled or _overlap(tables, columns, [""] * len(tables))):
        findings.notes.append(f"{where}. They were read {how}.")
        return _concatenated(tables), {}

    titles = titles if titled else [f"table {k + 1}" for k in range(len(tables))]
    shown = some(dict.fromkeys(titles))
    wells = [wells_among(names) for names in columns]
    in_rows = all("well" in t.labels and len(t.states) == 1 for t in tables)
    # A title such as "Plate 2" names a part of the experiment, and not what was measured.
    word = fold(titles[0]).split(" ")[0].rstrip("0123456789:")
    of_series = is_label_name(word) or is_condition_name(word)
    if of_series or not (in_rows or all(wells)):
        label = word if of_series else "table"
        findings.notes.append(f"{where}. Each holds its own series, by {label!r}: {shown}.")
        return _concatenated(_labelled(tables, label, titles)), {}

    findings.notes.append(f"{where}. They were read as the channels {shown}.")
    groups: dict[str, dict[str, str]] = {title: {} for title in titles}
    for title, own in zip(titles, wells, strict=True):
        groups[title] |= {well: f"{title}\t{well}" for well in own}
    names = [
        {t.states[0]: title} if in_rows else groups[title]
        for t, title in zip(tables, titles, strict=True)
    ]
    return _concatenated(list(map(_renamed, tables, names))), {} if in_rows else groups


def _labelled(tables: list[Records], name: str, labels: list[str]) -> list[Records]:
    name = unused(name, [c for table in tables for c in table.labels])
    pairs = zip(tables, labels, strict=True)
    return [t._replace(labels=t.labels.assign(**{name: label})) for t, label in pairs]


def _from_one_origin(tables: list[Records]) -> list[Records]:
    """With dates counted from the earliest in any table."""
    if "origin" not in tables[0].attrs:
        return tables
    origins = [pd.Timestamp(table.attrs["origin"]) for table in tables]
    return [
        table._replace(
            times=table.times + (origin - min(origins)) / pd.Timedelta(days=1),
            attrs=table.attrs | {"origin": min(origins).isoformat()},
        )
        for table, origin in zip(tables, origins, strict=True)
    ]


def _overlap(tables: list[Records], columns: list[list[str]], titles: list[str]) -> bool:
    """Whether two tables of one title hold one column of one series over the same span of time."""
    spans = collections.defaultdict(list)
    for table, names, title in zip(tables, columns, titles, strict=True):
        labels = [table.labels[c] for c in sorted(table.labels)] or (lambda _: 0)
        for label, first, last in table.times.groupby(labels).agg(["min", "max"]).itertuples():
            for name in names:
                spans[title, label, name].append((first, last))
    pairs = (pair for found in spans.values() for pair in itertools.pairwise(sorted(found)))
    return any(later[0] <= earlier[1] for earlier, later in pairs)


def _renamed(table: Records, names: dict[str, str]) -> Records:
    return table._replace(
        measured=Numbers(*(frame.rename(columns=names) for frame in table.measured)),
        states=[names.get(state, state) for state in table.states],
    )


def _concatenated(tables: list[Records]) -> Records:
    columns = {c for table in tables for c in table.measured.values}
    check_size(sum(len(table.times) for table in tables), len(columns))

    def stack(parts: list[pd.DataFrame] | list[pd.Series]) -> pd.DataFrame:
        return pd.concat(parts, ignore_index=True)

    return Records(
        times=stack([table.times for table in tables]),
        labels=stack([table.labels for table in tables]),
        measured=Numbers(*(stack([table.measured[k] for table in tables]) for k in range(2))),
        described=stack([table.described for table in tables]),
        states=list(dict.fromkeys(state for table in tables for state in table.states)),
        attrs=tables[0].attrs,
        units={name: unit for table in tables for name, unit in table.units.items()},
        repeated=tables[0].repeated,
    )
