"""Floquet multipliers, as complex logarithms so that none overflows or underflows.

They are the eigenvalues of the monodromy matrix, which carries a small deviation once round the
cycle. Collocation has already solved for that map across each interval, so it is their product.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxgame.analysis.cycles._collocation import PeriodicOrbit
from jaxgame.analysis.cycles._mesh import DEGREE, NodeValues

LARGEST_LOG = 700
"""A logarithm is cut off here before `exp`, which overflows at 709.8."""
NEUTRAL_LOG = 1e-7
"""A multiplier whose logarithm is smaller than this is 1: the cycle is at a fold or in a family."""
# The map across an interval must take the flow's direction to itself, within this many radians.
_MOST_DRIFT = 1e-2
# The error of a logarithm, for each e-fold of stretching along the orbit: what Newton's method
# leaves, and a part of the mesh's error estimate, which is well above the true error.
_NEWTON_ERROR, _PART_OF_MESH_ERROR = 1e-10, 0.01
# Stands in for a multiplier that has underflowed, so that it has a logarithm.
_TINY = 1e-300
# A stiff orbit has any number of e-folds, which would leave no multiplier a sign.
_MOST_E_FOLDS = 100


def log_multipliers(orbit: PeriodicOrbit) -> Complex[np.ndarray, " coordinate-1"]:
    """Those within the face, largest first, without the 1 that belongs to the flow.

    The flow's direction is taken out interval by interval. They are NaN where the cycle passes so
    near an equilibrium that this direction is lost.
    """
    k = orbit.values.shape[-1]
    # Liouville's formula: the logarithms sum to the integral of the field's divergence.
    volume = orbit.integral(np.trace(orbit.jacobian, axis1=1, axis2=2))
    if k == 2:
        return np.array([volume], complex)
    # At each interval's end, an orthonormal basis whose first vector lies along the flow. In those
    # bases every map is block triangular, and its lower block acts across the flow.
    flow = orbit.velocity[DEGREE - 1 :: DEGREE] / orbit.extent
    after = np.linalg.qr(flow[..., None], mode="complete")[0]
    maps = orbit.solutions[:, -1, :, :k] * orbit.extent / orbit.extent[:, None]
    maps = after.transpose(0, 2, 1) @ maps @ np.roll(after, 1, axis=0)
    if not (np.linalg.norm(maps[:, 1:, 0], axis=1) < _MOST_DRIFT * np.abs(maps[:, 0, 0])).all():
        return np.full(k - 1, np.nan, complex)
    product, shift = np.eye(k - 1), 0.0
    for block in maps[:, 1:, 1:]:
        product = block @ product
        size = np.abs(product).max()  # Taken out as it goes, and kept as a logarithm.
        product, shift = product / size, shift + np.log(size)
    values = np.linalg.eigvals(product).astype(complex)
    values[values == 0] = _TINY
    logs = np.sort_complex(np.log(values) + shift)[::-1]
    # The product rounds off the smallest. If that stands alone it is real, and Liouville has it.
    if logs[-1].real < logs[-2].real - 1:
        rest = logs[:-1].sum()
        logs[-1] = complex(volume - rest.real, np.pi * (np.cos(rest.imag) < 0))
    return logs


def invasion_logs(orbit: PeriodicOrbit) -> Float[np.ndarray, " absent"]:
    """For each type absent from the face, the logarithm of its growth over one period."""
    pinned = orbit.chart.frame.pinned
    return orbit.integral(orbit.field[1][:, pinned, pinned])


def log_error(orbit: PeriodicOrbit) -> float:
    """How near to zero a logarithm must be for the cycle to count as neutral."""
    rates = np.abs(np.diagonal(orbit.jacobian, axis1=1, axis2=2)).sum(axis=1)
    e_folds = min(float(orbit.integral(rates)), _MOST_E_FOLDS)
    return (_NEWTON_ERROR + _PART_OF_MESH_ERROR * orbit.errors.max()) * (1 + e_folds)


def attracts(orbit: PeriodicOrbit, logs: np.ndarray) -> bool:
    """The rule for a stable cycle: each of these multipliers is inside the unit circle by more
    than its error. NaN is not."""
    return bool((logs.real < -log_error(orbit)).all())


def multipliers(orbit: PeriodicOrbit, inner: np.ndarray) -> tuple[np.ndarray, bool]:
    """All the multipliers but the flow's, largest first, and whether the cycle attracts."""
    logs = np.sort_complex(np.concatenate([inner, invasion_logs(orbit)]))[::-1]
    # exp(iπ) has an imaginary part of 1e-16, and a negative multiplier should be real.
    turn = np.where(np.abs(logs.imag) == np.pi, -1, np.exp(1j * logs.imag))
    values = np.exp(np.minimum(logs.real, LARGEST_LOG)) * turn
    return values, attracts(orbit, logs)


def doubling_mode(orbit: PeriodicOrbit) -> NodeValues:
    """At a period doubling, the nearby motion that changes sign each period."""
    k = orbit.values.shape[-1]
    maps = orbit.solutions[..., :k]
    product = np.eye(k)
    for block in maps[:, -1]:
        product = block @ product
    values, vectors = np.linalg.eig(product)
    start, mode = vectors[:, np.abs(values + 1).argmin()].real, []
    for block in maps:
        mode.append(np.vstack([start, block[:-1] @ start]))
        start = block[-1] @ start
    return np.array(mode)
