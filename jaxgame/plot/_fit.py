"""A fit against time: its curves over the data, and its residuals."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxgame.common._arguments import indices, names
from jaxgame.common._errors import InputError
from jaxgame.data._layout import is_label_name
from jaxgame.fitting._fits import Fits
from jaxgame.fitting._result import Fit
from jaxgame.fitting._selection import grouped, labels_of
from jaxgame.fitting._selection import title as title_of
from jaxgame.fitting.uncertainty._curves import curves
from jaxgame.lanes._forks import fork_guard
from jaxgame.plot import _style as style
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._panels import MAX_PANELS, Panels
from jaxgame.plot._style import axes

# Times on a curve. Many series are drawn thinly, and with fewer, since each needs its own solve.
_POINTS, _POINTS_IF_MANY = 200, 50
# Series are told apart by marker and dashes, as long as these last. Colour is for the column.
_MARKERS = "osD^vP"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
# More series than this hide each other on one axis, so each gets a panel.
_CROWDED = 12


class _Panel(NamedTuple):
    """What one axes shows."""

    title: str
    result: Fit | None
    """None if the fit failed."""
    series: list[int]
    is_small: bool = False


# For type checkers: one fit on one axes gives that back.
@overload
def fit(result: Fit, ax: Axes | None = None, *, by: None = None, **options: Any) -> Axes: ...
@overload
def fit(result: Fit | Fits, ax: Any = None, **options: Any) -> Any: ...


@fork_guard  # type: ignore[misc]
def fit(
    result: Fit | Fits,
    ax: Axes | Figure | Sequence[Axes] | np.ndarray | None = None,
    *,
    series: str | Sequence[str] | None = None,
    log: bool | None = None,
    band: bool = True,
    by: str | Sequence[str] | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Draw the data as points and the fit as curves, with confidence bands.

    Fits by condition get a panel each, and wells such as A1 their places on the plate. So does
    each series of a fit to more than 12, unless `ax` is given.

    Args:
        result: What `jg.fit` or `jg.load_fit` returned. A fit that was loaded without its own
            model is drawn at the data's times, with no band.
        ax: Where to draw; for panels, an array of axes or a figure. The default is a new figure.
        series: The labels of the series to draw. The default is all.
        log: Whether the values' axis is logarithmic. By default it is under a log loss.
        band: Whether to draw the bands.
        by: Labels of the series, or `"series"`, for a panel to each of their values.
        colors: A colour for each column of the data, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or on one axes its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes. With `by`, or fits by condition, an array of them; else the first if there are
        several.

    Examples:
        >>> import pandas as pd
        >>> line = jg.ODE(lambda t, x, p: p["speed"], "x", {"speed": 1.0})
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "x": [0, 2.3, 4, 5.9]})
        >>> fit = jg.fit(line, data, starts=1)  # The least-squares slope is 28 / 14.
        >>> points, curve = jg.plot.fit(fit).lines
        >>> curve.get_xydata()[-1].round(3).tolist()
        [3.0, 6.0]
    """
    example, look = _example(result), Look(colors, labels, title, legend)
    log = example._basis.settings["loss"] == "log_squares" if log is None else log

    def draw(ax: Axes, panel: _Panel, result: Fit) -> None:
        few = len(panel.series) <= len(_DASHES)
        for order, s in enumerate(panel.series):
            one = result.fitted.isel(series=s)
            times, (value, low, high) = _curve(result, s, one, fine=few and not panel.is_small)
            for k in _present(one):
                colour = look.state_colour(one["column"].values[k], k)
                _points(ax, one, "observed", k, order, panel, look)
                dashes, width = (_DASHES[order], 1.5) if few else ("-", 0.6)
                width = min(width, 0.6) if panel.is_small else width
                # In a small panel the points would hide a curve of their own colour.
                ink = style.BLACK if panel.is_small and one.sizes["column"] == 1 else colour
                ax.plot(times, value[:, k], color=ink, linestyle=dashes, linewidth=width)
                if band:
                    shade: dict[str, Any] = {"color": colour, "alpha": 0.2, "linewidth": 0}
                    ax.fill_between(times, low[:, k], high[:, k], **shade)
        ax.set_yscale("log" if log else "linear")

    columns = example.fitted["column"].values
    label = columns[0] if len(columns) == 1 else "measured value"
    label = look.label(label) or look.text(example.fitted.attrs.get("value_label", label))
    return _drawn(result, ax, series, by, draw, look, ylabel=label, lines=True)


@overload
def residuals(result: Fit, ax: Axes | None = None, *, by: None = None, **options: Any) -> Axes: ...
@overload
def residuals(result: Fit | Fits, ax: Any = None, **options: Any) -> Any: ...


def residuals(  # type: ignore[misc]
    result: Fit | Fits,
    ax: Axes | Figure | Sequence[Axes] | np.ndarray | None = None,
    *,
    series: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Draw the data less the fit, as the loss weighs them, against time.

    Args:
        result: What `jg.fit` or `jg.load_fit` returned.
        ax: Where to draw; for panels, an array of axes or a figure. The default is a new figure.
        series: The labels of the series to draw. The default is all.
        by: Labels of the series, for panels as in `fit`.
        colors: A colour for each column of the data, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or on one axes its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, as from `fit`.

    Examples:
        >>> import pandas as pd
        >>> line = jg.ODE(lambda t, x, p: p["speed"], "x", {"speed": 1.0})
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "x": [0, 2.3, 4, 5.9]})
        >>> fit = jg.fit(line, data, starts=1)  # The least-squares slope is 28 / 14.
        >>> zero, dots = jg.plot.residuals(fit).lines
        >>> dots.get_xydata()[-1].round(3).tolist()  # 5.9 - 2 * 3
        [3.0, -0.1]
    """
    look = Look(colors, labels, title, legend)

    def draw(ax: Axes, panel: _Panel, result: Fit) -> None:
        ax.axhline(0, color=style.GREY, linewidth=0.8)
        for order, s in enumerate(panel.series):
            one = result.fitted.isel(series=s)
            for k in _present(one):
                _points(ax, one, "residual", k, order, panel, look)

    words = {"squares": "data - fit", "log_squares": "log(data / fit)"}
    label = words.get(_example(result)._basis.settings["loss"], "Pearson residual")
    return _drawn(result, ax, series, by, draw, look, ylabel=look.text(label), lines=False)


def checked_fit(result: Any) -> Fit:
    if isinstance(result, Fits):
        raise InputError(f"This draws one fit. Choose it, as in `fits[{next(iter(result))!r}]`.")
    if not isinstance(result, Fit):
        raise InputError(f"Expected the result of `jg.fit`; got {type(result).__name__}.")
    return result


def _example(result: Any) -> Fit:
    return next(iter(result.values())) if isinstance(result, Fits) else checked_fit(result)


def _drawn(
    result: Fit | Fits,
    ax: Any,
    series: Any,
    by: Any,
    draw: Callable[[Axes, _Panel, Fit], None],
    look: Look,
    *,
    ylabel: str,
    lines: bool,
) -> Any:
    """Draw on one axes or on panels, with labels and a legend."""
    fitted = _example(result).fitted
    xlabel = look.label("time") or look.text(fitted["time"].attrs["long_name"])
    colours: list[Any] = [
        Patch(color=look.state_colour(name, k), label=look.text(name))
        for k, name in enumerate(fitted["column"].values)
        if fitted.sizes["column"] > 1
    ]
    wants_array = isinstance(result, Fits) or by is not None
    panels = _panels(result, series, by)
    if isinstance(result, Fit) and not wants_array:
        chosen = panels[0].series
        if ax is not None or not _CROWDED < len(chosen) <= MAX_PANELS:
            ax = axes(ax)
            draw(ax, panels[0], result)
            ax.set(xlabel=xlabel, ylabel=ylabel)
            return look.finish(ax, colours + _series_handles(result, chosen, lines, look))
        panels = _panels(result, series, "series")
    grid = Panels([panel.title for panel in panels], ax)
    for one, panel in zip(grid.used, panels, strict=True):
        if panel.result is None:
            one.text(
                0.5,
                0.5,
                "failed",
                ha="center",
                va="center",
                fontsize="small",
                transform=one.transAxes,
            )
        else:
            draw(one, panel._replace(is_small=len(panels) > _CROWDED), panel.result)
    grid.finish(xlabel, ylabel, colours if look.has_legend else [], look.title)
    look.key(grid.used[0], ())
    return grid.grid if wants_array else grid.used[0]


def _panels(result: Fit | Fits, series: Any, by: Any) -> list[_Panel]:
    """A panel for each condition of the fits, and within it for each value of `by`."""
    members: dict[str, Any] = {"": result}
    if isinstance(result, Fits):
        members = {title_of(result.by, key): member for key, member in result._members.items()}
    own = {k: one.fitted["series"].values for k, one in members.items() if isinstance(one, Fit)}
    known = np.concatenate(list(own.values()))
    wanted = known[indices("series", series, known)].tolist()
    panels = []
    for condition, member in members.items():
        if condition not in own:
            panels += [_Panel(condition, None, [])] if series is None else []
            continue
        labels = own[condition].tolist()
        chosen = [labels.index(name) for name in wanted if name in labels]
        chosen = list(range(len(labels))) if series is None else chosen
        if by is None:
            panels.append(_Panel(condition, member, chosen))
            continue
        found = labels_of(member.fitted) | {"series": own[condition]}
        # A fit does not keep a replicate's label twice, if that is the name of the series.
        repeated = {name: own[condition] for name in names("by", by) if is_label_name(name)}
        keys, groups = grouped(repeated | found, by)
        for key, rows in groups.items():
            panels.append(_Panel(title_of(keys, key), member, [s for s in chosen if s in rows]))
    return [panel for panel in panels if panel.series or panel.result is None]


def _present(one: xr.Dataset) -> np.ndarray:
    """The columns of the types that a series has."""
    return np.flatnonzero((one["predicted"].fillna(0) != 0).any("row"))


def _curve(
    result: Fit, series: int, one: xr.Dataset, *, fine: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and at them the fit and the two ends of its band, as (3, time, column)."""
    if result._basis.lacks_code:
        value = one["predicted"].values
        no_band = np.full_like(value, np.nan)
        return one["time"].values, np.stack([value, no_band, no_band])
    own = one["time"].dropna("row").values
    count = _POINTS if fine else _POINTS_IF_MANY
    # The data's own times are added, so that the curve is fine where they are dense.
    times = np.union1d(np.linspace(own[0], own[-1], count), own[:: 1 + len(own) // (2 * count)])
    return times, curves(result._basis.optimum, result._series[series], times, result._level(None))


def _points(
    ax: Axes, one: xr.Dataset, name: str, column: int, order: int, panel: _Panel, look: Look
) -> None:
    """One column's values or residuals. A value under the limit of detection is a wedge on it."""
    result: Any = panel.result
    times, values = one["time"].values, one[name].values[:, column]
    few = len(panel.series) <= len(_MARKERS) and not panel.is_small
    form: dict[str, Any] = {
        "color": look.state_colour(one["column"].values[column], column),
        "markersize": 4 if few else 2,
        "markeredgewidth": 0 if panel.is_small else None,
        "markerfacecolor": "none" if few and order else None,
        "rasterized": result.count > style.RASTER_ABOVE,
    }
    limits = result._basis.settings.get("detection_limit") or {}
    under = one["observed"].values[:, column] == limits.get(one["column"].values[column], np.nan)
    ax.plot(times, np.where(under, np.nan, values), _MARKERS[order] if few else "o", **form)
    if under.any():
        ax.plot(times[under], values[under], linestyle="none", marker="1", color=form["color"])


def _series_handles(result: Fit, chosen: list[int], lines: bool, look: Look) -> list[Line2D]:
    """The legend's entries for a few series: a marker and dashes for each."""
    return [
        Line2D(
            [],
            [],
            color=style.BLACK,
            linewidth=1,
            linestyle=_DASHES[order] if lines else "none",  # type: ignore[arg-type]
            marker=_MARKERS[order],
            markersize=4,
            markerfacecolor="none" if order else None,
            label=look.text(result.fitted["series"].values[s]),
        )
        for order, s in enumerate(chosen)
        if 1 < len(chosen) <= len(_MARKERS)
    ]
