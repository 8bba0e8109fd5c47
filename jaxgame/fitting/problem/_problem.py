"""A model, data and a loss, as a function that an optimiser can minimise."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxgame.common._arrays import require_float64
from jaxgame.common._errors import InputError
from jaxgame.data._table import find_column
from jaxgame.dynamics._settings import check_generations
from jaxgame.dynamics._solvers import checked_solver
from jaxgame.fitting.problem import _observe
from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._losses import LOSSES, NegativeBinomial
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._origins import origins
from jaxgame.fitting.problem._predictor import Lanes, Predictor
from jaxgame.fitting.problem._scales import natural_sizes, typical_rate
from jaxgame.fitting.problem._series import as_series, match_columns
from jaxgame.fitting.problem._stack import LocalLoss, Stack
from jaxgame.fitting.problem._system import System
from jaxgame.fitting.problem._unknowns import Unknowns, leaders, scheduled_slots
from jaxgame.models._model import Model
from jaxgame.models._traits import is_discrete

# The covariance is a dense matrix with a row for each unknown.
MAX_UNKNOWNS = 1000


class FitProblem:
    """Everything about a fit but the search.

    Making one checks the input, and compiles nothing until that has passed. A problem `like`
    another has the same model and options, and shares all that was found of its code.

    Attributes:
        kind: What is observed; see `_observe.kind_observed`.
        data: The columns that the fit uses, as they are saved with it.
        targets: The values to fit, over (series, time, column), and NaN where there is none.
        count: How many of those are independent.
        noise: The loss, as a model of the noise.
        noise_is_estimated: Whether a variance or a dispersion is one more unknown.
        notes: What the user should know of how the data were read.
    """

    def __init__(
        self, source: Any, data: xr.Dataset, options: Options, *, like: "FitProblem | None" = None
    ):
        require_float64("Fitting")
        self.options = options
        given = options.guess | {k: v for k, v in options.fixed.items() if v is not None}
        self.family = family = like.family if like else Family(source, given, options.bounds)
        model = family.example
        self.kind = _observe.kind_observed(model, options)
        columns, notes = match_columns(data, _observe.outputs(model, self.kind, options), options)
        series = as_series(data, columns, options)
        known = list(map(str, data.variables))
        used = [*series.columns, *(find_column(c, known) for c in options.schedule.values())]
        kept = {name: data[name].variable.copy() for name in used if name != "time"}
        self.data = xr.Dataset(kept, {"time": data["time"].variable})
        self.series = _observe.checked_values(series, model, self.kind, options.loss)
        self._free = leaders(family, options)[1]
        self.origins = origins(self.series, model, self.kind, options, self._free[family.size :])
        self.notes = notes + self.origins.notes
        self.targets = self.origins.targets
        self.noise = LOSSES[options.loss]
        if options.dispersion is not None:
            self.noise = NegativeBinomial(options.dispersion)
        self.noise_is_estimated = not self.noise.counts or (
            isinstance(self.noise, NegativeBinomial) and options.dispersion is None
        )
        self.system = (
            like.system
            if like
            else System(
                family=family,
                x0=options.x0 if callable(options.x0) else None,
                observe=_observe.observer(self.kind, options),
                scheduled=scheduled_slots(family, options),
                solver=checked_solver(options.solver),
            )
        )
        self.count = self._independent_values()
        self._check()
        self.unknowns = Unknowns(family, options, self.origins, series.labels, self._sizes())
        self.predictor = Predictor(self.system, self.unknowns.slots, options.max_steps)

    def _independent_values(self) -> int:
        """Frequencies that sum to 1 hold one value fewer than their number."""
        seen = np.isfinite(self.targets)
        complete = len(self.series.outputs) == len(self.family.example.states)
        if self.kind != "frequencies" or not complete:
            return int(seen.sum())
        whole = (seen == seen.any(axis=1, keepdims=True)).all(axis=-1) & seen.any(axis=-1)
        return int(seen.sum() - whole.sum())

    def _check(self) -> None:
        family, series = self.family, self.series
        if is_discrete(family.example):
            check_generations("time", series.times)
        if self.options.loss == "log_squares" and (self.targets == 0).any():
            raise InputError(
                f"{series.where(self.targets == 0)}, which has no logarithm. Use `loss='poisson'`, "
                "'negative_binomial' or 'squares', or empty the cells below the limit of detection."
            )
        leader = leaders(family, self.options)[0][: family.size]
        wanted = len(set(leader[self._free[: family.size]])) + int(self.origins.free.sum())
        if wanted > MAX_UNKNOWNS:
            raise InputError(f"{wanted:,} unknowns are past the limit of {MAX_UNKNOWNS:,}.")
        if self.count < wanted:
            raise InputError(
                f"There are {self.count} values to fit, but {wanted} parameters to estimate. Hold "
                "some with `free=`, `fixed=` or `tie=`, or add data."
            )
        for name, slot, values in zip(
            self.options.schedule, self.system.scheduled, series.inputs.T, strict=True
        ):
            for value in (values.min(), values.max()):
                family.limits[slot].check(name, value)

    def _sizes(self) -> np.ndarray:
        """The size to expect of each slot. A state's is half the most that was seen of it."""
        seen = np.nan_to_num(abs(self.origins.states)).max(axis=(0, 1)) / 2
        x0 = self.origins.x0
        if self.system.x0 is not None:
            x0 = x0 * np.asarray(self.system.x0(self.family.example), float)
        x0 = np.where(np.isfinite(x0), abs(x0), 0).max(axis=0)
        total = np.nanmax(abs(self.series.values)) / 2 if self.kind in ("counts", "total") else 0
        states = np.where(seen > 0, seen, max(total, x0.max()) or 1)
        free = self._free[: self.family.size]
        return np.r_[natural_sizes(self.system, free, states, typical_rate(self.series)), states]

    @functools.cached_property
    def signal(self) -> float:
        """The loss of predictions that are wrong by their own size: the unit of small losses."""
        y = self.targets
        mu = (
            y / np.nansum(y, axis=-1, keepdims=True).clip(1)
            if self.options.loss == "multinomial"
            else y
        )
        return float(np.nansum((mu * self.noise.working(mu, y)[1]) ** 2))

    def model(self, z: np.ndarray) -> Model:
        """The model at one point."""
        return self.family.model(self.unknowns.vectors(self.unknowns.value(z))[0])

    def starts(self, z: np.ndarray) -> np.ndarray:
        """Each series' start at one point."""
        vectors = self.unknowns.vectors(self.unknowns.value(z))
        vectors[:, self.system.scheduled] = self.series.inputs[:, 0]
        if self.system.x0 is None:
            return np.array([self.system.start(self.family.example, v) for v in vectors])
        return np.array([self.system.start(self.family.model(v), v) for v in vectors])

    def solve(self, lanes: Lanes, effort: SolveEffort) -> tuple[np.ndarray, np.ndarray]:
        """Any lanes' columns, and their derivatives over (lane, time, free slot, column)."""
        mu, slopes = self.predictor(lanes, effort)
        if (outputs := self.series.outputs) == list(range(mu.shape[-1])):
            return mu, slopes
        return mu[..., outputs], slopes[..., outputs]

    def predict(
        self, z: Float[np.ndarray, "point unknown"], effort: SolveEffort | None = None
    ) -> tuple[
        Float[np.ndarray, "point series time column"],
        Float[np.ndarray, "point series time column slot"],
    ]:
        """The predictions, NaN where a solve failed, and their derivatives by the free slots."""
        mu, slopes, _ = Stack.of(self, len(z)).predict(z, effort or SolveEffort())
        return mu, slopes.swapaxes(-1, -2)

    def local(
        self, z: np.ndarray, effort: SolveEffort, targets: np.ndarray | None = None
    ) -> LocalLoss:
        """The loss near each point. `targets` may give each its own data."""
        return Stack.of(self, len(z)).local(z, effort, targets)

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one point: the predictions, and the weighted Jacobian of those fitted, by z."""
        mu, slopes = (a[0] for a in self.predict(z[None]))
        with np.errstate(all="ignore"):
            weighted = slopes * self.noise.working(mu, self.targets)[1][..., None]
        seen = np.isfinite(self.targets)
        rows = [self.by_unknown(s, weighted[s][seen[s]]) for s in range(len(mu))]
        return mu, np.concatenate(rows) * self.unknowns.slope(z)

    def by_unknown(self, series: int, slopes: np.ndarray) -> np.ndarray:
        """One series' derivatives by the free slots, as derivatives by the unknowns."""
        index = self.unknowns.index[series, self.unknowns.slots]
        return slopes @ (index[:, None] == np.arange(len(self.unknowns.names)))
