"""Step-size control, shared by both engines. Nothing in it depends on the units of the model."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._status import Status
from jaxgame.dynamics._chart import ROOT, Chart, limits, pick
from jaxgame.models._model import Model, timing_of

# Codes of points that are still under way, or that another pass must take. Users never see them.
RUNNING, STIFF, NEEDS_LOGARITHMS = 100, 101, 102
# Without `max_step` or a period, a run of a model that depends on time takes this many steps.
LEAST_STEPS = 1000
# Past this size a logarithm's rounding nears the tightest tolerance.
DEEP = 1e6


class InitialValueProblem(NamedTuple):
    """One initial value problem."""

    model: Any
    x0: Any
    t1: Any
    rtol: Any
    atol: Any
    """For real states and those that start at zero. NaN has it chosen from the state."""
    max_steps: Any
    all_plain: Any
    """Whether to do without logarithms, which cannot follow a type to zero in finite time."""


def largest_step(model: Model, timed: bool, default: Any) -> Any:
    """The model's limit on the step, if any."""
    timing = timing_of(model)
    if timing.max_step is not None or not timed:
        return timing.max_step
    return default if timing.forcing_period is None else timing.forcing_period / 8


def _bits(x: Array) -> tuple[Any, int, int]:
    info = jnp.finfo(x.dtype)
    return jnp.dtype(f"uint{info.bits}"), info.nmant, info.maxexp - 1


def rough_reciprocal(x: Array) -> Array:
    """1 / x within 7% for x > 0, from its bits; huge but finite at zero."""
    kind, mantissa, bias = _bits(x)
    twice_one = kind.type((2 * bias << mantissa) - (1 << mantissa - 3))
    return jax.lax.bitcast_convert_type(twice_one - jax.lax.bitcast_convert_type(x, kind), x.dtype)


def rough_power(x: Array, exponent: float, factor: float) -> Array:
    """factor * x^exponent within 5%: the bits of a float are nearly its logarithm."""
    kind, mantissa, bias = _bits(x)
    shift = kind.type(8 * x.dtype.itemsize - mantissa)
    bits = jax.lax.bitcast_convert_type(x, kind) << kind.type(1) >> shift + kind.type(1)
    count = jax.lax.bitcast_convert_type(bits | kind.type(bias + mantissa << mantissa), x.dtype)
    unit, zero = 2.0 ** (mantissa - int(shift)), 2.0**mantissa
    one = zero + (bias - 0.043) * unit
    count = count * exponent + (one * (1 - exponent) + math.log2(factor) * unit)
    return jax.lax.bitcast_convert_type(jax.lax.bitcast_convert_type(count, kind) << shift, x.dtype)


def sealed_at_zero(chart: Chart, t: Array, u: Array) -> Array:
    """Which real states seem unable to cross zero, and so may matter however small they get."""
    if not chart.real.any() or chart.size > 16:
        return jnp.zeros(chart.size, bool)
    nudge = jnp.sqrt(jnp.arange(2, chart.size + 2, dtype=u.dtype)) / 64
    probe = pick(chart.real, jnp.where(u == 0, nudge, u * (1 + nudge)), u)
    faces = jnp.where(jnp.eye(chart.size, dtype=bool), 0, probe)
    return chart.real & (jnp.diagonal(jax.vmap(lambda v: chart.velocity(t, v))(faces)) == 0)


def weights(
    chart: Chart, problem: InitialValueProblem, sealed: Array, reach: Array, *ends: Array
) -> Array:
    """What turns a change in each coordinate into a relative change of the state.

    A real state counts as no smaller than a thousandth of `reach`, the most it has been.
    """
    size = jnp.abs(ends[0]) if len(ends) == 1 else jnp.maximum(*map(jnp.abs, ends))
    least = jnp.maximum(reach, 1e-9 * jnp.max(pick(chart.real, reach, 0.0)))
    floor = pick(chart.real, jnp.where(sealed, 0, 1e-3 * least), 0.0)
    floor = jnp.where(jnp.isnan(problem.atol), floor, problem.atol / problem.rtol)
    straight = rough_reciprocal(size + floor + limits(size).tiny)
    curved = (
        rough_reciprocal(jnp.abs(ends[0]) * (1 / ROOT) + limits(size).tiny) if chart.root else 1.0
    )
    return pick(chart.curved, curved, straight)


def forgiving(chart: Chart, weight: Array, empty: Array, t: Array, f: Array, rtol: Array) -> Array:
    """`weight`, but a state that fills from zero is known no better than when it began to."""
    if isinstance(chart.curved, np.ndarray) and chart.curved.all():
        return weight
    blur = jnp.abs(f) * (8 * smallest_step(t) / rtol)
    return jnp.where(empty & ~chart.curved & (blur * weight > 1), rough_reciprocal(blur), weight)


def pushed_out(chart: Chart, u: Array, f: Array) -> Array:
    """Whether the field drives a state on past the edge of its space."""
    return (chart.plain & (u < 0) & (f < 0)).any()


def judge(relative_error: Array, rtol: Array, order: int) -> tuple[Array, Array]:
    """Whether to accept a step, and by what factor to change its size. NaN shrinks it."""
    excess = jnp.sum(relative_error**2) * (1 / (len(relative_error) * rtol**2))
    factor = rough_power(excess, -0.5 / order, 0.85)
    return excess <= 1, jnp.clip(factor, 0.2, 5)


def first_step(rates: Array, span: Array) -> Array:
    """A step that changes the state by about a twentieth. One that starts at zero has no say."""
    fastest = jnp.max(jnp.where(jnp.abs(rates) < limits(rates).huge ** 0.5, jnp.abs(rates), 0))
    return jnp.where(fastest * span > 50, 0.05 / fastest, span / 1000)


def smallest_step(t: Array) -> Array:
    """Below this a step no longer moves time on."""
    return 2 * limits(t).eps * jnp.abs(t) + limits(t).tiny


def overflowing(chart: Chart, u: Array) -> Array:
    """Whether the state is so large that a product of three entries may overflow."""
    return (jnp.abs(chart.values(u)) > limits(u).huge ** 0.33).any()


def why_stuck(chart: Chart, u: Array, f: Array, weight: Array, reach: Array) -> Array:
    """The status of a point whose step has shrunk to nothing."""
    speed = jnp.abs(f * weight)
    fastest = speed >= jnp.max(speed)
    growing = jnp.where(chart.curved, f > 0, f * u > 0)
    height = jnp.where(chart.curved, u, jnp.abs(u))
    diverging = (fastest & growing & (height >= reach)).any() & (jnp.max(speed) > 0)
    leaving = (fastest & chart.bounded & (f < 0)).any()
    status = jnp.where(leaving, Status.LEFT_SPACE, Status.STEP_TOO_SMALL)
    status = jnp.where(jnp.isfinite(f).all(), status, Status.NOT_FINITE)
    return jnp.where(overflowing(chart, u) | diverging, Status.DIVERGED, status)


def fastest_rate(chart: Chart, t: Array, u: Array, f: Array, weight: Array, along: Array) -> Array:
    """How fast the flow changes a displacement in the direction `along`.

    The last error estimate of a step that stability limits points along the stiffest mode. The
    rate is the mean over two applications of the Jacobian: one alone can far exceed every
    eigenvalue, as it does in a flattened spiral.
    """
    size = limits(u).eps ** 0.5

    def stretch(along: Array) -> tuple[Array, Array]:
        nudge = along * (size / (jnp.max(jnp.abs(along * weight)) + limits(u).tiny))
        change = chart.velocity(t, u + nudge) - f
        return change, jnp.sqrt(jnp.max(jnp.abs(change * weight)) / size)

    image, first = stretch(along)
    return first * stretch(image)[1]
