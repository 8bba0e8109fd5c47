"""Tell a decision that makes the equations jump from a *guard*, which leaves them continuous.

`where(x > c, x - c, 0)` is a guard and `where(x > c, x, 0)` is not, and no reading of the code can
tell all such pairs apart. So the equations are probed. Pairs of random points with a switch
between them are bisected down to its surface, at random parameters, so that the answer holds for
a whole sweep. A decision is a guard if each of its switches was found to choose between different
formulas, and never found to jump. The doubtful ones count as jumps, which costs only time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxgame.common._jaxpr import eagerly
from jaxgame.models._branches import Branches, Reading
from jaxgame.models._space import Kind, Space, blocks

# Probes for each switch, and limits on all of them. Pairs are drawn in several rounds of that many.
_PROBES_EACH, _LEAST_PROBES, _MOST_PROBES, _ROUNDS = 16, 256, 2048, 8
# A decision of more switches than those probes could cover applies one formula to a wide state. So
# this many of them are probed, and stand for the rest.
_SAMPLED = _LEAST_PROBES // _PROBES_EACH
# All probes share one draw of a parameter with more entries than this, or they would fill memory.
_LARGE_PARAMETER = 256
# A threshold that is typed as a number may be in any unit, so sizes range over this many decades
# either way. Most draws stay within the fewer.
_DECADES = (0.5, 0.5, 3, 3, 12)
# Enough halvings to reach neighbouring floats across all those decades.
_HALVINGS = 150
# The fields at the surface are compared with those this part of the way back to the pair's ends.
_BESIDE = 1e-6
# A smaller relative step is the error of a series that stands in for a formula near its 0 / 0.
_LEAST_JUMP = 1e-6
# A gap in the field that changes by less than this factor over that distance is a jump.
_MARKED = 1e3
# How often a parameter is negative, and how often a state is on its edge.
_NEGATIVE, _ON_EDGE = 0.15, 0.1


def guards(
    branches: Branches, space: Space, parameters: Sequence[Any], *, per_capita: bool
) -> set[int]:
    """The places of the decisions that make no jump.

    `parameters` are the types of the listing's inputs after t and x. A point is the row (t, x).
    """
    switches, rng = len(branches.place), np.random.default_rng(0)
    probed = _sample(rng, branches)
    count = int(np.clip(_PROBES_EACH * probed.sum(), _LEAST_PROBES, _MOST_PROBES))
    shared = {
        i: _parameter(rng, 1, kind)[0]
        for i, kind in enumerate(parameters)
        if kind.size > _LARGE_PARAMETER
    }
    own = [i for i in range(len(parameters)) if i not in shared]

    def read_one(large: dict[int, Any], values: list[Any], *point: Any) -> Reading:
        every = large | dict(zip(own, values, strict=True))
        return branches.read([every[i] for i in sorted(every)], *point)  # type: ignore[no-any-return]

    dtype = branches.listing.types[1].dtype
    batched = jax.jit(jax.vmap(read_one, (None, 0, 0, 0, 0)))

    def read(values: list[np.ndarray], points: np.ndarray, sides: Any = np.nan) -> Reading:
        points, sides = points.astype(dtype), np.full((count, switches), sides, dtype)
        found = jax.device_get(batched(shared, values, points[:, 0], points[:, 1:], sides))
        return found._replace(value=found.value * points[:, 1:]) if per_capita else found

    with eagerly(), np.errstate(all="ignore"):
        # The last round lies outside the space, for a switch that nothing inside it can reach.
        rounds, moves = [], np.zeros(switches, bool)
        for inside in [True] * _ROUNDS + [False]:
            values = [_parameter(rng, count, parameters[i]) for i in own]
            ends = [_points(rng, count, space, inside) for _ in range(2)]
            first, second = (read(values, end) for end in ends)
            moves[branches.owner[(np.abs(first.margins) > 0).any(0)]] = True
            rounds.append(((first.sides != second.sides) & probed, *ends, *values))
        differ, left, right, *values = (np.concatenate(c) for c in zip(*rounds, strict=True))
        differ[_ROUNDS * count :] &= ~differ[: _ROUNDS * count].any(0)
        if not differ.any():
            return set()
        targets = np.resize(np.flatnonzero(differ.any(0)), count)
        rows = np.array([rng.choice(np.flatnonzero(differ[:, target])) for target in targets])
        values = [value[rows] for value in values]
        matters, blamed = _tried(lambda *a: read(values, *a), left[rows], right[rows], targets)
    cleared = matters & ~blamed
    # A table of differences compares each entry with itself too, and that switch never turns.
    cleared |= ~moves & ~differ.any(0) & np.isin(branches.place, branches.place[cleared])
    doubtful = ~cleared
    for place in np.unique(branches.place[~probed]):
        # Where the two formulas nearly agree, a cell's larger terms often hide which was taken.
        mine = branches.place == place
        doubtful[mine] = blamed[mine].any() or 2 * cleared[mine & probed].sum() < _SAMPLED
    return set(branches.decisions) - set(branches.place[doubtful].tolist())


def _sample(rng: np.random.Generator, branches: Branches) -> np.ndarray:
    """Which switches to probe."""
    probed = np.ones(len(branches.place), bool)
    for place, decision in branches.decisions.items():
        if decision.size > _MOST_PROBES // _PROBES_EACH:
            probed[branches.place == place] = rng.permutation(decision.size) < _SAMPLED
    return probed


def _tried(
    read: Callable[..., Reading], start: np.ndarray, end: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which switches choose between different formulas, and which may make a jump.

    Each row of `start` and `end` has its target between them.
    """
    rows, left, right = np.arange(len(targets)), start, end
    side = read(start).sides[rows, targets]
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        same = (read(middle).sides[rows, targets] == side)[:, None]
        if (middle == np.where(same, left, right)).all():  # Most pairs take far fewer.
            break
        left, right = np.where(same, middle, left), np.where(same, right, middle)

    at = read(left), read(right)
    beside = read(left + _BESIDE * (start - left)), read(right + _BESIDE * (end - right))
    gap, wider = np.abs(at[0].value - at[1].value), np.abs(beside[0].value - beside[1].value)
    size = np.maximum(np.abs(at[0].value), np.abs(at[1].value))
    # Towards a kink the gap closes, towards a pole it opens, and towards a jump it stays.
    jumps = (gap > wider / _MARKED) & (gap < _MARKED * wider) & (gap > _LEAST_JUMP * size)

    # Another switch may mask this one. It does not if the far side's formula differs on this side.
    changed = at[0].sides != at[1].sides
    matters = np.zeros(len(rows), bool)
    for near, far, other in ((left, start, at[1]), (right, end, at[0])):
        back = near + _BESIDE**0.5 * (far - near)
        own, held = read(back).value, read(back, np.where(changed, other.sides, np.nan)).value
        matters |= (np.asarray(own != held) & np.isfinite(np.asarray(own))).any(1)
    matters &= ~np.isnan(gap).any(1)
    # All the switches on a surface share the blame, as `x < 0` and `x > 0` in `heaviside` must.
    blamed = (changed | (beside[0].sides != beside[1].sides))[jumps.any(1)]
    return np.asarray(changed[matters].any(0)), np.asarray(blamed.any(0))


def _sizes(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Positive numbers, whose rows each have a spread of their own."""
    decades = rng.choice(_DECADES, shape[:1] + (1,) * (len(shape) - 1))
    return 10.0 ** (decades * rng.uniform(-1, 1, shape))


def _parameter(rng: np.random.Generator, count: int, kind: Any) -> np.ndarray:
    shape = (count, *kind.shape)
    if kind.dtype.kind != "f":
        return rng.integers(0, 4, shape).astype(kind.dtype)
    # Over all the decades, a product of a few parameters would hide every other term.
    values = _sizes(rng, shape) ** 0.25 * np.where(rng.random(shape) < _NEGATIVE, -1, 1)
    # A list may be the knots of a table, which make no sense out of order.
    return (np.sort(values) if len(kind.shape) == 1 else values).astype(kind.dtype)


def _points(rng: np.random.Generator, count: int, space: Space, inside: bool) -> np.ndarray:
    shape = (count, 1 + len(space))
    points, signs = _sizes(rng, shape), rng.choice([-1, 1], shape)
    if not inside:
        return points * signs
    x, signs = points[:, 1:], signs[:, 1:]
    for kind, part in blocks(space):
        if kind == Kind.REAL:
            x[:, part] *= signs[:, part]
            continue
        x[:, part] *= rng.random(x[:, part].shape) > _ON_EDGE
        if kind == Kind.SIMPLEX:
            x[x[:, part].sum(1) == 0, part] = 1
        if kind != Kind.NONNEGATIVE:
            x[:, part] /= x[:, part].sum(1, keepdims=True) + (kind != Kind.SIMPLEX)
    return points
