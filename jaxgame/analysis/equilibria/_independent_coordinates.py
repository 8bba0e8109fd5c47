"""Independent coordinates: the state without the entries that conserved sums determine.

A model conserves w·x if w·f(x) = 0 everywhere. So the laws w are the null space of a matrix of
samples of the field, which a singular value decomposition finds.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.common._arrays import is_traced
from jaxgame.common._jaxpr import eagerly
from jaxgame.models._model import Model, field, has_per_capita, space_of
from jaxgame.models._parameters import parameters, ranges, with_whole
from jaxgame.models._space import Kind, Space, blocks, from_unit_cube
from jaxgame.models._tracing import model_jit

# A singular value below this part of the largest is rounding, and its vector is a law.
_NULL = 1e-13
# A law's weights are known to about this, so a smaller one is zero, and one so near a whole number
# is that number.
_NEGLIGIBLE = 1e-11
# A law within this of the span of the others, such as a simplex's own sum, is not new.
_DEPENDENT = 1e-9
# The standard deviation of the logarithm of a sample's size. Terms that matter only in a sparse or
# a crowded population must show.
_SPREAD_OF_SIZES = 3
# Parameters are drawn from a range of this width, from 0 if their limits allow.
_SPREAD_OF_PARAMETERS = 2
# Each sample has its own parameter values, unless that makes more numbers than this. Then so many
# sets of values share the samples, each with enough of them to rule out any false law alone.
_MOST_DRAWN, _SETS_OF_VALUES = 2**18, 4
# Squared singular values are much cheaper, but good only down to this part of the largest.
_NULL_IF_SQUARED = 1e-12
_SPACES_KEPT = 64


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A space and the linear totals that a model conserves in it. Hashable, so static in `jit`.

    The independent coordinates `y` are some of the states; `totals` holds the value of each law.
    """

    space: Space
    laws: tuple[tuple[float, ...], ...] = ()
    """The weights of each conserved total, apart from the sums of simplices."""

    @property
    def weights(self) -> Float[np.ndarray, "law state"]:
        return np.array(self.laws, float).reshape(-1, len(self.space))

    @property
    def size(self) -> int:
        """How many independent coordinates there are."""
        return len(self.space) - len(sums_of(self.space, Kind.SIMPLEX)) - len(self.laws)

    def totals(self, x0: Any = None) -> Any:
        """Each law's value at `x0`. Without a state: 1, or 0 where weights differ in sign."""
        if x0 is None:
            return (self.weights >= 0).all(1).astype(float)
        return x0 @ self.weights.T

    def split(
        self, present: Bool[np.ndarray, " state"] | None = None
    ) -> tuple[np.ndarray, Float[np.ndarray, "state independent"], Float[np.ndarray, "state sum"]]:
        """Which states are independent, and then dx/dy and dx/d(sums).

        Each sum determines one state. The last is chosen, among those `present` if possible.
        """
        n = len(self.space)
        sums = np.concatenate([sums_of(self.space, Kind.SIMPLEX), self.weights])
        order = sorted(range(n), key=lambda i: (present is not None and not present[i], -i))
        dropped = _echelon(sums, order)[1]
        kept = np.setdiff1d(np.arange(n), dropped)
        from_sums = np.zeros((n, len(sums)))
        from_sums[dropped] = np.linalg.inv(sums[:, dropped])
        return kept, (np.eye(n) - from_sums @ sums)[:, kept], from_sums

    def reduce(self, x: Any) -> Any:
        """The independent coordinates of states, or of velocities."""
        return x[..., self.split()[0]]

    def expand(self, y: Any, totals: Any = None) -> Any:
        """The states that have the independent coordinates `y`."""
        if self.size == len(self.space):
            return y
        _, basis, from_sums = self.split()
        simplices = from_sums.shape[1] - len(self.laws)
        totals = self.totals() if totals is None else totals
        return y @ basis.T + from_sums[:, :simplices].sum(1) + totals @ from_sums[:, simplices:].T

    def field(self, model: Model, y: Array, totals: Any = None) -> Array:
        """The vector field in independent coordinates."""
        return self.reduce(field(model, jnp.zeros((), y.dtype), self.expand(y, totals)))


def coordinates(model: Model, *, at_these_values: bool = False) -> Coordinates:
    """Find the linear totals that a checked model conserves, by sampling its field.

    By default only totals that hold for all parameter values count, and the parameters may be
    traced. `at_these_values` also finds those whose weights hang on the parameters.
    """
    space = space_of(model)
    n = len(space)
    simplices = sums_of(space, Kind.SIMPLEX)
    if n - len(simplices) < 2:
        return Coordinates(space)
    rng = np.random.default_rng(0)
    count = 4 * n + 16  # Well over n, since some samples may not be finite.
    states = sample_states(space, count, rng)
    limits = ranges(model)
    own, values = parameters(model), {}
    is_large = count * sum(value.size for value in own.values()) > _MOST_DRAWN
    sets = 1 if at_these_values else _SETS_OF_VALUES if is_large else count
    for name, value in own.items():
        shape = (sets, *value.shape)
        if at_these_values:
            values[name] = np.broadcast_to(value, shape)
        else:
            low = max(limits[name].low, min(0.0, limits[name].high - _SPREAD_OF_PARAMETERS))
            values[name] = rng.uniform(
                low, min(limits[name].high, low + _SPREAD_OF_PARAMETERS), shape
            )
    example = with_whole(model, {name: value[0] for name, value in values.items()})
    with eagerly():
        samples = _sample_field(example, values, states.reshape(sets, -1, n))
    if is_traced(samples):  # The model closes over a traced value.
        return Coordinates(space)
    samples = np.asarray(samples).reshape(count, n)
    samples = samples[np.isfinite(samples).all(1)]
    if len(samples) < 2 * n:  # Too few to tell a law from a coincidence.
        return Coordinates(space)

    # A state that never moves is a line of equilibria, not a law.
    moving = np.flatnonzero(np.abs(samples).max(0) > 0)
    if len(moving) < 2:
        return Coordinates(space)
    samples = samples[:, moving]
    # Columns and then rows are scaled, so that neither units nor one large sample hide the rest.
    units = np.abs(samples).mean(0)
    samples = samples / units
    samples /= np.maximum(np.abs(samples).max(1, keepdims=True), np.finfo(float).tiny)
    squares = np.linalg.eigvalsh(samples.T @ samples)
    if (squares < _NULL_IF_SQUARED * squares[-1]).sum() <= simplices[:, moving].any(1).sum():
        return Coordinates(space)  # The simplices' own sums are all that there can be.
    _, singular, directions = np.linalg.svd(samples, full_matrices=False)
    null = _echelon(directions[singular < _NULL * singular[0]], list(range(len(moving))))[0]
    laws: list[np.ndarray] = []
    for row in null:
        law = np.zeros(n)
        law[moving] = row / units
        law /= law[np.flatnonzero(law)[0]]
        law = np.where(np.abs(law - law.round()) < _NEGLIGIBLE * np.abs(law), law.round(), law)
        if np.linalg.matrix_rank([*simplices, *laws, law], _DEPENDENT) > len(simplices) + len(laws):
            laws.append(law)
    return Coordinates(space, tuple(tuple(law.tolist()) for law in laws))


def own_coordinates(model: Model) -> Coordinates:
    """Those of this one model. Under per-capita rates, a law of its values alone is a continuum."""
    return coordinates(model, at_these_values=not has_per_capita(model))


@model_jit
def _sample_field(model: Model, values: dict[str, Any], states: Any) -> Any:
    """`states` has the axes (set of values, sample, state)."""

    def of_set(own: dict[str, Any], some: Array) -> Array:
        return eqx.filter_vmap(lambda x: field(with_whole(model, own), 0.0, x))(some)

    return eqx.filter_vmap(of_set)(values, states)


def sample_states(space: Space, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random states of the space, of many sizes."""
    size = np.exp(_SPREAD_OF_SIZES * rng.normal(size=(count, 1)))
    x = from_unit_cube(space, rng.random((count, len(space))), scale=size)
    # A model may take the root or the logarithm of a state that it did not declare to be positive.
    x[::2] = np.abs(x[::2])
    return x


@functools.lru_cache(_SPACES_KEPT)
def sums_of(space: Space, *wanted: Kind) -> Float[np.ndarray, "block state"]:
    """A row for each block of these kinds, with 1 for its states. It is read-only."""
    parts = [part for kind, part in blocks(space) if kind in wanted]
    rows = np.zeros((len(parts), len(space)))
    for row, part in zip(rows, parts, strict=True):
        row[part] = 1
    rows.flags.writeable = False
    return rows


def _echelon(rows: np.ndarray, order: list[int]) -> tuple[np.ndarray, list[int]]:
    """The reduced row echelon form and its pivot columns, taking columns in `order`."""
    rows = rows.copy()
    pivots: list[int] = []
    for column in order:
        k = len(pivots)
        if k < len(rows) and np.abs(rows[k:, column]).max() > _NEGLIGIBLE:
            best = k + int(np.abs(rows[k:, column]).argmax())
            rows[[k, best]] = rows[[best, k]]
            pivot = rows[k] / rows[k, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[k] = pivot
            pivots.append(column)
    return np.where(np.abs(rows) > _NEGLIGIBLE, rows, 0), pivots
