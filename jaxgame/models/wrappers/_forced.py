"""Any model, with some of its parameters multiplied by a function of time."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.common._arrays import floats, is_traced, scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Scalar, State, Times, Vector
from jaxgame.models._checks import checked
from jaxgame.models._declarations import Aspect, Constraint, Notation, Traits, bound, declared
from jaxgame.models._model import Model, Wrapper, field, rates
from jaxgame.models._parameters import (
    aliases,
    fault_of,
    in_range,
    parameters,
    ranges,
    resolve,
    with_whole,
)
from jaxgame.models._ranges import NONNEGATIVE, POSITIVE, Range
from jaxgame.models._tracing import depends_on_time, dynamics
from jaxgame.models._traits import coupling_of, environment_of, events_of, is_discrete, noise_of


class Forced(Wrapper):
    """What `Seasonal` and `Scheduled` share. Checks take parameters with leading axes."""

    parameters: tuple[str, ...] = eqx.field(static=True)
    _alters: ClassVar[Aspect] = Aspect.EQUATIONS

    def __traits__(self) -> Traits:
        traits, own = super().__traits__(), type(self)
        inner = declared(self.model)
        if inner.coupling is not None:
            traits = traits.but(coupling=bound(own._coupling, self))
        if inner.noise is not None:
            noise = inner.noise._replace(
                size=lambda t, x: self._noise(t).size(t, x),
                mix=lambda t, z: self._noise(t).mix(t, z),
            )
            traits = traits.but(noise=noise, equations=bound(own._equations, self), refusal="")
        return traits.constrained(bound(own._constraints, self))

    def _noise(self, t: ArrayLike) -> Any:
        return noise_of(self._scaled(self._factor(t)))

    def _equations(self, t: Array, x: Array) -> Any:
        return dynamics(t, x, self._scaled(self._factor(t)))

    def _coupling(self, t: ArrayLike) -> Any:
        return coupling_of(self._scaled(self._factor(t)), t)

    @abc.abstractmethod
    def _factor(self, t: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def _extremes(self) -> tuple[Any, Any]:
        """The least and the greatest factor."""

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        """The wrapped model must be valid at both extremes of the factor."""
        return [
            Constraint(
                in_range(self._scaled(factor), leading_axes), functools.partial(self._fault, factor)
            )
            for factor in self._extremes()
        ]

    def _fault(self, factor: Any) -> str:
        return f"When multiplied by {float(factor):g}: {fault_of(self._scaled(factor))}"

    def _scaled(self, factor: Any) -> Model:
        """The wrapped model with the forced entries multiplied, each once however it is named."""
        whole, lead = parameters(self.model), np.ndim(factor)
        where: Any = jnp.where if is_traced((factor, whole)) else np.where
        single = with_whole(self.model, {n: np.zeros(v.shape[lead:]) for n, v in whole.items()})
        masks: dict[str, np.ndarray] = {}
        for ref in (resolve(single, name) for name in self.parameters):
            masks.setdefault(ref.name, np.zeros(whole[ref.name].shape[lead:], bool))
            masks[ref.name][ref.index] = True
        for name, mask in masks.items():
            scaled = whole[name] * factor[(..., *[None] * mask.ndim)]
            whole[name] = where(mask, scaled, whole[name])
        return with_whole(self.model, whole)

    @property
    def ranges(self) -> dict[str, Range]:
        return {"forcing_period": POSITIVE, "times": NONNEGATIVE} | ranges(self.model)

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return rates(self._scaled(self._factor(t)), t, jnp.asarray(x) * 1.0)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return field(self._scaled(self._factor(t)), t, jnp.asarray(x) * 1.0)


def _wrapped(model: Any, names: Any, own: Sequence[str]) -> tuple[Model, tuple[str, ...]]:
    """The model and the names of the parameters to force, checked. `own` are the wrapper's."""
    if isinstance(model, Model) and events_of(model):
        raise InputError("Force the model first, and then give it events with `jg.Hybrid`.")
    model = checked(model, chance=True)
    if environment_of(model) is not None:
        raise InputError("Force the model first, and then put `jg.Switching` round it.")
    if is_discrete(model) or depends_on_time(model):
        raise InputError(
            "Only a model in continuous time that does not yet depend on time can be forced. "
            "Write the dependence on `t` into the function of a `jg.ODE` or a `jg.Map`."
        )
    listed = tuple(names) if isinstance(names, list | tuple) else (names,)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f"`parameters` must be names, such as ['r1']; got {names!r:.80}.")
    for name in listed:
        resolve(model, name)
    for name in set(own) & {*parameters(model), *aliases(model)}:
        raise InputError(f"The model already has a parameter {name!r}. Use another name.")
    return model, listed


@final
class Seasonal(Forced):
    """A model some of whose parameters are multiplied by 1 + a sin(2πt/T + φ).

    The model's parameters keep their names, and are the means over a season. To sweep a or T,
    name `"amplitude"` or `"forcing_period"`: in a game of two strategies, `"a"` is a payoff.

    Args:
        model: A model in continuous time that does not depend on time. Of a stochastic model,
            the deterministic limit is forced.
        parameters: The paths or aliases of the parameters that vary, such as `["payoff", "r1"]`.
        amplitude: a. The parameters must stay in their ranges all through the season.
        forcing_period: T.
        phase: φ, in radians.

    Examples:
        >>> growth = jg.LotkaVolterra([2], [[1]])
        >>> seasons = jg.Seasonal(growth, "r1", amplitude=0.5, forcing_period=4)
        >>> print(seasons.per_capita(1, np.zeros(1)))  # At the height of the season.
        [3.]
    """

    amplitude: Float[Array, ""]
    forcing_period: Float[Array, ""]
    phase: Float[Array, ""]

    __notation__ = (
        Notation("amplitude", "", "forcing amplitude"),
        Notation("forcing_period", "T", "forcing period"),
        Notation("phase", r"\varphi", "forcing phase"),
    )

    def __init__(
        self,
        model: Model,
        parameters: str | Sequence[str],
        amplitude: Scalar,
        forcing_period: Scalar,
        *,
        phase: Scalar = 0,
    ):
        own = ("amplitude", "forcing_period", "phase")
        self.model, self.parameters = _wrapped(model, parameters, own)
        self.amplitude = scalar("amplitude", amplitude)
        self.forcing_period = scalar("forcing_period", forcing_period)
        self.phase = scalar("phase", phase)

    def _factor(self, t: ArrayLike) -> Array:
        return 1 + self.amplitude * jnp.sin(2 * np.pi / self.forcing_period * t + self.phase)

    def _extremes(self) -> tuple[Any, Any]:
        return 1 - abs(self.amplitude), 1 + abs(self.amplitude)


@final
class Scheduled(Forced):
    """A model some of whose parameters are multiplied by a factor that changes at given times.

    The factor is 1 until `times[0]`, and `factors[k]` from `times[k]` on. Steps are kept shorter
    than the shortest stretch, so none is missed. For a jump in the state, see `Event`.

    Args:
        model: As for `Seasonal`.
        parameters: The paths or aliases of the parameters that vary.
        times: When the factor changes, in increasing order from 0 on.
        factors: One for each time. `[1, 0]` switches a dose on and then off.
        forcing_period: If given, the schedule starts again after this time.

    Examples:
        >>> growth = jg.LotkaVolterra([2], [[1]])
        >>> drought = jg.Scheduled(growth, "r1", times=[10, 20], factors=[0.25, 1])
        >>> [float(drought.per_capita(t, np.zeros(1))[0]) for t in (5, 15, 25)]
        [2.0, 0.5, 2.0]
    """

    times: Float[Array, " change"]
    factors: Float[Array, " change"]
    forcing_period: Float[Array, ""] | None

    __notation__ = (
        Notation("times", "t", "time of change"),
        Notation("factors", "f", "factor"),
        Notation("forcing_period", "T", "forcing period"),
    )

    def __init__(
        self,
        model: Model,
        parameters: str | Sequence[str],
        times: Times,
        factors: Vector,
        *,
        forcing_period: Scalar | None = None,
    ):
        own = ("times", "factors", "forcing_period")
        self.model, self.parameters = _wrapped(model, parameters, own)
        self.times, self.factors = floats("times", times), floats("factors", factors)
        repeats = forcing_period is not None
        self.forcing_period = scalar("forcing_period", forcing_period) if repeats else None
        if self.times.ndim != 1 or not self.times.size or self.times.shape != self.factors.shape:
            raise InputError(
                "`times` and `factors` must be lists of the same length; they have shapes "
                f"{self.times.shape} and {self.factors.shape}."
            )

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        ordered = (self.times[..., 1:] > self.times[..., :-1]).all(-1)
        if self.forcing_period is not None:
            ordered = ordered & (self.times[..., -1] < self.forcing_period)
        message = "`times` must increase, and stay below any `forcing_period`."
        return [Constraint(ordered, message), *super()._constraints(leading_axes)]

    @property
    def max_step(self) -> Array:
        """Half of the shortest stretch, so that some step lands inside each."""
        edges = self.times
        if self.forcing_period is not None:
            edges = jnp.concatenate([jnp.zeros(1, edges.dtype), edges, self.forcing_period[None]])
        stretches = jnp.diff(edges)
        return jnp.min(jnp.where(stretches > 0, stretches, np.inf), initial=np.inf) / 2

    @property
    def settle_after(self) -> Array | None:
        return self.times[-1] if self.forcing_period is None else None

    def _factor(self, t: ArrayLike) -> Array:
        if self.forcing_period is not None:
            t = t - self.forcing_period * jnp.floor(t / self.forcing_period)
        factor = jnp.ones((), self.factors.dtype)
        for time, value in zip(self.times, self.factors, strict=True):
            factor = jnp.where(t >= time, value, factor)
        return factor

    def _extremes(self) -> tuple[Any, Any]:
        return self.factors.min(-1), self.factors.max(-1)
