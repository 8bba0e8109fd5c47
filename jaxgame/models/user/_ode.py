"""Users' own models, given as a function."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import by_name, flag
from jaxgame.common._arrays import is_traced, scalar
from jaxgame.common._code import IN_FINGERPRINT
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._declarations import Traits
from jaxgame.models._model import Model
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models._space import Space
from jaxgame.models.user._user_arguments import (
    ConstraintsFunction,
    Function,
    Limits,
    Options,
    Params,
    VitalRatesFunction,
    as_declarations,
    user_function,
    user_options,
    user_params,
    user_ranges,
    user_space,
)


class ODE(Model):
    """A user's differential equation x' = f(t, x, p), written with `jax.numpy`.

    Args:
        f: Takes the time, the state as an array and the parameters by name (`p["k"]`), and
            returns one rate of change for each state.
        states: The states' names.
        params: The parameters' names and values: numbers or arrays.
        space: A `Space`, one kind for all states, or a kind for each. The default is real.
        population: Short for `space="nonnegative"`.
        per_capita: If true, `f` returns growth rates, so x' = x f. This is faster, and the
            default space becomes non-negative.
        ranges: Limits for parameters, each a `Range` or `(low, high)`.
        forcing_period: The period of `f` in time: a number or a parameter's name.
        max_step: For an `f` that depends on time, the largest step: less than the width of its
            shortest pulse. The default is an eighth of `forcing_period`; without one, a
            thousandth of the run, and 1 for `Attractor`.
        settle_after: For an `f` that depends on time without a period, the time before which
            `Attractor` decides nothing. The default is 1000.
        constraints: For limits that join several parameters, a function of `p` that returns a
            dict from each rule, in words, to whether it holds. See `Model`.
        vital_rates: A function of (t, x, p) that splits the growth rates into per-capita rates of
            birth and of death, so that `Individuals` takes the model.
        one_root_per_face: Pass true if no set of types has two isolated equilibria at which just
            those types are present, as in matrix games. The search for equilibria then stops at
            the first, and is faster. This is not checked: if it is false, some are missed.
        lingers_when_full: For states that are at most 1, or shares. Pass false if they always
            fall back at once from a sum of 1. Solvers then do not keep the relative accuracy of
            the free space, and are faster.

    Examples:
        >>> def logistic(t, x, p):
        ...     return p["r"] * x * (1 - x)
        >>> model = jg.ODE(logistic, ["n"], {"r": 2}, population=True)
        >>> print(model.vector_field(0, [0.25]))
        [0.375]
    """

    f: Function = eqx.field(static=True, metadata=IN_FINGERPRINT)
    states: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, Array]
    space: Space = eqx.field(static=True)
    max_step: float | None = eqx.field(static=True)
    settle_after: float | None = eqx.field(static=True)
    _period: str | float | None = eqx.field(static=True)
    _has_per_capita: bool = eqx.field(static=True)
    _ranges: tuple[tuple[str, Range], ...] = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(
        self,
        f: Function,
        states: Sequence[str],
        params: Mapping[str, Numbers] | None = None,
        *,
        space: Space | str | Sequence[str] | None = None,
        population: bool = False,
        per_capita: bool = False,
        ranges: Limits | None = None,
        forcing_period: str | float | None = None,
        max_step: float | None = None,
        settle_after: float | None = None,
        constraints: ConstraintsFunction | None = None,
        vital_rates: VitalRatesFunction | None = None,
        one_root_per_face: bool = False,
        lingers_when_full: bool = True,
    ):
        self.f = user_function("f", f)
        self.states = state_names(states)
        self.params = user_params(params)
        self._has_per_capita = flag("per_capita", per_capita)
        population = population or (per_capita and space is None)
        self.space = user_space(space, population, len(self.states))
        limits = by_name("ranges", ranges)
        if isinstance(forcing_period, str):
            if forcing_period not in self.params:
                raise unknown("parameter for `forcing_period`", forcing_period, self.params)
            limits.setdefault(forcing_period, POSITIVE)
            self._period = forcing_period
        else:
            self._period = _time("forcing_period", forcing_period)
        self._ranges = user_ranges(limits, self.params)
        self.max_step = _time("max_step", max_step)
        self.settle_after = _time("settle_after", settle_after)
        self._options = user_options(
            constraints=constraints,
            vital_rates=vital_rates,
            one_root_per_face=one_root_per_face,
            lingers_when_full=lingers_when_full,
        )

    def __traits__(self) -> Traits:
        return Traits(per_capita=self._has_per_capita)

    def __declare__(self) -> dict[str, Any]:
        return as_declarations(self._options, self.params)

    def __arguments__(self) -> dict[str, Any]:
        return dict(self._options, per_capita=self._has_per_capita, forcing_period=self._period)

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._ranges)

    @property
    def forcing_period(self) -> Scalar | None:
        return self.params[self._period] if isinstance(self._period, str) else self._period

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        x = jnp.asarray(x) * 1.0
        value = jnp.asarray(self.f(t, x, Params(self.params)))
        return x * value if self._has_per_capita else value

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        if not self._has_per_capita:
            return super().per_capita(t, x)
        return jnp.asarray(self.f(t, x, Params(self.params)))


def _time(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if is_traced(value):
        raise InputError(f"`{name}` must be a plain number, which a sweep or a fit cannot vary.")
    POSITIVE.check(name, scalar(name, value))
    return float(value)
