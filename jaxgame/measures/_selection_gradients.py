"""The selection gradient at many traits of many points, from a fitness or from a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgame.analysis.equilibria._independent_coordinates import Coordinates, coordinates
from jaxgame.analysis.strategies._derivatives import Slopes
from jaxgame.analysis.strategies._fitness import check_smooth, fitness_slopes
from jaxgame.analysis.strategies._invasion import Invasion
from jaxgame.common._arguments import indices
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, Status
from jaxgame.lanes._loop import Direct
from jaxgame.lanes._points import cast, map_arrays, repeated, shared
from jaxgame.measures._attractor import Attractor
from jaxgame.measures._engines import loop_kernel
from jaxgame.measures._measure import Batch, Results, Settings
from jaxgame.models._model import Model, cells_of, space_of
from jaxgame.models._parameters import parameters, resolve, with_whole
from jaxgame.models._tracing import depends_on_time, fingerprint
from jaxgame.models._traits import events_of, is_discrete

# The tolerance of a resident's run, and the error of a mean over its cycle, with room to spare.
_RTOL, _ERROR_OF_MEANS = 1e-9, 3e-8
# On a cycle the gradient's slope is a central difference over this part of the span. Its rounding
# is then 1e-4 at worst, and its truncation far less.
_APART = 3e-4


def _rows(tree: Any, rows: np.ndarray) -> Any:
    """`rows_of`, which here has many rows for each point, and so must not copy what they share."""
    return map_arrays(lambda a: a[rows] if a.strides[0] else shared(a[0], len(rows)), tree)


class OfFitness:
    """For an `InvasionFitness`."""

    no_value = "The fitness has no value"
    finest_at_edge = 0.0

    def __init__(self, model: Model, span: tuple[float, float], settings: Settings):
        example, self._threads = (cast(model), np.zeros(()), np.zeros(())), settings.threads
        self._kernel, self.engine, self.reason = loop_kernel(
            Direct(fitness_slopes), example, settings, code=fingerprint(model)
        )
        check_smooth(lambda x, y: self._kernel((repeated(example[0], len(x)), x, y)), span)

    def __call__(self, batch: Batch, rows: np.ndarray, trait: np.ndarray) -> Slopes:
        return self._kernel((_rows(cast(batch.model), rows), trait, trait), threads=self._threads)


class OfResidents:
    """For a model of resident and mutant. The resident runs alone from `x0` to its attractor."""

    no_value = "The resident dies out or does not settle"
    # Nearer than this to where it dies out, the resident takes too long to settle.
    finest_at_edge = 1e-5

    def __init__(
        self,
        model: Model,
        x0: np.ndarray,
        span: tuple[float, float],
        settings: Settings,
        *,
        traits: tuple[str, str],
        resident: Sequence[str],
        mutant: Sequence[str],
    ):
        if depends_on_time(model) or events_of(model):
            raise InputError(
                "Singular strategies need a model that does not depend on time and has no events. "
                "`jg.plot.invasibility` draws the invasion rates of any model."
            )
        if cells_of(model):
            raise InputError(
                "Singular strategies need a model without patches or cells. For a few patches, "
                "give each its own states in a `jg.ODE`, and list the mutant's in `mutant`."
            )
        self._refs = [resolve(model, name) for name in traits]
        if self._refs[0] == self._refs[1] or any(ref.shape for ref in self._refs):
            raise InputError(f"`traits` must name two different single numbers; got {traits}.")
        for end in span:
            model.with_parameters(dict.fromkeys(traits, end))  # It checks their ranges.
        self._resident = indices("state", resident, model.states)
        self.mutant = indices("state", mutant, model.states)
        if set(self._resident) & set(self.mutant) or x0[self.mutant].any():
            raise InputError("`mutant` must name states that are 0 in `x0`, and `resident` others.")
        coords = Coordinates(space_of(model)) if is_discrete(model) else coordinates(model)
        invasion = Invasion(traits, tuple(self.mutant), coords)
        self._span, self._threads = span, settings.threads

        code, example = fingerprint(model), (cast(model), np.array(np.mean(span)), x0)
        faults = loop_kernel(Direct(Invasion.faults, (invasion,)), example, settings, code=code)[0]
        _check_roles(traits, *faults(repeated(example, 1)))
        at_rest = Direct(Invasion.at_rest, (invasion,))
        self._at_rest = loop_kernel(at_rest, (*example, x0), settings, code=code)[0]
        # With several stages, the rate on a cycle is a Floquet exponent, and no mean.
        observe = invasion.along_orbit if len(self.mutant) == 1 else None
        self._plan = Attractor(observe=observe, rtol=_RTOL)._plan(model, x0, settings)
        self.engine, self.reason = self._plan.engine, self._plan.reason

    def _runs(self, batch: Batch, rows: np.ndarray, trait: np.ndarray) -> tuple[Batch, Results]:
        model, x0, index = _rows((cast(batch.model), batch.x0, batch.index), rows)
        whole = {ref.name: np.array(parameters(model)[ref.name]) for ref in self._refs}
        for ref in self._refs:
            np.moveaxis(whole[ref.name], 0, -1)[ref.index] = trait
        residents = Batch(with_whole(model, whole), x0, index)
        runs = self._plan.run(residents)
        done = runs["status"] == Status.OK
        runs["gone"] = done & ~runs["survives"][:, self._resident].any(1)
        runs["gone"] |= runs["outcome"] == Outcome.DIVERGED
        regular = np.isin(runs["outcome"], [Outcome.EQUILIBRIUM, Outcome.CYCLE, Outcome.NEUTRAL])
        runs["settled"] = done & regular & ~runs["gone"]
        return residents, runs

    def __call__(self, batch: Batch, rows: np.ndarray, trait: np.ndarray) -> Slopes:
        residents, runs = self._runs(batch, rows, trait)
        table = np.full((len(Slopes._fields), len(rows)), np.nan)
        left = runs["settled"].copy()
        if len(resting := np.flatnonzero(left & (runs["outcome"] == Outcome.EQUILIBRIUM))):
            point = _rows((residents.model, trait, residents.x0, runs["x_mean"]), resting)
            slopes, regular = self._at_rest(point, threads=self._threads)
            table[:, resting[regular]] = np.array(slopes)[:, regular]
            left[resting[regular]] = False
        if left.any() and "slopes" in runs:
            table[:, left] = self._of_means(batch, rows[left], trait[left], runs["slopes"][left])
        slopes = Slopes(*table)
        unknown = np.isnan(slopes.gradient + slopes.slope)
        slopes.gradient[unknown] = np.nan
        slopes.gradient_error[unknown] = np.where(runs["gone"][unknown], 0, np.inf)
        return slopes

    def _of_means(
        self, batch: Batch, rows: np.ndarray, trait: np.ndarray, means: np.ndarray
    ) -> Slopes:
        """From the means over each attractor, and over those of a resident to either side."""
        gradient, curvature, *squares = means.T
        width = self._span[1] - self._span[0]
        sides = np.clip(trait + _APART * width * np.array([[-1], [1]]), *self._span)
        runs = self._runs(batch, np.tile(rows, 2), sides.ravel())[1]
        settled = runs["settled"].reshape(2, -1)
        beside = np.where(settled, runs["slopes"][:, 0].reshape(2, -1), gradient)
        (apart,) = np.diff(np.where(settled, sides, trait), axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            slope = (beside[1] - beside[0]) / apart
            size, bend = np.sqrt(np.abs(squares))
            error = _ERROR_OF_MEANS * (size + np.abs(trait * slope))
            return Slopes(gradient, slope, curvature, error, error / apart, _ERROR_OF_MEANS * bend)


def _check_roles(traits: tuple[str, str], arises: np.ndarray, has_effect: np.ndarray) -> None:
    if arises.any():
        raise InputError(
            "The mutant arises where it is absent, so it has no rate of invasion. Leave mutation "
            "out of the model, and name all of the mutant's states in `mutant`."
        )
    if has_effect.any():
        raise InputError(
            f"{traits[1]!r} changes the model while the mutant is absent, so it is not the "
            "mutant's trait. `traits` names the resident's first, and then the mutant's."
        )
