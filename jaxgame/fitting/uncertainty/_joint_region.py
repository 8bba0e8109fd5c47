"""Two estimates together: their confidence ellipse, and the regimes around it."""

import numpy as np

from jaxgame.fitting.uncertainty._optimum import Optimum
from jaxgame.models._model import Model

_ELLIPSE_POINTS = 100
# The box around a cloud leaves out its few wildest points, which would shrink the rest to a dot.
_PERCENTILES = (0.5, 99.5)
# Its margin is a part of the cloud's extent, or for a tight cloud of the parameter's own size.
_MARGIN, _LEAST_MARGIN = 0.6, 0.05


def ellipse(optimum: Optimum, covariance: np.ndarray, level: float) -> np.ndarray:
    """The edge of two estimates' joint Wald region, as (2, point) offsets from them."""
    # With two degrees of freedom the quantiles have closed forms: χ² where the noise is known,
    # and 2 F(2, dof) where it is estimated.
    squared_radius = -2 * np.log(1 - level)
    if optimum.problem.noise_is_estimated:
        squared_radius = optimum.dof * np.expm1(squared_radius / optimum.dof)
    variances, directions = np.linalg.eigh(covariance)
    angle = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
    semi_axes = directions * np.sqrt(squared_radius * variances.clip(0))
    return semi_axes @ [np.cos(angle), np.sin(angle)]


def regimes_around(
    optimum: Optimum, pair: list[int], cloud: np.ndarray, cells: int, series: np.ndarray
) -> tuple[np.ndarray, list[str], Model]:
    """The regimes on a grid over two unknowns, around a cloud of their values.

    The other unknowns stay at their estimates. Returns the cells' edges as (edge, 2), a label for
    each cell with the first unknown running fastest, and the model that was judged.
    """
    from jaxgame.fitting.uncertainty._regimes import regimes  # It loads the whole sweep engine.

    unknowns = optimum.problem.unknowns
    least, most = np.nanpercentile(cloud, _PERCENTILES, axis=0)
    margin = np.maximum(_MARGIN * (most - least), _LEAST_MARGIN * unknowns.size[pair])
    low = np.maximum(least - margin, unknowns.low[pair])
    high = np.minimum(most + margin, unknowns.high[pair])
    edges = np.linspace(low, high, cells + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    values = np.tile(optimum.values, (cells**2, 1))
    values[:, pair] = np.reshape(np.meshgrid(*centres.T), (2, -1)).T
    return edges, *regimes(optimum, values, series)
