"""The normal form at a Hopf point, by the projection formulas in Kuznetsov's Elements of Applied
Bifurcation Theory."""

import numpy as np

from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives

L1_ROUNDING = 1e-11
"""The error of the first Lyapunov coefficient, as a share of its terms before they cancel."""


def critical_mode(local: LocalDerivatives, frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Left and right eigenvectors for i·frequency, with left·right = 1.

    The right one has unit length as a vector of all the model's states.
    """
    values, vectors = np.linalg.eig(local.jacobian)
    right = vectors[:, np.abs(values - 1j * frequency).argmin()]
    right = right / np.linalg.norm(local.frame.basis @ right)
    values, vectors = np.linalg.eig(local.jacobian.T)
    left = vectors[:, np.abs(values - 1j * frequency).argmin()]
    return left / (left @ right), right


def first_lyapunov(local: LocalDerivatives, frequency: float) -> tuple[float, float]:
    """The first Lyapunov coefficient at a Hopf point, and the size of its rounding error.

    With B and C the field's second and third derivatives, and p and q the critical mode,

        l1 = Re p·[C(q, q, q̄) - 2 B(q, J⁻¹ B(q, q̄)) + B(q̄, (2iω - J)⁻¹ B(q, q))] / 2ω.
    """
    p, q = critical_mode(local, frequency)
    shifted = 2j * frequency * np.eye(len(q)) - local.jacobian
    try:  # The quadratic terms shift the cycle's mean, and add a second harmonic to it.
        mean = np.linalg.solve(local.jacobian, local.form(q, q.conj()).real)
        harmonic = np.linalg.solve(shifted, local.form(q, q))
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    terms = [local.form(q, q, q.conj()), -2 * local.form(q, mean), local.form(q.conj(), harmonic)]
    value, size = (p @ sum(terms)).real, np.abs(p) @ np.abs(terms).sum(axis=0)
    return value / (2 * frequency), L1_ROUNDING * size / (2 * frequency)
