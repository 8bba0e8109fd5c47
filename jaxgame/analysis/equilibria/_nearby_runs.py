"""Short runs from beside a root, as per-point loops: the evidence where eigenvalues have none.

They are not runs of `dynamics/_integrator.py`, whose tolerances are relative to the state. These
need them relative to the distance from the root, which may be a millionth of it. The methods and
the rule for the next step are the same.

Both loops move `u`, the displacement from the root in independent coordinates, each in its unit.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jaxgame.dynamics._step_control import judge
from jaxgame.dynamics._steppers import Explicit, Implicit
from jaxgame.lanes._loop import choose
from jaxgame.models._model import Model, field

HOME = 1 / 30
"""A run has come home at this part of its first distance. One axis in any 30 has more than that
along a direction that does not contract."""
# Rounding moves a run by at most this part of its fastest rate. It ends before that could carry it
# as far as home is from the root, so that no drift along a continuum passes for a verdict.
_DRIFT = 1e-15
# Most runs end within the first steps, which are rough. The rest may only show a slow trend, which
# the steps' errors must not fake.
_ROUGH_STEPS, _MOST_STEPS = 500, 4000
_ROUGH_RTOL, _FINE_RTOL = 1e-3, 1e-6
# The first step moves the run by this part of its distance.
_FIRST_MOVE = 1e-2


class Neighbourhood(NamedTuple):
    """A root, and coordinates round it."""

    model: Model
    x: Float[Any, " state"]
    basis: Float[Any, "state coordinate"]
    """The change of state for a unit of each coordinate."""
    dual: Float[Any, "coordinate state"]
    """The coordinates of a change of state."""

    def velocity(self, u: Array) -> Array:
        return self.dual @ field(self.model, jnp.zeros(()), self.x + self.basis @ u)


class End(enum.IntEnum):
    """Why a run ended."""

    RUNNING = 0
    HOME = 1
    FAR = 2
    AT_REST = 3
    """It moves no faster than rounding could move it."""
    OUT_OF_STEPS = 4


class Departure(NamedTuple):
    """One run of `Excursion`."""

    around: Neighbourhood
    u: Float[Any, " coordinate"]
    limits: Float[Any, "2 coordinate"]
    """The least and greatest `u` in the model's space."""
    far: Float[Any, ""]
    """The distance at which it has left."""
    rate: Float[Any, ""]
    """The size of the fastest terms at the root."""
    exposure: Float[Any, ""]
    """The part of their rounding that reaches the directions in which the run may rest."""


class Path(NamedTuple):
    """A run so far. Its distance from the root is its largest coordinate."""

    u: Float[Any, " coordinate"]
    t: Float[Any, ""]
    h: Float[Any, ""]
    steps: Float[Any, ""]
    end: Float[Any, ""]
    farthest: Float[Any, ""]
    earlier: Float[Any, ""]
    """The farthest in the second quarter of the steps allowed."""
    later: Float[Any, ""]
    """The same in the last quarter."""


def _distance(u: Array) -> Array:
    return jnp.max(jnp.abs(u))


@dataclasses.dataclass(frozen=True)
class Excursion:
    """A `Loop` that follows a `Departure` until it comes home, leaves or rests, and gives a `Path`.

    Its method is implicit, so its steps grow with the time scale, and an approach like 1 / t takes
    few.
    """

    def _drift(self, point: Departure) -> Array:
        """The speed that rounding could cause. A flat root's rate shows only further out."""
        outer = point.around.velocity(point.u * (point.far / _distance(point.u)))
        rate = _distance(outer) / point.far
        return _DRIFT * point.exposure * jnp.maximum(point.rate, jnp.where(rate < jnp.inf, rate, 0))

    def _last_time(self, point: Departure) -> Array:
        return HOME * _distance(point.u) / self._drift(point)

    def start(self, point: Departure) -> Path:
        zero, size = jnp.zeros(()), _distance(point.u)
        h = _FIRST_MOVE * size / _distance(point.around.velocity(point.u))
        end = jnp.where(h < self._last_time(point), End.RUNNING, End.AT_REST) + zero
        return Path(jnp.asarray(point.u), zero, h, zero, end, size, zero, zero)

    def step(self, point: Departure, path: Path) -> Path:
        def velocity(t: Array, u: Array) -> Array:
            return point.around.velocity(u)

        method = Implicit()
        new, _, error = method.step(velocity, path.t, path.u, path.u, path.h)
        rtol = jnp.where(path.steps < _ROUGH_STEPS, _ROUGH_RTOL, _FINE_RTOL)
        allowed = rtol * _distance(path.u) + path.h * self._drift(point)
        kept, factor = judge(error / allowed, jnp.ones(()), method.error_order)
        u, t = choose(kept, (jnp.clip(new, *point.limits), path.t + path.h), (path.u, path.t))

        distance, steps, last = _distance(u), path.steps + 1, self._last_time(point)
        end = jnp.where(steps >= _MOST_STEPS, End.OUT_OF_STEPS, End.RUNNING)
        end = jnp.where(t >= last, End.AT_REST, end)
        end = jnp.where(distance >= point.far, End.FAR, end)
        end = jnp.where(distance <= HOME * _distance(point.u), End.HOME, end)
        quarter = jnp.floor(path.steps * (4 / _MOST_STEPS))
        return Path(
            u=u,
            t=t,
            h=jnp.minimum(path.h * factor, last),
            steps=steps,
            end=end * 1.0,
            farthest=jnp.maximum(path.farthest, distance),
            earlier=jnp.maximum(path.earlier, distance * (quarter == 1)),
            later=jnp.maximum(path.later, distance * (quarter == 3)),
        )

    def done(self, point: Departure, path: Path) -> Array:
        return path.end != End.RUNNING

    def finish(self, point: Departure, path: Path) -> Path:
        return path


class Circuit(NamedTuple):
    """One run of `Turns`. The rotating part of `u` is Re(`right` z), with z = `left` · u."""

    around: Neighbourhood
    right: Float[Any, "2 coordinate"]
    """The eigenvector, as its real and imaginary parts."""
    left: Float[Any, "2 coordinate"]
    radius: Float[Any, ""]
    """|z| at the start."""
    steps_in_a_turn: Float[Any, ""]
    turns: Float[Any, ""]

    @staticmethod
    def parts(vector: Complex[Any, "root coordinate"]) -> Float[Any, "root 2 coordinate"]:
        return vector[..., None].view(float).swapaxes(-1, -2)


class _Turning(NamedTuple):
    v: Float[Array, " 1+coordinate"]
    """log (|z| / radius), and then the part of `u` that does not rotate."""
    slope: Float[Array, " 1+coordinate"]
    steps: Float[Array, ""]
    before: Float[Array, ""]
    """The logarithm when the last turn began."""


@dataclasses.dataclass(frozen=True)
class Turns:
    """A `Loop` that runs round a root with one imaginary pair of eigenvalues.

    It gives the change of log |z| in its last turn, which is zero on a closed orbit. The angle of z
    stands in for time, so a turn ends exactly on the Poincaré section, and the rotation itself
    adds no error.
    """

    def _slope(self, point: Circuit, angle: Array, v: Array) -> Array:
        def plane(z: Array) -> Array:
            return z[0] * point.right[0] - z[1] * point.right[1]

        cos, sin, radius = jnp.cos(angle), jnp.sin(angle), point.radius * jnp.exp(v[0])
        f = point.around.velocity(plane(radius * jnp.stack([cos, sin])) + v[1:])
        dz = point.left @ f
        outward, around = (cos * dz[0] + sin * dz[1]) / radius, (cos * dz[1] - sin * dz[0]) / radius
        # A run that stops going round has no section to return to.
        return jnp.append(outward, f - plane(dz)) / jnp.where(around > 0, around, jnp.nan)

    def start(self, point: Circuit) -> _Turning:
        zero, v = jnp.zeros(()), jnp.zeros(1 + point.right.shape[1])
        return _Turning(v, self._slope(point, zero, v), zero, zero)

    def step(self, point: Circuit, state: _Turning) -> _Turning:
        h = 2 * jnp.pi / point.steps_in_a_turn
        v, slope, _ = Explicit().step(
            lambda angle, v: self._slope(point, angle, v), h * state.steps, state.v, state.slope, h
        )
        last_begins = state.steps == (point.turns - 1) * point.steps_in_a_turn
        return _Turning(v, slope, state.steps + 1, jnp.where(last_begins, state.v[0], state.before))

    def done(self, point: Circuit, state: _Turning) -> Array:
        return (state.steps >= point.turns * point.steps_in_a_turn) | jnp.isnan(state.v[0])

    def finish(self, point: Circuit, state: _Turning) -> Array:
        return state.v[0] - state.before
