"""Coordinates for a model with cells: the state as it is, type after type.

Logarithms do not suit cells. An empty cell has none, a steep front makes them stiff, and movement
is linear only in the state itself, so only there does a step keep each type's total to rounding.
The error is still relative, so a type may be as rare as floats allow.

A type's values lie together, so that vectors run along the cells.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._jaxpr import trace, with_traced_closure_as_inputs
from jaxgame.dynamics._chart import Chart, Coordinates, limits
from jaxgame.lanes._entrywise import Entry, entry_by_entry
from jaxgame.models._cells import Coupling
from jaxgame.models._model import Model, cells_of, field, space_of
from jaxgame.models._parameters import parameters, with_whole
from jaxgame.models._space import Kind, blocks, in_one_cell, kinds
from jaxgame.models._tracing import is_built_in
from jaxgame.models._traits import coupling_of, shortcut_of
from jaxgame.models.wrappers._events import flow_of

T = TypeVar("T")

# A cell that fills from zero does so as a high power of time, which no step can follow to a
# relative tolerance. So it counts as holding at least this part of its type's largest value. A
# smaller part would cost more steps on the far tail of a front, which what follows will swamp.
FLOOR_OF_ABUNDANCE = 1e-9
# A real state passes through zero anyway, so it has the larger floor of `_step_control`.
_FLOOR_OF_REAL = 1e-3
# The solver's error may put a cell just past an edge. Beyond this part of its type's largest
# value, it is the model that did.
_PAST_EDGE = 1e-6


class CellChart(Chart):
    """Every bounded coordinate is plain. `empty` marks those that began at or beside zero."""

    def __init__(self, model: Model, empty: Array | None = None):
        self.model, self.root, self._empty = flow_of(model), False, empty
        cells = cells_of(model)
        assert cells is not None
        self._cells, space = cells, in_one_cell(space_of(model), cells.count)
        self._kinds = kinds(space)
        self._simplices = [part for kind, part in blocks(space) if kind == Kind.SIMPLEX]
        self.n = self.size = len(space) * cells.count
        self.real = np.repeat(self._kinds == Kind.REAL, cells.count)
        self.plain = self.bounded = ~self.real
        self.curved = self.upper = np.zeros(self.size, bool)
        self.exact_rates, self.many_sums, self.slacks, self.simplices = False, False, [], []

    # Between the two orders.

    def by_type(self, u: Array) -> Array:
        """The coordinates as (type, cell)."""
        return u.reshape(-1, self._cells.count)

    def by_state(self, u: Any) -> Any:
        return self.by_type(u).T.ravel()

    def entered(self, x: Array, all_empty: Array) -> tuple[Coordinates, Array]:
        """The coordinates of a state, and which are empty.

        On a grid the far tail of a bump is as good as empty. A patch keeps even the rarest start.
        """
        types = x.reshape(self._cells.count, -1).T
        size = jnp.abs(types)
        least = FLOOR_OF_ABUNDANCE * size.max(1, keepdims=True) if self._cells.is_grid else 0
        return types.ravel(), (size <= least).ravel() | all_empty

    def values(self, u: Array, floor: bool = False) -> Array:
        return u

    def state(self, u: Array) -> Array:
        types = self._normalised(self._in_space(list(self.by_type(u))))[0]
        for i in np.flatnonzero(self._kinds == Kind.UNIT):
            types[i] = jnp.where((types[i] > 1) & (types[i] < 1 + _PAST_EDGE), 1, types[i])
        return jnp.stack(types).T.ravel()

    def _in_space(self, types: list[Array]) -> list[Array]:
        """Without the negative values that the solver's error leaves ahead of a front."""
        pairs = zip(types, self._kinds, strict=True)
        return [x if kind == Kind.REAL else jnp.where(x < 0, 0, x) for x, kind in pairs]

    def _normalised(self, types: list[Array]) -> tuple[list[Array], list[Any]]:
        """The types with each simplex summing to 1, and what each was divided by."""
        types, totals = list(types), list[Any]([1] * len(types))
        for part in self._simplices:
            total = sum(types[part][1:], types[part][0])
            types[part] = [x * (1 / total) for x in types[part]]
            totals[part] = [total] * len(types[part])
        return types, totals

    # What the error norm and the tests of failure ask.

    def _largest(self, size: Array) -> Array:
        return self.by_type(size).max(1, keepdims=True)

    def _for_each_cell(self, value: Array) -> Array:
        return jnp.broadcast_to(value, (len(self._kinds), self._cells.count)).ravel()

    def with_floor_of_empty(self, floor: Array, size: Array) -> Array:
        part = np.where(self._kinds == Kind.REAL, _FLOOR_OF_REAL, FLOOR_OF_ABUNDANCE)[:, None]
        least = self._for_each_cell(part.astype(size.dtype) * self._largest(size))
        return jnp.where(self._empty & (least > floor), least, floor)  # type: ignore[operator]

    def pushed_past_edge(self, u: Array, f: Array) -> Array:
        types, rates = self.by_type(u), self.by_type(f)
        bounded, unit = ((self._kinds != Kind.REAL)[:, None], (self._kinds == Kind.UNIT)[:, None])
        lowest = jnp.where(rates < 0, types, 0).min(1, keepdims=True)
        margin = _PAST_EDGE * self._largest(jnp.abs(u)) + limits(u).tiny ** 0.5
        past = (bounded & (lowest < -margin)).any()
        return past | (unit & (types > 1 + _PAST_EDGE) & (rates > 0)).any() if unit.any() else past

    # The motion.

    def velocity(self, t: Array, u: Array, equations: Any = field) -> Array:
        """du/dt. Movement acts on `u` itself, and all else on a state that lies in the space."""
        shape = self._cells.shape
        given = list(u.reshape(-1, *shape))
        types, totals = self._normalised(self._in_space(given))
        if (coupling := coupling_of(self.model, t)) is None:
            change = field(self.model, t, jnp.stack(types, -1).ravel())
            within, moved = list(change.reshape(-1, len(types)).T.reshape(-1, *shape)), None
        else:
            within = _within_cells(equations, coupling, t, types)
            rates = coupling.coefficients.astype(u.dtype)
            moved = [coupling.exchange(x, rates[i]) for i, x in enumerate(given)]
        if not is_built_in(self.model):
            # A user's frequency is 0 / 0 in an empty cell, where an absent type does not change.
            pairs = zip(types, within, self._kinds != Kind.REAL, strict=True)
            within = [jnp.where(edge & (x == 0) & jnp.isnan(f), 0, f) for x, f, edge in pairs]
        changes = [jnp.broadcast_to(within[i] * total, shape) for i, total in enumerate(totals)]
        if moved is not None:
            changes = [f + flow for f, flow in zip(changes, moved, strict=True)]
        return jnp.stack(changes).ravel()

    def by_cheapest_velocity(self, step: Callable[[Any], T]) -> T:
        """`step(velocity)` for a model that does not depend on time, by its shortcut if that holds.

        One branch for the whole step leaves each evaluation a single pass over the cells.
        """
        coupling = coupling_of(self.model)
        if coupling is None or coupling.local or (shortcut := shortcut_of(coupling.model)) is None:
            return step(self.velocity)
        cheaper = functools.partial(self.velocity, equations=_by_shortcut)
        return jax.lax.cond(shortcut.holds, lambda: step(cheaper), lambda: step(self.velocity))

    def spectral_radius(self, t: Array, u: Array) -> Array:
        """Gershgorin's bound on the eigenvalues of a grid's Jacobian J.

        Along a chequerboard in one type, J gives in each cell that type's column of the cell's own
        Jacobian, with the whole sum over its neighbours on the diagonal. The rows are summed as
        they are, and with each type in units of its largest value. Either sum is a bound.
        """
        count, shape = len(self._kinds), self._cells.shape
        board = (-1.0) ** np.indices(shape).sum(0).ravel()
        scale = self._largest(jnp.abs(u))[:, 0] + limits(u).tiny ** 0.5

        def add_column(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            along = jnp.where((jnp.arange(count) == j)[:, None], board.astype(u.dtype), 0).ravel()
            column = jnp.abs(jax.jvp(lambda u: self.velocity(t, u), (u,), (along,))[1])
            column = jnp.where(column < jnp.inf, column, 0)  # As at a square root of zero.
            return sums[0] + column, sums[1] + column * scale[j]

        plain, scaled = jax.lax.fori_loop(0, count, add_column, (jnp.zeros_like(u),) * 2)
        return jnp.minimum(plain.max(), (self._largest(scaled)[:, 0] / scale).max())


def _by_shortcut(model: Model, t: Array, x: Array) -> Array:
    shortcut = shortcut_of(model)
    assert shortcut is not None
    return x * shortcut.per_capita(t, x)


def _within_cells(function: Any, coupling: Coupling, t: Array, types: list[Array]) -> list[Array]:
    """Each type's rate of change by `function(model, t, x)` inside the cells."""
    whole, like = parameters(coupling.model), types[0]

    def in_one(t: Array, x: Array, values: list[Array]) -> Array:
        return function(with_whole(coupling.model, dict(zip(whole, values, strict=True))), t, x)

    def entries(array: Any) -> Entry:
        return lambda index: array[index]

    example = (np.zeros((), like.dtype), np.zeros(len(types), like.dtype), list(whole.values()))
    closed, closure = with_traced_closure_as_inputs(trace(in_one, *example))
    values = [coupling.local.get(name, value) for name, value in whole.items()]
    arguments = [lambda index: t, lambda index: types[index[0]], *map(entries, values + closure)]
    if (found := entry_by_entry(closed, arguments)) is not None:
        return found
    axes = [-1 if name in coupling.local else None for name in whole]
    x = jnp.stack(types).reshape(len(types), -1)
    return list(jax.vmap(in_one, (None, 1, axes), 1)(t, x, values).reshape(-1, *like.shape))
