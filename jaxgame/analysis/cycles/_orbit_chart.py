"""Coordinates for cycles on one face, in which a deep dip is as smooth as the rest.

These are the logarithms of `dynamics/_chart.py`, with its redundancy taken out. That chart keeps a
weight for every share, and one more for the room that is left, and lets their total drift. A
solver does not mind, but a periodic boundary-value problem is singular along each such direction,
and each would add a false multiplier of 1. So here a share is divided by the last one of its
simplex, or by the room left, and absent types and conserved totals have no coordinate. It is also
NumPy on top of one compiled field, so that another face costs no compilation. A test holds the
two charts' velocities against each other.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from jaxgame.analysis.continuation._setting import Frame, Setting
from jaxgame.models._space import Kind, blocks

DEEPEST = 640.0
"""The largest logarithm whose exponential, and products with it, still hold all their digits."""


class OrbitChart:
    """One coordinate z for each free state of the face that `x` lies in.

    It is the logarithm of a state that keeps its sign, the logit of one in (0, 1), the logarithm
    of a ratio on a simplex, and otherwise the state over its unit.
    """

    def __init__(self, setting: Setting, frame: Frame, x: Float[np.ndarray, " state"]):
        self.setting, self.frame = setting, frame
        free, kinds = frame.free, setting.kinds[frame.free]
        keeps_sign = [
            k != Kind.REAL or setting.invariant(i, 0.0) for i, k in zip(free, kinds, strict=True)
        ]
        self.logit = (kinds == Kind.UNIT) & (x[free] > 0) & (x[free] < 1)
        self.log = np.array(keeps_sign, bool) & (kinds != Kind.UNIT) & (x[free] != 0)
        self.curved = self.log | self.logit
        self._factor = np.where(self.log, np.sign(x[free]), setting.units[free])
        # For each simplex: the places of its free states in z, and the state they are divided by.
        self._ratios: list[tuple[np.ndarray, int]] = []
        for kind, part in blocks(setting.coords.space):
            members = np.flatnonzero((free >= part.start) & (free < part.stop))
            others = np.setdiff1d(np.flatnonzero(x[part]) + part.start, free)
            if (
                kind == Kind.SIMPLEX
                and len(members)
                and len(others) == 1
                and self.log[members].all()
            ):
                self._ratios.append((members, others[0]))

    def coordinates(
        self, x: Float[np.ndarray, "*point state"]
    ) -> Float[np.ndarray, "*point coordinate"]:
        y = x[..., self.frame.free]
        with np.errstate(divide="ignore", invalid="ignore"):  # In the branches not taken.
            z = np.where(self.log, np.log(np.abs(y)), y / self._factor)
            z = np.where(self.logit, np.log(y / (1 - y)), z)
        for members, last in self._ratios:
            z[..., members] -= np.log(x[..., [last]])
        return z

    def states(
        self, z: Float[np.ndarray, "*point coordinate"]
    ) -> Float[np.ndarray, "*point state"]:
        y = self._factor * np.where(self.log, np.exp(z), z)
        if self.logit.any():
            y = np.where(self.logit, expit(z), y)
        rests = []
        for members, _ in self._ratios:
            rests.append(1 / (1 + y[..., members].sum(-1)))
            y[..., members] *= rests[-1][..., None]
        x = self.frame.state(y)
        # The frame gives the last share as 1 less the others, which has no digits when it is rare.
        for (_, last), rest in zip(self._ratios, rests, strict=True):
            x[..., last] = rest
        return x

    def _stretch(self, y: np.ndarray) -> np.ndarray:
        """dy/dz for each free state, leaving out the coupling within a simplex."""
        return np.where(self.logit, y * (1 - y), np.where(self.log, y, self._factor))

    def velocity(
        self, x: Float[np.ndarray, "*point state"], f: np.ndarray
    ) -> Float[np.ndarray, "*point coordinate"]:
        """A rate of change of the states as that of the coordinates."""
        rate = f[..., self.frame.free] / self._stretch(x[..., self.frame.free])
        for members, last in self._ratios:
            rate[..., members] -= f[..., [last]] / x[..., [last]]
        return rate

    def jacobian(
        self,
        x: Float[np.ndarray, "point state"],
        f: Float[np.ndarray, "point state"],
        full: Float[np.ndarray, "point state state"],
    ) -> Float[np.ndarray, "point coordinate coordinate"]:
        """The derivative of `velocity` in z, by the chain rule from the model's Jacobian `full`."""
        free = self.frame.free
        y, stretch = x[:, free], self._stretch(x[:, free])
        # dy/dz is `stretch` times `inner`, and `slope` is dx/dz.
        inner = np.tile(np.eye(len(free)), (len(x), 1, 1))
        for members, _ in self._ratios:
            inner[:, members[:, None], members] -= y[:, None, members]
        slope = self.frame.basis @ (stretch[:, :, None] * inner)
        for members, last in self._ratios:
            slope[:, last, members] = -x[:, [last]] * y[:, members]
        moved = full @ slope
        # The velocity is f / stretch, and `bend` comes from the change of the divisor.
        bend = np.where(self.logit, 1 - 2 * y, self.log) * f[:, free] / stretch
        jacobian = moved[:, free] / stretch[:, :, None] - bend[:, :, None] * inner
        for members, last in self._ratios:
            rare = x[:, [last]]
            row = moved[:, last] / rare - (f[:, [last]] / rare) * (slope[:, last] / rare)
            jacobian[:, members] -= row[:, None]
        return jacobian
