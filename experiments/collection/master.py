"""Stochastic answers from SciPy alone: the master equation on a fixed box of counts."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import expm_multiply, spsolve

from experiments.collection.entry import Network, evaluate


class Chain:
    """The counts that the start can reach within the entry's caps. The start is the first."""

    def __init__(self, entry: Network, value: float):
        shape = np.add(entry.caps, 1)
        counts = np.indices(shape).reshape(len(shape), -1).T
        with np.errstate(invalid="ignore"):
            rates = evaluate(entry.equations, entry.named(value, counts.T.astype(float)))
        moves = sparse.csr_array((len(counts), len(counts)))
        for rate, change in zip(rates, entry.changes, strict=True):
            rate, to = np.broadcast_to(rate, len(counts)), counts + change
            (rows,) = np.nonzero(((to >= 0) & (to < shape)).all(1) & (rate > 0))
            columns = np.ravel_multi_index(to[rows].T, shape)
            moves += sparse.csr_array((rate[rows], (rows, columns)), moves.shape)
        start = np.ravel_multi_index(list(entry.start.values()), shape)
        reached = breadth_first_order(moves, start, return_predecessors=False)
        moves = moves[reached][:, reached]
        self.counts = counts[reached]
        self.generator = (moves - sparse.diags_array(moves.sum(1))).tocsr()

    def moments(self, probability: np.ndarray) -> np.ndarray:
        """The means, and then the variances."""
        mean = probability @ self.counts
        return np.concatenate([mean, probability @ (self.counts - mean) ** 2])

    def at(self, t: float) -> np.ndarray:
        return self.moments(expm_multiply(t * self.generator.T, np.eye(1, len(self.counts))[0]))

    def stationary(self) -> np.ndarray:
        balance = self.generator.T.tolil()
        balance[0] = 1  # One equation is redundant, and gives way to the total.
        return self.moments(spsolve(balance.tocsc(), np.eye(1, len(self.counts))[0]))

    def fixation(self) -> float:
        """The chance that the first type is the last one left."""
        mixed = (self.counts > 0).sum(1) > 1
        won = ~mixed & (self.counts[:, 0] > 0)
        rows = self.generator[mixed]
        return spsolve(-rows[:, mixed].tocsc(), rows[:, won].sum(1))[0]

    def extinction(self) -> float:
        """The mean time. SciPy's elimination loses digits as it grows, and all by about 1e15."""
        alive = self.counts.any(1)
        return spsolve(-self.generator[alive][:, alive].tocsc(), np.ones(alive.sum()))[0]
