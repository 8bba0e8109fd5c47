"""The limit of rare mutation, in which a population moves from one pure state to another."""

import itertools

import numpy as np

from jaxgame.common._errors import SolveError
from jaxgame.models._jump import JumpModel
from jaxgame.stochastic.exact._markov_chain import Lattice


def log_invasions(lattice: Lattice, model: JumpModel, size: float) -> np.ndarray:
    """The logarithm of the chance that one mutant (the column) takes over residents (the row)."""
    n = len(model.states)
    # For each reaction, the type that gains an individual and the one that loses it.
    pairs = [(change.argmax(), change.argmin()) for change in lattice.changes]
    split = lattice.line(size)[1:-1]
    logs = np.full((n, n), -np.inf)
    for i, j in itertools.combinations(range(n), 2):
        counts = np.zeros((len(split), n))
        counts[:, [i, j]] = split
        rates = lattice.rates(model, counts, log=True)
        gain, loss = rates[:, pairs.index((i, j))], rates[:, pairs.index((j, i))]
        logs[j, i], logs[i, j] = _log_fixation(gain, loss), _log_fixation(loss[::-1], gain[::-1])
    return logs


def _log_fixation(gain: np.ndarray, loss: np.ndarray) -> float:
    """The logarithm of 1 / (1 + Σ_k Π_{j≤k} loss_j / gain_j), from those of the rates."""
    if not np.isfinite(gain).all():
        return -np.inf
    return -np.logaddexp.reduce(np.append(0, np.cumsum(loss - gain)))


def time_shares(logs: np.ndarray) -> np.ndarray:
    """The stationary distribution for these log rates, by elimination in logarithms.

    It is the subtraction-free method of `_elimination.py`, for a chain of a few states whose
    rates may be far below the least float.
    """
    logs, n = logs.copy(), len(logs)
    weights = np.zeros(n)
    with np.errstate(invalid="ignore"):
        # The state that is hardest to leave goes last, in case it cannot be left at all.
        order = np.argsort(np.logaddexp.reduce(logs, axis=1), kind="stable")
        logs = logs[np.ix_(order, order)]
        for k in range(n - 1, 0, -1):
            logs[:k, k] -= np.logaddexp.reduce(logs[k, :k])
            logs[:k, :k] = np.logaddexp(logs[:k, :k], logs[:k, k, None] + logs[k, :k])
        for k in range(1, n):
            weights[k] = np.logaddexp.reduce(weights[:k] + logs[:k, k])
        shares = np.exp(weights - np.logaddexp.reduce(weights))
    if not np.isfinite(shares).all():
        raise SolveError(
            "Some strategies can never be invaded, so the long run depends on the start. "
            "Lower `selection`, so that no fitness is zero."
        )
    return shares[np.argsort(order)]
