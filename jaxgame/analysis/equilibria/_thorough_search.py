"""The search of a face for the points that the quick one leaves in doubt. It costs far more.

It differs in three ways.

- It reaches shares down to 1e-303, as logit choice, mutation and immigration make them. For that,
  absent types are exactly zero wherever the model allows it.
- Some runs step back when the residual grows, so that they find a root on a steep slope.
- It vets each root. The quick search estimates rounding from the equations' derivatives, which do
  not show a number that is typed into them, nor a term that a far larger one has swamped. So it
  takes (1 - x) - 1 for zero at x = 1e-17, and 7 (1 - x) exp(y) - y for zero at (1, 70).
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.equilibria._face_search import (
    FaceSearch,
    NewtonRun,
    Task,
    Variant,
    take_step,
)
from jaxgame.analysis.equilibria._faces import as_box
from jaxgame.analysis.equilibria._newton_step import (
    LEAST_SHARE,
    ROUNDING,
    Linearised,
    advance,
    least_stand_in,
    linearise,
    sizes,
    uneven,
)
from jaxgame.analysis.equilibria._starts import fraction, guess, ordinary_sizes
from jaxgame.lanes._loop import choose
from jaxgame.models._space import Kind, kinds

# A whole step may shrink a type by this factor. What is left of it is then still above the
# step's own rounding, and 25 steps reach 1e-300.
_DEEPEST_FALL = 1e-12
# A run that steps back goes at most this many times as far as in its last good step.
_GROWTH_OF_STEPS = 3
# It does not step back from a residual below this part of the terms, which may be rounding.
_NEARLY_SOLVED = 1e-9

# The equations of a regular root must respond as their slopes say, within this part, to a relative
# change of one of these sizes. The first is above the rounding of a flat function, and the second
# is below the width of a steep one.
_MISMATCH, _CHANGES = 0.5, np.array([1e-2, 1e-5])
# Terms below the first have underflowed, which takes a share below the second, to a power of ten.
_UNDERFLOW, _TINY_SHARE = LEAST_SHARE / 100, 1e-30
# The terms of a singular root are measured this far from it, since at the root they may vanish.
_BESIDE = 0.1
# They must lie within these factors of the terms at an ordinary state. Larger ones hide the rest of
# an equation, since a pivot counts as zero at 1e-11. Smaller ones have saturated or underflowed.
_SWAMPING, _VANISHING = 1e9, 1e-12
# Between these multiples of its ordinary size, a state is not extreme enough for that to happen.
_LOW, _HIGH = 1e-5, 10
# An unknown that is left open must be above this part of its ordinary size. A true continuum has
# roots there too, but a degenerate edge is flat to rounding only below it.
_BESIDE_AN_EDGE = 1e-9
# The number of the start that serves as an ordinary state: near the centre, but on no symmetry.
_ORDINARY_START = 0.1


class _LastGood(NamedTuple):
    """The last state at which a run's residual had fallen."""

    x: Float[Array, " state"]
    residual: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class ThoroughSearch(FaceSearch):
    """A `Loop` over a `Task`, which gives `Roots`."""

    kinked: bool = False
    """Whether the field has pieces, one of which may be exactly zero."""

    smallest: ClassVar[float] = LEAST_SHARE
    iterations: ClassVar[int] = 160  # Stepping back takes a step for each halving.

    def _begin(self, x: Array) -> NewtonRun:
        return NewtonRun.begin(x)._replace(notes=_LastGood(x, jnp.full((), jnp.inf)))

    def _equations(self, point: Task, x: Array, variant: Variant) -> Linearised:
        model, face = point.model, point.face
        absent = least_stand_in(model, face, x)
        return linearise(model, self.coords, face, point.totals, x, variant.per_capita, absent)

    def _known_scale(self, point: Task) -> Array:
        """The size of each state in the known roots, or else that of the conserved totals."""
        scale, total = jnp.asarray(point.scale), jnp.max(jnp.abs(point.totals), initial=0)
        return jnp.where(scale > 0, scale, total)

    def _take_step(
        self, point: Task, run: NewtonRun, system: Linearised, step: Array, variant: Variant
    ) -> NewtonRun:
        space, face, good, n = self.coords.space, point.face, run.notes, len(run.x)
        new = take_step(space, face, run, step, variant.careful)
        ordinary = ordinary_sizes(space, self._known_scale(point))
        real = kinds(space) == Kind.REAL

        # Half of the runs with whole steps are guarded, and keep to steps that lower the residual.
        guarded = ~variant.careful & (fraction(variant.number / 8) >= 0.5)
        weight = jnp.where(variant.per_capita & ~real, 1, 1 / ordinary)
        residual = jnp.linalg.norm(system.residual[:n] * weight)
        nearly_solved = _NEARLY_SOLVED / ROUNDING * jnp.max(system.noise[:n] * weight)
        worse = guarded & (run.iteration > 0) & ~(residual <= good.residual + nearly_solved)
        last, next_ = (jnp.max(jnp.abs(d) / ordinary) for d in (run.x - good.x, step))
        too_far = guarded & (last > _NEARLY_SOLVED) & (next_ > _GROWTH_OF_STEPS * last)
        step = step * jnp.where(too_far, _GROWTH_OF_STEPS * last / next_, 1)

        # The others take a falling type's step in its logarithm, which suits rates like log(K / x).
        falls = ~guarded & variant.per_capita & ~real & face.free & (step < 0)
        step = jnp.where(falls, run.x * jnp.expm1(step / jnp.where(falls, run.x, 1)), step)
        x = jnp.where(variant.careful, new.x, advance(space, face, run.x, step, _DEEPEST_FALL))
        onward = new._replace(x=x, notes=_LastGood(run.x, residual))
        # A run that has settled must not be moved, and `length` says whether it has.
        back = onward._replace(x=(run.x + good.x) / 2, presses=jnp.zeros(()), notes=good)
        return choose(worse & ~(new.length < _CHANGES[-1]), back, onward)

    def _vetted(
        self, point: Task, found: Array, x: Array, left_open: Array, variant: Variant
    ) -> Array:
        return found & jnp.where(
            jnp.any(left_open),
            self._is_ordinary(point, x, left_open),
            self._responds(point, x, variant),
        )

    def _responds(self, point: Task, x: Array, variant: Variant) -> Array:
        """Whether the equations change as their slopes say. Rounding makes them change in steps.

        The change is taken wholly on one side of the root, which may lie on a kink.
        """
        model, face, n = point.model, point.face, len(x)
        absent = least_stand_in(model, face, x)
        way = -np.abs(uneven((n,))) * sizes(self.coords.space, x) * face.free

        def at(part: Array) -> Linearised:
            y = x + part * way
            return linearise(model, self.coords, face, point.totals, y, variant.per_capita, absent)

        def agrees(part: Array) -> Array:
            middle = at(1.5 * part)
            change = at(2 * part).residual - at(part).residual
            expected, terms = part * middle.matrix @ way, jnp.abs(middle.matrix) @ jnp.abs(way)
            matches = jnp.abs(change - expected) <= _MISMATCH * part * terms + middle.noise
            telling = jnp.abs(expected) > middle.noise
            # The smaller change may overrule the larger only where it shows something.
            matches &= telling | (terms == 0) | (part == _CHANGES[0])
            swamped = (change == 0) & telling
            # Beside a tiny type, terms that have underflowed make a root of any state.
            underflowed = (terms[:n] < _UNDERFLOW) & tiny
            return jnp.all(matches & ~swamped) & ~jnp.any(underflowed)

        tiny = face.free & (kinds(self.coords.space) != Kind.REAL) & (x < _TINY_SHARE)
        return jnp.any(jax.vmap(agrees)(jnp.asarray(_CHANGES)))

    def _is_ordinary(self, point: Task, x: Array, left_open: Array) -> Array:
        """Whether the equations are singular here in truth, and not for their extreme terms."""
        space, face, n = self.coords.space, point.face, len(x)
        real, scale = kinds(space) == Kind.REAL, self._known_scale(point)
        size = ordinary_sizes(space, scale)

        def terms(y: Array) -> Array:
            return linearise(point.model, self.coords, face, point.totals, y).noise[:n]

        way = np.abs(uneven((n,))) * jnp.where(real, jnp.maximum(jnp.abs(x), size), -x)
        here = terms(x + _BESIDE * way * face.free)
        everywhere = as_box(point.model.states, None)
        usual = terms(guess(space, face, everywhere, size, jnp.asarray(_ORDINARY_START)))
        # An equation whose terms are rounding even there holds on the whole face, and has no say.
        counts = face.free & (usual > _VANISHING * jnp.max(usual))
        swamped = jnp.any(counts & (here > _SWAMPING * usual))

        rare = face.free & ~real & (x < _LOW * size)
        huge = jnp.any(jnp.abs(x) > _HIGH * size)
        # Far out, a piece of the field may be exactly flat. A smooth field has only saturated.
        vanished = counts & (here < _VANISHING * usual)
        saturated = huge & jnp.any(vanished & ((here > 0) | (not self.kinked)))
        flat = jnp.any(rare) & jnp.any(vanished)
        on_an_edge = jnp.any(left_open & ~real & (x < _BESIDE_AN_EDGE * size))
        return ~(swamped | saturated | flat | on_an_edge)
