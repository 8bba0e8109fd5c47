"""Boundary curves, alone or over a phase diagram."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxgame.analysis.bifurcations._boundary_map import Boundary, BoundaryMap
from jaxgame.common._errors import InputError, unknown
from jaxgame.plot import _style as style
from jaxgame.plot._marks import MARKS, mark, stretches
from jaxgame.plot._style import axes, legend_entries, plain, side_legend

# Curves lie over a phase diagram's colours, so they are dark, and told apart by their dashes.
_DASHES: dict[str, Any] = {
    "Hopf, supercritical": "-",
    "Hopf, subcritical": (0, (4, 1.5)),
    "Hopf, degenerate": (0, (8, 1.5)),
    "fold": (0, (5, 1.2, 1, 1.2)),
    "transcritical": (0, (1, 1.2)),
    "pitchfork": (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    "node-focus": (0, (1, 4)),
    "Turing": (0, (8, 1.5, 2.5, 1.5)),
    "wave": (0, (2.5, 1.5)),
}


def _step_labels(curve: Boundary) -> list[tuple[str, bool]]:
    """For each step along a curve, its name and whether either end borders a stable state."""
    names = [MARKS[curve.kind][0]] * (len(curve.stable) - 1)
    if curve.l1 is not None:
        # A negative first Lyapunov coefficient is supercritical. A step across its zero is neither.
        signs = np.sign(np.nan_to_num(curve.l1))
        sorts = np.array(["supercritical", "degenerate", "subcritical"])
        names = [f"Hopf, {s}" for s in sorts[1 + np.sign(signs[1:] + signs[:-1]).astype(int)]]
    return list(zip(names, curve.stable[1:] | curve.stable[:-1], strict=True))


def boundaries(
    result: BoundaryMap, ax: Axes | None = None, *, x: str | None = None, legend: bool = True
) -> Axes:
    """Draw boundary curves and their special points, alone or over a phase diagram.

    A curve is black where an attractor changes, and grey where its equilibrium is unstable on
    both sides. On axes that already hold a picture, the limits stay and the legend grows.

    Args:
        result: The result of `jg.boundaries`.
        ax: Where to draw, such as the axes that `phase_diagram` returned.
        x: The parameter to draw across. The default is the one that `ax` is labelled with, or
            else the first.
        legend: Whether to add the legend.

    Returns:
        The axes.

    Examples:
        >>> game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> curves = jg.boundaries(game, {"r1": (1, 2), "r2": (0.2, 1.5)})  # x2 invades at r1 / 2.
        >>> ax = jg.plot.boundaries(curves)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['transcritical']
    """
    if not isinstance(result, BoundaryMap):
        raise InputError(f"Expected the result of `jg.boundaries`; got {type(result).__name__}.")
    names = list(result.spans)
    if x is not None and x not in names:
        raise unknown("parameter", x, names)
    ax = axes(ax, figsize=style.WITH_LEGEND)
    # Over another picture, follow the way round that it has the two parameters.
    turned = ax.get_xlabel() == plain(names[1]) or ax.get_ylabel() == plain(names[0])
    across, up = names[::-1] if (turned if x is None else x == names[1]) else names
    limits = [sorted(result.spans[name]) for name in (across, up)]
    if ax.has_data():
        limits = [list(ax.get_xlim()), list(ax.get_ylim())]
    handles: dict[str, Artist] = {}
    for curve in result.curves:
        for (label, stable), rows in stretches(_step_labels(curve)):
            looks: dict[str, Any] = {"linestyle": _DASHES[label], "linewidth": 1.6, "label": label}
            colour, order = (style.BLACK, 4) if stable else (style.GREY, 3)
            points = curve.values[across][rows], curve.values[up][rows]
            ax.plot(*points, color=colour, zorder=order, **looks)
            handles[label] = Line2D([], [], color=style.BLACK, **looks)
    for point in result.points:
        place = point.values[across], point.values[up]
        if all(min(ends) <= v <= max(ends) for v, ends in zip(place, limits, strict=True)):
            handles |= mark(ax, point.kind, *place)
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.set(xlabel=ax.get_xlabel() or plain(across), ylabel=ax.get_ylabel() or plain(up))
    if legend and handles:
        side_legend(ax, list((legend_entries(ax) | handles).values()), handlelength=2.6)
    return ax
