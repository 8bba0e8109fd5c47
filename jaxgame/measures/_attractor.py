"""The measure `Attractor`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.analysis.attractors._averages import Observer
from jaxgame.analysis.attractors._classifier import LEAST_RTOL
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.common._arguments import check_setting, step_limit
from jaxgame.common._arrays import require_float64
from jaxgame.common._code import Code, code_of
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import trace
from jaxgame.common._status import Outcome, flag_attributes
from jaxgame.common._user_code import user_code
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._solvers import SolverLike, checked_solver
from jaxgame.measures._attractor_runs import Runs
from jaxgame.measures._function import named_arrays, variable_like
from jaxgame.measures._measure import (
    Batch,
    Measure,
    Plan,
    Results,
    Settings,
    Variable,
    state_variable,
)
from jaxgame.measures._passes import Solvers
from jaxgame.models._model import Model, cells_of, in_shape, size_of
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models._traits import events_of
from jaxgame.models.wrappers._entries import require_few_entries

# The closure test's tolerance is ten times `rtol`, and at its loosest here.
LOOSEST_RTOL = 1e-5


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class Attractor(Measure):
    """Where the run from `x0` ends up. Each point runs until its fate is known, and no longer.

    Variables:

    - `outcome`: a `jg.Outcome`. Where it is `UNRESOLVED` or `DIVERGED`, `status` says why and
      the numbers are NaN.
    - `survives` (state): false for a state that tends to zero or stays there. It is also false
      wherever `status` is not `OK`, so leave those points out of a count or a mean.
    - `x_min`, `x_max`, `x_mean` (state): over the attractor. A heteroclinic orbit has no mean.
    - `period`: of a `CYCLE` or a `NEUTRAL` orbit, and NaN otherwise.
    - `invasion_rate` (state): the mean per-capita growth on the attractor. It is 0 for a survivor,
      and for a type that starts at zero it says whether a few could invade. It is NaN for a real
      state and on a heteroclinic orbit.

    For `Patches` and `Spatial` the ranges and means are for each cell. `survives` and
    `invasion_rate` are for each type: whether it is left in any cell, and how it grows over all.

    It always computes in float64. The manual's page on attractors gives the test behind each
    outcome, and its page "Points with no answer" says what to do about `UNRESOLVED`.

    Args:
        observe: A JAX function `(model, x) -> dict`. The mean of each entry over the attractor
            becomes a variable of that name.
        extinct_below: Count a type as lost if it dips below this on the attractor. The dynamics
            do not change.
        rtol: The solver's tolerance. Ranges, means and periods are good to about ten times this,
            and less beside a bifurcation.
        max_steps: The steps after which a point is `UNRESOLVED`. A flow is called `IRREGULAR`
            only after half of them, as a rule. So more steps outlast a longer chaotic transient,
            and fewer label chaos sooner.
            A point whose verdict fails its last test runs again with eight times as many.
        solver: A diffrax solver for every point, such as `diffrax.Kvaerno5()`. By default Tsit5
            runs, and stiff points go to an implicit method. The fused engine takes Tsit5, Dopri5,
            Dopri8 and Bosh3; any other selects the diffrax engine.

    Examples:
        In this normal form a focus gives way at `mu` = 0 to a circle of radius √`mu` and period 2π.

        >>> def hopf(t, x, p):
        ...     growth = p["mu"] - x @ x
        ...     return [growth * x[0] - x[1], x[0] + growth * x[1]]
        >>> model = jg.ODE(hopf, ["x", "y"], {"mu": 0.0})
        >>> ds = jg.sweep(model, {"mu": [-0.25, 0.25]}, x0=[1, 0], measure=jg.Attractor())
        >>> [jg.Outcome(code).name for code in ds.outcome.values]
        ['EQUILIBRIUM', 'CYCLE']
        >>> print(ds.period.values.round(4), ds.x_max.sel(state="x").values.round(4))
        [   nan 6.2832] [0.  0.5]
    """

    observe: Callable[[Model, Float[Array, " state"]], Mapping[str, ArrayLike]] | None = None
    extinct_below: float | None = None
    rtol: float = 1e-7
    max_steps: int = 200_000
    solver: SolverLike | None = None

    def __post_init__(self) -> None:
        check_setting("rtol", self.rtol, Range(LEAST_RTOL, LOOSEST_RTOL))
        step_limit("max_steps", self.max_steps)
        object.__setattr__(self, "solver", checked_solver(self.solver))
        if self.extinct_below is not None:
            check_setting("extinct_below", self.extinct_below, POSITIVE)
        if self.observe is not None and not callable(self.observe):
            raise InputError(
                f"`observe` must be a function (model, x) -> dict; got {self.observe!r:.80}."
            )

    def _observer(
        self, model: Model, x0: Any
    ) -> tuple[Observer | None, dict[str, Variable], Code | None]:
        """`observe` with results of one type, its variables, and the key of its code."""
        if (function := self.observe) is None:
            return None, {}, None
        variables: dict[str, Variable] = {}

        def observe(model: Model, x: Array) -> dict[str, Array]:
            values = {
                k: v.astype(float)
                for k, v in named_arrays(function(model, in_shape(model, x)), "`observe`").items()
            }
            variables.update({k: variable_like(k, v, len(model.states)) for k, v in values.items()})
            return values

        with user_code("`observe`"):
            code = code_of(trace(observe, model, x0), differentiated=False)
        return (
            observe,
            dict(variables),
            dataclasses.replace(code, digest=f"{list(variables)}{code.digest}"),
        )

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        if cells_of(model) is None:
            return self._plan_and_runs(model, x0, settings)[0]
        require_few_entries("`Attractor`", model)
        # The first kernel to compile is that for a start whose types have reached all cells.
        rows = x0.reshape(-1, len(model.states))
        filled = np.tile(rows.mean(0), len(rows))
        return _for_cells(self._plan_and_runs(model, filled, settings)[0], model)

    def _plan_and_runs(self, model: Model, x0: Any, settings: Settings) -> tuple[Plan, Runs]:
        require_float64("`Attractor`")
        if any(event.stop for event in events_of(model)):
            raise InputError(
                "A run that an event stops has no attractor. Use `jg.FinalState`, which gives the "
                "event's time, or leave out the event with `stop=True`."
            )
        values = {"t1": np.inf, "rtol": self.rtol, "atol": np.nan, "max_steps": self.max_steps}
        settings = dataclasses.replace(settings, dtype="float64")
        solvers = Solvers(model, x0, settings, solver=checked_solver(self.solver), **values)
        observe, observed, code = self._observer(model, x0)
        each = Variable(("state",), (size_of(model),))
        variables = {
            "outcome": Variable(
                dtype=np.int8, missing=Outcome.UNRESOLVED, attrs=flag_attributes(Outcome)
            ),
            "survives": dataclasses.replace(each, dtype=bool, missing=False),
            **dict.fromkeys(("x_min", "x_max", "x_mean"), each),
            "period": Variable(),
            "invasion_rate": dataclasses.replace(each, checked=False),
        }
        for name in observed.keys() & {*variables, "status"}:
            raise InputError(
                f"`Attractor` has a variable {name!r} already. Rename it in `observe`."
            )
        variables |= observed

        forcing = Forcing.of(model, solvers.timed)
        runs = Runs(
            extinct_below=self.extinct_below,
            solvers=solvers,
            chart=Chart(model),
            forcing=forcing,
            observe=observe,
            code=code,
            variables=variables,
        )
        first = runs.classifier(runs.is_interior(x0[None])[0])
        digest = code.digest if code else ""
        return Plan(variables, runs.run, first.engine, first.reason, digest), runs


def _for_cells(plan: Plan, model: Model) -> Plan:
    """The plan for flat states, with the ranges in the cells' shape and the fates by type."""
    ranges, types = ("x_min", "x_max", "x_mean"), len(model.states)
    variables = {**plan.variables, **dict.fromkeys(ranges, state_variable(model))}
    for name in ("survives", "invasion_rate"):
        variables[name] = dataclasses.replace(variables[name], shape=(types,))

    def run(batch: Batch) -> Results:
        results = plan.run(batch)
        results["survives"] = results["survives"].reshape(len(batch), -1, types).any(1)
        results["invasion_rate"] = results["invasion_rate"][:, :types]
        return results | {name: in_shape(model, results[name]) for name in ranges}

    return dataclasses.replace(plan, variables=variables, run=run)
