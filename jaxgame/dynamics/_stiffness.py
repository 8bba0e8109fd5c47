"""Whether stability limits the step of an explicit method, and an implicit one would do better."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgame.dynamics._chart import ROOT, Chart, limits
from jaxgame.dynamics.sparse._methods import FEW_STATES, methods_for

# An explicit pair is stable out to h|λ| of 3.5 (Tsit5) or 5.2 (Dopri8) on the negative real axis,
# and a stiff run's step hovers there. One that accuracy limits mostly has h|λ| under 1. Between
# them the answer depends on what a wrong yes would cost, so there are two thresholds.
#
# A run that has spent its budget must start again anyway, and a wrong no may leave it without an
# answer. At a tight tolerance a stiff run stays short of the limit: Robertson's reactions have
# h|λ| = 1.4 at rtol = 1e-11.
STIFF_WHEN_SPENT = 1.0
# A run that is under way loses its work by a yes, and goes to a method that costs more a step.
STIFF_UNDER_WAY = 1.5

# An implicit run starts again from the beginning, and seldom ends in fewer steps than this.
_LEAST_IMPLICIT_STEPS = 100
# A type that has fallen to this part of its reach is dying out. Its logarithm then runs straight,
# and limits no step however fast it falls.
_FADED = 1e-3


class Outlook(NamedTuple):
    """What lies ahead of an explicit run."""

    h: Array
    needed: Array
    """The steps that it would still take."""
    allowed: Array
    """Those that it may."""
    work: Array | float = 1.0
    """The cost of each, in steps of Tsit5."""


def fastest_rate(chart: Chart, t: Array, u: Array, f: Array, weight: Array, along: Array) -> Array:
    """The spectral radius of the Jacobian J, by two steps of power iteration from v = `along`:

        sqrt(|J² v| / |v|),

    in the weighted maximum norm. One step overestimates it for a non-normal Jacobian, such as that
    of a flattened spiral. Each product with J is a difference of velocities.
    """
    size = limits(u).eps ** 0.5  # Balances the rounding and the truncation of that difference.

    def stretch(along: Array) -> tuple[Array, Array]:
        nudge = along * (size / (jnp.max(jnp.abs(along * weight)) + limits(u).tiny))
        change = chart.velocity(t, u + nudge) - f
        return change, jnp.sqrt(jnp.max(jnp.abs(change * weight)) / size)

    image, first = stretch(along)
    return first * stretch(image)[1]


def is_stiff(
    chart: Chart,
    t: Array,
    u: Array,
    f: Array,
    *,
    h: Array,
    error: Array,
    weight: Array,
    threshold: float = STIFF_WHEN_SPENT,
) -> Array:
    """h |λ| > threshold, for the Jacobian's largest eigenvalue λ.

    The error estimate of a step that stability limits points along the stiffest mode, so power
    iteration from there needs only two steps.
    """
    return fastest_rate(chart, t, u, f, weight, error) * h > threshold


def implicit_pays(
    chart: Chart, t: Array, u: Array, rates: Array, outlook: Outlook, *, reach: Array, rtol: Array
) -> Array | bool:
    """Whether a stiff run should go to the implicit method. `rates` are relative rates of change.

    With few states it always should. With many, an implicit step costs as much as tens of explicit
    ones, and a grid that is mildly stiff is best left where it is. RODAS is of order 4, so one of
    its steps changes the state by about 2 rtol^(1/4). It pays if explicit steps of the same cost
    change it by less and the run is long, or if they could not end the run at all.
    """
    if chart.size <= FEW_STATES:
        return True
    cost = methods_for(lambda u: chart.velocity(t, u), u).cost / outlook.work
    faded = u < (reach * _FADED ** (1 / ROOT) if chart.root else reach + math.log(_FADED))
    pace = jnp.sqrt(jnp.mean(jnp.where(chart.curved & faded, 0, rates) ** 2))
    slow = cost * outlook.h * pace < 2 * jnp.sqrt(jnp.sqrt(rtol))
    long = outlook.needed > cost * _LEAST_IMPLICIT_STEPS
    return (slow & long) | (outlook.needed > outlook.allowed)
