"""The Gauss-Newton curvature J'J, in a form whose cost is in proportion to the number of series.

An unknown that only a few series read, such as a start, meets no other such unknown in J'J unless
they share a series. So the matrix is an arrow: a *shared* block, a block for each *group* of
series, and a border between the two. A damped solve eliminates the groups first (Schur's
complement). With few unknowns all are shared, and there are no groups.

The entries are in the *arranged* coordinates: the shared unknowns, and then each group's, padded
to one width. A group's unknowns are also divided by the root of the number of groups, so that one
trust region lets each move as far however many there are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from jaxgame.common._cache import cached

# Up to this many unknowns, one dense factorisation costs less than the many small ones.
_FEW_UNKNOWNS = 24
_LAYOUTS_KEPT = 16

Vectors = Float[np.ndarray, "point place"]


class Arrow(NamedTuple):
    """A symmetric matrix at each of several points."""

    shared: Float[np.ndarray, "point shared shared"]
    border: Float[np.ndarray, "point group own shared"]
    own: Float[np.ndarray, "point group own own"]

    def _split(self, v: Vectors) -> tuple[np.ndarray, np.ndarray]:
        size = self.shared.shape[1]
        return v[:, :size], v[:, size:].reshape(self.own.shape[:3])

    @property
    def trace(self) -> Float[np.ndarray, " point"]:
        return np.einsum("pii->p", self.shared) + np.einsum("pgii->p", self.own)

    def times(self, v: Vectors) -> Vectors:
        if not self.own.size:
            return _apply(self.shared, v)
        a, b = self._split(v)
        top = _apply(self.shared, a) + np.einsum("pgos,pgo->ps", self.border, b)
        return _joined(top, _apply(self.border, a[:, None]) + _apply(self.own, b))

    def without(self, held: Bool[np.ndarray, "point place"]) -> "Arrow":
        """With zeros in these rows and columns."""
        if not held.any():
            return self
        a, b = self._split(~held)
        return Arrow(
            self.shared * (a[:, :, None] & a[:, None, :]),
            self.border * (b[..., None] & a[:, None, None, :]),
            self.own * (b[..., None] & b[..., None, :]),
        )

    def damped(
        self, scale: np.ndarray, v: Vectors
    ) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """Solves (M / scale + damping) s = v, in a basis of its own that keeps lengths.

        The first function gives s, and s' (M / scale + damping)⁻¹ s, from a column of dampings.
        The second takes s back from that basis.
        """
        shared = self.shared / scale[:, None, None]
        if not self.own.size:
            values, vectors = _eigen(shared)
            along = _apply(vectors.mT, v)

            def diagonal(damping: np.ndarray) -> tuple[Vectors, np.ndarray]:
                inverse = 1 / (values + damping)
                s = along * inverse
                return s, (s * s * inverse).sum(axis=1, keepdims=True)

            return diagonal, lambda s: _apply(vectors, s)

        values, vectors = _eigen(self.own / scale[:, None, None, None])
        size, (a, b) = shared.shape[1], self._split(v)
        border = vectors.mT @ self.border / scale[:, None, None, None]
        border = border.reshape(len(v), values[0].size, size)
        values, along = values.reshape(len(v), -1), _joined(a, _apply(vectors.mT, b))

        def eliminated(damping: np.ndarray) -> tuple[Vectors, np.ndarray]:
            inverse = 1 / (values + damping)
            reduced = border.mT * inverse[:, None]
            left, axes = _eigen(shared - reduced @ border)

            def solve(v: Vectors) -> Vectors:
                rest = v[:, :size] - _apply(reduced, v[:, size:])
                top = _apply(axes, _apply(axes.mT, rest) / (left + damping))
                return _joined(top, (v[:, size:] - _apply(border, top)) * inverse)

            s = solve(along)
            return s, (s * solve(s)).sum(axis=1, keepdims=True)

        return eliminated, lambda s: _joined(s[:, :size], _apply(vectors, self._split(s)[1]))


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _joined(shared: np.ndarray, own: np.ndarray) -> Vectors:
    return np.hstack([shared, own.reshape(len(own), -1)])


def _eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of matrices that have no negative eigenvalue but for rounding."""
    values, vectors = np.linalg.eigh(matrices)
    return np.maximum(values, 0), vectors


class Layout:
    """Where each unknown lies in an `Arrow`.

    Args:
        index: For each series and each slot that is differentiated, its unknown, or -1.

    Attributes:
        unit: The change of each unknown's z that is 1 in the arranged coordinates.
    """

    def __init__(self, index: Int[np.ndarray, "series slot"]):
        count = index.max() + 1
        group = _groups(index) if count > _FEW_UNKNOWNS else np.full(count, -1)
        order = np.argsort(group, kind="stable")
        within = np.empty(count, int)
        within[order] = np.arange(count) - np.searchsorted(group[order], group[order])
        shared, groups = int((group < 0).sum()), int(group.max()) + 1
        width = int(within[group >= 0].max(initial=-1)) + 1
        self._shapes = (shared, shared), (groups, width, shared), (groups, width, width)
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes]).tolist()
        self._size = shared + groups * width
        self._place = np.where(group < 0, within, shared + group * width + within)
        self.unit = np.where(group < 0, 1, np.sqrt(groups))

        # Where each series' product of two slots goes. Those above the border go nowhere.
        a, b = index[:, :, None], index[:, None, :]
        row = self._place[a] - shared
        target = np.select(
            [(a < 0) | (b < 0), (row < 0) & (group[b] < 0), row < 0, group[b] < 0],
            [-1, within[a] * shared + within[b], -1, self._ends[0] + row * shared + within[b]],
            self._ends[1] + row * width + within[b],
        )
        self._adders = _adder(index, count), _adder(target, self._ends[2])
        self._units = self.unit[index]

    def gathered(
        self,
        gradient: Float[np.ndarray, "point series slot"],
        curvature: Float[np.ndarray, "point series slot slot"],
    ) -> tuple[Float[np.ndarray, "point unknown"], Float[np.ndarray, "point entry"]]:
        """The series' parts added up: the gradient by z, and the entries of the arrow."""
        if self._size > self._shapes[0][0]:
            curvature = curvature * (self._units[:, :, None] * self._units[:, None, :])
        first, second = self._adders
        return first(gradient.reshape(len(gradient), -1)), second(
            curvature.reshape(len(gradient), -1)
        )

    def arrow(self, entries: Float[np.ndarray, "point entry"]) -> Arrow:
        parts = zip([0, *self._ends], self._ends, self._shapes, strict=False)
        return Arrow(*(entries[:, a:b].reshape(len(entries), *shape) for a, b, shape in parts))

    def times(self, entries: np.ndarray, change: np.ndarray) -> Float[np.ndarray, "point unknown"]:
        """The curvature with these entries, applied to a change of z."""
        product = self.arrow(entries).times(self.arranged(change / self.unit))
        return product[:, self._place] / self.unit

    def arranged(self, values: Float[np.ndarray, "point unknown"]) -> Vectors:
        """Each value in its place, and zeros in the padding."""
        vectors = np.zeros((len(values), self._size))
        vectors[:, self._place] = values
        return vectors

    def change(self, step: Vectors) -> Float[np.ndarray, "point unknown"]:
        """A step in the arranged coordinates, as one of z."""
        return step[:, self._place] * self.unit


@cached(_LAYOUTS_KEPT, lambda index: (index.shape, index.tobytes()))
def layout_of(index: np.ndarray) -> Layout:
    return Layout(index)


def _groups(index: np.ndarray) -> np.ndarray:
    """For each unknown, its group; or -1 if most series read it."""
    series, slot = np.nonzero(index >= 0)
    entries = np.ones(len(series), bool), (series, index[series, slot])
    reads = scipy.sparse.csc_array(entries, shape=(len(index), index.max() + 1))
    own = np.flatnonzero(reads.sum(axis=0) <= len(index) / 2)
    group = np.full(reads.shape[1], -1)
    if len(own):
        group[own] = connected_components(reads[:, own].T @ reads[:, own], directed=False)[1]
    return group


def _adder(target: np.ndarray, width: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function that adds each column of its argument into its `target`, unless that is -1."""
    if np.array_equal(target.ravel(), np.arange(width)):
        return lambda values: values
    rows = np.flatnonzero(target >= 0)
    entries = np.ones(len(rows)), (target.ravel()[rows], rows)
    matrix = scipy.sparse.csr_array(entries, shape=(width, target.size))
    return lambda values: (matrix @ values.T).T
