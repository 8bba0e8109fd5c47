"""The measure `Lyapunov`."""

import dataclasses
import functools
from typing import Any, final

import numpy as np

from jaxgame.analysis.attractors._lyapunov_loop import TangentLoop
from jaxgame.common._arguments import check_setting, step_limit
from jaxgame.common._errors import InputError
from jaxgame.dynamics import _settings as checks
from jaxgame.dynamics._solvers import SolverLike, checked_solver
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable
from jaxgame.measures._passes import Solvers
from jaxgame.models._model import Model
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models._traits import events_of, is_discrete

# Looser than `simulate`'s default, as the error of a finite `t1` is far larger than the solver's.
_RTOL = 1e-7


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
        solver: A diffrax solver for every point, as in `Attractor`.

    Examples:
        The logistic map has the exponent log |2 - `r`| at its fixed point.

        >>> logistic = jg.Map(lambda t, x, p: p["r"] * x * (1 - x), ["x"], {"r": 2.5})
        >>> ds = jg.sweep(logistic, {"r": [2.5, 2.9]}, x0=[0.3], measure=jg.Lyapunov(10_000))
        >>> print(np.exp(ds.lyapunov.values).round(4))
        [0.5 0.9]
    """

    t1: float
    _: dataclasses.KW_ONLY
    transient: float = 0.1
    rtol: float | None = None
    max_steps: int = 10_000_000
    solver: SolverLike | None = None

    def __post_init__(self) -> None:
        check_setting("t1", self.t1, POSITIVE)
        check_setting("transient", self.transient, Range(0, 0.99))
        step_limit("max_steps", self.max_steps)
        checks.check_tolerances(self.rtol, None, np.float64)
        object.__setattr__(self, "solver", checked_solver(self.solver))

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        if events_of(model):
            raise InputError("`Lyapunov` does not take a model with events. `Attractor` does.")
        if is_discrete(model):
            checks.check_generations("t1", self.t1)
        rtol = self.rtol or (_RTOL if settings.dtype == "float64" else None)
        rtol, atol = checks.check_tolerances(rtol, None, settings.dtype)
        values = {"t1": self.t1, "rtol": rtol, "atol": atol, "max_steps": self.max_steps}
        solvers = Solvers(model, x0, settings, solver=checked_solver(self.solver), **values)
        make = functools.partial(
            TangentLoop, discrete=is_discrete(model), transient=float(self.transient)
        )
        passes = solvers.passes(make)

        def run(batch: Batch) -> Results:
            return passes.run(solvers.problems(batch))

        variables = {"lyapunov": Variable(dtype=solvers.dtype, checked=False)}
        return Plan(variables, run, passes.engine, passes.reason)
