"""Profile likelihood: hold one parameter at a time away from its estimate, and refit the rest."""

import warnings

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from jaxgame.fitting._levenberg_marquardt import descend
from jaxgame.fitting.problem._effort import PERSISTENT
from jaxgame.fitting.uncertainty._optimum import Optimum

# A walk's height is the root of the likelihood-ratio statistic, so it counts standard errors. Each
# step aims to rise this much, which gives about seven points on each side of a 95% interval.
_RISE = 0.35
# A step that rises this many times as much is taken again, a quarter as long.
_TOO_STEEP = 3
# A walk goes this factor past the threshold, so that the crossing is interpolated.
_OVERSHOOT = 1.25
# It finds no limit if it ends after this many steps, or this far away in z: a factor of a million.
_ROUNDS = 80
_FARTHEST = 14.0
# Steps in z: the first along a flat direction, which has no standard error; the limits on any
# other first step; the longest later one; and the shortest, as a share of the first.
_FIRST_FLAT_STEP = 0.2
_FIRST_STEP_RANGE = 1e-12, 0.5
_LONGEST_STEP = 1.0
_SHORTEST_STEP = 1e-3
# How far in z the other parameters may be extrapolated from the last step.
_LONGEST_EXTRAPOLATION = 2.0
# In variances of the noise: when a refit has converged, and when a lower loss is worth a warning.
_CONVERGED = 1e-4
_CLEARLY_LOWER = 0.1


def profiles(optimum: Optimum, which: np.ndarray, level: float) -> xr.Dataset:
    """Walk outward on both sides of each parameter, all at once, until the loss is too high."""
    unknowns, quantile = optimum.problem.unknowns, optimum.quantile(level)
    signs = np.tile([-1.0, 1.0], len(which))
    walks = _walks(optimum, np.repeat(which, 2), signs, far_enough=_OVERSHOOT * quantile)
    length = max(len(a) + len(b) - 1 for a, b in zip(walks[::2], walks[1::2], strict=True))
    value, loss = np.full((2, len(which), length), np.nan)
    ends = np.full((len(which), 2), np.nan)
    for row, i in enumerate(which):
        sides = [
            np.array([(unknowns.value(z)[i], height) for z, height in walk])
            for walk in walks[2 * row : 2 * row + 2]
        ]
        ends[row] = [_crossing(s[:, 0], optimum.distance(s[:, 1]), quantile) for s in sides]
        curve = np.vstack([sides[0][:0:-1], sides[1]])
        value[row, : len(curve)], loss[row, : len(curve)] = curve.T
    if np.nanmin(loss) < optimum.loss - _CLEARLY_LOWER * optimum.variance and not optimum.is_exact:
        warnings.warn(
            f"A profile found a lower loss, {np.nanmin(loss):.6g}, so this fit is not the best. "
            "Fit again with more `starts`.",
            stacklevel=4,
        )
    dims = ("parameter", "step")
    return xr.Dataset(
        {
            "value": (dims, value),
            "loss": (dims, loss),
            "statistic": (dims, optimum.distance(loss) ** 2),
            "low": ("parameter", ends[:, 0]),
            "high": ("parameter", ends[:, 1]),
        },
        {"parameter": [unknowns.names[i] for i in which]},
        {"level": level, "threshold": quantile**2},
    )


def _walks(
    optimum: Optimum, which: np.ndarray, sign: np.ndarray, far_enough: float
) -> list[list[tuple[np.ndarray, float]]]:
    """For each parameter and side, the points and losses from the optimum outward."""
    problem = optimum.problem
    pinned = which[:, None] == np.arange(len(optimum.z))
    wall = np.where(sign < 0, problem.unknowns.box[0][which], problem.unknowns.box[1][which])
    error = np.sqrt(optimum.covariance.diagonal())[which]
    is_flat = optimum.flat.any(axis=0)[which]
    step = np.where(is_flat, _FIRST_FLAT_STEP, np.clip(_RISE * error, *_FIRST_STEP_RANGE))
    least = step * _SHORTEST_STEP
    z, height = np.tile(optimum.z, (len(which), 1)), np.zeros(len(which))
    tangent = (optimum.along(which, sign * step) - z) / step[:, None]
    walks = [[(optimum.z, optimum.loss)] for _ in which]
    going = sign * (wall - z[pinned]) > 0
    effort = optimum.effort._replace(step_factor=PERSISTENT)
    for _ in range(_ROUNDS):
        rows = np.flatnonzero(going)
        if not len(rows):
            break
        change = tangent[rows] * step[rows, None]
        trial = z[rows] + np.clip(change, -_LONGEST_EXTRAPOLATION, _LONGEST_EXTRAPOLATION)
        trial[pinned[rows]] = z[pinned][rows] + (sign * step)[rows]
        trial = np.clip(trial, *problem.unknowns.box)
        found = descend(
            problem,
            trial,
            effort,
            iterations=30,
            enough=_CONVERGED / problem.count,
            pinned=pinned[rows],
        )
        for k, new, loss in zip(rows, found.z, found.loss, strict=True):
            i, rise = which[k], optimum.distance(loss) - height[k]
            if rise > _TOO_STEEP * _RISE and (step[k] > least[k] or np.isinf(loss)):
                going[k] = step[k] > least[k]
                step[k] /= 4
                continue
            tangent[k], z[k] = (new - z[k]) / step[k], new
            height[k] += rise
            walks[k].append((new, loss))
            growth = _RISE / max(abs(rise), _RISE / 2)  # At most double.
            step[k] = min(step[k] * growth, _LONGEST_STEP)
            is_open = new[i] == wall[k] or abs(new[i] - optimum.z[i]) > _FARTHEST
            going[k] = height[k] < far_enough and not is_open
    return walks


def _crossing(values: np.ndarray, heights: np.ndarray, quantile: float) -> float:
    """The farthest value at which the profile passes the threshold; NaN if it ends below."""
    if not heights[-1] >= quantile:
        return np.nan
    sign = np.sign(values[-1] - values[0])
    distance, kept = np.unique(sign * values, return_index=True)
    return float(
        sign * PchipInterpolator(distance, heights[kept]).solve(quantile, extrapolate=False)[-1]
    )
