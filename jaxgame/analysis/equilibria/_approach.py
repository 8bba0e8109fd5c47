"""From a start inside the space to an equilibrium that nobody can invade, on whatever face.

    flow        follows the model for a while, by explicit steps, which need no Jacobian
    Approach    goes on by implicit steps that lengthen until they are Newton's, and names the face
    Polish      the search of that face, from that state

The first two only propose. Whether a state is a root, and its error, are left to `FaceSearch`, so a
fault in them can lose an equilibrium but never make one. For the same reason `flow` is no run of
`dynamics/_integrator.py`: it has no end time and no accuracy to meet, and it keeps rare types from
sinking, so that one which can invade does so soon.

The code of these loops does not grow with the number of states.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._face_search import FaceSearch, Task, Variant
from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates, sums_of
from jaxgame.analysis.equilibria._newton_step import (
    AT_ONE,
    LEAST_SHARE,
    Linearised,
    advance,
    least_stand_in,
    linearise,
    sizes,
)
from jaxgame.dynamics._step_control import judge
from jaxgame.dynamics._steppers import Explicit
from jaxgame.lanes._loop import choose
from jaxgame.models._model import Model, field
from jaxgame.models._space import Kind, Space, kinds

# A step is about as long as the fastest time scale, so these cover some hundred of them.
_FLOW_STEPS, _FLOW_RTOL = 100, 1e-3
# The first step changes no state by more than this part of its size.
_FIRST_CHANGE = 0.1
# In a flow no type falls below this part of its start or of the largest state, whichever is less.
_FLOW_FLOOR = 1e-6

# An implicit step's *span* is its time times the fastest rate. It grows by the first factor after a
# step, and shrinks by the second after one that had to be cut short.
_LONGER, _SHORTER = 4, 0.25
# Beyond this span a step counts as Newton's. The longest still keeps the matrix regular on a
# continuum, where rounding then moves a state by less than `_STEADY`.
_NEWTON_SPAN, _LONGEST_SPAN = 1e4, 1e8
# A step is cut to so many times a state's size, which counts as at least this part of the largest.
_LONGEST_STEP, _COMMON = 3, 0.1
# A state is steady if a Newton step moves it by less than this part of its distance from an edge.
_STEADY = 1e-6
# It is vanishing if the step covers this part of that distance, as it does even at a double root,
# and the distance is below this part of the largest state.
_FALLING, _NEAR_AN_EDGE = 0.3, 1e-6
# When all states fall together, none gives a scale. They have vanished below this.
_NOTHING = 1e-30
# A vanishing type may grow at this part of the fastest rate: the others are not yet exact.
_NO_GROWTH = 1e-5
# Until the common states move by less than this part, no type sinks below this part of the largest.
_CALM, _FLOOR = 1e-3, 1e-12
# After that one may shrink by this factor in a step, as at the far end of a chain of patches.
_DEEPEST_FALL = 1e-10
# A type's growth rate is taken as at most so many times the fastest rate. More is an inflow.
_FASTEST_GROWTH = 4
# A run is given up after so many steps that were not calm, or so many in all.
_MOST_ROUGH_STEPS, _MOST_STEPS = 50, 150


def _velocity(model: Model, x: Array) -> Array:
    return field(model, jnp.zeros(()), x)


def _sizes(space: Space, x: Array) -> Array:
    size = sizes(space, x)
    return jnp.where(size > 0, size, 1)


def _ceilings(space: Space) -> Float[np.ndarray, "ceiling state"]:
    """The sums that may be anything up to 1."""
    return sums_of(space, Kind.UNIT, Kind.SHARES)


def _below_ceilings(space: Space, x: Array) -> Array:
    """The state with a little room under each ceiling, from which that room could grow again."""
    if not len(ceilings := _ceilings(space)):
        return x
    return x / jnp.maximum(ceilings @ x / (1 - AT_ONE) @ ceilings, 1)


def flow(space: Space, point: tuple[Model, Float[Array, "run state"]]) -> Float[Array, "run state"]:
    """Where each start has got to. They go side by side, so they share each read of the model."""
    model, starts = point
    is_type, method = kinds(space) != Kind.REAL, Explicit()

    def run(start: Array) -> Array:
        def step(_: Any, now: tuple[Array, Array]) -> tuple[Array, Array]:
            x, h = now
            floor = jnp.where(is_type, _FLOW_FLOOR * jnp.minimum(start, jnp.abs(x).max()), -np.inf)
            f = _velocity(model, x)
            held = (x <= floor) & (f < 0)

            def velocity(t: Array, y: Array) -> Array:
                return jnp.where(held, 0, _velocity(model, y))

            new, _, error = method.step(velocity, h * 0, x, jnp.where(held, 0, f), h)
            size = jnp.maximum(_sizes(space, x), jnp.abs(new))
            kept, change = judge(error / size, jnp.asarray(_FLOW_RTOL), method.error_order)
            return jnp.where(kept, _below_ceilings(space, jnp.maximum(new, floor)), x), h * change

        rate = jnp.max(jnp.abs(_velocity(model, start)) / _sizes(space, start))
        h = _FIRST_CHANGE / jnp.where(rate > 0, rate, 1)
        return jax.lax.fori_loop(0, _FLOW_STEPS, step, (start, h))[0]

    return jax.vmap(run)(starts)


class Outset(NamedTuple):
    """One run of `Approach`."""

    model: Model
    totals: Float[Any, " law"]
    x: Float[Any, " state"]
    span: Float[Any, ""]
    """That of the first step. A short one keeps to the flow, and a long one finds saddles too."""


class Proposal(NamedTuple):
    """A run so far. Once it has `arrived`, `x` lies on `face`, beside a root."""

    x: Float[Any, " state"]
    face: Face
    arrived: Bool[Any, ""]
    span: Float[Any, ""]
    steps: Float[Any, ""]
    rough_steps: Float[Any, ""]


@dataclasses.dataclass(frozen=True)
class Approach:
    """A `Loop` over an `Outset`, which gives a `Proposal`: pseudo-transient continuation.

    Each step solves (1 / h - J + diag(g⁺)) d = f, with g = f / x the growth rates. Without g⁺ that
    is Euler's implicit method, which for long h is drawn to any equilibrium. With it, decline is
    implicit and growth explicit. So a type that can invade grows by the factor 1 + h g however
    rare it is, and one that cannot shrinks by 1 + h |g|. Room under a ceiling is treated as a type.
    """

    coords: Coordinates

    def start(self, point: Outset) -> Proposal:
        zero, x = jnp.zeros(()), jnp.asarray(point.x)
        return Proposal(x, self._interior(), jnp.array(False), point.span + zero, zero, zero)

    def done(self, point: Outset, run: Proposal) -> Array:
        spent = (run.rough_steps >= _MOST_ROUGH_STEPS) | (run.steps >= _MOST_STEPS)
        return run.arrived | spent | ~jnp.all(jnp.isfinite(run.x))

    def finish(self, point: Outset, run: Proposal) -> Proposal:
        return run

    def step(self, point: Outset, run: Proposal) -> Proposal:
        space, x = self.coords.space, run.x
        step, fastest = self._implicit_step(point, x, run.span)
        largest = jnp.max(jnp.abs(x))
        length = jnp.max(jnp.abs(step) / jnp.maximum(_sizes(space, x), _COMMON * largest))
        calm, cut = length < _CALM, length > _LONGEST_STEP
        damped = step * jnp.where(cut, _LONGEST_STEP / length, 1)
        new = advance(space, self._interior(), x, damped, _DEEPEST_FALL)
        floor = jnp.where(calm, LEAST_SHARE, jnp.minimum(x, _FLOOR * largest))
        new = jnp.where(kinds(space) == Kind.REAL, new, jnp.maximum(new, floor))

        face, on_face, arrived = self._arrival(point.model, x, step, new, fastest)
        arrived &= run.span >= _NEWTON_SPAN
        return Proposal(
            x=choose(arrived, on_face, _below_ceilings(space, new)),
            face=face,
            arrived=arrived,
            span=jnp.minimum(run.span * jnp.where(cut, _SHORTER, _LONGER), _LONGEST_SPAN),
            steps=run.steps + 1,
            rough_steps=run.rough_steps + ~calm,
        )

    def _interior(self) -> Face:
        kind = kinds(self.coords.space)
        return Face(jnp.ones(len(kind), bool), jnp.asarray(kind == Kind.SIMPLEX))

    def _implicit_step(self, point: Outset, x: Array, span: Array) -> tuple[Array, Array]:
        """The step, and the fastest rate."""
        space, n = self.coords.space, len(x)
        size = _sizes(space, x)
        jacobian, f = jax.jacfwd(lambda y: (_velocity(point.model, y),) * 2, has_aux=True)(x)
        # The diagonal is free of the states' units. Where it is empty, pairs of entries are too.
        fastest = jnp.sqrt(jnp.max(jnp.abs(jacobian * jacobian.T)))
        fastest = jnp.where(fastest > 0, fastest, 1)

        def growth(rate: Array) -> Array:
            return jnp.clip(rate, 0, _FASTEST_GROWTH * fastest)

        own = jnp.where(kinds(space) == Kind.REAL, 0, growth(f / size))
        matrix = jnp.diag(fastest / span + own) - jacobian
        if len(ceilings := _ceilings(space)):
            filled = ceilings @ x
            of_room = growth(-(ceilings @ f) / (1 - filled)) / filled
            matrix += x[:, None] * (ceilings.T * of_room) @ ceilings
        # Each unknown and each equation is relative to its state, so rare types keep their digits.
        matrix, right = matrix * size / size[:, None], f / size
        simplices = sums_of(space, Kind.SIMPLEX)
        if len(sums := np.concatenate([simplices, self.coords.weights])):
            # A multiplier for each conserved sum keeps it at its total.
            totals = jnp.concatenate([np.ones(len(simplices)), point.totals])
            corner = np.zeros((len(sums), len(sums)))
            matrix = jnp.block([[matrix, fastest * sums.T], [sums * size, corner]])
            right = jnp.concatenate([right, totals - sums @ x])
        rows = jnp.max(jnp.abs(matrix), axis=1)  # So that pivots do not depend on time scales.
        return jnp.linalg.solve(matrix / rows[:, None], right / rows)[:n] * size, fastest

    def _arrival(
        self, model: Model, x: Array, step: Array, new: Array, fastest: Array
    ) -> tuple[Face, Array, Array]:
        """The face that the step points to, the new state on it, and whether that is all."""
        space, kind = self.coords.space, kinds(self.coords.space)
        size, largest = _sizes(space, x), jnp.max(jnp.abs(x))
        nothing = largest < _NOTHING
        steady = jnp.abs(step) <= _STEADY * size
        scale = jnp.max(jnp.where(steady, jnp.abs(x), 0))
        falls = (step < -_FALLING * x) & ((x < _NEAR_AN_EDGE * scale) | nothing)
        absent = falls & (kind != Kind.REAL)
        on_face = jnp.where(absent, 0, new)
        full = jnp.asarray(kind == Kind.SIMPLEX)
        arrived = jnp.all(steady | absent | nothing & (kind == Kind.REAL))
        if len(ceilings := _ceilings(space)):
            room, rise = 1 - ceilings @ x, ceilings @ step
            fills = (rise > _FALLING * room) & (room < _NEAR_AN_EDGE)
            # The room is a difference, so it is steady when the step is down to its rounding.
            arrived &= jnp.all(fills | (jnp.abs(rise) <= _STEADY * room + AT_ONE / 100))
            full |= fills @ ceilings > 0
            on_face /= jnp.where(fills @ ceilings > 0, ceilings @ on_face @ ceilings, 1)
        # A type that is fed, or that grows once it is rarer still, is on its way to a small value.
        inflow, slope = jax.jvp(lambda y: _velocity(model, y), [on_face], [x * absent])
        stays = (inflow > 0) | (slope > _NO_GROWTH * fastest * x)
        free = ~absent & ~(full & (kind == Kind.UNIT))
        return Face(free, full), on_face, arrived & ~jnp.any(absent & stays)


@dataclasses.dataclass(frozen=True)
class Polish(FaceSearch):
    """One run of `FaceSearch`, which starts from the task's `scale`. It reaches any share."""

    smallest: ClassVar[float] = LEAST_SHARE
    # From so near, a regular root takes three steps and a double one about twenty.
    iterations: ClassVar[int] = 30
    FIRST: ClassVar[float] = 2
    """The number of a start that takes whole steps, in the plain field if there may be inflows."""

    def _guess(self, point: Task, scale: Any, number: Array) -> Array:
        return jnp.asarray(point.scale)

    def _equations(self, point: Task, x: Array, variant: Variant) -> Linearised:
        model, face = point.model, point.face
        absent = least_stand_in(model, face, x)
        return linearise(model, self.coords, face, point.totals, x, variant.per_capita, absent)
