"""The fitted curves at any times, with confidence bands."""

import numpy as np

from jaxgame.fitting.problem._predictor import Lanes
from jaxgame.fitting.uncertainty._optimum import Optimum


def curves(optimum: Optimum, series: int, times: np.ndarray, level: float) -> np.ndarray:
    """One series' value, low and high end, each over (time, column). NaN before its start.

    The band comes from the covariance and the curve's derivatives; for a curve that is positive,
    on the logarithmic scale. Where a flat direction moves the curve, there is no band.
    """
    problem = optimum.problem
    own, inputs = problem.series.times[series], problem.series.inputs[series]
    result = np.full((3, len(times), len(problem.series.columns)), np.nan)
    wanted = np.flatnonzero(times >= own[0])
    if not len(wanted):
        return result
    # Every lane has the series' own times, for the schedule's sake, and a part of those wanted.
    length = problem.predictor.length
    count = -(-len(wanted) // (length - len(own)))
    parts = np.resize(wanted, (count, length - len(own)))
    grid = np.sort(np.column_stack([np.tile(own, (count, 1)), times[parts]]), axis=1)
    vector = problem.unknowns.vectors(optimum.values)[series]
    lanes = Lanes(
        np.tile(vector, (count, 1)),
        grid,
        inputs[np.searchsorted(own, grid, "right") - 1],
        np.full((count, length, len(problem.family.example.states)), np.nan),
        np.full(count, length - 1),
        np.tile([problem.options.max_steps, 100], (count, 1)),
    )
    mu, slopes = problem.solve(lanes, 1e-9)
    at = np.array([np.searchsorted(g, times[p]) for g, p in zip(grid, parts, strict=True)])
    mu, slopes = (a[np.arange(count)[:, None], at] for a in (mu, slopes))
    slopes = problem.by_unknown(series, slopes) * optimum.slope

    variance = np.maximum(((slopes @ optimum.covariance) * slopes).sum(axis=-1), 0)
    half = optimum.quantile(level) * np.sqrt(variance)
    moved = abs(slopes @ optimum.flat.T) > 1e-4 * (abs(slopes) @ abs(optimum.flat.T)) + 1e-7 * abs(
        mu[..., None] * abs(optimum.flat).sum(axis=1)
    )
    half[moved.any(axis=-1)] = np.nan
    with np.errstate(all="ignore"):
        factor = np.exp(half / mu)
        positive = (mu > 0).all(axis=(0, 1))
        low, high = np.where(positive, (mu / factor, mu * factor), (mu - half, mu + half))
    result[:, parts] = mu, low, np.minimum(high, 1) if problem.kind == "frequencies" else high
    return result
