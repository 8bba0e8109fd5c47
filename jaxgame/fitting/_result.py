"""The result of a fit."""

import dataclasses
import functools
import json
import os
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import by_name, flag, inside, names, one_of, whole
from jaxgame.common._arrays import floats
from jaxgame.common._display import Block, Shown, Table
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Numbers, Scalar, Vector
from jaxgame.fitting._saved_inputs import Live, Restored
from jaxgame.fitting._saving import write
from jaxgame.fitting.uncertainty._bootstrap import bootstrap
from jaxgame.fitting.uncertainty._curves import curves
from jaxgame.fitting.uncertainty._likelihood import log_likelihood, noise_size
from jaxgame.fitting.uncertainty._optimum import Optimum
from jaxgame.fitting.uncertainty._profile import profiles
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._model import Model
from jaxgame.models._notation import notation_of

MAX_RUNS = 100_000
# A report lists this many rows of the table, which is about a screen.
_MOST_ROWS = 60


class Part(NamedTuple):
    """Where one condition lies in a fit whose conditions share parameters."""

    joint: "Fit"
    condition: str
    series: np.ndarray
    unknowns: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit(Shown):
    """A fitted model, with what the data do and do not determine. It prints as a report.

    Where conditions share parameters, each has a `Fit` with its own table, model and curves. Its
    `loss`, `aic`, `count` and `log_likelihood` are those of all the conditions together.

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
            with the coordinate `time` and the series' labels.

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
    _part: Part | None = None

    @property
    def model(self) -> Model:
        """The model with the estimates in it."""
        if self._basis.settings.get("conditions") is None:
            return self._basis.model
        optimum = self._basis.optimum
        return optimum.problem.model(optimum.z, self._of_one_condition()[0])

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
        parts = np.stack([curves(optimum, s, times, level) for s in self._series], axis=1)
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
        found = profiles(self._with_noise(), self._unknowns[which], self._level(level))
        found = found.assign_coords(parameter=list(self.table.index[which]))
        return found.assign_attrs(notation=json.dumps(self._notation(self.table.index[which])))

    @fork_guard
    def bootstrap(
        self, runs: int = 200, *, seed: int = 0, resample: str = "residuals"
    ) -> pd.DataFrame:
        """Refit data sets simulated from this fit, or resampled from its series, all at once.

        Counts are drawn from their distribution. Under squares, the residuals of each time get a
        random sign (a wild bootstrap), which keeps noise that is uneven or shared between columns.

        Args:
            runs: The number of data sets.
            seed: Sets the simulated data.
            resample: `"series"` draws whole series with replacement instead, within each
                condition. That allows for differences between replicates, and for noise that is
                correlated in time.

        Returns:
            The estimates, a run to a row. A run whose fit failed is NaN. Resampled series have no
            columns for their starts.
        """
        values = self._bootstrap(runs, seed, resample)[:, self._unknowns]
        runs_of = pd.DataFrame(values, pd.RangeIndex(len(values), name="run"), self.table.index)
        if resample == "series":
            return runs_of.loc[:, self._unknowns < self._basis.optimum.problem.unknowns.shared]
        return runs_of

    def log_likelihood(
        self,
        parameters: Mapping[str, Numbers] | None = None,
        *,
        sigma: Scalar | None = None,
        dispersion: Scalar | None = None,
    ) -> Float[Array, ""]:
        """The log-likelihood of the data, as a JAX function for BlackJAX, NumPyro and the like.

        It works under `jit`, `vmap` and `grad`, but has no second derivatives. It is -inf outside
        the bounds, and where the model cannot be solved.

        Args:
            parameters: Values by name: a row of `table`, an alias, or a whole array that was
                estimated. Those left out stay at their estimates.
            sigma: The standard deviation of the noise, or under "log_squares" of its logarithm.
                The default is the likeliest at the estimates.
            dispersion: The negative binomial's k. The default is the fit's.

        Returns:
            The logarithm of the data's density, or for counts of their probability.
        """
        # A loaded fit sets up its problem here, which must not become part of a sampler's trace.
        with jax.ensure_compile_time_eval():
            function, vector = self._likelihood
        loss = self._basis.settings["loss"]
        sizes = {"sigma": sigma, "dispersion": dispersion}
        own = {"negative_binomial": "dispersion"}.get(loss, "sigma" if "squares" in loss else None)
        for name, size in sizes.items():
            if size is not None:
                if name != own:
                    raise InputError(f"The loss {loss!r} has no `{name}`.")
                vector = _with_entries(vector, np.array([-1]), name, size)
        if own == "sigma" and sigma is None and self._basis.optimum.is_exact:
            raise InputError("The fit is exact, so shows no noise. Give its size with `sigma=`.")
        for name, value in by_name("parameters", parameters).items():
            vector = _with_entries(vector, self._unknowns[self._entries(name)], name, value)
        return function(jnp.asarray(vector))

    @fork_guard
    def regimes(
        self,
        runs: int = 200,
        *,
        seed: int = 0,
        of: Callable[[Model], Model] | None = None,
        resample: str = "residuals",
    ) -> pd.Series:
        """The share of bootstrap fits in each long-run regime.

        A fit's regime is the attractor that it reaches from the data's start, or "bistability"
        if it also has a stable equilibrium elsewhere.

        Args:
            runs: The number of bootstrap fits.
            seed: Sets the simulated data.
            of: A function from the fitted model to the one to judge, with the same states: say,
                the model under a fixed dose.
            resample: As for `bootstrap`.

        Returns:
            The shares of "coexistence", "dominance of" each state, "bistability" and "cycles",
            and of any other regime that occurs. They sum to 1.
        """
        # Imported here, so that a plain fit does not wait for the sweep engine to load.
        from jaxgame.fitting.uncertainty._regimes import regimes, usual_regimes

        series = self._of_one_condition()
        values = self._bootstrap(runs, seed, resample)
        labels, model = regimes(self._basis.optimum, values, series, of)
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

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def to_xarray(self) -> xr.Dataset:
        """`fitted`, with the columns of `table` over `parameter`."""
        taken = [name for name in (*self.table, "parameter") if name in self.fitted.variables]
        table = self.table.to_xarray()
        return self.fitted.drop_vars(taken).merge(table).copy(deep=True)

    def _blocks(self) -> Iterator[Block]:
        settings = self._basis.settings
        series = (self._part.joint if self._part else self).fitted.sizes["series"]
        spread = "" if self.dispersion is None else f", dispersion {self.dispersion:.4g}"
        head = [
            f"Fit of {self.count:,} values in {series} series; {settings['level']:.0%} intervals",
            f"Loss ({settings['loss']}) {self.loss:.7g}, AIC {self.aic:.6g}{spread}; "
            f"{self.reached} of {len(self.losses)} starts reached it",
        ]
        if self._part:
            head.insert(0, f"{self._part.condition}, in a fit of all the conditions together")
        return report(head, self.table, self.notes)

    @property
    def _series(self) -> np.ndarray:
        """Where this fit's series are among those of its problem."""
        return self._part.series if self._part else np.arange(self.fitted.sizes["series"])

    @property
    def _unknowns(self) -> np.ndarray:
        """Where the table's rows are among the problem's unknowns."""
        return self._part.unknowns if self._part else np.arange(len(self.table))

    def _notation(self, wanted: Iterable[str]) -> dict[str, dict[str, str]]:
        """How a figure names these estimates. A builder's arguments have no built-in meaning."""
        family = self._basis.optimum.problem.family
        return {} if family.is_built else notation_of(family.example, wanted)

    def _of_one_condition(self) -> np.ndarray:
        """The series, which must have one model between them."""
        if not self._part and len(set(self._basis.settings.get("conditions") or ())) > 1:
            raise InputError(
                "Each condition of this fit has a model of its own. Ask one of them, as in "
                "`fits[condition].model`."
            )
        return self._series

    @functools.cached_property
    def _likelihood(self) -> tuple[Callable[[Array], Array], Any]:
        optimum = self._basis.optimum
        return log_likelihood(optimum), np.append(optimum.values, noise_size(optimum))

    def _bootstrap(self, runs: int, seed: int, resample: str) -> np.ndarray:
        runs, seed = whole("runs", runs, 1, MAX_RUNS), whole("seed", seed, 0)
        whole_series = one_of("resample", resample, ("residuals", "series")) == "series"
        return bootstrap(self._with_noise(), runs, seed, whole_series=whole_series)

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
        index = problem.unknowns.index[np.ix_(self._series, problem.family.slots(name))]
        if index.max() < 0:
            raise unknown("estimated parameter", name, self.table.index)
        return list(np.searchsorted(self._unknowns, np.unique(index[index >= 0])))

    def _entries(self, name: str) -> np.ndarray:
        """The table's row for each entry of a parameter, in order. All must be estimated."""
        if name in self.table.index:
            return np.array(self._rows(name))
        problem = self._basis.optimum.problem
        index = problem.unknowns.index[np.ix_(self._series, problem.family.slots(name))]
        index = index[0] if (index == index[0]).all() else index.ravel()
        if index.min() < 0 or len(set(index)) < len(index):
            raise unknown("estimated parameter", name, self.table.index)
        return np.searchsorted(self._unknowns, index)


def _with_entries(vector: Any, places: np.ndarray, name: str, value: Any) -> Array:
    value = jnp.ravel(floats(name, value))
    if value.size != len(places):
        raise InputError(f"{name!r} has {len(places)} entries; got {value.size}.")
    return jnp.asarray(vector).at[places].set(value)


def part_of(joint: Fit, condition: str) -> Fit:
    """One condition of a fit with shared parameters, under the parameters' plain names."""
    known: Any = joint._basis.unknowns
    series = np.flatnonzero([other == condition for other in joint._basis.settings["conditions"]])
    rows = np.flatnonzero([other in (None, condition) for other in known["conditions"]])
    index = pd.Index([known["names"][i] for i in rows], name="parameter")
    short = dict(zip(joint.table.index[rows], index, strict=True))
    x0 = np.atleast_2d(joint.x0)[series]
    return dataclasses.replace(
        joint,
        x0=x0[0] if len(x0) == 1 else x0,
        table=joint.table.iloc[rows].set_axis(index),
        covariance=pd.DataFrame(joint.covariance.to_numpy()[np.ix_(rows, rows)], index, index),
        flat=[
            {short.get(name, name): change for name, change in direction.items()}
            for direction in joint.flat
            if short.keys() & direction.keys()
        ],
        fitted=joint.fitted.isel(series=series),
        _part=Part(joint, condition, series, rows),
    )


def report(head: list[str], table: pd.DataFrame, notes: list[str]) -> Iterator[Block]:
    """Some lines, a table and notes."""
    yield from (*head, "")
    yield Table.of(table, figures=5).abridged(_MOST_ROWS)
    yield ""
    yield from (textwrap.fill(f"- {note}", 100, subsequent_indent="  ") for note in notes)
