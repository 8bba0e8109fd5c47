"""A curve of one kind of bifurcation in two parameters, and the tests for its special points."""

import dataclasses
from typing import Any

import numpy as np

from jaxgame.analysis.bifurcations._conditions import Condition
from jaxgame.analysis.bifurcations._criteria import ONSET_KINDS
from jaxgame.analysis.bifurcations._equilibrium_branch import ERROR_OF_TESTS, UNBOUNDED
from jaxgame.analysis.bifurcations._onsets import is_onset
from jaxgame.analysis.bifurcations._test_functions import (
    bautin_test,
    bogdanov_takens_test,
    cusp_test,
)
from jaxgame.analysis.continuation._arclength import CurvePoint, SmallCurve, Wall
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives

STILL = "the frequency falls to zero"
PARTED = "the eigenvalues no longer cross together"
SQUARED_FREQUENCY = 0
"""The place of ω² among the unknowns of a Hopf curve."""

_JUNCTIONS = {"hopf": ("bautin",), "fold": ("cusp", "bogdanov_takens")}
# The rounding error of a fold's tests, as a share of their usual size.
_ROUNDING = 1e-11
# Below this share of its scale ω² is taken for zero, where the Lyapunov coefficient has no value.
_LEAST_SQUARED_FREQUENCY = 1e-9


@dataclasses.dataclass
class BoundaryData:
    """A node's data. On a fold, `null` has the left and right null vectors."""

    local: LocalDerivatives
    null: tuple[np.ndarray, np.ndarray] | None = None


class BoundaryCurve(SmallCurve):
    """f = 0 and one condition. `names` says what a zero of each test is."""

    def __init__(self, kind: str, condition: Condition):
        self.kind, self.condition = kind, condition
        self.setting, self.frame = condition.setting, condition.frame
        self.walls = self.setting.walls(self.frame)
        # The normal forms behind these tests are those of a simple eigenvalue.
        self.names = _JUNCTIONS.get(kind, ()) if condition.multiplicity == 1 else ()
        if kind == "hopf":  # Past ω² = 0 the same equations go on, as a curve of neutral saddles.
            unknowns = 1 + len(self.frame.free) + len(self.setting.varied)
            normal = np.eye(unknowns)[SQUARED_FREQUENCY]
            self.walls.append(Wall(normal, level=0.0, reason=STILL, regular=True))

    def scale(self, node: CurvePoint) -> np.ndarray:
        return self.condition.scale(node.u)

    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        residual, matrix, local = self.condition.linearise(u)
        if self.kind != "fold":
            return residual, matrix, BoundaryData(local)
        w, v = local.null_vectors()
        if like.data is not None:  # Their signs must follow on, or the tests would jump.
            old_w, old_v = like.data.null
            w = w * np.sign((w * local.scale) @ (old_w * local.scale))
            v = v * np.sign((v / local.scale) @ (old_v / local.scale))
        return residual, matrix, BoundaryData(local, (w, v))

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        local = node.data.local
        if not self.names:
            return np.zeros(0), np.zeros(0)
        if self.kind == "hopf":
            square = node.u[SQUARED_FREQUENCY]
            if not square > _LEAST_SQUARED_FREQUENCY * self.scale(node)[SQUARED_FREQUENCY]:
                return np.full(1, np.nan), np.zeros(1)
            value, noise = bautin_test(local, frequency=square**0.5)
            return np.array([value]), np.array([noise])
        w, v = node.data.null
        values = np.array([cusp_test(local, w, v), bogdanov_takens_test(w, v)])
        error = _ROUNDING + ERROR_OF_TESTS * node.error
        return values, error * np.array([local.parameter_rate, 1])

    def stuck(self, nodes: list[CurvePoint]) -> str:
        # Past a Hopf curve, the peak of the dispersion relation sinks into a complex pair.
        if self.kind in ONSET_KINDS and not is_onset(nodes[-1].data.local):
            return self.condition.why_ended
        return super().stuck(nodes)

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        if not self.condition.holds(nodes[-1].u):
            return PARTED if self.condition.multiplicity > 1 else self.condition.why_ended
        return UNBOUNDED if self.setting.runs_away(self.frame, nodes[-1].u) else None
