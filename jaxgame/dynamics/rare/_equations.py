"""The values of a model's equations, as `_plan` has rewritten them."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgame.common._cache import cached
from jaxgame.common._code import code_of
from jaxgame.common._jaxpr import ClosedJaxpr
from jaxgame.dynamics.rare._plan import Form, Layout, Plan, Planner
from jaxgame.dynamics.rare._wide import Wide, power_of_two
from jaxgame.lanes._formulas import Evaluation, Formulas
from jaxgame.lanes._loop import Unsupported
from jaxgame.models._model import Model, has_per_capita
from jaxgame.models._space import SUM_TOLERANCE
from jaxgame.models._switches import traced_equations
from jaxgame.models._tracing import is_built_in
from jaxgame.models._traits import is_discrete

# Trying the edges takes a time that grows with the square of this.
MOST_TYPES = 200
# The models whose plans are remembered.
_REMEMBERED = 64


def _level_at_zero(function: Callable[..., Array], base: Array, power: Any = None) -> Array:
    """A power or a square root, with no slope at zero in place of an infinite one.

    That would make NaN of every derivative of an equation that holds an absent type. Each `where`
    chooses between equal values, so it costs nothing unless it is differentiated.
    """
    steep = (base == 0) & (True if power is None else power < 1)
    base = jnp.where(steep, lax.stop_gradient(base), base)
    value = function(base) if power is None else function(base, power)
    return jnp.where(steep, lax.stop_gradient(value), value)


_RULES: dict[str, Callable[..., Array]] = {
    "pow": functools.partial(_level_at_zero, lax.pow),
    "sqrt": functools.partial(_level_at_zero, lax.sqrt),
    "power": power_of_two,
    "whole": lambda a: lax.stop_gradient(jnp.rint(a)),
}


class _Evaluator:
    """A plan as a function. Tracing it visits every formula, so `jit` has that done only once."""

    def __init__(self, plan: Plan, states: int):
        self.plan, self._states, self.values = plan, states, jax.jit(self._values)

    def _values(self, t: Array, y: Array, parameters: list[Array], types: Wide | None) -> Array:
        """The model's function at `y`, mended; or, given `types`, the wide formulas."""
        n, plan = self._states, self.plan
        inputs, known = [t, y[:n], *parameters], [(plan.slacks, y[n:])]
        if types is None or plan.wide is None:
            return Evaluation(plan.formulas, inputs, known, _RULES, plan.replacements).outputs[0]
        known += [(plan.mantissas, types.mantissa), (plan.exponents, types.exponent)]
        return Evaluation(plan.formulas, inputs, known, _RULES, {}).stacked(plan.wide)


class Equations:
    """One model's rewritten equations. `y` is an extended state, and `types` one in wide numbers.

    Attributes:
        is_wide: Whether `scaled` may be called. It always may for a map.
        divisors: Groups of types. While one of each is not rare, `mended` is as good as `scaled`.
    """

    def __init__(self, code: _Evaluator, layout: Layout, form: Form, parameters: list[Array]):
        self._code, self._layout, self._form, self._parameters = code, layout, form, parameters
        self._plan = plan = code.plan
        self.is_wide, self.divisors = form == "map" or plan.wide is not None, plan.divisors

    def mended(self, t: Any, y: Array) -> Array:
        """What the model's own function gives, with no digits lost to cancellation."""
        return self._code.values(jnp.asarray(t, y.dtype), y, self._parameters, None)

    def zero_if_absent(self, own: Array, value: Array) -> Array:
        """`value`, with the limit of x log x or x² / x for an absent type that nothing feeds.

        A finite value stays, for the sake of its derivative.
        """
        unfed = self._plan.unfed[: len(own)]
        return jnp.where(unfed & (own == 0) & ~jnp.isfinite(value), 0, value)

    def as_floats(self, types: Wide) -> Array:
        """The types as the parts of the model that stay in floats see them: at the floor."""
        return types.lifted(self._layout.floor).narrowed()

    def _seen(self, types: Wide) -> Wide:
        return types.lifted(self._layout.floor) if self._plan.needs_floor else types

    def _wide(self, t: Any, types: Wide) -> Array:
        assert self._plan.wide is not None, "ask `is_wide` first"
        y = self.as_floats(types)
        return self._code.values(jnp.asarray(t, y.dtype), y, self._parameters, self._seen(types))

    def scaled(self, t: Any, types: Wide) -> tuple[Array, Array]:
        """Each state and its rate of change, both over 2^(its exponent).

        Per-capita rates are given as they are. A map gives its change in one generation, for the
        slacks too.
        """
        if self._form != "map":
            return self._seen(types).mantissa[: self._layout.states], self._wide(t, types)
        new = self.generation(t, types)
        change = new.mantissa * power_of_two(new.exponent - types.exponent) - types.mantissa
        return types.mantissa, change

    def generation(self, t: Any, types: Wide) -> Wide:
        """A map's next extended state. A real state is a plain float, with the exponent 0."""
        layout, plan = self._layout, self._plan
        if plan.wide is None:
            x = self.mended(t, self.as_floats(types))
            topped_up = [np.array(s[:-1]) for s in layout.simplices if s[-1] >= layout.states]
            mantissa = jnp.concatenate([x, *(1 - jnp.sum(x[s], keepdims=True) for s in topped_up)])
            exponent = jnp.zeros_like(mantissa)
        else:
            mantissa, exponent = jnp.split(self._wide(t, types), 2)
        mantissa = self.zero_if_absent(types.mantissa, mantissa)
        # Only a type that is squared in each generation gets this far, and it cannot come back.
        mantissa = jnp.where(exponent < -jnp.finfo(exponent.dtype).max / 16, 0, mantissa)
        new = Wide(mantissa, exponent).normalised()
        if plan.needs_floor:  # A type that was lifted and is still rare is let down again.
            rare = (types.exponent < layout.floor) & (new.exponent < layout.floor / 2)
            depth = types.exponent - layout.floor
            new = Wide(
                jnp.where(rare, new.mantissa * types.mantissa, new.mantissa),
                jnp.where(rare, new.exponent + depth, new.exponent),
            )
        return self._on_simplices(self._with_real_states(new))

    def _with_real_states(self, new: Wide) -> Wide:
        real = ~np.isin(np.arange(self._layout.size), self._layout.bounded)
        if not real.any():
            return new
        return Wide(jnp.where(real, new.narrowed(), new.mantissa), jnp.where(real, 0, new.exponent))

    def _on_simplices(self, new: Wide) -> Wide:
        """Mended formulas take a simplex to sum to 1, so rounding must not build up in its sum.

        One that is further off than rounding stays so, and ends the run.
        """
        mantissa, index = new.mantissa, np.arange(self._layout.size)
        if self._plan.slacks:
            mantissa = jnp.where((index >= self._layout.states) & (mantissa < 0), 0, mantissa)
        for members in self._layout.simplices if self._plan.replacements else ():
            total = jnp.sum(new._replace(mantissa=mantissa).narrowed()[np.array(members)])
            near = jnp.abs(total - 1) <= SUM_TOLERANCE
            mantissa = jnp.where(near & np.isin(index, members), mantissa * (1 / total), mantissa)
        return new._replace(mantissa=mantissa)


def equations_of(model: Model, layout: Layout, dtype: Any) -> Equations | None:
    """The model's rewritten equations, or None if it runs as it is written."""
    if not 0 < len(layout.bounded) <= MOST_TYPES:
        return None
    may_be_wide = True
    if getattr(model, "holds_its_sides", False):
        # A piece of a switching model needs no more than the whole, whose formulas are far shorter.
        whole = equations_of(model.model, layout, dtype)  # type: ignore[attr-defined]
        if whole is None:
            return None
        may_be_wide = whole.is_wide
    elif is_built_in(model):
        return None
    form: Form = "map" if is_discrete(model) else "rates" if has_per_capita(model) else "field"
    closed, parameters = traced_equations(model, dtype)
    code = _planned(closed, layout, form, may_be_wide)
    return None if code is None else Equations(code, layout, form, parameters)


def _key(closed: ClosedJaxpr, *others: Hashable) -> Hashable:
    return code_of(closed), *others


@cached(_REMEMBERED, _key)
def _planned(
    closed: ClosedJaxpr, layout: Layout, form: Form, may_be_wide: bool
) -> _Evaluator | None:
    try:
        plan = Planner(Formulas(closed), layout, form).plan(may_be_wide)
    except (Unsupported, RecursionError):  # Too many operations, or too long a chain of them.
        return None
    return plan and _Evaluator(plan, layout.states)
