"""Who invades whom, when mutation is rare."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from jaxgame.common._errors import InputError
from jaxgame.models._model import Model
from jaxgame.models._traits import replacement_of
from jaxgame.plot._style import BLACK, GREY, WHITE, axes, plain, state_colour
from jaxgame.stochastic._stationary import StationaryResult, stationary

# A fixation probability within this part of 1 / N is neutral: the rest is rounding.
_NEUTRAL_WITHIN = 1e-9


def invasion_graph(result: Model | StationaryResult, ax: Axes | None = None) -> Axes:
    """Draw each strategy with its share of the time, and arrows to the mutants that beat drift.

    An arrow leads from the residents to a mutant whose fixation probability is above the neutral
    1 / N, and is labelled with their ratio. A dashed line joins two that are neutral.

    Args:
        result: A `Moran` process, or what `jg.stationary` returned in the limit of rare mutation.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes, with a disc for each strategy.

    Examples:
        >>> neutral = jg.Moran([[1, 4], [2, 3]], size=10, selection=0, states=["hawk", "dove"])
        >>> [text.get_text().split() for text in jg.plot.invasion_graph(neutral).texts]
        [['hawk', '50%'], ['dove', '50%']]
    """
    result = _rare_mutation_limit(result)
    n, ratio = len(result.states), np.asarray(result.invasion) * result.counts.max()
    angles = (np.pi if n == 2 else np.pi / 2) + 2 * np.pi * np.arange(n) / n
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    # A disc's area grows with its share, from a speck to a size at which neighbours stay apart.
    radii = min(0.32, 0.8 * np.sin(np.pi / n)) * np.sqrt(0.04 + 0.96 * result.x_mean)
    ax = axes(ax)
    nodes = [Circle(tuple(places[i]), radii[i], color=state_colour(i)) for i in range(n)]
    for i, node in enumerate(nodes):
        ax.add_patch(node)
        up = 1 if places[i, 1] > 0.1 else -1
        ax.text(
            places[i, 0] * (1.15 if n > 4 else 1),
            places[i, 1] + up * (radii[i] + 0.04),
            f"{plain(result.states[i])}\n{100 * result.x_mean[i]:.3g}%",
            ha="center",
            va="bottom" if up > 0 else "top",
        )

    neutral, favoured = abs(ratio - 1) < _NEUTRAL_WITHIN, ratio > 1 + _NEUTRAL_WITHIN
    for i, j in itertools.permutations(range(n), 2):
        ends: dict[str, Any] = {"posA": places[i], "posB": places[j]}
        ends |= {"patchA": nodes[i], "patchB": nodes[j], "shrinkA": 4, "shrinkB": 4}
        if neutral[i, j] and neutral[j, i] and i < j:
            ax.add_patch(FancyArrowPatch(**ends, arrowstyle="-", color=GREY, ls="--"))
        elif favoured[i, j]:
            bend = 0.2 if favoured[j, i] else 0.0  # Arrows both ways would lie on one another.
            along = places[j] - places[i]
            look: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 16, "color": BLACK}
            ax.add_patch(FancyArrowPatch(**ends, **look, connectionstyle=f"arc3,rad={bend}"))
            # Off the middle, where the diagonals of a polygon would cross.
            x, y = places[i] + 0.42 * along + bend / 2 * np.array([along[1], -along[0]])
            box = {"facecolor": WHITE, "lw": 0, "pad": 1.5}
            ax.text(x, y, f"{ratio[i, j]:.3g} / N", ha="center", va="center", bbox=box)
    ax.set(xlim=(-1.5, 1.5), ylim=(places[:, 1].min() - 0.6, places[:, 1].max() + 0.6))
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def _rare_mutation_limit(result: Any) -> StationaryResult:
    if isinstance(result, Model) and replacement_of(result) is not None:
        return stationary(result, method="rare")
    if getattr(result, "invasion", None) is None:
        raise InputError(
            "Expected a `jg.Moran`, or the result of `jg.stationary(model, method='rare')`."
        )
    return result
