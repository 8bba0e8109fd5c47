"""Pictures of a fit: curves over the data, residuals, profiles and the confidence region."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxgame.common._errors import InputError, unknown
from jaxgame.fitting._curves import curves
from jaxgame.fitting._result import Fit
from jaxgame.plot import _style as style
from jaxgame.plot._style import axes, plain, side_legend, state_colour

_POINTS = 200
_MARKERS = "osD^vP"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_RASTER_ABOVE = 2000
_MAX_PROFILES = 36
_GRID = 64
_REGIME_COLOURS = {"coexistence": style.GREEN, "bistability": style.PURPLE, "cycles": style.ORANGE}
_OTHER_COLOURS = (style.BLUE, style.VERMILION, style.SKY, style.OLIVE, style.INDIGO, style.WINE)


def fit(
    result: Fit,
    ax: Axes | None = None,
    *,
    series: str | Sequence[str] | None = None,
    log: bool | None = None,
    band: bool = True,
) -> Axes:
    """Draw the data as points and the fit as curves, with confidence bands.

    Args:
        result: What `jg.fit` or `jg.load_fit` returned. A fit that was loaded without its own
            model is drawn at the data's times, with no band.
        ax: Where to draw. The default is a new figure.
        series: The labels of the series to draw. The default is all.
        log: Whether the values' axis is logarithmic. By default it is under a log loss.
        band: Whether to draw the bands.

    Returns:
        The axes.
    """
    chosen = _chosen(result, series)
    ax = axes(ax, figsize=(7.5, 4.2))
    log = result._basis.settings["loss"] == "log_squares" if log is None else log
    for order, s in enumerate(chosen):
        one = result.fitted.isel(series=s)
        times, (value, low, high) = _curve(result, s, one)
        for k in _present(one):
            colour = state_colour(k)
            _points(ax, one["time"], one["observed"][:, k], k, order, chosen, result)
            dashes = _DASHES[order] if len(chosen) <= len(_DASHES) else "-"
            width = 1.5 if len(chosen) <= len(_DASHES) else 0.6
            ax.plot(times, value[:, k], color=colour, linestyle=dashes, linewidth=width)
            if band:
                ax.fill_between(times, low[:, k], high[:, k], color=colour, alpha=0.2, linewidth=0)
    columns = result.fitted["column"].values
    ax.set(yscale="log" if log else "linear", ylabel=plain(columns[0]) if len(columns) == 1 else "")
    _finish(ax, result, chosen, lines=True)
    return ax


def residuals(
    result: Fit, ax: Axes | None = None, *, series: str | Sequence[str] | None = None
) -> Axes:
    """Draw the data less the fit, as the loss weighs them, against time.

    Args:
        result: What `jg.fit` or `jg.load_fit` returned.
        ax: Where to draw. The default is a new figure.
        series: The labels of the series to draw. The default is all.

    Returns:
        The axes.
    """
    chosen = _chosen(result, series)
    ax = axes(ax, figsize=(7.5, 3.2))
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    for order, s in enumerate(chosen):
        one = result.fitted.isel(series=s)
        for k in _present(one):
            _points(ax, one["time"], one["residual"][:, k], k, order, chosen, result)
    words = {"squares": "data - fit", "log_squares": "log(data / fit)"}
    ax.set_ylabel(words.get(result._basis.settings["loss"], "Pearson residual"))
    _finish(ax, result, chosen, lines=False)
    return ax


def profiles(
    result: Fit | xr.Dataset,
    ax: Axes | None = None,
    *,
    parameters: str | Sequence[str] | None = None,
) -> Axes:
    """Draw profile likelihoods. The interval is where a curve lies below the dashed line.

    Args:
        result: A fit, or what its `profile` returned.
        ax: Where to draw. With several parameters, it is divided into a panel for each.
        parameters: Which ones. The default is all.

    Returns:
        The axes.
    """
    if isinstance(result, xr.Dataset) and "statistic" in result:
        found = result
        if parameters is not None:
            wanted = [parameters] if isinstance(parameters, str) else parameters
            found = result.isel(parameter=_places("parameter", wanted, result["parameter"].values))
    else:
        found = _checked(result).profile(parameters)
    count = found.sizes["parameter"]
    if count > _MAX_PROFILES:
        raise InputError(f"{count} profiles are too many to draw. Choose some with `parameters=`.")
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    ax = axes(ax, figsize=(1.5 + 2.3 * across, 1 + 2 * down))
    if count > 1:
        ax.set_axis_off()
    threshold = found.attrs["threshold"]
    for i in range(count):
        row, column = divmod(i, across)
        box = ((column + 0.1) / across, (down - row - 0.75) / down, 0.85 / across, 0.72 / down)
        panel = ax.inset_axes(box) if count > 1 else ax
        one = found.isel(parameter=i)
        panel.plot(one["value"], one["statistic"], color=style.BLUE)
        panel.axhline(threshold, color=style.GREY, linestyle="--", linewidth=0.8)
        panel.plot([one["low"], one["high"]], [threshold] * 2, "o", color=style.BLUE, markersize=4)
        panel.set(xlabel=plain(one["parameter"].item()), ylim=(0, 1.6 * threshold))
        if one["value"].min() > 0 and one["value"].max() > 50 * one["value"].min():
            panel.set_xscale("log")
        else:
            panel.locator_params(axis="x", nbins=4)
        if column == 0:
            panel.set_ylabel("likelihood-ratio χ²")
    return ax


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
    pair = _checked(result)._rows(x) + result._rows(y)
    if len(set(pair)) != 2 or len(pair) != 2:
        raise InputError("`x` and `y` must each name one estimated number, such as 'payoff[0,1]'.")
    ax = axes(ax, figsize=(7.5, 4.8))
    centre = result.table["estimate"].to_numpy()[pair]
    cloud = result.bootstrap(runs, seed=seed).to_numpy()[:, pair]
    dots: dict[str, Any] = {
        "markersize": 2.5,
        "alpha": 0.5,
        "markeredgewidth": 0,
        "rasterized": runs > _RASTER_ABOVE,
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
    elif (legend := ax.get_legend()) is not None:
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
            if handle is not None:
                handle.set_label(text.get_text())
                handles.append(handle)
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
    from jaxgame.fitting._regimes import UNDECIDED, regimes, usual_regimes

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


def _checked(result: Any) -> Fit:
    if not isinstance(result, Fit):
        raise InputError(f"Expected the result of `jg.fit`; got {type(result).__name__}.")
    return result


def _places(what: str, wanted: Iterable[Any], known: np.ndarray) -> list[int]:
    names = [str(name) for name in known]
    for name in wanted:
        if str(name) not in names:
            raise unknown(what, name, names)
    return [names.index(str(name)) for name in wanted]


def _chosen(result: Fit, series: Any) -> list[int]:
    labels = _checked(result).fitted["series"].values
    return _places("series", labels if series is None else np.atleast_1d(series).tolist(), labels)


def _present(one: xr.Dataset) -> np.ndarray:
    """The columns of the types that a series has."""
    return np.flatnonzero((one["predicted"].fillna(0) != 0).any("row"))


def _curve(result: Fit, series: int, one: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    if result._basis.lacks_code:
        return one["time"].values, one["predicted"].values * [[[1]], [[np.nan]], [[np.nan]]]
    own = one["time"].dropna("row").values
    count = _POINTS if result.fitted.sizes["series"] <= len(_DASHES) else _POINTS // 4
    times = np.union1d(np.linspace(own[0], own[-1], count), own[:: 1 + len(own) // (2 * count)])
    return times, curves(result._basis.optimum, series, times, result._level(None))


def _points(
    ax: Axes, t: Any, y: Any, column: int, order: int, chosen: list[int], result: Fit
) -> None:
    few = len(chosen) <= len(_MARKERS)
    ax.plot(
        t,
        y,
        _MARKERS[order] if few else "o",
        color=state_colour(column),
        markersize=4 if few else 1.5,
        markerfacecolor="none" if few and order else None,
        rasterized=result.count > _RASTER_ABOVE,
    )


def _finish(ax: Axes, result: Fit, chosen: list[int], lines: bool) -> None:
    """Label the time, and give a legend: a colour for each column, a marker for each series."""
    fitted = result.fitted
    ax.set_xlabel(plain(fitted["time"].attrs["long_name"]))
    handles: list[Any] = [
        Patch(color=state_colour(k), label=plain(name))
        for k, name in enumerate(fitted["column"].values)
        if fitted.sizes["column"] > 1
    ]
    if 1 < len(chosen) <= len(_MARKERS):
        handles += [
            Line2D(
                [],
                [],
                color=style.BLACK,
                linewidth=1,
                linestyle=_DASHES[order] if lines else "none",  # type: ignore[arg-type]
                marker=_MARKERS[order],
                markersize=4,
                markerfacecolor="none" if order else None,
                label=plain(fitted["series"].values[s]),
            )
            for order, s in enumerate(chosen)
        ]
    if handles:
        side_legend(ax, handles)
