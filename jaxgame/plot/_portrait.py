"""Phase portraits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgame.analysis.cycles._cycle import Cycle
from jaxgame.analysis.cycles._phase_portrait import phase_portrait, velocities
from jaxgame.analysis.equilibria._faces import Bounds, as_box
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates, own_coordinates
from jaxgame.common._errors import InputError
from jaxgame.common._types import State, States
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import as_starts, checked
from jaxgame.models._model import Model
from jaxgame.models._notation import notation_of_states
from jaxgame.models._space import Kind, Space, contains, kinds
from jaxgame.models.wrappers._entries import by_entry
from jaxgame.plot import _style
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._plane import Plane, nash_marks
from jaxgame.plot._simplex import simplex

# The field is sampled this many times along each axis, so that nullclines look smooth.
_CELLS = 200
# The room left beyond what is drawn, as a part of its spread: on each side of a real state, and
# above an abundance.
_MARGIN, _HEADROOM = 0.4, 0.25
# How many arrows show the direction of flow on a line.
_ARROWS = 10


@fork_guard
def portrait(
    model: Model,
    ax: Axes | None = None,
    *,
    x0: State | States | None = None,
    t1: float | None = None,
    bounds: Bounds | None = None,
    cycles: bool | Cycle | Sequence[Cycle] = True,
    nullclines: bool = True,
    nash: bool = True,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw the flow, the nullclines, the equilibria by kind, and cycles.

    The model must have two independent states; with one, this draws its rate of change. Three
    frequencies are drawn by `simplex`.

    Args:
        model: A model that does not depend on time.
        ax: Where to draw. The default is a new figure.
        x0: A start, or several, to draw trajectories from. The first sets any conserved total.
        t1: How long the trajectories run. The default follows from the eigenvalues.
        bounds: The part to show, as for `equilibria`. The default holds all that is drawn.
        cycles: True to look for cycles around each focus, False, or results of `jg.cycle`.
        nullclines: Whether to draw where each state is at rest.
        nash: Whether to ring the Nash equilibria and ESSs, if the states are a game's shares.
        colors: A colour for a state's nullcline, for `"trajectory"`, or for another legend entry.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes.

    Examples:
        Two competitors that coexist, since each crowds itself more than the other:

        >>> ax = jg.plot.portrait(jg.LotkaVolterra(1, [[1, 0.5], [0.5, 1]]), nullclines=False)
        >>> sorted(text.get_text() for text in ax.get_legend().get_texts())
        ['saddle', 'stable node', 'unstable node']
    """
    model = by_entry(checked(model))
    coords = own_coordinates(model)
    if coords.space == Space.simplex(3) and bounds is None:
        looks: dict[str, Any] = {
            "colors": colors,
            "labels": labels,
            "title": title,
            "legend": legend,
        }
        return simplex(model, x0=x0, t1=t1, cycles=cycles, ax=ax, nash=nash, **looks)
    if coords.size not in (1, 2):
        raise InputError(
            f"A portrait needs one or two independent states, but the model has {coords.size}. "
            "Draw a run with `jg.plot.trajectory`, or four frequencies with `jg.plot.simplex`."
        )
    look = Look(colors, labels, title, legend).learn(model.states, notation_of_states(model))
    starts = as_starts(model, x0)
    totals = coords.totals(starts[0] if len(starts) else None)
    found, paths, orbits = phase_portrait(
        model, coords, starts, t1=t1, cycles=cycles, bounds=bounds
    )
    states = [model.states[i] for i in coords.split()[0]]
    names = [look.axis(state) for state in states]
    shown = [starts, *(p.points for p in found), *paths, *(c.x for c in orbits)]
    window = _window(coords, as_box(model.states, bounds), shown)
    ax = _style.axes(ax)

    lines = [low + (high - low) * (np.arange(_CELLS) + 0.5) / _CELLS for low, high in window]
    x = coords.expand(np.stack(np.meshgrid(*lines), -1).reshape(-1, coords.size), totals)
    velocity = np.where(contains(coords.space, x)[:, None], velocities(model, x), np.nan)
    velocity = coords.reduce(velocity).reshape(*[_CELLS] * coords.size, coords.size)
    if coords.size == 1:
        plane = Plane(ax, lambda x: coords.reduce(x) * np.array([1, 0]), look)
        _phase_line(ax, lines[0], velocity[:, 0])
        ax.set(xlim=window[0], xlabel=names[0], ylabel=f"rate of change of {look.short(states[0])}")
    else:
        plane = Plane(ax, coords.reduce, look)
        plane.flow(lines[0], lines[1], velocity)
        for k, state in enumerate(states if nullclines else ()):
            rate, colour = np.ma.masked_invalid(velocity[..., k]), look.state_colour(state, k)
            if rate.min() < 0 < rate.max():
                ax.contour(
                    *lines, rate, [0], colors=colour, linewidths=_style.scaled(1.3), zorder=2
                )
                name, words = (f"{text} at rest" for text in (look.text(state), look.short(state)))
                plane.draw(name, x[:0], words=words, color=colour, lw=1.3)
        if coords.space == Space.shares(2):
            ax.plot([0, 1], [1, 0], color=_style.BLACK, lw=0.8)
        plane.orbits(paths, orbits)
        ax.set(xlim=window[0], ylim=window[1], xlabel=names[0], ylabel=names[1])
    plane.equilibria(found)
    plane.nash(nash_marks(model, nash))
    return plane.finish()


def _window(coords: Coordinates, box: np.ndarray, shown: Sequence[np.ndarray]) -> np.ndarray:
    """The limits of each axis: the user's, or the space's, or a margin around what is drawn."""
    x = np.concatenate(shown)
    x = x[np.isfinite(x).all(1)]
    x = x if len(x) else np.zeros((1, len(box)))
    kind = kinds(coords.space)
    low, high = np.where(kind == Kind.REAL, x.min(0), 0), x.max(0)
    spread = np.where(high - low > 0, high - low, (high - low).max() or np.abs(x).max() or 1)
    real = kind == Kind.REAL
    top = np.where(kind == Kind.NONNEGATIVE, (1 + _HEADROOM) * spread, 1)
    high = np.where(real, high + _MARGIN * spread, top)
    low = np.where(real, low - _MARGIN * spread, 0)
    low, high = np.where(np.isfinite(box), box, np.stack([low, high], 1)).T
    # A box open on one side may lie clear of all that is drawn.
    high = np.where((high <= low) & np.isinf(box[:, 1]), low + spread, high)
    low = np.where(high <= low, high - spread, low)
    return coords.reduce(np.stack([low, high])).T


def _phase_line(ax: Axes, y: np.ndarray, rate: np.ndarray) -> None:
    """The rate of change of the one independent state `y`, with arrows along its axis."""
    ax.axhline(0, color=_style.GREY, lw=0.8)
    ax.plot(y, rate, color=_style.BLUE)
    some = slice(_CELLS // _ARROWS // 2, None, _CELLS // _ARROWS)
    for marker, moving in ((">", rate[some] > 0), ("<", rate[some] < 0)):
        ax.plot(y[some][moving], np.zeros(moving.sum()), marker, color=_style.GREY, ms=5)
