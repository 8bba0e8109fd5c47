"""The states that a stochastic model can reach, as a Markov chain on a finite lattice."""

import dataclasses
import functools
import math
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
from jaxgame.stochastic._invalid_rates import check_rates

MAX_STATES = 1_000_000
RTOL = 1e-9
CHUNK = 1024
"""Rates are evaluated this many states at a time, so that one compilation serves every lattice."""

# Float64 reaches from 1e-308 to 1e308. This leaves room to sum or scale such numbers.
NEAR_UNDERFLOW = 1e-290
TINY = 1e-300
"""What stands in for zero in a divisor, and below which a probability is dropped."""

# Counts are worked out from the conservation laws in floats. This near to whole, they are whole.
_WHOLE = 1e-4
# With more reactions than this, as among many strategies, the conservation laws are found from the
# Gram matrix of the changes, whose columns depend on one another in the same way.
_MANY_REACTIONS = 1000
FAR_TOO_LOW = 1e-4
"""The share of jumps, or of probability, lost at a cap that calls for a large rise in it."""
LARGE_RISE = 1.5
"""The factor of that rise. A larger one wastes states, and a smaller one solves."""


class TooLarge(InputError):
    """An exact method would pass its limit."""

    def __init__(
        self,
        need: str,
        why: str = "The population is too large for an exact answer, or grows without bound.",
    ):
        self.need = need
        super().__init__(
            f"The master equation needs {need}. {why} Simulate it (`jg.sample`, or "
            "`method='gillespie'`), lower its scale, or raise `max_states`."
        )


class _Frame(NamedTuple):
    """A model without its arrays. `eqx.filter_jit` splits it so too, but slowly for one point."""

    code: Code
    """Makes JAX compile again when a user's function has changed."""
    structure: Any
    others: tuple[Any, ...]
    """The leaves that are no arrays, such as a user's `int` field, with None for each array."""


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(frame: _Frame, arrays: Any, tangents: Any, counts: Any) -> Any:
    def table(arrays: Any) -> Any:
        leaves = [other if a is None else a for a, other in zip(arrays, frame.others, strict=True)]
        model = jax.tree.unflatten(frame.structure, leaves)
        return jax.vmap(lambda x: model.rates(0.0, x))(counts)

    return table(arrays) if tangents is None else eqx.filter_jvp(table, (arrays,), (tangents,))[1]


def reached(graph: Any, sources: np.ndarray) -> np.ndarray:
    """Which states can be reached from those marked in `sources`."""
    if not sources.any():
        return sources
    if sources.sum() == 1:  # The usual case, for which SciPy has a quicker search.
        found = csgraph.breadth_first_order(graph, sources.argmax(), return_predecessors=False)
        return np.bincount(found, minlength=len(sources)) > 0
    steps = csgraph.dijkstra(graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True)
    return np.isfinite(steps)


class Crowding(NamedTuple):
    """How a population meets each cap."""

    share: Float[np.ndarray, " cap"]
    """The share of its count's jumps that the cap stops; 1 if the population presses on it."""
    fall: Float[np.ndarray, " cap"]
    """About how much the logarithm of that share would fall if the cap were one higher."""

    def worse(self, other: "Crowding") -> "Crowding":
        """For each cap, the one of two that has the larger share."""
        return Crowding(*np.where(self.share >= other.share, self, other))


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
    moves: Float[np.ndarray, "reaction cap"]
    """What each reaction adds to the count that each cap limits."""
    changes: Int[np.ndarray, "jump type"]
    """What each reaction that happens within the caps adds to the counts."""

    @functools.cached_property
    def matrix(self) -> Any:
        """The rate from each state to each other."""
        return _matrix(self.rates, self.targets)

    def crowding(self, time_spent: np.ndarray) -> Crowding:
        """How much the caps matter to a population that spends these times in the states."""
        weights = time_spent.real / max(time_spent.real.max(initial=0), TINY)
        jumps = weights @ self.rates.real @ (self.moves != 0)
        share = weights @ self.blocked / np.maximum(jumps, TINY)
        up, drift = (weights * self.blocked.sum(1)) @ (self.blocked > 0), weights @ self.drift
        # For jumps of one, a tail falls by the ratio of the rates down and up.
        fall = np.log(up - np.minimum(drift, 0) + TINY) - np.log(up + TINY)
        return Crowding(np.where(drift > 0, 1.0, share), fall)

    def pressing(self, trapped: np.ndarray) -> Crowding:
        """The crowding in states that the chain never leaves, though it may be for a cap alone."""
        pressed = trapped @ self.drift > 0
        return Crowding(pressed * 1.0, np.where(pressed, 0, np.inf))


def _matrix(rates: np.ndarray, targets: np.ndarray) -> Any:
    rows, reactions = np.nonzero(targets >= 0)
    entries = (rates[rows, reactions], (rows, targets[rows, reactions]))
    return sparse.csr_array(entries, shape=(len(rates),) * 2)


class Solved(NamedTuple):
    """An answer on one chain, and what a mode outside the caps could do to it."""

    values: np.ndarray
    """The numbers that must converge."""
    crowding: Crowding
    probability: Any = None
    variances: np.ndarray = np.zeros(0)
    """They converge with the `values`, but later."""
    fewest: int = 0
    """Time counts towards the values while at least so many types live."""
    lifetime: float = np.inf
    """A mode that lasts longer than this takes over, however rarely it is reached."""
    stakes: np.ndarray | None = None
    """For each type, the relative rise in its chance to fix if each stopped jump made it fix."""
    escaping: int = 0
    """The most types with which a run can leave the caps and grow for ever. `converge` sets it."""


def check_size(states: float, max_states: int) -> None:
    """Raise `TooLarge` if the states are too many."""
    if states > max_states:
        raise TooLarge(f"more than {max_states:,} states")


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
        self._code = fingerprint(model)
        # The free counts are a largest set whose changes are linearly independent.
        self.free: list[int] = []
        table = self.changes * 1.0
        table = table.T @ table if len(table) > _MANY_REACTIONS else table
        for i in range(len(model.states)):
            if np.linalg.matrix_rank(table[:, [*self.free, i]]) > len(self.free):
                self.free.append(i)
        self.basis = (np.linalg.pinv(table[:, self.free]) @ table).round(12)
        """How all counts change when one free count rises by 1 and the other free ones stay."""
        free = np.eye(len(model.states))[self.free]
        self.gauges = np.vstack([free, free.sum(0)]).T
        """`counts @ gauges` is what the caps limit: each free count, and then their sum."""

    def rates(self, model: JumpModel, counts: np.ndarray, tangent: Any = None) -> np.ndarray:
        """The rates at many states, or their derivatives along a tangent of the model.

        A `tangent` is a list with an entry for each of the model's leaves: None if it is fixed.
        """
        leaves, structure = jax.tree.flatten(model)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        frame = _Frame(self._code, structure, others)
        evaluate = functools.partial(_evaluate, frame, arrays, tangent)
        return in_blocks(evaluate, counts, CHUNK)

    def first_caps(self, x0: np.ndarray) -> np.ndarray:
        """Caps to start from."""
        if self.conserved:
            return np.full(self.gauges.shape[1], x0.sum())
        # The states number about the margin to the power of the free counts.
        margin = 16 if len(self.free) < 4 else 4
        return x0 @ self.gauges + margin + abs(self.changes).max()

    def _points(self, x0: np.ndarray, caps: np.ndarray) -> np.ndarray:
        """The counts within the caps that keep the conservation laws, in lexical order."""
        # Begin with every free count at zero, and extend each point along one at a time.
        points = (x0 - x0[self.free] @ self.basis)[None]
        for j, step in enumerate(self.basis):
            top = np.minimum(caps[j], caps[-1] - points[:, self.free].sum(1))
            # A count that falls along this step, and that no later step raises, must last.
            for k in np.flatnonzero((step < 0) & (self.basis[j:] <= 0).all(0)):
                top = np.minimum(top, points[:, k] / -step[k])
            sizes = np.maximum(np.floor(top + _WHOLE) + 1, 0)
            check_size(sizes.sum(), self.max_states)
            sizes = sizes.astype(int)
            along = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
            points = np.repeat(points, sizes, axis=0) + along[:, None] * step
        whole = points.round() + 0.0
        return whole[((abs(points - whole) < _WHOLE) & (whole >= 0)).all(1)]

    def find(self, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The row of each wanted state among a chain's counts, or -1."""
        have, want = (x[:, self.free].astype(np.int64) for x in (counts, wanted))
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

        levels, moves = counts @ self.gauges, self.changes @ self.gauges
        blocked, edge = np.zeros_like(levels), (levels + moves.max(0) > caps).any(1)
        for rate, move in zip(rates[edge].T, moves, strict=True):
            past = levels[edge] + move > caps  # A jump that passes several caps is shared out.
            blocked[edge] += past * (rate / np.maximum(past.sum(1), 1))[:, None]
        drift = np.where(blocked > 0, rates @ moves, 0)
        changes = self.changes[(targets >= 0).any(0)]
        return Chain(counts, rates, targets, start[kept] * 1.0, blocked, drift, moves, changes)
