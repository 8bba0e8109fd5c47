"""What is estimated: its names, its bounds, and the coordinates in which it is sought."""

import collections
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.common._errors import InputError
from jaxgame.fitting.problem._family import Bounds, Family, as_bounds
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._origins import Origins
from jaxgame.models._model import space_of
from jaxgame.models._space import Kind, bounded_above, kinds

# The limit on |z| where no bound sets one: 17 orders of magnitude above the width.
_WIDEST = 40.0
# The z that stands for a bound that may not be reached, such as 0 for a positive parameter.
_OPEN_BOUND = 1e-9
# The width of the linear part, as a share of the size to expect. It is wide for a parameter that
# may change sign, so that the search can cross zero, and narrow for a start, which may be rare.
_SIGNED_WIDTH, _POSITIVE_WIDTH, _START_WIDTH = 0.3, 0.1, 1e-3
# Positive bounds more than this factor apart ask for a logarithmic scale all the way between them.
_WIDE_BOUNDS = 100
# The standard deviation in z of the random starts of a state that the data hide, or show.
_HIDDEN_SPREAD, _SEEN_SPREAD = 1.0, 0.1
# The mixture of random starts, tuned so that neither a poor guess nor a poor expected size spoils
# them all. These shares of them lie about the guess, may change signs, and ignore both to spread
# over finite bounds. In one that may change signs, each parameter does so with the last chance.
_NEAR_GUESS, _WITH_FLIPS, _ALL_OVER, _FLIP = 0.3, 0.5, 0.5, 0.3
# The chance that one of the `Places` is drawn from among the data.
_IN_DATA = 0.7


def scheduled_slots(family: Family, options: Options) -> tuple[int, ...]:
    """The slot of each scheduled parameter."""
    slots = [family.slots(name) for name in options.schedule]
    for name, slot in zip(options.schedule, slots, strict=True):
        if len(slot) != 1 or slot[0] >= family.size:
            raise InputError(f"A schedule sets one number of the model, which {name!r} is not.")
    return tuple(int(slot[0]) for slot in slots)


def leaders(family: Family, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """For each slot, the slot whose value it takes; and whether that value is estimated."""
    count = len(family.names)
    leader, free = np.arange(count), np.zeros(count, bool)
    if options.free is None:
        free[: family.size] = True
    for name in options.free or ():
        free[family.slots(name)] = True
    for name in options.instrument:
        free[family.slots(name)] = getattr(options, name) is True
    for name in (*options.fixed, *options.schedule):
        free[family.slots(name)] = False
    for name, other in options.tie.items():
        follows, leads = family.slots(name), family.slots(other)
        if len(leads) not in (1, len(follows)) or max(*follows, *leads) >= family.size:
            raise InputError(f"Cannot tie {name!r} to {other!r}: tie parameters of one shape.")
        if set(scheduled_slots(family, options)) & {*follows, *leads}:
            raise InputError(f"To make {name!r} and {other!r} follow a column, schedule both.")
        leader[follows] = leads
    for _ in range(count.bit_length()):  # Follow chains of ties, twice as far each time.
        leader = leader[leader]
    if any(
        leader[family.slots(a)[0]] != leader[family.slots(b)[0]] for a, b in options.tie.items()
    ):
        raise InputError("The ties form a loop. Tie every parameter of a group to one of them.")
    if not free[leader].any():
        raise InputError("Nothing is left to estimate. Name at least one parameter in `free=`.")
    return leader, free[leader]


def estimated_parameters(family: Family, options: Options) -> list[tuple[int, str | None]]:
    """Each as its leading slot, and the condition that it belongs to, or None if to all."""
    leader, free = leaders(family, options)
    own = np.unique(leader[: family.size][free[: family.size]]).tolist()
    if options.conditions is None:
        return [(slot, None) for slot in own]
    shared = set()
    for name in options.shared:
        slots = family.slots(name)
        if slots.max() >= family.size:
            raise InputError(
                "A start cannot be shared. Give it with `x0=`, as a function if need be."
            )
        if not free[slots].any():
            raise InputError(f"{name!r} is in `shared` but is not estimated. Add it to `free`.")
        shared |= set(leader[slots].tolist())
    apart = [(s, c) for c in dict.fromkeys(options.conditions) for s in own if s not in shared]
    return [*((slot, None) for slot in own if slot in shared), *apart]


def slot_bounds(family: Family, bounds: Bounds) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each slot's low and high end, within the model's range, and whether the low one is open."""
    space = kinds(space_of(family.example))
    least = np.r_[[r.low for r in family.limits], np.where(space == Kind.REAL, -np.inf, 0)]
    unbounded = ~bounded_above(space_of(family.example))
    most = np.r_[[r.high for r in family.limits], np.where(unbounded, np.inf, 1)]
    excluded = np.r_[[r.open_low for r in family.limits], space != Kind.REAL].astype(bool)
    low, high = least.copy(), most.copy()
    # Whole arrays first, so that bounds for one entry overrule them.
    for name in sorted(bounds, key=lambda name: -len(family.slots(name))):
        slots, (a, b) = family.slots(name), as_bounds(name, bounds[name])
        low[slots], high[slots] = np.maximum(least[slots], a), np.minimum(most[slots], b)
        if (low[slots] >= high[slots]).any():
            raise InputError(
                f"The bounds of {name!r}, {(a, b)}, leave nothing of its valid range, "
                f"{least[slots[0]]:g} to {most[slots[0]]:g}."
            )
    return low, high, excluded & (low == least)


class Coordinates(NamedTuple):
    """What turns z into the unknowns. Those of several problems may be stacked."""

    origin: np.ndarray
    width: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def value(self, z: np.ndarray) -> np.ndarray:
        return np.clip(self.origin + self.width * np.sinh(z), self.low, self.high)

    def slope(self, z: np.ndarray) -> np.ndarray:
        return self.width * np.cosh(z)


class Places(NamedTuple):
    """Where a switch or an event may lie. The guess at such a place says little, since no
    derivative leads far from it."""

    which: Bool[np.ndarray, " slot"]
    """The parameters that may be such a time or threshold."""
    spans: Float[np.ndarray, "kind 2"]
    """The least and the most of the data's times, and of their values."""


class Unknowns:
    """The estimated numbers p, sought as z with p = origin + width sinh(z).

    That is linear near zero or a bound, so a parameter can cross the one or reach the other, and
    logarithmic far from it, so a guess may be wrong by orders of magnitude.

    Attributes:
        index: Over (series, slot), the unknown that fills the slot, or -1.
        base: Over (series, slot), the values of the slots that no unknown fills.
        slots: The slots that any unknown fills.
        shared: How many unknowns are the model's parameters; starts come after them.
        size: The size to expect of each.
        conditions: The condition that each belongs to, or None if to all.
        short_names: The name of each within its condition.
        signed: Which may have either sign.
        guess: The z of the user's guess.
        box: The bounds of z.
    """

    def __init__(
        self,
        family: Family,
        options: Options,
        origins: Origins,
        labels: list[str],
        sizes: np.ndarray,
        places: Places,
    ):
        leader, estimated = leaders(family, options)[0], estimated_parameters(family, options)
        own = np.array([slot for slot, _ in estimated], int)
        series, states = np.nonzero(origins.free)
        self.shared = len(own)
        source = np.r_[own, family.size + states].astype(int)
        of_series: Any = options.conditions or [None] * len(labels)
        self.conditions = [condition for _, condition in estimated] + [of_series[s] for s in series]
        self._name(family.names, source, [labels[s] for s in series], of_series)
        if not self.names:
            raise InputError("Nothing is left to estimate. Name a parameter in `free=`.")
        values = family.values[leader[: family.size]]
        self.base = np.column_stack([np.tile(values, (len(labels), 1)), origins.x0])
        self.index = np.full(self.base.shape, -1)
        for i, (slot, condition) in enumerate(estimated):
            rows = [condition in (None, other) for other in of_series]
            self.index[np.ix_(rows, leader == slot)] = i
        self.index[series, family.size + states] = self.shared + np.arange(len(states))
        self.slots = np.flatnonzero((self.index >= 0).any(axis=0))

        low, high, excluded = slot_bounds(family, options.bounds)
        for slot, lead in enumerate(leader):  # A leader obeys the bounds of all that follow it.
            excluded[lead] |= excluded[slot] and low[slot] >= low[lead]
            low[lead], high[lead] = max(low[lead], low[slot]), min(high[lead], high[slot])
        self.low, self.high, excluded = low[source], high[source], excluded[source]
        if (self.low >= self.high).any():
            raise InputError("Tied parameters have bounds that do not overlap.")
        hidden = np.isnan(origins.states[series, 0, states])
        self._places = places._replace(which=places.which[source])
        self._spread = np.where(hidden, _HIDDEN_SPREAD, _SEEN_SPREAD)
        guess = np.r_[values[own], origins.x0[series, states]]
        self._set_coordinates(np.clip(guess, self.low, self.high), sizes[source], excluded)

    def _name(
        self, slots: list[str], source: np.ndarray, starts: list[str], of_series: list[str | None]
    ) -> None:
        """A start is named after its series, and a parameter after its condition, if it has one."""
        sizes = collections.Counter(of_series)
        owners = [*self.conditions[: self.shared], *starts]
        self.names, self.short_names = [], []
        for i, (slot, owner) in enumerate(zip(source, owners, strict=True)):
            name = slots[slot]
            full = name if owner is None or len(of_series) == 1 else f"{name} in {owner}"
            self.names.append(full)
            is_alone = i < self.shared or sizes[self.conditions[i]] == 1
            self.short_names.append(name if is_alone else full)

    def _set_coordinates(
        self, guess: np.ndarray, natural: np.ndarray, excluded: np.ndarray
    ) -> None:
        is_start = np.arange(len(guess)) >= self.shared
        # A bound far above zero, like a birth rate's 1, is where small differences matter.
        self._origin = np.where(excluded, self.low, 0)
        self.signed = (self.low < 0) & (self.high > 0) & ~excluded
        given = abs(guess - self._origin)
        size = np.where(np.isnan(natural) | (is_start & ~self.signed & (given > 0)), given, natural)
        reach = np.maximum(abs(self.low - self._origin), abs(self.high - self._origin))
        self.size = np.minimum(np.where(size > 0, size, 1), reach)
        share = np.select([self.signed, is_start], [_SIGNED_WIDTH, _START_WIDTH], _POSITIVE_WIDTH)
        width = self.size * share
        wide = (self.low > 0) & (self.low * _WIDE_BOUNDS < self.high) & (self.high < np.inf)
        self._width = np.where(wide & ~excluded, np.minimum(self.low, width), width)
        ends = np.where(excluded, _OPEN_BOUND, self.position(self.low)), self.position(self.high)
        self.box = (
            np.maximum(ends[0], np.minimum(-_WIDEST, ends[1] - 1)),
            np.minimum(ends[1], np.maximum(_WIDEST, ends[0] + 1)),
        )
        self.guess = np.clip(self.position(guess), *self.box)

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self._origin, self._width, self.low, self.high)

    def value(self, z: np.ndarray) -> np.ndarray:
        """The parameters at z."""
        return self.coordinates.value(z)

    def slope(self, z: np.ndarray) -> np.ndarray:
        """dp/dz."""
        return self.coordinates.slope(z)

    def position(self, value: np.ndarray) -> np.ndarray:
        """The z of the parameters."""
        return np.arcsinh((value - self._origin) / self._width)

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """Every series' slots, over (..., series, slot)."""
        return np.where(self.index >= 0, values[..., self.index], self.base)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Random starts: about the expected sizes, about the guess, and all over finite bounds."""
        shape = count, len(self.names)
        guess = self.value(self.guess) - self._origin
        near_guess = (rng.random((count, 1)) < _NEAR_GUESS) & (guess != 0)
        sign = np.where(guess != 0, np.sign(guess), rng.choice([-1, 1], shape))
        flip = (rng.random((count, 1)) < _WITH_FLIPS) & (rng.random(shape) < _FLIP)
        sign = np.where(
            self.signed, np.where(flip, -sign, sign), np.where(self.high > self._origin, 1, -1)
        )
        size = np.where(near_guess, abs(guess), self.size) * np.exp(rng.normal(size=shape))
        z = self.position(self._origin + sign * size)

        low, high = self.box
        bounded = np.isfinite(self.high - self.low)
        outside = (z < low) | (z > high)
        anywhere = bounded & (outside | (rng.random((count, 1)) < _ALL_OVER))
        z = np.where(
            outside, np.where(z < low, low + rng.random(shape), high - rng.random(shape)), z
        )
        z = np.where(anywhere, rng.uniform(low, high, shape), z)
        if self._places.which.any():
            spans = self._places.spans[rng.integers(2, size=shape)]
            place = self.position(rng.uniform(spans[..., 0], spans[..., 1]))
            moved = self._places.which & (rng.random(shape) < _IN_DATA)
            z = np.where(moved & (low < place) & (place < high), place, z)
        z[:, self.shared :] = rng.normal(
            self.guess[self.shared :], self._spread, z[:, self.shared :].shape
        )
        return np.clip(z, low, high)
