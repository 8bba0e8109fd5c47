"""Where a model's equations jump, as found in their trace.

`switches_of` is None for a model that is continuous, which the tools then take as it is written.
For a model with events it reads the flow between them, and for a map the next state.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgame.common import _jaxpr
from jaxgame.common._cache import cached
from jaxgame.common._code import code_of
from jaxgame.common._decisions import BENDING, DECIDING
from jaxgame.models._branches import Branches, Margins, Reading, Sides
from jaxgame.models._declarations import declared
from jaxgame.models._guards import guards
from jaxgame.models._model import Model, cells_of, field, has_per_capita, rates, size_of, space_of
from jaxgame.models._parameters import with_arrays
from jaxgame.models._tracing import depends_on_time, is_built_in, traced_model
from jaxgame.models._traits import is_discrete, next_state
from jaxgame.models.wrappers._events import flow_of

# The models whose switches are remembered.
_REMEMBERED = 64
# With cells, each has switches of its own, and the work of following them grows with the square of
# their number. Beyond this many states the equations are taken as written, under error control.
_MOST_STATES_IN_CELLS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Switches:
    """The switches of one model, at its parameters. Everything here can be differentiated."""

    branches: Branches
    parameters: list[Array]
    """The model's arrays, and then the traced values that its code closes over."""
    per_capita: bool
    """Whether a `Reading` holds per-capita rates, and not the field or the next state."""

    def read(self, t: ArrayLike, x: Array, sides: Sides) -> Reading:
        """The equations and the margins, with the switches held to `sides`."""
        return self.branches.read_held(self.parameters, jnp.asarray(t, x.dtype), x, sides)

    def sides(self, t: ArrayLike, x: Array, held: Sides | None = None) -> Sides:
        """The sides that the model takes here. Any of `held` that is not NaN is imposed."""
        held = jnp.full(len(self.branches.place), jnp.nan, x.dtype) if held is None else held
        return self.branches.read(self.parameters, jnp.asarray(t, x.dtype), x, held).sides

    def margins(self, t: ArrayLike, x: Array, sides: Sides) -> Margins:
        """The switching functions, each signed to be positive while `sides` hold."""
        return self.read(t, x, sides).margins

    def field(self, t: ArrayLike, x: Array, sides: Sides) -> Array:
        """The vector field of `sides`, or a map's next state, continued past their margins."""
        value = self.read(t, x, sides).value
        return x * value if self.per_capita else value

    def across(self, t: ArrayLike, x: Array, sides: Sides, passed: Array) -> Sides:
        """The sides beyond the margins marked in `passed`. Of a switch's, the first counts.

        A switch whose argument depends on one that changed takes the side that it then has at
        (t, x), as the comparison in `t % 1 < 0.5` does when the remainder wraps round.
        """
        branches = self.branches
        new, changed = branches.first_beyond(sides, passed)
        if not branches.follows.any():
            return new
        return self.sides(t, x, jnp.where(branches.following(changed), jnp.nan, new))

    def between(self, sides: Sides, other: Sides) -> Array:
        """Which margins of `sides` have `other` beyond them."""
        owner = self.branches.owner
        return (other[owner] == self.branches.beyond(sides)) & (other != sides)[owner]


def is_known_smooth(model: Model) -> bool:
    """Whether it is built in, and declares no kink or jump within its space.

    Such a model may hold guards, and probing them would cost a compilation. A test probes them.
    """
    return is_built_in(model) and not declared(model).has_corners


def switches_of(model: Model, dtype: Any = float) -> Switches | None:
    """The switches at which the equations jump, for states of this type. Works under `jit`."""
    model = flow_of(model)
    if getattr(model, "holds_its_sides", False) or (
        is_known_smooth(model) and not depends_on_time(model)
    ):
        return None
    if cells_of(model) and size_of(model) > _MOST_STATES_IN_CELLS:
        return None
    if not _jaxpr.reads_floats_with(traced_model(model), DECIDING):
        return None
    closed, parameters = traced_equations(model, dtype)
    branches = _jumping(model, closed)
    return Switches(branches, parameters, _gives_rates(model)) if branches.decisions else None


def has_jumps(model: Model) -> bool:
    """Whether the equations jump at some time or state, for some values of the parameters."""
    return switches_of(model) is not None


def has_kinks(model: Model) -> bool:
    """Whether their derivative may jump, as at a `maximum`, an `abs` or any switch."""
    model = flow_of(model)
    if not _jaxpr.reads_floats_with(traced_model(model), DECIDING + BENDING):
        return False
    branches = Branches(_jaxpr.listing(traced_equations(model, float)[0], DECIDING + BENDING))
    whole = [op.params.values() for op in branches.listing.operations]
    # A function with its own derivative is left whole, and `relu` is one.
    hidden = (part for params in whole for part in params if hasattr(part, "eqns"))
    return (
        branches.has_kinks
        or bool(branches.decisions)
        or any(_jaxpr.reads_floats_with(part, BENDING) for part in hidden)
    )


def _gives_rates(model: Model) -> bool:
    return has_per_capita(model) and not is_discrete(model)


def traced_equations(model: Model, dtype: Any) -> tuple[_jaxpr.ClosedJaxpr, list[Array]]:
    """The equations as a function of t, x and some arrays, and those arrays."""
    equations = next_state if is_discrete(model) else rates if _gives_rates(model) else field
    model, dtype = with_arrays(model), jnp.result_type(dtype)
    t, x = np.zeros((), dtype), np.zeros(size_of(model), dtype)
    closed = _jaxpr.trace(lambda t, x, model: equations(model, t, x), t, x, model)
    closed, closure = _jaxpr.with_traced_closure_as_inputs(closed)
    return closed, [*filter(eqx.is_array, jax.tree.leaves(model)), *closure]


def _key(model: Model, closed: _jaxpr.ClosedJaxpr) -> Hashable:
    return code_of(closed), space_of(model), _gives_rates(model)


@cached(_REMEMBERED, _key)
def _jumping(model: Model, closed: _jaxpr.ClosedJaxpr) -> Branches:
    """The model's branches, less its guards."""
    with _jaxpr.eagerly():
        listing = _jaxpr.listing(closed, DECIDING)
    found = probed = Branches(listing)
    if not found.decisions:
        return found
    if closed.in_avals[1].dtype != jnp.result_type(float):  # Probes need all the digits.
        wide = jax.tree.map(lambda a: a.astype(float) if eqx.is_inexact_array(a) else a, model)
        closed = traced_equations(wide, float)[0]
        probed = Branches(_jaxpr.listing(closed, DECIDING))
    idle = guards(probed, space_of(model), closed.in_avals[2:], per_capita=_gives_rates(model))
    places = dict(zip(probed.decisions, found.decisions, strict=True))
    return Branches(listing, without={places[place] for place in idle})
