"""The best fit and the loss's shape around it: covariance, flat directions, test statistics."""

import numpy as np
import scipy.linalg
import scipy.special

from jaxgame.fitting.problem._effort import FAIR, TIGHT, SolveEffort
from jaxgame.fitting.problem._problem import FitProblem

# The Jacobian is good to about the `TIGHT` tolerance, and these three stay well above that.
# A column below this share of the largest, or of the data's size, is the solver's error.
_NO_EFFECT = 1e-9
# With each column scaled to 1, a singular value below this marks a flat direction.
_SINGULAR = 1e-7
# A parameter is part of a flat direction if its entry there is above this.
_INVOLVED = 1e-5
# Residuals of 3 parts in a million, squared. No measurement is so good, but rounded output is.
_EXACT = 1e-11
# To compare losses, the solver's error must be this share of the noise.
_ERROR_IN_NOISE = 1e-6


class Optimum:
    """The fit, linearised in the search coordinates z.

    Attributes:
        dof: The values fitted, less the combinations of parameters that they determine.
        variance: What divides a rise in the loss to give a chi-squared statistic.
        inverse: The pseudo-inverse of J'J.
        covariance: Of z, leaving out the flat directions.
        flat: One row for each direction of z in which no prediction has a slope, as sparse as can
            be. `_flat` tells whether a finite change has an effect.
    """

    def __init__(self, problem: FitProblem, z: np.ndarray):
        self.problem, self.z = problem, z
        self.values = problem.unknowns.value(z)
        self.slope = problem.unknowns.slope(z)
        self.predicted, jacobian = problem.linearise(z)
        with np.errstate(all="ignore"):
            terms = problem.noise.terms(self.predicted, problem.targets)
        self.loss = max(float(terms[np.isfinite(problem.targets)].sum()), 0)

        # Scaled so that the rank does not depend on the parameters' units.
        norms = np.linalg.norm(jacobian, axis=0)
        idle = norms <= _NO_EFFECT * max(norms.max(), np.sqrt(problem.signal))
        norms[idle] = 1
        scaled = np.where(idle, 0, jacobian / norms)
        _, singular, axes = np.linalg.svd(scaled, full_matrices=False)
        firm = singular > _SINGULAR
        self.rank = int(firm.sum())
        self.dof = problem.count - self.rank
        # The likeliest dispersion, like the likeliest variance, is too small by dof / count.
        spread = problem.count if problem.noise.counts else self.loss
        if problem.noise.sigma:  # Values under a limit add to the loss, but not as squares.
            spread = problem.noise.sigma**2 * problem.count
        self.variance = spread / (self.dof or np.nan) if problem.noise_is_estimated else 1.0
        root = axes[firm] / singular[firm, None] / norms
        self.inverse = root.T @ root
        self.covariance = self.variance * self.inverse
        self.flat = _sparse(axes[~firm]) / norms

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are too small to be noise of measurement."""
        return self.loss <= _EXACT * self.problem.signal

    @property
    def effort(self) -> SolveEffort:
        """Enough accuracy to compare losses near this one."""
        noise = np.sqrt(self.loss / (self.problem.signal or 1))
        return SolveEffort(float(np.clip(_ERROR_IN_NOISE * noise, TIGHT, FAIR)))

    def quantile(self, level: float) -> float:
        """The half-width of an interval, in standard errors."""
        if not self.problem.noise_is_estimated:
            return float(scipy.special.ndtri((1 + level) / 2))
        return float(scipy.special.stdtrit(self.dof or np.nan, (1 + level) / 2))

    def distance(self, loss: np.ndarray) -> np.ndarray:
        """How much worse a loss is, in standard errors: the root of the likelihood-ratio test."""
        return np.sqrt(np.maximum(loss - self.loss, 0) / max(self.variance, 1e-300))

    def along(self, which: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Points at which one z each is changed, and the others make up for it as best they can."""
        diagonal = self.inverse.diagonal()[which, None]
        offset = self.inverse[which] / np.where(diagonal > 0, diagonal, 1)
        # That is a linear guess, which is not trusted beyond a factor of e.
        z = self.z + np.clip(offset * change[:, None], -1, 1)
        z[np.arange(len(which)), which] = self.z[which] + change
        return np.clip(z, *self.problem.unknowns.box)


def _sparse(basis: np.ndarray) -> np.ndarray:
    """The same space in echelon form, so that unrelated directions come apart."""
    if not len(basis):
        return basis
    # Symmetric parameters tie as pivots. The tilt picks the first, where rounding would pick any.
    tilted = basis * np.linspace(1, 0.9, basis.shape[1])
    pivots = np.sort(scipy.linalg.qr(tilted, mode="r", pivoting=True)[1][: len(basis)])
    reduced = np.linalg.solve(basis[:, pivots], basis)
    return np.where(abs(reduced) > _INVOLVED, reduced, 0)
