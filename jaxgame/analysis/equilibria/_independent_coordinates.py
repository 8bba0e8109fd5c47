"""Independent coordinates: the state without the entries that conserved sums determine."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._arrays import is_traced
from jaxgame.models._model import Model, field, has_per_capita, space_of
from jaxgame.models._parameters import parameters, ranges, with_whole
from jaxgame.models._space import Space, blocks
from jaxgame.models._tracing import model_jit

_NEGLIGIBLE = 1e-11


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A space and the linear totals that a model conserves in it. Hashable, so static in `jit`.

    The independent coordinates `u` are some of the states; `totals` holds the value of each law.
    """

    space: Space
    laws: tuple[tuple[float, ...], ...] = ()
    """The weights of each conserved total, apart from the sums of simplices."""

    @property
    def weights(self) -> np.ndarray:
        return np.array(self.laws, float).reshape(-1, len(self.space))

    @property
    def size(self) -> int:
        """How many independent coordinates there are."""
        return len(self.space) - len(_simplex_sums(self.space)) - len(self.laws)

    def totals(self, x0: Any = None) -> Any:
        """Each law's value at `x0`. Without a state: 1, or 0 where weights differ in sign."""
        if x0 is None:
            return (self.weights >= 0).all(1).astype(float)
        return x0 @ self.weights.T

    def split(self, present: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The independent states, dx/du, and dx/d(sums). Late and `present` states are dropped."""
        n = len(self.space)
        sums = np.concatenate([_simplex_sums(self.space), self.weights])
        order = sorted(range(n), key=lambda i: (present is not None and not present[i], -i))
        dropped = _echelon(sums, order)[1]
        kept = np.setdiff1d(np.arange(n), dropped)
        from_sums = np.zeros((n, len(sums)))
        from_sums[dropped] = np.linalg.inv(sums[:, dropped])
        return kept, (np.eye(n) - from_sums @ sums)[:, kept], from_sums

    def reduce(self, x: Any) -> Any:
        """The independent coordinates of states, or of velocities."""
        return x[..., self.split()[0]]

    def expand(self, u: Any, totals: Any = None) -> Any:
        """The states that have the independent coordinates `u`."""
        if self.size == len(self.space):
            return u
        _, basis, from_sums = self.split()
        simplices = from_sums.shape[1] - len(self.laws)
        totals = self.totals() if totals is None else totals
        return u @ basis.T + from_sums[:, :simplices].sum(1) + totals @ from_sums[:, simplices:].T

    def field(self, model: Model, u: Array, totals: Any = None) -> Array:
        """The vector field in independent coordinates."""
        return self.reduce(field(model, jnp.zeros((), u.dtype), self.expand(u, totals)))


def coordinates(model: Model, *, at_these_values: bool = False) -> Coordinates:
    """Find the linear totals that a checked model conserves, by sampling its field.

    By default only totals that hold for all parameter values count, and the parameters may be
    traced. `at_these_values` also finds those whose weights hang on the parameters.
    """
    space = space_of(model)
    n = len(space)
    simplices = _simplex_sums(space)
    if n - len(simplices) < 2:
        return Coordinates(space)
    rng = np.random.default_rng(0)
    count = 4 * n + 16
    states = _sample_states(space, count, rng)
    limits = ranges(model)
    values = {}
    for name, value in parameters(model).items():
        shape = (count, *value.shape)
        if at_these_values:
            values[name] = np.broadcast_to(value, shape)
        else:
            low = max(limits[name].low, min(0.0, limits[name].high - 2))
            values[name] = rng.uniform(low, min(limits[name].high, low + 2), shape)
    example = with_whole(model, {name: value[0] for name, value in values.items()})
    with jax.core.eval_context():
        samples = _sample_field(example, values, states)
    if is_traced(samples):  # The model closes over a traced value.
        return Coordinates(space)
    samples = np.asarray(samples)
    samples = samples[np.isfinite(samples).all(1)]
    if len(samples) < 2 * n:
        return Coordinates(space)

    # A state that never moves is a line of equilibria, not a law.
    moving = np.flatnonzero(np.abs(samples).max(0) > 0)
    if len(moving) < 2:
        return Coordinates(space)
    samples = samples[:, moving]
    units = np.abs(samples).mean(0)
    samples = samples / units
    samples /= np.maximum(np.abs(samples).max(1, keepdims=True), np.finfo(float).tiny)
    _, singular, directions = np.linalg.svd(samples, full_matrices=False)
    null = _echelon(directions[singular < 1e-13 * singular[0]], list(range(len(moving))))[0]
    laws: list[np.ndarray] = []
    for row in null:
        law = np.zeros(n)
        law[moving] = row / units
        law /= law[np.flatnonzero(law)[0]]
        law = np.where(np.abs(law - law.round()) < _NEGLIGIBLE * np.abs(law), law.round(), law)
        if np.linalg.matrix_rank([*simplices, *laws, law], 1e-9) > len(simplices) + len(laws):
            laws.append(law)
    return Coordinates(space, tuple(tuple(law.tolist()) for law in laws))


def own_coordinates(model: Model) -> Coordinates:
    """Those of this one model. Under per-capita rates, a law of its values alone is a continuum."""
    return coordinates(model, at_these_values=not has_per_capita(model))


@model_jit
def _sample_field(model: Model, values: dict[str, Any], states: Any) -> Any:
    return eqx.filter_vmap(lambda v, x: field(with_whole(model, v), 0.0, x))(values, states)


def _sample_states(space: Space, count: int, rng: np.random.Generator) -> np.ndarray:
    x = np.exp(rng.normal(size=(count, len(space))) + 3 * rng.normal(size=(count, 1)))
    for kind, part in blocks(space):
        if kind == "real":
            x[:, part] *= rng.choice([-1, 1], (count, 1))
        elif kind != "nonnegative":
            size = part.stop - part.start
            x[:, part] = rng.dirichlet(np.ones(size + (kind != "simplex")), count)[:, :size]
    return x


def _simplex_sums(space: Space) -> np.ndarray:
    eye = np.eye(len(space))
    rows = [eye[part].sum(0) for kind, part in blocks(space) if kind == "simplex"]
    return np.reshape(rows, (-1, len(space)))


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
