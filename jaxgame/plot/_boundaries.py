"""Boundary curves, alone or over a phase diagram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxgame.analysis.bifurcations._boundary_map import Boundary, BoundaryMap
from jaxgame.common._errors import InputError, unknown
from jaxgame.plot import _style as style
from jaxgame.plot._legend import legend_entries
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look, drawn_names
from jaxgame.plot._marks import MARKS, mark, stretches
from jaxgame.plot._style import axes, plain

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
    result: BoundaryMap,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw boundary curves and their special points, alone or over a phase diagram.

    A curve is black where an attractor changes, and grey where its equilibrium is unstable on
    both sides. On axes that already hold a picture, the limits stay and the legend grows.

    Args:
        result: The result of `jg.boundaries`.
        ax: Where to draw, such as the axes that `phase_diagram` returned.
        x: The parameter to draw across. The default is the one that `ax` is labelled with, or
            else the first.
        colors: A colour for a kind of curve or point, such as `"hopf"`, or for a legend's entry.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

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
    look, ax = Look(colors, labels, title, legend).learn(result.states, result._notation), axes(ax)
    # Over another picture, follow the way round that it has the two parameters.
    drawn = drawn_names(ax)
    turned = drawn[0] in (names[1], plain(names[1])) or drawn[1] in (names[0], plain(names[0]))
    names = names[::-1] if (turned if x is None else x == names[1]) else names
    if not any(drawn) or any(look.label(name) for name in names):
        look.name_axes(ax, *names)
    entries = legend_entries(ax) | draw_boundaries(ax, result, names, look)
    return look.finish(ax, list(entries.values()), handlelength=style.CURVE_KEY)


def draw_boundaries(
    ax: Axes, result: BoundaryMap, names: Sequence[str], look: Look
) -> dict[str, Artist]:
    """Draw them over the parameters across and up, and give the legend's entries."""
    (across, up), is_over = names, ax.has_data()
    limits = [ax.get_xlim(), ax.get_ylim()] if is_over else [sorted(result.spans[n]) for n in names]
    width = style.scaled(1.3)
    edge = style.pale_edge(width)
    handles: dict[str, Artist] = {}
    is_faint = False
    for curve in result.curves:
        for (name, stable), rows in stretches(_step_labels(curve)):
            label = look.label(name, curve.kind) or name
            colour = look.colour(name, curve.kind) or style.BLACK
            looks: dict[str, Any] = {"linestyle": _DASHES[name], "linewidth": width, "label": label}
            handles[label] = Line2D([], [], color=colour, **looks)
            if stable:
                looks |= {"color": colour, "zorder": 4, "path_effects": edge if is_over else []}
            else:
                looks |= {"color": style.GREY, "zorder": 3, "linewidth": 0.6 * width}
            ax.plot(curve.values[across][rows], curve.values[up][rows], **looks)
            is_faint |= not stable
    if is_faint:
        label = look.text("between unstable states")
        handles[label] = Line2D([], [], color=style.GREY, linewidth=0.6 * width, label=label)
    for point in result.points:
        place = point.values[across], point.values[up]
        if all(min(ends) <= v <= max(ends) for v, ends in zip(place, limits, strict=True)):
            handles |= mark(ax, point.kind, *place, look, markersize=style.scaled(7))
    ax.set(xlim=limits[0], ylim=limits[1])
    return handles
