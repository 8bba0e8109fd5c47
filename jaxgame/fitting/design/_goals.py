"""What inverse design can aim at. Each goal is a set of equations in the parameters."""

import abc
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.analysis.cycles._cycle import cycle
from jaxgame.analysis.equilibria._equilibria import equilibria
from jaxgame.analysis.equilibria._result import Equilibrium
from jaxgame.analysis.threshold._threshold import threshold
from jaxgame.common._arguments import by_name, inside
from jaxgame.common._errors import InputError, SolveError, unknown
from jaxgame.fitting.problem._family import Family
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model, field, space_of
from jaxgame.models._parameters import ranges, resolve
from jaxgame.models._space import AT_MOST_ONE, Kind, blocks, check_state, kinds

# A goal is met if it is found again within this share of its size.
CLOSE = 1e-6
# With more states only the goal's own face is searched, since n states have 2^n faces.
_MOST_STATES_FOR_ALL_FACES = 6
# The default span of a threshold reaches this many times the larger of its present and wanted
# values beyond both, but only this share of the way to an end of the parameter's range.
_SPAN_REACH, _TOWARD_LIMIT = 3, 0.9


class Goal(abc.ABC):
    """Equations in the vector of parameters, and in `extra` unknowns of the goal's own."""

    extra = 0

    @abc.abstractmethod
    def equations(self, vector: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their values, and derivatives by both arguments. Raises `SolveError` where undefined."""

    @abc.abstractmethod
    def confirm(self, model: Model, own: np.ndarray) -> Any:
        """What the model has at the goal, found afresh. Raises `SolveError` if it is missed."""


class AtRest(Goal):
    """An equilibrium whose states, or some of them, have given values."""

    def __init__(self, family: Family, wanted: Any, x0: Any):
        model = family.example
        self._x, self._open = _wanted_state(model, wanted, x0)
        self._signed = kinds(space_of(model)) == Kind.REAL
        self._unit = np.where(self._x != 0, abs(self._x), abs(self._x).max() or 1)
        self.extra = int(self._open.sum())
        sums = [part for kind, part in blocks(space_of(model)) if kind == Kind.SIMPLEX]

        def equations(both: Any) -> Any:
            x = self._state(both[family.size :])
            # Dividing by the state keeps extinction from passing for a solution.
            size = jnp.where(self._signed | (self._x == 0), self._unit, x)
            change = field(family.traced(both[: family.size]), 0.0, x) / size
            return jnp.concatenate([change, jnp.array([x[part].sum() - 1 for part in sums])])

        self._equations = jax.jit(lambda both: (equations(both), jax.jacfwd(equations)(both)))

    def _state(self, own: Any) -> Any:
        """The state, whose open entries move on a logarithmic scale if they cannot be negative."""
        change = jnp.zeros(len(self._x)).at[np.flatnonzero(self._open)].set(own)
        return jnp.where(self._signed, self._x + self._unit * change, self._x * jnp.exp(change))

    def equations(self, vector: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(self._equations(np.r_[vector, own]))

    def confirm(self, model: Model, own: np.ndarray) -> Equilibrium:
        x = np.asarray(self._state(own))
        present = [state for state, value in zip(model.states, x, strict=True) if value]
        faces = None if len(x) <= _MOST_STATES_FOR_ALL_FACES or self._signed.any() else [present]
        for point in equilibria(model, x0=x, faces=faces):
            if (abs(point.x - x) <= 10 * CLOSE * np.maximum(self._unit, abs(x))).all():
                return point
        raise SolveError(f"the model has no isolated equilibrium at {x.tolist()}")


def _wanted_state(model: Model, wanted: Any, x0: Any) -> tuple[np.ndarray, np.ndarray]:
    """The state with a guess where it is left open, and which entries those are."""
    states = list(model.states)
    if not isinstance(wanted, Mapping):
        return np.asarray(checked_state(model, wanted, "equilibrium")), np.zeros(len(states), bool)
    x = np.full(len(states), np.nan)
    for name, value in by_name("equilibrium", wanted).items():
        if name not in states:
            raise unknown("state", name, states)
        x[states.index(name)] = inside(name, value)
    unnamed = np.isnan(x)
    if unnamed.all():
        raise InputError("`equilibrium` names no state. Give a value for at least one.")
    if x0 is None:
        # Of the present equilibria with the same named types, the stable one with most types.
        alike = [p for p in equilibria(model) if ((p.x != 0) == (x != 0))[~unnamed].all()]
        best = max(alike, key=lambda p: (p.stable, np.count_nonzero(p.x)), default=None)
        guess = np.full(len(x), np.nanmax(abs(x)) or 1) if best is None else best.x
    else:
        guess = np.asarray(checked_state(model, x0))
    x = np.where(unnamed, guess, x)
    for kind, part in blocks(space_of(model)):
        left, others = 1 - x[part][~unnamed[part]].sum(), x[part][unnamed[part]].sum()
        # The guessed shares fill what the named ones leave, or half of it if there is free space.
        if others and kind == Kind.SIMPLEX:
            x[part] *= np.where(unnamed[part], max(left, 0) / others, 1)
        elif others and kind in AT_MOST_ONE and others > left:
            x[part] *= np.where(unnamed[part], max(left, 0) / others / 2, 1)
    check_state(space_of(model), states, "equilibrium", x)
    return x, unnamed & ((x != 0) | (kinds(space_of(model)) == Kind.REAL))


class Period(Goal):
    """A limit cycle of a given period."""

    def __init__(self, family: Family, wanted: Any, x0: Any):
        self._family, self._wanted = family, inside("period", wanted, 0)
        first = cycle(family.example, x0)
        if not all(np.isfinite(slope).all() for slope in first.gradient.values()):
            raise InputError(
                "The orbit through `x0` is one of a family of neutral orbits, so the parameters "
                "alone do not set its period."
            )
        self._x = first.x[0]

    def equations(self, vector: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def period(vector: Any) -> Any:
            found = cycle(self._family.traced(vector), self._x)
            return jnp.log(found.period / self._wanted), found.x[0]

        (value, x), slope = jax.value_and_grad(period, has_aux=True)(vector)
        self._x = np.asarray(x)  # So that the same cycle is followed as the parameters move.
        return np.array([value]), np.array([slope])

    def confirm(self, model: Model, own: np.ndarray) -> Any:
        found = cycle(model, self._x)
        if abs(float(found.period) / self._wanted - 1) > CLOSE:
            raise SolveError(f"the period came only to {found.period:.6g}")
        return found


class Threshold(Goal):
    """A bifurcation at a given value of one parameter."""

    def __init__(self, family: Family, wanted: Any, span: Any, **options: Any):
        if not isinstance(wanted, Mapping) or len(wanted) != 1:
            raise InputError("`threshold` must give one parameter's value, such as {'r2': 3}.")
        ((self.name, value),) = wanted.items()
        self._family, self._wanted = family, inside(self.name, value)
        model = family.example
        limit = ranges(model)[resolve(model, self.name).name]
        limit.check(self.name, self._wanted)
        if span is None:
            low, high = sorted((self._wanted, float(np.ravel(model.parameter(self.name))[0])))
            reach = _SPAN_REACH * max(abs(low), abs(high)) or 1
            span = (
                max(low - reach, low - _TOWARD_LIMIT * (low - limit.low)),
                min(high + reach, high + _TOWARD_LIMIT * (limit.high - high)),
            )
        self._find = lambda model: threshold(model, self.name, span, **options)
        self._unit = max(abs(self._wanted), abs(float(self._find(model)))) or 1

    def equations(self, vector: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slope = jax.value_and_grad(lambda v: self._find(self._family.traced(v)))(vector)
        return np.array([value - self._wanted]) / self._unit, np.array([slope]) / self._unit

    def confirm(self, model: Model, own: np.ndarray) -> float:
        value = float(self._find(model))
        if abs(value - self._wanted) > CLOSE * self._unit:
            raise SolveError(f"the threshold came only to {self.name} = {value:.6g}")
        return value
