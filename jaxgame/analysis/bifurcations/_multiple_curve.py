"""The condition whose solutions are a curve of multiple points, in two parameters."""

import numpy as np

from jaxgame.analysis.bifurcations._conditions import Condition, Equations
from jaxgame.analysis.bifurcations._multiple_points import MultiplePoint
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Frame, Setting


class Multiple(Condition):
    """W J V = 0, and at a crossing W df/dp = 0 too, which fixes the state at a pitchfork.

    There are more equations than a curve can meet, unless both parameters keep the symmetry. So
    Newton's method sees only their independent combinations, and `holds` checks them all.
    """

    def __init__(self, setting: Setting, frame: Frame, like: MultiplePoint, along: int):
        super().__init__(setting, frame)
        self.invaders, self.multiplicity = like.invaders, like.multiplicity
        self._along = None if like.is_fold else along

    def _point(self, local: LocalDerivatives) -> MultiplePoint:
        return MultiplePoint(local, self.invaders, self.multiplicity)

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        point = self._point(local)
        residual, slopes = point.block.ravel(), point.slopes
        if self._along is not None:
            wide = point.wide
            tangent, left = point.through(self._along) * wide.u_scale, point.left / wide.scale
            residual = np.concatenate([residual, left @ wide.extended @ tangent])
            slopes = np.vstack([slopes, *(wide.slope(w, tangent) for w in left)])
        return Equations(residual, slopes, extra=np.zeros((len(residual), 0)))

    def linearise(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, LocalDerivatives]:
        residual, matrix, local = super().linearise(u)
        units = np.pad(local.scale, (0, len(residual) - len(local.scale)), constant_values=1)
        left = np.linalg.svd(matrix * local.u_scale / units[:, None], full_matrices=False)[0]
        combinations = left.T[: len(u) - 1] / units
        return combinations @ residual, combinations @ matrix, local

    def holds(self, u: np.ndarray) -> bool:
        return self._point(LocalDerivatives.at(self.setting, self.frame, u)).holds()
