"""Four frequencies: their tetrahedron, and its faces unfolded into one large triangle."""

import functools
import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from jaxgame.analysis.cycles._phase_portrait import PhasePortrait, velocities
from jaxgame.models._model import Model
from jaxgame.models.games._makeups import makeups
from jaxgame.plot import _style
from jaxgame.plot._look import Look
from jaxgame.plot._plane import Plane
from jaxgame.plot._simplex_parts import (
    arrow_head,
    edge_arrows,
    face_flow,
    name_corner,
    speed_bar,
    speed_colours,
)

_HEIGHT = np.sqrt(3) / 2
# The first three states lie as on the triangle, and the fourth above them.
_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0.5, _HEIGHT, 0], [0.5, _HEIGHT / 3, np.sqrt(2 / 3)]])
# From here, in degrees, no corner lies behind an edge. The second is in front.
_ELEVATION, _AZIMUTH = 22, -42
# The room round the tetrahedron, in edges.
_MARGIN = 0.08
# Which way each corner's name is set off, to the right and up.
_NAME_SIDES = np.array([(-1, 0), (0, -1), (1, 0), (0, 1)])

SAMPLE_STARTS = (makeups(2, 4)[0] + 0.5) / 4
"""Ten states spread through the inside: one towards each corner, and one towards each edge."""
# A sample run is drawn for this length, in edges. Longer ones make a tangle.
_SAMPLE_LENGTH = 0.7
# It is given the time to cover so many times that length at a typical speed, since it may slow.
_SAMPLE_TIMES = 5

# The face without the fourth state is in the middle, and the others are folded down from it.
_MIDDLES = np.array([[0.5, _HEIGHT], [1, 0], [1.5, _HEIGHT]]) / 2
_NET: dict[tuple[int, ...], np.ndarray] = {
    (0, 1, 2): _MIDDLES,
    (0, 1, 3): np.array([*_MIDDLES[[0, 1]], [0, 0]]),
    (1, 2, 3): np.array([*_MIDDLES[[1, 2]], [1, 0]]),
    (0, 2, 3): np.array([*_MIDDLES[[0, 2]], [0.5, _HEIGHT]]),
}
# The field is read at this many points each way on a face.
_CELLS = 100
# A share below this puts a state on a face. It is far less than the width of a line.
_ABSENT = 1e-6


def sample_time(model: Model) -> float:
    """How long the runs from `SAMPLE_STARTS` should last."""
    speeds = np.linalg.norm(velocities(model, SAMPLE_STARTS), axis=1)
    moving = speeds[speeds > 0]
    return _SAMPLE_TIMES * _SAMPLE_LENGTH / float(np.median(moving)) if len(moving) else 1.0


def _page() -> np.ndarray:
    """The directions to the right, up, and towards the viewer, as rows."""
    up, round_ = np.radians([_ELEVATION, _AZIMUTH])
    viewer = np.array([np.cos(up) * np.cos(round_), np.cos(up) * np.sin(round_), np.sin(up)])
    right = np.array([-np.sin(round_), np.cos(round_), 0])
    return np.array([right, np.cross(viewer, right), viewer])


def solid(ax: Any, model: Model, samples: list[np.ndarray], speed: bool, look: Look) -> Plane:
    """The outline, with sample runs for the flow. On flat axes it is seen from one side."""
    page, is_3d = _page(), ax.name == "3d"
    corners = _CORNERS if is_3d else _CORNERS @ page[:2].T
    for pair in itertools.combinations(range(4), 2):
        # One edge is at the back. It is thin, since dashes mark an unstable line of equilibria.
        ax.plot(
            *corners[list(pair)].T,
            color=_style.BLACK,
            lw=0.3 if pair == (0, 2) else 1,
            zorder=2,
            clip_on=False,
            in_layout=False,
        )
    edge_arrows(ax, model, range(4), corners, page[2])
    if samples:
        speeds = np.linalg.norm(velocities(model, np.concatenate(samples)), axis=1)
        colours = speed_colours(speeds) if speed else None
        for x, along in zip(samples, np.split(speeds, len(samples)), strict=True):
            _sample_run(ax, x @ corners, along, colours)
        if colours is not None:
            speed_bar(ax, colours)
    for state, corner, (across, up) in zip(model.states, corners, _NAME_SIDES, strict=True):
        if is_3d:
            place = corner + 0.07 * (across * page[0] + up * page[1])
            side = ("right", "center", "left")[across + 1]
            ax.text(*place, look.text(state), ha=side, va="center", in_layout=False)
        else:
            name_corner(ax, look.text(state), corner, (across, up))
    seen = _CORNERS @ page.T
    low, high = seen.min(0) - _MARGIN, seen.max(0) + _MARGIN
    if is_3d:
        ax.computed_zorder = False  # So that equilibria stay on top of lines.
        xlim, ylim, zlim = ((low + high) / 2 @ page)[:, None] + [-0.5, 0.5]
        ax.set(xlim=xlim, ylim=ylim, zlim=zlim)
        ax.set_proj_type("ortho")
        ax.set_box_aspect((1, 1, 1), zoom=1.25)
        ax.view_init(_ELEVATION, _AZIMUTH)
    else:
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return Plane(ax, lambda x: x @ corners, look)


def _sample_run(
    ax: Any, path: np.ndarray, speeds: np.ndarray, colours: ScalarMappable | None
) -> None:
    steps = np.diff(path, axis=0)
    covered = np.cumsum(np.linalg.norm(steps, axis=1))
    shown = covered <= _SAMPLE_LENGTH  # A run that has failed is NaN from there on.
    if not covered[shown].max(initial=0) > _ABSENT:
        return
    colour: Any = np.full(len(path), _style.GREY) if colours is None else colours.to_rgba(speeds)
    segments = np.stack([path[:-1], path[1:]], axis=1)[shown]
    lines: Any = Line3DCollection if path.shape[1] == 3 else LineCollection
    style: dict[str, Any] = {"lw": 1, "zorder": 1, "gid": "flow"}
    ax.add_collection(
        lines(segments, colors=colour[:-1][shown], capstyle="round", in_layout=False, **style),
        autolim=False,
    )
    middle = np.searchsorted(covered[shown], covered[shown][-1] / 2)
    arrow_head(ax, path[middle], steps[middle], _page()[2], color=colour[middle], **style)


def _onto(members: tuple[int, ...], x: np.ndarray) -> np.ndarray:
    """Where states are drawn on one face of the net, with NaN for those that are not on it."""
    on_it = np.delete(x, members, axis=1) < _ABSENT
    return np.where(on_it, x[:, members] @ _NET[members], np.nan)


def unfolded(ax: Axes, model: Model, shown: PhasePortrait, speed: bool, look: Look) -> list[Plane]:
    """The flow on each face. The planes share one legend, and each draws what lies on its face."""
    flows = [face_flow(model, members, corners, _CELLS) for members, corners in _NET.items()]
    colours = speed_colours([flow.speed for flow in flows]) if speed else None
    entries: dict[str, Any] = {}
    planes = [Plane(ax, functools.partial(_onto, members), look, entries) for members in _NET]
    for plane, flow, (members, corners) in zip(planes, flows, _NET.items(), strict=True):
        plane.flow(*flow[:3], density=0.6, speed=flow.speed, colours=colours)
        ax.fill(*corners.T, fill=False, edgecolor=_style.BLACK, lw=1, zorder=2)
        if 3 in members:  # These three faces have all the edges between them.
            edge_arrows(ax, model, members, corners, head=0.7)
            name_corner(ax, look.text(model.states[3]), corners[2], (0, 1 if corners[2, 1] else -1))
    for state, corner, way in zip(model.states, _MIDDLES, [(-1, 0), (0, -1), (1, 0)], strict=False):
        name_corner(ax, look.text(state), corner, way)
    if colours is not None:
        speed_bar(ax, colours)

    notes = []
    if inside := sum(bool((rest.points.min(1) >= _ABSENT).any()) for rest in shown.equilibria):
        notes.append(f"Equilibria inside, not shown: {inside}.")
    if any(flow.leaves for flow in flows):
        notes.append("The flow leaves the faces. Each shows how its three ratios change.")
    if notes:
        ax.text(0.5, -0.11, "\n".join(notes), ha="center", va="top", fontsize="small")
    ax.set(xlim=(-0.06, 1.06), ylim=(-0.1 - 0.05 * len(notes), 0.95), aspect="equal")
    ax.set_axis_off()
    return planes
