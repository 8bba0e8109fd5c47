"""The beginning of a run whose types have yet to reach some of its cells.

The classifier follows logarithms, which race in a cell that fills from nothing. So this loop takes
the run, in plain coordinates, to where the cells have filled, and the classifier starts from there.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._position import Flag, Number
from jaxgame.dynamics._final_loops import FinalLoop
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.models._model import Model, timing_of

# A cell counts as empty below this part of its type's largest value. Its logarithm would race at
# the inverse of that part, and `_ties` takes the rates at the start for the scale of rounding.
_EMPTY = 1e-3
# It is filling if it grows by half in the time so far and this many steps more.
_STEPS_AHEAD = 20
# The loop ends anyway after this part of the steps, or before a dying type could underflow.
_SHARE_OF_STEPS, _NEAR_UNDERFLOW = 0.1, 1e-100


def has_empty_cells(x0: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Which starts have a type that is all but absent from some cell. `bounded` is by type."""
    x = x0.reshape(len(x0), -1, len(bounded))
    return (bounded & (x.min(1) < _EMPTY * x.max(1))).any(1)


def can_start_later(model: Model, forcing: Forcing) -> bool:
    """Whether the model is the same at the end of this loop as at the time 0."""
    return not (forcing.events or forcing.aperiodic) and timing_of(model).settle_after is None


class Filling(NamedTuple):
    path: SolverState
    strobe: Number
    """Under periodic forcing, the next time at which the run may end."""


@dataclasses.dataclass(frozen=True)
class FillingLoop:
    """Its integrator must be `linear`. It gives what `FinalLoop` does."""

    integrator: Integrator
    forcing: Forcing

    @property
    def reviews(self) -> list[Review]:
        return lifted(self.forcing.reviews(self.integrator))

    def start(self, problem: InitialValueProblem) -> Filling:
        path = self.integrator.start(problem)
        return Filling(path, path.t)

    def step(self, problem: InitialValueProblem, run: Filling) -> Filling:
        path, stop = run.path, None
        if self.forcing.periodic:
            following = self.forcing.next_strobe(problem.model, run.strobe)
            stop = jnp.where(path.t < run.strobe, run.strobe, following)
            run = run._replace(strobe=stop)
        return run._replace(path=self.integrator.step(problem, path, stop))

    def done(self, problem: InitialValueProblem, run: Filling) -> Flag:
        path, types = run.path, len(problem.model.states)
        bounded = self.integrator.chart(problem, path).bounded.reshape(types, -1)[:, :1]
        u, f = path.u.reshape(types, -1), path.f.reshape(types, -1)
        most = u.max(1, keepdims=True)
        rising = (u < 0) | (2 * f * (path.t + _STEPS_AHEAD * path.h) > u)
        filling = (bounded & (u < _EMPTY * most) & rising).any()
        fading = (bounded & (most > 0) & (most < _NEAR_UNDERFLOW)).any()
        ends = ~filling | fading | (path.steps > _SHARE_OF_STEPS * problem.max_steps)
        return (path.status != RUNNING) | (ends & (path.t >= run.strobe))

    def finish(self, problem: InitialValueProblem, run: Filling) -> dict[str, Array]:
        return FinalLoop(self.integrator, events=False).finish(problem, run.path)
