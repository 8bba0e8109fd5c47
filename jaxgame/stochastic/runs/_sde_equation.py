"""An equation with white noise, in the logarithms of a `Chart`.

A type that is absent has the logarithm -inf. Simplices are held as weights of any total, so they
need no constraint.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._chart import Chart, limits, pick
from jaxgame.models._model import Model
from jaxgame.models._space import group_sums
from jaxgame.models._traits import noise_of

# A user's noise is read no nearer than this to an edge of a simplex, where 1 - x keeps few digits.
LEAST_SHARE = 1e-8
# On such an edge, noise under this is the root of a rounding error.
_ROUNDED_NOISE = 1e-7


class Frozen(NamedTuple):
    """The noise at one state, for each coordinate: relative to the state, unless it adds to it."""

    kick: Callable[[Array], Array]
    """What the increments of the Wiener processes do, which is linear in them."""
    drag: Array
    """Itô's term in the drift of a logarithm: half the variance of a kick in unit time."""
    escapes: Callable[[Array], Any]
    """Whether the noise would move any of these types, were they absent."""


class Position(NamedTuple):
    """A state."""

    u: Array
    weights: Array | None = None
    """exp(u), or nearly, where the method carries that from step to step."""


class Step(NamedTuple):
    """Where a step ends."""

    position: Position
    noise: Frozen
    escapes: Any
    """Whether the equation leaves its space there."""


class Equation:
    """A model's drift and noise in its chart."""

    def __init__(self, model: Model):
        noise = noise_of(model)
        assert noise is not None
        self.model, self.noise, self.chart = model, noise, Chart(model)
        size = jax.eval_shape(lambda x: noise.size(0.0, x), np.zeros(self.chart.n))
        self.sources: int = size.shape[-1]
        """How many Wiener processes there are."""

    def position(self, u: Array) -> Position:
        """The start of `heun`'s steps, which are in logarithms alone if nothing feeds any type."""
        chart = self.chart
        unfed = chart.exact_rates and chart.size == chart.n and chart.bounded.all()
        suits = unfed and self.noise.per_capita and chart.equations(u) is None
        return Position(u, jnp.exp(u) if suits else None)

    def normalised(self, position: Position) -> Position:
        """The same state with weights that sum to 1, lest they wander out of range."""
        u, weights = position
        if weights is None or not self.chart.upper.any():
            return Position(self.chart.normalised(u), weights)
        total = self.chart.totals(weights)
        return Position(u - jnp.log(total), weights * (1 / total))

    def absent(self, u: Array) -> Array:
        return self.chart.bounded & (u == -jnp.inf)

    def _readable(self, u: Array) -> Array:
        """The extended state, with rare types lifted to where a function can be divided by them."""
        least = np.where(self.chart.upper, np.log(LEAST_SHARE), limits(u).floor)
        lifted = jnp.where(self.absent(u), u, jnp.maximum(u, least))
        return self.chart.values(pick(self.chart.bounded, lifted, u))

    def _with_slacks(self, change: Array) -> Array:
        """One or more columns of changes in x as a matrix, with rows for the slacks."""
        chart, change = self.chart, change.reshape(self.chart.n, -1)
        if chart.size == chart.n:
            return change
        taken = group_sums(change.T, chart.slack_of, chart.size - chart.n).T
        return jnp.concatenate([change, -taken])

    def _relative(self, y: Array, change: Array) -> Array:
        """The same, with each bounded coordinate's row divided by its value `y`."""
        inverse = pick(self.chart.bounded, jnp.where(y > 0, 1 / y, 0), 1.0)
        return self._with_slacks(change) * inverse[:, None]

    def frozen(self, t: Array, u: Array) -> Frozen:
        chart, noise = self.chart, self.noise
        if noise.per_capita:
            size, slacks = noise.size(t, u[: chart.n]), (0, chart.size - chart.n)
            drag = jnp.pad(0 * size if noise.stratonovich else size**2 / 2, slacks)
            return Frozen(
                lambda dw: jnp.pad(size * noise.mix(t, dw), slacks), drag, lambda _: False
            )
        y = self._readable(u)

        def columns(y: Array) -> Array:
            size = noise.size(t, y[: chart.n])
            if size.ndim == 1 and chart.size > chart.n:  # A slack gets all its states' noise.
                return jnp.diag(size)
            return size

        def escapes(absent: Array) -> Array:
            edge = jnp.where(absent, 0, y)
            whole = self._with_slacks(columns(edge * (1 / chart.totals(edge))))
            return ((jnp.abs(whole) > chart.upper[:, None] * _ROUNDED_NOISE).any(1) & absent).any()

        size = columns(y)
        relative = self._relative(y, size)
        return Frozen(
            lambda dw: relative[:, 0] * dw if size.ndim == 1 else relative @ dw,
            pick(chart.bounded, jnp.sum(relative**2, 1) / 2, 0.0),
            escapes,
        )

    def velocity(self, t: Array, u: Array) -> Array:
        """The drift of Itô's form: per capita for a bounded type that is present, else in full."""
        absent = self.absent(u)
        velocity = Chart(self.model, plain=absent).velocity(t, jnp.where(absent, 0, u))
        if self.noise.per_capita or not self.noise.stratonovich:
            return velocity
        y = self._readable(u)
        induced = induced_drift(lambda x: self.noise.size(t, x), y[: self.chart.n])
        # The slope of a root is not finite at zero, where it multiplies no noise.
        induced = jnp.where(jnp.isnan(induced) & absent.any(), 0, induced)
        return velocity + self._relative(y, induced)[:, 0]

    def shaken(self, u: Array, kick: Array) -> Array:
        """The state after a small kick, to first order."""
        scale = pick(self.chart.real, u, 1.0) if self.noise.per_capita else 1.0
        return self.chart.values(u + scale * kick)[: self.chart.n]


def induced_drift(size: Callable[[Array], Array], x: Array) -> Array:
    """What Itô's drift has over Stratonovich's: half the slope of each column along itself."""
    columns, slopes = size(x), jax.jacfwd(size)(x)
    if columns.ndim == 1:
        return columns * jnp.diagonal(slopes) / 2
    return jnp.sum(slopes * columns.T, (1, 2)) / 2
