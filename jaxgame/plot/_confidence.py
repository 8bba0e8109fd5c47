"""Two parameters' confidence region, over the diagram of regimes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from jaxgame.common._errors import InputError
from jaxgame.fitting._result import Fit
from jaxgame.plot import _style as style
from jaxgame.plot._fit import RASTER_ABOVE, checked_fit
from jaxgame.plot._style import axes, legend_entries, plain, side_legend

_GRID = 64
_REGIME_COLOURS = {"coexistence": style.GREEN, "bistability": style.PURPLE, "cycles": style.ORANGE}
_OTHER_COLOURS = (style.BLUE, style.VERMILION, style.SKY, style.OLIVE, style.INDIGO, style.WINE)


def confidence_region(
    result: Fit,
    x: str,
    y: str,
    ax: Axes | None = None,
    *,
    runs: int = 200,
    seed: int = 0,
    regimes: bool | None = None,
) -> Axes:
    """Draw two parameters' bootstrap fits and confidence ellipse over the diagram of regimes.

    The diagram holds the other parameters at their estimates. The ellipse is left out unless the
    data determine both.

    Args:
        result: A fit.
        x: The estimated parameter to draw across.
        y: The one to draw upwards.
        ax: Where to draw, such as the axes of `phase_diagram`. The default is a new figure.
        runs: The number of bootstrap fits.
        seed: Sets the bootstrap's data.
        regimes: Whether to compute and draw the diagram. By default it is drawn unless `ax`
            already has its axes labelled.

    Returns:
        The axes.
    """
    pair = checked_fit(result)._rows(x) + result._rows(y)
    if len(set(pair)) != 2 or len(pair) != 2:
        raise InputError("`x` and `y` must each name one estimated number, such as 'payoff[0,1]'.")
    ax = axes(ax, figsize=(7.5, 4.8))
    centre = result.table["estimate"].to_numpy()[pair]
    cloud = result.bootstrap(runs, seed=seed).to_numpy()[:, pair]
    dots: dict[str, Any] = {
        "markersize": 2.5,
        "alpha": 0.5,
        "markeredgewidth": 0,
        "rasterized": runs > RASTER_ABOVE,
    }
    handles: list[Any] = [
        *ax.plot(*cloud.T, "o", color=style.BLACK, label="bootstrap fits", **dots),
        *ax.plot(*centre, "o", mfc=style.WHITE, mec=style.BLACK, zorder=4, label="best fit"),
    ]
    if (result.table["status"].iloc[pair] == "ok").all():
        level = result._level(None)
        edge = centre[:, None] + _ellipse(result, pair, level)
        handles += ax.plot(*edge, color=style.BLACK, linewidth=1, label=f"{level:.0%} region")
        cloud = np.vstack([cloud, edge.T])
    if not ax.get_xlabel() if regimes is None else regimes:
        handles += _draw_regimes(ax, result, pair, np.vstack([cloud, centre]))
    else:
        handles += legend_entries(ax).values()
    ax.set(xlabel=ax.get_xlabel() or plain(x), ylabel=ax.get_ylabel() or plain(y))
    side_legend(ax, handles)
    return ax


def _ellipse(result: Fit, pair: list[int], level: float) -> np.ndarray:
    optimum = result._basis.optimum
    chi2 = -2 * np.log(1 - level)
    dof = optimum.dof
    radius = np.sqrt(dof * np.expm1(chi2 / dof) if optimum.problem.noise_is_estimated else chi2)
    variances, directions = np.linalg.eigh(result.covariance.to_numpy()[np.ix_(pair, pair)])
    angle = np.linspace(0, 2 * np.pi, 100)
    return radius * directions * np.sqrt(variances.clip(0)) @ [np.cos(angle), np.sin(angle)]


def _draw_regimes(ax: Axes, result: Fit, pair: list[int], cloud: np.ndarray) -> list[Patch]:
    from jaxgame.fitting.uncertainty._regimes import UNDECIDED, regimes, usual_regimes

    optimum = result._basis.optimum
    unknowns = optimum.problem.unknowns
    least, most = np.nanpercentile(cloud, [0.5, 99.5], axis=0)
    margin = np.maximum(0.6 * (most - least), 0.05 * unknowns.size[pair])
    low = np.maximum(least - margin, unknowns.low[pair])
    high = np.minimum(most + margin, unknowns.high[pair])
    edges = np.linspace(low, high, _GRID + 1)
    values = np.tile(optimum.values, (_GRID**2, 1))
    values[:, pair] = np.reshape(np.meshgrid(*((edges[1:] + edges[:-1]) / 2).T), (2, -1)).T
    labels, model = regimes(optimum, values)

    others = [n for n in dict.fromkeys(usual_regimes(model) + labels) if n not in _REGIME_COLOURS]
    colours = {n: _OTHER_COLOURS[i % len(_OTHER_COLOURS)] for i, n in enumerate(others)}
    colours |= _REGIME_COLOURS | {UNDECIDED: style.GREY}
    names, codes = np.unique(labels, return_inverse=True)
    ax.pcolormesh(
        *edges.T,
        codes.reshape(_GRID, _GRID),
        cmap=ListedColormap([colours[name] for name in names]),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        alpha=0.45,
        rasterized=True,
        zorder=0,
    )
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    return [Patch(facecolor=colours[name], alpha=0.45, label=plain(name)) for name in names]
