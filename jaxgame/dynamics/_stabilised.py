"""A stabilised explicit method of order 4, for diffusion on a grid.

An ordinary step is stable while h λ < 3.5, with λ the fastest rate of decay, so its cost grows as
λ. A step of s evaluations here is stable up to about s² / 4, and its cost grows as √λ.

The construction is that of ROCK4 (Abdulle 2002, SIAM J. Sci. Comput. 23, 2041-2054). First m stages
follow the three-term recurrence of an orthogonal polynomial, which damps the fast modes. Four
ordinary stages then make the whole step of order 4. ROCK4 iterates to the polynomials with the
longest reach, and tabulates them. These are Jacobi's, whose recurrence has a closed form.

They also damp more, to a third in each step, for about a fifth more evaluations. A step carries the
fast modes across s cells, and what reaches the empty ground ahead of a front could grow there.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._steppers import Accuracy, Step, Velocity
from jaxgame.dynamics._tableaus import TSIT5

# The polynomials are P^(ALPHA, BETA). The last four stages multiply a mode by about z⁴, which takes
# ALPHA >= 7.5 to outweigh. This larger one damps the fastest modes most.
_ALPHA, _BETA = 10.0, -0.5
# Those four stages also multiply rounding, by 1e9 at this degree.
MOST_DEGREE = 60
# From this h λ on, that rounding or the limit on the degree may be what keeps the step short.
STIFF_REACH = 100
_FINISHING_STAGES = 4
# The reach is `_REACH_PER_SQUARE` s² - `_REACH_LOST`. A test holds the damping that it gives.
_REACH_PER_SQUARE, _REACH_LOST = 0.235, 1.2
# On x' = λ x the estimate is this times (h λ)⁴. The true error is at most 0.004 |h λ|⁵, and so
# smaller in any step that follows the motion at all.
_ESTIMATE = 4e-3
# The first slope's weight in it. The error across a jump of the field is then under 200 estimates.
_FIRST_WEIGHT = 0.02
# The elementary weights of the exact solution, for the eight trees up to order 4.
_EXACT = 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])
_NEWTON_STEPS = 8


def reach(degree: Any) -> Any:
    """The largest h λ at which a step with a polynomial of this degree is stable."""
    return _REACH_PER_SQUARE * (degree + _FINISHING_STAGES) ** 2 - _REACH_LOST


def degree_for(stiffness: Array) -> Array:
    """The least degree that reaches h λ = `stiffness`."""
    stages = jnp.ceil(jnp.sqrt((stiffness + _REACH_LOST) / _REACH_PER_SQUARE))
    return jnp.clip(jnp.nan_to_num(stages) - _FINISHING_STAGES, 1, MOST_DEGREE)


def work_of(degree: Array) -> Array:
    """The cost of a step, in steps of Tsit5."""
    return (degree + _FINISHING_STAGES) / len(TSIT5.times)


class Coefficients(NamedTuple):
    """A stage moves on by `momentum` times the last move, plus `push` h / reach times its slope.

    The first three have a row for each stage, and the others one for each degree, from 1 on.
    """

    momentum: np.ndarray
    push: np.ndarray
    time: np.ndarray
    """Where the stage ends, in units of h / reach."""
    weights: np.ndarray
    """The finishing stages' a21, a31, a32, a41, a42, a43 and b1 to b4."""
    error_weights: np.ndarray
    """For their slopes, and the one at the new point."""


def _slope(y: np.ndarray) -> np.ndarray:
    """The elementary weights of h f(y), from those of y along the last axis.

    So a method has order 4 if it solves y' = `_slope`(y) from 0 to `_EXACT` in one step.
    """
    a, b, c, d = np.moveaxis(y[..., :4], -1, 0)
    return np.stack([np.ones_like(a), a, a**2, b, a**3, a * b, c, d], -1)


def _finished(start: Any, weights: Any, slope: Any) -> tuple[Any, list[Any]]:
    """The end of the four finishing stages and their slopes, for `slope(y, stage)`."""
    y, slopes, entries = start, [], iter(weights)
    for stage in range(_FINISHING_STAGES):
        slopes.append(slope(y, stage))
        y = sum((next(entries) * k for k in slopes), start)
    return y, slopes


@functools.cache
def coefficients() -> Coefficients:
    # The recurrence of P_j(1 + 2 z / reach) / P_j(1), from Abramowitz and Stegun, 22.7.1.
    j = np.arange(1, MOST_DEGREE + 1)
    c, below = 2 * j + _ALPHA + _BETA, (j + _ALPHA) * (j + _ALPHA + _BETA)
    push, momentum = c * (c - 1) / below, (j - 1) * (j + _BETA - 1) * c / (below * (c - 2))
    y, move, ends = np.zeros(8), np.zeros(8), []
    for own in zip(momentum, push, strict=True):
        move = own[0] * move + own[1] * _slope(y)
        ends.append(y := y + move)
    order = np.array([1, 2, 3, 3, 4, 4, 4, 4])
    start = np.array(ends) / reach(j)[:, None] ** order

    def finish(weights: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        return _finished(start, np.moveaxis(weights, -1, 0)[..., None], lambda y, _: _slope(y))

    # Eight conditions on ten weights: a solution near a classical rule over the rest of the step.
    # Of the rules tried, that with the times 0, 1/4, 1/2 and 1 left the least terms of order 5.
    rule = np.array([1 / 4, 0, 1 / 2, 1, -2, 2, 1 / 6, 0, 2 / 3, 1 / 6])
    weights, nudge = (1 - start[:, :1]) * rule, 1e-30
    for _ in range(_NEWTON_STEPS):
        slopes = finish(weights + 1j * nudge * np.eye(len(rule))[:, None])[0].imag / nudge
        miss = finish(weights)[0] - _EXACT
        weights = weights - (np.linalg.pinv(np.moveaxis(slopes, 0, -1)) @ miss[..., None])[..., 0]

    # The estimate vanishes on the four trees up to order 3, and its size is set on the tallest.
    # It reads the first slope too, or it would miss a jump of the field before the last stages.
    end, stages = finish(weights)
    trees = np.stack([*stages, _slope(end)], -1)[:, [0, 1, 2, 3, 7]]
    wanted = np.array([-_FIRST_WEIGHT, 0, 0, 0, _ESTIMATE])
    error_weights = np.linalg.inv(trees) @ wanted
    return Coefficients(momentum, push, np.array(ends)[:, 0], weights, error_weights)


@dataclasses.dataclass(frozen=True)
class Stabilised:
    """A `Stepper` that takes as many stages as the `radius` of the Jacobian's spectrum needs."""

    error_order: ClassVar[int] = 4

    def step(
        self,
        velocity: Velocity,
        t: Array,
        u: Array,
        f: Array,
        h: Array,
        accuracy: Any = Accuracy,
        radius: Any = 0.0,
    ) -> Step:
        table = jax.tree.map(lambda a: jnp.asarray(a, u.dtype), coefficients())
        degree = degree_for(h * radius)
        unit, last = h / reach(degree), degree.astype(int) - 1

        def stage(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            j, y, move = state
            slope = velocity(t + unit * table.time[j - 1], y)
            move = table.momentum[j] * move + (table.push[j] * unit) * slope
            return j + 1, y + move, move

        first = (table.push[0] * unit) * f
        begun = (jnp.ones_like(last), u + first, first)
        _, start, _ = jax.lax.while_loop(lambda state: state[0] <= last, stage, begun)

        weights = list(h * table.weights[last])
        later = (0, weights[0], sum(weights[1:3]), sum(weights[3:6]))
        t_start = t + unit * table.time[last]
        new, slopes = _finished(start, weights, lambda y, i: velocity(t_start + later[i], y))
        f_new = velocity(t + h, new)
        terms = zip(h * table.error_weights[last], [*slopes, f_new], strict=True)
        return Step(new, f_new, sum((weight * k for weight, k in terms), (h * _FIRST_WEIGHT) * f))
