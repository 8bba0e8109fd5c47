"""Which piece of a switching model a run is on, and which it takes next.

A run follows one smooth `Piece` while some *conditions* stay positive: the margins of its sides,
and on a slide the weights. `_event_location` watches these with the events' conditions. When one
has crossed zero, a driver calls `settle` until the phase is `CHOSEN`:

    FOLLOWING --a condition crosses--> CROSSED --> TRYING --> CHOSEN --> FOLLOWING
                                                    ^  |
                                                    +--+  gives up one surface

A surface that is met is first tried as one to slide on. Surfaces are then given up, by crossing
them or falling back from them, until the weights are those of a mixture that draws the run in.

A change in the start or the parameters delays a crossing of the margin g by δτ = -δg / (dg/dt). So
it moves the state by (f⁻ - f⁺) δτ, the *saltation*. `settle` gives a δτ whose value is zero and
whose derivative is that, and the driver adds f⁻ δτ before the choice and takes off f⁺ δτ after it.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float

from jaxgame.dynamics._chart import limits
from jaxgame.dynamics._sliding import (
    ROUNDING,
    Motion,
    Others,
    Piece,
    dimension,
    no_others,
    own_weights,
    sharing,
)
from jaxgame.dynamics._step_control import smallest_step
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._branches import Sides
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import Kind, blocks
from jaxgame.models._switches import switches_of
from jaxgame.models._traits import is_discrete

# Two margins belong to one surface if they differ by less than this many eps of their terms.
_SAME_SURFACE = 256
# Crossings are close if they are within √eps of a planned step, plus this many smallest steps.
_CLOSE_STEPS = 1e4
# After this many close crossings in a row, and two for each margin, more seem to come without end.
_MOST_CLOSE = 64


class Phase(enum.IntEnum):
    FOLLOWING = 0
    CROSSED = 1
    TRYING = 2
    CHOSEN = 3
    """The driver has yet to evaluate the new piece's velocity."""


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
    when: Float[Array, ""]
    """Its time."""
    close: Float[Array, ""]
    """How many crossings in a row have come close after the one before."""

    @property
    def choosing(self) -> Array:
        return (self.phase == Phase.CROSSED) | (self.phase == Phase.TRYING)

    def following(self) -> "Regime":
        return self._replace(phase=jnp.full_like(self.phase, Phase.FOLLOWING))


def piece_of(model: Model, regime: Regime | None, pull: Any = 0.0) -> Model:
    """The smooth model that a run obeys for now."""
    return model if regime is None else Piece(model, regime.sides, regime.others, pull)


def at_zero(x: Array) -> float:
    """The size of a condition that is zero or NaN, and so has only a sign.

    The derivative of regula falsi divides by its square.
    """
    return limits(x).tiny ** 0.4


def begin(model: Model, t: Array, x: Array) -> Regime | None:
    """The regime of a run that is put at `x`, or None if the model has no jump to watch for."""
    switches = None if is_discrete(model) else switches_of(model, x.dtype)
    if switches is None:
        return None
    sides, zero = switches.sides(t, x), jnp.zeros((), x.dtype)
    others = no_others(model, switches, sides)
    margins = _margins(Piece(model, sides), t, x)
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
        when=zero - jnp.inf,
        close=zero,
    )


def conditions(model: Model, regime: Regime, t: Array, x: Array) -> Array:
    """The margins, then each slot's weight, then what each leaves to the run's own side."""
    piece = Piece(model, regime.sides, regime.others)
    return _conditions(piece, piece.motion(t, x), _margins(piece, t, x) - regime.offset)


def _conditions(piece: Piece, motion: Motion, margins: Array) -> Array:
    # A harvest that just matches the growth has a weight of 1 but for rounding, and slides on.
    shares = _shares(piece, motion.used, motion.weights) + ROUNDING * limits(margins).eps
    return _signed(jnp.concatenate([jnp.where(piece.tied, 1, margins), shares]))


def _signed(values: Array) -> Array:
    return jnp.where(values == 0, at_zero(values), values)


def _margins(piece: Piece, t: Array, x: Array) -> Array:
    """At zero or NaN the model's own comparison gives the sign, which tells `<` from `<=`."""
    reading, most = piece.switches.read(t, x, piece.sides), limits(x).huge ** 0.4
    holds = (reading.own_sides == piece.sides)[piece.switches.branches.owner]
    margins = jnp.clip(reading.margins, -most, most)  # A threshold may be infinite.
    return jnp.where(jnp.abs(margins) > 0, margins, jnp.where(holds, 1, -1) * at_zero(x))


def _shares(piece: Piece, used: Array, weights: Array) -> Array:
    own = own_weights(piece.sides, piece.others, weights)
    return jnp.where(jnp.tile(used, 2), jnp.concatenate([weights, own]), 1)


def _first(mask: Array) -> Array:
    return mask & (jnp.cumsum(mask) == 1) if len(mask) else mask


def _the(mask: Array, values: Array) -> Array:
    """The entry or row of `values` at the one place that is marked."""
    return jnp.sum(jnp.where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, 0), 0)


def _met(regime: Regime) -> Array:
    """The margin that was crossed. Any others are met in their turn, a tiny step later."""
    return _first(regime.crossed[: len(regime.offset)])


def delay(model: Model, regime: Regime, t: Array, x: Array) -> Array:
    """δτ of the crossing that was just made. The end of a slide has none: f is continuous there."""
    piece = Piece(model, regime.sides, regime.others)
    margin = _the(_met(regime), piece.switches.margins(t, x, regime.sides))
    speed = _the(_met(regime), piece.motion(t, x).speeds)
    falling = (speed < 0) & jnp.isfinite(margin)
    return jnp.where(falling, (stop_gradient(margin) - margin) / jnp.where(falling, speed, 1), 0)


class Settling(NamedTuple):
    regime: Regime
    shift: Array
    """The driver adds this times the velocity that it had before the call. Its value is zero."""
    lost: Array
    """Whether Filippov's rule gives no one way on, or crossings pile up."""


def settle(model: Model, regime: Regime, t: Array, x: Array, h: Array) -> Settling:
    """One move in the choice of the next piece, for a regime that is `choosing`.

    `h` is the planned length of a step, which serves as the run's unit of time.
    """
    crossed = regime.phase == Phase.CROSSED
    regime = regime._replace(delay=jnp.where(crossed, delay(model, regime, t, x), regime.delay))
    piece = Piece(model, regime.sides, regime.others)
    motion = piece.motion(t, x)
    margins = _margins(piece, t, x)
    offset = stop_gradient(jnp.minimum(margins, 0))
    value = _conditions(piece, motion, margins - offset)

    piece, motion, t, x, h = stop_gradient((piece, motion, t, x, h))
    speeds = jnp.append(motion.speeds, jnp.full(2 * len(regime.others), jnp.nan, x.dtype))
    chosen = regime._replace(
        phase=Phase.CHOSEN,
        offset=offset,
        value=value,
        slope=jnp.where(jnp.isnan(regime.slope), jnp.nan, speeds),
        crossed=False,
        entering=False,
    )
    holds = ~crossed & _holds(piece, motion)
    new = choose(holds, conform(chosen, regime), _with_one_less(regime, piece, motion))
    new = choose(crossed, _with_one_more(regime, piece, motion, t, x, h), new)
    piling = new.close > _MOST_CLOSE + 2 * len(offset)
    return Settling(
        regime=conform(new, regime),
        shift=jnp.where(crossed, regime.delay, jnp.where(holds, -regime.delay, 0)),
        lost=piling | (holds & _is_ambiguous(piece, motion, t, x)),
    )


def shifted(u: Array, f: Array, shift: Array) -> Array:
    """u + shift * f. A piece that is only tried may have a velocity of NaN, and has no shift."""
    return u + jnp.where(jnp.isfinite(f), shift * f, 0)


def _holds(piece: Piece, motion: Motion) -> Array:
    """Whether the weights are those of a mixture, and the surfaces draw the run back."""
    shares = _shares(piece, motion.used, motion.weights)
    mixture = (shares >= -ROUNDING / 2 * limits(shares).eps).all()
    return mixture & (motion.determinant > 0) & (jnp.diagonal(motion.push) >= 0).all()


def _is_ambiguous(piece: Piece, motion: Motion, t: Array, x: Array) -> Array:
    """Whether the run is on several surfaces whose jumps do not add up, as in `(x > a) & (y > b)`.

    Many mixtures then keep it there. They agree only if the surfaces leave it no room to move.
    """
    if len(piece.others) < 2:
        return jnp.array(False)
    # Of several ties in one `argmax`, only one can be taken at a time.
    taken = motion.used & ~jnp.triu(sharing(piece.sides, piece.others), 1).any(1)
    corner = piece.sides + _the(taken, piece.others - piece.sides)
    own, far = (piece.switches.field(t, x, sides) for sides in (piece.sides, corner))
    size = jnp.abs(own) + jnp.abs(motion.jumps).sum(0)
    differs = jnp.abs(far - own - _the(taken, motion.jumps)) > limits(x).eps ** 0.5 * size
    pinned = (motion.used.sum() >= dimension(piece)) & (motion.weights.sum() <= 1)
    return differs.any() & ~pinned


def _moved_to(regime: Regime, sides: Sides) -> Regime:
    """The regime with other sides of its own. Each slot keeps the change that it stands for."""
    return regime._replace(
        sides=sides, others=jnp.where(regime.others == regime.sides, sides, regime.others)
    )


def _with_one_more(
    regime: Regime, piece: Piece, motion: Motion, t: Array, x: Array, h: Array
) -> Regime:
    """CROSSED to TRYING: the surface that was met gets a slot, or is crossed if none is free."""
    switches, old, met = piece.switches, regime.sides, _met(regime)
    branches = switches.branches
    ahead, behind = _on_the_same_surface(piece, motion, met, t, x, h)
    beyond = switches.across(t, x, old, met | ahead)
    # A run that starts on the surface of `sign(x)` has the side 0, which has no width to stay in.
    own = switches.across(t, x, old, behind)

    # A slide ends if the crossing moves its surface, as when a threshold is `Scheduled`.
    moves = (branches.follows & (beyond != old)).any(1)
    kept = motion.used & ~((regime.others != old) & moves).any(1)
    on_state = (met & branches.on_state[branches.owner]).any()
    entering = _first(~kept) & on_state
    new = regime._replace(others=jnp.where(kept[:, None], regime.others, old))
    new = _moved_to(new, jnp.where(entering.any(), own, beyond))
    others = jnp.where(entering[:, None], beyond, new.others)

    # A run that spirals into a meeting of surfaces crosses them ever faster. Once that is too fast
    # to matter, it tries the surface before this one too.
    close = t - regime.when < limits(x).eps ** 0.5 * h + _CLOSE_STEPS * smallest_step(t)
    unlisted = (others != regime.before).any(1) | ~(kept | entering)
    recalled = _first(~kept & ~entering) & close & entering.any() & unlisted.all()
    others = jnp.where(recalled[:, None] & (own == old).all(), regime.before, others)

    # A margin that starts from zero is no near miss, so its slope is left unknown.
    involved = ((regime.others != old).any(0) | (beyond != old) | (own != old))[branches.owner]
    slope = jnp.append(jnp.where(involved, jnp.nan, 0), jnp.zeros(2 * len(others)))
    new = new._replace(
        others=others,
        phase=Phase.TRYING,
        slope=slope,
        weights=jnp.where(kept, motion.weights, 0),
        entering=entering,
        before=jnp.where(on_state, own, beyond),
        when=t,
        close=jnp.where(close, regime.close + 1, 0),
    )
    return conform(new, regime)


def _on_the_same_surface(
    piece: Piece, motion: Motion, met: Array, t: Array, x: Array, h: Array
) -> tuple[Array, Array]:
    """The margins that are multiples of the one that was `met`: positive ones, and negative ones.

    A model may test one threshold in several places, and in several ways. Two margins are taken for
    one if they have the same ratio in value, along the run, and in one other direction.
    """
    switches, f = piece.switches, piece.vector_field(t, x)
    size = jnp.abs(x) + h * jnp.abs(f)
    direction = size * np.sqrt(np.arange(2, len(x) + 2)).astype(x.dtype)
    for kind, part in blocks(space_of(piece)):
        if kind == Kind.SIMPLEX:
            direction = direction.at[part].add(-x[part] * direction[part].sum())
    margins, changes = jax.jvp(
        lambda t, x: switches.margins(t, x, piece.sides), (t, x), (h.astype(t.dtype), direction)
    )
    ratio, eps = motion.speeds / _the(met, motion.speeds), limits(x).eps
    scale = jnp.abs(changes) + h * jnp.abs(motion.speeds)
    parallel = jnp.abs(changes - ratio * _the(met, changes)) < eps**0.4 * scale
    near = jnp.abs(margins - ratio * _the(met, margins)) < _SAME_SURFACE * eps * scale
    # Switches in time are met one by one, so that two that fall together keep a derivative each.
    same = parallel & near & switches.branches.on_state[switches.branches.owner] & ~piece.tied
    return same & (ratio > 0), same & (ratio < 0)


def _with_one_less(regime: Regime, piece: Piece, motion: Motion) -> Regime:
    """TRYING again, without one surface.

    The weights move from their last good values towards those that the surfaces ask for. If a
    slot's weight is first to reach zero, the run falls back from that surface. If it is the weight
    of the run's own side, it crosses.
    """
    slots = len(regime.others)
    if not slots:
        return regime
    used = motion.used
    start = _shares(piece, used, regime.weights)
    fall = (start - _shares(piece, used, motion.weights)) * jnp.sign(motion.determinant)
    reached = jnp.where(fall > 0, start / fall, jnp.inf)
    first = _first((reached == jnp.min(reached)) & (fall > 0))
    slot, crosses = first[:slots] | first[slots:], first[slots:].any()

    # Where the surfaces repel or ask for nothing definite, the run goes the way its own field does.
    repelling, entering = jnp.diagonal(motion.push) < 0, regime.entering & used
    unclear = repelling.any() | ~first.any() | ~jnp.isfinite(motion.weights).all()
    unclear |= ~(motion.determinant > 0) & ~entering.any()
    suspect = _first(
        jnp.where(repelling.any(), repelling, jnp.where(entering.any(), entering, used))
    )
    slot = jnp.where(unclear, suspect, slot)
    crosses = jnp.where(unclear, (slot & (entering | (motion.own_speeds < 0))).any(), crosses)

    new = regime._replace(
        others=jnp.where((used & ~slot)[:, None], regime.others, regime.sides),
        weights=jnp.where(slot, 0, regime.weights),
        entering=jnp.zeros_like(entering),
    )
    return _moved_to(new, jnp.where(crosses, _the(slot, regime.others), regime.sides))
