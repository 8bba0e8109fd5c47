"""A fit's model, data and options as plain values, and the way back from them.

Only the package's own models and those written as text are rebuilt from a file, so
opening one runs no one's code.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxgame.common._errors import InputError
from jaxgame.dynamics._solvers import checked_solver
from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._losses import NegativeBinomial
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.uncertainty._optimum import Optimum
from jaxgame.models._checks import checked
from jaxgame.models._model import Model, describe
from jaxgame.models.text._records import recipe_from, record_of

FUNCTION = {"function": True}
"""What stands in a file for a user's function."""
LATER_OPTIONS = {field.name for field in dataclasses.fields(Options) if field.default is None}
"""Those that version 2 of the format added."""
# A model is the one that was fitted if it gives the saved loss to this share, which leaves room for
# another release's solver. An exact fit's loss is all solver's error, so that has an allowance too,
# as a share of the problem's `signal`.
_SAME_LOSS, _SAME_EXACT_LOSS = 1e-4, 1e-10


@contextlib.contextmanager
def reading(what: object) -> Iterator[None]:
    """Turn a file's missing or mistyped parts into an error that says so."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{what} is not a saved fit, or is damaged ({type(error).__name__}: {error!s:.80}). "
            "Give a file written by `fit.save` or `jaxgame fit --out`."
        ) from None


class Live:
    """What a fit made in this process rests on."""

    lacks_code = False

    def __init__(self, optimum: Optimum):
        self.optimum = optimum
        # An option that came after the first format is left out unless it is used.
        settings = vars(optimum.problem.options).items()
        self.settings = {k: v for k, v in settings if v is not None or k not in LATER_OPTIONS}
        unknowns = optimum.problem.unknowns
        self.unknowns = {"conditions": unknowns.conditions, "names": unknowns.short_names}

    @functools.cached_property
    def model(self) -> Model:
        """The fitted model, in the first series' condition."""
        return self.optimum.problem.model(self.optimum.z)

    @property
    def recipe(self) -> dict[str, Any]:
        """All that is needed to set the problem up again, but for users' functions."""
        problem = self.optimum.problem
        family, series, data = problem.family, problem.series, problem.data
        settings = {k: FUNCTION if callable(v) else v for k, v in self.settings.items()}
        columns: Any = series.columns
        if problem.kind in ("counts", "frequencies"):
            states = [self.model.states[i] for i in series.outputs]
            columns = dict(zip(states, columns, strict=True))
        vector = problem.unknowns.vectors(self.optimum.values)[0]
        settings |= {
            "guess": family.split(vector),
            "fixed": list(problem.options.fixed),
            "columns": columns,
            "solver": _solver_name(problem.system.solver),
        }
        return {
            "model": describe(self.model),
            "constructor": record_of(self.model),
            "builder": family.is_built and (record_of(family.source) or True),
            "options": settings,
            "data": {
                "series": series.labels,
                "time": data["time"].values,
                "columns": {k: {"dims": v.dims, "values": v.values} for k, v in data.items()},
            },
        } | ({"unknowns": self.unknowns} if problem.options.conditions else {})


class Restored:
    """What a loaded fit rests on. The problem is set up when it is first needed."""

    def __init__(
        self, recipe: dict[str, Any], values: np.ndarray, results: Any, given: Mapping[str, Any]
    ):
        self.recipe, self._values, self._given = recipe, values, given
        self._loss, self._dispersion = float(results["loss"]), results["dispersion"]
        self.settings, self.unknowns = recipe["options"], recipe.get("unknowns")
        self._needs = [name for name, value in self.settings.items() if value == FUNCTION]
        if recipe["builder"] is True or not (recipe["builder"] or recipe["constructor"]):
            self._needs.append("model")
        self.lacks_code = any(given[name] is None for name in self._needs)

    @functools.cached_property
    @reading("The file")
    def model(self) -> Model:
        """The fitted model."""
        given = self._given["model"]
        if self.recipe["constructor"] is not None:
            return recipe_from(self.recipe["constructor"])()
        if isinstance(given, Model):
            return checked(given).with_parameters(self.recipe["model"]["parameters"])
        return self.optimum.problem.model(self.optimum.z)

    @functools.cached_property
    @reading("The file")
    def optimum(self) -> Optimum:
        """The optimum, checked against the saved loss."""
        if self.lacks_code:
            raise InputError(
                "This fit was made with code of your own, which a saved fit does not hold. Pass it "
                f"again: `jg.load_fit(path, {', '.join(f'{name}=...' for name in self._needs)})`."
            )
        own = {name: self._given[name] for name in self._needs}
        if "model" in own:
            source = own.pop("model")
        else:
            source = recipe_from(self.recipe["builder"]) if self.recipe["builder"] else self.model
        settings = self.settings | own
        saved = self.recipe["data"]
        data = xr.Dataset(
            {k: (v["dims"], np.array(v["values"], float)) for k, v in saved["columns"].items()},
            {"series": saved["series"], "time": saved["time"]},
        )
        problem = FitProblem(source, data, Options(**settings))
        if self._dispersion is not None:
            problem.noise = NegativeBinomial(float(self._dispersion))
        if len(problem.unknowns.names) == len(self._values):
            z = problem.unknowns.position(self._values)
            problem.estimate_sigma(z)
            loss = problem.local(z[None], SolveEffort()).loss[0]
            if (
                abs(loss - self._loss)
                <= _SAME_LOSS * self._loss + _SAME_EXACT_LOSS * problem.signal
            ):
                return Optimum(problem, z)
        raise InputError(
            "This model does not give the saved loss at the saved estimates. Pass `load_fit` the "
            "same model and functions that were fitted."
        )


def _solver_name(solver: Any) -> str | None:
    """The name from which the solver can be made again, or None to have the default used."""
    name = type(solver).__name__
    try:
        return name if type(checked_solver(name)) is type(solver) else None
    except InputError:
        return None
