"""An `Ensemble` made ready for one model: its kernels, its sources of readings, its variables."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxgame.common._arguments import indices
from jaxgame.common._errors import InputError
from jaxgame.common._memory import require_memory
from jaxgame.common._status import Status
from jaxgame.lanes._points import cast, rows_of
from jaxgame.measures._engines import loop_kernel
from jaxgame.measures._measure import (
    Batch,
    Log,
    Plan,
    Results,
    Settings,
    Variable,
    blank,
    state_variable,
)
from jaxgame.measures._run_functions import Observer, levels_of
from jaxgame.measures._ways import ways_for
from jaxgame.models._model import Model, size_of, space_of, state_shape
from jaxgame.models._space import Kind, kinds
from jaxgame.models._tracing import fingerprint
from jaxgame.stochastic.ensemble._first_times import FirstTimes
from jaxgame.stochastic.ensemble._invasion import Invasion
from jaxgame.stochastic.ensemble._moments import Mean, Share, Statistic, Variance
from jaxgame.stochastic.ensemble._quantiles import Quantiles, histogram_bytes
from jaxgame.stochastic.ensemble._states import States
from jaxgame.stochastic.ensemble._tally import Quantity, Source, Tally, block_size, most_together
from jaxgame.stochastic.runs._batches import example_run, is_even, new_runs
from jaxgame.stochastic.runs._philox import keys
from jaxgame.stochastic.runs._processes import Process, process_of
from jaxgame.stochastic.runs._run import Event, Run
from jaxgame.stochastic.runs._step_size import chosen_steps, is_far_too_long

if TYPE_CHECKING:
    from jaxgame.measures._ensemble import Ensemble

# Lanes or whole arrays are chosen as for a sweep of so many points, whatever the true number. So a
# point rounds alike in every sweep.
_USUAL_POINTS = 256
# A pilot costs about as much as two runs, so pilots add about half to the work at the most.
_RUNS_FOR_A_PILOT = 4
# Runs record their states at even times as they go, which spares a call of the kernel for each.
# That repays a kernel of its own from so many times on, and fits up to so many numbers for a run.
_FEWEST_RECORDS, _MOST_RECORDED = 8, 2**13
_FAR_TOO_LONG = (
    "`dt` is far too long, so neither the statistics nor their biases can be trusted. Leave it "
    "out to have it chosen."
)

_Kernel = Callable[[Run], Any]


class Planner:
    """Checks that the measure suits the model, and makes its `plan`."""

    def __init__(self, measure: "Ensemble", model: Model, settings: Settings):
        self.measure, self.model = measure, model
        self.process: Process = process_of(model, measure.method, measure.solver)
        if measure.dt is not None and self.process.order is None:
            raise InputError("`dt` is for white noise and the diffusion. These runs need no step.")
        self.settings = dataclasses.replace(
            settings,
            engine="diffrax" if self.process.engine == "jax" else settings.engine,
            ways=ways_for(model, _USUAL_POINTS * measure.runs),
        )
        self.chooses_step = self.process.name == "sde" and measure.dt is None
        self.example = example_run(model)
        self.engines: dict[str, str] = {}
        self.ts, self.levels = _as_tuple(measure.ts), _as_tuple(measure.quantiles)
        to_the_end = measure.first or measure.invasion or not self.ts
        self.stops = (measure.t1,) if to_the_end else self.ts
        self.end = self.stops[-1]
        fits = _FEWEST_RECORDS <= len(self.ts) <= _MOST_RECORDED // size_of(model)
        self.records = len(self.ts) if fits and is_even(np.array(self.ts)) else None
        self.quantiles = functools.partial(Quantiles, self.levels, measure.runs)
        self.pilot_kernel: Any = self._kernel() if self.process.name == "sde" else None
        self.pilots = measure.runs // _RUNS_FOR_A_PILOT
        self.observer = measure.observe and Observer(measure.observe, self.example)
        exact = self.process.name == "gillespie"
        self.events = levels_of(measure.first, self.example, exact=exact) if measure.first else []

    def _kernel(self, *, records: int | None = None, event: Event | None = None) -> _Kernel:
        loop = self.process.loop(records, event)
        kernel, engine, reason = loop_kernel(
            loop, self.example, self.settings, code=fingerprint(self.model)
        )
        self.engines.setdefault(engine, reason)
        return functools.partial(kernel, threads=self.settings.threads)

    def _states(self) -> States:
        when, order = {"time": len(self.ts)} if self.ts else {}, self.process.order
        observed = self.observer.variables if self.observer else {}
        for name in observed.keys() & {"x", "present"}:
            raise _taken(name)
        quantities = {}
        for name, variable in {"x": state_variable(self.model), **observed}.items():
            statistics: dict[str, Callable[[], Statistic]]
            statistics = {f"{name}_mean": Mean, f"{name}_variance": Variance}
            if self.levels:
                statistics[f"{name}_quantile"] = self.quantiles
            sizes = when | dict(zip(variable.dims, variable.shape, strict=True))
            quantities[name] = Quantity(statistics, sizes, order)
        types = {"state": len(self.model.states)}
        quantities["present"] = Quantity({"present": Share}, when | types, order)
        return States(
            wanted=quantities,
            run=self._kernel(records=self.records),
            records=self.records is not None,
            shape=state_shape(self.model),
            times={(row,): t for row, t in enumerate(self.ts)} or {(): self.measure.t1},
            extinct_below=self.measure.extinct_below,
            observe=self.observer,
        )

    def _first_times(self) -> FirstTimes:
        return FirstTimes(
            kernels=[self._kernel(event=event) for event in self.events],
            t1=self.measure.t1,
            ts=self.ts,
            quantiles=self.quantiles if self.levels else None,
            stepped=self.process.order is not None,
            shortens=self.chooses_step,
        )

    def _invasion(self) -> Invasion:
        if self.process.counts:
            raise InputError(
                "An invasion rate is that of a type that is infinitely rare, which individuals "
                "cannot be. Use the model's differential equations under `Noisy` or `Switching`, "
                "or `jg.Fixation` for the fate of one invader."
            )
        wanted, states, space = self.measure.invasion, self.model.states, space_of(self.model)
        invaders = dict.fromkeys(indices("state", None if wanted is True else wanted, states))
        real = [i for i in invaders if kinds(space)[i] == Kind.REAL]
        if real and (wanted is not True or len(real) == len(states)):
            raise InputError(
                f"The state {states[real[0]]!r} may have either sign, so it cannot be rare. For "
                "abundances, give the model `population=True` or a `space`."
            )
        return Invasion(
            run=self._kernel(),
            space=space,
            types=len(states),
            invaders=[i for i in invaders if i not in real],
            t1=self.measure.t1,
            transient=self.measure.transient,
            order=self.process.order,
            shortens=self.chooses_step,
        )

    def _variables(self, sources: list[Source]) -> dict[str, Variable]:
        variables = {"cut_off": Variable(dtype=np.int64, missing=-1)}
        if self.process.name == "sde":
            variables["dt"] = Variable()
        for quantity in (q for source in sources for q in source.quantities.values()):
            for name, make in quantity.statistics.items():
                sizes = dict(quantity.sizes)
                if make is self.quantiles:
                    sizes["quantile"] = len(self.levels)
                if name in variables:
                    raise _taken(name)
                variable = Variable(tuple(sizes), tuple(sizes.values()))
                variables |= dict.fromkeys((name, f"{name}_error"), variable)
                if quantity.order is not None:  # A small difference keeps few of its digits.
                    bias = dataclasses.replace(variable, checked=False)
                    variables |= dict.fromkeys((f"{name}_bias", f"{name}_bias_error"), bias)
        return variables

    def _tally(self, sources: list[Source]) -> Tally:
        observed = self.observer.variables.values() if self.observer else ()
        width = size_of(self.model) + sum(math.prod(v.shape) for v in observed)
        held = width + size_of(self.model) * (self.records or 0)
        block, runs = block_size(held), self.measure.runs
        if runs > block:
            require_memory(
                max(len(self.ts), 1) * width * histogram_bytes(len(self.levels), block),
                "This `Ensemble`",
                "its quantiles need",
                f"Use fewer `ts` or `quantiles`, or at most {block:,} runs.",
            )
        # Among several points, each run may hold its own copy of the parameters.
        parameters = sum(np.size(leaf) for leaf in jax.tree.leaves(self.model))
        return Tally(sources, runs, block, together=most_together(held + parameters))

    def plan(self) -> Plan:
        measure, process = self.measure, self.process
        sources: list[Source] = [self._states()]
        if self.events:
            sources.append(self._first_times())
        if measure.invasion:
            sources.append(self._invasion())
        variables, tally, log = self._variables(sources), self._tally(sources), Log()

        def run(batch: Batch) -> Results:
            results, models = blank(variables, len(batch)), cast(batch.model)
            assert batch.x0 is not None
            starts, valid = process.starts(models, batch.x0)
            if len(rows := np.flatnonzero(valid)):
                if not valid.all():
                    models, starts = rows_of((models, starts), rows)
                key = keys(batch.seeds(self.settings.seed)[rows], models, starts)
                dt = self._steps(models, key, starts)
                if "dt" in results:
                    results["dt"][rows] = dt

                def block(part: slice, numbers: np.ndarray) -> Run:
                    return new_runs(
                        rows_of(models, part),
                        key[part],
                        starts[part],
                        numbers,
                        max_events=measure.max_events,
                        max_count=measure.max_count,
                        dt=None if dt is None else dt[part],
                        t1=self.end,
                    )

                tally.fill(results, rows, block)
                if len(doubtful := rows[self._step_fails(models, key, starts)]):
                    results["status"][doubtful] = Status.NOT_CONVERGED
                    log.fault("dt", int(batch.index[doubtful].min()), _FAR_TOO_LONG)
            return results

        coords = {"time": self.ts, "quantile": self.levels, "event": [e.name for e in self.events]}
        codes = [self.observer.code] if self.observer else []
        return Plan(
            variables,
            run,
            "+".join(self.engines),
            "; ".join(self.engines.values()),
            code=",".join(codes + [event.code.digest for event in self.events[:1]]),
            coords={dim: labels for dim, labels in coords.items() if labels},
            random=True,
            log=log,
        )

    def _steps(self, models: Model, key: np.ndarray, starts: np.ndarray) -> np.ndarray | None:
        """The step at each point, if it is fixed."""
        if self.measure.dt is not None:
            return np.full(len(starts), self.measure.dt)
        return chosen_steps(
            self.model,
            models,
            key,
            starts,
            self.end,
            process=self.process,
            max_count=self.measure.max_count,
            run=self.pilot_kernel,
            most_pilots=self.pilots,
        )

    def _step_fails(self, models: Model, key: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Where a user's step is so long that twice the step would show no bias."""
        if self.process.name != "sde" or self.measure.dt is None or not self.end:
            return np.zeros(len(starts), bool)
        # A pair of steps passes no time at which the runs are read.
        longest = min(self.measure.dt, np.diff(self.stops, prepend=0).max() / 2)
        return is_far_too_long(
            self.pilot_kernel, models, key, starts, longest, most_pilots=self.pilots
        )


def _as_tuple(values: Any) -> tuple[float, ...]:
    return () if values is None else tuple(values)


def _taken(name: str) -> InputError:
    return InputError(f"`Ensemble` has a result {name!r} already. Rename it in `observe`.")
