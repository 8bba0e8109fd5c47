"""Keep a run on the invariant subspace in which it starts, so that rounding cannot choose its fate.

Identical competitors with equal starts stay equal for ever, even if the least difference would
grow. In floats one does arise, and picks a winner. So the coordinates that move in step from the
start are found, and held so. A *tie* is a relation

    u[j] = ratio * u[k] + offset

between two coordinates of one kind. For logarithms the ratio is 1, so the two types keep any fixed
proportion. For real states it is any straight line, such as a saddle's stable direction. A
coordinate that starts at rest is tied to its own start, with a ratio of 0.

No symmetry of the equations is proved. A tie is held only while the model itself keeps it to
within rounding, and is let go for good when it does not, as when a pulse hits one patch of two.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.attractors._position import TINY, Flag, Mask, Vector, generic_direction
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._integrator import SolverState
from jaxgame.dynamics._steppers import Accuracy, Step, Stepper, Velocity
from jaxgame.models._traits import is_discrete

Matrix: TypeAlias = Float[Array, "coordinate coordinate"]

# The status of a run that starts with ties, and so needs the loop that holds them. No user sees it.
TIED = 120

# Two velocities are the same if they differ by this part of their terms, which is some twenty
# roundings. So a start that a user moves by 1e-12, to break a tie, does break it.
TIE = 4e-15
# Between states that start equal nobody meant a difference. The room is for terms that cancel, as
# a baseline does that is added to every payoff.
TIE_OF_EQUALS = 1e-13
# A tie that has been found is let go at this relative difference, which no rounding reaches.
RELEASE = 1e-12
# Tied states that reach a switch together cross it in turn, which parts them for an instant.
RELEASE_WITH_SWITCHES = 1e-9
# The terms of a velocity are sized up by its response to this relative change of the state.
_NUDGE = 1e-3
# Terms that were once larger count for at most this many times the present ones. The logarithm of
# a rare type that is fed starts at a vast speed, beside which all later velocities would tie.
_LARGEST_PAST_TERMS = 1e3
# A tie must also hold after the state has moved by this part, or it is an accident of the start.
_ADVANCE = 0.1
# A velocity below this part of its terms has too few digits to give a line's slope.
_LEAST_FOR_SLOPE = 1e-6
# A slope this near ±1, between states of equal size, is ±1.
_UNIT_SLOPE = 1e-9
# A state that cannot cross zero would lose its digits to an offset this many times its size.
_LARGEST_OFFSET = 1e4


class Ties(NamedTuple):
    """The entry [j, k] is about u[j] = ratio * u[k] + offset, for k <= j."""

    holds: Bool[Array, "coordinate coordinate"]
    ratio: Matrix
    offset: Matrix
    terms: Vector
    """The size of the terms of each velocity, to which its rounding is proportional."""

    @property
    def _followed(self) -> Array:
        """One tie for each coordinate that has any: to its start, or else to the first partner."""
        itself = np.eye(len(self.terms), dtype=bool)
        first = self.holds & (jnp.cumsum(self.holds.astype(float), 1) == 1)
        return jnp.where(jnp.diagonal(self.holds)[:, None], itself, first)

    @property
    def projection(self) -> Matrix:
        """P, which takes any change of the coordinates to one that keeps the ties."""
        followed = self._followed
        return jnp.where(followed, self.ratio, 0) + jnp.diag(jnp.where(followed.any(1), 0.0, 1.0))


def find(chart: Chart, path: SolverState, driven: bool) -> tuple[Ties, Flag]:
    """The ties at the start of a run, and whether rounding could break any.

    It cannot break one between states whose velocities are exactly zero, unless the model is
    `driven` by time, events or switches, which may set them going later.
    """
    t, u = path.t, path.u
    size, f = pick(chart.curved, 1.0, jnp.abs(u)), chart.velocity(t, u)
    terms = _terms(chart, t, u, f)
    fastest = jnp.max(jnp.where(size > 0, terms / size, 0))
    h = _ADVANCE / jnp.where(fastest > 0, fastest, 1)
    later = chart.velocity(t if is_discrete(chart.model) else t + h, u + h * f)
    terms = jnp.maximum(terms, jnp.abs(later))

    itself, earlier = np.eye(len(u), dtype=bool), np.tri(len(u), k=-1, dtype=bool)
    equal = jnp.abs(u[:, None]) == jnp.abs(u)
    ratio = jnp.where(itself, 0, _slopes(chart, u, f, terms, equal))
    offset = u[:, None] - ratio * u
    offset = jnp.where(~itself & (jnp.abs(offset) <= TIE * jnp.abs(u)[:, None]), 0, offset)

    # A logarithm's own rounding is a relative error of the state, which grows with its size.
    depth = pick(chart.curved, jnp.abs(u), 0.0)
    tolerance = TIE * (1 + jnp.maximum(depth[:, None], depth))
    tolerance = jnp.where(itself, TIE * (1 + depth), tolerance)
    tolerance = jnp.where(equal & ~itself, jnp.maximum(tolerance, TIE_OF_EQUALS), tolerance)
    allowed = tolerance * (terms[:, None] + jnp.abs(ratio) * terms)
    alike = (chart.real[:, None] == chart.real) & (chart.plain[:, None] == chart.plain)
    holds = (itself | (earlier & alike)) & (allowed < jnp.inf)
    for velocity in (f, later):
        holds &= jnp.abs(velocity[:, None] - ratio * velocity) <= allowed

    moves = (f != 0) | (later != 0)
    at_risk = moves[:, None]
    if driven:
        at_risk |= earlier & ((u != 0) | chart.curved)[:, None]
    return Ties(holds, ratio, offset, terms), (holds & at_risk).any()


def _terms(chart: Chart, t: Array, u: Vector, f: Vector) -> Vector:
    """The size of the terms of the velocity `f`, from its response to a nudge."""
    beside = u + _NUDGE * generic_direction(len(u)) * pick(chart.curved, 1.0, jnp.abs(u))
    return jnp.abs(f) + jnp.abs(chart.velocity(t, beside) - f) * (1 / _NUDGE)


def _slopes(chart: Chart, u: Vector, f: Vector, terms: Vector, equal: Array) -> Matrix:
    """The ratio that each pair would have if tied.

    For real states that is the direction in which they set out, or if they start at rest, the
    direction of the origin.
    """
    if not chart.real.any():
        return jnp.ones((len(u), len(u)))
    moving, placed = jnp.abs(f) > _LEAST_FOR_SLOPE * terms, u != 0
    slope = jnp.where(placed[:, None] & placed, u[:, None] / u, 1)
    slope = jnp.where(moving[:, None] & moving, f[:, None] / f, slope)
    slope = jnp.where(equal & (jnp.abs(jnp.abs(slope) - 1) < _UNIT_SLOPE), jnp.sign(slope), slope)
    return jnp.where(chart.real[:, None] & chart.real, slope, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Holding:
    """A stepper that gives tied coordinates one velocity, wherever theirs differ only by rounding.

    To mend the state after the step would not do. Error control does not see a mode that is at
    the level of rounding, so one long step can magnify it without limit.
    """

    stepper: Stepper
    ties: Ties

    @property
    def error_order(self) -> int:
        return self.stepper.error_order

    def step(
        self,
        velocity: Velocity,
        t: Array,
        u: Array,
        f: Array,
        h: Array,
        accuracy: Callable[[], Accuracy] = Accuracy,
    ) -> Step:
        projection, terms = self.ties.projection, self.ties.terms
        allowed = RELEASE * (terms + jnp.abs(projection) @ terms)

        def held(f: Array) -> Array:
            tied = projection @ f
            return jnp.where(jnp.abs(f - tied) <= allowed + RELEASE * jnp.abs(f), tied, f)

        return self.stepper.step(lambda t, u: held(velocity(t, u)), t, u, held(f), h, accuracy)


def after_step(ties: Ties, chart: Chart, path: SolverState) -> tuple[Ties, Vector]:
    """The ties that the model has kept, and the coordinates with these made exact again."""
    u = path.u
    size = pick(chart.real, path.reach, jnp.abs(u) + chart.curved)
    if is_discrete(chart.model):  # No stepper has held the generation's own rounding.
        size += ties.terms
    partner = ties.ratio * u + ties.offset
    release = RELEASE if regime_of(path.watch) is None else RELEASE_WITH_SWITCHES
    allowed = release * (size[:, None] + jnp.abs(ties.ratio) * size)
    holds = ties.holds & (jnp.abs(u[:, None] - partner) <= allowed)
    if chart.real.any():
        smaller = jnp.minimum(jnp.abs(u[:, None]), jnp.abs(partner - ties.offset) + TINY)
        swamped = (jnp.abs(ties.offset) > _LARGEST_OFFSET * smaller) & (ties.ratio != 0)
        holds &= ~(swamped & (path.sealed[:, None] | path.sealed))
    terms = ties.terms
    if not is_discrete(chart.model):  # A map's `f` is no velocity where a type comes back.
        terms = jnp.maximum(terms, jnp.abs(path.f))
        most = _LARGEST_PAST_TERMS * _terms(chart, path.t, u, path.f)
        terms = jnp.where(terms > most, most, terms)
    ties = ties._replace(holds=holds, terms=terms)
    followed = ties._followed
    return ties, jnp.where(followed.any(1), jnp.sum(jnp.where(followed, partner, 0), 1), u)


def across(ties: Ties, ignored: Mask) -> Vector:
    """Weights w for which w · Δu is zero if the change Δu keeps the ties, and otherwise is not."""
    weights = jnp.where(ignored, 0, generic_direction(len(ties.terms)))
    return weights - weights @ ties.projection
