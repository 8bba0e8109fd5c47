"""The equilibria inside one face, by Newton's method from many starts, as a per-point loop.

One step of the loop is one Newton iteration. When a run ends, with a root or without, the same step
begins the next, so no lane waits for another. That is why this is not the Newton loop of
`continuation/`, which polishes one good guess on the host.

This is the quick search, which suits smooth equations and regular roots. `_thorough_search` extends
it for the rest.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import (
    AT_ONE,
    ROUNDING,
    Linearised,
    advance,
    approach,
    linearise,
    sizes,
    solve,
)
from jaxgame.analysis.equilibria._starts import between_roots, fraction, guess
from jaxgame.models._model import Model, has_per_capita
from jaxgame.models._space import Kind, Space, kinds

EMPTY, REGULAR, SINGULAR, CONTINUUM = 0, 1, 2, 3
"""What a slot holds."""
STARTS = 16
"""The usual number of starts where each lane searches a whole face."""

# A step's *length* is the largest change that it makes in a state, relative to that state's size.

# At a triple root each step leaves 2/3 of the distance, and (2/3)^80 is about `ROUNDING`.
_ITERATIONS = 80
# A careful step covers at most this part of the way to an edge, and at most this many times that
# distance away from it.
_MOST_TOWARDS_EDGE, _MOST_AWAY_FROM_EDGE = 0.7, 3
# How many of a careful run's first steps move only in well-determined directions.
_ROUGH_STEPS = 4
# Steps have stalled if they are under this length and no shorter than this part of the last one.
# Near a double root they cannot get below √ROUNDING.
_STALLED_LENGTH, _STALLED_RATIO = 1e-7, 0.95
# A step this short should be followed by a far shorter one. If not, convergence is only linear, as
# at a multiple root, where the ratio is at least 1/2.
_SLOW_LENGTH, _SLOW_RATIO = 1e-4, 0.2
# A run is given up when this many steps in a row would cross an edge by over so many times their
# distance from it, each by twice as many as the last: the root lies beyond that edge.
_MOST_PRESSES, _PRESSING = 3, 3
# It is also ended when a step under this length lands within this part of its length of a root
# that is known already.
_HOMING_LENGTH, _HOMING_MISS = 0.05, 0.02

# A root's error must be under this part of its size, and of its distance to every edge.
_CLEAR = 0.05
# The error that is reported is cut to this part of the size, so that it merges no distant roots.
_LARGEST_ERROR = 1e-4
# A type that is present must stay far above the stand-in for absent ones, and cubes must be finite.
_SMALLEST, _LARGEST = 1e-30, 1e100
# How many times its rounding error a conserved total may be off.
_TOTAL_SLACK = 1e4
# Two roots are one if they differ by at most this part of their size, plus so many of their errors.
_SAME, _SAME_ERRORS = 1e-9, 4
# Two singular roots further apart than this part of their size are taken to lie on a continuum.
_APART = 10 * _LARGEST_ERROR
# The length of the step before the first.
_NO_LENGTH = 1e300


class Task(NamedTuple):
    """One face of one model. Counts are floats, since a lane holds floats best."""

    model: Model
    face: Face
    totals: Float[Array | np.ndarray, " law"]
    box: Float[Array | np.ndarray, "state 2"]
    scale: Float[Array | np.ndarray, " state"]
    """The size of each state in the equilibria known so far, or 0."""
    first: Float[Array | np.ndarray, ""]
    """The number of the first start."""
    starts: Float[Array | np.ndarray, ""]


class Roots(NamedTuple):
    """Slots for the distinct roots, filled from the first."""

    x: Float[Array, "slot state"]
    error: Float[Array, "slot state"]
    """A displacement as large as the root's uncertainty, along its worst direction."""
    code: Float[Array, " slot"]
    """`SINGULAR` where the equations left an unknown open; `CONTINUUM` if at several places."""
    overflow: Bool[Array, ""]
    """Whether there were more roots than slots."""
    finite: Bool[Array, ""]
    """Whether the model gave a finite value anywhere."""


class NewtonRun(NamedTuple):
    """Newton's method from one start, so far."""

    x: Float[Array, " state"]
    iteration: Float[Array, ""]
    step: Float[Array, " state"]
    """The Newton step that led to `x`, before it was cut short."""
    length: Float[Array, ""]
    slow: Bool[Array, ""]
    """Whether that step showed linear convergence."""
    overshoot: Float[Array, ""]
    """The largest part of its distance to an edge that it would have covered."""
    presses: Float[Array, ""]
    notes: Any = None
    """What a subclass of the search keeps."""

    @classmethod
    def begin(cls, x: Array) -> "NewtonRun":
        zero = jnp.zeros(())
        return cls(
            x=x,
            iteration=zero,
            step=jnp.zeros_like(x),
            length=jnp.full((), _NO_LENGTH),
            slow=jnp.array(False),
            overshoot=zero,
            presses=zero,
        )


class Variant(NamedTuple):
    """Which variant of Newton's method a run uses."""

    number: Float[Array, ""]
    """That of the run's start."""
    per_capita: Bool[Array, ""] | bool
    careful: Bool[Array, ""]


class _SearchState(NamedTuple):
    run: NewtonRun
    tried: Float[Array, ""]
    """How many runs have ended."""
    scale: Float[Array, " state"]
    roots: Roots


def same_root(size: Any, x: Any, error: Any, other: Any, other_error: Any) -> Any:
    """Whether two roots agree within their errors. Takes NumPy or JAX arrays."""
    return (abs(x - other) <= _SAME * size + _SAME_ERRORS * (abs(error) + abs(other_error))).all(-1)


def in_box(box: Any, size: Any, x: Any) -> Any:
    """Whether a root lies in the box, whose walls count."""
    return ((x + _SAME * size >= box[:, 0]) & (x - _SAME * size <= box[:, 1])).all(-1)


@dataclasses.dataclass(frozen=True)
class FaceSearch:
    """A `Loop` over a `Task`, which gives `Roots`."""

    coords: Coordinates
    slots: int
    one_root: bool = False
    """Whether a regular root is known to be the only one on its face."""
    no_inflow: bool = False
    """Whether the field is known to be each density times a rate, though not written so."""

    smallest: ClassVar[float] = _SMALLEST
    iterations: ClassVar[int] = _ITERATIONS

    def start(self, point: Task) -> _SearchState:
        x, no = jnp.zeros((self.slots, len(self.coords.space))), jnp.array(False)
        roots = Roots(x=x, error=x, code=jnp.zeros(self.slots), overflow=no, finite=no)
        first = self._guess(point, point.scale, jnp.asarray(point.first))
        return _SearchState(self._begin(first), jnp.zeros(()), jnp.asarray(point.scale), roots)

    def done(self, point: Task, state: _SearchState) -> Array:
        regular = jnp.sum(state.roots.code == REGULAR)
        if self.one_root:
            return (regular > 0) | (state.tried >= point.starts)
        # A face with several roots is likely to have more, so each one earns more starts.
        return (state.tried >= point.starts * jnp.maximum(regular, 1)) | state.roots.overflow

    def finish(self, point: Task, state: _SearchState) -> Roots:
        return state.roots

    def step(self, point: Task, state: _SearchState) -> _SearchState:
        space, face, run = self.coords.space, point.face, state.run
        number, size = point.first + state.tried, sizes(space, run.x)

        # No one variant of Newton's method finds every root, so runs take turns. Two in four use
        # the plain field, if the model may have inflows. Whole steps cross many orders of
        # magnitude, and careful ones do not get lost. A careful run begins by falling into any
        # narrow valley, as a nearly neutral game has.
        always = self.no_inflow or has_per_capita(point.model) or (kinds(space) == Kind.REAL).all()
        per_capita = always or fraction(number / 4) < 0.5
        careful = fraction(number / 2) > 0
        rough = careful & (run.iteration < _ROUGH_STEPS) & (self.coords.size > 1)

        variant = Variant(number, per_capita, careful)
        system = self._equations(point, run.x, variant)
        step, shift, determined = solve(system, size, rough)
        singular = jnp.any(face.free & ~determined)
        new = self._take_step(point, run, system, step, variant)

        spent = run.iteration >= self.iterations
        settled, error = _convergence(system, run, new, shift, singular, spent)
        settled &= ~rough
        in_range = _in_range(space, face, new.x, self.smallest)
        found = settled & in_range & _clear_of_edges(space, face, run.x, size, error)
        found &= system.at_rest & _meets_totals(system) & in_box(point.box, size, new.x)
        found = self._vetted(point, found, new.x, face.free & ~determined, variant)
        error = jnp.clip(error, -_LARGEST_ERROR * size, _LARGEST_ERROR * size)
        roots = _record(state.roots, found, singular, size, new.x, error)
        finite = jnp.all(jnp.abs(system.residual) < jnp.inf) & jnp.any(face.free)
        scale = jnp.where(found & ~singular, jnp.maximum(state.scale, jnp.abs(new.x)), state.scale)

        stuck = spent | (new.length <= ROUNDING)
        lost = ~in_range | (new.presses >= _MOST_PRESSES)
        ended = ~rough & (settled | stuck | lost | _homes_in(new, size, state.roots))
        start = self._guess(point, scale, number + 1)
        if self.slots > 2:  # Room for two roots, and one between them.
            start = between_roots(roots.x, roots.code == REGULAR, face, number, start)
        return _SearchState(
            run=jax.tree.map(lambda a, b: jnp.where(ended, a, b), self._begin(start), new),
            tried=state.tried + ended,
            scale=scale,
            roots=roots._replace(finite=roots.finite | finite),
        )

    # The parts that other searches replace.

    def _guess(self, point: Task, scale: Any, number: Array) -> Array:
        return guess(self.coords.space, point.face, point.box, scale, number)

    def _begin(self, x: Array) -> NewtonRun:
        return NewtonRun.begin(x)

    def _equations(self, point: Task, x: Array, variant: Variant) -> Linearised:
        return linearise(point.model, self.coords, point.face, point.totals, x, variant.per_capita)

    def _take_step(
        self, point: Task, run: NewtonRun, system: Linearised, step: Array, variant: Variant
    ) -> NewtonRun:
        return take_step(self.coords.space, point.face, run, step, variant.careful)

    def _vetted(
        self, point: Task, found: Array, x: Array, left_open: Array, variant: Variant
    ) -> Array:
        return found


def take_step(space: Space, face: Face, run: NewtonRun, step: Array, careful: Array) -> NewtonRun:
    """The run after this Newton step, which a careful run damps near an edge."""
    size = sizes(space, run.x)
    length = jnp.max(jnp.abs(step) / jnp.where(size > 0, size, 1))
    covered = approach(space, face, run.x, step)
    overshoot = jnp.max(covered)
    excess = jnp.maximum(overshoot / _MOST_TOWARDS_EDGE, jnp.max(-covered) / _MOST_AWAY_FROM_EDGE)
    damping = jnp.where(careful, jnp.maximum(excess, 1), 1)
    pressing = (overshoot > 2 * run.overshoot) & (overshoot > _PRESSING)
    return NewtonRun(
        x=advance(space, face, run.x, step / damping),
        iteration=run.iteration + 1,
        step=step,
        length=length,
        slow=(length < _SLOW_LENGTH) & (length > _SLOW_RATIO * run.length),
        overshoot=overshoot,
        presses=jnp.where(pressing, run.presses + 1, 0),
    )


def _convergence(
    system: Linearised, old: NewtonRun, new: NewtonRun, shift: Array, singular: Array, spent: Array
) -> tuple[Array, Array]:
    """Whether the run has settled, and its error if so. `shift` is what rounding could cause."""
    exact = jnp.all(jnp.abs(system.residual) <= system.noise)
    no_shorter = (new.length >= _STALLED_RATIO * old.length) | spent
    stalled = (new.length <= _STALLED_LENGTH) & no_shorter
    # Where an unknown was left open, a short step proves nothing.
    settled = exact | ((stalled | (new.length <= ROUNDING)) & ~singular)
    # Steps stop shrinking at a noise that the estimate missed, and shrink slowly at a multiple
    # root. Then the step before measures the error too.
    error = jnp.where(old.slow | (stalled & ~exact), old.step, 0) + new.step
    return settled, shift + jnp.where(error * shift < 0, -error, error)  # They must not cancel.


def _in_range(space: Space, face: Face, x: Array, smallest: float) -> Array:
    real = kinds(space) == Kind.REAL
    return jnp.all((jnp.abs(x) < _LARGEST) & ((x > smallest) | real | ~face.free))


def _clear_of_edges(space: Space, face: Face, x: Array, size: Array, error: Array) -> Array:
    """A root that cannot be told from an edge belongs to that smaller face."""
    clear = jnp.all(jnp.abs(approach(space, face, x, error)) < _CLEAR)
    if (unit := kinds(space) == Kind.UNIT).any():
        clear &= ~jnp.any(unit & face.free & (1 - x <= AT_ONE))
    return clear & jnp.all((jnp.abs(error) <= _CLEAR * size) | (size == 0))


def _meets_totals(system: Linearised) -> Array:
    laws = slice(system.matrix.shape[1], None)
    return jnp.all(jnp.abs(system.residual[laws]) <= _TOTAL_SLACK * system.noise[laws])


def _homes_in(run: NewtonRun, size: Array, roots: Roots) -> Array:
    """Whether the run is falling fast onto a known root, and so has nothing more to tell."""
    near = jnp.all(jnp.abs(run.x - roots.x) <= _HOMING_MISS * run.length * size, axis=1)
    return (run.length < _HOMING_LENGTH) & jnp.any((roots.code == REGULAR) & near)


def _record(
    roots: Roots, found: Array, singular: Array, size: Array, x: Array, error: Array
) -> Roots:
    """Keep a root that is new. All singular roots of a face share one slot."""
    used = roots.code > EMPTY
    same = used & same_root(size, x, error, roots.x, roots.error)
    joins = singular & (roots.code >= SINGULAR)
    apart = jnp.any(jnp.abs(x - roots.x) > _APART * size, axis=1)
    new = found & ~jnp.any(same | joins)
    slot = new & ~used & jnp.concatenate([np.ones(1, bool), used[:-1]])  # The first empty one.
    code = jnp.where(found & joins & apart, CONTINUUM, roots.code)
    return roots._replace(
        x=jnp.where(slot[:, None], x, roots.x),
        error=jnp.where(slot[:, None], error, roots.error),
        code=jnp.where(slot, jnp.where(singular, float(SINGULAR), float(REGULAR)), code),
        overflow=roots.overflow | (new & used[-1]),
    )
