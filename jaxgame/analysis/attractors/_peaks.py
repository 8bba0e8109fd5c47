"""Loops that record one state's maxima, or a map's iterates, in the second half of a run.

Both write to their table as to a ring, and give the number of values written as `found`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.dynamics._event_location import regime_of
from jaxgame.dynamics._final_loops import FinalLoop, MapLoop
from jaxgame.dynamics._generations import Generation
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._step_control import InitialValueProblem

# The part of the run, from its start, that is left out.
TRANSIENT = 0.5


class Peaks(NamedTuple):
    path: SolverState
    peak: Array
    """The latest maximum."""
    found: Array
    rising: Array | None
    """Whether the state rose at the end of the last step, if a switch may turn it there."""


@dataclasses.dataclass(frozen=True)
class PeakLoop:
    integrator: Integrator
    index: int
    records: int

    @property
    def _final(self) -> FinalLoop:
        return FinalLoop(self.integrator, events=False)

    @property
    def reviews(self) -> list[Review]:
        return lifted(self._final.reviews)

    def start(self, problem: InitialValueProblem) -> Peaks:
        path = self._final.start(problem)
        rising = None if regime_of(path.watch) is None else jnp.array(False)
        return Peaks(path, jnp.zeros_like(path.t), jnp.zeros_like(path.t), rising)

    def step(self, problem: InitialValueProblem, state: Peaks) -> Peaks:
        old, new = state.path, self._final.step(problem, state.path)
        chart, h = self.integrator.chart(problem, old), new.t - old.t
        # The state at each end of the step, and its slope in units of the step.
        (x0, d0), (x1, d1) = (
            jax.jvp(lambda u: chart.state(u)[self.index], (p.u,), (h * p.f,)) for p in (old, new)
        )
        passed, peak, rising = (d0 > 0) & (d1 <= 0), _cubic_peak(x0, d0, x1, d1), state.rising
        if rising is not None:  # A rejected step has no length, and so no slope.
            corner = rising & (h > 0) & (d0 <= 0)
            passed, peak = passed | corner, jnp.where(corner, x0, peak)
            rising = jnp.where(h > 0, d1 > 0, rising)
        passed &= old.t >= TRANSIENT * problem.t1
        found = state.found + jnp.where(passed, 1.0, 0.0).astype(h.dtype)
        return Peaks(new, jnp.where(passed, peak, state.peak), found, rising)

    def record(self, problem: InitialValueProblem, state: Peaks) -> tuple[Array, Array]:
        return _row(state.found, self.records), state.peak[None]

    def done(self, problem: InitialValueProblem, state: Peaks) -> Array:
        return self._final.done(problem, state.path)

    def finish(self, problem: InitialValueProblem, state: Peaks) -> dict[str, Array]:
        return self._final.finish(problem, state.path) | {"found": state.found}


@dataclasses.dataclass(frozen=True)
class IterateLoop(MapLoop):
    index: int
    records: int

    def record(self, problem: InitialValueProblem, state: Generation) -> tuple[Array, Array]:
        return _row(self._found(problem, state), self.records), state.x[self.index, None]

    def finish(self, problem: InitialValueProblem, state: Generation) -> dict[str, Array]:
        return super().finish(problem, state) | {"found": self._found(problem, state)}

    def _found(self, problem: InitialValueProblem, state: Generation) -> Array:
        return jnp.maximum(state.t - jnp.floor(TRANSIENT * problem.t1), 0)


def _row(found: Array, records: int) -> Array:
    """Where in the ring the latest value goes; nowhere, before the first."""
    return jnp.where(found > 0, (found - 1).astype(int) % records, -1)


def _cubic_peak(x0: Array, d0: Array, x1: Array, d1: Array) -> Array:
    """The maximum on [0, 1] of the cubic with these values and slopes, where d0 > 0 >= d1.

    The cubic is x0 + d0 s + b s² + a s³. The root of its slope is taken in the form that stays
    accurate as `a` tends to zero.
    """
    b, a = 3 * (x1 - x0) - 2 * d0 - d1, d0 + d1 - 2 * (x1 - x0)
    scaled_b, scaled_a = b / (d0 - d1), a / (d0 - d1)  # Squares of a rare type would underflow.
    slope = d0 / (d0 - d1)
    root = jnp.sqrt(jnp.maximum(scaled_b**2 - 3 * scaled_a * slope, 0))
    s = jnp.clip(slope / (root - scaled_b), 0, 1)
    return x0 + s * (d0 + s * (b + s * a))
