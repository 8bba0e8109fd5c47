"""Any model, with some of its parameters multiplied by a function of time."""

import abc
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgame.common._arrays import floats, is_traced, scalar
from jaxgame.common._errors import InputError
from jaxgame.models._checks import checked
from jaxgame.models._model import Model, Wrapper, field, has_per_capita, rates
from jaxgame.models._parameters import (
    aliases,
    check_parameters,
    in_range,
    parameters,
    ranges,
    resolve,
    with_whole,
)
from jaxgame.models._ranges import NONNEGATIVE, POSITIVE, Range
from jaxgame.models._tracing import depends_on_time
from jaxgame.models.user._map import Map
from jaxgame.models.wrappers._events import Hybrid


class Forced(Wrapper):
    """What `Seasonal` and `Scheduled` share. Checks take parameters with leading axes."""

    parameters: tuple[str, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def _factor(self, t: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def _extremes(self) -> tuple[Any, Any]:
        """The least and the greatest factor."""

    def _check_jointly(self) -> None:
        for factor in self._extremes():
            try:
                check_parameters(self._scaled(factor))
            except InputError as error:
                raise InputError(f"When multiplied by {float(factor):g}: {error}") from None

    def _jointly_valid(self) -> Any:
        low, high = (in_range(self._scaled(f), np.ndim(f)) for f in self._extremes())
        return low & high

    def _scaled(self, factor: Any) -> Model:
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

    @property
    def _has_per_capita(self) -> bool:
        return has_per_capita(self.model)

    @property
    def _lingers_when_full(self) -> bool:
        return getattr(self.model, "_lingers_when_full", True)

    def per_capita(self, t: ArrayLike, x: Array) -> Array:
        return rates(self._scaled(self._factor(t)), t, jnp.asarray(x) * 1.0)

    def vector_field(self, t: ArrayLike, x: ArrayLike) -> Array:
        return field(self._scaled(self._factor(t)), t, jnp.asarray(x) * 1.0)


def _wrapped(model: Any, names: Any, own: Sequence[str]) -> tuple[Model, tuple[str, ...]]:
    """The model and the names of the parameters to force, checked. `own` are the wrapper's."""
    if isinstance(model, Hybrid):
        raise InputError("Force the model first, and then give it events with `jg.Hybrid`.")
    model = checked(model)
    if isinstance(model, Map) or depends_on_time(model):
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

    The model's parameters keep their names, and are the means over a season.

    Args:
        model: A model in continuous time that does not depend on time. Of a stochastic model,
            the deterministic limit is forced.
        parameters: The paths or aliases of the parameters that vary, such as `["payoff", "r1"]`.
        amplitude: a. The parameters must stay in their ranges all through the season.
        forcing_period: T.
        phase: φ, in radians.
    """

    amplitude: Array
    forcing_period: Array
    phase: Array

    def __init__(
        self,
        model: Model,
        parameters: str | Sequence[str],
        amplitude: Any,
        forcing_period: Any,
        *,
        phase: Any = 0,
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
    """

    times: Array
    factors: Array
    forcing_period: Array | None

    def __init__(
        self,
        model: Model,
        parameters: str | Sequence[str],
        times: Any,
        factors: Any,
        *,
        forcing_period: Any = None,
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

    def _check_jointly(self) -> None:
        if not self._in_order():
            raise InputError("`times` must increase, and stay below any `forcing_period`.")
        super()._check_jointly()

    def _in_order(self) -> Any:
        ordered = (self.times[..., 1:] > self.times[..., :-1]).all(-1)
        if self.forcing_period is None:
            return ordered
        return ordered & (self.times[..., -1] < self.forcing_period)

    def _jointly_valid(self) -> Any:
        return super()._jointly_valid() & self._in_order()

    @property
    def max_step(self) -> Array:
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
