"""Coordinates for cycles on one face, in which a deep dip is as smooth as the rest."""

import numpy as np
from scipy.special import expit

from jaxgame.analysis.continuation._setting import Frame, Setting
from jaxgame.models._space import blocks

DEEPEST = 640.0
"""The largest logarithm whose exponential, and products with it, still hold all their digits."""


class OrbitChart:
    """One coordinate for each free state of the face that `x` lies in.

    It is the logarithm of a state that keeps its sign, the logit of one in (0, 1), the logarithm
    of a ratio on a simplex, and otherwise the state over its unit.
    """

    def __init__(self, setting: Setting, frame: Frame, x: np.ndarray):
        self.setting, self.frame = setting, frame
        free, kinds = frame.free, setting.kinds[frame.free]
        keeps_sign = [
            k != "real" or setting.invariant(i, 0.0) for i, k in zip(free, kinds, strict=True)
        ]
        self.logit = (kinds == "unit") & (x[free] > 0) & (x[free] < 1)
        self.log = np.array(keeps_sign, bool) & (kinds != "unit") & (x[free] != 0)
        self.curved = self.log | self.logit
        self._factor = np.where(self.log, np.sign(x[free]), setting.units[free])
        self._ratios = []
        for kind, part in blocks(setting.coords.space):
            members = np.flatnonzero((free >= part.start) & (free < part.stop))
            others = np.setdiff1d(np.flatnonzero(x[part]) + part.start, free)
            if kind == "simplex" and len(members) and len(others) == 1 and self.log[members].all():
                self._ratios.append((members, others[0]))

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        y = x[..., self.frame.free]
        u = np.where(self.log, np.log(np.abs(y)), y / self._factor)
        u = np.where(self.logit, np.log(y / (1 - y)), u)
        for members, last in self._ratios:
            u[..., members] -= np.log(x[..., [last]])
        return u

    def states(self, u: np.ndarray) -> np.ndarray:
        y = self._factor * np.where(self.log, np.exp(u), u)
        if self.logit.any():
            y = np.where(self.logit, expit(u), y)
        rests = []
        for members, _ in self._ratios:
            rests.append(1 / (1 + y[..., members].sum(-1)))
            y[..., members] *= rests[-1][..., None]
        x = self.frame.state(y)
        for (_, last), rest in zip(self._ratios, rests, strict=True):
            x[..., last] = rest
        return x

    def _stretch(self, y: np.ndarray) -> np.ndarray:
        return np.where(self.logit, y * (1 - y), np.where(self.log, y, self._factor))

    def velocity(self, x: np.ndarray, f: np.ndarray) -> np.ndarray:
        """A rate of change of the states as that of the coordinates."""
        rate = f[..., self.frame.free] / self._stretch(x[..., self.frame.free])
        for members, last in self._ratios:
            rate[..., members] -= f[..., [last]] / x[..., [last]]
        return rate

    def jacobian(self, x: np.ndarray, f: np.ndarray, full: np.ndarray) -> np.ndarray:
        """The Jacobian in these coordinates, for stacks of states, fields and Jacobians."""
        free = self.frame.free
        y, stretch = x[:, free], self._stretch(x[:, free])
        inner = np.tile(np.eye(len(free)), (len(x), 1, 1))
        for members, _ in self._ratios:
            inner[:, members[:, None], members] -= y[:, None, members]
        slope = self.frame.basis @ (stretch[:, :, None] * inner)
        for members, last in self._ratios:
            slope[:, last, members] = -x[:, [last]] * y[:, members]
        moved = full @ slope
        bend = np.where(self.logit, 1 - 2 * y, self.log) * f[:, free] / stretch
        jacobian = moved[:, free] / stretch[:, :, None] - bend[:, :, None] * inner
        for members, last in self._ratios:
            rare = x[:, [last]]
            row = moved[:, last] / rare - (f[:, [last]] / rare) * (slope[:, last] / rare)
            jacobian[:, members] -= row[:, None]
        return jacobian
