"""A model's traced equations, evaluated with each switch held to a given side.

`common/_decisions.py` defines a switch, its side and its margins. Here all of a model's switches
are laid out in one vector, and all their margins in another.
"""

import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._decisions import BENDING, Decision, Reader
from jaxgame.common._jaxpr import Listing

Sides = Float[Array, " switch"]
Margins = Float[Array, " margin"]

# The first two inputs of the listing. The parameters follow.
_TIME, _STATE = -1, -2
# These can be NaN past a switch that kept their argument in range.
_PARTIAL = ("sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh")


class Reading(NamedTuple):
    """One evaluation of the equations."""

    value: Float[Array, " state"]
    margins: Margins
    sides: Sides
    """Those that were used."""
    own_sides: Sides
    """Those that the model would take, with the switches before each as they were held."""


class Branches:
    """A listing whose inputs are the time, the state and the parameters, and its switches.

    Attributes:
        decisions: By their places in the listing. Each has an argument that moves with t or x.
        has_kinks: Whether anything else that is not smooth moves with them.
        owner: For each margin, its switch.
        place: For each switch, the place of its decision.
        on_state: Which switches have an argument that reads the state, and not the time alone.
        follows: [i, j] says whether the argument of decision i depends on the sides of decision j.
        surfaces: The most switching surfaces that a state could lie on at once.
        partial: Whether the equations may be NaN where a side is held past its margin.
    """

    def __init__(self, listing: Listing, without: Collection[int] = ()):
        """`without` are the places of decisions to leave as they are."""
        self.listing, reader = listing, Reader(listing)
        self.decisions: dict[int, Decision] = {}
        self.has_kinks = False
        # For each value: which of t and x it moves with, and the decisions that it depends on.
        causes: dict[int, frozenset[int]] = {0: frozenset([_TIME]), 1: frozenset([_STATE])}
        behind: dict[int, frozenset[int]] = {}
        for place, op in enumerate(listing.operations):
            cause = frozenset().union(*(causes.get(value, ()) for value in op.inputs))
            moving = cause & {_TIME, _STATE}
            decision = reader.decision(op) if moving else None
            if decision is None or place in without or reader.guards_a_division(op):
                self.has_kinks |= bool(moving) and (decision is not None or op.name in BENDING)
            else:
                self.decisions[place], behind[place] = decision, cause
                cause |= {place}
            steps = op.name in ("sign", "floor", "ceil", "round")
            for value in op.outputs:
                constant = steps or not jnp.issubdtype(listing.types[value].dtype, jnp.floating)
                causes[value] = cause - moving if constant else cause

        sizes = [decision.size for decision in self.decisions.values()]
        exits = [decision.exits for decision in self.decisions.values()]
        self.place = np.repeat(np.array(list(self.decisions), int), sizes)
        self.owner = np.repeat(np.arange(sum(sizes)), np.repeat(np.array(exits, int), sizes))
        self.on_state = np.array([_STATE in behind[place] for place in self.place], bool)
        self._decision = np.repeat(np.arange(len(sizes)), sizes)
        self.follows = np.array([[j in behind[i] for j in behind] for i in behind], bool)
        # `x < c` and `x >= c` share a surface.
        distinct = {
            (type(d), frozenset(d.inputs)): d.surfaces
            for place, d in self.decisions.items()
            if _STATE in behind[place]
        }
        self.surfaces = sum(distinct.values())
        self.partial = any(op.name in _PARTIAL for op in listing.operations)

    @functools.cached_property
    def read(self) -> Any:
        """`Reading` from (parameters, t, x, sides). A side of NaN is left to the model."""
        return jax.jit(functools.partial(self._read, free=True))

    @functools.cached_property
    def read_held(self) -> Any:
        """The same where no side is NaN, with no code for the model's own choice."""
        return jax.jit(functools.partial(self._read, free=False))

    def following(self, changed: Array) -> Array:
        """The switches whose arguments depend on the side of any that has `changed`."""
        decisions = jnp.stack([part.any() for part in self._parts(changed).values()])
        return (self.follows & decisions).any(1)[self._decision]

    def first_beyond(self, sides: Sides, passed: Array) -> tuple[Sides, Array]:
        """Each switch's side past the first of its margins that is `passed`, and whether any is."""
        ends = np.cumsum([d.size * d.exits for d in self.decisions.values()])[:-1]
        new, changed = [], []
        pieces = jnp.split(passed, ends), jnp.split(self.beyond(sides), ends)
        for decision, mine, beyond in zip(self.decisions.values(), *pieces, strict=True):
            mine, beyond = (a.reshape(decision.size, decision.exits) for a in (mine, beyond))
            new.append(jnp.sum(jnp.where(mine & (jnp.cumsum(mine, 1) == 1), beyond, 0), 1))
            changed.append(mine.any(1))
        turned = jnp.concatenate(changed)
        return jnp.where(turned, jnp.concatenate(new), sides), turned

    def _parts(self, sides: Sides) -> dict[int, Array]:
        ends = np.cumsum([decision.size for decision in self.decisions.values()])
        return dict(zip(self.decisions, jnp.split(sides, ends[:-1]), strict=True))

    def _read(
        self, parameters: Sequence[Array], t: Array, x: Array, sides: Sides, *, free: bool
    ) -> Reading:
        values = self.listing.constants | dict(enumerate([t, x, *parameters]))
        parts, found = self._parts(sides), []
        for place, op in enumerate(self.listing.operations):
            if (decision := self.decisions.get(place)) is None:
                results = op.apply(*(values[value] for value in op.inputs))
            else:
                inputs = [jnp.asarray(values[value]) for value in decision.inputs]
                argument, own = decision.read(*inputs)
                own, used = jax.lax.stop_gradient(own).ravel().astype(x.dtype), parts[place]
                used = jnp.where(jnp.isnan(used), own, used) if free else used
                found.append((decision.margins(argument, used).ravel().astype(x.dtype), used, own))
                results = decision.result(used, *inputs)
            values.update(zip(op.outputs, results, strict=True))
        columns = (jnp.concatenate(column) for column in zip(*found, strict=True))
        return Reading(values[self.listing.outputs[0]], *columns)

    def beyond(self, sides: Sides) -> Margins:
        """For each margin, the side that its switch takes past it."""
        parts = self._parts(sides)
        return jnp.concatenate([d.beyond(parts[i]).ravel() for i, d in self.decisions.items()])
