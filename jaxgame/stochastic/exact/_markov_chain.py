"""The states that a stochastic model can reach, as a Markov chain on a finite lattice."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jaxgame.common._code import Code
from jaxgame.common._errors import InputError
from jaxgame.lanes._vmapped import in_blocks
from jaxgame.models._jump import JumpModel
from jaxgame.models._tracing import depends_on_time, fingerprint
from jaxgame.models._traits import replacement_of
from jaxgame.stochastic._invalid_rates import check_rates

MAX_STATES = 1_000_000
RTOL = 1e-9
# Rates are evaluated this many states at a time, so that one compilation serves every lattice.
_CHUNK = 1024

# Float64 reaches from 1e-308 to 1e308. These leave room to sum or scale such numbers.
NEAR_UNDERFLOW = 1e-290
NEAR_OVERFLOW = 1e290
TINY = 1e-300
"""What stands in for zero in a divisor, and below which a probability is dropped."""

# Counts are worked out from the conservation laws in floats. This near to whole, they are whole.
_WHOLE = 1e-4
# A cap is too low while it stops more than this share of `rtol` of all jumps.
_CROWDED = 0.1
FAR_TOO_LOW = 1e-4
"""The share of jumps, or of probability, lost at a cap that calls for a large rise in it."""
# The factors by which caps rise. Large ones waste states, and small ones solves.
LARGE_RISE = 1.5
_SMALL_RISE = 1.2
_CONFIRMING_RISE = 1.1


class TooLarge(InputError):
    """An exact method would pass its limit."""

    def __init__(self, need: str):
        super().__init__(
            f"The master equation needs {need}. The population is too large for an exact answer, "
            "or grows without bound. Simulate it (`jg.sample`, or `method='gillespie'`), lower "
            "its scale, or raise `max_states`."
        )


def _rates(model: Any, x: Any) -> Any:
    return model.rates(0.0, x)


def _log_rates(model: Any, x: Any) -> Any:
    replacement = replacement_of(model)
    assert replacement is not None
    return replacement.log_rates(0.0, x)


class _Frame(NamedTuple):
    """A model without its arrays. `eqx.filter_jit` splits it so too, but slowly for one point."""

    code: Code
    """Makes JAX compile again when a user's function has changed."""
    structure: Any
    others: tuple[Any, ...]
    """The leaves that are no arrays, such as a user's `int` field, with None for each array."""


@functools.partial(jax.jit, static_argnums=(0, 1))
def _evaluate(frame: _Frame, function: Any, arrays: Any, tangents: Any, counts: Any) -> Any:
    def table(arrays: Any) -> Any:
        leaves = [other if a is None else a for a, other in zip(arrays, frame.others, strict=True)]
        model = jax.tree.unflatten(frame.structure, leaves)
        return jax.vmap(lambda x: function(model, x))(counts)

    return table(arrays) if tangents is None else eqx.filter_jvp(table, (arrays,), (tangents,))[1]


def reached(graph: Any, sources: np.ndarray) -> np.ndarray:
    """Which states can be reached from those marked in `sources`."""
    if not sources.any():
        return sources
    steps = csgraph.dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.isfinite(steps)


@dataclasses.dataclass(frozen=True)
class Chain:
    """The states reachable within some caps. Jumps past a cap are left out of `matrix`."""

    counts: Float[np.ndarray, "state type"]
    rates: Float[np.ndarray, "state reaction"]
    targets: Int[np.ndarray, "state reaction"]
    """Where each reaction leads, or -1."""
    start: Float[np.ndarray, " state"]
    """1 at the first state, and 0 elsewhere."""
    blocked: Float[np.ndarray, "state cap"]
    """The rate of the jumps that each cap stops, by state."""
    drift: Float[np.ndarray, "state cap"]
    """The drift towards each cap, in the states where it stops a jump."""

    @functools.cached_property
    def matrix(self) -> Any:
        """The rate from each state to each other."""
        return _matrix(self.rates, self.targets)

    def crowding(self, time_spent: np.ndarray) -> np.ndarray:
        """The share of jumps that each cap stops; 1 where the population presses against it."""
        weights = time_spent.real / max(time_spent.real.max(initial=0), TINY)
        share = weights @ self.blocked / max(weights @ self.rates.real.sum(1), TINY)
        return np.where(weights @ self.drift > 0, 1.0, share)


def _matrix(rates: np.ndarray, targets: np.ndarray) -> Any:
    rows, reactions = np.nonzero(targets >= 0)
    entries = (rates[rows, reactions], (rows, targets[rows, reactions]))
    return sparse.csr_array(entries, shape=(len(rates),) * 2)


class Solved(NamedTuple):
    """An answer on one chain: the numbers that must converge, `Chain.crowding`, and the rest."""

    values: np.ndarray
    crowding: np.ndarray
    probability: Any = None


class Lattice:
    """Builds chains for one kind of model, at any values of its parameters.

    Conservation laws leave some counts free and fix the others. There is a cap on each free
    count, and one on their sum.
    """

    def __init__(self, model: JumpModel, max_states: int = MAX_STATES):
        if depends_on_time(model):
            raise InputError(
                "The master equation is solved for rates that do not depend on time. "
                "Simulate this model instead."
            )
        self.changes, self.max_states = model.changes, max_states
        self.conserved = not self.changes.sum(1).any()
        self.is_line = self.conserved and len(model.states) == 2 and abs(self.changes).max() == 1
        """Whether two types of a fixed total trade one individual at a time."""
        self._code = fingerprint(model)
        # The free counts are a largest set whose changes are linearly independent.
        self._free: list[int] = []
        for i in range(len(model.states)):
            if np.linalg.matrix_rank(self.changes[:, [*self._free, i]]) > len(self._free):
                self._free.append(i)
        self._basis = (np.linalg.pinv(self.changes[:, self._free]) @ self.changes).round(12)
        """How all counts change when one free count rises by 1 and the other free ones stay."""
        free = np.eye(len(model.states))[self._free]
        self._gauges = np.vstack([free, free.sum(0)]).T
        """`counts @ _gauges` is what the caps limit: each free count, and then their sum."""

    def rates(
        self, model: JumpModel, counts: np.ndarray, tangent: Any = None, *, log: bool = False
    ) -> np.ndarray:
        """The rates at many states, or their derivatives along a tangent of the model.

        A `tangent` is a list with an entry for each of the model's leaves: None if it is fixed.
        `log` asks for the logarithms of the rates without mutation, which a `Replacement` has.
        """
        function = _log_rates if log else _rates
        leaves, structure = jax.tree.flatten(model)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        frame = _Frame(self._code, structure, others)
        evaluate = functools.partial(_evaluate, frame, function, arrays, tangent)
        return in_blocks(evaluate, counts, _CHUNK)

    def line(self, total: float) -> np.ndarray:
        """Every split of `total` between two types, by the count of the first."""
        self._check_size(total + 1)
        first = np.arange(total + 1)
        return np.stack([first, total - first], axis=1)

    def first_caps(self, x0: np.ndarray) -> np.ndarray:
        """Caps to start from."""
        if self.conserved:
            return np.full(self._gauges.shape[1], x0.sum())
        # The states number about the margin to the power of the free counts.
        margin = 16 if len(self._free) < 4 else 4
        return x0 @ self._gauges + margin + abs(self.changes).max()

    def _check_size(self, states: float) -> None:
        if states > self.max_states:
            raise TooLarge(f"more than {self.max_states:,} states")

    def _points(self, x0: np.ndarray, caps: np.ndarray) -> np.ndarray:
        """The counts within the caps that keep the conservation laws, in lexical order."""
        # Begin with every free count at zero, and extend each point along one at a time.
        points = (x0 - x0[self._free] @ self._basis)[None]
        for j, step in enumerate(self._basis):
            top = np.minimum(caps[j], caps[-1] - points[:, self._free].sum(1))
            # A count that falls along this step, and that no later step raises, must last.
            for k in np.flatnonzero((step < 0) & (self._basis[j:] <= 0).all(0)):
                top = np.minimum(top, points[:, k] / -step[k])
            sizes = np.maximum(np.floor(top + _WHOLE) + 1, 0)
            self._check_size(sizes.sum())
            sizes = sizes.astype(int)
            along = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            points = np.repeat(points, sizes, axis=0) + along[:, None] * step
        whole = points.round() + 0.0
        return whole[((abs(points - whole) < _WHOLE) & (whole >= 0)).all(1)]

    def find(self, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The row of each wanted state among a chain's counts, or -1."""
        have, want = (x[:, self._free].astype(np.int64) for x in (counts, wanted))
        sizes = have.max(0) + 1
        if math.prod(sizes.tolist()) >= 2**62:
            raise TooLarge(f"a lattice of {len(sizes)} dimensions")
        # Read as digits in a mixed radix, the free counts give keys that are already sorted.
        weights = np.cumprod(sizes[::-1])[::-1] // sizes
        keys, sought = have @ weights, want @ weights
        rows = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
        return np.where((keys[rows] == sought) & ((want >= 0) & (want < sizes)).all(1), rows, -1)

    def chain(self, model: JumpModel, x0: np.ndarray, caps: np.ndarray) -> Chain:
        """The states within the caps that can be reached from `x0`."""
        counts = self._points(x0, caps)
        rates = self.rates(model, counts)
        targets = np.stack([self.find(counts, counts + change) for change in self.changes], axis=1)
        targets[~(rates > 0) | ~self.changes.any(1)] = -1
        start = (counts == x0).all(1)
        kept = reached(_matrix(rates, targets), start)
        targets = np.where(targets >= 0, np.cumsum(kept)[targets] - 1, -1)[kept]
        counts, rates = counts[kept], rates[kept]
        check_rates(model, counts, rates)

        levels, moves = counts @ self._gauges, self.changes @ self._gauges
        blocked = np.zeros_like(levels)
        for rate, move in zip(rates.T, moves, strict=True):
            past = levels + move > caps  # A jump that passes several caps is shared among them.
            blocked += past * (rate / np.maximum(past.sum(1), 1))[:, None]
        drift = np.where(blocked > 0, rates @ moves, 0)
        return Chain(counts, rates, targets, start[kept] * 1.0, blocked, drift)

    def converge(
        self, model: JumpModel, x0: np.ndarray, solve: Callable[[Chain], Solved], rtol: float
    ) -> tuple[Chain, Solved, float]:
        """Raise the caps until they stop almost nothing, and raising them all changes nothing.

        Returns the last chain, its answer, and the relative change that the last rise made.
        """
        caps, before = self.first_caps(x0), None
        while True:
            chain = self.chain(model, x0, caps)
            solved = solve(chain)
            if not chain.blocked.any():
                return chain, solved, 0.0
            crowded = solved.crowding > _CROWDED * rtol
            if crowded.any():
                factor = np.where(solved.crowding > FAR_TOO_LOW, LARGE_RISE, _SMALL_RISE)
                caps, before = np.where(crowded, np.ceil(caps * factor) + 2, caps), None
                continue
            if before is not None and (change := _change(before, solved.values)) <= rtol:
                return chain, solved, change
            caps, before = (
                np.ceil(caps * _CONFIRMING_RISE) + 1 + abs(self.changes).max(),
                solved.values,
            )


def _change(old: np.ndarray, new: np.ndarray) -> float:
    """The largest relative difference. Equal infinities and NaNs count as none."""
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    with np.errstate(invalid="ignore"):
        change = abs(old - new)[differ] / np.maximum(abs(old), abs(new))[differ]
    return float(np.nan_to_num(change, nan=1.0).max(initial=0))
