"""One step of an equation with white noise, in the logarithms of a `Chart`.

The noise is frozen at the start of the step, and then solved exactly: it multiplies a bounded state
by E = exp(g·ΔW - |g|² h / 2), where g is the state's noise divided by the state. Heun's method
takes the drift f, with E as an integrating factor (a stochastic Lawson method):

    ŷ = E (y + h f(y)),    y' = E (y + h f(y) / 2) + h f(ŷ) / 2.

Where the model gives per-capita rates, Heun's method is applied to log y, in which the noise adds.
For `Noisy`, g is constant, the *drag* |g|² / 2 moves from E into f, and the orders are 2 (weak) and
1 (strong). For an `SDE` they are 1 and 1/2, unless its noise is constant in these coordinates too.

A type that is absent has the logarithm -inf. Simplices are held as weights of any total, so they
need no constraint.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.dynamics._chart import Chart, limits, pick
from jaxgame.dynamics._diffrax_internals import diffrax
from jaxgame.dynamics._solvers import solver_named
from jaxgame.models._model import Model, rates
from jaxgame.models._space import group_sums
from jaxgame.models._traits import noise_of
from jaxgame.stochastic.runs._stepped import LARGEST_STATE, beyond

# The drift changes a logarithm by no more than this in one step. A step that is accurate stays far
# below it, and one that is far too long then neither overflows nor rounds a type to zero.
_MOST_CHANGE = 4.0
# A type whose logarithm the drift lowers by this much in one step has reached zero.
_COLLAPSE = 100.0
# Up to this variance of a logarithm in one step, noise in proportion to a state is solved exactly.
_MILD = 0.25
# A user's noise is read no nearer than this to an edge of a simplex, where 1 - x keeps few digits.
_LEAST_SHARE = 1e-8
# On such an edge, noise under this is the root of a rounding error.
_ROUNDED_NOISE = 1e-7
# diffrax's solvers that need nothing of the noise but its increments, by their calculus.
_ITO_SOLVERS = ("Euler", "ItoMilstein")
_STRATONOVICH_SOLVERS = ("EulerHeun", "Heun", "Midpoint", "Ralston", "StratonovichMilstein")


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
        least = np.where(self.chart.upper, np.log(_LEAST_SHARE), limits(u).floor)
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
        induced = _induced_drift(lambda x: self.noise.size(t, x), y[: self.chart.n])
        # The slope of a root is not finite at zero, where it multiplies no noise.
        induced = jnp.where(jnp.isnan(induced) & absent.any(), 0, induced)
        return velocity + self._relative(y, induced)[:, 0]

    def shaken(self, u: Array, kick: Array) -> Array:
        """The state after a small kick, to first order."""
        scale = pick(self.chart.real, u, 1.0) if self.noise.per_capita else 1.0
        return self.chart.values(u + scale * kick)[: self.chart.n]


def _induced_drift(size: Callable[[Array], Array], x: Array) -> Array:
    """What Itô's drift has over Stratonovich's: half the slope of each column along itself."""
    columns, slopes = size(x), jax.jacfwd(size)(x)
    if columns.ndim == 1:
        return columns * jnp.diagonal(slopes) / 2
    return jnp.sum(slopes * columns.T, (1, 2)) / 2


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
    if equation.noise.per_capita:
        # In the drift, the drag cannot turn slow growth into decline, however long the step.
        drag, factor, shift, swamped = noise.drag, jnp.exp(kick), 0.0, np.zeros(len(u), bool)
    else:
        variance = 2 * h * noise.drag
        drag, factor, shift, swamped = 0.0, 1.0, kick, variance > 1
        kick = _tempered(kick, variance)

    def drift(t: Array, u: Array) -> Array:
        return h * (equation.velocity(t, u) - drag * pick(chart.real, u, ~equation.absent(u)))

    first = drift(t, u)
    growth = jnp.where(absent, jnp.maximum(first, 0), _positive(first))
    origin = jnp.where(absent, 0, u) + kick
    rise = jnp.log(growth)
    # Drift or noise may take a type to zero in finite time, where its logarithm falls ever faster.
    unreadable = origin + rise < np.where(chart.upper, 2 * np.log(_LEAST_SHARE), limits(u).floor)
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


def checked_sde_solver(solver: Any, *, ito_only: bool = False) -> Any:
    """The diffrax solver that the user means, or None for our own method."""
    if solver is None:
        return None
    solver = solver_named(solver) if isinstance(solver, str) else solver
    names = _ITO_SOLVERS if ito_only else _ITO_SOLVERS + _STRATONOVICH_SOLVERS
    if not isinstance(solver, tuple(getattr(diffrax, name) for name in names)):
        reason = "The diffusion is an Itô equation" if ito_only else "The model has white noise"
        listed = ", ".join(f"`diffrax.{name}()`" for name in names)
        raise InputError(f"{reason}, so `solver` must be one of {listed}; got {solver!r:.80}.")
    return solver


def diffrax_step(
    solver: Any,
    drift: Callable[[Array, Array], Array],
    noise: Callable[[Array, Array], Array],
    t: Array,
    y: Array,
    h: Array,
    dw: Array,
) -> Array:
    """A step of any of those solvers on the Itô equation dy = drift dt + noise dW."""

    def own_drift(t: Array, y: Array, _: Any) -> Array:
        if isinstance(solver, tuple(getattr(diffrax, name) for name in _ITO_SOLVERS)):
            return drift(t, y)
        return drift(t, y) - _induced_drift(lambda y: noise(t, y), y)

    terms: Any = diffrax.MultiTerm(
        diffrax.ODETerm(own_drift), diffrax.ControlTerm(lambda t, y, _: noise(t, y), lambda *_: dw)
    )
    return solver.step(terms, t, t + h, y, None, solver.init(terms, t, t + h, y, None), False)[0]


def by_diffrax(
    solver: Any, equation: Equation, t: Array, position: Position, h: Array, dw: Array
) -> Step:
    """A diffrax solver's step for the logarithms, where no absent type can fill."""
    # Per-capita noise multiplies a real state, which is held as it is and not as a logarithm.
    multiplied, u = equation.chart.real & equation.noise.per_capita, position.u

    def kicks(t: Array, u: Array) -> Array:
        return jax.vmap(equation.frozen(t, u).kick, out_axes=1)(np.eye(equation.sources))

    def drift(t: Array, u: Array) -> Array:
        drag = equation.frozen(t, u).drag
        drag = pick(multiplied, u * (drag - jnp.sum(kicks(t, u) ** 2, 1) / 2), drag)
        return equation.velocity(t, u) - drag

    def noise(t: Array, u: Array) -> Array:
        return kicks(t, u) * jnp.where(multiplied, u, 1)[:, None]

    absent, frozen = equation.absent(u), equation.frozen(t, u)
    end = jnp.where(absent, u, diffrax_step(solver, drift, noise, t, u, h, dw))
    fed = absent & (equation.velocity(t, u) != 0)
    return Step(Position(jnp.where(fed, jnp.nan, end)), frozen, frozen.escapes(absent))
