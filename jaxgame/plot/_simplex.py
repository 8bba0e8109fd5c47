"""The simplex: a triangle for three frequencies, and from `_tetrahedron` the pictures of four."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxgame.analysis.cycles._cycle import Cycle
from jaxgame.analysis.cycles._phase_portrait import phase_portrait
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.common._arguments import flag
from jaxgame.common._errors import InputError
from jaxgame.common._types import State, States
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import as_starts, checked
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import Space
from jaxgame.plot import _style
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._plane import Plane, nash_marks
from jaxgame.plot._simplex_parts import (
    edge_arrows,
    face_flow,
    name_corner,
    speed_bar,
    speed_colours,
)
from jaxgame.plot._tetrahedron import SAMPLE_STARTS, sample_time, solid, unfolded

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
    speed: bool = True,
    nash: bool = True,
    unfold: bool = False,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw the flow of three frequencies on a triangle, or of four in a tetrahedron.

    Equilibria are marked by kind. An edge has arrows where the flow stays on it. Inside the
    tetrahedron ten short runs show the flow, unless `x0` is given.

    Args:
        model: A model whose space is a simplex of three or four states.
        ax: Where to draw. The default is a new figure, with axes that can be turned for a
            tetrahedron. On plain axes that is seen from one side.
        x0: A start, or several, to draw trajectories from.
        t1: How long the trajectories run. The default follows from the eigenvalues.
        cycles: True to look for cycles around each focus, False, or results of `jg.cycle`.
            Among four frequencies none are looked for.
        speed: Whether to colour the flow by its speed, the length of the vector field.
        nash: Whether to ring the Nash equilibria and ESSs, if the model plays a game. They are
            the game's, and need not be at rest under the model's dynamics.
        unfold: For four frequencies, draw the tetrahedron's four faces side by side instead.
        colors: A colour for `"trajectory"`, or for another entry of the legend.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, with the equilibria and orbits named in their legend.

    Examples:
        >>> ax = jg.plot.simplex(jg.Replicator(-np.eye(3)), cycles=False)  # Rare types do best.
        >>> sorted(text.get_text() for text in ax.get_legend().get_texts())
        ['ESS', 'saddle', 'stable node', 'unstable node']
    """
    model = checked(model)
    space, n, speed = space_of(model), len(model.states), flag("speed", speed)
    if space not in (Space.simplex(3), Space.simplex(4)):
        raise InputError(
            f"A simplex shows three frequencies or four, but the model's space is {space}. "
            "For a `jg.ODE`, pass `space='simplex'`; for two states, use `jg.plot.portrait`."
        )
    if flag("unfold", unfold) and n == 3:
        raise InputError(
            "`unfold` lays out the faces of four frequencies, and the model has three."
        )
    is_solid = n == 4 and not unfold
    if getattr(ax, "name", "") == "3d" and not is_solid:
        raise InputError("This picture is flat, but `ax` has three dimensions. Give plain axes.")
    look = Look(colors, labels, title, legend).learn(model.states)
    starts = as_starts(model, x0)
    if unfold and (starts > 0).all(1).any():
        raise InputError(
            "A start in `x0` has all four types, so it lies on no face. Leave out `unfold`."
        )
    if sampled := is_solid and not len(starts):
        starts, t1 = SAMPLE_STARTS, sample_time(model) if t1 is None else t1
    if n == 4 and isinstance(cycles, bool | np.bool_):
        cycles = False  # The search is for a plane.
    shown = phase_portrait(model, Coordinates(space), starts, t1=t1, cycles=cycles)
    marks = nash_marks(model, nash)

    projection = {"projection": "3d"} if is_solid else None
    ax = _style.axes(ax, subplot_kw=projection)
    if is_solid:
        planes = [solid(ax, model, shown.trajectories if sampled else [], speed, look)]
    else:
        planes = (
            unfolded(ax, model, shown, speed, look) if unfold else [_flat(ax, model, speed, look)]
        )
    for plane in planes:
        plane.orbits([] if sampled else shown.trajectories, shown.cycles)
        plane.equilibria(shown.equilibria)
    for plane in planes:
        plane.nash(marks)
    return planes[0].finish()


def _flat(ax: Axes, model: Model, speed: bool, look: Look) -> Plane:
    """The triangle of three frequencies, with their flow."""
    plane, flow = (
        Plane(ax, lambda x: x @ CORNERS, look),
        face_flow(model, range(3), CORNERS, _CELLS),
    )
    colours = speed_colours(flow.speed) if speed else None
    plane.flow(*flow[:3], speed=flow.speed, colours=colours)
    if colours is not None:
        speed_bar(ax, colours)
    edge_arrows(ax, model, range(3), CORNERS)
    triangle(ax, [look.text(state) for state in model.states])
    return plane


def triangle(ax: Axes, labels: Sequence[str]) -> None:
    """The outline, with each corner named for the type that is alone there."""
    ax.fill(*CORNERS.T, fill=False, edgecolor=_style.BLACK, lw=1, zorder=2)
    for corner, label, up in zip(CORNERS, labels, (-1, -1, 1), strict=True):
        name_corner(ax, label, corner, (0, up))
    ax.set(xlim=(-0.06, 1.06), ylim=(-0.08, 1), aspect="equal")
    ax.set_axis_off()
