"""Our own step for an equation with white noise, which keeps every type positive.

The noise is frozen at the start of the step, and then solved exactly: it multiplies a bounded state
by E = exp(g·ΔW - |g|² h / 2), where g is the state's noise divided by the state. Heun's method
takes the drift f, with E as an integrating factor (a stochastic Lawson method):

    ŷ = E (y + h f(y)),    y' = E (y + h f(y) / 2) + h f(ŷ) / 2.

Where the model gives per-capita rates, Heun's method is applied to log y, in which the noise adds.
For `Noisy`, g is constant, the *drag* |g|² / 2 moves from E into f, and the orders are 2 (weak) and
1 (strong). For an `SDE` they are 1 and 1/2, unless its noise is constant in these coordinates too.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._chart import limits, pick
from jaxgame.models._model import rates
from jaxgame.stochastic.runs._sde_equation import LEAST_SHARE, Equation, Frozen, Position, Step
from jaxgame.stochastic.runs._stepped import LARGEST_STATE, beyond

# The drift changes a logarithm by no more than this in one step. A step that is accurate stays far
# below it, and one that is far too long then neither overflows nor rounds a type to zero.
_MOST_CHANGE = 4.0
# A type whose logarithm the drift lowers by this much in one step has reached zero.
_COLLAPSE = 100.0
# Up to this variance of a logarithm in one step, noise in proportion to a state is solved exactly.
_MILD = 0.25


def heun(equation: Equation, t: Array, position: Position, h: Array, dw: Array) -> Step:
    """The step at the top of this file, in the form that suits the position."""
    noise = equation.frozen(t + h / 2, position.u)
    if position.weights is not None:
        return Step(_in_logarithms(equation, t, position, h, noise, dw), noise, False)
    return _with_integrating_factor(equation, t, position.u, h, noise, dw)


def _in_logarithms(
    equation: Equation, t: Array, position: Position, h: Array, noise: Frozen, dw: Array
) -> Position:
    def change(t: Array, weights: Array) -> Array:
        x = weights * (1 / equation.chart.totals(weights))
        return jnp.clip(h * (rates(equation.model, t, x) - noise.drag), -_MOST_CHANGE, _MOST_CHANGE)

    assert position.weights is not None
    first = change(t, position.weights)
    ahead = position.u + noise.kick(dw) + first
    weights = jnp.exp(ahead)
    correction = (change(t + h, weights) - first) / 2
    # The correction is of order h^1.5, so three terms of its series can spare an exponential.
    return Position(ahead + correction, weights * (1 + correction * (1 + correction / 2)))


def _with_integrating_factor(
    equation: Equation, t: Array, u: Array, h: Array, noise: Frozen, dw: Array
) -> Step:
    """A bounded type's change is reckoned as a share of itself, or in full while it is absent."""
    chart, absent, kick = equation.chart, equation.absent(u), noise.kick(dw)
    # A real state is multiplied by `factor` and moved by `shift`; a logarithm is moved by `kick`.
    if equation.noise.per_capita:
        factor, shift, variance = jnp.exp(kick), jnp.zeros_like(u), jnp.zeros_like(u)
    else:
        variance = 2 * h * noise.drag
        factor, shift, kick = jnp.ones_like(u), kick, _tempered(kick, variance)
    swamped = variance > 1  # The noise of one step is larger than the type itself.

    def drift(t: Array, u: Array) -> Array:
        velocity = equation.velocity(t, u)
        if equation.noise.per_capita:
            # In the drift, the drag cannot turn slow growth into decline, however long the step.
            velocity -= noise.drag * pick(chart.real, u, ~equation.absent(u))
        return h * velocity

    first = drift(t, u)
    growth = jnp.where(absent, jnp.maximum(first, 0), _positive(first))
    origin = jnp.where(absent, 0, u) + kick
    rise = jnp.log(growth)
    # Drift or noise may take a type to zero in finite time, where its logarithm falls ever faster.
    unreadable = origin + rise < np.where(chart.upper, 2 * np.log(LEAST_SHARE), limits(u).floor)
    collapses = ~absent & ((rise < -_COLLAPSE) | (swamped & unreadable))
    ahead = pick(
        chart.real, factor * (u + first) + shift, jnp.where(collapses, -jnp.inf, origin + rise)
    )

    second, gone = drift(t + h, ahead), equation.absent(ahead)
    # A type that has just filled is measured against what it gained, and one that is gone has only
    # what it is fed.
    change = jnp.where(absent, second - 1, first + second * growth) / 2
    growth = jnp.where(absent, growth, 1) * _positive(change)
    end = jnp.where(gone, 0, origin) + jnp.log(jnp.where(gone, jnp.maximum(second / 2, 0), growth))
    end = pick(chart.real, factor * (u + first / 2) + second / 2 + shift, end)

    # NaN is put down to growth if that has come near overflow.
    vast = beyond(chart, u, LARGEST_STATE) | beyond(chart, ahead, LARGEST_STATE)
    end = jnp.where(vast.any() & jnp.isnan(end), jnp.inf, end)
    pushed = (absent & (first < 0)) | (gone & (second < 0))
    return Step(Position(end), noise, pushed.any() | noise.escapes(absent | gone | swamped))


def _tempered(kick: Array, variance: Array) -> Array:
    """log E, for a kick whose variance, as a share of the state squared, may be vast near zero.

    The variance of E is exp(variance) - 1, so its mean of 1 would then rest on jumps too rare to be
    seen, and runs would lose what flows in. So past `_MILD` it is made to grow only linearly.
    """
    tamed = _MILD + jnp.log(1 + jnp.clip(variance - _MILD, 0, limits(kick).huge))
    wild = variance > _MILD
    return jnp.where(wild, kick * jnp.sqrt(tamed / variance) - tamed / 2, kick - variance / 2)


def _positive(change: Array) -> Array:
    """1 + change, bent smoothly away from zero once half is lost."""
    return jnp.where(change < -0.5, -0.25 / change, 1 + change)
