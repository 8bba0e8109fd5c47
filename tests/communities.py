"""Random communities, and their equilibria by methods that share nothing with the package."""

import itertools

import numpy as np
from scipy.optimize import nnls


def interactions(n, sigma, seed, *, mean=4, symmetric=False):
    """After Bunin (2017): 1 on the diagonal, and mean / n + sigma Z / √n off it."""
    z = np.random.default_rng(seed).normal(size=(n, n))
    matrix = mean / n + sigma * ((z + z.T) / 2**0.5 if symmetric else z) / n**0.5
    np.fill_diagonal(matrix, 1)
    return matrix


def only_equilibrium(matrix, growth=1.0):
    """The solution of x ≥ 0, Ax - r ≥ 0, x·(Ax - r) = 0, which is unique if A + Aᵀ is definite.

    With S and K the symmetric and the skew part, x minimises x·Sx / 2 - (r - Kx)·x at fixed Kx.
    That is a least-squares problem with x ≥ 0, which is solved for a damped fixed point.
    """
    growth, skew = growth * np.ones(len(matrix)), (matrix - matrix.T) / 2
    lower, x = np.linalg.cholesky(matrix - skew), np.zeros(len(matrix))
    for _ in range(2000):
        x += 0.2 * (nnls(lower.T, np.linalg.solve(lower, growth - skew @ x))[0] - x)
        exact = _on_support(matrix, growth, x > 1e-6)
        if (exact >= 0).all() and (growth - matrix @ exact < 1e-12).all():
            return exact
    raise AssertionError("The complementarity problem was not solved.")


def _on_support(matrix, growth, present):
    x = np.zeros(len(matrix))
    x[present] = np.linalg.solve(matrix[np.ix_(present, present)], growth[present])
    return x


def by_enumeration(matrix, growth=1.0):
    """Every uninvadable equilibrium of Lotka-Volterra equations, and whether it is stable."""
    growth, found = growth * np.ones(len(matrix)), []
    for present in map(np.array, itertools.product([False, True], repeat=len(matrix))):
        x = _on_support(matrix, growth, present)
        if (x[present] > 0).all() and (growth - matrix @ x < 0)[~present].all():
            jacobian = -(x[:, None] * matrix)[np.ix_(present, present)]
            found.append((x, bool((np.linalg.eigvals(jacobian).real < 0).all())))
    return found


def supports(states):
    return {tuple(np.flatnonzero(x)) for x in states}
