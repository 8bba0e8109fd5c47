"""Fixation probabilities with their intervals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxgame.common._arguments import between, indices
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.plot._facets import AnyAxes, Facets
from jaxgame.plot._heatmap import Scale, draw_map
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._style import (
    BLACK,
    GREY,
    MARK_BELOW,
    RASTER_ABOVE,
    axes,
)
from jaxgame.plot._view import At, View, view

if TYPE_CHECKING:
    from jaxgame.stochastic._fixation import FixationResult

_NAMES = ("probability", "probability_low", "probability_high")
_LABEL = "fixation probability"
# An interval that reaches less far than this is that of an exact method, and is not mentioned.
_EXACT_WITHIN = 1e-6


def fixation(
    result: "FixationResult | xr.Dataset",
    ax: AnyAxes | None = None,
    *,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    log: bool = False,
    reference: float | None = None,
    row: str | None = None,
    col: str | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Draw fixation probabilities: bars for one model, curves over one axis, a map over two.

    Bars and curves show their intervals. A map's colour bar gives its widest.

    Args:
        result: What `jg.fixation` returned, or a sweep with `jg.Fixation`.
        ax: Where to draw. The default is a new figure.
        state: The type to draw. The default is all, or on a map the first.
        x: The axis to draw across. The default is the first.
        y: The axis to draw upwards. The default is the next.
        at: A value for each further axis, such as `{"size": 100}`. The nearest is taken.
        log: Whether the probability is on a logarithmic scale.
        reference: A probability to compare with, such as the neutral one. It is drawn as a line;
            on a map, dots mark the points whose interval holds it.
        row: An axis with a row of panels for each of its values.
        col: One with a column for each.
        colors: A colour for each type, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes.
        With `row` or `col`, an array of axes.

    Examples:
        >>> neutral = jg.Moran([[1, 4], [2, 3]], size=10, selection=0)  # One mutant in ten.
        >>> ax = jg.plot.fixation(jg.fixation(neutral))
        >>> [round(float(bar.get_height()), 3) for bar in ax.patches]
        [0.1, 0.9]
    """
    if isinstance(result, xr.Dataset) and all(name in result for name in _NAMES):
        names = list(map(str, result["state"].values))
    elif all(hasattr(result, name) for name in _NAMES):
        names = list(map(str, result.states))
    else:
        raise InputError(
            "Expected the result of `jg.fixation`, or of a sweep with `measure=jg.Fixation()`."
        )
    columns = indices("state", state, names)
    reference = None if reference is None else between("reference", reference, 0, 1)
    look = Look(colors, labels, title, legend).learn(names)
    if not isinstance(result, xr.Dataset):
        if row is not None or col is not None:
            raise InputError(
                "`row` and `col` name axes of a sweep, and this is one model's result."
            )
        ax = axes(ax)  # type: ignore[arg-type]
        p, low, high = (np.asarray(getattr(result, name))[columns] for name in _NAMES)
        colours, places = [look.state_colour(names[i], i) for i in columns], np.arange(len(columns))
        errors = np.array([p - low, high - p]) if result.runs else None
        ax.bar(places, p, 0.6, color=colours, yerr=errors, capsize=4)
        ax.set_xticks(places, [look.text(names[i]) for i in columns])
        _finish_heights(ax, look.text("probability", _LABEL), log, reference)
        cut_off = f"{result.cut_off:,} of {result.runs:,} runs cut off" if result.cut_off else ""
        return look.finish(ax, caveat=cut_off)

    shown = view(result, _NAMES, x, y, at, row=row, col=col)
    if "state" not in shown.data.dims:
        raise InputError("Choose the type with `state=`, and not in `at`.")
    panels, first = Facets(shown, ax, look.learn_from(result)), columns[0]
    of_one = look.text("probability", f"{_LABEL} of {look.text(names[first])}")
    if len(shown.axes) == 2:
        p, low, high = _intervals(shown, first)
        reach = np.nanmax(np.maximum(p - low, high - p), initial=0)
        of_one += f", to within {reach:.2g}" if reach > _EXACT_WITHIN else ""
        dots = [dot for panel, part, _ in panels for dot in _mark(panel, part, first, reference)]
        scale = Scale(log, contours=() if reference is None else [reference])
        return draw_map(panels, shown.data["probability"].isel(state=first), of_one, scale, dots)
    handles = []
    for panel, part, _ in panels:
        handles += _curves(panel, part, names, columns, look)
        label = of_one if len(columns) == 1 else look.text("probability", _LABEL)
        _finish_heights(panel, label, log, reference)
    return panels.finish(handles)


def _finish_heights(ax: Axes, label: str, log: bool, reference: float | None) -> None:
    ax.set(ylabel=label, yscale="log" if log else "linear")
    if reference is not None:
        ax.axhline(reference, color=GREY, ls=":", lw=1)


def _curves(
    ax: Axes, shown: View, names: list[str], columns: list[int], look: Look
) -> list[Line2D]:
    across, joined = shown.axes[0].values, not shown.scattered and shown.axes[0].names is None
    good = shown.data["status"].values == Status.OK if "status" in shown.data else True
    handles, doubtful = [], False
    for i in columns:
        p, low, high = (shown.data[name].values[:, i] for name in _NAMES)
        colour = look.state_colour(names[i], i)
        if joined and len(across) > 1:
            ax.fill_between(across, low, high, color=colour, alpha=0.25, lw=0)
        else:
            ax.vlines(across, low, high, colour, alpha=0.5, rasterized=len(across) > RASTER_ABOVE)
        form = "."
        if joined:
            form = ".-" if len(across) < MARK_BELOW else "-"
        handles += ax.plot(
            across, np.where(good, p, np.nan), form, color=colour, label=look.text(names[i])
        )
        # Where runs were cut off, the probability counts only the fixations that were seen.
        cut_off = np.logical_not(good) & np.isfinite(p)
        ax.plot(across[cut_off], p[cut_off], "x", color=colour)
        doubtful |= cut_off.any()
    if doubtful:
        handles.append(Line2D([], [], color=BLACK, marker="x", ls="", label="runs cut off"))
    return handles[len(columns) == 1 :]  # One type is named along the axis.


def _intervals(shown: View, column: int) -> list[np.ndarray]:
    """One type's probability and the ends of its interval, or NaN where there is no result."""
    good = shown.data["status"].values == Status.OK if "status" in shown.data else True
    return [np.where(good, shown.data[name].values[..., column], np.nan) for name in _NAMES]


def _mark(ax: Axes, shown: View, column: int, reference: float | None) -> list[Line2D]:
    """Put a dot on each point of a map whose interval holds the reference."""
    _, low, high = _intervals(shown, column)
    if reference is None or not (holds := (low <= reference) & (reference <= high)).any():
        return []
    x, y = (axis.values for axis in shown.axes)
    if not shown.scattered:
        x, y = np.meshgrid(x, y)
    looks: dict[str, Any] = {"ms": 1.5, "rasterized": holds.sum() > RASTER_ABOVE}
    label = f"the interval holds {reference:g}"
    return ax.plot(x[holds], y[holds], ".", color=BLACK, label=label, **looks)
