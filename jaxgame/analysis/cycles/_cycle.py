"""One periodic orbit, with its period and Floquet multipliers."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from jaxgame.analysis.continuation._gradient import Gradient, first_order
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._collocation import PeriodicOrbit, extremes
from jaxgame.analysis.cycles._floquet import NEUTRAL_LOG, log_multipliers, multipliers
from jaxgame.analysis.cycles._from_a_run import MAX_STEPS, AcrossSwitch, NoCycle, find_cycle
from jaxgame.common._arguments import flag, step_limit
from jaxgame.common._arrays import is_traced, is_transformed
from jaxgame.common._display import Block, Table, formatted, listed
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._labelled import SUMMARY, Labelled, labelled
from jaxgame.common._text import complex_text
from jaxgame.common._types import State
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked, checked_state, require_autonomous
from jaxgame.models._flat import flatten
from jaxgame.models._model import Model
from jaxgame.models._parameters import parameters
from jaxgame.models.wrappers._entries import by_entry

if TYPE_CHECKING:
    import xarray as xr

# Asked of the mesh's error estimate, relative to the orbit's extent: about nine digits.
_TOLERANCE = 1e-9
# `Cycle.x` has about this many states, enough to draw, and at least so many in each interval.
_SAMPLES, _SAMPLES_PER_INTERVAL = 400, 8
# A smaller `max_steps` is raised to this, so that a run has a direction to report on.
_LEAST_STEPS = 10
# So many multipliers are printed, the largest, which decide stability.
_LISTED = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cycle(Labelled):
    """A periodic orbit.

    Attributes:
        period: The least period.
        t: Times from 0 to the period. They are closer together where the orbit moves fast.
        x: The states at those times, as (time, state). They include each state's extremes.
        x_mean: Each state's mean over time.
        multipliers: The Floquet multipliers within the simplex or conserved set, complex and
            largest first. One of them is exactly 1, and belongs to motion along the orbit.
        stable: Whether all the others lie inside the unit circle.
        gradient: The period's derivative with respect to each parameter, by name.
        states: The states' names.

    Examples:
        The unit circle, on which r' = r (1 - r²) / 10. A deviation from it decays at the rate 0.2,
        so its multiplier is exp(-0.4 π).

        >>> def circle(t, x, p):
        ...     return (1 - x @ x) / 10 * x + p["w"] * jnp.array([-x[1], x[0]])
        >>> orbit = jg.cycle(jg.ODE(circle, ("x", "y"), {"w": 1}), [0.5, 0])
        >>> print(orbit.stable, orbit.multipliers.real.round(4), orbit.x.max(0).round(4))
        True [1.     0.2846] [1. 1.]
    """

    period: float | Float[Array, ""]
    t: Float[np.ndarray, " time"]
    x: Float[np.ndarray, "time state"]
    x_mean: Float[np.ndarray, " state"]
    multipliers: Complex[np.ndarray, " multiplier"]
    stable: bool
    gradient: Mapping[str, float | np.ndarray]
    states: tuple[str, ...]

    def to_xarray(self) -> "xr.Dataset":
        """`x` by time and state, with the `period`, `stable`, `x_mean` and the `multipliers`."""
        variables = {
            "x": (["time", "state"], self.x),
            "x_mean": (["state"], self.x_mean, SUMMARY),
            "multipliers": (["multiplier"], self.multipliers, SUMMARY),
            "period": ([], self.period, SUMMARY),
            "stable": ([], self.stable, SUMMARY),
        }
        return labelled("cycle", ["time"], variables, {"time": self.t, "state": self.states})

    def _blocks(self) -> Iterator[Block]:
        kind, period = behaviour(self).capitalize(), formatted(self.period, ".9g")
        shown = [complex_text(m) for m in self.multipliers if not m.imag < 0]
        yield f"{kind} cycle of period {period}, with multipliers {listed(shown, _LISTED)}"
        rows = zip(self.states, self.x.min(0), self.x_mean, self.x.max(0), strict=True)
        yield Table(["state", "min", "mean", "max"], list(rows)).abridged()


def given_cycles(model: Model, cycles: Any) -> list[Cycle] | None:
    """The cycles in an argument `cycles`: none for True, and None for False."""
    if isinstance(cycles, bool | np.bool_):
        return [] if cycles else None
    given = list(cycles) if isinstance(cycles, list | tuple) else [cycles]
    if not all(isinstance(c, Cycle) and c.states == tuple(model.states) for c in given):
        raise InputError("`cycles` must be True, False, or `jg.cycle` results for this model.")
    return given


def behaviour(cycle: Cycle) -> str:
    """One of "stable", "neutral" and "unstable"."""
    neutral = np.abs(cycle.multipliers).max() < 1 + NEUTRAL_LOG
    return "stable" if cycle.stable else "neutral" if neutral else "unstable"


def with_trivial(others: np.ndarray) -> np.ndarray:
    """The multipliers with the flow's own 1, largest first."""
    values = np.append(1, others)
    return values[np.argsort(-np.abs(values), kind="stable")]


def as_cycle(orbit: PeriodicOrbit) -> Cycle:
    """A solved orbit in the model's own states, as users get it."""
    setting, logs = orbit.chart.setting, log_multipliers(orbit)
    others, stable = multipliers(orbit, logs)
    mesh = _mesh.subdivided(orbit.mesh, max(_SAMPLES_PER_INTERVAL, _SAMPLES // len(orbit.mesh)))
    phases = np.unique(np.concatenate([mesh, extremes(orbit)[0].ravel()]))

    def gradient() -> np.ndarray:
        # In a family, or at a fold, the period has no derivative.
        if np.abs(logs).min() < NEUTRAL_LOG:
            return np.full(len(orbit.theta), np.nan)
        # Hold the phase, and the parameter that varies if there is one.
        rows = np.vstack(
            [orbit.phase_row(), np.eye(orbit.tail - 1, len(orbit.u), len(orbit.u) - 1)]
        )
        changes = [orbit.sensitivity(i, rows)[-orbit.tail] for i in range(len(orbit.theta))]
        return orbit.period * np.array(changes)  # The unknown is the period's logarithm.

    return Cycle(
        period=orbit.period,
        t=phases * orbit.period,
        x=setting.tidy(orbit.chart.states(orbit.at(phases))),
        x_mean=orbit.integral(orbit.x) / orbit.period,
        multipliers=with_trivial(others),
        stable=stable,
        gradient=Gradient(setting.model, gradient),
        states=tuple(setting.model.states),
    )


@fork_guard
def cycle(
    model: Model, x0: State, *, stable: bool | None = None, max_steps: int = MAX_STEPS
) -> Cycle:
    """Find the periodic orbit at `x0`, or else the one that `x0` leads to.

    The trajectory from `x0` gives a first loop, which collocation then closes to about nine
    digits. `jax.grad` and `jax.jacfwd` give the derivative of `.period`; `jit` is refused.

    Args:
        model: Any model with a vector field that does not depend on time.
        x0: A state. If a cycle passes within 5% of its own extent of `x0`, that cycle is
            returned, stable or not.
        stable: True for a cycle that attracts only, False for one that does not. In a plane,
            False follows `x0` backwards in time, so any start beside the cycle will do.
        max_steps: The most solver steps to wait for the trajectory to settle.

    Returns:
        A `Cycle`, with its period, its states over one period and its Floquet multipliers.

    Raises:
        SolveError: If no cycle is found. The message says what the trajectory does. A cycle
            that crosses a switch, where the field jumps, is refused.

    Examples:
        The unit circle, run round at the angular speed w, has the period 2π / w.

        >>> def circle(t, x, p):
        ...     return (1 - x @ x) / 10 * x + p["w"] * jnp.array([-x[1], x[0]])
        >>> orbit = jg.cycle(jg.ODE(circle, ("x", "y"), {"w": 2}), [0.5, 0])
        >>> print(f"{orbit.period:.6f} {orbit.gradient['w']:.6f}")
        3.141593 -1.570796
    """
    model = by_entry(checked(model))
    require_autonomous(model)
    x0 = checked_state(model, x0)
    max_steps = max(step_limit("max_steps", max_steps), _LEAST_STEPS)
    stable = None if stable is None else flag("stable", stable)
    if is_traced(x0):
        raise InputError("`x0` only picks the cycle, so give `cycle` plain numbers for it.")
    start, found = np.asarray(x0), []

    def solve(model: Model) -> tuple[float, Any]:
        setting = Setting(model, {}, start)
        setting.learn_units(start)
        try:
            with np.errstate(all="ignore"):
                orbit = find_cycle(
                    setting,
                    np.zeros(0),
                    start,
                    stable=stable,
                    steps=max_steps,
                    tolerance=_TOLERANCE,
                )
                found.append(as_cycle(orbit))
        except AcrossSwitch as reason:
            raise SolveError(
                f"The trajectory from x0 = {start.tolist()} {reason}, and `cycle` cannot solve for "
                "an orbit on which the field jumps. `jg.Attractor` gives such a cycle's period, "
                "and `jg.Lyapunov` its stability. Or smooth the switch, as with `jnp.tanh`."
            ) from reason
        except NoCycle as reason:
            hint = "" if stable is False else " For an unstable cycle, pass `stable=False`."
            raise SolveError(
                f"No cycle was found: the trajectory from x0 = {start.tolist()} {reason}.{hint}"
            ) from None
        return orbit.period, found[-1].gradient

    if not is_transformed(model):
        solve(model)
        return found[0]
    period = first_order(model, solve, "`cycle`")
    # Only the period has a derivative. The rest must not seem to have one of zero.
    blank = _no_derivative(flatten(parameters(model), jnp))
    rest = {k: getattr(found[-1], k) + blank for k in ("t", "x", "x_mean", "multipliers")}
    return dataclasses.replace(found[-1], period=period, **rest)


@jax.custom_jvp
def _no_derivative(theta: Any) -> Any:
    """Zero, with NaN for a derivative: what it is added to cannot pass for a constant."""
    return jnp.zeros(())


_no_derivative.defjvp(lambda _, tangents: (jnp.zeros(()), jnp.nan * jnp.sum(tangents[0])))
