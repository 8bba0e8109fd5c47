"""A model, data and a loss, as a function that an optimiser can minimise."""

import dataclasses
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
from jaxgame.fitting.problem._instrument import (
    add_instrument,
    in_model_units,
    readings,
    with_limits,
)
from jaxgame.fitting.problem._losses import LOSSES, Censored, Loss, NegativeBinomial
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._origins import Origins, origins, why_not_first_row
from jaxgame.fitting.problem._predictor import Lanes, Predictor
from jaxgame.fitting.problem._scales import may_place_jumps, natural_sizes, typical_rate
from jaxgame.fitting.problem._series import Series, as_series, match_columns
from jaxgame.fitting.problem._stack import LocalLoss, Stack
from jaxgame.fitting.problem._system import System
from jaxgame.fitting.problem._unknowns import (
    Places,
    Unknowns,
    estimated_parameters,
    leaders,
    scheduled_slots,
)
from jaxgame.models._model import Model
from jaxgame.models._traits import is_discrete

# The covariance is a dense matrix with a row for each unknown.
MAX_UNKNOWNS = 1000
# The size to expect of a blank, as a share of the largest reading.
_BLANK_SIZE = 0.1


def with_free_start(options: Options, family: Family) -> Options:
    """The same options, with the start among what is estimated."""
    free = list(family.split(family.values)) if options.free is None else options.free
    return dataclasses.replace(options, free=[*free, "x0"])


class FitProblem:
    """Everything about a fit but the search.

    Making one checks the input, and compiles nothing until that has passed. A problem `like`
    another has the same model and options, and shares all that was found of its code. With
    `may_free_start`, a start that the first row cannot give is estimated.

    Attributes:
        options: The user's, with the limits of detection by column, and 'x0' free if it had to be.
        kind: What is observed; see `_observe.kind_observed`.
        data: The columns that the fit uses, as they are saved with it.
        targets: The values to fit, over (series, time, column), and NaN where there is none.
        count: How many of those are independent.
        noise: The loss, as a model of the noise.
        noise_is_estimated: Whether a variance or a dispersion is one more unknown.
        notes: What the user should know of how the data were read.
        start_note: Why the start is estimated, if the user did not ask for that.
    """

    def __init__(
        self,
        source: Any,
        data: xr.Dataset,
        options: Options,
        *,
        like: "FitProblem | None" = None,
        may_free_start: bool = False,
    ):
        require_float64("Fitting")
        self.options = options
        given = {k: v for k, v in options.given.items() if not options.is_instrument(k)}
        self.family: Family = like.family if like else Family(source, given, options.bounds)
        family, model = self.family, self.family.example
        self.kind = _observe.kind_observed(model, options)
        self._matched: tuple[dict[int, str], list[str]] = (
            like._matched
            if like
            else match_columns(data, _observe.outputs(model, self.kind, options), options)
        )
        self.notes = list(self._matched[1])
        series = self._read(data)
        self.series: Series = series
        if not like:
            add_instrument(family, series, self.kind, options)
        self._free = leaders(family, self.options)[1]
        self.start_note: str | None = None
        by_default = may_free_start and options.x0 is None and not self._free[family.size :].any()
        if by_default and (reason := why_not_first_row(series, family, self.kind, self.options)):
            self.options = with_free_start(self.options, family)
            self._free = leaders(family, self.options)[1]
            self.start_note = f"The start was estimated, since {reason}. `x0=` gives it."
        options = self.options
        self.origins: Origins = origins(
            series, family, self.kind, options, self._free[family.size :]
        )
        self.notes += self.origins.notes
        self.targets: np.ndarray = self.origins.targets
        self.noise = self._noise()
        self.noise_is_estimated = not self.noise.counts or (
            isinstance(self.noise, NegativeBinomial) and options.dispersion is None
        )
        self.system: System = (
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
        self.unknowns: Unknowns = Unknowns(
            family, options, self.origins, series.labels, self._sizes(), self._places()
        )
        self.predictor = Predictor(self.system, self.unknowns.slots, options.max_steps)

    def _read(self, data: xr.Dataset) -> Series:
        """The series, checked. A value under its limit of detection is raised to that."""
        columns, model = self._matched[0], self.family.example
        data, limits, notes = with_limits(data, list(columns.values()), self.options)
        self.options = options = dataclasses.replace(self.options, detection_limit=limits or None)
        series = as_series(data, columns, options)
        known = list(map(str, data.variables))
        used = [*series.columns, *(find_column(c, known) for c in options.schedule.values())]
        kept = {name: data[name].variable.copy() for name in used if name != "time"}
        self.data = xr.Dataset(kept, {"time": data["time"].variable})
        if limits:
            if self.kind == "frequencies" and len(columns) == len(model.states):
                raise InputError(
                    "A value under a limit of detection leaves the total unknown, and so every "
                    "frequency. Fit counts, or the columns of all frequencies but one."
                )
            # A column of nothing but zeros stays so, since it says that the type is absent.
            y = series.values
            present = np.nan_to_num(y).any(axis=1, keepdims=True) | (self.kind != "counts")
            raised = np.maximum(y, [limits.get(c, -np.inf) for c in series.columns])
            series = dataclasses.replace(series, values=np.where(present, raised, y))
        self.notes += notes + _observe.negative_notes(series, model, self.kind, options)
        return _observe.checked_values(series, model, self.kind, options.loss)

    def _noise(self) -> Loss:
        options = self.options
        if options.dispersion is not None:
            return NegativeBinomial(options.dispersion)
        if options.detection_limit:
            limits = tuple(options.detection_limit.get(c, -np.inf) for c in self.series.columns)
            self.targets = np.maximum(self.targets, limits)
            if under := int((self.targets == limits).sum()):
                self.notes.append(
                    f"{under} more values are at or under the limit of detection. Each counts by "
                    "the chance of a reading so low."
                )
                return Censored(limits, logarithmic=options.loss == "log_squares")
        return LOSSES[options.loss]

    def _independent_values(self) -> int:
        """Frequencies that sum to 1 hold one value fewer than their number."""
        seen = self.noise.measured(self.targets)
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
                "'negative_binomial' or 'squares', or give the `detection_limit=`."
            )
        wanted = len(estimated_parameters(family, self.options)) + int(self.origins.free.sum())
        if wanted > MAX_UNKNOWNS:
            raise InputError(f"{wanted:,} unknowns are past the limit of {MAX_UNKNOWNS:,}.")
        if not self.count and not np.nan_to_num(series.values).any():
            raise InputError("Every value is zero, so there is nothing to fit.")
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
        series = in_model_units(self.family, self.series)
        total = np.nanmax(abs(series.values)) / 2 if self.kind in ("counts", "total") else 0
        states = np.where(seen > 0, seen, max(total, x0.max()) or 1)
        free = self._free[: self.family.size]
        sizes = np.r_[natural_sizes(self.system, free, states, typical_rate(series)), states]
        if "blank" in self.family.extra:
            largest = np.nan_to_num(abs(self.series.values)).max(axis=(0, 1))
            sizes[self.family.slots("blank")] = _BLANK_SIZE * largest
        return sizes

    def _places(self) -> Places:
        family, series = self.family, in_model_units(self.family, self.series)
        which = np.zeros(len(self._free), bool)
        which[: family.size] = may_place_jumps(self.system, self._free[: family.size])
        for name in family.extra:
            which[family.slots(name)] = False
        spans = [[np.nanmin(a), np.nanmax(a)] for a in (series.times, series.values)]
        return Places(which, np.array(spans))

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

    def estimate_sigma(self, z: np.ndarray) -> None:
        """With values under a limit of detection, give the loss the likeliest noise at a point."""
        if isinstance(self.noise, Censored):
            self.noise = self.noise.likeliest(self.predict(z[None])[0][0], self.targets, self.count)

    def model(self, z: np.ndarray, series: int = 0) -> Model:
        """The model at one point, in the condition of this series."""
        return self.family.model(self.unknowns.vectors(self.unknowns.value(z))[series])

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
        if (outputs := self.series.outputs) != list(range(mu.shape[-1])):
            mu, slopes = mu[..., outputs], slopes[..., outputs]
        if self.family.extra:
            return readings(self.family, lanes.vector, mu, slopes, self.unknowns.slots)
        return mu, slopes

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
        """At one point: the predictions, and a matrix R with R'R = J'J.

        J is the weighted Jacobian, by z, of the values that are fitted. R has the same singular
        values, but no more rows for a series than that has unknowns.
        """
        mu, slopes = (a[0] for a in self.predict(z[None]))
        with np.errstate(all="ignore"):
            weighted = slopes * self.noise.working(mu, self.targets)[1][..., None]
        weighted = np.where(np.isfinite(self.targets)[..., None], weighted, 0)
        triangles = np.linalg.qr(weighted.reshape(len(mu), -1, slopes.shape[-1]), "r")
        rows = [self.by_unknown(s, triangle) for s, triangle in enumerate(triangles)]
        return mu, np.concatenate(rows) * self.unknowns.slope(z)

    def by_unknown(self, series: int, slopes: np.ndarray) -> np.ndarray:
        """One series' derivatives by the free slots, as derivatives by the unknowns."""
        index = self.unknowns.index[series, self.unknowns.slots]
        return slopes @ (index[:, None] == np.arange(len(self.unknowns.names)))
