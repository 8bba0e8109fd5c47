"""The equations that define each bifurcation of an equilibrium, and their implicit derivatives.

The unknowns are u = (extra, y, parameters): a condition's own, the face's coordinates, and the
parameters that vary. With one parameter the equations fix a point, and with two a curve.
"""

import abc
from typing import NamedTuple

import numpy as np

from jaxgame.analysis.continuation._arclength import newton, solve_scaled
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Frame, Setting


class Equations(NamedTuple):
    """A condition's residual and its gradients, in (x, theta) and in the extra unknowns."""

    residual: np.ndarray
    slopes: np.ndarray
    extra: np.ndarray


class Condition(abc.ABC):
    """Equations that hold at a bifurcation, besides f = 0."""

    def __init__(self, setting: Setting, frame: Frame):
        self.setting, self.frame = setting, frame

    @abc.abstractmethod
    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations: ...

    def extra_scale(self, extra: np.ndarray) -> np.ndarray:
        return np.ones(len(extra))

    def unfolding(self, extra: np.ndarray) -> np.ndarray:
        """The matrix by which the extra unknowns add to f."""
        return np.zeros((len(self.frame.free), len(extra)))

    def extra(self, u: np.ndarray) -> np.ndarray:
        return u[: -len(self.frame.free) - len(self.setting.varied)]

    def scale(self, u: np.ndarray) -> np.ndarray:
        extra, count = self.extra(u), len(self.setting.varied)
        states = self.setting.state_scale(self.frame.state(u[len(extra) : -count]))
        parameters = self.setting.parameter_scale(u[-count:])
        return np.concatenate([self.extra_scale(extra), states[self.frame.free], parameters])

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

        found = newton(correction, u, scale, 1e-13)
        return None if found is None else found[0]

    def sensitivity(self, u: np.ndarray, unknown: int) -> np.ndarray:
        """The derivative of one unknown with respect to every parameter."""
        _, matrix, local = self.linearise(u)
        try:
            adjoint = solve_scaled(matrix, np.eye(len(u)), self.scale(u))[unknown]
        except np.linalg.LinAlgError:
            return np.full(len(local.theta), np.nan)
        k = len(self.frame.free)
        total = self.setting.field.pullback(local.x, local.theta, self.frame.weights(adjoint[:k]))
        total = total + adjoint[k:] @ self.equations(local, self.extra(u)).slopes
        return -total[len(local.x) :]

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """How the bifurcation's parameter value moves with every parameter."""
        return self.sensitivity(u, -1)


class Fold(Condition):
    """The Jacobian's smallest singular value is zero."""

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        w, v = local.null_vectors()
        residual = np.array([w @ local.jacobian @ v])
        return Equations(residual, local.slope(w, v)[None], np.zeros((1, 0)))


class Invasion(Condition):
    """The growth rate of one absent type is zero."""

    def __init__(self, setting: Setting, frame: Frame, state: int):
        super().__init__(setting, frame)
        self.state = state

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        unit = np.eye(len(local.x))[self.state]
        slope = self.setting.field.pullback(local.x, local.theta, unit, unit)
        return Equations(local.full[[self.state], [self.state]], slope[None], np.zeros((1, 0)))


class Pair(Condition):
    """Two eigenvalues sum to zero or, with `double`, are equal.

    The extra unknown, their product or their sum, tells that pair from the others.
    """

    def __init__(self, setting: Setting, frame: Frame, size: float, double: bool = False):
        super().__init__(setting, frame)
        self.size, self.double = size, double

    def extra_scale(self, extra: np.ndarray) -> np.ndarray:
        return 10 * np.abs(extra) + 1e-3 * self.size

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        left, right = local.plane(
            *((extra[0], extra[0] ** 2 / 4) if self.double else (0, extra[0]))
        )
        (a, b), (c, d) = left @ local.jacobian @ right
        total, product = a + d, a * d - b * c
        d_total, d_product = (
            local.slope(rows[0], right[:, 0]) + local.slope(rows[1], right[:, 1])
            for rows in (left, np.array([[d, -b], [-c, a]]) @ left)
        )
        if self.double:
            residual = [total**2 - 4 * product, total - extra[0]]
            slopes = [2 * total * d_total - 4 * d_product, d_total]
        else:
            residual, slopes = [total, product - extra[0]], [d_total, d_product]
        return Equations(np.array(residual), np.array(slopes), np.array([[0.0], [-1.0]]))


class Crossing(Condition):
    """Two branches cross: f + mu r = 0, with a left null vector w of [J, df/dp] and w·r = 1.

    The extra unknowns are (mu, w), and the branches truly meet only where mu = 0 (Moore, 1980).
    `along` says which of the setting's parameters is p.
    """

    def __init__(self, local: LocalDerivatives, along: int = 0):
        super().__init__(local.setting, local.frame)
        k = len(local.scale)
        self.columns = [*range(k), k + along]
        matrix = np.hstack([local.jacobian, local.moved]) * local.u_scale / local.scale[:, None]
        left = np.linalg.svd(matrix[:, self.columns])[0][:, -1]
        self.start = np.concatenate([[0], left / local.scale, local.u])
        self.push, self.units = left * local.scale, local.scale
        hessian = self.hessian(local, left / local.scale)
        scale = local.u_scale[self.columns]
        self.rate = np.abs(hessian * scale * scale[:, None]).max() or 1.0

    def extra_scale(self, extra: np.ndarray) -> np.ndarray:
        return np.concatenate([[self.rate], 5 * np.maximum(1 / self.units, np.abs(extra[1:]))])

    def unfolding(self, extra: np.ndarray) -> np.ndarray:
        return np.outer(self.push, np.eye(len(extra))[0])

    def _slopes(self, local: LocalDerivatives, w: np.ndarray) -> np.ndarray:
        return np.array([local.slope(w, v) for v in np.eye(len(local.u))[self.columns]])

    def hessian(self, local: LocalDerivatives, w: np.ndarray) -> np.ndarray:
        """The second derivatives of w·f in (y, p)."""
        return local.in_unknowns(self._slopes(local, w))[:, self.columns]

    def equations(self, local: LocalDerivatives, extra: np.ndarray) -> Equations:
        w, slopes = extra[1:], self._slopes(local, extra[1:])
        rows = np.vstack([np.hstack([local.jacobian, local.moved]).T[self.columns], self.push])
        residual = rows @ w - np.eye(len(rows))[-1]
        return Equations(residual, np.pad(slopes, ((0, 1), (0, 0))), np.pad(rows, ((0, 0), (1, 0))))

    def holds(self, u: np.ndarray) -> bool:
        return bool(abs(u[0]) < 1e-14 * self.rate)

    def directions(self, u: np.ndarray) -> list[np.ndarray]:
        """The tangents in (y, p) of the two branches, or none if the point is isolated."""
        local = LocalDerivatives.at(self.setting, self.frame, u)
        scale = local.u_scale
        matrix = np.hstack([local.jacobian, local.moved]) * scale / local.scale[:, None]
        kernel = np.linalg.svd(matrix)[2][-2:] * scale
        form = kernel @ self.hessian(local, self.extra(u)[1:]) @ kernel.T
        (low, high), axes = np.linalg.eigh(form)
        if not low < 0 < high:
            return []
        cone = [np.array([high**0.5, sign * (-low) ** 0.5]) for sign in (1, -1)]
        return [axes @ c @ kernel / (high - low) ** 0.5 for c in cone]

    def gradient(self, u: np.ndarray) -> np.ndarray:
        """As for any condition, but NaN for a parameter that pulls the two branches apart."""
        local = LocalDerivatives.at(self.setting, self.frame, u)
        gradient, opening = super().gradient(u), self.sensitivity(u, 0)
        sizes = np.where(local.theta == 0, 1, np.abs(local.theta))
        return np.where(np.abs(opening) * sizes < 1e-9 * self.rate, gradient, np.nan)
