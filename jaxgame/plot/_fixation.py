"""Fixation probabilities with their intervals."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxgame.common._arguments import between, indices
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.plot._heatmap import heatmap
from jaxgame.plot._style import (
    BLACK,
    GREY,
    MARK_BELOW,
    RASTER_ABOVE,
    WHITE,
    axes,
    plain,
    side_legend,
    state_colour,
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
    ax: Axes | None = None,
    *,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    log: bool = False,
    reference: float | None = None,
) -> Axes:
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

    Returns:
        The axes.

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
    shown = view(result, _NAMES, x, y, at) if isinstance(result, xr.Dataset) else None
    if shown and "state" not in shown.data.dims:
        raise InputError("Choose the type with `state=`, and not in `at`.")
    ax = axes(ax)
    if isinstance(result, xr.Dataset) and shown and len(shown.axes) == 2:
        name, panels = names[columns[0]], len(ax.figure.axes)
        heatmap(result, "probability", ax, state=name, x=x, y=y, at=at, log=log)
        label = f"{_LABEL} of {plain(name)}{_mark(ax, shown, columns[0], reference)}"
        for colour_bar in ax.figure.axes[panels:]:
            colour_bar.set_ylabel(label)
        return ax

    if shown:
        _curves(ax, shown, names, columns)
    else:
        p, low, high = (np.asarray(getattr(result, name))[columns] for name in _NAMES)
        colours, places = list(map(state_colour, columns)), np.arange(len(columns))
        errors = np.array([p - low, high - p]) if result.runs else None
        ax.bar(places, p, 0.6, color=colours, yerr=errors, capsize=4)
        ax.set_xticks(places, [plain(names[i]) for i in columns])
        if result.cut_off:
            ax.set_title(f"{result.cut_off:,} of {result.runs:,} runs cut off", fontsize="medium")
    ax.set(ylabel=_LABEL, yscale="log" if log else "linear")
    if reference is not None:
        ax.axhline(reference, color=GREY, ls=":", lw=1)
    return ax


def _curves(ax: Axes, shown: View, names: list[str], columns: list[int]) -> None:
    shown.label(ax)
    across, joined = shown.axes[0].values, not shown.scattered and shown.axes[0].names is None
    good = shown.data["status"].values == Status.OK if "status" in shown.data else True
    handles, doubtful = [], False
    for i in columns:
        p, low, high = (shown.data[name].values[:, i] for name in _NAMES)
        colour = state_colour(i)
        if joined and len(across) > 1:
            ax.fill_between(across, low, high, color=colour, alpha=0.25, lw=0)
        else:
            ax.vlines(across, low, high, colour, alpha=0.5, rasterized=len(across) > RASTER_ABOVE)
        look = "."
        if joined:
            look = ".-" if len(across) < MARK_BELOW else "-"
        handles += ax.plot(
            across, np.where(good, p, np.nan), look, color=colour, label=plain(names[i])
        )
        # Where runs were cut off, the probability counts only the fixations that were seen.
        cut_off = np.logical_not(good) & np.isfinite(p)
        ax.plot(across[cut_off], p[cut_off], "x", color=colour)
        doubtful |= cut_off.any()
    if doubtful:
        handles.append(Line2D([], [], color=BLACK, marker="x", ls="", label="runs cut off"))
    side_legend(ax, handles)


def _mark(ax: Axes, shown: View, column: int, reference: float | None) -> str:
    """Mark the reference on a map. Returns what the colour bar should say of the intervals."""
    p, low, high = (shown.data[name].values[..., column] for name in _NAMES)
    good = np.isfinite(p)
    if "status" in shown.data:
        good &= shown.data["status"].values == Status.OK
    x, y = (axis.values for axis in shown.axes)
    reach = np.maximum(p - low, high - p)[good].max(initial=0)
    text = f", to within {reach:.2g}" if reach > _EXACT_WITHIN else ""
    if reference is None:
        return text
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    if not shown.scattered:
        x, y = np.meshgrid(x, y)
        if min(p.shape) > 1 and (p[good] < reference).any() and (p[good] > reference).any():
            ax.contour(x, y, np.where(good, p, np.nan), [reference], colors=WHITE, linewidths=0.8)
    holds = good & (low <= reference) & (reference <= high)
    ax.plot(x[holds], y[holds], ".", color=BLACK, ms=1.5, rasterized=holds.sum() > RASTER_ABOVE)
    ax.set(**limits)
    return text + (f"\ndots: the interval holds {reference:g}" if holds.any() else "")
