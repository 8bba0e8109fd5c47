"""A branch of equilibria on one face, and the tests that mark its special points."""

import copy
from typing import Any

import numpy as np

from jaxgame.analysis.bifurcations._patterns import PatternCurve, ties
from jaxgame.analysis.bifurcations._test_functions import (
    NearestPair,
    count_distinct,
    fold_test,
    pair_test,
    without_repeats,
)
from jaxgame.analysis.continuation._arclength import CurvePoint, SmallCurve
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._scales import state_scale
from jaxgame.analysis.continuation._setting import Frame, Setting
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE

UNBOUNDED = "the state grows without bound"
INVADED = "an absent type invades"

# A test's error, as a share of the Jacobian's size: rounding, and a multiple of the node's own
# error. Less would take noise for bifurcations; more would lose two that lie close together.
_ROUNDING = 2e-12
ERROR_OF_TESTS = 100
# Where a branch is as upright as this, its Jacobian is a small difference of large terms, and
# rounding in those is measured: by nudging the point by these shares, too little for a true change.
# A test must then stand so many times clear of the most that the Jacobian moved.
_UPRIGHT, _NUDGES, _CLEAR = 1e-6, (-9e-15, -4e-15, 3e-15, 7e-15), 10
# Repeated eigenvalues are counted at about this many nodes of a branch.
_SAMPLES = 5
# With an eigenvalue below this share of the largest, rounding would soon break a symmetry.
_NEARLY_SINGULAR = 1e-4


class EquilibriumCurve(SmallCurve):
    """f(y, p) = 0. A node's data is its `LocalDerivatives`.

    The tests, in order: for a fold; for a node that becomes a focus; each absent type's growth
    rate; and the sorted real parts of the face's eigenvalues. A real part changes sign only where
    stability changes, so a neutral saddle is never a candidate.
    """

    FOLD, NODE_FOCUS, FIRST_RATE = 0, 1, 2

    def __init__(self, setting: Setting, frame: Frame, *, node_focus: bool = True):
        """Without `node_focus` that test is always 0. With many states it has most of the zeros."""
        self.setting, self.frame, self._node_focus = setting, frame, node_focus
        self.walls = setting.walls(frame)
        self.first_eigenvalue = self.FIRST_RATE + len(frame.pinned)
        """The number of the test that is the largest real part."""
        self.distinct = len(frame.free)
        """How many of the face's eigenvalues differ, along one branch."""
        self.ends_if_invaded = False
        self._units = setting.units[frame.free]

    def until_invaded(self) -> "EquilibriumCurve":
        """The curve, ending at the first node past an absent type's threshold."""
        curve = copy.copy(self)
        curve.ends_if_invaded = True
        return curve

    def along(self, nodes: list[CurvePoint]) -> "EquilibriumCurve":
        """The curve with tests that allow for the eigenvalues which these nodes all repeat."""
        sample = [node.data for node in nodes[:: 1 + len(nodes) // _SAMPLES] if node.data]
        branch = copy.copy(self)
        branch.distinct = max((count_distinct(local.eigenvalues) for local in sample), default=0)
        return branch if 0 < branch.distinct < self.distinct else self

    def nearest_pair(self, local: LocalDerivatives) -> NearestPair:
        """The two different eigenvalues that are nearest to meeting."""
        return pair_test("node_focus", without_repeats(local.eigenvalues, self.distinct))

    def scale(self, node: CurvePoint) -> np.ndarray:
        parameter = self.setting.parameter_scale(node.u[PARAMETER])
        return np.concatenate([state_scale(self._units, node.u[STATE]), parameter])

    def linearise(self, u: np.ndarray, like: CurvePoint) -> tuple[np.ndarray, np.ndarray, Any]:
        local = LocalDerivatives.at(self.setting, self.frame, u)
        return local.f, local.extended, local

    def in_pattern(self, u: np.ndarray, tangent: np.ndarray | None = None) -> PatternCurve | None:
        """The curve among the states that are tied as those of `u` are, if any are."""
        x = self.frame.state(u[STATE])
        moving = None if tangent is None else self.frame.basis @ tangent[STATE]
        rows = ties(x, self.setting.state_scale(x), moving)
        if not (rows @ self.frame.basis).any():
            return None
        return PatternCurve(self.setting, self.frame, rows, self.scale(CurvePoint(u, u)))

    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        if like.data is not None and len(self._units) > 1:
            sizes = np.abs(like.data.eigenvalues)
            if (
                sizes.min() < _NEARLY_SINGULAR * sizes.max()
                and (pattern := self.in_pattern(like.u, like.tangent))
                and (node := pattern.solve(guess, normal, like))
            ):
                return node
        return super().solve(guess, normal, like)

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        local = node.data
        eigenvalues, rates = local.eigenvalues, local.invasion_rates
        fold, node_focus = fold_test(node.tangent / self.scale(node)), 0.0
        if self._node_focus and self.distinct > 1 and np.isfinite(eigenvalues).all():
            node_focus = self.nearest_pair(local).test
        values = np.concatenate([[fold, node_focus], rates, eigenvalues.real])

        # The parameter's column counts too, since the Jacobian itself may vanish at a zero.
        size = max(np.abs(local.balanced).max(initial=0), local.parameter_rate)
        error = _ROUNDING + ERROR_OF_TESTS * node.error
        noise = np.full(len(values), error * max(size, np.abs(rates).max(initial=0)))
        noise[self.FOLD] = error
        noise[self.NODE_FOCUS] = error * size * np.abs(eigenvalues).max(initial=0)
        if abs(fold) < _UPRIGHT and local.parameter_rate > 0:
            rounding = _CLEAR * self._measured_rounding(local)
            noise[self.FOLD] = np.fmax(error, min(rounding / size, _UPRIGHT))
            own = slice(self.first_eigenvalue, None)
            noise[own] = np.fmax(noise[own], min(rounding, _UPRIGHT * size))
        return values, noise

    def _measured_rounding(self, local: LocalDerivatives) -> float:
        nudged = (LocalDerivatives.at(self.setting, self.frame, local.u * (1 + k)) for k in _NUDGES)
        return max(np.abs(other.balanced - local.balanced).max(initial=0) for other in nudged)

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        if self.ends_if_invaded and nodes[-1].data.is_invaded:
            # A walk that starts just past a threshold must still be free to go back through it.
            before, now = (node.data.invasion_rates for node in nodes[-2:])
            if ((now > 0) & (now > before)).any():
                return INVADED
        return UNBOUNDED if self.setting.runs_away(self.frame, nodes[-1].u) else None
