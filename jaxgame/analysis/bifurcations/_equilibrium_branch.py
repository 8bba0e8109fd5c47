"""A branch of equilibria on one face, and the tests that mark its special points."""

from typing import Any

import numpy as np

from jaxgame.analysis.bifurcations._test_functions import fold_test, pair_test
from jaxgame.analysis.continuation._arclength import CurvePoint, SmallCurve
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._scales import state_scale
from jaxgame.analysis.continuation._setting import Frame, Setting
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE

UNBOUNDED = "the state grows without bound"

# A test's error, as a share of the Jacobian's size: rounding, and a multiple of the node's own
# error. Less would take noise for bifurcations; more would lose two that lie close together.
_ROUNDING = 2e-12
ERROR_OF_TESTS = 100


class EquilibriumCurve(SmallCurve):
    """f(y, p) = 0. A node's data is its `LocalDerivatives`.

    The tests, in order: for a fold; for a node that becomes a focus; each absent type's growth
    rate; and the sorted real parts of the face's eigenvalues. A real part changes sign only where
    stability changes, so a neutral saddle is never a candidate.
    """

    FOLD, NODE_FOCUS, FIRST_RATE = 0, 1, 2

    def __init__(self, setting: Setting, frame: Frame):
        self.setting, self.frame = setting, frame
        self.walls = setting.walls(frame)
        self.first_eigenvalue = self.FIRST_RATE + len(frame.pinned)
        """The number of the test that is the largest real part."""
        self._units = setting.units[frame.free]

    def scale(self, node: CurvePoint) -> np.ndarray:
        parameter = self.setting.parameter_scale(node.u[PARAMETER])
        return np.concatenate([state_scale(self._units, node.u[STATE]), parameter])

    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        local = LocalDerivatives.at(self.setting, self.frame, u)
        return local.f, local.extended, local

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        local = node.data
        eigenvalues, rates = local.eigenvalues, local.invasion_rates
        fold, node_focus = fold_test(node.tangent / self.scale(node)), 0.0
        if len(eigenvalues) > 1 and np.isfinite(eigenvalues).all():
            node_focus = pair_test("node_focus", eigenvalues).test
        values = np.concatenate([[fold, node_focus], rates, eigenvalues.real])

        # The parameter's column counts too, since the Jacobian itself may vanish at a zero.
        size = max(np.abs(local.balanced).max(initial=0), local.parameter_rate)
        error = _ROUNDING + ERROR_OF_TESTS * node.error
        noise = np.full(len(values), error * max(size, np.abs(rates).max(initial=0)))
        noise[self.FOLD] = error
        noise[self.NODE_FOCUS] = error * size * np.abs(eigenvalues).max(initial=0)
        return values, noise

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        return UNBOUNDED if self.setting.runs_away(self.frame, nodes[-1].u) else None
