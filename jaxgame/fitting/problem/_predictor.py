"""Predictions and their derivatives, for many lanes at once.

The loss, the tolerance, the horizon, the times and the parameters' values are all data, so the
search, the profiles, the bootstrap and the curves share one kernel. A stiff model needs a second,
for the implicit method, which is made only when a lane asks for it.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxgame.common._status import Status
from jaxgame.common._user_code import user_code
from jaxgame.dynamics._diffrax_internals import diffrax, is_explicit_fsal
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._retries import Attempt, Retries, plain_may_help
from jaxgame.dynamics._sliding import may_slide_on_many
from jaxgame.dynamics._step_control import RUNNING, STIFF
from jaxgame.dynamics._steppers import DiffraxStepper, Explicit, Implicit, Stepper
from jaxgame.fitting.problem._effort import SolveEffort, steps_allowed
from jaxgame.fitting.problem._path import LEG, Leg, PathLoop
from jaxgame.fitting.problem._system import System
from jaxgame.lanes._kernel import kernel_for, remembered
from jaxgame.lanes._loop import Kernel, Unsupported
from jaxgame.lanes._points import shared
from jaxgame.measures._passes import run_with_retries
from jaxgame.measures._ways import ways_with_derivatives
from jaxgame.models._traits import is_discrete

# Waking another core takes as long as about this many steps in one direction.
_STEPS_PER_THREAD = 20_000


class Lanes(NamedTuple):
    """What to solve. A lane is one series at one set of parameters."""

    vector: Float[np.ndarray, "lane slot"]
    """The parameters and the start; see `Family`."""
    times: Float[np.ndarray, "lane time"]
    """They rise as far as the lane is solved."""
    inputs: Float[np.ndarray, "lane time scheduled"]
    """The scheduled parameters, from each time until the next."""
    restarts: Float[np.ndarray, "lane time state"]
    """For multiple shooting, the state from which to go on after each time, or NaN."""
    intervals: Float[np.ndarray, " lane"]
    """How many intervals to solve."""
    step_factor: Float[np.ndarray, " lane"]
    implicit: Bool[np.ndarray, " lane"]
    """These two are as in `SolveEffort`."""


class _Compiled(NamedTuple):
    kernel: Kernel
    example: Leg


class Predictor:
    """Solves any number of lanes, and tries failed ones again by the rules of `simulate`.

    Args:
        system: What to solve.
        slots: Those by which to differentiate.
        max_steps: The user's limit for one solve.
        engine: As for a sweep. The fused one gives way to diffrax for what it cannot compile.
    """

    def __init__(self, system: System, slots: np.ndarray, max_steps: int, engine: str = "fused"):
        self.system, self.slots = system, tuple(slots.tolist())
        self._max_steps, self._engine = max_steps, engine
        self._compiled: dict[tuple[bool, int], _Compiled] = {}

    @property
    def key(self) -> Any:
        """Equal for predictors that give the same results."""
        return self.system, self.slots, self._max_steps, self._engine

    @functools.cached_property
    def _retries(self) -> Retries:
        model = self.system.family.example
        if is_discrete(model):
            return Retries()
        many = remembered((self.system.code, "surfaces"), lambda: may_slide_on_many(model))
        return Retries(plain=plain_may_help(model), few_surfaces=many)

    def __call__(
        self, lanes: Lanes, effort: SolveEffort
    ) -> tuple[Float[np.ndarray, "lane time output"], Float[np.ndarray, "lane time slot output"]]:
        """What is observed, NaN from a failure on, and its derivatives."""
        run = functools.partial(self._attempt, effort)
        table = run_with_retries(run, self._retries, self._retries.first, lanes)["table"]
        table = table.reshape(*table.shape[:2], 1 + len(self.slots), -1)
        return table[:, :, 0], table[:, :, 1:]

    def _attempt(self, effort: SolveEffort, attempt: Attempt, lanes: Lanes) -> dict[str, Any]:
        """One attempt at all the lanes, a leg at a time."""
        kernel, example = self._kernel(attempt)
        count, length = lanes.times.shape
        first, more = steps_allowed(lanes.step_factor, self._max_steps)
        whole = Leg(
            vector=lanes.vector,
            times=lanes.times,
            inputs=lanes.inputs,
            restarts=lanes.restarts,
            stops=lanes.intervals + 1.0,
            ends=lanes.times[:, [0, -1]],
            allowance=np.column_stack([first, more, first + more * (lanes.intervals + 1)]),
            rtol=shared(effort.tolerance, count),
            stride=shared(float(effort.stride), count),
            plain=shared(attempt.plain, count),
            resumes=shared(False, count),
            saved=shared(example.saved, count),
        )
        work = count * length * (1 + len(self.slots)) * effort.tolerance**-0.2 / 4
        threads = None if work > _STEPS_PER_THREAD else 1
        (status, saved), table = kernel(_leg(whole, 0), threads=threads)
        if length > LEG:
            table, head = np.full((count, length, table.shape[-1]), np.nan), table
            table[:, :LEG] = head
        for at in range(LEG, length, LEG):
            going = np.flatnonzero((status == RUNNING) & (whole.stops > at))
            if not len(going):
                break
            leg = _leg(whole._replace(resumes=shared(True, count), saved=saved), at)
            leg = leg if len(going) == count else Leg(*(part[going] for part in leg))
            (status[going], saved[going]), rows = kernel(leg, threads=threads)
            table[going, at : at + LEG] = rows[:, : length - at]
        # Unless it is worth the implicit method, a stiff lane has failed for good.
        status = np.where((status == STIFF) & ~lanes.implicit, Status.MAX_STEPS, status)
        return {"status": np.where(status == RUNNING, 0, status), "table": table[:, :length]}

    def _kernel(self, attempt: Attempt) -> _Compiled:
        if (kind := (attempt.implicit, attempt.surfaces)) not in self._compiled:
            system = self.system
            stepper = Implicit() if attempt.implicit else _stepper(system.solver, self._engine)
            hands_over = system.solver is None and not attempt.implicit
            integrator = Integrator(
                stepper, False, hands_over=hands_over, deep=True, surfaces=attempt.surfaces
            )
            loop = PathLoop(
                system=system, code=system.code, slots=self.slots, integrator=integrator
            )
            with user_code("Differentiating the model"):
                made = remembered((loop, self._engine), lambda: _compile(loop, self._engine))
            self._compiled[kind] = made
        return self._compiled[kind]


def _stepper(solver: Any, engine: str) -> Stepper:
    """The first method to try. `solver` is the user's choice, or None."""
    if engine == "fused" and solver is None:
        return Explicit()
    if engine == "fused" and is_explicit_fsal(solver):
        return Explicit(type(solver))
    return DiffraxStepper(solver or diffrax.Tsit5(), differentiated=True)


def _leg(whole: Leg, at: int) -> Leg:
    """The leg that begins with this time, with the last time repeated to fill it."""
    kept = np.minimum(np.arange(at, at + LEG), whole.times.shape[1] - 1)

    def cut(part: Any) -> Any:
        return part[:, at : at + LEG] if at + LEG <= part.shape[1] else part.take(kept, axis=1)

    return whole._replace(
        times=cut(whole.times),
        inputs=cut(whole.inputs),
        restarts=cut(whole.restarts),
        stops=np.minimum(whole.stops - at, LEG),
    )


def _compile(loop: PathLoop, engine: str) -> _Compiled:
    system, number, flag = loop.system, np.zeros(()), np.zeros((), bool)
    model = system.family.example
    example = Leg(
        vector=np.zeros(len(system.family.names)),
        times=np.zeros(LEG),
        inputs=np.zeros((LEG, len(system.scheduled))),
        restarts=np.zeros((LEG, len(model.states))),
        stops=number,
        ends=np.zeros(2),
        allowance=np.zeros(3),
        rtol=number,
        stride=number,
        plain=flag,
        resumes=flag,
        saved=np.zeros(0),
    )
    run = jax.eval_shape(loop.begun, example)
    example = example._replace(saved=np.zeros(sum(part.size for part in jax.tree.leaves(run))))
    fused = engine == "fused" and not isinstance(loop.integrator.stepper, DiffraxStepper)
    for way in ways_with_derivatives(model, len(loop.slots)) if fused else ():
        with contextlib.suppress(Unsupported):
            return _Compiled(kernel_for(loop, example, way, code=loop.code), example)
    return _Compiled(kernel_for(loop, example, "jax", code=loop.code), example)
