"""Equilibria that keep a pattern: some states stay equal, opposite or zero along their branch.

On a ring of n patches, a wave of small amplitude r can be moved round the ring against a force of
only about rⁿ. The corrector is then singular to rounding, and would drift off the branch. Among the
states with the wave's own mirror symmetry it is regular. The pattern is read from the state, so
the model need not declare its symmetry.
"""

from typing import Any

import numpy as np
import scipy.linalg

from jaxgame.analysis.continuation._arclength import CurvePoint, SmallCurve
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Frame, Setting
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE

# States are tied if they agree to this share of their scale, and their tangents to that share.
_TIED, _TIED_TANGENT = 1e-9, 1e-5
# What rounding leaves of f, as a share of the Jacobian's size. With more, the ties were chance.
_ROUNDING = 1e-13


def ties(x: np.ndarray, scale: np.ndarray, tangent: np.ndarray | None = None) -> np.ndarray:
    """Rows c, each with c·x = 0, for the states that are zero, or equal or opposite to another."""
    tangent = np.zeros(len(x)) if tangent is None else tangent
    eye, least = np.eye(len(x)), np.minimum.outer(scale, scale)

    def agree(sign: int) -> np.ndarray:
        apart, parting = (np.abs(v[:, None] - sign * v) for v in (x, tangent))
        return (apart < _TIED * least) & (parting < _TIED_TANGENT * least)

    equal, opposite = agree(1), agree(-1)
    # Each state is tied to the first that is like it. A zero is opposite to itself.
    states = np.arange(len(x))
    first = np.where(opposite.diagonal(), states, (equal | opposite).argmax(axis=1))
    rows = eye + np.where(opposite[states, first], 1, -1)[:, None] * eye[first]
    return rows[rows.any(axis=1)]


class PatternCurve(SmallCurve):
    """f = 0 among the states with some `ties`, which replace the equations across them."""

    def __init__(self, setting: Setting, frame: Frame, rows: np.ndarray, scale: np.ndarray):
        self.setting, self.frame, self._scale = setting, frame, scale
        self.walls = setting.walls(frame)
        across = rows @ frame.basis * scale[STATE]
        self._along = scipy.linalg.null_space(across).T / scale[STATE]
        self._ties = scipy.linalg.orth(across).T @ rows

    def scale(self, node: CurvePoint) -> np.ndarray:
        return self._scale

    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        local = LocalDerivatives.at(self.setting, self.frame, u)
        matrix = np.zeros((len(u) - 1, len(u)))
        matrix[: len(self._along)] = self._along @ local.extended
        matrix[len(self._along) :, :PARAMETER] = self._ties @ self.frame.basis
        return np.concatenate([self._along @ local.f, self._ties @ local.x]), matrix, local

    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        """The node, if it solves the model's other equations too."""
        if (node := super().solve(guess, normal, like)) is None:
            return None
        local = node.data
        allowed = (_ROUNDING + node.error) * np.abs(local.balanced_extended).max()
        return node if (np.abs(local.f) <= allowed * local.scale).all() else None

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(0), np.zeros(0)
