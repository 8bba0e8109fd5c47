"""A sweep's points sorted into named, coloured regions."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxgame.analysis.equilibria._spectrum import RootKind, is_stable_kind
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, PatternKind, Status
from jaxgame.plot import _style as style
from jaxgame.plot._look import Look

# The ways to split an outcome into regions, from the finest.
DETAILS = ("survivors", "count", "outcome")
# For an equilibrium of the first, second or third state alone.
_LONE_COLOURS = (style.CYAN, style.GREEN, style.INDIGO)
# For 0, 1, 2, ... stable equilibria. The last also stands for more.
_COUNT_COLOURS = (style.ORANGE, style.BLUE, style.CYAN, style.GREEN, style.INDIGO, style.PURPLE)
_NONE_STABLE = "no stable equilibrium"
# With more survivors than this, a label names the lost types if they are fewer.
_MAX_NAMED_STATES = 8
# More regions than this cannot all have colours that are plainly unlike.
MAX_REGIONS = 12
# Abundances within this part of one another are tied: a run's mean has about so many digits. A
# simulated one is also tied within so many standard errors of the difference.
_TIED_WITHIN, _TIED_ERRORS = 1e-6, 2
_NAMES = {
    Outcome.NEUTRAL: "neutral orbit",
    Outcome.HETEROCLINIC: "heteroclinic cycle",
    Outcome.EXTINCT: "all extinct",
}
# The name and colour of each code in `outcome`, for `Attractor` and for `Pattern`.
_OUTCOMES = {
    int(kind): (_NAMES.get(kind, kind.name.lower()), colour)
    for kind, colour in style.OUTCOME_COLOURS.items()
}
_PATTERNS = _OUTCOMES | {
    PatternKind.UNIFORM: ("uniform", style.BLUE),
    PatternKind.OSCILLATING: ("oscillating", style.ORANGE),
    PatternKind.FIXED: ("fixed pattern", style.YELLOW),
    PatternKind.UNRESOLVED: ("too short to tell", style.UNDECIDED),
    PatternKind.TOO_COARSE: ("cells too coarse", style.WINE),
}
_NEVER_SPLIT = (Outcome.EXTINCT, Outcome.UNRESOLVED, PatternKind.TOO_COARSE)


@dataclasses.dataclass(frozen=True)
class Region:
    """Some points. Without a colour of its own, it gets a spare one."""

    label: str
    colour: str | None
    where: np.ndarray
    kind: str = ""
    """The name of its outcome or status, such as "CYCLE". Its label begins with that in words."""
    names: Sequence[str] = ()
    """The states and faces that its label may mention."""
    alone: str = ""
    """The state whose colour it takes, if the user gives that one."""


def _present(codes: np.ndarray, among: np.ndarray) -> list[int]:
    """The codes that occur among some points. Counting them is faster than `np.unique`."""
    return np.flatnonzero(np.bincount(codes[among])).tolist()


def codes_of(variable: xr.DataArray) -> np.ndarray:
    """Small whole numbers, which xarray may have read as floats."""
    codes = variable.values
    return (codes if codes.dtype.kind in "iu" else np.nan_to_num(codes).astype(np.intp)).clip(0)


def statuses(data: xr.Dataset) -> np.ndarray:
    """Each point's status."""
    status = data["status"]
    return codes_of(status.fillna(int(Status.PENDING)) if status.dtype.kind == "f" else status)


def undecided(status: np.ndarray) -> np.ndarray:
    """Where a run was sound, but ended without a verdict."""
    return (status == Status.MAX_STEPS) | (status == Status.NOT_CONVERGED)


def failures(status: np.ndarray, among: np.ndarray) -> Iterator[Region]:
    """The points that have no result: undecided, invalid, failed or not yet computed."""
    for code, label, colour in (
        (Status.DIVERGED, "diverged", style.OUTCOME_COLOURS[Outcome.DIVERGED]),
        (Status.UNDECIDED, "stability undecided", style.UNDECIDED),
        (Status.INVALID, "invalid parameters", style.INVALID),
        (Status.PENDING, "not computed yet", style.PENDING),
    ):
        where = among & (status == code)
        if where.any():
            yield Region(label, colour, where, code.name)
        among = among & ~where
    known = {int(code): code.name.lower().replace("_", " ") for code in Status}
    if reasons := [known.get(code, f"status {code}") for code in _present(status, among) if code]:
        where = among & (status != Status.OK)
        yield Region(f"failed: {', '.join(reasons)}", style.FAILED, where, "FAILED")


def mark_failures(ax: Axes, across: np.ndarray, status: np.ndarray, look: Look) -> list[Patch]:
    """Tick the points without a result along the bottom, and give the legend's entries."""
    handles = []
    for gap in failures(status, status != Status.OK):
        colour = style.GREY if gap.colour == style.PENDING else gap.colour
        colour = look.colour(gap.label, gap.kind) or colour
        places = across[gap.where.reshape(len(across), -1).any(1)]  # In any draw or curve.
        ax.vlines(places, 0, 0.03, colour, transform=ax.get_xaxis_transform(), rasterized=True)
        label = look.label(gap.label, gap.kind) or gap.label
        handles.append(Patch(color=colour, label=label + ", in part" * (status.ndim > 1)))
    return handles


def attractor_regions(data: xr.Dataset, by: str | None) -> list[Region]:
    """Regions by outcome, split as `by` says, or else as finely as a legend can bear."""
    status, outcome = statuses(data), codes_of(data["outcome"])
    if _is_of_patterns(data):
        shown = (status == Status.OK) | (status == Status.NOT_CONVERGED)
    else:
        shown = (status == Status.OK) | (undecided(status) & (outcome == Outcome.UNRESOLVED))
    # Divergence can be an outcome or a status. Both make one region, listed with the failures.
    status = np.where(shown & (outcome == Outcome.DIVERGED), Status.DIVERGED, status)
    shown &= status != Status.DIVERGED
    for detail in [by] if by else DETAILS:
        found = _split(data, outcome, shown, detail if "survives" in data else "outcome")
        regions = list(itertools.islice(found, MAX_REGIONS + 1))
        if len(regions) <= MAX_REGIONS:
            return [*regions, *failures(status, ~shown)]
    raise InputError(
        f"Split by {by} there are over {MAX_REGIONS} regions, too many to tell apart by colour. "
        "Leave out `by`, or draw a part of the sweep."
    )


def _is_of_patterns(data: xr.Dataset) -> bool:
    return PatternKind.TOO_COARSE.name in data["outcome"].attrs.get("flag_meanings", "")


def _split(data: xr.Dataset, outcome: np.ndarray, shown: np.ndarray, by: str) -> Iterator[Region]:
    """The regions of each outcome in turn. They come lazily, since there may be thousands."""
    if by != "outcome":
        survives = data["survives"].transpose(..., "state").values == 1
        states = [str(name) for name in data["state"].values]
        counts = sum(np.moveaxis(survives, -1, 0), np.zeros(outcome.shape, np.intp))
    for kind in _present(outcome, shown):
        name, colour = (_PATTERNS if _is_of_patterns(data) else _OUTCOMES)[kind]
        where = shown & (outcome == kind)
        kinds = PatternKind if _is_of_patterns(data) and kind in set(PatternKind) else Outcome
        code = kinds(kind).name
        if by == "outcome" or kind in _NEVER_SPLIT or len(states) == 1:
            yield Region(name, colour, where, code)
            continue
        for count in reversed(_present(counts, where)):
            part = where & (counts == count)
            if count == len(states):
                who = "both" if count == 2 else "all"
                yield Region(f"{name}: {who} survive", colour, part, code)
            elif by == "count":
                yield Region(f"{name}: {count} of {len(states)} survive", None, part, code)
            else:
                for alive, subset in _by_survivors(survives, part):
                    alone = states[alive.argmax()] if count == 1 else ""
                    shade = dict(zip(states, _LONE_COLOURS, strict=False)).get(alone)
                    shade = shade if kind == Outcome.EQUILIBRIUM else None
                    label = f"{name}: {_who(states, alive)}"
                    yield Region(label, shade, subset, code, states, alone)


def _by_survivors(
    survives: np.ndarray, among: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each set of survivors that occurs, the earliest states' first, and where it does."""
    columns = np.moveaxis(survives, -1, 0)
    while among.any():
        # Narrow to the points at which each state in turn survives, if there are any. Those that
        # are left agree in every state.
        where = among
        for column in columns:
            if (both := where & column).any():
                where = both
        yield survives[np.unravel_index(where.argmax(), where.shape)], where
        among = among & ~where


def _who(states: Sequence[str], alive: np.ndarray) -> str:
    living = [name for name, lives in zip(states, alive, strict=True) if lives]
    lost = [name for name in states if name not in living]
    if len(living) > max(_MAX_NAMED_STATES, len(lost)):
        return f"all but {', '.join(lost)}"
    return f"{', '.join(living)} only" if living else "every state at 0"


def stability_regions(data: xr.Dataset, by: str | None) -> list[Region]:
    """Regions by the faces that hold the stable equilibria, or else by how many there are."""
    status, counts = statuses(data), codes_of(data["stable_equilibria"])
    good, top = status == Status.OK, len(_COUNT_COLOURS) - 1
    neutral = list(_without_a_count(data, good & (counts == 0)))
    for region in neutral:
        good = good & ~region.where
    regions = []
    is_search = "search" in data["stable_equilibria"].attrs  # Its places are not faces.
    if by in (None, "survivors") and "equilibrium_kind" in data and not is_search:
        regions = list(itertools.islice(_by_face(data, good, counts), MAX_REGIONS + 1))
    if not 0 < len(regions) <= MAX_REGIONS:
        labels = [_NONE_STABLE, "1 stable equilibrium"]
        labels += [f"{n} stable equilibria" for n in range(2, top)]
        labels.append(f"{top} or more stable equilibria")
        labels = [f"{label} found" for label in labels] if is_search else labels
        counts = counts.clip(max=top)
        regions = [
            Region(labels[n], _COUNT_COLOURS[n], good & (counts == n))
            for n in _present(counts, good)
        ]
    return [*regions, *neutral, *failures(status, status != Status.OK)]


def _without_a_count(data: xr.Dataset, among: np.ndarray) -> Iterator[Region]:
    """Points at which nothing counts as stable, though runs may stay near an equilibrium."""
    if "equilibrium_kind" not in data or not among.any():
        return
    kind = data["equilibrium_kind"].transpose(..., "equilibrium")
    repels = np.zeros(kind.shape, bool)
    if "leading_eigenvalue" in data:
        repels = data["leading_eigenvalue"].transpose(*kind.dims).values > 0
    codes, unjudged = kind.values, np.zeros(kind.shape, bool)
    if RootKind.UNDECIDED.name not in kind.attrs.get("flag_meanings", ""):
        # The release that wrote these went by eigenvalues alone, and by one point of a continuum.
        unjudged = (codes == RootKind.NON_HYPERBOLIC) | (codes == RootKind.NON_SMOOTH)
        repels = np.zeros(kind.shape, bool)
    for label, colour, holds in (
        ("line or surface of equilibria", style.WINE, (codes == RootKind.CONTINUUM) & ~repels),
        ("neutral centre", style.OUTCOME_COLOURS[Outcome.NEUTRAL], codes == RootKind.CENTRE),
        ("stability undecided", style.UNDECIDED, unjudged),
    ):
        if (where := among & holds.any(-1)).any():
            yield Region(label, colour, where)
            among = among & ~where


def _by_face(data: xr.Dataset, good: np.ndarray, counts: np.ndarray) -> Iterator[Region]:
    """Nothing unless there are several faces, and no face has two stable equilibria."""
    kind = data["equilibrium_kind"].transpose(..., "equilibrium")
    faces = [str(f) for f in kind["equilibrium"].values if not re.fullmatch(r"extra \d+", str(f))]
    stable = np.asarray(is_stable_kind(kind.values[..., : len(faces)]))
    if len(faces) < 2 or (stable.sum(-1) != counts)[good].any():
        return
    states = [str(name) for name in data["state"].values]
    colours = dict(zip(states, _LONE_COLOURS, strict=False))
    colours |= {"+".join(states): style.BLUE, "empty": style.OUTCOME_COLOURS[Outcome.EXTINCT]}
    for held, where in _by_survivors(stable, good):
        names = " or ".join(itertools.compress(faces, held))
        if names:
            yield Region(
                f"stable: {names}", colours.get(names), where, "", [*states, *faces], names
            )
        else:
            yield Region(_NONE_STABLE, _COUNT_COLOURS[0], where)


def abundance_regions(data: xr.Dataset, variable: str) -> list[Region]:
    """Regions by the state that has the most. The smallest share one, if there are too many."""
    status, states = statuses(data), [str(name) for name in data["state"].values]
    values = data[variable].transpose(..., "state").values
    good, first = status == Status.OK, values.argmax(-1)
    most = values.max(-1, keepdims=True)
    margin = _TIED_WITHIN * abs(most)
    if f"{variable}_error" in data:
        errors = data[f"{variable}_error"].transpose(..., "state").values
        # Their sum bounds the error of the difference, however the two are correlated.
        margin = margin + _TIED_ERRORS * (errors + np.take_along_axis(errors, first[..., None], -1))
    with np.errstate(invalid="ignore"):
        leaders = (values >= most - margin).sum(-1)
    won, empty = good & (leaders == 1) & values.any(-1), good & ~values.any(-1)
    areas = np.bincount(first[won], minlength=len(states))
    palette = style.STATE_COLOURS
    named = sorted(i for i in np.argsort(-areas, kind="stable")[: len(palette)] if areas[i])
    # A state has the colour that it has in other pictures, unless two would then share one.
    own = [style.state_colour(i) for i in named]
    colours = own if len(set(own)) == len(own) else palette
    regions = [
        *(Region(states[i], c, won & (first == i)) for i, c in zip(named, colours, strict=False)),
        Region("another", style.YELLOW, won & ~np.isin(first, named)),
        Region("too close to call", style.UNDECIDED, good & (leaders > 1) & ~empty),
        Region(_NAMES[Outcome.EXTINCT], style.OUTCOME_COLOURS[Outcome.EXTINCT], empty, "EXTINCT"),
        Region("no value", style.GREY, good & (leaders == 0)),
    ]
    return [*(region for region in regions if region.where.any()), *failures(status, ~good)]
