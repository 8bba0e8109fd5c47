"""The equations of `_criteria` with their derivatives, for Newton's method and for gradients.

The unknowns are u = (extra, y, parameters): a condition's own, the face's coordinates, and the
parameters that vary. With one parameter the equations fix a point, and with two a curve. They are
minimally augmented where that is possible: null vectors are computed afresh at each point, and do
not join the unknowns. To first order their own change drops out of the residual's derivative.
"""

import abc
from typing import NamedTuple

import numpy as np

from jaxgame.analysis.bifurcations._criteria import (
    branches_meet,
    crossing_residual,
    pair_residual,
    pair_slope,
)
from jaxgame.analysis.continuation._arclength import FULL_ACCURACY, newton, solve_scaled
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Frame, Setting
from jaxgame.analysis.continuation._unknowns import PARAMETER

# Extra unknowns get wide scales, so that the state and the parameters decide the length of a step.
# A pair's has this many times its own size, with a floor for where it passes zero.
_PAIR_SCALE, _PAIR_FLOOR = 10, 1e-3
_NULL_VECTOR_SCALE = 5
# A parameter pulls a crossing apart if its whole size moves mu by over this share of the curvature.
_OPENS = 1e-9
# A copy of a pair has parted from the rest if it misses their quadratic by this share of |λ|².
_PARTED = 1e-9


class Equations(NamedTuple):
    """A condition's residual and its gradients, in (x, theta) and in the extra unknowns."""

    residual: np.ndarray
    slopes: np.ndarray
    extra: np.ndarray


class Condition(abc.ABC):
    """Equations that hold at a bifurcation, besides f = 0."""

    multiplicity = 1
    """How many real eigenvalues, or pairs, meet the condition at once."""
    why_ended = "the branches no longer cross"
    """What to say of a curve on which it ceases to hold."""

    def __init__(self, setting: Setting, frame: Frame):
        self.setting, self.frame = setting, frame

    @abc.abstractmethod
    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations: ...

    def holds(self, u: np.ndarray) -> bool:
        """Whether a solution of the equations is truly such a bifurcation."""
        return True

    def extra_scale(self, extra: np.ndarray) -> np.ndarray:
        return np.ones(len(extra))

    def unfolding(self, extra: np.ndarray) -> np.ndarray:
        """The matrix by which the extra unknowns add to f."""
        return np.zeros((len(self.frame.free), len(extra)))

    def extra(self, u: np.ndarray) -> np.ndarray:
        return self.setting.parts(self.frame, u).extra

    def scale(self, u: np.ndarray) -> np.ndarray:
        extra, y, values = self.setting.parts(self.frame, u)
        states = self.setting.state_scale(self.frame.state(y))[self.frame.free]
        parameters = self.setting.parameter_scale(values)
        return np.concatenate([self.extra_scale(extra), states, parameters])

    def linearise(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, LocalDerivatives]:
        """The residual of f = 0 and of the condition, and its Jacobian in `u`."""
        local, extra = LocalDerivatives.at(self.setting, self.frame, u), self.extra(u)
        if not np.isfinite(local.jacobian).all():
            raise np.linalg.LinAlgError
        own, unfolding = self.equations(local, extra), self.unfolding(extra)
        top = np.hstack([unfolding, local.jacobian, local.moved])
        matrix = np.vstack([top, np.hstack([own.extra, local.in_unknowns(own.slopes)])])
        return np.concatenate([local.f + unfolding @ extra, own.residual]), matrix, local

    def solve(self, u: np.ndarray) -> np.ndarray | None:
        """The point near `u`, for a setting with one parameter."""
        scale = self.scale(u)

        def correction(u: np.ndarray) -> np.ndarray:
            residual, matrix, _ = self.linearise(u)
            return solve_scaled(matrix, -residual[:, None], scale)[:, 0]

        found = newton(correction, u, scale, FULL_ACCURACY)
        return None if found is None else found[0]

    def sensitivity(self, u: np.ndarray, unknown: int) -> np.ndarray:
        """The derivative of one unknown with respect to every parameter.

        By the implicit function theorem it is a row of -(dR/du)⁻¹ dR/dtheta, for the residual R.
        Taking the row first, as the adjoint method does, needs one pullback for all parameters.
        """
        _, matrix, local = self.linearise(u)
        try:
            adjoint = solve_scaled(matrix, np.eye(len(u)), self.scale(u))[unknown]
        except np.linalg.LinAlgError:
            return np.full(len(local.theta), np.nan)
        on_field, on_condition = np.split(adjoint, [len(self.frame.free)])
        total = self.setting.field.pullback(local.x, local.theta, self.frame.weights(on_field))
        total = total + on_condition @ self.equations(local, self.extra(u)).slopes
        return -total[len(local.x) :]

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """How the bifurcation's parameter value moves with every parameter."""
        return self.sensitivity(u, PARAMETER)


class Fold(Condition):
    """w·Jv = 0, for the vectors of the Jacobian's smallest singular value."""

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        w, v = local.null_vectors()
        residual = np.array([w @ local.jacobian @ v])
        return Equations(residual, slopes=local.slope(w, v)[None], extra=np.zeros((1, 0)))


class Invasion(Condition):
    """The growth rate of one absent type is zero.

    This is a crossing too. But on the face the equations stay regular there, which is simpler.
    """

    def __init__(self, setting: Setting, frame: Frame, state: int):
        super().__init__(setting, frame)
        self.state = state

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        unit = np.eye(len(local.x))[self.state]
        slope = self.setting.field.pullback(local.x, local.theta, unit, along=unit)
        rate = local.full[[self.state], [self.state]]
        return Equations(rate, slopes=slope[None], extra=np.zeros((1, 0)))


class Pair(Condition):
    """Two eigenvalues sum to zero ("hopf") or are equal ("node_focus").

    One extra unknown tells that pair from the others: its product ω² at a Hopf point, or else its
    sum. `size` is a typical value of it. If a symmetry gives the pair several `copies`, the
    equations are those of their mean.
    """

    def __init__(self, setting: Setting, frame: Frame, kind: str, size: float, copies: int = 1):
        super().__init__(setting, frame)
        self.kind, self.size, self.multiplicity = kind, size, copies

    def _total_and_product(self, label: float) -> tuple[float, float]:
        return (0, label) if self.kind == "hopf" else (label, label**2 / 4)

    def holds(self, u: np.ndarray) -> bool:
        """Whether every copy meets the condition, and not their mean alone."""
        if self.multiplicity == 1:
            return True
        total, product = self._total_and_product(*self.extra(u))
        values = LocalDerivatives.at(self.setting, self.frame, u).eigenvalues
        meet = np.abs(values**2 - total * values + product) < _PARTED * np.abs(values).max() ** 2
        return bool(meet.sum() >= 2 * self.multiplicity)

    def extra_scale(self, extra: np.ndarray) -> np.ndarray:
        return _PAIR_SCALE * np.abs(extra) + _PAIR_FLOOR * self.size

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        (label,), copies = extra, self.multiplicity
        left, right = local.plane(*self._total_and_product(label), copies=copies)
        block = left @ local.jacobian @ right
        # For each pair, λ1² + λ2² = total² - 2 product.
        total = np.trace(block) / copies
        product = (total**2 - np.trace(block @ block) / copies) / 2

        def slope_of_trace(rows: np.ndarray) -> np.ndarray:
            return np.sum([*map(local.slope, rows, right.T)], axis=0) / copies

        d_total = slope_of_trace(left)
        d_product = slope_of_trace(total * left - block @ left)
        own, d_own = (product, d_product) if self.kind == "hopf" else (total, d_total)
        return Equations(
            residual=np.array([pair_residual(self.kind, total, product), own - label]),
            slopes=np.array([pair_slope(self.kind, total, d_total, d_product), d_own]),
            extra=np.array([[0.0], [-1.0]]),
        )


class Crossing(Condition):
    """Two branches cross, by Moore's system. The extra unknowns are (mu, w).

    `along` says which of the setting's parameters is p. `start` is the guess that `local` gives.
    """

    MU, NULL_VECTOR = 0, slice(1, None)

    def __init__(self, local: LocalDerivatives, along: int = 0):
        super().__init__(local.setting, local.frame)
        k = len(local.scale)
        self.columns = [*range(k), k + along]
        """The places of y and p among (y, parameters)."""
        left = np.linalg.svd(local.balanced_extended[:, self.columns])[0][:, -1]
        self.start = np.concatenate([[0], left / local.scale, local.u])
        self.push, self.units = left * local.scale, local.scale
        hessian, scale = self.hessian(local, left / local.scale), local.u_scale[self.columns]
        self.curvature = np.abs(hessian * scale * scale[:, None]).max() or 1.0
        """The size of w·f'' in scaled units, which is a rate, as mu and the eigenvalues are."""

    def extra_scale(self, extra: np.ndarray) -> np.ndarray:
        sizes = np.maximum(1 / self.units, np.abs(extra[self.NULL_VECTOR]))
        return np.concatenate([[self.curvature], _NULL_VECTOR_SCALE * sizes])

    def unfolding(self, extra: np.ndarray) -> np.ndarray:
        return np.outer(self.push, np.eye(len(extra))[self.MU])

    def _slopes(self, local: LocalDerivatives, w: np.ndarray) -> np.ndarray:
        return np.array([local.slope(w, v) for v in np.eye(len(local.u))[self.columns]])

    def hessian(self, local: LocalDerivatives, w: np.ndarray) -> np.ndarray:
        """The second derivatives of w·f in (y, p)."""
        return local.hessian(w)[np.ix_(self.columns, self.columns)]

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        w, extended = extra[self.NULL_VECTOR], local.extended[:, self.columns]
        _, *rest = crossing_residual(local.f, extended, mu=extra[self.MU], w=w, push=self.push)
        # The last equation, w·r = 1, has no slope in (x, theta), and none of these has one in mu.
        return Equations(
            residual=np.concatenate(rest),
            slopes=np.pad(self._slopes(local, w), ((0, 1), (0, 0))),
            extra=np.pad(np.vstack([extended.T, self.push]), ((0, 0), (1, 0))),
        )

    def holds(self, u: np.ndarray) -> bool:
        """Whether the branches truly meet."""
        return bool(branches_meet(u[self.MU], self.curvature))

    def directions(self, u: np.ndarray) -> list[np.ndarray]:
        """The tangents in (y, p) of the two branches, or none if the point is isolated.

        They solve the algebraic branching equation: w·f''(t, t) = 0, for t in the plane that is
        the null space of [J, df/dp].
        """
        local = LocalDerivatives.at(self.setting, self.frame, u)
        kernel = np.linalg.svd(local.balanced_extended)[2][-2:] * local.u_scale
        form = kernel @ self.hessian(local, self.extra(u)[self.NULL_VECTOR]) @ kernel.T
        (low, high), axes = np.linalg.eigh(form)
        if not low < 0 < high:
            return []
        cone = [np.array([high**0.5, sign * (-low) ** 0.5]) for sign in (1, -1)]
        return [axes @ c @ kernel / (high - low) ** 0.5 for c in cone]

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """As for any condition, but NaN for a parameter that pulls the two branches apart."""
        theta = self.setting.theta(self.setting.parts(self.frame, u).values)
        opening = np.abs(self.sensitivity(u, self.MU)) * np.where(theta == 0, 1, np.abs(theta))
        return np.where(opening < _OPENS * self.curvature, super().gradient(u), np.nan)
