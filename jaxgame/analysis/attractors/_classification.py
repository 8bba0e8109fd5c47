"""All that `_classifier` keeps of one run, and the questions and changes that need no model."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxgame.analysis.attractors import _attraction_test as attraction
from jaxgame.analysis.attractors import _closure_test as closure
from jaxgame.analysis.attractors import _equilibrium_test as equilibrium
from jaxgame.analysis.attractors import _heteroclinic_test as heteroclinic
from jaxgame.analysis.attractors import _irregular_test as irregular
from jaxgame.analysis.attractors import _section as sections
from jaxgame.analysis.attractors._drift import Drift, Trend
from jaxgame.analysis.attractors._position import (
    Box,
    Flag,
    Mask,
    Metric,
    Number,
    Vector,
)
from jaxgame.analysis.attractors._section import Crossing, Section
from jaxgame.analysis.attractors._spiral import Spiral
from jaxgame.analysis.attractors._ties import Ties
from jaxgame.analysis.attractors._verdict import Verdict
from jaxgame.common._status import Status
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._integrator import SolverState
from jaxgame.dynamics._step_control import RUNNING
from jaxgame.lanes._loop import choose, conform


class Phase(enum.IntEnum):
    SEARCHING = 0
    """The run itself is followed, and every test but that of attraction is watching it."""
    CLOSED = 1
    """Its orbit has just closed. No step is taken in this phase."""
    PERTURBED = 2
    """A run from beside the closed orbit is followed in its place."""
    REJECTED = 3
    """That run was neither drawn back nor neutral, or a leap has failed. No step is taken."""
    LEAPT = 4
    """The run has leapt along a `_spiral`, and its next return will tell whether that stands."""


class Check(NamedTuple):
    """When the next check for rest is due: at whichever comes first."""

    steps: Number
    t: Number


class Jumps(NamedTuple):
    """How many times events had set the state."""

    at_return: Number
    at_reference: Number
    """At the start of the stretch that may close."""


class WindowStart(NamedTuple):
    t: Number
    u: Vector
    plain: Mask


class Classification(NamedTuple):
    """All that is kept of one run."""

    path: SolverState
    phase: Int[Array, ""]
    strict: Flag
    """Whether a closed orbit has been in doubt, so that the strict tolerances apply."""
    rtol: Number
    """The solver's: the user's, until the returns stall or the search turns strict."""
    verdict: Verdict

    next_check: Check
    rest: equilibrium.EquilibriumTest

    section: Section
    next_strobe: Number
    """The time of the next return, if returns go by the clock."""
    lap: Box
    """The range of the coordinates since the last return."""
    far_point: Vector
    """A point of this lap other than its return, towards which to perturb the run."""
    returns: Number
    jumps: Jumps

    reference: closure.Reference
    candidate: closure.Candidate
    perturbation: attraction.Perturbation
    last_lap: heteroclinic.LastLap

    window_start: WindowStart
    window_end: Number
    """A count of steps."""
    window: irregular.Window
    previous_window: irregular.Window

    # Each of these is None, and costs nothing, where the model or the loop has no use for it.
    moved_at: Number | None
    """When the run last moved, if time or an event may set it going again."""
    next_proof: Number | None
    """The count of steps at which to try `_community_test`."""
    spiral: Spiral | None
    trend: Trend | None
    ties: Ties | None
    drift: Drift | None
    closes_after: Number | None
    """The time before which no orbit counts as closed."""


def is_running(run: Classification) -> Flag:
    return run.path.status == RUNNING


def is_free(run: Classification) -> Flag:
    """Whether the run itself is being followed, and is not in the middle of a landing."""
    searching = is_running(run) & (run.phase == Phase.SEARCHING)
    return searching & (run.section.phase != Crossing.LANDING)


def has_landed(run: Classification) -> Flag:
    return sections.has_landed(run.section, run.path.u, run.path.f, run.path.h, run.strict)


def made_strict(run: Classification) -> Classification:
    return run._replace(strict=jnp.array(True), rtol=jnp.minimum(run.rtol, closure.STRICT_RTOL))


def without_returns(run: Classification) -> Classification:
    """The run with no earlier return to compare the next one with."""
    u = run.path.u
    return run._replace(
        reference=closure.Reference.unset(u),
        last_lap=heteroclinic.LastLap.unset(u),
        spiral=None if run.spiral is None else run.spiral.restarted(),
    )


def section_serves(run: Classification, metric: Metric) -> Flag:
    """Whether to keep the section, at the end of a window."""
    if_returned = sections.is_central(run.section, run.window.orbit, metric)
    if_returned |= run.jumps.at_return > 0  # Jumps make returns wherever the section is.
    if_not = sections.expects_slow_lap(run.section, run.last_lap.box, metric)
    if_not &= run.previous_window.size > 0
    return jnp.where(run.window.size > 0, if_returned, if_not)


def better_section(run: Classification, u: Vector, chart: Chart, metric: Metric) -> Section:
    """The section that suits the window just ended, at the coordinates `u`."""
    start = run.window_start
    # A type that was at zero in the window has no range of logarithms yet.
    return sections.placed(
        run.window.orbit,
        first=metric.position(jnp.where(start.plain & chart.bounded, u, start.u)),
        last=metric.position(u),
        unusable=chart.bounded & (start.plain | run.path.plain),
        metric=metric,
    )


def ended_if(condition: Flag, run: Classification, **fields: Any) -> Classification:
    """The run, ended with a verdict that has these fields if `condition` holds."""
    verdict = conform(run.verdict._replace(**fields), run.verdict)
    status = jnp.where(condition, Status.OK, run.path.status)
    return run._replace(
        verdict=choose(condition, verdict, run.verdict), path=run.path._replace(status=status)
    )
