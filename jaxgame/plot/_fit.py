"""A fit against time: its curves over the data, and its residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxgame.common._arguments import indices
from jaxgame.common._errors import InputError
from jaxgame.fitting._result import Fit
from jaxgame.fitting.uncertainty._curves import curves
from jaxgame.lanes._forks import fork_guard
from jaxgame.plot import _style as style
from jaxgame.plot._style import axes, plain, side_legend, state_colour

# Times on a curve. Many series are drawn thinly, and with fewer, since each needs its own solve.
_POINTS, _POINTS_IF_MANY = 200, 50
# Series are told apart by marker and dashes, as long as these last. Colour is for the column.
_MARKERS = "osD^vP"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


@fork_guard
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

    Examples:
        >>> import pandas as pd
        >>> line = jg.ODE(lambda t, x, p: p["speed"], "x", {"speed": 1.0})
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "x": [0, 2.3, 4, 5.9]})
        >>> fit = jg.fit(line, data, starts=1)  # The least-squares slope is 28 / 14.
        >>> points, curve = jg.plot.fit(fit).lines
        >>> curve.get_xydata()[-1].round(3).tolist()
        [3.0, 6.0]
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

    Examples:
        >>> import pandas as pd
        >>> line = jg.ODE(lambda t, x, p: p["speed"], "x", {"speed": 1.0})
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "x": [0, 2.3, 4, 5.9]})
        >>> fit = jg.fit(line, data, starts=1)  # The least-squares slope is 28 / 14.
        >>> zero, dots = jg.plot.residuals(fit).lines
        >>> dots.get_xydata()[-1].round(3).tolist()  # 5.9 - 2 * 3
        [3.0, -0.1]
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


def checked_fit(result: Any) -> Fit:
    if not isinstance(result, Fit):
        raise InputError(f"Expected the result of `jg.fit`; got {type(result).__name__}.")
    return result


def _chosen(result: Fit, series: Any) -> list[int]:
    return indices("series", series, checked_fit(result).fitted["series"].values)


def _present(one: xr.Dataset) -> np.ndarray:
    """The columns of the types that a series has."""
    return np.flatnonzero((one["predicted"].fillna(0) != 0).any("row"))


def _curve(result: Fit, series: int, one: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Times, and at them the fit and the two ends of its band, as (3, time, column)."""
    if result._basis.lacks_code:
        value = one["predicted"].values
        no_band = np.full_like(value, np.nan)
        return one["time"].values, np.stack([value, no_band, no_band])
    own = one["time"].dropna("row").values
    count = _POINTS if result.fitted.sizes["series"] <= len(_DASHES) else _POINTS_IF_MANY
    # The data's own times are added, so that the curve is fine where they are dense.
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
        rasterized=result.count > style.RASTER_ABOVE,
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
