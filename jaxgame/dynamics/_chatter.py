"""Notice when a run crosses switches ever faster, as it does on a spiral into their meeting point.

Most spirals arrive in a finite time, after infinitely many crossings. They are followed until the
crossings are *close*, which leaves an error of about √eps.

Best responses in a zero-sum game arrive only in the limit, and take 1 / r crossings to come within
r. Such a spiral is followed until it is *tight*. The run then slides on the surfaces, and is pulled
towards them at the rate at which the spiral was shrinking. That leaves out only the turning, so the
error is no larger than the spiral, and shrinks with it.

A spiral that leads outward has no first crossing, so a run that starts at its centre gets nowhere.
It is given *leeway*: it may overrun its surfaces once, for a time too short to matter. One that
comes back even so is drawn to the meeting, although a surface by itself may repel it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.dynamics._chart import limits
from jaxgame.dynamics._step_control import smallest_step

# Crossings are close if they are within √eps of a planned step, plus this many smallest steps.
_CLOSE_STEPS = 1e4
# After this many close crossings in a row, and two for each margin, more seem to come without end.
_MOST_CLOSE = 64
# Leeway lasts this many times as long as a close crossing may, and is given this often in a run.
_LEEWAY, _MOST_LEEWAYS = 4, 3
# A spiral is timed over this many crossings, which are whole laps if a lap has up to six.
_BLOCK = 60
# It is tight once no state moves by this power of `rtol` between crossings, in parts of its largest
# size. The default `rtol` gives 6e-4, which takes some 50,000 steps to reach.
_TIGHT = 0.4
# One that shrinks to less than this part in a block will soon be close, and is followed on.
_SLOW = 0.9


class Chatter(NamedTuple):
    """What a run remembers of its crossings."""

    last: Float[Array, ""]
    """The time of the last one."""
    close: Float[Array, ""]
    """How many in a row have come close after the one before."""
    leeways: Float[Array, ""]
    """How often that count has reached its limit."""
    tight: Float[Array, ""]
    """How many in a row have been tight, within the present block."""
    block_start: Float[Array, ""]
    block_length: Float[Array, ""]
    """How long the block before took, or zero."""
    pull: Float[Array, ""]
    """The rate at which the last slow spiral shrank, or zero."""
    size: Float[Array, " state"]
    """The largest that each state has been at a crossing."""

    @property
    def converges(self) -> Array:
        """Whether the run should try to slide on its last two surfaces together."""
        return (self.close > 0) | ((self.pull > 0) & (self.block_length > 0))

    def leeway(self, margins: int, t: Array, h: Array) -> Array:
        """For how long the run may overrun its next surface."""
        return jnp.where(self.close == _limit(margins), _LEEWAY * moment(t, h), 0)

    def has_come_back(self, margins: int) -> Array:
        """Whether the run is caught once more, after leeway that should have let it go."""
        limit = _limit(margins)
        return (self.leeways > 0) & (2 * self.close > limit) & (self.close < limit)

    def is_endless(self, margins: int) -> Array:
        return (self.close > _limit(margins)) | (self.leeways > _MOST_LEEWAYS)


def _limit(margins: int) -> int:
    return _MOST_CLOSE + 2 * margins


def begin(x: Array) -> Chatter:
    zero = jnp.zeros((), x.dtype)
    return Chatter(zero - jnp.inf, zero, zero, zero, zero, zero, zero, jnp.zeros_like(x))


def moment(t: Array, h: Array) -> Array:
    """The time within which crossings are close, for a planned step `h`."""
    return limits(t).eps ** 0.5 * h + _CLOSE_STEPS * smallest_step(t)


def after_crossing(
    old: Chatter, margins: int, *, t: Array, x: Array, f: Array, h: Array, rtol: Array
) -> Chatter:
    """The record after a crossing at (t, x), which the run came to at the velocity `f`."""
    since, size = t - old.last, jnp.maximum(old.size, jnp.abs(x))
    close = jnp.where(since < moment(t, h), old.close + 1, 0)
    tight = (jnp.abs(f) * since <= rtol**_TIGHT * size).all() & (close == 0)
    ends, length = old.tight + 1 >= _BLOCK, t - old.block_start
    slow = tight & ends & (length < old.block_length) & (length > _SLOW * old.block_length)
    # A lap takes a time in proportion to the spiral's radius. A pull above 1 / h would be stiff.
    pull = jnp.minimum(jnp.log(old.block_length / length) / length, 1 / h)
    return Chatter(
        last=t,
        close=close,
        leeways=old.leeways + (close == _limit(margins)),
        tight=jnp.where(tight & ~ends, old.tight + 1, 0),
        block_start=jnp.where(tight & ~ends, old.block_start, t),
        block_length=jnp.where(tight, jnp.where(ends, length, old.block_length), 0),
        pull=jnp.where(slow, pull, old.pull),
        size=size,
    )
