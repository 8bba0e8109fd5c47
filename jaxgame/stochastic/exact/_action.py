"""How rarely a population goes to a far mode and comes back, by the theory of large deviations.

A path against the drift is taken with a chance of about exp(-action). The action is the integral of
p·dx, where the momentum p makes that as large as it can be with the Hamiltonian
H = Σ rate (exp(p·change) - 1) at zero. For births and deaths, p is log(deaths / births) uphill and
zero downhill. This is the geometric form of Heymann and Vanden-Eijnden (2008).
"""

from typing import NamedTuple

import numpy as np

from jaxgame.stochastic.exact._drift import Drift
from jaxgame.stochastic.exact._markov_chain import TINY

# A path has so many straight pieces: with one free count, and with more, where it must be sought.
_PIECES_ON_LINE = 512
_PIECES = 32
_MAX_PATHS = 200
# Each iteration changes a reaction's exp(p·change) by a factor of e at most. So a way that no
# reaction takes costs this much for each individual, and not infinity.
_ITERATIONS = 60
_SETTLED = 1e-9
# Added to the Hessian, relative to its size, for the directions in which no reaction moves.
_RIDGE = 1e-12
# The shares of the action by which it may be wrong. On a line that is the error of a quadrature.
# Elsewhere the best path may also be of a shape that is not tried.
_DOUBT_ON_LINE = 0.01
_DOUBT = 0.5


class Barriers(NamedTuple):
    """The least actions between the caps and a mode, erring towards a mode that matters."""

    outward: float
    back: float


def barriers(drift: Drift, caps: np.ndarray, counts: np.ndarray) -> Barriers:
    """The barriers of the mode at `counts`, of which a free one is above its cap."""
    mode, caps = counts[drift.lattice.free], caps[:-1]
    lead = np.argmax(mode / caps)
    on_line = len(mode) == 1
    along = np.linspace(0, 1, (_PIECES_ON_LINE if on_line else _PIECES) + 1)[:, None]
    # The first path is straight in the logarithms, from the nearest point within the caps.
    logs = (1 - along) * np.log1p(np.minimum(mode, caps)) + along * np.log1p(mode)
    if on_line:
        outward, back = (_action(drift, logs[::way])[0] for way in (1, -1))
        return Barriers(outward * (1 - _DOUBT_ON_LINE), back * (1 + _DOUBT_ON_LINE))

    # The count that is farthest out keeps its values, or the points would gather where it is cheap.
    low, high = np.zeros_like(logs), np.log1p(drift.room) + np.zeros_like(logs)
    high[0] = np.minimum(high[0], np.log1p(caps))
    low[-1] = high[-1] = logs[-1]
    low[:, lead] = high[:, lead] = logs[:, lead]
    outward, back = (_least(drift, logs[::way], low[::way], high[::way]) for way in (1, -1))
    return Barriers(outward * (1 - _DOUBT), back)


def _least(drift: Drift, logs: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The least action of the paths within these bounds, sought from the path `logs`."""
    from scipy import optimize  # It is slow to load, and few models come here.

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        action, slopes = _action(drift, flat.reshape(logs.shape))
        return action, slopes.ravel()

    bounds = optimize.Bounds(low.ravel(), high.ravel())
    found = optimize.minimize(
        objective, logs.ravel(), jac=True, bounds=bounds, options={"maxfun": _MAX_PATHS}
    )
    return float(found.fun)


def _action(drift: Drift, logs: np.ndarray) -> tuple[float, np.ndarray]:
    """The action of the path through the free counts exp(logs) - 1, and its gradient by `logs`."""
    path = np.expm1(logs)
    pieces = np.diff(path, axis=0)
    rates, slopes = drift.rates(path[:-1] + pieces / 2)
    usable = (rates > 0) & np.isfinite(slopes).all(1)
    rates, slopes = np.where(usable, rates, 0), np.where(usable[:, None], slopes, 0)
    # The action does not depend on the unit of time, so each piece takes its own.
    total = rates.sum(1, keepdims=True) + TINY
    momenta, speeds = _momenta(rates / total, drift.changes, pieces)
    # The momenta are optimal, so only H's own change with the counts enters the gradient.
    forces = np.einsum("pir,pr->pi", slopes, np.expm1(momenta @ drift.changes.T) / total)
    forces /= np.where(speeds > 0, speeds, np.inf)[:, None]
    gradient = np.zeros_like(path)
    gradient[1:] += momenta - forces / 2
    gradient[:-1] -= momenta + forces / 2
    return float(np.maximum((momenta * pieces).sum(1), 0).sum()), gradient * (1 + path)


def _momenta(
    rates: np.ndarray, changes: np.ndarray, pieces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each piece, the p at which H = 0 and ∂H/∂p = speed * piece; and that speed.

    Each iteration solves this for the quadratic that matches H at the last p.
    """
    momenta = np.zeros_like(pieces)
    for _ in range(_ITERATIONS):
        tilted = rates * np.exp(momenta @ changes.T)
        energy, velocity = (tilted - rates).sum(1), tilted @ changes
        hessian = (changes.T * tilted[:, None]) @ changes
        ridge = _RIDGE * (np.trace(hessian, axis1=1, axis2=2) + _RIDGE)
        hessian += ridge[:, None, None] * np.eye(pieces.shape[1])
        ahead, behind = np.linalg.solve(hessian, np.stack([pieces, velocity], -1)).transpose(
            2, 0, 1
        )
        squares = ((velocity * behind).sum(1) - 2 * energy) / ((pieces * ahead).sum(1) + TINY)
        speeds = np.sqrt(np.maximum(squares, 0))
        step = speeds[:, None] * ahead - behind
        size = abs(step @ changes.T).max(1, keepdims=True)
        momenta += step / np.maximum(size, 1)
        if size.max() < _SETTLED:
            break
    return momenta, speeds
