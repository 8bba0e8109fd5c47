"""Choose the next piece of a run that has crossed a switch, and carry derivatives across.

When a condition of its `Regime` has crossed zero, a driver calls `settle` while it is `choosing`:

    FOLLOWING --a condition crosses--> CROSSED --> TRYING --> CHOSEN --> FOLLOWING
                                                    ^  |
                                                    +--+  gives up one surface

A surface that is met is first tried as one to slide on. Surfaces are then given up, by crossing
them or falling back from them, until the weights are those of a mixture that draws the run in.

A change in the start or the parameters delays a crossing of the margin g by δτ = -δg / (dg/dt). So
it moves the state by (f⁻ - f⁺) δτ, the *saltation*. `settle` gives a δτ whose value is zero and
whose derivative is that, and the driver adds f⁻ δτ before the choice and takes off f⁺ δτ after it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxgame.dynamics import _chatter
from jaxgame.dynamics._chart import Chart, limits
from jaxgame.dynamics._regime import Phase, Regime, conditions_of, margins_of, shares_of
from jaxgame.dynamics._sliding import ROUNDING, Motion, Piece, dimension, sharing
from jaxgame.lanes._loop import choose, conform
from jaxgame.models._branches import Sides
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import FEW_BLOCKS, Kind, blocks, kinds

# Two margins belong to one surface if they differ by less than this many eps of their terms.
_SAME_SURFACE = 256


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
    return delay_of(margin, speed, (speed < 0) & jnp.isfinite(margin))


def delay_of(margin: Array, speed: Array, crosses: Array) -> Array:
    """Zero, with the derivative of the time at which a margin that `crosses` zero does so."""
    return jnp.where(crosses, (stop_gradient(margin) - margin) / jnp.where(crosses, speed, 1), 0)


class Settling(NamedTuple):
    regime: Regime
    shift: Array
    """The driver adds this times the velocity that it had before the call. Its value is zero."""


def settle(model: Model, regime: Regime, t: Array, x: Array, h: Array, rtol: Array) -> Settling:
    """One move in the choice of the next piece, for a regime that is `choosing`.

    `h` is the planned length of a step, which serves as the run's unit of time.
    """
    crossed = regime.phase == Phase.CROSSED
    regime = regime._replace(delay=jnp.where(crossed, delay(model, regime, t, x), regime.delay))
    piece = Piece(model, regime.sides, regime.others)
    motion = piece.motion(t, x)
    margins = margins_of(piece, t, x)
    overrun = regime.chatter.leeway(len(margins), t, h) * jnp.nan_to_num(jnp.abs(motion.speeds))
    offset = stop_gradient(jnp.minimum(margins, 0) - overrun)
    value = conditions_of(piece, motion, margins - offset)

    piece, motion, t, x, h, rtol = stop_gradient((piece, motion, t, x, h, rtol))
    speeds = jnp.append(motion.speeds, jnp.full(2 * len(regime.others), jnp.nan, x.dtype))
    chosen = regime._replace(
        phase=jnp.where(_is_ambiguous(piece, motion, t, x), Phase.LOST, Phase.CHOSEN),
        offset=offset,
        value=value,
        slope=jnp.where(jnp.isnan(regime.slope), jnp.nan, speeds),
        crossed=jnp.zeros_like(regime.crossed),
        entering=jnp.zeros_like(regime.entering),
    )
    holds = ~crossed & _holds(piece, motion, regime.chatter.has_come_back(len(offset)))
    new = choose(holds, conform(chosen, regime), _with_one_less(regime, piece, motion))
    f = piece.vector_field(t, x)
    chatter = _chatter.after_crossing(regime.chatter, len(offset), t=t, x=x, f=f, h=h, rtol=rtol)
    met = _with_one_more(regime._replace(chatter=chatter), piece, motion, t, x, h)
    new = choose(crossed, met, new)
    new = new._replace(phase=jnp.where(new.chatter.is_endless(len(offset)), Phase.LOST, new.phase))
    return Settling(
        regime=conform(new, regime),
        shift=jnp.where(crossed, regime.delay, jnp.where(holds, -regime.delay, 0)),
    )


def shifted(u: Array, f: Array, shift: Array) -> Array:
    """u + shift * f. A piece that is only tried may have a velocity of NaN, and has no shift."""
    return u + jnp.where(jnp.isfinite(f), shift * f, 0)


def _holds(piece: Piece, motion: Motion, has_come_back: Array) -> Array:
    """Whether the weights are those of a mixture, and the surfaces draw the run back."""
    shares = shares_of(piece, motion.used, motion.weights)
    mixture = (shares >= -ROUNDING / 2 * limits(shares).eps).all()
    draws_in = ~_repelling(motion).any() | has_come_back & (motion.used.sum() > 1)
    return mixture & (motion.determinant > 0) & draws_in


def _repelling(motion: Motion) -> Array:
    """Which surfaces drive the run off. In a zero-sum game each is neutral, but for rounding."""
    rounding = ROUNDING * limits(motion.push).eps * jnp.abs(motion.push).max(1, initial=0)
    return jnp.diagonal(motion.push) < -rounding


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
    moves = branches.following(beyond != old)
    kept = motion.used & ~((regime.others != old) & moves).any(1)
    on_state = (met & branches.on_state[branches.owner]).any()
    entering = _first(~kept) & on_state
    new = regime._replace(others=jnp.where(kept[:, None], regime.others, old))
    new = _moved_to(new, jnp.where(entering.any(), own, beyond))
    others = jnp.where(entering[:, None], beyond, new.others)

    # At the end of a spiral, the run tries the surface before this one too.
    unlisted = (others != regime.before).any(1) | ~(kept | entering)
    recalls = regime.chatter.converges & entering.any() & unlisted.all() & (own == old).all()
    others = jnp.where((_first(~kept & ~entering) & recalls)[:, None], regime.before, others)

    # A margin that starts from zero is no near miss, so its slope is left unknown.
    involved = ((regime.others != old).any(0) | (beyond != old) | (own != old))[branches.owner]
    slope = jnp.append(jnp.where(involved, jnp.nan, 0), jnp.zeros(2 * len(others)))
    new = new._replace(
        others=others,
        phase=jnp.full_like(regime.phase, Phase.TRYING),
        slope=slope,
        weights=jnp.where(kept, motion.weights, 0),
        entering=entering,
        before=jnp.where(on_state, own, beyond),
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
    simplices = [part for kind, part in blocks(space_of(piece)) if kind == Kind.SIMPLEX]
    if len(simplices) > FEW_BLOCKS:
        chart = Chart(piece)
        totals = chart.totals(jnp.pad(direction, (0, chart.size - chart.n)))[: chart.n]
        direction -= jnp.where(kinds(space_of(piece)) == Kind.SIMPLEX, x * totals, 0)
    else:
        for part in simplices:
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
    start = shares_of(piece, used, regime.weights)
    fall = (start - shares_of(piece, used, motion.weights)) * jnp.sign(motion.determinant)
    reached = jnp.where(fall > 0, start / fall, jnp.inf)
    first = _first((reached == jnp.min(reached)) & (fall > 0))
    slot, crosses = first[:slots] | first[slots:], first[slots:].any()

    # Where the surfaces repel or ask for nothing definite, the run goes the way its own field does.
    repelling, entering = _repelling(motion), regime.entering & used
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
