"""The dispersion relation of a uniform state."""

import numpy as np
from matplotlib.axes import Axes

from jaxgame.analysis.patterns._dispersion import Dispersion
from jaxgame.common._errors import InputError
from jaxgame.plot import _style as style
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._marks import stretches
from jaxgame.plot._style import axes

# Below its highest point the curve falls without end. So many times the size of its peak, or of its
# start, are shown.
_DEPTH = 3


def dispersion(
    result: Dispersion,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw the growth rate of waves against their wavenumber, dashed where they oscillate.

    Args:
        result: The result of `jg.dispersion`.
        ax: Where to draw. It may hold other such curves. The default is a new figure.
        label: The curve's name in the legend. The default gives the fastest wave's length.
        colors: The curve's colour, under the name `"growth rate"`.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, with a dot on the fastest wave if it grows.

    Examples:
        >>> goods = jg.Spatial(jg.PublicGoods(8, 2.4, 1, 1.2), [1, 10], (128, 128), spacing=3)
        >>> ax = jg.plot.dispersion(jg.dispersion(goods))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['fastest wavelength 27.6']
    """
    if not isinstance(result, Dispersion):
        raise InputError(f"Expected the result of `jg.dispersion`; got {type(result).__name__}.")
    look = Look(colors, labels, title, legend)
    ax, order = axes(ax), np.argsort(result.wavenumber)
    k, growth, turns = (
        result.wavenumber[order],
        result.growth_rate[order],
        result.frequency[order] > 0,
    )
    depth = _DEPTH * max(abs(result.max_growth_rate), abs(growth[0])) or np.inf
    low, high = max(growth.min(), growth.max() - depth), max(growth.max(), 0)
    margin = ax.margins()[1] * (high - low) or 1  # type: ignore[index]
    limits = [low - margin, high + margin, *(ax.get_ylim() if ax.has_data() else ())]
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    is_peak = result.max_growth_rate > 0 and 0 < result.fastest_wavenumber < np.inf
    if label is None and is_peak:
        label = f"fastest wavelength {result.wavelength:.4g}"
    named = None if label is None else look.text(label)
    colour = ax.plot([], [], color=look.colour("growth rate"), label=named)[0].get_color()
    for oscillates, rows in stretches(turns[1:] & turns[:-1]):
        ax.plot(k[rows], growth[rows], color=colour, linestyle="--" if oscillates else "-")
    if is_peak:
        ax.plot(result.fastest_wavenumber, result.max_growth_rate, "o", color=colour)
    ax.margins(x=0)
    ax.set(xlabel=look.text("wavenumber"), ylabel=look.text("growth rate"))
    ax.set_ylim(min(limits), max(limits))
    look.place = look.place or "inside"  # The curve leaves most of the axes empty.
    return look.finish(ax, () if label is None else None)
