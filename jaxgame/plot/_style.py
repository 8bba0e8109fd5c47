"""Colours and helpers that every plot shares.

Most colours come from the palettes of Okabe and Ito and of Paul Tol, which stay distinct under
the common kinds of colour blindness.
"""

from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import AbstractPathEffect, withStroke

from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome
from jaxgame.common._text import printable
from jaxgame.plot._growth import may_grow

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
CYAN = "#88CCEE"
YELLOW = "#F0E442"
INDIGO = "#332288"
WINE = "#882255"
OLIVE = "#999933"
BLACK = "#000000"
GREY = "#888888"
LIGHT_GREY = "#DDDDDD"
WHITE = "#FFFFFF"
DARK_GREY = "#4D4D4D"

STATE_COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INDIGO, OLIVE, WINE, BLACK)
OUTCOME_COLOURS = {
    Outcome.EQUILIBRIUM: BLUE,
    Outcome.CYCLE: ORANGE,
    Outcome.NEUTRAL: YELLOW,
    Outcome.HETEROCLINIC: PURPLE,
    Outcome.IRREGULAR: VERMILION,
    Outcome.EXTINCT: DARK_GREY,
    Outcome.DIVERGED: "#8C510A",
    Outcome.UNRESOLVED: BLACK,
}
# In neither palette, so that a failed point cannot pass for an outcome.
FAILED = "#FF0055"
UNDECIDED = "#BBA0FF"
INVALID = LIGHT_GREY
PENDING = WHITE
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

# In sizes of the font, the width of a page: 175 mm at 8 points.
PAGE = 62
# In sizes of the font, the length of a line in a legend that shows its dashes.
CURVE_KEY = 2.6
# The opacity of a band round a curve.
BAND_ALPHA = 0.18
# With more dots than this, PDF and SVG hold them as one image, which keeps the file small.
RASTER_ABOVE = 1000
# A curve over fewer values of an axis than this shows each as a dot.
MARK_BELOW = 50


def state_colour(index: int) -> str:
    """The colour of the state with this index."""
    return STATE_COLOURS[index % len(STATE_COLOURS)]


def axes(ax: Axes | None, **figure: Any) -> Axes:
    """The user's `ax`, or that of a new figure made with the options in `figure`."""
    if ax is None:
        import matplotlib.pyplot as plt  # Slow to load, and the commands do without it.

        figure.setdefault("layout", "constrained")
        made = plt.subplots(**figure)[1]
        may_grow(made.figure)
        return made
    if not isinstance(ax, Axes):
        raise InputError(f"`ax` must be one matplotlib Axes; got {ax!r:.80}.")
    return ax


def plain(text: object) -> str:
    """Users' text as a label that shows as typed: `$` starts no formula and `_` hides nothing."""
    label = printable(text)
    if mpl.rcParams["text.parse_math"]:
        label = label.replace("$", r"\$")
    # matplotlib leaves a label that starts with an underscore out of the legend.
    return "\N{ZERO WIDTH SPACE}" + label if label.startswith("_") else label


def legend_font_size() -> float:
    """In points."""
    return FontProperties(size=mpl.rcParams["legend.fontsize"]).get_size_in_points()


def pale_edge(width: float) -> list[AbstractPathEffect]:
    """What keeps a black line of this width in sight on a dark region."""
    solid = {"dash_offset": 0, "dash_list": None}
    return [withStroke(linewidth=1.9 * width, foreground=WHITE, alpha=0.75, dashes=solid)]


def scaled(points: float) -> float:
    """A width or a size that suits matplotlib's default font, made to suit the present one."""
    return points * mpl.rcParams["font.size"] / 10
