"""A special point of a branch of equilibria, as the search keeps it."""

import dataclasses

import numpy as np

from jaxgame.analysis.bifurcations._conditions import Condition, Invasion, Pair
from jaxgame.analysis.bifurcations._multiple_points import MultiplePoint, splits_pair
from jaxgame.analysis.continuation._arclength import norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._unknowns import PARAMETER

# A point found twice agrees with itself to about 1e-10 in scaled units.
_SAME_POINT, _SAME_FREQUENCY = 1e-8, 1e-6


@dataclasses.dataclass
class Special:
    """A bifurcation: the solution `u` of its condition, which is None if none defines it."""

    kind: str
    local: LocalDerivatives
    condition: Condition | MultiplePoint | None
    u: np.ndarray
    frequency: float | None = None
    multiplicity: int = 1
    """How many real eigenvalues, or pairs, do the same there."""

    @property
    def invaders(self) -> tuple[int, ...]:
        if isinstance(self.condition, MultiplePoint):
            return self.condition.invaders
        return (self.condition.state,) if isinstance(self.condition, Invasion) else ()

    @property
    def invader_names(self) -> str | None:
        """The invaders in words. At the upper edge of [0, 1], what invades is the remainder."""
        states, x = self.local.setting.model.states, self.local.x
        return ", ".join(f"1 - {states[i]}" if x[i] else states[i] for i in self.invaders) or None

    def gradient(self) -> np.ndarray:
        """How the value moves with every parameter, or NaN where it has no derivative."""
        if self.condition is None:
            return np.full(len(self.local.theta), np.nan)
        if isinstance(self.condition, MultiplePoint):
            return self.condition.gradient()
        gradient = self.condition.gradient(self.u)
        if isinstance(self.condition, Pair) and self.multiplicity > 1:
            (label,) = self.condition.extra(self.u)
            eigenvalue = 1j * self.frequency if self.frequency else label / 2
            gradient[splits_pair(self.local, eigenvalue, self.multiplicity)] = np.nan
        return gradient

    def is_same(self, other: "Special") -> bool:
        """Whether it was found again, by another test or from the other branch of a crossing."""
        a, b = self.local, other.local
        if (
            self.kind != other.kind
            or abs(a.values[0] - b.values[0]) > b.setting.width[0] * _SAME_POINT
        ):
            return False
        ours, theirs = self.frequency or 0, other.frequency or 0
        if self.invaders != other.invaders or abs(ours - theirs) > _SAME_FREQUENCY * theirs:
            return False
        scale = np.append(b.setting.state_scale(b.x), b.u_scale[PARAMETER])
        return norm(np.append(a.x - b.x, a.values - b.values) / scale) < _SAME_POINT
