"""The equilibria inside one face, by Newton's method from many starts, as a per-point loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.equilibria._faces import Face, as_box, choose_faces, dimension
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import (
    ROUNDING,
    advance,
    approach,
    linearise,
    runs,
    sizes,
    solve,
)
from jaxgame.lanes._points import map_floats
from jaxgame.models._model import Model, has_per_capita
from jaxgame.models._space import bounded_above, kinds
from jaxgame.models._traits import has_one_root_per_face

_ITERATIONS = 80
SAME = 1e-9
"""Roots closer than this, relative to their size, are one."""
EMPTY, REGULAR, SINGULAR, CONTINUUM = 0, 1, 2, 3


class Task(NamedTuple):
    """One face of one model."""

    model: Model
    face: Face
    totals: Any
    box: Any
    scale: Any
    """The size of each state in the equilibria known so far, or 0."""
    first: Any
    """The number of the first start, as a float. Start 0 is the centre."""
    starts: Any


class Roots(NamedTuple):
    """Slots for the distinct roots."""

    x: Any
    error: Any
    """A displacement as large as the root's uncertainty, along its worst direction."""
    code: Any
    """`SINGULAR` where the equations left an unknown open; `CONTINUUM` if at several places."""
    overflow: Any
    finite: Any
    """Whether the model gave a finite value anywhere."""


class _Run(NamedTuple):
    x: Array
    iteration: Array
    last_step: Array
    last_length: Array
    slow: Array
    overshoot: Array
    pressed: Array


class _State(NamedTuple):
    run: _Run
    tried: Array
    scale: Array
    roots: Roots


def same_root(size: Any, x: Any, error: Any, other: Any, other_error: Any) -> Any:
    """Whether two roots agree within their errors. Takes NumPy or JAX arrays."""
    return (abs(x - other) <= SAME * size + 4 * (abs(error) + abs(other_error))).all(-1)


def in_box(box: Any, size: Any, x: Any) -> Any:
    """Whether a root lies in the box, whose walls count."""
    return ((x + SAME * size >= box[:, 0]) & (x - SAME * size <= box[:, 1])).all(-1)


@dataclasses.dataclass(frozen=True)
class FaceSearch:
    """A `Loop` over a `Task`, which gives `Roots`."""

    coords: Coordinates
    slots: int

    def start(self, point: Task) -> _State:
        x = jnp.zeros((self.slots, len(self.coords.space)))
        roots = Roots(x, x, jnp.zeros(self.slots), jnp.array(False), jnp.array(False))
        run = _run(self._guess(point, point.first, point.scale))
        return _State(run, jnp.zeros(()), point.scale, roots)

    def done(self, point: Task, state: _State) -> Array:
        regular = jnp.sum(state.roots.code == REGULAR)
        if one_root_a_face(point.model):
            return (regular > 0) | (state.tried >= point.starts)
        # A face with several roots is likely to have more, so each one earns more starts.
        return (state.tried >= point.starts * jnp.maximum(regular, 1)) | state.roots.overflow

    def finish(self, point: Task, state: _State) -> Roots:
        return state.roots

    def step(self, point: Task, state: _State) -> _State:
        space, face, run = self.coords.space, point.face, state.run
        real, size = kinds(space) == "real", sizes(space, run.x)
        number = point.first + state.tried
        deflate = has_per_capita(point.model) or real.all() or _fraction(number / 4) < 0.5
        system = linearise(point.model, self.coords, face, point.totals, run.x, deflate)
        # Whole steps cross many orders of magnitude; careful ones do not get lost. Runs take turns.
        # A careful run begins by falling into any narrow valley, as a nearly neutral game has.
        careful = _fraction(number / 2) > 0
        rough = careful & (run.iteration < 4) & (self.coords.size > 1)
        step, shift, determined = solve(system, size, rough)
        singular = jnp.any(face.free & ~determined)
        length = jnp.max(jnp.abs(step) / jnp.where(size > 0, size, 1))
        covered = approach(space, face, run.x, step)
        overshoot = jnp.max(covered)
        stride = jnp.maximum(jnp.maximum(overshoot / 0.7, jnp.max(-covered) / 3), 1)
        x = advance(space, face, run.x, step / jnp.where(careful, stride, 1))

        # Steps stop shrinking at a noise that the estimate missed, and shrink slowly at a
        # multiple root. Then the last step measures the error.
        last = run.iteration >= _ITERATIONS
        stalled = (length <= 1e-7) & ((length >= 0.95 * run.last_length) | last)
        exact = jnp.all(jnp.abs(system.residual) <= system.noise)
        settled = ~rough & (exact | ((stalled | (length <= ROUNDING)) & ~singular))
        error = jnp.where(run.slow | (stalled & ~exact), run.last_step, 0) + step
        error = shift + jnp.where(error * shift < 0, -error, error)
        # A root that cannot be told from an edge belongs to that smaller face.
        clear = jnp.all(jnp.abs(approach(space, face, run.x, error)) < 0.05)
        clear &= jnp.all((jnp.abs(error) <= 0.05 * size) | (size == 0))
        sound = jnp.all((jnp.abs(x) < 1e100) & ((x > 1e-30) | real | ~face.free))
        error = jnp.clip(error, -1e-4 * size, 1e-4 * size)
        found = settled & system.at_rest & clear & sound & in_box(point.box, size, x)
        found &= jnp.all(jnp.abs(system.residual[len(x) :]) <= 1e4 * system.noise[len(x) :])

        # Pressing ever harder on an edge means that the root lies beyond it.
        pressed = jnp.where((overshoot > 2 * run.overshoot) & (overshoot > 3), run.pressed + 1, 0)
        ended = settled | last | ~sound | (pressed >= 3) | (length <= ROUNDING)
        # Falling fast onto a known root, the run has nothing more to tell.
        miss = jnp.abs(x - state.roots.x) <= 0.02 * length * size
        ended |= (length < 0.05) & jnp.any((state.roots.code == REGULAR) & jnp.all(miss, axis=1))
        ended &= ~rough
        slow = (length < 1e-4) & (length > 0.2 * run.last_length)
        onward = _Run(x, run.iteration + 1, step, length, slow, overshoot, pressed)
        scale = jnp.where(found & ~singular, jnp.maximum(state.scale, jnp.abs(x)), state.scale)
        tried = state.tried + ended
        roots = _record(state.roots, found, singular, size, x, error)
        guess = self._guess(point, number + 1, scale)
        fresh = _run(_between(roots, face, number, guess) if self.slots > 2 else guess)
        finite = roots.finite | jnp.all(jnp.abs(system.residual) < jnp.inf) & jnp.any(face.free)
        run = jax.tree.map(lambda a, b: jnp.where(ended, a, b), fresh, onward)
        return _State(run, tried, scale, roots._replace(finite=finite))

    def _guess(self, point: Task, number: Array, scale: Array) -> Array:
        """A low-discrepancy start: in the box, at the known scale, or at any scale."""
        space, face = self.coords.space, point.face
        n, kind = len(space), kinds(space)
        u = 0.002 + 0.996 * _fraction(0.5 + number * _increments(n + 2))
        odds = u / (1 - u)
        spread, wide = odds[:n], u[n + 1] > 0.6
        spread = jnp.where(wide, spread**3, spread)

        largest = jnp.max(scale * ~bounded_above(space))
        known = jnp.where(scale > 1e-9 * largest, scale, largest)
        known = jnp.where((largest > 0) & (u[n + 1] > 0.2), known, odds[n] ** 4)
        signed = (2 * u[:n] - 1) * (1 + jnp.maximum(odds[:n], 1 / odds[:n]))
        x = known * jnp.where(kind == "real", signed, 0.5 * spread)
        # Far beyond the model's own scale, rounding hides terms and makes false roots.
        x = jnp.clip(x, -1e11 - 1e3 * largest, 1e11 + 1e3 * largest)
        low = jnp.maximum(point.box[:, 0], np.where(kind == "real", -np.inf, 0))
        high = jnp.minimum(point.box[:, 1], np.where(kind == "unit", 1, np.inf))
        within = low + (high - low) * (spread / (1 + spread))
        x = jnp.where((high - low < jnp.inf) & ((number > 0) | (kind != "real")), within, x)

        parts = []
        for name, part in runs(space):
            free, full = face.free[part], face.full[part.start]
            if name in ("simplex", "shares"):
                share = jnp.where(free, spread[part], 0)
                parts.append(share / (jnp.sum(share) + jnp.where(full, 0, odds[n])))
            else:
                parts.append(jnp.where(free, x[part], full * 1.0))
        return jnp.concatenate(parts)


def one_root_a_face(model: Model) -> bool:
    """Whether the model declares that no face has two isolated equilibria, as in matrix games."""
    return has_one_root_per_face(model)


def _run(x: Array) -> _Run:
    zero, far = jnp.zeros(()), jnp.full((), 1e300)
    return _Run(x, zero, jnp.zeros_like(x), far, jnp.array(False), zero, zero)


def _between(roots: Roots, face: Face, number: Array, guess: Array) -> Array:
    """For every third start, a mixture of the known roots: saddles lie between attractors."""
    regular = roots.code == REGULAR
    weights = regular * (0.01 + _fraction(number * _increments(len(regular))[::-1])) ** 3
    mixture = weights @ roots.x / jnp.sum(weights)
    turn = (jnp.sum(regular) > 1) & (_fraction((number + 0.5) / 3) < 0.3)
    return jnp.where(turn & face.free, mixture, guess)


def _fraction(value: Array) -> Array:
    return value - jnp.floor(value)


def _increments(n: int) -> np.ndarray:
    """The steps of an additive recurrence: square roots of primes, which share no period."""
    primes = [p for p in range(2, 20 * n) if all(p % q for q in range(2, int(p**0.5) + 1))]
    return np.sqrt(primes[:n]) % 1


def _record(
    roots: Roots, found: Array, singular: Array, size: Array, x: Array, error: Array
) -> Any:
    """Keep a root that is new. All singular roots of a face share one slot."""
    used = roots.code > EMPTY
    same = used & same_root(size, x, error, roots.x, roots.error)
    joins = singular & (roots.code >= SINGULAR)
    apart = jnp.any(jnp.abs(x - roots.x) > 1e-3 * size, axis=1)
    new = found & ~jnp.any(same | joins)
    slot = new & ~used & jnp.concatenate([np.ones(1, bool), used[:-1]])
    code = jnp.where(found & joins & apart, CONTINUUM, roots.code)
    return roots._replace(
        x=jnp.where(slot[:, None], x, roots.x),
        error=jnp.where(slot[:, None], error, roots.error),
        code=jnp.where(slot, REGULAR + singular * 1.0, code),
        overflow=roots.overflow | (new & used[-1]),
    )


def run_search(search: FaceSearch, task: Task) -> Roots:
    """Run one task in plain JAX."""
    state = jax.lax.while_loop(
        lambda s: ~search.done(task, s), lambda s: search.step(task, s), search.start(task)
    )
    return search.finish(task, state)


def find_equilibria(
    model: Model,
    coords: Coordinates,
    totals: Any = None,
    *,
    faces: Any = None,
    starts: int = 16,
    slots: int = 3,
) -> tuple[Array, Array]:
    """A checked model's equilibria under `jit` and `vmap`, with no derivatives.

    Returns:
        `slots` states for each face, and which of them are equilibria. Each comes once, and a
        continuum is left out.
    """
    n = len(coords.space)
    table = choose_faces(coords.space, model.states, faces)
    totals = jnp.asarray(coords.totals() if totals is None else totals)
    model, totals = map_floats(jax.lax.stop_gradient, (model, totals))

    def one(face: Face, count: Array) -> Roots:
        box = jnp.asarray(as_box(model.states, None))
        task = Task(model, face, totals, box, jnp.zeros(n), jnp.zeros(()), count)
        return run_search(FaceSearch(coords, slots), task)

    counts = np.where(dimension(coords.space, table) > 0, starts, 1.0)
    roots = jax.lax.map(lambda pair: one(*pair), (table, counts))
    code = roots.code.reshape(-1)
    return roots.x.reshape(-1, n), (code == REGULAR) | (code == SINGULAR)
