"""The error norm and the step size controller of both drivers.

Errors are relative, and steps are measured against the run or the state's own rate of change, so
nothing here depends on the units of the model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.dynamics._chart import ROOT, Chart, Coordinates, limits, pick
from jaxgame.dynamics._edges import vanishes_on_edge
from jaxgame.dynamics._rough_arithmetic import rough_power, rough_reciprocal
from jaxgame.models._model import Model, timing_of

# Codes of points that are still under way, or that another pass must take. Users never see them.
RUNNING, STIFF, NEEDS_LOGARITHMS = 100, 101, 102

# A real state that passes through zero has no relative error there. So it counts as no smaller than
# this part of its reach, and its reach as no smaller than this part of any real state's, since a
# state that has held only others' rounding has no scale of its own.
_FLOOR_OF_REACH, _FLOOR_OF_OTHERS = 1e-3, 1e-9
# Past this size a logarithm's rounding nears the tightest tolerance.
DEEP = 1e6
# Probing costs an evaluation of the field for each state, and as much code in a fused kernel.
_MOST_STATES_PROBED = 16

# The next step aims at an error of 0.85^order of the tolerance, since a rejection wastes a step.
_SAFETY = 0.85
# The error follows its power law only over a short range of steps, so these limit the change.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 5
# The first step changes no state by more than this part, and spans at most this part of the run.
_FIRST_CHANGE, _FIRST_STEPS = 0.05, 1000
# Error control cannot see forcing that falls between the stages of a step. So a model that depends
# on time, and gives no `max_step`, takes this many steps in each period, or else in the run.
_STEPS_PER_PERIOD, LEAST_STEPS = 8, 1000
# A hop is this many smallest steps long. More than this many hops in one stretch of steps are no
# single jump of the field, but a singularity or a slide along a switch.
HOP_LENGTH, MOST_HOPS = 8, 256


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


class Accuracy(NamedTuple):
    """How closely an implicit method must solve for its stages: |error * weight| <= rtol."""

    rtol: Any = 1e-9
    weight: Any = 1.0


# The error norm.


def sealed_at_zero(chart: Chart, t: Array, u: Coordinates) -> Bool[Array, " size"]:
    """Which real states seem unable to cross zero, and so may matter however small they get.

    Each is probed at one point beside `u`. A wrong yes costs only steps, since it makes the error
    norm stricter.
    """
    if not chart.real.any() or chart.size > _MOST_STATES_PROBED:
        return jnp.zeros(chart.size, bool)
    # A few percent, and different for each state: users' starts are often symmetric or at rest.
    nudge = jnp.sqrt(jnp.arange(2, chart.size + 2, dtype=u.dtype)) / 64
    probe = pick(chart.real, jnp.where(u == 0, nudge, u * (1 + nudge)), u)
    on_each_edge = jnp.where(jnp.eye(chart.size, dtype=bool), 0, probe)
    rates = jnp.diagonal(jax.vmap(lambda v: chart.velocity(t, v))(on_each_edge))
    return chart.real & vanishes_on_edge(rates[None])


def weights(
    chart: Chart, problem: InitialValueProblem, sealed: Array, reach: Array, *ends: Coordinates
) -> Float[Array, " size"]:
    """What turns a change in each coordinate into a relative change of the state.

    That is 1 for a logarithm, 64 / u for a 64th root, and otherwise 1 / (|u| + floor), with |u| the
    larger at the one or two `ends` of a step. The floor is atol / rtol if the user gave `atol`.
    If not, it is a thousandth of `reach` for a real state that is not sealed, and else zero.
    An empty cell has a floor too (`_cell_chart`).
    """
    size = jnp.abs(ends[0]) if len(ends) == 1 else jnp.maximum(*map(jnp.abs, ends))
    scale = jnp.maximum(reach, _FLOOR_OF_OTHERS * jnp.max(pick(chart.real, reach, 0.0)))
    floor = pick(chart.real, jnp.where(sealed, 0, _FLOOR_OF_REACH * scale), 0.0)
    floor = chart.with_floor_of_empty(floor, size)
    floor = jnp.where(jnp.isnan(problem.atol), floor, problem.atol / problem.rtol)
    tiny = limits(size).tiny
    straight = rough_reciprocal(size + floor + tiny)
    curved = rough_reciprocal(jnp.abs(ends[0]) * (1 / ROOT) + tiny) if chart.root else 1.0
    return pick(chart.curved, curved, straight)


def eased_for_filling(
    chart: Chart, weight: Array, empty: Array, *, t: Array, f: Array, rtol: Array
) -> Array:
    """`weight`, but a state that fills from zero is allowed an error of |f| times a hop's length.

    The time at which it began to fill is known no better, so no step could meet a relative
    tolerance. `empty` marks the states that started at zero.
    """
    if isinstance(chart.curved, np.ndarray) and chart.curved.all():
        return weight
    floor = jnp.abs(f) * (HOP_LENGTH * smallest_step(t) / rtol)
    return jnp.where(empty & ~chart.curved & (floor * weight > 1), rough_reciprocal(floor), weight)


def eased_for_depth(weight: Array, old: Coordinates, new: Coordinates) -> Array:
    """`weight`, but a logarithm below -`DEEP` is held to the relative accuracy that it has there.

    Such logarithms arise on a heteroclinic cycle, where they grow geometrically.
    """
    return weight / jnp.maximum(jnp.minimum(-new, -old) * (1 / DEEP), 1)


def excess(displacement: Array) -> Array:
    """Nothing beside 1, unless a displacement nears the size at which its growth must be damped."""
    return jnp.sum((displacement / limits(displacement).huge ** 0.25) ** 2)


# The controller.


def judge(relative_error: Array, rtol: Array, order: int) -> tuple[Array, Array]:
    """Whether to accept a step, and by what factor to change its size.

    With E = rms(relative_error) / rtol, it is accepted if E <= 1, and the factor is
    0.85 E^(-1 / order), kept between 1/5 and 5. NaN is rejected, with the least factor.
    """
    squared = jnp.sum(relative_error**2) * (1 / (len(relative_error) * rtol**2))
    factor = rough_power(squared, -0.5 / order, _SAFETY)
    return squared <= 1, jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)


def accept_and_resize(
    relative_error: Array,
    rtol: Array,
    order: int,
    *,
    h: Array,
    planned: Array,
    cut_short: Array | None = None,
    finite: Array | None = None,
) -> tuple[Array, Array]:
    """Whether a step of length `h` is accurate, and the length of the next one.

    An argument left as None costs no code, which counts in a fused kernel.

    Args:
        relative_error: The error estimate times `weights`.
        rtol: The tolerance.
        order: The power of the step to which the estimate is proportional.
        h: The length of the step, which is not negative.
        planned: The length that the controller had asked for.
        cut_short: Whether the step was shorter than that, to end at some time. Its success then
            says nothing against the planned length.
        finite: Whether the end of the step is finite, for an estimate that does not look there.
    """
    accurate, factor = judge(relative_error, rtol, order)
    if finite is not None:
        accurate, factor = accurate & finite, jnp.where(finite, factor, _LEAST_FACTOR)
    following = h * factor
    if cut_short is not None:
        following = jnp.where(accurate & cut_short, planned, following)
    return accurate, following


def first_step(rates: Array, span: Array) -> Array:
    """min(0.05 / the fastest relative rate, span / 1000).

    A state that starts at zero has a relative rate that is all but infinite, and has no say.
    """
    fastest = jnp.max(jnp.where(jnp.abs(rates) < limits(rates).huge ** 0.5, jnp.abs(rates), 0))
    fast = fastest * span > _FIRST_CHANGE * _FIRST_STEPS
    return jnp.where(fast, _FIRST_CHANGE / fastest, span / _FIRST_STEPS)


def largest_step(model: Model, timed: bool, default: Any) -> Any:
    """The model's limit on the step, or None. `default` is for forcing with no known period."""
    timing = timing_of(model)
    if timing.max_step is not None or not timed:
        return timing.max_step
    return default if timing.forcing_period is None else timing.forcing_period / _STEPS_PER_PERIOD


def smallest_step(t: Array) -> Array:
    """2 eps |t|, which is two to four times the spacing of floats there."""
    return 2 * limits(t).eps * jnp.abs(t) + limits(t).tiny


def hop_is_harmless(chart: Chart, relative_change: Array) -> Array:
    """Whether a step that fails error control may stand, as no state changes by √eps of itself.

    Across a jump of the field the error falls only as fast as the step, and may still be too large
    at the smallest one. A plain state that fills from zero always changes by much of itself.
    """
    return ((jnp.abs(relative_change) < limits(relative_change).eps ** 0.5) | chart.plain).all()
