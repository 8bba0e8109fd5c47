"""Bifurcation diagrams."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxgame.analysis.bifurcations._diagram import Diagram
from jaxgame.common._errors import InputError
from jaxgame.plot import _style as style
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._marks import mark, stretches
from jaxgame.plot._shading import state_index
from jaxgame.plot._style import axes

# The heights of branches are read where they cross this many even divisions of the span. The
# divisions are shifted by a small part of it, off the round values at which poles tend to lie.
_DIVISIONS, _SHIFT = 20, 0.013


def bifurcation_diagram(
    diagram: Diagram,
    ax: Axes | None = None,
    *,
    state: str | int = 0,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw one state against the parameter: solid where stable, dashed where not.

    A branch of cycles is drawn as its least and greatest values, shaded between where stable.

    Args:
        diagram: The result of `jg.bifurcations`.
        ax: Where to draw. The default is a new figure.
        state: The state's name or index.
        colors: A colour for `"equilibrium"`, for `"cycle"`, or for a kind of point.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, with a mark at each bifurcation.

    Examples:
        >>> fold = jg.ODE(lambda t, x, p: p["a"] - x**2, "x", {"a": 1})  # At rest, x = ±√a.
        >>> ax = jg.plot.bifurcation_diagram(jg.bifurcations(fold, "a", (-1, 1)))
        >>> sorted(text.get_text() for text in ax.get_legend().get_texts())
        ['fold', 'stable equilibrium', 'unstable equilibrium']
    """
    if not isinstance(diagram, Diagram):
        raise InputError(f"Expected the result of `jg.bifurcations`; got {type(diagram).__name__}.")
    state = state_index(state, diagram.states)
    look = Look(colors, labels, title, legend).learn(diagram.states, diagram._notation)
    ax = axes(ax)
    handles: dict[str, Artist] = {}
    for branch in diagram.branches:
        usual = style.ORANGE if branch.kind == "cycle" else style.BLUE
        low, high = branch.x_min[:, state], branch.x_max[:, state]
        # A bifurcation's own row is not stable, so one stable end makes a step stable.
        for stable, rows in stretches(branch.stable[1:] | branch.stable[:-1]):
            name = f"{'stable' if stable else 'unstable'} {branch.kind}"
            colour = look.colour(name, branch.kind, branch.kind.upper()) or usual
            label = look.phrase(name, [branch.kind])
            looks: dict[str, Any] = {
                "linestyle": "-" if stable else "--",
                "linewidth": style.scaled(2 if stable else 1.2),
            }
            for edge in (low, high) if branch.kind == "cycle" else (low,):
                line = ax.plot(branch.values[rows], edge[rows], color=colour, label=label, **looks)
                handles[name] = line[0]
            if stable and branch.kind == "cycle":
                envelope = branch.values[rows], low[rows], high[rows]
                ax.fill_between(*envelope, color=colour, alpha=0.15, linewidth=0)
    # In the legend, equilibria come before cycles, and stable before unstable.
    handles = dict(sorted(handles.items(), key=lambda item: (item[0].endswith("cycle"), item[0])))
    for point in diagram.points:
        heights = point.x[None, state] if point.cycle is None else point.cycle.x[:, state]
        handles |= mark(ax, point.kind, [point.value] * 2, [heights.min(), heights.max()], look)
    ax.set(xlim=sorted(diagram.span), ylabel=look.text(diagram.states[state]))
    look.name_axes(ax, diagram.parameter)
    _leave_out_runaways(ax, diagram, state)
    return look.finish(ax, list(handles.values()))


def _leave_out_runaways(ax: Axes, diagram: Diagram, state: int) -> None:
    """A branch that goes to infinity would flatten the rest, so scale to what lasts a while."""
    if not any(
        "without bound" in e and "period" not in e for b in diagram.branches for e in b.ends
    ):
        return
    marks = np.linspace(*diagram.span, _DIVISIONS + 1)[1:-1] + _SHIFT * np.diff(diagram.span)
    heights = [point.x[state] for point in diagram.points]
    for branch in diagram.branches:
        crosses = (np.diff(np.sign(branch.values[:, None] - marks), axis=0) != 0).any(axis=1)
        heights += [*branch.x_min[1:][crosses, state], *branch.x_max[1:][crosses, state]]
    if heights:
        margin = 0.1 * np.ptp(heights) or abs(heights[0]) or 1
        ax.set_ylim(min(heights) - margin, max(heights) + margin)
