"""The branches that leave a multiple point: every equilibrium on a small sphere round it.

No formula gives them all. Their directions solve the quadratic terms of the normal form, or its
cubic terms if there are none, and on a ring of five or six patches terms of yet higher order. So
Newton's method runs on the model's own equations, from many directions in the null space at once,
until further starts bring nothing new. On a larger ring even those terms are lost in rounding, and
the solutions form a circle. Of these, the ones with a mirror symmetry are kept; see `_patterns`.
"""

from typing import NamedTuple

import numpy as np

from jaxgame.analysis.bifurcations._multiple_points import MultiplePoint
from jaxgame.analysis.bifurcations._patterns import ties
from jaxgame.analysis.continuation._steps import PROBE
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE

# A sphere that reaches out of the parameter's range is shrunk.
_RADII = PROBE * 0.2 ** np.arange(4)
# Starts go in batches. The search ends once as many have brought nothing as it took to find the
# last new branch, which leaves only a branch with a far smaller basin than any other to be missed.
_BATCH, _MOST_BATCHES = 128, 64
_MOST_ITERATIONS = 40
# These are shares of the radius. A longer step would leave the sphere far behind.
_LONGEST_STEP, _CONVERGED, _SAME_BRANCH = 0.5, 1e-6, 1e-3
# These are in units where the critical eigenvalues on the sphere are about 1. Along a direction
# with a singular value below the first, Newton's steps would be noise. Below the second it is zero.
# Rounding in a larger Jacobian may raise both.
_LOOSE, _SINGULAR, _ROUNDING = 1e-7, 1e-11, 1e-14
# A solution whose parameter is within this share of the radius from the point's has not left it.
_UPRIGHT = 1e-9


class Departures(NamedTuple):
    """What leaves a multiple point."""

    seeds: list[tuple[np.ndarray, float]]
    """A state and a parameter value on each branch."""
    upright: bool
    """Whether a continuum of equilibria lies at the point's own parameter value."""
    blurred: bool
    """Whether others leave it that cannot be told from a continuum."""
    complete: bool
    """Whether the search ran until it found no more."""


def departures(point: MultiplePoint) -> Departures:
    """The branches inside the space and the range."""
    wide, setting = point.wide, point.wide.setting
    for radius in _RADII:
        offsets, continuum, complete = _on_sphere(point, radius)
        u = wide.u + offsets * wide.u_scale
        in_range = (setting.low <= u[:, PARAMETER]) & (u[:, PARAMETER] <= setting.high)
        if in_range.all():
            break
    seeds = [(wide.frame.state(row[STATE]), row[PARAMETER]) for row in u[in_range]]
    upright = _is_upright(continuum, radius)
    return Departures(
        [seed for seed in seeds if setting.inside(seed[0])],
        upright=bool(upright.any()),
        blurred=not upright.all(),
        complete=complete,
    )


def _is_upright(offsets: np.ndarray, radius: float) -> np.ndarray:
    return np.abs(offsets[:, PARAMETER]) < _UPRIGHT * radius


def _count_ties(point: MultiplePoint, offset: np.ndarray) -> int:
    wide = point.wide
    x = wide.x + wide.frame.basis @ (offset * wide.u_scale)[STATE]
    return len(ties(x, wide.setting.state_scale(x)))


def _on_sphere(point: MultiplePoint, radius: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """As scaled offsets: the solutions to follow, and samples of any continuum. Then whether the
    search ran to its end."""
    rng = np.random.default_rng(0)
    found, last_new = np.zeros((0, len(point.wide.u))), 0
    rounding = _ROUNDING * max(np.abs(point.wide.balanced).max() / (point.rate * radius), 1)
    for batch in range(1, _MOST_BATCHES + 1):
        solutions, least = _newton(point, radius * _directions(point, rng), radius, rounding)
        # Of those that Newton's method cannot fix, the ones with more symmetry than the rest count.
        loose = least <= max(_LOOSE, rounding)
        counts = np.array([_count_ties(point, offset) for offset in solutions[loose]])
        kept = ~loose
        kept[loose] = counts > counts.min(initial=len(point.wide.x))
        for offset in solutions[kept & ~(loose & _is_upright(solutions, radius))]:
            if (np.abs(found - offset).max(axis=1) > _SAME_BRANCH * radius).all():
                found, last_new = np.vstack([found, offset]), batch
        if complete := batch >= 2 * last_new:
            break
    # Along a circle of loose solutions the singular value passes zero here and there anyway.
    is_continuum = loose.any() and np.median(least[loose]) <= max(_SINGULAR, rounding)
    return found, solutions[loose & is_continuum], complete


def _directions(point: MultiplePoint, rng: np.random.Generator) -> np.ndarray:
    """Unit vectors in the null space, and the two along the branch that keeps the symmetry.

    Before they are projected, a third are random, a third move each state up, down or not at all,
    and a third move just two states: branches keep a part of the symmetry, and Newton's method
    keeps that of its start.
    """
    shape = (_BATCH - 2) // 3, point.right.shape[1]
    first, second = np.eye(shape[1])[rng.integers(shape[1], size=(2, shape[0]))]
    two = first + rng.choice([-1, 1], (shape[0], 1)) * second
    two *= rng.choice([-1, 1], (shape[0], 1))
    moves = np.vstack([rng.normal(size=shape), rng.integers(-1, 2, shape), two])
    rows = np.pad(moves @ point.right.T @ point.right, ((0, 0), (0, 1)))
    rows = np.vstack([rows, point.through(), -point.through()])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return (rows / lengths)[lengths[:, 0] > _CONVERGED]


def _newton(
    point: MultiplePoint, offsets: np.ndarray, radius: float, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """The solutions on the sphere that the starts lead to, and their least singular values."""
    wide, frame = point.wide, point.wide.frame
    unit = wide.scale * point.rate * radius
    solutions, least = [offsets[:0]], [np.zeros(0)]
    nearly = np.zeros(len(offsets), bool)
    for _ in range(_MOST_ITERATIONS):
        u = wide.u + offsets * wide.u_scale
        f, jacobian, moved = wide.setting.linear(frame.state(u[:, STATE]), u[:, [PARAMETER]])
        extended = np.concatenate([jacobian @ frame.basis, moved], axis=2)[:, frame.free]
        off_sphere = ((offsets**2).sum(axis=1) - radius**2) / (2 * radius)
        residual = np.column_stack([f[:, frame.free] / unit, off_sphere])
        rows = [extended * wide.u_scale / unit[:, None], offsets[:, None] / radius]
        matrix = np.concatenate(rows, axis=1)
        finite = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        offsets, residual = offsets[finite], residual[finite]

        # The pseudo-inverse takes no step along a continuum.
        left, values, right = np.linalg.svd(matrix[finite])
        inverse = np.where(values > max(_LOOSE, rounding), 1 / values, 0)
        steps = -np.einsum("sji,sj,skj,sk->si", right, inverse, left, residual)
        lengths = np.linalg.norm(steps, axis=1) / radius
        offsets = offsets + steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None]

        # One more step after the first short one, so that the singular values are a solution's.
        settled, nearly = nearly[finite] & (lengths < _CONVERGED), lengths < _CONVERGED
        solved = settled & (np.abs(residual).max(axis=1) < _SAME_BRANCH * radius)
        solutions.append(offsets[solved])
        least.append(values[solved, -1])
        offsets, nearly = offsets[~settled], nearly[~settled]
        if not len(offsets):
            break
    return np.concatenate(solutions), np.concatenate(least)
