"""The measure `Lyapunov`."""

import dataclasses
import functools
from typing import Any, final

import numpy as np

from jaxgame.analysis.attractors._lyapunov_loop import TangentLoop
from jaxgame.common._errors import InputError
from jaxgame.dynamics import _settings as checks
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._steppers import Explicit
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable
from jaxgame.measures._passes import Solvers, run_passes
from jaxgame.models._model import Model
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models.user._map import Map
from jaxgame.models.wrappers._events import Hybrid


@final
@dataclasses.dataclass(frozen=True)
class Lyapunov(Measure):
    """`lyapunov`, the largest Lyapunov exponent of the run from `x0` to the time `t1`.

    It is positive in chaos, zero on a cycle or a torus, and the leading eigenvalue's real part at
    an equilibrium. Its error falls as 1 / `t1`, and as 1 / √`t1` in chaos. Displacements stay on
    a simplex, and bring in no type that is absent. A conserved total gives an exponent of zero.

    Args:
        t1: The end time; for a map, the number of generations.
        transient: The part of the run, from its start, that is left out.
        rtol: The solver's tolerance. The default is 1e-7, or 1e-5 in float32.
        max_steps: The most steps for one point.
    """

    t1: float
    _: dataclasses.KW_ONLY
    transient: float = 0.1
    rtol: float | None = None
    max_steps: int = 10_000_000

    def __post_init__(self) -> None:
        checks.check_setting("t1", self.t1, POSITIVE)
        checks.check_setting("transient", self.transient, Range(0, 0.99))
        checks.check_setting("max_steps", self.max_steps, Range(1))
        checks.check_tolerances(self.rtol, None, np.float64)

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        if isinstance(model, Hybrid):
            raise InputError("`Lyapunov` does not take a model with events. `Attractor` does.")
        if isinstance(model, Map):
            checks.check_generations("t1", self.t1)
        rtol = self.rtol or (1e-7 if settings.dtype == "float64" else None)
        rtol, atol = checks.check_tolerances(rtol, None, settings.dtype)
        solvers = Solvers(
            model, x0, settings, t1=self.t1, rtol=rtol, atol=atol, max_steps=self.max_steps
        )
        make = functools.partial(
            TangentLoop, discrete=isinstance(model, Map), transient=float(self.transient)
        )
        loop = make(Integrator(Explicit(), solvers.timed))
        _, engine, reason = solvers.kernel(loop)
        passes = solvers.escalation(make, Explicit())

        def run(batch: Batch) -> Results:
            problems = solvers.problems(batch)
            return run_passes(problems, solvers.runner(loop)(problems), passes)

        return Plan({"lyapunov": Variable(dtype=solvers.dtype, checked=False)}, run, engine, reason)
