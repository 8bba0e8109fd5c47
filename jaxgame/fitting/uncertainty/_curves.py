"""The fitted curves at any times, with confidence bands."""

import numpy as np
from jaxtyping import Float

from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._predictor import Lanes
from jaxgame.fitting.uncertainty._optimum import Optimum

_TOLERANCE = 1e-9
# A flat direction leaves a curve alone if its parameters' effects cancel to this share of their
# sum, or if what remains is below this share of the curve. Both allow for the solver's error.
_CANCELLED = 1e-4
_NEGLIGIBLE = 1e-7


def curves(
    optimum: Optimum, series: int, times: Float[np.ndarray, " time"], level: float
) -> Float[np.ndarray, "3 time column"]:
    """One series' value, low and high end. NaN before its start.

    The band comes from the covariance and the curve's derivatives (the delta method); for a curve
    that is positive, on the logarithmic scale. Where a flat direction moves the curve, there is no
    band.
    """
    problem = optimum.problem
    own, inputs = problem.series.times[series], problem.series.inputs[series]
    result = np.full((3, len(times), len(problem.series.columns)), np.nan)
    wanted = np.flatnonzero(times >= own[0])
    if not len(wanted):
        return result
    # The lane has the series' own times too, for the schedule's sake.
    grid = np.union1d(own, times[wanted])
    lanes = Lanes(
        vector=problem.unknowns.vectors(optimum.values)[[series]],
        times=grid[None],
        inputs=inputs[None, np.searchsorted(own, grid, "right") - 1],
        restarts=np.full((1, len(grid), len(problem.family.example.states)), np.nan),
        intervals=np.array([len(grid) - 1]),
        step_factor=np.array([np.inf]),
        implicit=np.array([True]),
    )
    at = np.searchsorted(grid, times[wanted])
    mu, slopes = (a[0, at] for a in problem.solve(lanes, SolveEffort(_TOLERANCE)))
    slopes = problem.by_unknown(series, slopes.mT) * optimum.slope

    variance = np.maximum(((slopes @ optimum.covariance) * slopes).sum(axis=-1), 0)
    half = optimum.quantile(level) * np.sqrt(variance)
    effects = abs(slopes) @ abs(optimum.flat.T)
    size = abs(mu[..., None]) * abs(optimum.flat).sum(axis=1)
    moved = abs(slopes @ optimum.flat.T) > _CANCELLED * effects + _NEGLIGIBLE * size
    half[moved.any(axis=-1)] = np.nan
    with np.errstate(all="ignore"):
        factor = np.exp(half / mu)
        positive = (mu > 0).all(axis=0)
        low, high = np.where(positive, (mu / factor, mu * factor), (mu - half, mu + half))
    result[:, wanted] = mu, low, np.minimum(high, 1) if problem.kind == "frequencies" else high
    return result
