"""One run of a model with cells in the fused engine, with its state kept at given times.

`diffeqsolve` would take steps that diffusion keeps short, and XLA is slow to compile so wide a
model. So in a plain call `simulate` uses a sweep's integrator, and lands it on the times to keep.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.dynamics._final_loops import FinalLoop
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted, of_problem
from jaxgame.dynamics._retries import Attempt
from jaxgame.dynamics._stabilised import Stabilised
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics._steppers import Explicit, Implicit, Stepper
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Unsupported
from jaxgame.lanes._points import cast, point_at, repeated
from jaxgame.models._tracing import fingerprint
from jaxgame.models._traits import events_of, on_a_grid

# The table of states has a multiple of this many rows, so that a few more times compile nothing.
_ROWS_AT_ONCE = 16


class _Request(NamedTuple):
    problem: InitialValueProblem
    times: Any
    """Each after the last, and then infinity."""


class _Kept(NamedTuple):
    path: SolverState
    reached: Array
    """How many of the times have been reached."""
    row: Array
    """That of the time which the last step reached, or -1."""


@dataclasses.dataclass(frozen=True)
class _TimesLoop:
    final: FinalLoop
    records: int

    @property
    def reviews(self) -> list[Review]:
        def arrived(request: _Request, kept: _Kept) -> Array:
            return kept.path.t >= request.times[kept.reached]

        def keep(request: _Request, kept: _Kept) -> _Kept:
            return kept._replace(reached=kept.reached + 1, row=kept.reached)

        # The state kept at an event's time is the one after it, so keeping comes last.
        return [*of_problem(lifted(self.final.reviews)), (arrived, keep)]

    def start(self, request: _Request) -> _Kept:
        return _Kept(self.final.start(request.problem), jnp.array(0), jnp.array(-1))

    def step(self, request: _Request, kept: _Kept) -> _Kept:
        problem, path = request.problem, kept.path
        stop = jnp.minimum(request.times[kept.reached], problem.t1)
        # With an aim, a step that is cut short leaves the next one its planned length.
        path = self.final.integrator.step(problem, path, stop, aim=path.h)
        return _Kept(path, kept.reached, jnp.array(-1))

    def record(self, request: _Request, kept: _Kept) -> tuple[Array, Array]:
        return kept.row, self.final.integrator.chart(request.problem, kept.path).state(kept.path.u)

    def done(self, request: _Request, kept: _Kept) -> Array:
        return self.final.done(request.problem, kept.path)

    def finish(self, request: _Request, kept: _Kept) -> dict[str, Array]:
        found = self.final.finish(request.problem, kept.path)
        found["x_end"] = found.pop("x")
        return found | {"t_end": kept.path.t}


def run_in_cells(
    problem: InitialValueProblem, ts: Any, attempt: Attempt, *, timed: bool
) -> dict[str, Array]:
    """One attempt from the time 0: the fields of a `Trajectory`, with flat states."""
    times, places = np.unique(ts, return_inverse=True)
    rows, dtype = _ROWS_AT_ONCE * -(-len(times) // _ROWS_AT_ONCE), problem.x0.dtype
    padded = np.pad(times, (0, rows + 1 - len(times)), constant_values=np.inf)
    request = cast(_Request(problem, padded), dtype)

    explicit = Stabilised() if on_a_grid(problem.model) else Explicit()
    stepper: Stepper = Implicit() if attempt.implicit else explicit
    integrator = Integrator(stepper, timed, surfaces=attempt.surfaces, linear=True)
    loop = _TimesLoop(FinalLoop(integrator, bool(events_of(problem.model))), rows)
    code = fingerprint(problem.model)
    try:
        kernel = kernel_for(loop, request, "wide", code=code)
    except Unsupported:
        kernel = kernel_for(loop, request, "jax", code=code)
    found, table = kernel(repeated(request, 1), threads=1)
    found = point_at(found, 0) | {"x": table[0, places]}
    status = jnp.asarray(found.pop("status"), jnp.int8)
    return {name: jnp.asarray(value, dtype) for name, value in found.items()} | {"status": status}
