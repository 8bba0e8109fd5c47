"""Patches on their network, coloured by their state."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Colormap
from scipy.sparse import csgraph, triu

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers
from jaxgame.models._model import Model, state_shape
from jaxgame.plot import _style as style
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._shading import shading, state_index
from jaxgame.plot._style import axes

if TYPE_CHECKING:
    from jaxgame.dynamics._simulate import Trajectory

# The layout starts from the distances to so many patches (Brandes and Pich's pivot scaling).
_PIVOTS = 50
# Up to so many patches it is then relaxed, in so many rounds of stress majorisation.
_MOST_RELAXED, _ROUNDS = 500, 100
# In square points: the area that all patches share, and the limits for one.
_INK, _AREAS = 6000, (4, 200)


def network(
    patches: Model,
    x: "Trajectory | Numbers",
    ax: Axes | None = None,
    *,
    state: str | int | None = None,
    positions: Numbers | None = None,
    cmap: str | Colormap | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw the patches and their links, with each patch coloured by its state.

    Args:
        patches: A `Patches` model.
        x: A state, as (patch, state); or what `jg.simulate` returned, for its last state.
        ax: Where to draw. The default is a new figure.
        state: The name or index of a state to show on a scale of colour. The default shows which
            type is the most abundant in each patch, or the only state.
        positions: Each patch's place, as (patch, 2). The default keeps linked patches close.
        cmap: A matplotlib colour map, for the scale.
        colors: A colour for each type, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, with a legend or a colour bar.

    Examples:
        >>> pair = jg.Patches(jg.LotkaVolterra(1, [[1, 2], [2, 1]]), [[0, 1], [1, 0]], 0.01)
        >>> ax = jg.plot.network(pair, [[1, 0.1], [0.1, 1]])
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['x1', 'x2']
    """
    links = _links(patches)
    shape, states = state_shape(patches), list(patches.states)
    values = np.asarray(floats("x", getattr(x, "x_end", x)))
    if values.shape != shape:
        raise InputError(f"`x` has shape {values.shape}, but these patches' state has {shape}.")
    places = _layout(links) if positions is None else np.asarray(floats("positions", positions))
    if places.shape != (shape[0], 2) or not np.isfinite(places).all():
        raise InputError(
            f"`positions` must be finite, of shape {(shape[0], 2)}; got {places.shape}."
        )
    index = None if state is None and len(states) > 1 else state_index(state or 0, states)

    look, ax = Look(colors, labels, title, legend).learn(states), axes(ax)
    segments = places[np.column_stack(triu(links).nonzero())]
    many = len(segments) + len(places) > style.RASTER_ABOVE
    ax.add_collection(
        LineCollection(
            list(segments),
            colors=style.GREY,
            linewidths=style.scaled(0.6),
            alpha=0.6,
            rasterized=many,
        )
    )
    area = np.clip(_INK / len(places), *_AREAS) * style.scaled(1) ** 4
    looks: dict[str, Any] = {"s": area, "zorder": 3, "rasterized": many, "clip_on": False}
    if index is None:
        for label, colour, where in _by_abundance(values, states):
            colour = look.colour(label) or colour
            ax.scatter(*places[where].T, color=colour, label=look.text(label), **looks)
    else:
        shade = shading(values[:, index], cmap)
        colours = shade.scale.to_rgba(np.ma.masked_invalid(values[:, index]))
        ax.scatter(*places.T, color=colours, **looks)
        ax.figure.colorbar(shade.scale, ax=ax, label=look.text(states[index]))
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    if index is not None:
        return look.finish(ax)
    return look.finish(ax, None, title="most abundant", markerscale=style.scaled(7) / area**0.5)


def _links(model: Any) -> Any:
    """Which patches are linked, either way, in the model or in one that it wraps."""
    inner = model
    while isinstance(inner, Model) and not hasattr(inner, "network"):
        inner = getattr(inner, "model", None)
    if not isinstance(inner, Model):
        raise InputError(f"Expected a `jg.Patches` model; got {type(model).__name__}.")
    weights = inner.network  # type: ignore[attr-defined]
    return (weights + weights.T) > 0


def _by_abundance(values: np.ndarray, states: list[str]) -> list[tuple[str, str, np.ndarray]]:
    """The groups of patches that occur, each with its label and colour."""
    failed = ~np.isfinite(values).all(1)
    empty = ~values.any(1)
    leader = np.where(failed | empty, -1, values.argmax(1))
    groups = [(name, style.state_colour(i), leader == i) for i, name in enumerate(states)]
    groups += [("none: empty", style.LIGHT_GREY, empty), ("failed", style.FAILED, failed)]
    return [group for group in groups if group[2].any()]


def _layout(links: Any) -> np.ndarray:
    """Places whose distances are near to the numbers of links between the patches."""
    count = links.shape[0]
    is_linked = np.ravel(np.asarray(links.sum(0))) > 0
    if is_linked.any() and not is_linked.all():
        # Kept far from every other patch, lone ones would squeeze the rest. They go in rows below.
        places, kept = np.zeros((count, 2)), np.flatnonzero(is_linked)
        places[kept] = _layout(links.tocsr()[kept][:, kept])
        across = math.ceil(math.sqrt(count))
        step = np.ptp(places[kept], axis=0).max() / across
        row, column = np.divmod(np.arange(count - len(kept)), across)
        places[~is_linked] = places[kept].min(0) + step * np.column_stack([column, -1 - row])
        return places
    relaxed = count <= _MOST_RELAXED
    pivots = np.arange(count) if relaxed else np.linspace(0, count - 1, _PIVOTS).astype(int)
    steps = csgraph.shortest_path(links, unweighted=True, indices=pivots).T
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() + 1
    squares = steps**2 - (steps**2).mean(0)
    left, sizes, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)
    places = np.zeros((count, 2))
    places[:, : min(count, 2)] = left[:, :2] * sizes[:2] ** 0.5
    # Patches with the same distances to all others would fall on one another.
    places += np.random.default_rng(0).normal(0, 1e-3, places.shape)
    if relaxed and count > 1:
        weights = np.divide(1, steps**2, out=np.zeros_like(steps), where=steps > 0)
        solve = np.linalg.pinv(np.diag(weights.sum(1)) - weights)
        for _ in range(_ROUNDS):
            apart = np.hypot(*(part[:, None] - part for part in places.T))
            pull = np.divide(weights * steps, apart, out=np.zeros_like(apart), where=apart > 0)
            places = solve @ (pull.sum(1)[:, None] * places - pull @ places)
    return places
