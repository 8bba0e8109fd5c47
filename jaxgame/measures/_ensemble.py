"""The measure `Ensemble`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.common._arguments import between, inside, names, one_of, positive, whole
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._types import Times, Vector
from jaxgame.dynamics._solvers import SolverLike
from jaxgame.lanes._points import cast
from jaxgame.measures._ensemble_plan import Planner
from jaxgame.measures._measure import Measure, Plan, Settings
from jaxgame.models._model import Model
from jaxgame.stochastic._run_arguments import checked_cap, times


@final
@dataclasses.dataclass(frozen=True)
class Ensemble(Measure):
    """Statistics of many runs from `x0`, for any model with chance. Runs are not kept.

    Variables, with a first dimension `time` if `ts` is given:

    - `x_mean`, `x_variance` (state), and with `quantiles`, `x_quantile` (state, quantile).
    - `present` (state): the share of runs that still have the type, in any cell.
    - For each entry of `observe`, the same three as for `x`, such as `total_mean`.

    With `first`, along the dimension `event`:

    - `event_share`: the share of runs that meet it by `t1`. With `ts`, also `event_share_by_time`.
    - `event_time_mean`, which is NaN unless all runs meet it, and `event_time_restricted_mean`,
      which counts the others at `t1`.
    - `event_time_quantile`, which is infinite where too few meet it.

    With `invasion`, `invasion_rate` (state): the long-run growth rate of the type while it is rare
    among the others. It is NaN for a type that is fed by mutation or from outside.

    Each has a standard error, such as `x_mean_error`. If the runs take steps, each also has the
    bias that the step leaves, and that bias's standard error: `x_mean_bias`, `x_mean_bias_error`.
    For white noise, `dt` is the step. `cut_off` counts the runs that stopped early. A point with
    any has their status, and NaN for all that they leave unknown.

    Args:
        t1: The end time.
        runs: How many runs at each point.
        ts: Ascending times up to `t1`, at which to take the statistics. The default is `t1` alone.
        quantiles: Levels between 0 and 1, such as `[0.05, 0.5, 0.95]`.
        observe: A JAX function `(model, x) -> dict` of your own quantities. Under `Switching` it
            gets the wrapped model, with the parameters of the run's present environment.
        first: A function like `observe`. Each entry is an event, which happens when the entry is
            first 0 or less. For Gillespie's method it may be a comparison, such as `x[0] == 0`.
        invasion: The names of the types to find invasion rates for, or `True` for all.
        transient: The part of the run, from its start, that invasion rates leave out.
        extinct_below: A type is present unless it is 0 or below this. For all but whole counts the
            default is a millionth of 1, or of the largest state in `x0` if that is less.
        method: As in `sample`.
        dt: As in `sample`. By default, pilot runs choose a step at each point, and any shorter one
            that an event or an invader needs.
        solver: As in `sample`.
        max_events: A run that needs this many events, or steps, is cut off.
        max_count: A run that grows past this is cut off, as in `sample`.

    Examples:
        Each of eight individuals outlives a half-life with the chance 1/2:

        >>> mortal = jg.Reactions(lambda t, x, p: p["d"] * x, [[-1]], ["n"], {"d": 1})
        >>> measure = jg.Ensemble(np.log(2), runs=100_000)
        >>> ds = jg.sweep(mortal, {"d": [1, 2]}, x0=[8], measure=measure).sel(state="n")
        >>> print(ds.x_mean.values.round(1), ds.x_variance.values.round(1))
        [4. 2.] [2.  1.5]
    """

    t1: float
    runs: int
    _: dataclasses.KW_ONLY
    ts: Times | None = None
    quantiles: Vector | float = ()
    observe: Callable[[Model, Float[Array, "*cell state"]], Mapping[str, ArrayLike]] | None = None
    first: Callable[[Model, Float[Array, "*cell state"]], Mapping[str, ArrayLike]] | None = None
    invasion: bool | str | Sequence[str] = False
    transient: float = 0.1
    extinct_below: float | None = None
    method: str | None = None
    dt: float | None = None
    solver: SolverLike | None = None
    max_events: int = 10**9
    max_count: float | None = None

    _takes_chance = True

    def __post_init__(self) -> None:
        t1 = between("t1", self.t1, 0, 1e300)
        levels = np.ravel(floats("quantiles", self.quantiles)).tolist()
        checked = {
            "t1": t1,
            "runs": whole("runs", self.runs),
            "ts": None if self.ts is None else tuple(times("ts", self.ts, t1).tolist()),
            "quantiles": tuple(dict.fromkeys(inside("quantiles", q, 0, 1) for q in levels)),
            "transient": between("transient", self.transient, 0, 0.99),
            "max_events": whole("max_events", self.max_events),
            "max_count": checked_cap(self.max_count),
        }
        for name in ("extinct_below", "dt"):
            if getattr(self, name) is not None:
                checked[name] = positive(name, getattr(self, name))
        if not isinstance(self.invasion, bool):
            checked["invasion"] = tuple(names("invasion", self.invasion))
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.method is not None:
            one_of("method", self.method, ("gillespie", "diffusion"))
        if self.invasion and not t1:
            raise InputError("An invasion rate is a mean over time, so `t1` must be above 0.")
        for name in ("observe", "first"):
            if not ((function := getattr(self, name)) is None or callable(function)):
                raise InputError(
                    f"`{name}` must be a function (model, x) -> dict; got {function!r:.80}."
                )

    def _plan(self, model: Model, x0: Any, settings: Settings) -> Plan:
        return Planner(self, cast(model), settings).plan()
