"""What the triangle, the tetrahedron and its unfolded faces share: flow, edges and speed."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from jaxgame.analysis.cycles._phase_portrait import velocities
from jaxgame.analysis.equilibria._result import NEGLIGIBLE_RATE, stretches
from jaxgame.models._model import Model
from jaxgame.plot import _style

# The field is read at this many points along an edge. Arrows closer than that are not told apart.
_ALONG_AN_EDGE = 200
# A stretch of an edge that is shorter than this part of it has no room for an arrow.
_SHORTEST_STRETCH = 0.04
# An arrow head's length, as a part of the picture's width, and its half width over that length.
_HEAD, _BARB = 0.028, 0.5
# The palest part of the colour map would not show as a thin line on white.
_SPEEDS = ListedColormap(mpl.colormaps["PuBu"](np.linspace(0.3, 1, 128)))


class FaceFlow(NamedTuple):
    """The flow on a triangle, at the points of a rectangular grid. It is NaN outside."""

    across: Float[np.ndarray, " column"]
    up: Float[np.ndarray, " row"]
    velocity: Float[np.ndarray, "row column 2"]
    """In the picture."""
    speed: Float[np.ndarray, "row column"]
    """The length of the vector field."""
    leaves: bool
    """Whether the flow leaves the face anywhere."""


def face_flow(
    model: Model, members: Sequence[int], corners: Float[np.ndarray, "3 2"], cells: int
) -> FaceFlow:
    """The flow among three of the states, which are alone at these corners of the picture."""
    across, up = np.linspace(corners.min(0), corners.max(0), cells).T
    places = np.stack([*np.meshgrid(across, up), np.ones((cells, cells))], -1).reshape(-1, 3)
    shares = places @ np.linalg.inv(np.column_stack([corners, np.ones(3)]))
    x = np.zeros((len(places), len(model.states)))
    x[:, members] = shares
    field = np.where((shares > 0).all(1, keepdims=True), velocities(model, x), np.nan)
    # Where an absent state gains, this is still how the ratios among the three change.
    within = field[:, members] - shares * field[:, members].sum(1, keepdims=True)
    return FaceFlow(
        across,
        up,
        (within @ corners).reshape(cells, cells, 2),
        np.linalg.norm(field, axis=1).reshape(cells, cells),
        leaves=bool((np.delete(field, members, axis=1) > 0).any()),
    )


def speed_colours(speeds: Any) -> ScalarMappable:
    """A scale from rest to the greatest of these speeds."""
    speeds = np.asarray(speeds)
    return ScalarMappable(Normalize(0, speeds[np.isfinite(speeds)].max(initial=0) or 1), _SPEEDS)


def speed_bar(ax: Axes, colours: ScalarMappable) -> None:
    """The key to the speeds, in the upper left corner, which every simplex leaves blank."""
    inset = ax.inset_axes((0.03, 0.62, 0.022, 0.3))
    ax.figure.colorbar(colours, cax=inset).outline.set_visible(False)
    inset.set_title("speed", fontsize="small")
    inset.tick_params(labelsize="small", length=2)
    inset.locator_params(nbins=3)


def arrow_head(
    ax: Axes, at: np.ndarray, way: np.ndarray, viewer: Any = None, head: float = 1, **style: Any
) -> None:
    """An arrow's head in the picture's coordinates. In three dimensions it faces the `viewer`."""
    way = way / np.linalg.norm(way)
    side = np.array([-way[1], way[0]]) if len(way) == 2 else np.cross(way, viewer)
    outline = at + head * _HEAD * np.array(
        [_BARB * side - way / 2, way / 2, -_BARB * side - way / 2]
    )
    ax.plot(*outline.T, solid_joinstyle="miter", clip_on=False, in_layout=False, **style)


def edge_arrows(
    ax: Axes,
    model: Model,
    members: Sequence[int],
    corners: np.ndarray,
    viewer: Any = None,
    head: float = 1,
) -> None:
    """An arrow on each stretch of an edge that the flow follows. Where it leaves, there is none.

    `head` scales the arrows.
    """
    pairs, unit = list(itertools.combinations(range(len(members)), 2)), np.eye(len(model.states))
    part = (np.arange(_ALONG_AN_EDGE)[:, None] + 0.5) / _ALONG_AN_EDGE
    x = np.array([(1 - part) * unit[members[i]] + part * unit[members[j]] for i, j in pairs])
    fields = np.asarray(velocities(model, x.reshape(-1, len(unit)))).reshape(x.shape)
    least = NEGLIGIBLE_RATE * np.abs(fields[np.isfinite(fields)]).max(initial=0)
    for (i, j), states, field in zip(pairs, x, fields, strict=True):
        stays = ((states > 0) | (np.abs(field) <= least)).all(1)
        edge = corners[j] - corners[i]
        for sign in (1, -1):
            for stretch in stretches(stays & (sign * field[:, members[j]] > least)):
                if np.ptp(part[stretch]) >= _SHORTEST_STRETCH:
                    at = corners[i] + part[stretch].mean() * edge
                    style: Any = {
                        "color": _style.BLACK,
                        "lw": _style.scaled(1.5),
                        "zorder": 3,
                        "gid": "edge arrow",
                    }
                    arrow_head(ax, at, sign * edge, viewer, head, **style)


def name_corner(ax: Axes, label: str, corner: np.ndarray, way: tuple[int, int]) -> None:
    """The name of the type that is alone at a corner, set off from it in the direction `way`."""
    across, up = way
    ax.annotate(
        label,
        corner,  # type: ignore[arg-type]
        (_style.scaled(10 * across), _style.scaled(10 * up)),
        textcoords="offset points",
        ha=("right", "center", "left")[across + 1],
        va=("top", "center", "bottom")[up + 1],
    )
