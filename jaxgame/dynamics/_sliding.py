"""The smooth piece of a switching model that a run is on, with Filippov's rule for sliding.

Off every switch a piece is the field f₀ of some `sides`. Where the fields on both sides of a switch
point into it, the run slides along it (Filippov, Differential Equations with Discontinuous
Righthand Sides, 1988, section 4). With f_k the field across the k-th such surface, and g_k that
surface's margin, the piece is

    f = f₀ + Σ w_k (f_k - f₀),    where the *weights* w_k make each dg_k/dt zero.

On several surfaces at once this is the only Filippov field if their jumps add up, as those of
separate thresholds do, or if they are ties in one `argmax`.
"""

import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.common._types import Scalar, State
from jaxgame.lanes._linalg import factor
from jaxgame.models._branches import Branches, Sides
from jaxgame.models._declarations import Aspect
from jaxgame.models._model import Model, Wrapper, space_of
from jaxgame.models._space import Kind, blocks
from jaxgame.models._switches import Switches, switches_of
from jaxgame.models.wrappers._events import flow_of

# Each surface that a run may slide on costs an evaluation of the model in every stage, and the
# weights cost the cube of their number. So where there are many, a first attempt allows for few.
FEW_SURFACES, _MANY_SURFACES, MOST_SURFACES = 2, 5, 128
# A sum is zero if it is within this many eps of its terms.
ROUNDING = 64

Others = Float[Array, "slot switch"]
"""The sides across each surface that a run slides on. A *slot* that is free holds the run's own."""


class Motion(NamedTuple):
    """Filippov's construction at one point. A *speed* is the rate of change of a margin."""

    value: Float[Array, " state"]
    """The field, or the per-capita rates if the model gives those."""
    jumps: Float[Array, "slot state"]
    """f_k - f₀."""
    weights: Float[Array, " slot"]
    used: Bool[Array, " slot"]
    surface: Bool[Array, "slot margin"]
    """The one margin that stands for each slot's surface."""
    speeds: Float[Array, " margin"]
    """Under f."""
    own_speeds: Float[Array, " slot"]
    """Of each surface's margin, under f₀."""
    push: Float[Array, "slot slot"]
    """[i, k] is what the k-th jump adds to the speed of the i-th surface's margin."""
    determinant: Float[Array, ""]
    """With the sign of `push`'s. On one surface it is positive where both sides push back."""


def dimension(model: Model) -> int:
    """That of the model's space."""
    space = space_of(model)
    return len(space) - sum(kind == Kind.SIMPLEX for kind, _ in blocks(space))


def may_slide_on_many(model: Model) -> bool:
    """Whether a run might slide on so many surfaces at once that a cheaper attempt pays."""
    switches = switches_of(model) if dimension(model) >= _MANY_SURFACES else None
    return switches is not None and switches.branches.surfaces >= _MANY_SURFACES


def no_others(model: Model, switches: Switches, sides: Sides, most: int = MOST_SURFACES) -> Others:
    """The slots of a run that slides on nothing."""
    slots = min(switches.branches.surfaces, dimension(model), most)
    return jnp.broadcast_to(sides, (slots, len(sides)))


def motion(
    switches: Switches, t: Any, x: Array, sides: Sides, others: Others, pull: Any = 0.0
) -> Motion:
    """With a `pull`, the weights make each margin decay at that rate, and not stay as it is."""
    t, pull = jnp.asarray(t, x.dtype), jnp.asarray(pull, x.dtype)
    fixed = switches.branches, switches.per_capita
    return _motion(*fixed, switches.parameters, t, x, sides, others, pull)


# Under `jit` it is traced once, and not for each stage of each step.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _motion(
    branches: Branches,
    per_capita: bool,
    parameters: list[Array],
    t: Array,
    x: Array,
    sides: Sides,
    others: Others,
    pull: Array,
) -> Motion:
    switches = Switches(branches, parameters, per_capita)
    values = jax.vmap(lambda sides: switches.read(t, x, sides).value)(jnp.vstack([sides, others]))
    if branches.partial:  # A formula may have no value past its margin. The model's own has.
        own = branches.read(parameters, t, x, jnp.full_like(sides, jnp.nan)).value
        values = jnp.where(jnp.isnan(values), own, values)
    fields = x * values if per_capita else values

    def speeds_under(f: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda t, x: switches.margins(t, x, sides), (t, x), (jnp.ones_like(t), f))

    margins, speeds = jax.vmap(speeds_under, out_axes=(None, 0))(fields)
    between = jax.vmap(lambda other: switches.between(sides, other))(others)
    surface, used = between & (jnp.cumsum(between, 1) == 1), between.any(1)
    jumps = jnp.where(used[:, None], fields[1:] - fields[0], 0)
    if not len(others):
        none = jnp.zeros(0, x.dtype)
        one = jnp.ones_like(t)
        return Motion(values[0], jumps, none, used, surface, speeds[0], none, none[:, None], one)

    def on_surfaces(rows: Array) -> Array:
        return jnp.sum(jnp.where(surface, rows[..., None, :], 0), -1)

    changes = jnp.where(used[:, None], speeds[1:] - speeds[0], 0)
    push = jnp.where(used & used[:, None], on_surfaces(changes).T, np.eye(len(used), dtype=x.dtype))
    scale = jax.lax.stop_gradient(jnp.abs(push).max(1))  # Or the determinant might underflow.
    solve, determinant = factor(push / scale[:, None])
    weights = solve((-on_surfaces(speeds[0]) - pull * on_surfaces(margins)) / scale)
    terms = jnp.where(used[:, None], weights[:, None] * (values[1:] - values[0]), 0)
    value = values[0] + terms.sum(0)
    # What is left where the terms cancel is rounding, which error control would chase.
    noise = jnp.abs(value) < ROUNDING * jnp.finfo(x.dtype).eps * jnp.abs(terms).sum(0)
    return Motion(
        value=value - jax.lax.stop_gradient(jnp.where(noise, value, 0)),
        jumps=jumps,
        weights=weights,
        used=used,
        surface=surface,
        speeds=speeds[0] + jnp.sum(weights[:, None] * changes, 0),
        own_speeds=on_surfaces(speeds[0]),
        push=push,
        determinant=determinant,
    )


def sharing(sides: Sides, others: Others) -> Bool[Array, "slot slot"]:
    """Which slots change the same switch, and so have one stock of weight between them."""
    differs = others != sides
    return (differs[:, None] & differs).any(2)


def own_weights(sides: Sides, others: Others, weights: Array) -> Array:
    """For each slot, the weight that is left to the run's own side of that switch."""
    return 1 - jnp.sum(jnp.where(sharing(sides, others), weights, 0), 1)


class Piece(Wrapper):
    """A model with its switches held to `sides`, sliding on the surfaces towards `others`."""

    sides: Sides
    others: Others
    pull: Float[Array, ""]
    """The rate at which a state that has drifted off a surface is drawn back."""
    _branches: Branches = eqx.field(static=True)
    _per_capita: bool = eqx.field(static=True)
    _closure: tuple[Array, ...]
    _alters: ClassVar[Aspect] = Aspect.EQUATIONS
    holds_its_sides: ClassVar[bool] = True

    def __init__(self, model: Model, sides: Sides, others: Others | None = None, pull: Any = 0.0):
        switches = switches_of(model, sides.dtype)
        assert switches is not None, "ask `has_jumps` first"
        self.model, self.sides, self.pull = flow_of(model), sides, jnp.asarray(pull, sides.dtype)
        self.others = jnp.zeros((0, len(sides)), sides.dtype) if others is None else others
        self._branches, self._per_capita = switches.branches, switches.per_capita
        self._closure = tuple(switches.parameters[len(self._arrays) :])

    @property
    def _arrays(self) -> list[Array]:
        return list(filter(eqx.is_array, jax.tree.leaves(self.model)))

    @property
    def switches(self) -> Switches:
        return Switches(self._branches, [*self._arrays, *self._closure], self._per_capita)

    @property
    def tied(self) -> Bool[Array, " margin"]:
        """The margins that the slide holds at zero."""
        return jax.vmap(lambda other: self.switches.between(self.sides, other))(self.others).any(0)

    def motion(self, t: Scalar, x: Array) -> Motion:
        return motion(self.switches, t, x, self.sides, self.others, self.pull)

    def _value(self, t: Scalar, x: Array) -> Array:
        if len(self.others) < _MANY_SURFACES:
            return self.motion(t, x).value
        return jax.lax.cond(  # Outside `vmap`, this spares a run that does not slide.
            (self.others != self.sides).any(),
            lambda: self.motion(t, x).value,
            lambda: motion(self.switches, t, x, self.sides, self.others[:0]).value,
        )

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return self._value(t, x) if self._per_capita else super().per_capita(t, x)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        x = jnp.asarray(x, self.sides.dtype)
        value = self._value(t, x)
        return x * value if self._per_capita else value

    def holds_at(self, t: Scalar, x: Array) -> Bool[Array, ""]:
        """Whether this is the model's piece at a point on its surfaces.

        No other margin may be negative, and the weights must be those of a mixture.
        """
        switches, slack = self.switches, ROUNDING * jnp.finfo(x.dtype).eps
        found = motion(switches, t, x, self.sides, self.others)
        inside = self.tied | ~(switches.margins(t, x, self.sides) < 0)
        shares = jnp.append(found.weights, own_weights(self.sides, self.others, found.weights))
        return inside.all() & (shares >= -slack).all()

    def along(self, t: Scalar, x: Array, v: Array) -> Array:
        """The displacement `v`, carried onto the surfaces by the jumps across them."""
        if not len(self.others):
            return v
        found = self.motion(t, x)
        change = jax.jvp(lambda x: self.switches.margins(t, x, self.sides), (x,), (v,))[1]
        off = jnp.sum(jnp.where(found.surface, change, 0), 1)
        return v - jnp.sum(factor(found.push)[0](off)[:, None] * found.jumps, 0)
