"""Whether a point lies on any of the branches followed so far.

A symmetric model may have thousands of seeds and hundreds of branches. So each step of a branch
is kept as a box, and only the few steps whose boxes hold the point are looked at closely.
"""

import itertools

import numpy as np

from jaxgame.analysis.continuation._arclength import CurvePoint, SmallCurve
from jaxgame.analysis.continuation._walk import passes_through

# A box is wider than its step by this share of the step's length, and this much more, in scaled
# units. Both are above what `passes_through` allows.
_MARGIN, _LEAST_MARGIN = 0.3, 1e-6


class Followed:
    """The steps taken along any number of branches of one curve."""

    def __init__(self, curve: SmallCurve):
        self._curve = curve
        self._steps: list[tuple[CurvePoint, CurvePoint]] = []
        self._boxes: np.ndarray | None = None
        """(unknown, low or high, step)."""

    def add(self, nodes: list[CurvePoint]) -> None:
        steps = list(itertools.pairwise(nodes)) or [(nodes[0], nodes[0])]
        ends = np.array([[a.u, b.u] for a, b in steps])
        scales = np.array([self._curve.scale(a) for a, _ in steps])
        lengths = np.linalg.norm((ends[:, 1] - ends[:, 0]) / scales, axis=1, keepdims=True)
        margins = (_MARGIN * lengths + _LEAST_MARGIN) * scales
        boxes = np.stack([(ends.min(axis=1) - margins).T, (ends.max(axis=1) + margins).T], axis=1)
        self._steps += steps
        self._boxes = boxes if self._boxes is None else np.concatenate([self._boxes, boxes], axis=2)

    def __contains__(self, u: np.ndarray) -> bool:
        if self._boxes is None:
            return False
        low, high = self._boxes[-1]
        near = np.flatnonzero((low <= u[-1]) & (u[-1] <= high))
        low, high = self._boxes[:, :, near].transpose(1, 2, 0)
        near = near[((low <= u) & (u <= high)).all(axis=1)]
        return any(passes_through(self._curve, list(self._steps[i]), u) for i in near)
