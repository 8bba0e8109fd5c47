"""The result of a fit."""

import dataclasses
import os
import textwrap
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from jaxgame.common._arguments import flag, inside, names, whole
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Scalar, Vector
from jaxgame.fitting._saved_inputs import Live, Restored
from jaxgame.fitting._saving import write
from jaxgame.fitting.uncertainty._bootstrap import bootstrap
from jaxgame.fitting.uncertainty._curves import curves
from jaxgame.fitting.uncertainty._optimum import Optimum
from jaxgame.fitting.uncertainty._profile import profiles
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._model import Model

MAX_RUNS = 100_000


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A fitted model, with what the data do and do not determine. It prints as a report.

    Attributes:
        x0: The start; with several series, a row for each.
        loss: The sum of squared residuals, or the deviance.
        table: For each parameter, its `estimate`, `std_error`, interval (`low`, `high`) and
            `status`. Only "ok" gets an interval. The others are "bound" (it ran to a bound),
            "flat" (some change of it changes nothing) and "weak" (the data say too little).
        covariance: Of the estimates; NaN for those that have no standard error.
        aic: Akaike's criterion. Of two fits to the same values, the lower is better.
        count: The number of independent values fitted.
        converged: Whether the search ended at a minimum.
        reached: How many starts came within 0.1% of the best loss.
        losses: The loss at which each start ended, lowest first; infinite if it failed.
        flat: Each change of the parameters that changes no prediction, by name.
        notes: What to know before trusting the table, in words.
        dispersion: For the negative binomial, k in the variance mu + mu² / k.
        fitted: The variables `observed`, `predicted` and `residual` over (series, row, column),
            with the coordinate `time`.

    Examples:
        A line through the origin has the slope Σty / Σt² = 60.1 / 30.

        >>> import pandas as pd
        >>> data = pd.DataFrame({"t": [0, 1, 2, 3, 4], "y": [0, 2.1, 3.9, 6.2, 7.9]})
        >>> line = jg.ODE(lambda t, x, p: p["slope"], "y", {"slope": 1.0})
        >>> fit = jg.fit(line, data, starts=4)
        >>> fit.table.round(3)
                   estimate  std_error    low   high status
        parameter
        slope         2.003      0.028  1.915  2.092     ok
    """

    x0: Float[np.ndarray, "*series state"]
    loss: float
    table: pd.DataFrame
    covariance: pd.DataFrame
    aic: float
    count: int
    converged: bool
    reached: int
    losses: Float[np.ndarray, " start"]
    flat: list[dict[str, float]]
    notes: list[str]
    dispersion: float | None
    fitted: xr.Dataset
    _basis: Live | Restored

    @property
    def model(self) -> Model:
        """The model with the estimates in it."""
        return self._basis.model

    @property
    def undetermined(self) -> list[str]:
        """The parameters that get no interval."""
        return list(self.table.index[self.table["status"] != "ok"])

    @fork_guard
    def predict(self, times: Scalar | Vector, *, level: float | None = None) -> xr.Dataset:
        """The fitted curves, with pointwise confidence bands for their mean.

        Args:
            times: Any times. Those before a series' start give NaN. A map keeps its state from
                one generation until the next.
            level: The bands' confidence level. The default is the fit's.

        Returns:
            `value`, `low` and `high` over (series, time, column).
        """
        times = np.atleast_1d(np.asarray(floats("times", times)))
        if times.ndim != 1 or not np.isfinite(times).all():
            raise InputError("`times` must be a list of finite numbers.")
        optimum, level = self._basis.optimum, self._level(level)
        count = self.fitted.sizes["series"]
        parts = np.stack([curves(optimum, s, times, level) for s in range(count)], axis=1)
        dims = ("series", "time", "column")
        return xr.Dataset(
            {
                name: (dims, part)
                for name, part in zip(("value", "low", "high"), parts, strict=True)
            },
            {"series": self.fitted["series"], "time": times, "column": self.fitted["column"]},
        )

    @fork_guard
    def profile(
        self, parameters: str | Sequence[str] | None = None, *, level: float | None = None
    ) -> xr.Dataset:
        """Profile-likelihood intervals, which hold where the loss is far from quadratic.

        Args:
            parameters: Names or aliases. The default is all that were estimated.
            level: The confidence level. The default is the fit's.

        Returns:
            `low` and `high` for each parameter, NaN on a side where the data set no limit; and
            the curves `value`, `loss` and `statistic` (the likelihood-ratio test's), whose
            `threshold` is an attribute.
        """
        wanted = self.table.index if parameters is None else names("parameters", parameters)
        which = np.array(list(dict.fromkeys(i for name in wanted for i in self._rows(name))))
        if not len(which):
            raise InputError("Name at least one parameter to profile.")
        return profiles(self._with_noise(), which, self._level(level))

    @fork_guard
    def bootstrap(self, runs: int = 200, *, seed: int = 0) -> pd.DataFrame:
        """Refit data sets simulated from this fit, all at once.

        Counts are drawn from their distribution. Under squares, the residuals of each time get a
        random sign (a wild bootstrap), which keeps noise that is uneven or shared between columns.

        Args:
            runs: The number of data sets.
            seed: Sets the simulated data.

        Returns:
            The estimates, a run to a row. A run whose fit failed is NaN.
        """
        runs, seed = whole("runs", runs, 1, MAX_RUNS), whole("seed", seed, 0)
        values = bootstrap(self._with_noise(), runs, seed)
        return pd.DataFrame(values, pd.RangeIndex(runs, name="run"), self.table.index)

    @fork_guard
    def regimes(
        self, runs: int = 200, *, seed: int = 0, of: Callable[[Model], Model] | None = None
    ) -> pd.Series:
        """The share of bootstrap fits in each long-run regime.

        A fit's regime is the attractor that it reaches from the data's start, or "bistability"
        if it also has a stable equilibrium elsewhere.

        Args:
            runs: The number of bootstrap fits.
            seed: Sets the simulated data.
            of: A function from the fitted model to the one to judge, with the same states: say,
                the model under a fixed dose.

        Returns:
            The shares of "coexistence", "dominance of" each state, "bistability" and "cycles",
            and of any other regime that occurs. They sum to 1.
        """
        # Imported here, so that a plain fit does not wait for the sweep engine to load.
        from jaxgame.fitting.uncertainty._regimes import regimes, usual_regimes

        labels, model = regimes(self._basis.optimum, self.bootstrap(runs, seed=seed).to_numpy(), of)
        shares = pd.Series(labels).value_counts(normalize=True)
        if self.flat and len(shares) > 1:
            warnings.warn(
                "The data leave some parameters flat, and the fits spread over them arbitrarily. "
                "Read these shares as which regimes are possible, not how likely each is.",
                stacklevel=3,
            )
        order = list(dict.fromkeys([*usual_regimes(model), *shares.index]))
        return shares.reindex(order, fill_value=0.0).rename("share").rename_axis("regime")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit, with its data, as JSON that `load_fit` opens.

        Args:
            path: The file.
            overwrite: Whether to replace one that exists.
        """
        write(self, path, flag("overwrite", overwrite))

    def __repr__(self) -> str:
        settings = self._basis.settings
        series = self.fitted.sizes["series"]
        spread = "" if self.dispersion is None else f", dispersion {self.dispersion:.4g}"
        table = self.table.rename_axis(None).to_string(na_rep="-", float_format="{:.5g}".format)
        notes = [textwrap.fill(f"- {note}", 100, subsequent_indent="  ") for note in self.notes]
        head = [
            f"Fit of {self.count:,} values in {series} series; {settings['level']:.0%} intervals",
            f"Loss ({settings['loss']}) {self.loss:.7g}, AIC {self.aic:.6g}{spread}; "
            f"{self.reached} of {len(self.losses)} starts reached it",
        ]
        return "\n\n".join(filter(None, ["\n".join(head), table, "\n".join(notes)]))

    def _level(self, level: float | None) -> float:
        return inside("level", self._basis.settings["level"] if level is None else level, 0, 1)

    def _with_noise(self) -> Optimum:
        optimum = self._basis.optimum
        if np.isnan(optimum.variance) or not optimum.dof:
            raise InputError("The fit has no more values than parameters, so shows no noise.")
        return optimum

    def _rows(self, name: str) -> list[int]:
        """The table's rows for a name of its own, a path or an alias."""
        if name in self.table.index:
            return [list(self.table.index).index(name)]
        problem = self._basis.optimum.problem
        rows = np.unique(problem.unknowns.index[:, problem.family.slots(name)])
        if rows.max() < 0:
            raise unknown("estimated parameter", name, self.table.index)
        return list(rows[rows >= 0])
