"""A branch of equilibria on one face, and the functions that mark its special points."""

from typing import Any

import numpy as np

from jaxgame.analysis.continuation._arclength import CurvePoint, SmallCurve
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Frame, Setting

_FAR = 1e9
UNBOUNDED = "the state grows without bound"


def closest_pair(eigenvalues: np.ndarray) -> tuple[complex, complex]:
    """The two nearest eigenvalues that are both real, or each other's conjugates."""
    real = np.sort(eigenvalues[eigenvalues.imag == 0].real)
    pairs = [*zip(real[1:], real[:-1], strict=True)]
    pairs += [(value, value.conjugate()) for value in eigenvalues[eigenvalues.imag > 0]]
    return min(pairs, key=lambda pair: abs(pair[0] - pair[1]))


def runs_away(setting: Setting, frame: Frame, u: np.ndarray) -> bool:
    """Whether the state among the unknowns `u` has outgrown every equilibrium that was seen."""
    count = len(setting.varied)
    y = u[-count - len(frame.free) : -count]
    return bool((np.abs(y) > _FAR * setting.units[frame.free]).any())


class EquilibriumCurve(SmallCurve):
    """f(y, p) = 0. A node's data is its `LocalDerivatives`.

    The tests, in order: the tangent's part along p; how near two eigenvalues are to meeting;
    each absent type's growth rate; and the sorted real parts of the face's eigenvalues. A real
    part changes sign only where stability changes, so a neutral saddle is never a candidate.
    """

    TURN, MEETING, RATES = 0, 1, 2

    def __init__(self, setting: Setting, frame: Frame):
        self.setting, self.frame = setting, frame
        self.walls = setting.walls(frame)
        self._units = 2 * setting.units[frame.free]

    def scale(self, node: CurvePoint) -> np.ndarray:
        states = np.maximum(self._units, 5 * np.abs(node.u[:-1]))
        return np.concatenate([states, self.setting.parameter_scale(node.u[-1:])])

    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        local = LocalDerivatives.at(self.setting, self.frame, u)
        return local.f, np.concatenate([local.jacobian, local.moved], axis=1), local

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        local, scale = node.data, self.scale(node)
        eigenvalues, rates = local.eigenvalues, local.invasion_rates
        size = max(
            np.abs(local.balanced).max(initial=0),
            np.abs(local.moved[:, 0] * scale[-1] / local.scale).max(initial=0),
        )
        error = 2e-12 + 100 * node.error
        meeting = 0.0
        if len(eigenvalues) > 1 and np.isfinite(eigenvalues).all():
            first, second = closest_pair(eigenvalues)
            meeting = abs(first - second) ** 2 * (-1) ** np.count_nonzero(eigenvalues.imag > 0)
        values = np.concatenate([[node.tangent[-1] / scale[-1], meeting], rates, eigenvalues.real])
        noise = np.full(len(values), error * max(size, np.abs(rates).max(initial=0)))
        noise[:2] = error, error * size * np.abs(eigenvalues).max(initial=0)
        return values, noise

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        return UNBOUNDED if runs_away(self.setting, self.frame, nodes[-1].u) else None
