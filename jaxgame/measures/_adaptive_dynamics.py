"""Singular strategies: those of one fitness or model, and those at each point of a sweep."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, final

import numpy as np

from jaxgame.analysis.strategies._fitness import Fitness, InvasionFitness
from jaxgame.analysis.strategies._singular_result import IN_DOUBT, SingularStrategies, described
from jaxgame.analysis.strategies._singular_search import SingularKind, Survey, search
from jaxgame.common._arguments import names, whole
from jaxgame.common._arrays import floats, is_traced, require_float64
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._status import Status, flag_attributes
from jaxgame.common._types import State, Vector
from jaxgame.lanes._forks import fork_guard
from jaxgame.lanes._points import cast, repeated
from jaxgame.measures._measure import (
    Batch,
    Measure,
    Plan,
    Results,
    Settings,
    Variable,
    blank,
    in_pieces,
)
from jaxgame.measures._selection_gradients import OfFitness, OfResidents
from jaxgame.measures._ways import ways_for
from jaxgame.models._checks import checked, checked_state
from jaxgame.models._model import Model
from jaxgame.models._tracing import closes_over_traced

# The steps for one fitness, and for one model, each of whose nodes costs a run.
_STEPS_OF_FITNESS, _STEPS_OF_MODEL = 1024, 128
_MOST_STEPS, _MOST_PLACES = 2**20, 1024
# Points are taken so many nodes at a time, so that NumPy's passes over them stay in the cache.
_NODES = 2**16
_ROLES = "`traits`, `resident` and `mutant`"


@final
@dataclasses.dataclass(frozen=True)
class AdaptiveDynamics(Measure):
    """The singular strategies at each point, and their kinds, as `singular_strategies` finds them.

    In the model's place, the sweep takes a fitness whose further arguments are the axes; or a model
    of resident and mutant, with its `x0`.

    Variables:

    - `singular_count`: how many there are.
    - `singular_x` (singular): each one's trait, in rising order, or NaN.
    - `singular_kind` (singular): a code, named in the attribute `flag_meanings`.
    - `selection_gradient` (end): at the `"low"` and the `"high"` end of the span, or of the part
      of it where the resident persists.

    The status is `UNDECIDED` where one may be missing, and `NOT_FINITE` where a fitness has no
    value at all. A resident that persists nowhere has a count of 0, and no gradient.

    Args:
        span: The lowest and the highest trait.
        traits: For a model, as in `singular_strategies`.
        resident: Likewise.
        mutant: Likewise.
        steps: How many steps the span is first cut into.
        places: The length of `singular`. A point with more gets the status `TOO_LARGE`.

    Examples:
        Similar types compete, over a range `width`, for a resource whose own width is 1. The
        population branches if that range is the narrower.

        >>> def fitness(x, y, width):
        ...     return 1 - jnp.exp((y**2 - x**2 - (y - x) ** 2 / width**2) / 2)
        >>> ds = jg.sweep(fitness, {"width": [0.5, 2]}, measure=jg.AdaptiveDynamics((-1, 2)))
        >>> kinds = ds.singular_kind.attrs["flag_meanings"].split()
        >>> [kinds[code] for code in ds.singular_kind.values[:, 0]]
        ['BRANCHING', 'CSS']
    """

    span: Vector
    _: dataclasses.KW_ONLY
    traits: Sequence[str] | None = None
    resident: str | Sequence[str] | None = None
    mutant: str | Sequence[str] | None = None
    steps: int = 64
    places: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "span", as_span(self.span))
        object.__setattr__(self, "steps", whole("steps", self.steps, 1, _MOST_STEPS))
        object.__setattr__(self, "places", whole("places", self.places, 1, _MOST_PLACES))
        roles = {name: getattr(self, name) for name in ("traits", "resident", "mutant")}
        if any(given is not None for given in roles.values()):
            for name, given in roles.items():
                if given is None or not (listed := tuple(names(name, given))):
                    raise InputError(f"A model needs all of {_ROLES}, and `{name}` is missing.")
                object.__setattr__(self, name, listed)
            if len(self.traits or ()) != 2:
                raise InputError("`traits` must name two parameters: the resident's, the mutant's.")

    def _needs_start(self, model: Model) -> bool:
        return self.traits is not None

    def _as_model(self, given: Any, axes: Mapping[str, Any]) -> Any:
        is_fitness = self.traits is None and callable(given) and not isinstance(given, Model)
        return InvasionFitness(given, axes) if is_fitness else given

    def _gradients(self, model: Model, x0: Any, settings: Settings) -> OfFitness | OfResidents:
        require_float64("Finding singular strategies")
        span, settings = as_span(self.span), dataclasses.replace(settings, dtype="float64")
        if isinstance(model, InvasionFitness) and self.traits is None:
            return OfFitness(model, span, settings)
        if self.traits is None:
            raise InputError(
                f"A model of resident and mutant needs {_ROLES}: the two parameters that are their "
                "traits, and their states. Or give a function `fitness(resident, mutant)`."
            )
        roles: Any = {"traits": self.traits, "resident": self.resident, "mutant": self.mutant}
        return OfResidents(model, np.asarray(x0, float), span, settings, **roles)

    def _survey(self, gradients: OfFitness | OfResidents, batch: Batch) -> Survey:
        evaluate = functools.partial(gradients, batch)
        return search(
            evaluate, len(batch), as_span(self.span), self.steps, gradients.finest_at_edge
        )

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        gradients = self._gradients(model, x0, settings)
        each: dict[str, Any] = {"dims": ("singular",), "shape": (self.places,)}
        kinds = flag_attributes(SingularKind)
        variables = {
            "singular_count": Variable(dtype=np.int16, missing=-1),
            "singular_x": Variable(**each),
            "singular_kind": Variable(**each, dtype=np.int8, missing=0, attrs=kinds),
            "selection_gradient": Variable(("end",), (2,)),
        }

        def piece(batch: Batch) -> Results:
            results = _tabulated(self._survey(gradients, batch), variables)
            status = results["status"]
            if isinstance(gradients, OfFitness):
                status[np.isnan(results["selection_gradient"][:, 0])] = Status.NOT_FINITE
            elif batch.x0 is not None:
                status[batch.x0[:, gradients.mutant].any(1)] = Status.INVALID
            for name, variable in variables.items():
                results[name][(status != Status.OK) & (status != Status.UNDECIDED)] = (
                    variable.missing
                )
            return results

        run = functools.partial(in_pieces, piece, size=max(_NODES // self.steps, 1))
        coords = {"singular": np.arange(self.places), "end": ["low", "high"]}
        return Plan(variables, run, gradients.engine, gradients.reason, coords=coords)


def _tabulated(survey: Survey, variables: dict[str, Variable]) -> Results:
    zeros, _, gradient, in_doubt = survey
    results, (places,) = blank(variables, len(gradient), Status.OK), variables["singular_x"].shape
    count = np.bincount(zeros.model, minlength=len(gradient))
    place = np.minimum(
        np.arange(len(zeros.x)) - np.searchsorted(zeros.model, zeros.model), places - 1
    )
    results["singular_count"][:] = count
    results["singular_x"][zeros.model, place] = zeros.x
    results["singular_kind"][zeros.model, place] = zeros.kind
    known = ~np.isnan(gradient)
    ends = np.column_stack([known.argmax(1), -1 - known[:, ::-1].argmax(1)])
    results["selection_gradient"][:] = np.take_along_axis(gradient, ends, 1)
    results["status"][in_doubt] = Status.UNDECIDED
    results["status"][count > places] = Status.TOO_LARGE
    return results


def as_span(span: Any) -> tuple[float, float]:
    """The lowest and the highest trait, checked."""
    if not is_traced(span) and (ends := np.asarray(floats("span", span), float)).shape == (2,):
        low, high = ends.tolist()
        if 0 < high - low < np.inf:
            return low, high
    raise InputError(f"`span` must be two finite numbers (low, high), in order; got {span!r:.80}.")


@fork_guard
def singular_strategies(
    fitness: Fitness | Model,
    span: Vector,
    *,
    traits: Sequence[str] | None = None,
    resident: str | Sequence[str] | None = None,
    mutant: str | Sequence[str] | None = None,
    x0: State | None = None,
    steps: int | None = None,
) -> SingularStrategies:
    """Find and classify the traits at which the selection gradient is zero.

    Derivatives are by autodiff. The span is cut into steps, which are halved wherever the gradient
    and its slope leave room for a zero. So close pairs, double zeros and those at the ends are
    found. A feature far narrower than a step, with no trace at its ends, needs more `steps`.

    Args:
        fitness: A `jax.numpy` function of `(resident, mutant)`, two traits, that gives the rare
            mutant's growth rate. Its payoff, or its number of offspring, does as well. Or a model
            of both types, in continuous or discrete time, with the next four arguments.
        span: The lowest and the highest trait.
        traits: The two parameters that are the resident's trait and the mutant's.
        resident: The resident's state, or its states.
        mutant: The mutant's. With several, such as life stages, the resident must come to rest.
        x0: A start with no mutant. The resident's attractor, a point or a cycle, is that of this
            start.
        steps: How many steps the span is first cut into: 1,024 by default, and 128 for a model.

    Returns:
        A sequence of `SingularStrategy` that prints as a table. If one may be missing, there is a
        warning.

    Raises:
        SolveError: If there is no trait at which the fitness has a value, or the resident persists.

    Examples:
        In this snowdrift game the population moves to an investment of 0.6, and there splits:

        >>> def payoff(x, y):
        ...     return 6 * (x + y) - 1.4 * (x + y) ** 2 - 4.56 * y + 1.6 * y**2
        >>> jg.singular_strategies(payoff, (0, 1))
        x    kind       slope  curvature
        0.6  branching  -2.4   0.4
    """
    is_model = isinstance(fitness, Model)
    if not is_model and not callable(fitness):
        raise InputError(
            f"`fitness` must be a function of (resident, mutant); got {fitness!r:.80}."
        )
    if not is_model and any(given is not None for given in (traits, resident, mutant, x0)):
        raise InputError(f"`x0`, {_ROLES} go with a model, and `fitness` is a function.")
    steps = (_STEPS_OF_MODEL if is_model else _STEPS_OF_FITNESS) if steps is None else steps
    measure = AdaptiveDynamics(span, traits=traits, resident=resident, mutant=mutant, steps=steps)
    model = checked(measure._as_model(fitness, {}))
    if is_traced((model, x0)) or closes_over_traced(model):
        raise InputError(
            "`singular_strategies` returns a list of any length, so it cannot run under jit, vmap "
            "or grad. Sweep with `jg.AdaptiveDynamics`."
        )
    start = None if traits is None else np.asarray(checked_state(model, x0))
    gradients = measure._gradients(model, start, Settings(ways=ways_for(model, steps)))
    survey = measure._survey(gradients, Batch(*repeated((cast(model), start, np.array(0)), 1)))
    if np.isnan(survey.gradient).all():
        raise SolveError(f"{gradients.no_value} at every trait that was tried. Check `span`.")
    if survey.in_doubt[0]:
        warnings.warn(IN_DOUBT, stacklevel=3)
    return described(survey, gradients.no_value)
