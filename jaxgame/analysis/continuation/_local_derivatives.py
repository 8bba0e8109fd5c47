"""The field's derivatives at one state of a face, and what follows from them."""

import dataclasses
import functools

import numpy as np
import scipy.linalg

from jaxgame.analysis.continuation._compiled_field import MOST_STATES_IF_NARROW
from jaxgame.analysis.continuation._setting import Frame, Setting

# At a located threshold, the invader's rate is below this share of the fastest.
_NO_INVASION = 1e-8


@dataclasses.dataclass
class LocalDerivatives:
    """The field's first derivatives at one state of a face.

    `f`, `jacobian` and `moved` (the derivatives in the parameters that vary) are in the face's
    coordinates y. `full` is the Jacobian in all the states.
    """

    setting: Setting
    frame: Frame
    x: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        f, self.full, moved = self.setting.linear(self.x, self.values)
        self.f, self.moved = f[self.frame.free], moved[self.frame.free]
        self.jacobian = self.frame.reduced(self.full)
        self.scale = self.setting.state_scale(self.x)[self.frame.free]

    @classmethod
    def at(cls, setting: Setting, frame: Frame, u: np.ndarray) -> "LocalDerivatives":
        """At unknowns that end with (y, parameters)."""
        parts = setting.parts(frame, u)
        return cls(setting, frame, frame.state(parts.y), parts.values)

    @property
    def theta(self) -> np.ndarray:
        return self.setting.theta(self.values)

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        """Those within the face, by falling real part."""
        if not np.isfinite(self.jacobian).all():
            return np.full(len(self.jacobian), np.nan, complex)
        return np.sort_complex(np.linalg.eigvals(self.jacobian))[::-1]

    @property
    def invasion_rates(self) -> np.ndarray:
        """The growth rate of each state that is held on an edge."""
        return self.full.diagonal()[self.frame.pinned]

    @property
    def all_eigenvalues(self) -> np.ndarray:
        """With the invasion rates, by falling real part."""
        return np.sort_complex(np.concatenate([self.eigenvalues, self.invasion_rates]))[::-1]

    @property
    def balanced(self) -> np.ndarray:
        """The Jacobian with each state in its own unit."""
        return self.jacobian * self.scale / self.scale[:, None]

    @property
    def extended(self) -> np.ndarray:
        """The Jacobian with a further column for each parameter that varies."""
        return np.concatenate([self.jacobian, self.moved], axis=1)

    @property
    def balanced_extended(self) -> np.ndarray:
        """The same with each unknown in its own unit."""
        return self.extended * self.u_scale / self.scale[:, None]

    @property
    def parameter_rate(self) -> float:
        """The largest change in a rate, in the states' units, over one scale of a parameter."""
        scale = self.setting.parameter_scale(self.values)
        return np.abs(self.moved * scale / self.scale[:, None]).max(initial=0)

    @property
    def u(self) -> np.ndarray:
        return np.concatenate([self.x[self.frame.free], self.values])

    @property
    def u_scale(self) -> np.ndarray:
        return np.concatenate([self.scale, self.setting.parameter_scale(self.values)])

    def slope(self, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The gradient of w·Jv in (x, theta). `v` may go on to move the varied parameters."""
        k = len(self.frame.free)
        shift = np.zeros(len(self.setting.field.theta))
        shift[self.setting.varied[: len(v) - k]] = v[k:]
        along = np.concatenate([self.frame.basis @ v[:k], shift])
        return self.setting.field.pullback(self.x, self.theta, self.frame.weights(w), along)

    def hessian(self, w: np.ndarray) -> np.ndarray:
        """The second derivatives of w·f in (y, parameters)."""
        field, varied = self.setting.field, self.setting.varied
        if field.size <= MOST_STATES_IF_NARROW:
            return self.in_unknowns(np.array([self.slope(w, v) for v in np.eye(len(self.u))]))
        change = scipy.linalg.block_diag(self.frame.basis, np.eye(len(varied)))
        return change.T @ field.hessian(self.x, self.theta, varied, self.frame.weights(w)) @ change

    @property
    def is_invaded(self) -> bool:
        """Whether some absent type grows beyond doubt, as one does not at its own threshold."""
        size = max(np.abs(self.full.diagonal()).max(), self.parameter_rate)
        return bool((self.invasion_rates > _NO_INVASION * size).any())

    def in_unknowns(self, rows: np.ndarray) -> np.ndarray:
        """Gradients in (x, theta) as gradients in (y, parameters)."""
        n = len(self.x)
        return np.hstack([rows[:, :n] @ self.frame.basis, rows[:, n:][:, self.setting.varied]])

    def form(self, *vectors: np.ndarray) -> np.ndarray:
        """The field's second or third derivative on the face, applied to vectors."""
        full = (self.frame.basis @ v for v in vectors)
        return self.setting.field.multilinear(self.x, self.theta, *full)[self.frame.free]

    def null_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        """The left and right vectors of the smallest singular value."""
        left, _, right = np.linalg.svd(self.balanced)
        return left[:, -1] / self.scale, right[-1] * self.scale

    def plane(self, total: float, product: float, copies: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """W and V, with W V = I, for the pair of eigenvalues with nearly this sum and product.

        They span the left and right invariant subspaces of all the pair's copies. Schur vectors
        give these even where the pair meets and has a single eigenvector.
        """
        size = 2 * copies
        if len(self.scale) == size:
            return np.eye(size), np.eye(size)
        matrix = self.balanced

        def miss(z: complex) -> float:
            return abs(z * z - total * z + product)

        # Halfway between the last eigenvalue that belongs and the first that does not.
        cut = np.mean(sorted(map(miss, np.linalg.eigvals(matrix)))[size - 1 : size + 1])
        right, left = (
            scipy.linalg.schur(m, sort=lambda re, im: miss(complex(re, im)) < cut)[1][:, :size]
            for m in (matrix, matrix.T)
        )
        return np.linalg.solve(left.T @ right, left.T) / self.scale, right * self.scale[:, None]
