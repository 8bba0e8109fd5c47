"""What goes on from a corner of a branch, where the field has a kink such as a `maximum`.

The walk sticks there, since the tangent jumps. Just beyond, the derivatives are those of the
field's other piece, and give the tangent of that piece's branch.
"""

import numpy as np

from jaxgame.analysis.bifurcations._equilibrium_branch import EquilibriumCurve
from jaxgame.analysis.continuation._arclength import CurvePoint, norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._unknowns import PARAMETER

# In scaled units: how far beyond the corner the other piece is read, which is well above where the
# walk sticks; and how far along its branch a node is sought.
_BEYOND, _ALONG = 1e-7, 1e-5
AT_CORNER = 1e-6
"""Branches that stick this near to each other have met one corner."""
# A node that the corrector moves by this share of that way is not on the other piece's branch.
_MISS = 0.1
# A real part below this share of the largest eigenvalue is not positive.
_ROUNDING = 1e-10


def beyond_corner(curve: EquilibriumCurve, end: CurvePoint, onward: int) -> list[CurvePoint]:
    """The nodes just past a corner. The walk was going along `onward` times the tangent."""
    scale = curve.scale(end)
    other = LocalDerivatives.at(curve.setting, curve.frame, end.u + onward * _BEYOND * end.tangent)
    if not np.isfinite(other.extended).all():
        return []
    tangent = np.linalg.svd(other.balanced_extended)[2][-1] * scale
    nodes = []
    for way in (tangent, -tangent):  # One of the two leads back to the side that the walk was on.
        guess = end.u + _ALONG * way
        node = curve.solve(guess, way / scale**2, CurvePoint(end.u, way))
        if node is not None and norm((node.u - guess) / scale) < _MISS * _ALONG:
            nodes.append(node)
    behind = end.u - onward * _ALONG * end.tangent
    return [node for node in nodes if norm((node.u - behind) / scale) > _MISS * _ALONG]


def is_collision(end: CurvePoint, onward: int, beyond: CurvePoint) -> bool:
    """Whether the branch turns back at the corner, or its number of unstable modes changes."""

    def unstable(node: CurvePoint) -> int:
        values = node.data.all_eigenvalues
        return int((values.real > _ROUNDING * np.abs(values).max()).sum())

    turns = onward * end.tangent[PARAMETER] * beyond.tangent[PARAMETER] < 0
    return bool(turns) or unstable(end) != unstable(beyond)
