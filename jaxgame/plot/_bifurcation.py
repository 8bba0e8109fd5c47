"""Bifurcation diagrams, and boundary curves to lay over a phase diagram."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxgame.analysis._boundary_map import Boundary, BoundaryMap
from jaxgame.analysis._diagram import Diagram
from jaxgame.common._errors import InputError, unknown
from jaxgame.plot import _style as style
from jaxgame.plot._style import axes, plain, side_legend

_MARKS = {
    "hopf": ("Hopf", "o", style.VERMILION),
    "fold": ("fold", "s", style.BLACK),
    "transcritical": ("transcritical", "D", style.GREEN),
    "pitchfork": ("pitchfork", "^", style.INDIGO),
    "node_focus": ("node-focus", ".", style.GREY),
    "cycle_fold": ("fold of cycles", "s", style.ORANGE),
    "period_doubling": ("period doubling", "v", style.PURPLE),
    "torus": ("torus", "P", style.WINE),
    "bautin": ("Bautin", "o", style.YELLOW),
    "cusp": ("cusp", "^", style.SKY),
    "bogdanov_takens": ("Bogdanov-Takens", "s", style.WHITE),
}
# Curves lie over a phase diagram's colours, so they are dark, and told apart by their dashes.
_DASHES: dict[str, Any] = {
    "Hopf, supercritical": "-",
    "Hopf, subcritical": (0, (4, 1.5)),
    "Hopf, degenerate": (0, (8, 1.5)),
    "fold": (0, (5, 1.2, 1, 1.2)),
    "transcritical": (0, (1, 1.2)),
    "pitchfork": (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    "node-focus": (0, (1, 4)),
}


def _runs(labels: Any) -> Iterator[tuple[Any, slice]]:
    """Each stretch of steps with one label, and the rows at their ends."""
    start = 0
    for label, steps in itertools.groupby(labels):
        count = len(list(steps))
        yield label, slice(start, start + count + 1)
        start += count


def _mark(ax: Axes, kind: str, x: Any, y: Any) -> dict[str, Artist]:
    label, marker, colour = _MARKS[kind]
    edge = style.BLACK if marker != "." else colour
    looks: dict[str, Any] = {
        "marker": marker,
        "color": colour,
        "markeredgecolor": edge,
        "markeredgewidth": 0.7,
    }
    return {label: ax.plot(x, y, linestyle="", label=label, zorder=5, clip_on=False, **looks)[0]}


def bifurcation_diagram(
    diagram: Diagram, ax: Axes | None = None, *, state: str | int = 0, legend: bool = True
) -> Axes:
    """Draw one state against the parameter: solid where stable, dashed where not.

    A branch of cycles is drawn as its least and greatest values, shaded between where stable.

    Args:
        diagram: The result of `jg.bifurcations`.
        ax: Where to draw. The default is a new figure.
        state: The state's name or index.
        legend: Whether to add the legend.

    Returns:
        The axes.
    """
    if not isinstance(diagram, Diagram):
        raise InputError(f"Expected the result of `jg.bifurcations`; got {type(diagram).__name__}.")
    if isinstance(state, str) and state in diagram.states:
        state = diagram.states.index(state)
    if not isinstance(state, int | np.integer) or state not in range(len(diagram.states)):
        raise unknown("state", state, diagram.states)
    ax = axes(ax, figsize=(7.5, 4.8))
    handles: dict[str, Artist] = {}
    for branch in diagram.branches:
        colour = style.ORANGE if branch.kind == "cycle" else style.BLUE
        low, high = branch.x_min[:, state], branch.x_max[:, state]
        # A bifurcation's own row is not stable, so one stable end makes a step stable.
        for stable, rows in _runs(branch.stable[1:] | branch.stable[:-1]):
            label = f"{'stable' if stable else 'unstable'} {branch.kind}"
            looks: dict[str, Any] = {
                "linestyle": "-" if stable else "--",
                "linewidth": 2 if stable else 1.2,
            }
            for edge in (low, high)[: 1 + (branch.kind == "cycle")]:
                line = ax.plot(branch.values[rows], edge[rows], color=colour, label=label, **looks)
                handles[label] = line[0]
            if stable and branch.kind == "cycle":
                envelope = branch.values[rows], low[rows], high[rows]
                ax.fill_between(*envelope, color=colour, alpha=0.15, linewidth=0)
    handles = dict(sorted(handles.items(), key=lambda item: item[0].endswith("cycle")))
    for point in diagram.points:
        heights = point.x[None, state] if point.cycle is None else point.cycle.x[:, state]
        handles |= _mark(ax, point.kind, [point.value] * 2, [heights.min(), heights.max()])
    ax.set(xlim=sorted(diagram.span), xlabel=plain(diagram.parameter))
    ax.set_ylabel(plain(diagram.states[state]))
    _leave_out_runaways(ax, diagram, int(state))
    if legend and handles:
        side_legend(ax, list(handles.values()))
    return ax


def _leave_out_runaways(ax: Axes, diagram: Diagram, state: int) -> None:
    """A branch that goes to infinity would flatten the rest, so scale to what lasts a while."""
    if not any(
        "without bound" in e and "period" not in e for b in diagram.branches for e in b.ends
    ):
        return
    marks = np.linspace(*diagram.span, 21)[1:-1] + 0.013 * np.diff(diagram.span)
    heights = [point.x[state] for point in diagram.points]
    for branch in diagram.branches:
        crosses = (np.diff(np.sign(branch.values[:, None] - marks), axis=0) != 0).any(axis=1)
        heights += [*branch.x_min[1:][crosses, state], *branch.x_max[1:][crosses, state]]
    if heights:
        margin = 0.1 * np.ptp(heights) or abs(heights[0]) or 1
        ax.set_ylim(min(heights) - margin, max(heights) + margin)


def _step_labels(curve: Boundary) -> list[tuple[str, bool]]:
    names = [_MARKS[curve.kind][0]] * (len(curve.stable) - 1)
    if curve.l1 is not None:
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
    """
    if not isinstance(result, BoundaryMap):
        raise InputError(f"Expected the result of `jg.boundaries`; got {type(result).__name__}.")
    names = list(result.spans)
    if x is not None and x not in names:
        raise unknown("parameter", x, names)
    ax = axes(ax, figsize=(7.5, 4.8))
    turned = ax.get_xlabel() == plain(names[1]) or ax.get_ylabel() == plain(names[0])
    across, up = names[::-1] if (turned if x is None else x == names[1]) else names
    limits = [sorted(result.spans[name]) for name in (across, up)]
    if ax.has_data():
        limits = [list(ax.get_xlim()), list(ax.get_ylim())]
    handles: dict[str, Artist] = {}
    for curve in result.curves:
        for (label, stable), rows in _runs(_step_labels(curve)):
            looks: dict[str, Any] = {"linestyle": _DASHES[label], "linewidth": 1.6, "label": label}
            colour, order = (style.BLACK, 4) if stable else (style.GREY, 3)
            points = curve.values[across][rows], curve.values[up][rows]
            ax.plot(*points, color=colour, zorder=order, **looks)
            handles[label] = Line2D([], [], color=style.BLACK, **looks)
    for point in result.points:
        place = point.values[across], point.values[up]
        if all(min(ends) <= v <= max(ends) for v, ends in zip(place, limits, strict=True)):
            handles |= _mark(ax, point.kind, *place)
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.set(xlabel=ax.get_xlabel() or plain(across), ylabel=ax.get_ylabel() or plain(up))
    if legend and handles:
        old = ax.get_legend()
        pairs = zip(old.get_texts(), old.legend_handles, strict=True) if old else ()
        merged: dict[str, Any] = {text.get_text(): handle for text, handle in pairs} | handles
        side_legend(ax, list(merged.values()), labels=list(merged), handlelength=2.6)
    return ax
