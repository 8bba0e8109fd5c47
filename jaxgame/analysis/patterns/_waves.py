"""How fast waves grow on a uniform state: g(q), the leading real part of J - q D, with q = k².

It serves both continuers, so it is written for NumPy and JAX alike (`xp`), with fixed shapes.

No band of standing waves can be missed, however narrow. Its ends are roots of det(J - q D), which
are eigenvalues too, and g is tried between each two of them. Only three or more states can have
growing waves that oscillate. Those are sought on a logarithmic grid, whose best peaks are refined.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._spectrum import ROUNDING_OF_EIGENVALUES
from jaxgame.models._space import Space

# The grid runs from where the fastest diffusion is this share of the reactions' rate, to where the
# slowest is that many times it. Beyond these, g is close to its limits.
_LONGEST, _SHORTEST = 1e-6, 1e4
_GRID = 64
# A root of the determinant counts down to this share of the grid's start, for stiff reactions.
_LEAST_ROOT = 1e-6
# So many of the grid's peaks are refined. A round tries these shares of the last round's spacing.
_PEAKS, _ZOOM = 3, np.array([0, -3, -2, -1, 1, 2, 3]) / 4
# Rounds that place a peak to 0.2% of q, from where Newton's method converges; and to rounding.
_ROUGHLY, _EXACTLY = 4, 13
# Off round numbers, so that J + s D is singular only by chance.
_SHIFT = 0.618


class Peak(NamedTuple):
    """The wave for which some score is highest."""

    q: Any
    score: Any


@dataclasses.dataclass(frozen=True)
class Waves:
    """The Jacobian and the diagonal of D, in coordinates that leave out the sums of simplices.

    Other conserved totals are not left out, since diffusion moves them from place to place.
    """

    jacobian: Any
    diffusion: Any
    xp: ModuleType = np
    eigvals: Callable[[Any], Any] = np.linalg.eigvals
    """The eigenvalues of one matrix, or of a stack."""

    def matrix(self, q: Any) -> Any:
        """J - q D, for one q or an array of them."""
        return self.jacobian - self.xp.asarray(q)[..., None, None] * self.xp.diag(self.diffusion)

    def growth(self, q: Any) -> Any:
        """g(q)."""
        return self.eigvals(self.matrix(q)).real.max(-1)

    def leading(self, q: Any) -> Any:
        """The eigenvalue whose real part is g. Of a pair it is the upper one."""
        values = self.eigvals(self.matrix(q))
        first = self.xp.take_along_axis(values, values.real.argmax(-1)[..., None], -1)[..., 0]
        return first.real + 1j * abs(first.imag)

    @functools.cached_property
    def rate(self) -> Any:
        """The reactions' rate: the spectral radius of |J|, which no change of units alters.

        No wave grows once q times every coefficient is above it, by Gershgorin's theorem.
        """
        radius = abs(self.eigvals(abs(self.jacobian))).max()
        return self.xp.where(radius > 0, radius, 1)

    @functools.cached_property
    def unit(self) -> Any:
        """The q at which the fastest diffusion matches the reactions."""
        fastest = self.diffusion.max()
        return self.rate / self.xp.where(fastest > 0, fastest, 1)

    @functools.cached_property
    def last(self) -> Any:
        """The q at which the slowest type that diffuses at all does so."""
        slowest = self.xp.where(self.diffusion > 0, self.diffusion, np.inf).min()
        return self.xp.maximum(self.rate / slowest, self.unit)

    @functools.cached_property
    def grid(self) -> Any:
        """Values of q, evenly spaced in their logarithms."""
        low, high = _LONGEST * self.unit, _SHORTEST * self.last
        return low * (high / low) ** np.linspace(0, 1, _GRID)

    def rounding(self, q: Any) -> Any:
        """The error of g."""
        return ROUNDING_OF_EIGENVALUES * self.rate * (1 + q / self.unit)

    def candidates(self) -> Any:
        """Values of q in rising order: the grid, and one between each two roots."""
        xp, low, high = self.xp, self.grid[0], self.grid[-1]
        # J - q D is singular where (J + s D)⁻¹ D has the eigenvalue 1 / (q + s). The shift s allows
        # for a singular J, and a type that does not diffuse gives a root at infinity.
        shift = _SHIFT * self.unit
        inverses = self.eigvals(xp.linalg.solve(self.matrix(-shift), xp.diag(self.diffusion)))
        roots = xp.where(inverses == 0, high, (1 / xp.where(inverses == 0, 1, inverses)).real)
        roots = xp.sort(xp.clip(xp.nan_to_num(roots) - shift, 0, high))
        between = (roots[1:] + roots[:-1]) / 2
        between = xp.where(between > _LEAST_ROOT * low, between, low)
        return xp.sort(xp.concatenate([self.grid, between]))

    def highest(self, score: Callable[[Any], Any], rounds: int) -> Peak:
        """Where a function of q is highest, after so many `rounds` of refinement."""
        xp, q = self.xp, self.candidates()
        scores = score(q)
        if rounds:
            around = xp.pad(scores, 1, constant_values=-np.inf)
            is_peak = (scores > around[:-2]) & (scores >= around[2:])
            limits, spacing = (q[0], q[-1]), self.grid[1] / self.grid[0]
            q = q[xp.argsort(xp.where(is_peak, -scores, np.inf))[:_PEAKS]]
            for done in range(rounds):
                tried = xp.clip(q[:, None] * spacing ** (_ZOOM / 4**done), *limits)
                found = score(tried)
                q, scores = tried[np.arange(_PEAKS), found.argmax(1)], found.max(1)
        return Peak(q[scores.argmax()], scores.max())

    def onset_test(self) -> Peak:
        """For a state that is stable when well mixed: positive just if some wave grows.

        It is the greatest g(q) (1 + unit / q). The factor keeps long waves, whose g is that of the
        well-mixed model, from hiding a peak that is about to pass zero. With a conserved total
        g(0) = 0, and the factor gives the slope there.
        """
        well_mixed = self.xp.maximum(self.growth(0.0), 0)

        def score(q: Any) -> Any:
            return (self.growth(q) - well_mixed - self.rounding(q)) * (1 + self.unit / q)

        return self.highest(score, _ROUGHLY if len(self.diffusion) > 2 else 0)

    def fastest(self) -> Peak:
        """In NumPy, the wave that grows fastest. Its q may be 0 or infinite."""
        q, growth = self.highest(self.growth, _EXACTLY)
        if growth <= (well_mixed := self.growth(0.0)) + self.rounding(q):
            return Peak(0.0, well_mixed)
        if (still := self.diffusion == 0).any():
            limit = self.eigvals(self.jacobian[np.ix_(still, still)]).real.max()
            if growth <= limit + self.rounding(q):
                return Peak(np.inf, limit)
        return Peak(q, growth)

    def fastest_among(self, allowed: np.ndarray) -> Peak:
        """The fastest of the waves that some cells can hold, whose q are `allowed`, in order.

        If a band holds any of them, it holds one beside each candidate within it.
        """
        near = np.append(self.candidates(), self.highest(self.growth, _EXACTLY).q)
        after = np.searchsorted(allowed, near)
        q = allowed[np.unique(np.clip([after - 1, after], 0, len(allowed) - 1))]
        growth = self.growth(q)
        return Peak(q[growth.argmax()], growth.max())


@functools.lru_cache(64)
def wave_coordinates(space: Space, present: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The states that serve as coordinates y among the types that are present, and dx/dy."""
    mask = np.array(present)
    kept, basis, _ = Coordinates(space).split(mask)
    return kept[mask[kept]], basis[:, mask[kept]]


def waves_on(
    space: Space, jacobian: np.ndarray, diffusion: np.ndarray, present: np.ndarray | None = None
) -> Waves:
    """From the Jacobian and the diffusion of all states: the waves among those `present`."""
    free, basis = wave_coordinates(
        space, (True,) * len(space) if present is None else tuple(present)
    )
    return Waves(jacobian[free] @ basis, diffusion[free])


def held_by_cells(shape: tuple[int, ...], spacing: float, *, periodic: bool) -> np.ndarray:
    """The q of each wave on a grid, in rising order: the eigenvalues of minus its Laplacian."""
    q = np.zeros(1)
    for length in shape:
        angles = np.arange(length) * (np.pi / length if periodic else np.pi / (2 * length))
        q = np.unique(q[:, None] + (2 * np.sin(angles) / spacing) ** 2)
    return q
