"""Profile likelihood: hold one parameter at a time away from its estimate, and refit the rest."""

import warnings

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from jaxgame.fitting._levenberg_marquardt import descend
from jaxgame.fitting.uncertainty._optimum import Optimum

_RISE = 0.35
_ROUNDS = 80
_FARTHEST = 14.0


def profiles(optimum: Optimum, which: np.ndarray, level: float) -> xr.Dataset:
    """Walk outward on both sides of each parameter, all at once, until the loss is too high."""
    unknowns, quantile = optimum.problem.unknowns, optimum.quantile(level)
    walks = _walks(optimum, np.repeat(which, 2), np.tile([-1.0, 1.0], len(which)), 1.25 * quantile)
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
    if np.nanmin(loss) < optimum.loss - 0.1 * optimum.variance and not optimum.is_exact:
        warnings.warn(
            f"A profile found a lower loss, {np.nanmin(loss):.6g}, so this fit is not the best. "
            "Fit again with more `starts`.",
            stacklevel=3,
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
    step = np.where(optimum.flat.any(axis=0)[which], 0.2, np.clip(_RISE * error, 1e-12, 0.5))
    least = step * 1e-3
    z, height = np.tile(optimum.z, (len(which), 1)), np.zeros(len(which))
    lean = (optimum.along(which, sign * step) - z) / step[:, None]
    walks = [[(optimum.z, optimum.loss)] for _ in which]
    going = sign * (wall - z[pinned]) > 0
    effort = optimum.effort._replace(patience=30)
    for _ in range(_ROUNDS):
        rows = np.flatnonzero(going)
        if not len(rows):
            break
        trial = z[rows] + np.clip(lean[rows] * step[rows, None], -2, 2)
        trial[pinned[rows]] = z[pinned][rows] + (sign * step)[rows]
        trial = np.clip(trial, *problem.unknowns.box)
        found = descend(problem, trial, effort, 30, 1e-4 / problem.count, pinned=pinned[rows])
        for k, new, loss in zip(rows, found.z, found.loss, strict=True):
            i, rise = which[k], optimum.distance(loss) - height[k]
            if rise > 3 * _RISE and (step[k] > least[k] or np.isinf(loss)):
                going[k] = step[k] > least[k]
                step[k] /= 4
                continue
            lean[k], z[k] = (new - z[k]) / step[k], new
            height[k] += rise
            walks[k].append((new, loss))
            step[k] = min(step[k] * min(_RISE / max(abs(rise), 1e-9), 2), 1)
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
