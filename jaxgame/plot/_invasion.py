"""Who invades whom, when mutation is rare."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError
from jaxgame.models._model import Model
from jaxgame.models._traits import replacement_of
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._style import BLACK, GREY, WHITE, axes, scaled
from jaxgame.stochastic._stationary import StationaryResult, stationary

# A fixation probability within this part of 1 / N is neutral: the rest is rounding.
_NEUTRAL_WITHIN = 1e-9
# Up to so many strategies, there is room for every arrow and for a number on each.
_MOST_IN_FULL = 5
# Past that, so many arrows leave each strategy. With more, they can no longer be followed.
_ARROWS = 2
# The widths, in points, of an arrow whose mutant barely beats drift and of one that surely fixes.
_THINNEST, _THICKEST = 0.3, 2.2
# The middle of an arrow between neighbours lies half this share of its length off the straight.
_MOST_BEND = 0.45


def invasion_graph(
    result: Model | StationaryResult,
    ax: Axes | None = None,
    *,
    arrows: int | None = None,
    strategies: int = 20,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw each strategy with its share of the time, and arrows to the mutants that beat drift.

    An arrow leads from the residents to a mutant whose fixation probability is above the neutral
    1 / N, and is labelled with their ratio. A dashed line joins two that are neutral.

    With more than five strategies, an arrow has its residents' colour, its width shows the ratio,
    and each strategy keeps only those to its likeliest invaders. The legend says what is left out.

    Args:
        result: A `Moran` process, or what `jg.stationary` returned in the limit of rare mutation.
        ax: Where to draw. The default is a new figure.
        arrows: The most arrows and dashed lines that lead from one strategy. The default is all
            for up to five strategies, and otherwise 2.
        strategies: The most strategies to draw. Those with the least time are left out.
        colors: A colour for each strategy, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, with a disc for each strategy.

    Examples:
        >>> neutral = jg.Moran([[1, 4], [2, 3]], size=10, selection=0, states=["hawk", "dove"])
        >>> [text.get_text().split() for text in jg.plot.invasion_graph(neutral).texts]
        [['hawk', '50%'], ['dove', '50%']]
    """
    result = _rare_mutation_limit(result)
    kept = np.sort(np.argsort(-result.x_mean, kind="stable")[: whole("strategies", strategies, 2)])
    n, size = len(kept), result.counts.max()
    in_full, ratio = n <= _MOST_IN_FULL, np.asarray(result.invasion)[np.ix_(kept, kept)] * size
    arrows = (n if in_full else _ARROWS) if arrows is None else whole("arrows", arrows)
    look = Look(colors, labels, title, legend).learn(result.states)
    ax = axes(ax, **({} if in_full else {"figsize": (scaled(6), scaled(6))}))
    nodes = _discs(ax, [result.states[i] for i in kept], result.x_mean[kept], in_full, look)

    neutral, favoured = abs(ratio - 1) < _NEUTRAL_WITHIN, ratio > 1 + _NEUTRAL_WITHIN
    neutral &= neutral.T
    rank = np.argsort(-np.where(neutral | favoured, ratio, 0), kind="stable").argsort()
    shown = (neutral | favoured) & (rank < arrows)
    for i, j in itertools.permutations(range(n), 2):
        start, end = np.array(nodes[i].center), np.array(nodes[j].center)
        ends: dict[str, Any] = {"posA": start, "posB": end}
        ends |= {"patchA": nodes[i], "patchB": nodes[j], "shrinkA": 4, "shrinkB": 4}
        if neutral[i, j] and shown[i, j] and (i < j or not shown[j, i]):
            ax.add_patch(FancyArrowPatch(**ends, arrowstyle="-", color=GREY, ls="--"))
        elif favoured[i, j] and shown[i, j]:
            bend = 0.2 if shown[j, i] else 0.0  # Arrows both ways would lie on one another.
            form: dict[str, Any] = {"arrowstyle": "-|>", "color": BLACK, "lw": scaled(1)}
            form["mutation_scale"] = scaled(16 if in_full else 10)
            if in_full:
                # Off the middle, where the diagonals of a polygon would cross.
                along = end - start
                x, y = start + 0.42 * along + bend / 2 * np.array([along[1], -along[0]])
                box = {"facecolor": WHITE, "lw": 0, "pad": 1.5}
                ax.text(x, y, f"{ratio[i, j]:.3g} / N", ha="center", va="center", bbox=box)
            else:
                form |= {"color": nodes[i].get_facecolor(), "lw": _width(ratio[i, j], size)}
                bend += _inward_bend(start, end)
            ax.add_patch(FancyArrowPatch(**ends, **form, connectionstyle=f"arc3,rad={bend}"))

    notes = []
    if n < len(result.states):
        time = 100 * result.x_mean[kept].sum()
        notes.append(f"{n} of {len(result.states)} strategies,\nwith {time:.3g}% of the time")
    if (shown != (neutral | favoured)).any():
        notes.append(f"the likeliest {arrows} of\neach one's invaders here")
    key = [] if in_full else _key_to_widths(ratio[shown & favoured], size)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return look.finish(ax, key, title="\n\n".join(notes))


def _discs(
    ax: Axes, names: list[str], shares: np.ndarray, in_full: bool, look: Look
) -> list[Circle]:
    """Draw the strategies round a circle, each with its name and share."""
    n = len(names)
    angles = (np.pi if n == 2 else np.pi / 2) + 2 * np.pi * np.arange(n) / n
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    # A disc's area grows with its share, from a speck to a size at which neighbours stay apart.
    radii = min(0.32, 0.8 * np.sin(np.pi / n)) * np.sqrt(0.04 + 0.96 * shares)
    nodes = [
        Circle(tuple(places[i]), radii[i], color=look.state_colour(names[i], i)) for i in range(n)
    ]
    for node, name, share, (x, y) in zip(nodes, names, shares, places, strict=True):
        ax.add_patch(node)
        label, gap = f"{look.text(name)}\n{_percent(share)}", 1.15 * node.radius + 0.05
        if in_full:
            up = 1 if y > 0.1 else -1
            x *= 1.15 if n > 4 else 1
            ax.text(x, y + up * gap, label, ha="center", va="bottom" if up > 0 else "top")
        else:  # Straight outwards, on the side of the label that faces the centre.
            across = ("right", "center", "left")[1 + round(1.4 * x)]
            upward = ("top", "center", "bottom")[1 + round(0.7 * y)]
            ax.text(x * (1 + gap), y * (1 + gap), label, ha=across, va=upward, fontsize="small")
    room = 0.6 if in_full else 0.4
    ax.set(xlim=(-1.5, 1.5), ylim=(places[:, 1].min() - room, places[:, 1].max() + room))
    return nodes


def _percent(share: float) -> str:
    """To three digits, or fewer where a share is too small for them to matter."""
    return f"{100 * share:.{3 if share >= 0.01 else 1}g}%"


def _inward_bend(start: np.ndarray, end: np.ndarray) -> float:
    """How an arrow curves to pass inside the discs between its ends: the shorter, the more."""
    turn = start[0] * end[1] - start[1] * end[0]
    return -_MOST_BEND * np.sign(turn) * (1 + start @ end) / 2


def _width(ratio: float, size: int) -> float:
    """An arrow's width, which rises with the logarithm of the fixation probability."""
    return scaled(_THINNEST + (_THICKEST - _THINNEST) * np.log(ratio) / np.log(size))


def _key_to_widths(ratios: np.ndarray, size: int) -> list[Line2D]:
    """The legend's lines for the weakest and the strongest of the arrows."""
    extremes = {f"{r:.3g} / N": r for r in (ratios.max(), ratios.min())} if ratios.size else {}
    return [
        Line2D([], [], color=BLACK, lw=_width(ratio, size), label=label)
        for label, ratio in extremes.items()
    ]


def _rare_mutation_limit(result: Any) -> StationaryResult:
    if isinstance(result, Model) and replacement_of(result) is not None:
        return stationary(result, method="rare")
    if getattr(result, "invasion", None) is None:
        raise InputError(
            "Expected a `jg.Moran`, or the result of `jg.stationary(model, method='rare')`."
        )
    return result
