"""The marks of special points, and the stretches of a curve that have one style."""

import itertools
from collections.abc import Iterator
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxgame.plot import _style as style
from jaxgame.plot._look import Look

# For each kind of special point: its label, marker and colour.
MARKS = {
    "hopf": ("Hopf", "o", style.VERMILION),
    "fold": ("fold", "s", style.BLACK),
    "transcritical": ("transcritical", "D", style.GREEN),
    "pitchfork": ("pitchfork", "^", style.INDIGO),
    "node_focus": ("node-focus", ".", style.GREY),
    "turing": ("Turing", "h", style.OLIVE),
    "wave": ("wave", "X", style.SKY),
    "cycle_fold": ("fold of cycles", "s", style.ORANGE),
    "period_doubling": ("period doubling", "v", style.PURPLE),
    "torus": ("torus", "P", style.WINE),
    "bautin": ("Bautin", "o", style.YELLOW),
    "cusp": ("cusp", "^", style.SKY),
    "bogdanov_takens": ("Bogdanov-Takens", "s", style.WHITE),
    "css": ("continuously stable", "o", style.GREEN),
    "branching": ("branching point", "v", style.YELLOW),
    "garden_of_eden": ("Garden of Eden", "s", style.PURPLE),
    "repeller": ("repeller", "X", style.VERMILION),
    "degenerate": ("degenerate", "D", style.GREY),
}


def stretches(labels: Any) -> Iterator[tuple[Any, slice]]:
    """Each stretch of steps with one label, and the rows at their ends."""
    start = 0
    for label, steps in itertools.groupby(labels):
        count = len(list(steps))
        yield label, slice(start, start + count + 1)
        start += count


def mark(ax: Axes, kind: str, x: Any, y: Any, look: Look, **more: Any) -> dict[str, Artist]:
    """Mark a special point, and give its entry for the legend."""
    label, marker, colour = MARKS[kind]
    label, colour = look.label(label, kind) or label, look.colour(label, kind) or colour
    edge = style.BLACK if marker != "." else colour
    looks: dict[str, Any] = {
        "marker": marker,
        "color": colour,
        "markeredgecolor": edge,
        "markeredgewidth": 0.7,
        **more,
    }
    return {label: ax.plot(x, y, linestyle="", label=label, zorder=5, clip_on=False, **looks)[0]}
