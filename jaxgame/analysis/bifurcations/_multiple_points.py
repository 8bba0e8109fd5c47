"""Points at which several eigenvalues are zero at once, as they are in symmetric models.

With W and V the k left and right null vectors of the Jacobian, such a point solves

    f = 0,    W J V = 0.

These are k² - 1 equations too many, and only a symmetry or a coincidence lets them all hold. So
they are solved by least squares, and the point counts if nothing is left over. Absent types whose
growth rates vanish are among the k.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable

import numpy as np

from jaxgame.analysis.bifurcations._equilibrium_branch import EquilibriumCurve
from jaxgame.analysis.continuation._arclength import FULL_ACCURACY, CurvePoint, norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._unknowns import PARAMETER, along_parameter

REACH = 0.02
"""In scaled units: a point is sought from this far away at most, about half of a long step."""

# Along the branches of a pitchfork each step only halves the distance to it.
_MOST_ITERATIONS = 40
# An iteration whose residual falls by less than this factor has met rounding, or has no solution.
_STALL_RATIO = 0.9
# The rest are shares of `MultiplePoint.rate`.
# The equations do not depend on a direction with a smaller slope than this: a pitchfork's own.
_FLAT = 1e-7
# What may be left of f, and of W J V. Eigenvalues that vanish further apart have a point each.
_LEFT_OF_FIELD, _LEFT_OF_BLOCK = 1e-13, 1e-9
# A term of the normal form below this is zero, and so is a parameter's effect.
_VANISHING, _NO_EFFECT = 1e-6, 1e-9
# Rounding, as a share of the Jacobian's size.
_ROUNDING = 1e-14

# The limits of `MultiplePoint.radius`, and its share of the way to the next eigenvalue's zero.
_RADII, _SHARE_OF_WAY = (1e-6, 1e-4), 0.2
# This far along the symmetric branch, rounding breaks its symmetry by only about 1e-13.
_ASIDE = 1e-3


@dataclasses.dataclass
class MultiplePoint:
    """The equations for `multiplicity` zero eigenvalues, at one state of a face."""

    local: LocalDerivatives
    invaders: tuple[int, ...]
    """The absent types whose growth rates are among those eigenvalues."""
    multiplicity: int

    def __post_init__(self) -> None:
        self.wide = _with_invaders(self.local, self.invaders)
        """The same state, on the face where the invaders are present."""
        left, _, right = np.linalg.svd(self.wide.balanced)
        self.left, self.right = left.T[-self.multiplicity :], right[-self.multiplicity :]
        """W and V, as orthonormal rows in scaled units."""
        pairs = itertools.product(self.left / self.wide.scale, self.right * self.wide.scale)
        self.slopes = np.array([self.wide.slope(w, v) for w, v in pairs])
        """The gradient in (x, theta) of each entry of the block."""
        self.block = self.left @ self.wide.balanced @ self.right.T
        """W J V."""
        self._block_slopes = self.local.in_unknowns(self.slopes) * self.local.u_scale
        self.rate = float(np.abs(self._block_slopes).max())
        """How fast the critical eigenvalues change, over one scale of any unknown."""

    @property
    def residual(self) -> np.ndarray:
        return np.concatenate([self.local.f / self.local.scale, self.block.ravel()])

    @property
    def _matrix(self) -> np.ndarray:
        return np.vstack([self.local.balanced_extended, self._block_slopes])

    def _least_squares(self, right: np.ndarray) -> np.ndarray:
        left, singular, directions = np.linalg.svd(self._matrix, full_matrices=False)
        kept = singular > _FLAT * self.rate
        return (directions[kept].T / singular[kept]) @ left[:, kept].T @ right

    def improved(self) -> "MultiplePoint | None":
        """The result of one Gauss-Newton step, unless it is too long or leads to NaN."""
        if not np.isfinite(self._matrix).all():
            return None
        step, local = self._least_squares(-self.residual), self.local
        if not FULL_ACCURACY / 100 < norm(step) < 2 * REACH:
            return None
        new = LocalDerivatives.at(local.setting, local.frame, local.u + step * local.u_scale)
        return dataclasses.replace(self, local=new) if np.isfinite(new.jacobian).all() else None

    def holds(self) -> bool:
        """Whether the equations are met. Each row of W J V is judged by its own slopes, so that a
        slow mode beside a fast one that vanishes is not taken for a second."""
        rounding = _ROUNDING * np.abs(self.wide.balanced).max()
        slopes = np.abs(self._block_slopes).reshape(self.multiplicity, -1).max(axis=1)
        at_rest = np.abs(self.local.f / self.local.scale) < _LEFT_OF_FIELD * self.rate + rounding
        vanish = np.abs(self.block).max(axis=1) < _LEFT_OF_BLOCK * slopes + rounding
        return bool(at_rest.all() and vanish.all())

    @functools.cached_property
    def radius(self) -> float:
        """Within this distance, the zeros of a branch's tests belong to this point."""
        eigenvalues = self.local.all_eigenvalues
        others = np.abs(eigenvalues[np.argsort(np.abs(eigenvalues))[self.multiplicity :]].real)
        nearest = others[others > _LEFT_OF_BLOCK * self.rate].min(initial=np.inf) / self.rate
        return float(np.clip(_SHARE_OF_WAY * nearest, *_RADII))

    def offsets(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Where states with their parameter values lie from here, in scaled units."""
        here, setting = self.local, self.local.setting
        moved = (values - here.values) / setting.parameter_scale(here.values)
        return np.concatenate([(x - here.x) / setting.state_scale(here.x), moved], axis=-1)

    def distance(self, other: LocalDerivatives) -> float:
        return norm(self.offsets(other.x, other.values))

    @property
    def is_fold(self) -> bool:
        """Whether the parameter moves f out of the range of J, so that no branch goes through."""
        push = self.left @ self.wide.balanced_extended[:, PARAMETER]
        return norm(push) > _VANISHING * self.rate

    @property
    def has_quadratic_terms(self) -> bool:
        """Whether W f''(V, V) is not zero."""
        slopes = self.wide.in_unknowns(self.slopes)[:, :PARAMETER] * self.wide.scale
        return bool(np.abs(slopes @ self.right.T).max() > _VANISHING * self.rate)

    def through(self, along: int = 0) -> np.ndarray:
        """The scaled unit tangent, on the wide face, of the branch that keeps the symmetry, as
        parameter number `along` moves."""
        jacobian, moved = np.hsplit(self.wide.balanced_extended, [len(self.wide.scale)])
        regular = jacobian + self.rate * self.left.T @ self.right
        states = np.linalg.lstsq(regular, -moved[:, along])[0]
        tangent = np.append(states, np.eye(moved.shape[1])[along])
        return tangent / norm(tangent)

    def gradient(self) -> np.ndarray:
        """How the value moves with every parameter: NaN for one that splits or removes the point,
        so that the equations cannot all go on holding."""
        local = self.local
        columns = np.vstack([_field_slopes(local), self.slopes[:, len(local.x) :]])
        moves = self._least_squares(-columns)
        left_over = np.abs(self._matrix @ moves + columns).max(axis=0)
        splits = _is_felt(left_over, np.abs(columns).max(axis=0), local.theta, self.rate)
        return np.where(splits, np.nan, moves[PARAMETER] * local.u_scale[PARAMETER])


def _with_invaders(local: LocalDerivatives, invaders: Iterable[int]) -> LocalDerivatives:
    pins = frozenset(pin for pin in local.frame.pins if pin[0] not in set(invaders))
    if pins == local.frame.pins:
        return local
    return LocalDerivatives(local.setting, local.setting.frame(pins), local.x, local.values)


def _field_slopes(local: LocalDerivatives) -> np.ndarray:
    """df/dtheta on the face, with f in scaled units."""
    weights = map(local.frame.weights, np.diag(1 / local.scale))
    rows = [local.setting.field.pullback(local.x, local.theta, w)[len(local.x) :] for w in weights]
    return np.reshape(rows, (-1, len(local.theta)))


def _is_felt(part: np.ndarray, whole: np.ndarray, theta: np.ndarray, rate: float) -> np.ndarray:
    """For each parameter, whether this part of its whole effect is more than rounding."""
    sizes = np.where(theta == 0, 1, np.abs(theta))
    return (part > _VANISHING * whole) & (part * sizes > _NO_EFFECT * rate)


def locate_multiple(near: LocalDerivatives, neutral: np.ndarray) -> MultiplePoint | None:
    """The multiple point beside a node, if there is one.

    `neutral` marks the absent types whose growth rates are zero all along the node's branch.
    """
    if not np.isfinite(near.jacobian).all():
        return None
    eye, field = np.eye(len(near.x)), near.setting.field
    invaders = [
        int(i)
        for i, rate in zip(near.frame.pinned[~neutral], near.invasion_rates[~neutral], strict=True)
        if _is_within_reach(near, rate, field.pullback(near.x, near.theta, eye[i], along=eye[i]))
    ]
    # The nearest of the eigenvalues that may vanish are the likeliest, so the others go in turn.
    rates = np.abs(near.full.diagonal())
    invaders.sort(key=lambda i: rates[i])
    for kept in range(len(invaders), -1, -1):
        chosen = tuple(sorted(invaders[:kept]))
        for count in range(_count_within_reach(near, chosen), max(kept, 2) - 1, -1):
            if (point := _solve(MultiplePoint(near, chosen, count))) is not None:
                return _symmetrised(point)
    return None


def _is_within_reach(local: LocalDerivatives, value: float, slope: np.ndarray) -> bool:
    """Whether a number with this gradient in (x, theta) may vanish nearby."""
    return abs(value) < REACH * norm(local.in_unknowns(slope[None])[0] * local.u_scale)


def _count_within_reach(near: LocalDerivatives, invaders: tuple[int, ...]) -> int:
    """How many of the Jacobian's least singular values may vanish nearby."""
    wide = _with_invaders(near, invaders)
    if not np.isfinite(wide.jacobian).all():
        return 0
    left, singular, right = np.linalg.svd(wide.balanced)
    count = 0
    for w, value, v in zip(left.T[::-1], singular[::-1], right[::-1], strict=True):
        if not _is_within_reach(near, value, wide.slope(w / wide.scale, v * wide.scale)):
            break
        count += 1
    return count


def _solve(start: MultiplePoint) -> MultiplePoint | None:
    point = start
    for _ in range(_MOST_ITERATIONS):
        better = point.improved()
        if better is None or not norm(better.residual) < _STALL_RATIO * norm(point.residual):
            break
        point = better
    return point if point.holds() and point.distance(start.local) < 2 * REACH else None


def _symmetrised(point: MultiplePoint) -> MultiplePoint:
    """The point as found from the branch that keeps the symmetry.

    At a pitchfork the equations fix the state along V only to the square root of the precision.
    A little way along that branch it is fixed well, and the steps back from there leave it so.
    """
    local = point.local
    if point.is_fold or not len(local.scale):
        return point
    tangent = point.through() * point.wide.u_scale
    x = local.x + _ASIDE * point.wide.frame.basis @ tangent[:PARAMETER]
    guess = np.append(x[local.frame.free], local.values + _ASIDE * tangent[PARAMETER])
    along = along_parameter(len(guess))
    node = EquilibriumCurve(local.setting, local.frame).solve(
        guess, along, CurvePoint(guess, along)
    )
    again = None if node is None else _solve(dataclasses.replace(point, local=node.data))
    return again if again and again.distance(local) < point.radius else point


def splits_pair(local: LocalDerivatives, eigenvalue: complex, copies: int) -> np.ndarray:
    """For each parameter, whether it parts the copies of a repeated eigenvalue that is not zero.

    It does unless it changes W J V, along the branch, in proportion to the parameter that varies.
    """
    left, _, right = np.linalg.svd(local.balanced - eigenvalue * np.eye(len(local.scale)))
    ws, vs = left.T[-copies:].conj() / local.scale, right[-copies:].conj() * local.scale

    def slope(w: np.ndarray, v: np.ndarray) -> np.ndarray:
        real = local.slope(w.real, v.real) - local.slope(w.imag, v.imag)
        return real + 1j * (local.slope(w.real, v.imag) + local.slope(w.imag, v.real))

    slopes = np.array([slope(w, v) for w, v in itertools.product(ws, vs)])
    shifts = np.linalg.lstsq(local.balanced, -_field_slopes(local))[0] * local.scale[:, None]
    changes = slopes[:, len(local.x) :] + slopes[:, : len(local.x)] @ local.frame.basis @ shifts
    own = changes[:, local.setting.varied]
    left_over = np.abs(changes - own @ np.linalg.lstsq(own, changes)[0]).max(axis=0)
    rate = float(np.abs(own).max() * local.u_scale[PARAMETER])
    return _is_felt(left_over, np.abs(changes).max(axis=0), local.theta, rate)
