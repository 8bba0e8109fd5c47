"""Coordinates in which a state keeps its relative accuracy near every edge of its space.

A block with an upper edge gains a *slack*, one minus its sum, and so becomes a simplex. A
simplex is held as weights of any total. Each bounded number y is then integrated as

- log y, which cannot underflow or turn negative; or
- its 64th root, which decays 64 times more slowly than y and costs six products, not an `exp`; or
- *plain* y, if it starts at zero: it then stays there exactly unless something feeds it.

So nothing needs to know beforehand which edges are invariant. The per-capita rate of a type is its
rate of change divided by it, and `rare/` rewrites the equations for which that would go wrong.
"""

import functools
import itertools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.dynamics._edges import vanishes_towards_edge
from jaxgame.dynamics.rare._equations import MOST_TYPES, Equations, equations_of
from jaxgame.dynamics.rare._plan import Layout
from jaxgame.dynamics.rare._wide import LN2, Wide
from jaxgame.dynamics.sparse._colouring import colours
from jaxgame.dynamics.sparse._methods import FEW_STATES
from jaxgame.dynamics.sparse._pattern import structure_of
from jaxgame.models._model import Model, field, has_per_capita, rates, space_of
from jaxgame.models._space import FEW_BLOCKS, Kind, blocks, group_sums, kinds, partition
from jaxgame.models._traits import is_discrete, lingers_when_full, next_state
from jaxgame.models.wrappers._events import flow_of

_SQUARINGS = 6
ROOT = 2**_SQUARINGS
# A divisor is safe in floats down to this power of the floor, which is 1e-25. Its square times a
# type at the floor then does not underflow.
_SAFE_DIVISOR = 0.1
# As parts of the floor's logarithm: types below the first are lifted together, up to the second.
# The gap keeps them negligible beside the rest, and the square of a lifted type is still a float.
_RARE, _LIFTED = 1 / 8, 1 / 4
# Blocks of shares that need this many colours count as all acting on all.
_MOST_COLOURS = 8

Coordinates: TypeAlias = Float[Array, " size"]
"""u: one for each state, and then one for each slack."""


class Limits(NamedTuple):
    """What a float type can hold."""

    eps: float
    tiny: float
    """Just above the least normal number. Smaller ones may be flushed to zero."""
    huge: float
    """Just below overflow."""
    floor: float
    """The logarithm of the least value at which a field is divided by its state.

    A rarer type's per-capita rate is taken there, unless the equations are in wide numbers. It is
    about 1e-250, or 1e-28 in float32, which leaves room for the model to multiply the type by small
    numbers.
    """


def limits(x: Array) -> Limits:
    if x.dtype == jnp.float64:
        return Limits(2.0**-52, 1e-300, 1e300, -575.0)
    return Limits(2.0**-23, 1e-36, 1e36, -65.0)


def _floor_exponent(x: Array) -> int:
    """The floor as a power of two."""
    return round(limits(x).floor / LN2)


def pick(condition: Array | np.ndarray, yes: ArrayLike, no: ArrayLike) -> Array:
    """`where` that emits nothing for a NumPy condition that is the same throughout."""
    if isinstance(condition, np.ndarray) and (condition.all() or not condition.any()):
        chosen = yes if condition.any() else no
        if jnp.shape(chosen) == condition.shape:
            return chosen  # type: ignore[return-value]
    return jnp.where(condition, yes, no)


class Chart:
    """The coordinates u of one point. `plain` marks the bounded ones held as they are.

    The masks have an entry for each coordinate. Only `plain` and `curved` may be traced.

    Attributes:
        n: The number of states.
        size: The number of coordinates: the states, and then the slacks.
        simplex_of: For each coordinate the number of its simplex, or -1.
        slack_of: For each state the number of the slack that tops it up to 1, or -1.
        upper: The coordinates that belong to a simplex, and so have an upper edge.
        many_sums: Whether there are too many simplices and shares to give each its own code, as on
            a grid of cells. The lists `slacks`, `capped` and `simplices` are then best left alone.
        real: The states with no edge.
        bounded: All other coordinates.
        abundance: The states that measure how much there is of a type, and can all die out.
        plain: The bounded coordinates held as they are.
        curved: Those held as logarithms or roots.
        exact_rates: Whether the model gives per-capita rates, so that none is found by division.
    """

    def __init__(
        self, model: Model, root: bool = False, plain: Array | None = None, *, for_xla: bool = False
    ):
        """`for_xla` allows hints to XLA, which our own engines do not read."""
        self.model, self.root, self._for_xla = flow_of(model), root, for_xla
        space = space_of(model)
        self._space, parts = space, partition(space)
        topped_up = np.isin(parts.kinds, (Kind.UNIT, Kind.SHARES)) & lingers_when_full(self.model)
        capped, whole = (parts.kinds == Kind.SHARES) & ~topped_up, parts.kinds == Kind.SIMPLEX
        self._topped_up, self._capped = topped_up, capped
        self.n = len(parts.block)
        self.size = self.n + int(topped_up.sum())
        self.slack_of, self._cap_of = (
            _numbered(topped_up)[parts.block],
            _numbered(capped)[parts.block],
        )
        simplex = np.where(topped_up, _numbered(topped_up) + whole.sum(), _numbered(whole))
        self.simplex_of = np.append(simplex[parts.block], simplex[topped_up])
        self.upper = self.simplex_of >= 0
        self._simplex_count = int((whole | topped_up).sum())
        self.many_sums = self._simplex_count + int(capped.sum()) > FEW_BLOCKS
        kind = np.append(kinds(space), np.full(self.size - self.n, "slack"))
        self.real, self.bounded = kind == Kind.REAL, kind != Kind.REAL
        self.abundance = np.isin(kind, (Kind.NONNEGATIVE, Kind.SHARES))
        self.exact_rates = has_per_capita(self.model)
        known = plain is None or self.real.all()
        self.plain: Any = np.zeros(self.size, bool) if known else plain & self.bounded  # type: ignore[operator]
        self.curved = self.bounded & ~self.plain
        self._slack_colours: np.ndarray | None = None
        self._equations: dict[Any, Equations | None] = {}

    def _slices(self, chosen: np.ndarray) -> list[slice]:
        parts = (part for _, part in blocks(self._space))
        return list(itertools.compress(parts, chosen)) if chosen.any() else []

    @functools.cached_property
    def slacks(self) -> list[slice]:
        """For each slack, the states that it tops up to 1."""
        return self._slices(self._topped_up)

    @functools.cached_property
    def capped(self) -> list[slice]:
        """Blocks of shares that need no slack, since they do not stay near a sum of 1."""
        return self._slices(self._capped)

    @functools.cached_property
    def simplices(self) -> list[np.ndarray]:
        """A mask for each simplex, with its slack if it has one."""
        return [self.simplex_of == i for i in range(self._simplex_count)]

    def equations(self, like: Array) -> Equations | None:
        """The equations as rewritten for rare types of that float type, if they need to be."""
        if self.bounded.sum() > MOST_TYPES:
            return None
        if like.dtype not in self._equations:
            bounded, *simplices = (
                tuple(np.flatnonzero(mask).tolist()) for mask in (self.bounded, *self.simplices)
            )
            layout = Layout(self.n, self.size, bounded, tuple(simplices), _floor_exponent(like))
            self._equations[like.dtype] = equations_of(self.model, layout, like.dtype)
        return self._equations[like.dtype]

    def wide_equations(self, like: Array) -> Equations | None:
        """`equations`, if they are in wide numbers. Roots are not, and give way to logarithms."""
        equations = self.equations(like)
        return equations if equations and equations.is_wide and not self.root else None

    def outgrows_roots(self, u: Array) -> Array | bool:
        """Whether the roots `u` have come to where the equations need wide numbers."""
        equations, found = self.equations(u), False
        for types in equations.divisors if equations else ():
            found |= (u[np.array(types)] < np.exp(limits(u).floor * _SAFE_DIVISOR / ROOT)).all()
        return found

    def by_state(self, mask: Any) -> Any:
        """A mask of the coordinates, in the order of the states."""
        return mask[: self.n]

    def with_floor_of_empty(self, floor: Array, size: Array) -> Array:
        """The error norm's `floor`, with any that the chart gives to states that began at zero."""
        return floor

    def pushed_past_edge(self, u: Array, f: Array) -> Array:
        """Whether the field drives a state on past the edge of its space: u < 0 and du/dt < 0.

        Only a plain coordinate can be there. Rounding alone may leave one just below zero.
        """
        return jnp.any(self.plain & (u < 0) & (f < 0))

    def extend(self, x: Array) -> Array:
        """The state and its slacks."""
        return jnp.concatenate([x, *(jnp.maximum(gap, 0) for gap in self._gaps(x))])

    def sums_topped_up(self, x: Array) -> Array:
        """For each slack, the sum of its states' entries in `x`."""
        return group_sums(x, self.slack_of, self.size - self.n)

    def _gaps(self, x: Array) -> list[Array]:
        """What the states leave to the slacks, in pieces to be joined."""
        if self.many_sums and self.size > self.n:
            return [1 - self.sums_topped_up(x)]
        return [1 - jnp.sum(x[part], keepdims=True) for part in self.slacks]

    def coordinates(self, y: Array) -> Array:
        """The coordinates of an extended state."""
        curved = pick(self.curved, y, 1.0)
        if self.root:
            for _ in range(_SQUARINGS):
                curved = jnp.sqrt(curved)
        return pick(self.curved, curved if self.root else jnp.log(curved), y)

    def _weights(self, u: Array, floor: bool = False) -> Array:
        """The extended state before its simplices are normalised. `floor` lifts rare types."""
        y = pick(self.curved, u, 0.0)
        if floor:
            y = jnp.maximum(
                y, np.exp(limits(u).floor / ROOT).item() if self.root else limits(u).floor
            )
        if self.root:
            for _ in range(_SQUARINGS):
                y = y * y
        else:
            y = jnp.exp(y)
        # The model is never shown a negative abundance, though a stage may overshoot to one.
        return pick(self.curved, y, pick(self.plain, jnp.where(u < 0, 0, u), u))

    def totals(self, y: Array) -> Array:
        """For each entry the total of its simplex, or 1."""
        if self.many_sums:
            return _own_sums(y, self.simplex_of)
        total = jnp.ones_like(y)
        for members in self.simplices:
            terms = y if members.all() else y[np.flatnonzero(members)]
            total = pick(members, jnp.sum(terms), total)
        return total

    def values(self, u: Array, floor: bool = False) -> Array:
        """The extended state."""
        y = self._weights(u, floor)
        return y * (1 / self.totals(y)) if self.upper.any() else y

    def state_for_slopes(self, u: Array) -> Array:
        """A state in floats at which the field has the same Jacobian as at `u`.

        Lifting each rare type to the floor would change their ratios. So where the equations hold
        such ratios, the rare types are first lifted together.
        """
        if self.wide_equations(u):
            floor = limits(u).floor
            rare = self.curved & (u < _RARE * floor)
            commonest = jnp.max(jnp.where(rare, u, -jnp.inf))
            u = jnp.where(rare, u + jnp.maximum(_LIFTED * floor - commonest, 0), u)
        return self.values(u, floor=not self.exact_rates)[: self.n]

    def wide_values(self, u: Array) -> tuple[Wide, Array]:
        """`values` in wide numbers, and the `totals` by which they were divided."""
        curved = Wide.exp(pick(self.curved, u, 0.0))
        held = pick(self.plain, jnp.where(u < 0, 0, u), u)
        y = curved._replace(mantissa=pick(self.curved, curved.mantissa, held))
        total = self.totals(y.lifted(_floor_exponent(u)).narrowed())
        return y._replace(mantissa=y.mantissa * (1 / total)) if self.upper.any() else y, total

    def state(self, u: Array) -> Array:
        """The model's state."""
        return self.inside(self.values(u)[: self.n])

    def inside(self, x: Array) -> Array:
        """`x` without what rounding or the solver's error put beyond an upper edge."""
        if self.many_sums:
            x = x / jnp.maximum(_own_sums(x, self._cap_of), 1)
        else:
            for part in self.capped:
                x = x.at[part].divide(jnp.maximum(jnp.sum(x[part]), 1))
        return jnp.where(self.upper[: self.n] & (x > 1), 1, x) if self.upper.any() else x

    def normalised(self, u: Array) -> Array:
        """The logarithmic coordinates of the same state whose simplices each sum to 1."""
        if not self.upper.any():
            return u
        total = self.totals(self._weights(u))
        return pick(self.upper, pick(self.curved, u - jnp.log(total), u / total), u)

    def _equations_at(self, t: Array, y: Array) -> Array:
        """The model's per-capita rates if it gives those, else `field`, at an extended state."""
        x, equations = y[: self.n], self.equations(y)
        if is_discrete(self.model):
            return next_state(self.model, t, x) - x
        if equations is not None:
            return equations.mended(t, y)
        return (rates if self.exact_rates else field)(self.model, t, x)

    def _change(self, own: Array, value: Array) -> Array:
        """Rates of change, from the equations' values and the types that they belong to."""
        change, equations = own * value if self.exact_rates else value, self.equations(own)
        none_absent = isinstance(self.plain, np.ndarray) and not self.plain.any()
        return change if equations is None or none_absent else equations.zero_if_absent(own, change)

    def field(self, t: Array, x: Array) -> Array:
        """The model's rates of change, or a map's change in one generation."""
        if self.equations(x) is None and not is_discrete(self.model):
            return field(self.model, t, x)
        return self._change(x, self._equations_at(t, jnp.concatenate([x, *self._gaps(x)])))

    def _slack_motion(self, t: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """The slacks' per-capita rates and their rates of change.

        The per-capita rate is -Σẋ / (1 - Σx). Near an invariant upper edge both are lost in
        rounding, and their ratio is the derivative of Σẋ along x (l'Hôpital's rule). Whether the
        edge is invariant is asked afresh at each point, since a switch in the model may open it.
        """
        if self.many_sums:
            change, slope = self._outward_slopes(t, x)
            return _slack_rates(y[self.n :], 1 - self.sums_topped_up(x), change, slope)  # type: ignore[return-value]
        motions = []
        for slack, part in zip(y[self.n :], self.slacks, strict=True):
            outward = jnp.zeros_like(x).at[part].set(x[part])
            change, slope = jax.jvp(
                lambda x, part=part: jnp.sum(self.field(t, x)[part]), (x,), (outward,)
            )
            motions.append(_slack_rates(slack, 1 - jnp.sum(x[part]), change, slope))
        return jnp.stack(motions).T  # type: ignore[return-value]

    def _outward_slopes(self, t: Array, x: Array) -> tuple[Array, Array]:
        """For all slacks at once, Σẋ and its derivative along x.

        Blocks that do not act on one another move outwards together, so a stencil takes two or
        three derivatives. If all act on all, they all move together. On an invariant edge Σẋ is
        zero whatever the others do, so they add no more than the error of l'Hôpital's rule.
        """
        slacks, topped_up = self.size - self.n, self.slack_of >= 0

        def change(stretch: Array) -> Array:
            factor = pick(topped_up, stretch[np.maximum(self.slack_of, 0)], 1.0)
            return self.sums_topped_up(self.field(t, x * factor))

        one = jnp.ones(slacks, x.dtype)
        if self._slack_colours is None:
            pattern = structure_of(change, one).pattern
            colour = np.zeros(slacks, int) if pattern is None else colours(pattern)
            self._slack_colours = colour * (colour.max() < _MOST_COLOURS)
        moving = self._slack_colours == np.arange(self._slack_colours.max() + 1)[:, None]
        along = jax.vmap(lambda v: jax.jvp(change, (one,), (v,)), out_axes=(None, 0))
        value, slopes = along(moving.astype(x.dtype))
        return value, jnp.sum(jnp.where(moving, slopes, 0), 0)

    def velocity(self, t: Array, u: Array) -> Array:
        """du/dt.

        With r the per-capita rate, that is r for a logarithm and u r / 64 for a root. For any other
        coordinate it is the state's rate of change, times the total of its simplex.
        """
        if equations := self.wide_equations(u):
            types, total = self.wide_values(u)
            shares, (own, value) = equations.as_floats(types), equations.scaled(t, types)
        else:
            y = self._weights(u, floor=not self.exact_rates)
            if self._for_xla and self.size > FEW_STATES:
                # XLA would take the exponential again for each neighbour that a stencil reads.
                y = jax.lax.optimization_barrier(y)
            total = self.totals(y)
            shares = y * (1 / total) if self.upper.any() else y
            own, value = shares[: self.n], self._equations_at(t, shares)
        change = self._change(own, value)
        divisor = pick(self.curved[: len(own)], own, 1.0)
        growth = value if self.exact_rates else _ratio(value, divisor)
        if len(growth) < self.size:
            slack_growth, slack_change = self._slack_motion(t, shares[: self.n], shares)
            growth, change = jnp.append(growth, slack_growth), jnp.append(change, slack_change)
        if self.root:
            growth = u * (1 / ROOT) * growth
        return pick(self.curved, growth, change * total if self.upper.any() else change)


def _numbered(chosen: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... for the chosen entries, and -1 for the others."""
    return np.where(chosen, np.cumsum(chosen) - 1, -1)


def _own_sums(y: Array, group: np.ndarray) -> Array:
    """For each entry the sum of its group, or 1 if that is -1."""
    if (count := group.max() + 1) == 0:
        return jnp.ones_like(y)
    return pick(group >= 0, group_sums(y, group, count)[np.maximum(group, 0)], 1.0)


def _slack_rates(slack: Array, gap: Array, change: Array, slope: Array) -> Array:
    """A slack's per-capita rate and its rate of change, from 1 - Σx, Σẋ and the slope of Σẋ."""
    eps, one = limits(slack).eps, jnp.ones_like(slack)
    near = gap < eps**0.5  # Here rounding in the ratio overtakes the error of the limit.
    sealed = near & vanishes_towards_edge(change, slope, gap, eps)
    divisor = jnp.where(near, jnp.maximum(slack, limits(slack).tiny ** 0.5), gap)
    return jnp.where(sealed, slope * jnp.stack([one, slack]), -change / jnp.stack([divisor, one]))


def enter(
    model: Model, x: Array, all_plain: Array, *, root: bool = False, all_curved: bool = False
) -> tuple[Coordinates, Array]:
    """The coordinates of a state, and which are plain: those at zero, or all if `all_plain`.

    With `all_curved` the coordinates are those of a chart that takes no notice of which are plain.
    """
    y = Chart(model).extend(x)
    plain = (y == 0) | all_plain
    return Chart(model, root, None if all_curved else plain).coordinates(y), plain


@jax.custom_jvp
def _ratio(a: Array, b: Array) -> Array:
    """a / b. JAX's own derivative squares `b`, which underflows for a rare type."""
    return a / b


@_ratio.defjvp
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = _ratio(*primals)
    return value, _ratio(tangents[0] - value * tangents[1], primals[1])
