"""Floquet multipliers, as complex logarithms so that none overflows or underflows."""

import numpy as np

from jaxgame.analysis.cycles._collocation import PeriodicOrbit
from jaxgame.analysis.cycles._mesh import DEGREE


def log_multipliers(orbit: PeriodicOrbit) -> np.ndarray:
    """Those within the face, largest first, without the 1 that belongs to the flow.

    The flow's direction is taken out interval by interval. They are NaN where the cycle passes so
    near an equilibrium that this direction is lost.
    """
    k = orbit.values.shape[-1]
    volume = orbit.integral(np.trace(orbit.jacobian, axis1=1, axis2=2))
    if k == 2:  # Liouville's formula.
        return np.array([volume], complex)
    flow = orbit.velocity[DEGREE - 1 :: DEGREE] / orbit.extent
    after = np.linalg.qr(flow[..., None], mode="complete")[0]
    maps = orbit.solutions[:, -1, :, :k] * orbit.extent / orbit.extent[:, None]
    maps = after.transpose(0, 2, 1) @ maps @ np.roll(after, 1, axis=0)
    if not (np.linalg.norm(maps[:, 1:, 0], axis=1) < 1e-2 * np.abs(maps[:, 0, 0])).all():
        return np.full(k - 1, np.nan, complex)
    product, shift = np.eye(k - 1), 0.0
    for block in maps[:, 1:, 1:]:
        product = block @ product
        size = np.abs(product).max()
        product, shift = product / size, shift + np.log(size)
    values = np.linalg.eigvals(product).astype(complex)
    logs = np.sort_complex(np.log(values + (values == 0) * 1e-300) + shift)[::-1]
    if logs[-1].real < logs[-2].real - 1:  # The product rounds off the smallest; Liouville has it.
        rest = logs[:-1].sum()
        logs[-1] = complex(volume - rest.real, np.pi * (np.cos(rest.imag) < 0))
    return logs


def invasion_logs(orbit: PeriodicOrbit) -> np.ndarray:
    """For each type absent from the face, the logarithm of its growth over one period."""
    pinned = orbit.chart.frame.pinned
    return orbit.integral(orbit.field[1][:, pinned, pinned])


def log_error(orbit: PeriodicOrbit) -> float:
    """How near to zero a logarithm must be for the cycle to count as neutral."""
    rates = np.abs(np.diagonal(orbit.jacobian, axis1=1, axis2=2)).sum(axis=1)
    return (1e-10 + 0.01 * orbit.errors.max()) * (1 + min(float(orbit.integral(rates)), 100))


def multipliers(orbit: PeriodicOrbit, inner: np.ndarray) -> tuple[np.ndarray, bool]:
    """All the multipliers but the flow's, largest first, and whether the cycle attracts."""
    logs = np.sort_complex(np.concatenate([inner, invasion_logs(orbit)]))[::-1]
    turn = np.where(np.abs(logs.imag) == np.pi, -1, np.exp(1j * logs.imag))
    values = np.exp(np.minimum(logs.real, 700)) * turn
    return values, bool((logs.real < -log_error(orbit)).all())


def doubling_mode(orbit: PeriodicOrbit) -> np.ndarray:
    """At a period doubling, the nearby motion that changes sign each period, like `values`."""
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
