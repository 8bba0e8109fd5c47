"""Whether stability, and not accuracy, limits the step of an explicit method."""

import jax.numpy as jnp
from jax import Array

from jaxgame.dynamics._chart import Chart, limits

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
