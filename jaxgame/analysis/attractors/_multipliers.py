"""The Floquet multipliers of the closed orbits of many points, and what they say of the verdict.

The monodromy matrix M carries a small displacement once round the orbit, and the multipliers are
its eigenvalues. Each column is a difference of two runs over one period: one from the orbit, and
one from beside it. Differences serve maps, forcing, events and switches alike, since they hold
whatever a jump does to a displacement. The runs are points of the loop in `_averages`, so nothing
more is compiled. The rest is NumPy.

| the multipliers | the orbit |
|---|---|
| all within the unit circle | attracts |
| one outside | is unstable: the run is only passing by |
| one at 1, and the run moves along its eigenvector | has not closed: it drifts, by weak selection |
| one at 1, and it does not | is one of a family, as with a conserved total or neutral types |

`analysis/cycles/_floquet.py` has the multipliers of an orbit that collocation has solved for. That
is far more accurate, but takes one smooth autonomous flow at a time. `test_multipliers.py` holds
the two together.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgame.analysis.attractors._averages import End, Stretch
from jaxgame.analysis.attractors._closure_test import STRICT_CLOSURE, STRICT_RTOL
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics._chart import Chart
from jaxgame.lanes._points import rows_of

# Multipliers within this of the unit circle are on it, as far as the careful differences can tell.
MARGIN, MARGIN_OF_A_MAP = 1e-3, 1e-4
# The quick differences settle the matter only if every multiplier is smaller than this.
CLEARLY_STABLE = 0.95
# A neutral orbit may have a double multiplier of 1, whose error is the square root of M's.
MARGIN_IF_NEUTRAL = 0.05
# Stands for the multipliers of an orbit beside which a run has failed: any that is unstable.
_FAILED = 2.0


class Look(NamedTuple):
    """One way to take the differences."""

    rtol: float
    displacement: float
    """In the orbit's scales. Near √rtol, it balances the solver's error against the curvature."""
    phase: float
    """The part of a period after the return at which to start. A return may lie on a jump."""
    weights: tuple[float, ...] = (1.0,)
    """Of the runs that are one, two, ... displacements away, in the formula for the slope."""


# The return map of a narrow window in chaos curves so sharply that a slope of first order can be
# off by more than the multiplier itself.
_SECOND_ORDER = (2.0, -0.5)
# Each is taken only if those before it leave a doubt. Differences can be far too large where an
# orbit jumps or all but stops, so it must look unstable from two places to be called so.
QUICK = Look(rtol=1e-7, displacement=1e-4, phase=0.0307)
CAREFUL = tuple(Look(STRICT_RTOL, 3e-6, phase, _SECOND_ORDER) for phase in (0.382, 0.854))
# A map has no error but rounding, so its displacement can suit the narrowest window.
OF_A_MAP = Look(STRICT_RTOL, 1e-7, phase=0.382, weights=_SECOND_ORDER)
# An orbit that looks neutral may only attract slowly, as beside a bifurcation. It does if its
# multipliers lie within the circle by more than the first of these, and a look with other errors
# finds the same distance to within the second part of it.
LEAST_ATTRACTION, SAME_ATTRACTION = 1e-6, 0.2
SECOND_OPINION = Look(STRICT_RTOL / 10, 2e-5, phase=0.854, weights=_SECOND_ORDER)


class Finding(enum.IntEnum):
    ATTRACTS = 0
    """All the multipliers lie within the unit circle."""
    SOME_NEUTRAL = 1
    ALL_NEUTRAL = 2
    DRIFTS = 3
    UNSTABLE = 4
    """Or a run from beside the orbit failed."""


class Monodromy(NamedTuple):
    """For many orbits, in their scales."""

    matrix: np.ndarray
    """M, with zeros for the directions that have no multiplier."""
    gap: np.ndarray
    """From the start of the run on the orbit to its end."""
    flow: np.ndarray
    """The orbit's direction there, of length 1; or zero where the clock sets the phase."""
    count: np.ndarray  # type: ignore[assignment]
    """How many multipliers there are."""


Solve = Callable[[Stretch], Any]
"""Runs the loop of `_averages` on many points."""


def judge(
    solve: Solve, orbits: Stretch, logarithmic: np.ndarray, chart: Chart, forcing: Forcing
) -> tuple[np.ndarray, np.ndarray]:
    """The `Finding` on each closed orbit, and the modulus of its largest multiplier."""
    # A real state that has come to zero is displaced like any other. A fading type has its test.
    orbits = orbits._replace(
        verdict=orbits.verdict._replace(lost=orbits.verdict.lost & logarithmic)
    )
    finding = np.full(len(logarithmic), Finding.UNSTABLE)
    radius = np.full(len(logarithmic), np.inf)
    for look in (OF_A_MAP,) if forcing.discrete else (QUICK, *CAREFUL):
        if not len(rows := np.flatnonzero(finding == Finding.UNSTABLE)):
            break
        some = rows_of(orbits, rows)
        found = monodromy(solve, some, look, chart, forcing)
        if look is QUICK:
            radius[rows] = abs(np.linalg.eigvals(found.matrix)).max(1)
            finding[rows[radius[rows] < CLEARLY_STABLE]] = Finding.ATTRACTS
        else:
            margin = MARGIN_OF_A_MAP if forcing.discrete else MARGIN
            finding[rows], radius[rows] = read(found, some.verdict.outcome, margin)
    inside = (finding == Finding.ALL_NEUTRAL) & (radius < 1 - LEAST_ATTRACTION)
    if len(rows := np.flatnonzero(inside)):
        found = monodromy(solve, rows_of(orbits, rows), SECOND_OPINION, chart, forcing)
        miss = abs(abs(np.linalg.eigvals(found.matrix)).max(1) - radius[rows])
        finding[rows[miss < SAME_ATTRACTION * (1 - radius[rows])]] = Finding.ATTRACTS
    return finding, radius


def read(found: Monodromy, outcome: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The `Finding` on orbits with these outcomes, and the modulus of the largest multiplier."""
    multipliers, vectors = np.linalg.eig(found.matrix)
    moduli = abs(multipliers)
    radius, on_circle = moduli.max(1), moduli > 1 - margin

    # The part of the gap along the other eigenvectors is the last of the run's approach.
    parts = np.einsum("pij,pj->pi", np.linalg.pinv(vectors), found.gap)
    drift = np.einsum("pij,pj->pi", vectors, parts * on_circle).real
    drift -= found.flow * (found.flow * drift).sum(1, keepdims=True)
    drifts = (abs(drift).max(1) > STRICT_CLOSURE) & (outcome == Outcome.CYCLE)

    unstable = radius > 1 + np.where(outcome == Outcome.NEUTRAL, MARGIN_IF_NEUTRAL, margin)
    neutral = on_circle.sum(1)
    finding = np.select(
        [unstable, neutral == 0, neutral >= found.count, drifts],
        [Finding.UNSTABLE, Finding.ATTRACTS, Finding.ALL_NEUTRAL, Finding.DRIFTS],
        Finding.SOME_NEUTRAL,
    )
    return finding, radius


def monodromy(
    solve: Solve, orbits: Stretch, look: Look, chart: Chart, forcing: Forcing
) -> Monodromy:
    """M for each orbit, by forward differences."""
    problem, verdict = orbits
    points, size = verdict.u.shape
    problem = problem._replace(rtol=np.minimum(problem.rtol, look.rtol))
    verdict = verdict._replace(section_axis=0 * verdict.section_axis)
    lead: Any = look.phase * verdict.duration
    lead = np.floor(lead) if forcing.discrete else lead
    start, started = _ends(solve, Stretch(problem, verdict._replace(duration=lead)))
    verdict = verdict._replace(t=verdict.t + lead, u=start.u, plain=start.plain)

    free = ~start.plain & ~verdict.lost
    if forcing.events:  # A mode, such as a dose that is on or off, has no values in between.
        x = np.where(chart.real, start.u, np.exp(np.where(chart.real, 0, start.u)))
        free &= ~((start.velocity == 0) & np.isclose(x, np.round(x), rtol=1e-14, atol=0))

    # The runs on the orbits come first, and then one for each weight and free coordinate of each.
    point, axis, k = np.nonzero(free[..., None] & np.ones(len(look.weights), bool))
    runs = rows_of(Stretch(problem, verdict), np.append(np.arange(points), point))
    offsets = (k + 1) * look.displacement * start.scale[point, axis]
    runs.verdict.u[points + np.arange(len(point)), axis] += offsets
    end, ended = _ends(solve, runs)

    def scaled(change: ArrayLike, rows: Any = slice(None)) -> np.ndarray:
        return np.where(free[rows], change, 0) / start.scale[rows]

    matrix = np.zeros((points, size, size))
    slopes = scaled(end.u[points:] - end.u[point], point) / look.displacement
    columns = matrix.transpose(0, 2, 1)
    np.add.at(columns, (point, axis), np.array(look.weights)[k, None] * slopes)
    gap, flow = scaled(end.u[:points] - start.u), scaled(end.velocity[:points])
    length = np.linalg.norm(flow, axis=1, keepdims=True)
    flow = np.divide(
        flow, length, np.zeros_like(flow), where=(length > 0) & (not forcing.stroboscopic)
    )
    # A displacement along the orbit only shifts its phase, and its multiplier of 1 is left out.
    # So it is in a model that reads the time, if that has ceased to matter.
    shifts_phase = flow.any(1)
    if forcing.aperiodic:
        shifts_phase &= abs(np.einsum("pij,pj->pi", matrix, flow) - flow).max(1) < MARGIN
    across = np.eye(size) - shifts_phase[:, None, None] * flow[:, :, None] * flow[:, None]
    matrix, gap = across @ matrix, np.einsum("pij,pj->pi", across, gap)
    count = free.sum(1) - len(chart.simplices) - shifts_phase

    good = started & ended[:points] & np.isfinite(matrix).all((1, 2)) & np.isfinite(gap).all(1)
    good[point[~ended[points:]]] = False
    matrix[~good], gap[~good], flow[~good] = _FAILED * np.eye(size), 0, 0
    return Monodromy(matrix, gap, flow, count)


def _ends(solve: Solve, stretches: Stretch) -> tuple[End, np.ndarray]:
    """Where each run ends, and whether it got there. It need not confirm its verdict."""
    results = solve(stretches)
    return results["end"], np.isin(results["status"], (Status.OK, Status.NOT_CONVERGED))
