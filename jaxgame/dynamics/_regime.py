"""Which piece of a switching model a run is on, and what keeps it there.

A run follows one smooth `Piece` while some *conditions* stay positive: the margins of its sides,
and on a slide the weights. `_event_location` watches these with the events' conditions, and when
one has crossed zero, `_switching` chooses the next piece.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from jaxgame.dynamics import _chatter
from jaxgame.dynamics._chart import limits
from jaxgame.dynamics._chatter import Chatter
from jaxgame.dynamics._sliding import ROUNDING, Motion, Others, Piece, no_others, own_weights
from jaxgame.models._branches import Sides
from jaxgame.models._model import Model
from jaxgame.models._switches import switches_of
from jaxgame.models._traits import is_discrete


class Phase(enum.IntEnum):
    FOLLOWING = 0
    CROSSED = 1
    TRYING = 2
    CHOSEN = 3
    """The driver has yet to evaluate the new piece's velocity."""
    LOST = 4
    """Filippov's rule gives no one way on, or the crossings come without end."""


class Regime(NamedTuple):
    """The piece that a run is on, and the watch on its conditions."""

    sides: Sides
    others: Others
    phase: Float[Array, ""]
    offset: Float[Array, " margin"]
    """How far below zero each margin began, through rounding or the drift of a slide."""
    value: Float[Array, " condition"]
    """This field and the next two are as in `Watch`."""
    slope: Float[Array, " condition"]
    value_beyond: Float[Array, " condition"]
    crossed: Bool[Array, " condition"]

    weights: Float[Array, " slot"]
    """The last that were those of a mixture."""
    entering: Bool[Array, " slot"]
    """The slot of the surface that was just met."""
    delay: Float[Array, ""]
    """δτ."""
    before: Sides
    """The sides before the last crossing."""
    chatter: Chatter

    @property
    def choosing(self) -> Array:
        return (self.phase == Phase.CROSSED) | (self.phase == Phase.TRYING)

    @property
    def lost(self) -> Array:
        return self.phase == Phase.LOST

    def following(self) -> "Regime":
        return self._replace(phase=jnp.where(self.lost, self.phase, Phase.FOLLOWING))


def piece_of(model: Model, regime: Regime | None, pull: Any = 0.0) -> Model:
    """The smooth model that a run obeys for now, with a `pull` besides its own."""
    if regime is None:
        return model
    return Piece(model, regime.sides, regime.others, regime.chatter.pull + pull)


def with_all_slots(model: Model, regime: Regime) -> tuple[Sides, Others]:
    """The sides and the others, in a shape that is the same in every attempt."""
    switches = Piece(model, regime.sides).switches
    free = no_others(model, switches, regime.sides)[len(regime.others) :]
    return regime.sides, jnp.concatenate([regime.others, free])


def put_on(regime: Regime, sides: Sides, others: Others) -> tuple[Regime, Array]:
    """Undoes `with_all_slots`, and says whether this regime has room for the slide."""
    slots = len(regime.others)
    return regime._replace(sides=sides, others=others[:slots]), (others[slots:] == sides).all()


def at_zero(x: Array) -> float:
    """The size of a condition that is zero or NaN, and so has only a sign.

    The derivative of regula falsi divides by its square.
    """
    return limits(x).tiny ** 0.4


def begin(model: Model, t: Array, x: Array, surfaces: int) -> Regime | None:
    """The regime of a run that is put at `x`, or None if the model has no jump to watch for.

    The run can slide on at most this many `surfaces` at once.
    """
    switches = None if is_discrete(model) else switches_of(model, x.dtype)
    if switches is None:
        return None
    sides, zero = switches.sides(t, x), jnp.zeros((), x.dtype)
    others = no_others(model, switches, sides, surfaces)
    margins = margins_of(Piece(model, sides), t, x)
    offset = stop_gradient(jnp.minimum(margins, 0))
    value = _signed(jnp.append(margins - offset, jnp.ones(2 * len(others), x.dtype)))
    return Regime(
        sides=sides,
        others=others,
        phase=zero + Phase.FOLLOWING,
        offset=offset,
        value=value,
        slope=jnp.full_like(value, jnp.nan),
        value_beyond=jnp.zeros_like(value),
        crossed=jnp.zeros(len(value), bool),
        weights=jnp.zeros(len(others), x.dtype),
        entering=jnp.zeros(len(others), bool),
        delay=zero,
        before=sides,
        chatter=_chatter.begin(x),
    )


def conditions(model: Model, regime: Regime, t: Array, x: Array) -> tuple[Array, Array]:
    """The margins, then each slot's weight, then what each leaves to the run's own side.

    Also which of them are known to be falling.
    """
    piece = Piece(model, regime.sides, regime.others)
    motion = piece.motion(t, x)
    falling = jnp.append(motion.speeds < 0, jnp.zeros(2 * len(regime.others), bool))
    return conditions_of(piece, motion, margins_of(piece, t, x) - regime.offset), falling


def conditions_of(piece: Piece, motion: Motion, margins: Array) -> Array:
    """`conditions`, from their parts."""
    # A harvest that just matches the growth has a weight of 1 but for rounding, and slides on.
    shares = shares_of(piece, motion.used, motion.weights) + ROUNDING * limits(margins).eps
    return _signed(jnp.concatenate([jnp.where(piece.tied, 1, margins), shares]))


def _signed(values: Array) -> Array:
    return jnp.where(values == 0, at_zero(values), values)


def margins_of(piece: Piece, t: Array, x: Array) -> Array:
    """At zero or NaN the model's own comparison gives the sign, which tells `<` from `<=`."""
    reading, most = piece.switches.read(t, x, piece.sides), limits(x).huge ** 0.4
    holds = (reading.own_sides == piece.sides)[piece.switches.branches.owner]
    margins = jnp.clip(reading.margins, -most, most)  # A threshold may be infinite.
    return jnp.where(jnp.abs(margins) > 0, margins, jnp.where(holds, 1, -1) * at_zero(x))


def shares_of(piece: Piece, used: Array, weights: Array) -> Array:
    """The weights and what they leave, which are all positive in a mixture. Free slots give 1."""
    own = own_weights(piece.sides, piece.others, weights)
    return jnp.where(jnp.tile(used, 2), jnp.concatenate([weights, own]), 1)
