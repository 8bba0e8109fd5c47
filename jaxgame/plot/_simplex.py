"""The triangle of three frequencies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgame.analysis.cycles._cycle import Cycle
from jaxgame.analysis.cycles._phase_portrait import phase_portrait, velocities
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.common._errors import InputError
from jaxgame.common._types import State, States
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import as_starts, checked
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import Space
from jaxgame.plot import _style
from jaxgame.plot._plane import Plane

# Frequencies `x` are drawn at `x @ CORNERS`: they are barycentric coordinates.
CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
# The field is read at this many points each way, and streamlines interpolate between them.
_CELLS = 200


@fork_guard
def simplex(
    model: Model,
    ax: Axes | None = None,
    *,
    x0: State | States | None = None,
    t1: float | None = None,
    cycles: bool | Cycle | Sequence[Cycle] = True,
    legend: bool = True,
) -> Axes:
    """Draw the flow of three frequencies on a triangle, with equilibria by kind and cycles.

    Args:
        model: A model whose space is a simplex of three states.
        ax: Where to draw. The default is a new figure.
        x0: A start, or several, to draw trajectories from.
        t1: How long the trajectories run. The default follows from the eigenvalues.
        cycles: True to look for cycles around each focus, False, or results of `jg.cycle`.
        legend: Whether to add the legend.

    Returns:
        The axes, with the equilibria and orbits named in their legend.

    Examples:
        >>> ax = jg.plot.simplex(jg.Replicator(-np.eye(3)), cycles=False)  # Rare types do best.
        >>> sorted(text.get_text() for text in ax.get_legend().get_texts())
        ['saddle', 'stable node', 'unstable node']
    """
    model = checked(model)
    if space_of(model) != Space.simplex(3):
        raise InputError(
            f"A simplex shows three frequencies, but the model's space is {space_of(model)}. "
            "For a `jg.ODE`, pass `space='simplex'`; for two states, use `jg.plot.portrait`."
        )
    starts = as_starts(model, x0)
    coords = Coordinates(space_of(model))
    found, paths, orbits = phase_portrait(model, coords, starts, t1=t1, cycles=cycles)
    ax = _style.axes(ax)

    # Streamlines need a rectangular grid. Find the frequencies at its points, and blank those that
    # lie outside the triangle.
    across, up = np.linspace(0, 1, _CELLS), np.linspace(0, CORNERS[2, 1], _CELLS)
    places = np.stack([*np.meshgrid(across, up), np.ones((_CELLS, _CELLS))], -1).reshape(-1, 3)
    x = places @ np.linalg.inv(np.column_stack([CORNERS, np.ones(3)]))
    velocity = np.where((x > 0).all(1, keepdims=True), velocities(model, x), np.nan) @ CORNERS
    plane = Plane(ax, lambda x: x @ CORNERS)
    plane.flow(across, up, velocity.reshape(_CELLS, _CELLS, 2))
    plane.orbits(paths, orbits)
    plane.equilibria(found)
    triangle(ax, model.states)
    if legend:
        plane.legend()
    return ax


def triangle(ax: Axes, states: Sequence[str]) -> None:
    """The outline, with each corner named for the type that is alone there."""
    ax.fill(*CORNERS.T, fill=False, edgecolor=_style.BLACK, lw=1, zorder=2)
    for corner, state, rise in zip(CORNERS, states, (-9, -9, 9), strict=True):
        place: dict[str, Any] = {"ha": "center", "va": "bottom" if rise > 0 else "top"}
        ax.annotate(_style.plain(state), corner, (0, rise), textcoords="offset points", **place)
    ax.set(xlim=(-0.06, 1.06), ylim=(-0.08, 0.95), aspect="equal")
    ax.set_axis_off()
