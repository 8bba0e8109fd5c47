"""Any model, with some of its parameters set by an environment that jumps at random."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import by_name, whole
from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.models._checks import checked
from jaxgame.models._declarations import (
    NO_DRIFT_WHEN_SWITCHING,
    Aspect,
    Constraint,
    Environment,
    Notation,
    Traits,
    bound,
    declared,
)
from jaxgame.models._model import Model, Wrapper
from jaxgame.models._parameters import (
    Ref,
    aliases,
    fault_of,
    in_range,
    parameters,
    ranges,
    resolve,
    with_whole,
)
from jaxgame.models._ranges import NONNEGATIVE, Range
from jaxgame.models._tracing import dynamics
from jaxgame.models._traits import environment_of, events_of, is_discrete


@final
class Switching(Wrapper):
    """A model whose parameters jump between given values, at exponentially distributed times.

    The environment is a Markov chain of its own, and no state of the model. Its jumps are exact:
    no step passes over one. `sample` and `Ensemble` run it; tools that know no chance refuse it.

    The parameters are the wrapped model's, `rate`, and the lists of values, as in `"values.K[0]"`.

    Args:
        model: Differential equations, with or without noise, or a model that counts individuals.
        values: For each parameter that jumps, its value in each environment: `{"K": [50, 450]}`.
        rate: How often the environment is left, for any other alike: one number, or one for each
            environment. Or a matrix, with the rate from `i` to `j` at `[i, j]`; its diagonal is not
            used, and may be that of a generator.
        start: The number of the environment at time 0. By default each run draws it from the
            chain's stationary distribution.

    Examples:
        Feast and famine. The population stays between the two capacities:

        >>> logistic = jg.ODE(lambda t, x, p: x * (1 - x / p["K"]), "n", {"K": 1}, population=True)
        >>> seasons = jg.Switching(logistic, {"K": [50, 450]}, rate=2)
        >>> runs = jg.sample(seasons, [100], t1=20, runs=100)
        >>> print(50 < runs.x.min(), runs.x.max() < 450)
        True True
    """

    values: dict[str, Array]
    rate: Float[Array, "..."]
    start: int | None = eqx.field(static=True)
    _count: int = eqx.field(static=True)
    _refs: tuple[tuple[str, Ref], ...] = eqx.field(static=True)
    """What each list of values sets, with a whole array before its own entries."""
    _rate_axes: int = eqx.field(static=True)
    _alters: ClassVar[Aspect] = Aspect.EQUATIONS

    __notation__ = (Notation("rate", r"\nu", "switching rate"),)

    def __init__(
        self,
        model: Model,
        values: Mapping[str, Numbers],
        rate: Numbers,
        *,
        start: int | None = None,
    ):
        self.model = _suitable(model)
        self.values = {k: floats(f"values[{k!r}]", v) for k, v in by_name("values", values).items()}
        refs = {name: resolve(self.model, name) for name in sorted(self.values)}
        self._count = _count_environments(self.values, refs)
        self._refs = tuple(sorted(refs.items(), key=lambda item: len(item[1].index)))
        self.rate = _checked_rate(rate, self._count)
        self._rate_axes = self.rate.ndim
        self.start = None if start is None else whole("start", start, 0, self._count - 1)

    def __traits__(self) -> Traits:
        environment = Environment(
            count=self._count,
            at=bound(Switching._at, self),
            rates=bound(Switching._rates, self),
            start=self.start,
            check_free=bound(Switching._check_free, self),
        )
        # Noise is not lost: it is asked of the model in each environment.
        traits = declared(self.model).but(noise=None).passed_on(self._alters)
        return traits.constrained(bound(Switching._constraints, self)).but(
            environment=environment, equations=bound(Switching._equations, self), per_capita=False
        )

    def _at(self, now: Any) -> Model:
        """The wrapped model in one environment: a traced one, or with leading axes a plain one."""
        whole, lead = parameters(self.model), self.rate.ndim - self._rate_axes
        for name, ref in self._refs:
            value, old = _entry(self.values[name], now, lead), whole[ref.name]
            value = value[(..., *[None] * (lead + len(ref.shape) - value.ndim))]
            part = (*[slice(None)] * lead, *ref.index)
            if is_traced((value, old)):
                whole[ref.name] = jnp.asarray(old).at[part].set(value)
            else:
                new: Any = np.array(old)
                new[part], whole[ref.name] = value, new
        return with_whole(self.model, whole)

    def _check_free(self, name: str, asked: Ref) -> None:
        for key, ref in self._refs:
            if (asked.name, asked.index[: len(ref.index)]) == (ref.name, ref.index):
                raise InputError(
                    f"The environment sets {key!r}, so a value for {name!r} would change nothing. "
                    f"Its value in the first environment is 'values.{key}[0]', and so on."
                )

    def with_parameters(self, values: Mapping[str, Numbers]) -> Self:
        """A copy with new values, such as `{"rate": 3, "values.K[0]": 40}`. Works under `jit`."""
        new = super().with_parameters(values)
        for name in values:
            # A model's own values pass, so that all of them can be read and put back.
            before, after = self.parameter(name), new.parameter(name)
            if is_traced((before, after)) or not np.array_equal(before, after):
                self._check_free(name, resolve(self, name))
        return new

    def _rates(self) -> Any:
        others = 1 - np.eye(self._count)
        if self._rate_axes == 2:
            return self.rate * others
        return self.rate[(..., *[None] * (2 - self._rate_axes))] * (others / (self._count - 1))

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        return [
            Constraint(in_range(self._at(k), leading_axes), functools.partial(self._fault, k))
            for k in range(self._count)
        ]

    def _fault(self, environment: int) -> str:
        return f"In environment {environment}: {fault_of(self._at(environment))}"

    @property
    def ranges(self) -> dict[str, Range]:
        return ranges(self.model) | {"rate": NONNEGATIVE}

    def _equations(self, t: Array, x: Array) -> Any:
        start = np.array(-1 if self.start is None else self.start)
        return dynamics(t, x, self._at(0)), self._rates(), self.values, start

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        raise InputError(NO_DRIFT_WHEN_SWITCHING)


def _entry(values: Any, now: Any, leading_axes: int) -> Any:
    """One environment's value. Selects vectorise, where a look-up would not."""
    if not is_traced(now):
        return values[(*[slice(None)] * leading_axes, int(now), ...)]
    found = values[0]
    for k in range(1, len(values)):
        found = jnp.where(now == k, values[k], found)
    return found


def _suitable(model: Any) -> Model:
    model = checked(model, chance=True)
    if is_discrete(model) or events_of(model):
        raise InputError("`Switching` takes a model in continuous time, without events.")
    if environment_of(model) is not None:
        raise InputError(
            "The model switches already. Give one `jg.Switching` an environment for each "
            "combination of values, and a matrix of rates."
        )
    if "rate" in {*parameters(model), *aliases(model)}:
        raise InputError("The model already has a parameter 'rate'. Use another name.")
    return model


def _count_environments(values: Mapping[str, Array], refs: Mapping[str, Ref]) -> int:
    """How many there are, if every parameter has a value in each."""
    if not values:
        raise InputError("`values` is empty. Name a parameter, as in {'K': [50, 450]}.")
    if len(set(refs.values())) < len(refs):
        raise InputError(f"Two of {list(refs)} are the same parameter. Keep one.")
    for name, array in values.items():
        if not array.ndim or len(array) < 2 or array.shape[1:] not in ((), refs[name].shape):
            raise InputError(
                f"`values[{name!r}]` has shape {array.shape}; give a list with a value of shape "
                f"{refs[name].shape} for each of two or more environments."
            )
    counts = {name: len(array) for name, array in values.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"Each list in `values` needs a value for each environment; got {counts}.")
    return max(counts.values())


def _checked_rate(given: Any, count: int) -> Array:
    rate = floats("rate", given)
    if rate.shape not in ((), (count,), (count, count)):
        raise InputError(
            f"`rate` has shape {rate.shape}, but there are {count} environments. Give one number, "
            f"one for each, or a matrix of shape {(count, count)}."
        )
    if rate.ndim < 2:
        return rate
    return floats("rate", (jnp if is_traced(rate) else np).where(np.eye(count), 0, rate))
