"""A curve of one kind of bifurcation in two parameters, and the tests for its special points."""

import dataclasses
from typing import Any

import numpy as np

from jaxgame.analysis.bifurcations._conditions import Condition, Crossing
from jaxgame.analysis.bifurcations._equilibrium_branch import UNBOUNDED, runs_away
from jaxgame.analysis.bifurcations._normal_forms import first_lyapunov, fold_curvature
from jaxgame.analysis.continuation._arclength import CurvePoint, SmallCurve, Wall, norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives

STILL = "the frequency falls to zero"


@dataclasses.dataclass
class Spot:
    """A node's data. On a fold, `null` has the left and right null vectors."""

    local: LocalDerivatives
    null: tuple[np.ndarray, np.ndarray] | None = None


class BoundaryCurve(SmallCurve):
    """f = 0 and one condition. `names` says what a zero of each test is."""

    def __init__(self, kind: str, condition: Condition):
        self.kind, self.condition = kind, condition
        self.setting, self.frame = condition.setting, condition.frame
        self.walls = self.setting.walls(self.frame)
        self.names = {"hopf": ("bautin",), "fold": ("cusp", "bogdanov_takens")}.get(kind, ())
        self.shared = len(self.frame.free) + 2
        """How many unknowns are the state and the parameters."""
        if kind == "hopf":
            self.walls.append(Wall(np.eye(self.shared + 1)[0], 0.0, STILL, regular=True))

    def scale(self, node: CurvePoint) -> np.ndarray:
        return self.condition.scale(node.u)

    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        residual, matrix, local = self.condition.linearise(u)
        if self.kind != "fold":
            return residual, matrix, Spot(local)
        w, v = local.null_vectors()
        if like.data is not None:  # Their signs must follow on, or the tests would jump.
            old_w, old_v = like.data.null
            w = w * np.sign((w * local.scale) @ (old_w * local.scale))
            v = v * np.sign((v / local.scale) @ (old_v / local.scale))
        return residual, matrix, Spot(local, (w, v))

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        local, error = node.data.local, 1e-11 + 100 * node.error
        if self.kind == "hopf":
            if not node.u[0] > 1e-9 * self.scale(node)[0]:
                return np.full(1, np.nan), np.zeros(1)
            frequency = node.u[0] ** 0.5
            l1, noise = first_lyapunov(local, frequency)
            # This factor takes out l1's poles, which are where an eigenvalue is zero.
            sizes = np.abs(values := local.eigenvalues)
            factor = frequency**3 * np.prod(values / np.hypot(sizes, frequency)).real
            least = 1e-11 * frequency**-1 * np.abs(local.balanced).max() / norm(local.scale) ** 2
            return np.array([l1 * factor]), np.array([max(noise, least) * abs(factor)])
        if self.kind == "fold":
            w, v = node.data.null
            size = np.abs(local.moved * local.u_scale[-2:] / local.scale[:, None]).max()
            return np.array([fold_curvature(local, w, v), w @ v]), error * np.array([size, 1])
        return np.zeros(0), np.zeros(0)

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        if isinstance(self.condition, Crossing) and not self.condition.holds(nodes[-1].u):
            return "the branches no longer cross"
        return UNBOUNDED if runs_away(self.setting, self.frame, nodes[-1].u) else None
