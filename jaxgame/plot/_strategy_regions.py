"""The regions of a sweep with `Nash` or with `AdaptiveDynamics`."""

import collections
from collections.abc import Callable

import numpy as np
import xarray as xr

from jaxgame.analysis.strategies._nash_result import NashKind
from jaxgame.analysis.strategies._singular_search import SingularKind
from jaxgame.common._status import Status
from jaxgame.plot import _style as style
from jaxgame.plot._marks import MARKS
from jaxgame.plot._regions import MAX_REGIONS, Region, codes_of, failures, statuses

# What a picture of either reads. The first of each tells which sweep it is.
NASH = ("nash_count", "ess_count", "nash_kind")
SINGULAR = ("singular_count", "singular_kind", "selection_gradient")

KINDS = {MARKS[kind.name.lower()][0]: kind.name for kind in SingularKind if kind}
"""For the label of each kind of singular strategy, the name that results give it."""
_NO_STRATEGY = {1: "none: the trait rises", -1: "none: the trait falls", 0: "no viable resident"}
_COLOURS = {
    _NO_STRATEGY[1]: style.CYAN,
    _NO_STRATEGY[-1]: "#FFE0B0",
    _NO_STRATEGY[0]: style.DARK_GREY,
    **{label: colour for label, _, colour in (MARKS[k.name.lower()] for k in SingularKind if k)},
}


def strategy_variables(ds: xr.Dataset) -> tuple[str, ...]:
    """Those that a phase diagram shows, if the sweep is of either kind."""
    return next((names for names in (NASH, SINGULAR) if names[0] in ds.data_vars), ())


def strategy_regions(data: xr.Dataset, by: str | None) -> list[Region]:
    """Regions by which strategies there are, or by how many if `by` or the legend asks for it."""
    status = statuses(data)
    good = status == Status.OK
    ways = _ways_for_nash(data) if NASH[0] in data else _ways_for_singular(data)
    for table, label in ways if by in (None, "survivors") else ways[-1:]:
        patterns, which = _distinct(table[good])
        labels = [label(pattern) for pattern in patterns]
        if len(set(labels)) <= MAX_REGIONS:
            break
    index = np.full(good.shape, -1)
    index[good] = which
    places = collections.defaultdict(list)
    for k, text in enumerate(labels):
        places[text].append(k)
    # The largest regions get the clearest colours. Many others are mere lines of ties.
    found = sorted(((t, np.isin(index, k)) for t, k in places.items()), key=lambda r: -r[1].sum())
    taken = {_COLOURS.get(text) for text in places} | {style.BLACK, style.OLIVE}
    free = (colour for colour in style.STATE_COLOURS if colour not in taken)
    states = list(map(str, data["state"].values)) if "state" in data.coords else []
    regions = [
        Region(
            t,
            _COLOURS.get(t) or next(free, None),
            w,
            KINDS.get(t, ""),
            () if t in KINDS else states,
        )
        for t, w in found
    ]
    if (in_doubt := status == Status.UNDECIDED).any():
        regions.append(Region("a strategy may be missing", style.UNDECIDED, in_doubt))
    return [*regions, *failures(status, ~good & ~in_doubt)]


_Way = tuple[np.ndarray, Callable[[np.ndarray], str]]
"""A row of codes for each point, and what gives a row's label."""


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` of the rows, with its inverse. As bytes they sort far faster."""
    rows = np.ascontiguousarray(rows, np.int8)
    _, first, inverse = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), True, True)
    return rows[first], inverse


def _by_count(counts: xr.DataArray, one: str, several: str) -> _Way:
    most = MAX_REGIONS - 1

    def label(row: np.ndarray) -> str:
        return f"{row[0]}{' or more' * int(row[0] == most)} {one if row[0] == 1 else several}"

    return codes_of(counts).clip(max=most)[..., None], label


def _ways_for_nash(data: xr.Dataset) -> list[_Way]:
    """From the finest."""
    ways = [_by_count(data["ess_count"], "ESS", "ESSs")]
    if "nash_kind" not in data:
        return ways
    kinds = codes_of(data["nash_kind"].transpose(..., "support"))
    names = np.array(["another" if n.startswith("extra ") else n for n in data["support"].values])
    kinds = np.where(kinds == NashKind.STRICT, NashKind.ESS, kinds)

    def label(row: np.ndarray) -> str:
        words = {NashKind.ESS: "ESS", NashKind.NASH: "other Nash", NashKind.SET: "Nash set"}
        if NashKind.ESS not in row:
            words[NashKind.NASH] = "Nash, no ESS"
        parts = [f"{word}: {', '.join(names[row == k])}" for k, word in words.items() if k in row]
        return "; ".join(parts) or "no ESS"

    return [(kinds, label), (kinds * (kinds == NashKind.ESS), label), *ways]


def _ways_for_singular(data: xr.Dataset) -> list[_Way]:
    """From the finest."""
    kinds = codes_of(data["singular_kind"].transpose(..., "singular"))
    way = np.nan_to_num(np.sign(data["selection_gradient"].isel(end=0).values))

    def label(row: np.ndarray) -> str:
        names = [MARKS[SingularKind(kind).name.lower()][0] for kind in row[:-1] if kind]
        return ", ".join(names) or _NO_STRATEGY[row[-1]]

    count = _by_count(data["singular_count"], "singular strategy", "singular strategies")
    return [(np.concatenate([kinds, way[..., None]], axis=-1), label), count]
