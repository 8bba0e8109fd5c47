"""Where a legend goes, so that it hides nothing and does not squeeze its axes.

The figure grows by it. A user chose a figure's width, perhaps for a page, so there it goes below.
Lengths are in inches.
"""

import dataclasses
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.transforms import ScaledTranslation

from jaxgame.plot._growth import Need, can_make_room, grows, is_laid_out, make_room, share_of

PLACES = ("right", "below", "inside")
# A figure narrower than this, in sizes of its font, is for one column, and must get no wider.
_COLUMN = 40
# In a figure that cannot grow, a legend goes beside axes if it takes at most this share of them.
_MOST_BESIDE = 0.25
# In sizes of the font, how much wider than its axes a legend may be where no layout moves them.
_OVERHANG = 3
# A label of more characters is broken into lines.
_LONGEST_LINE = 44
_MOST_COLUMNS = 6
# What may let a legend of more entries than this have two columns, where it would have one.
_TALL, _TIGHT = 3, {"columnspacing": 0.6, "handletextpad": 0.4, "fontsize": "small"}


@dataclasses.dataclass
class Key:
    """The legend that some panels share. Each holds it, so that a later layer can add to it."""

    panels: list[Axes]
    place: str | None = None
    title: str | None = None
    legend: Legend | None = None
    need: Need | None = None


def fills_figure(panels: Sequence[Axes]) -> bool:
    """Whether their figure holds nothing else but colour bars."""
    return all(ax in panels or ax.get_label() == "<colorbar>" for ax in panels[0].figure.axes)


def share_key(panels: Sequence[Axes]) -> Key:
    """Give these panels one legend."""
    key = Key(list(panels))
    for ax in panels:
        ax._jaxgame_key = key  # type: ignore[attr-defined]
    return key


def _key_of(ax: Axes) -> Key:
    key: Key = getattr(ax, "_jaxgame_key", None) or share_key([ax])
    if key.legend not in (*ax.figure.legends, *(panel.get_legend() for panel in key.panels)):
        # The user has cleared or replaced it.
        key.legend, key.title, key.need = ax.get_legend(), None, None
    return key


def legend_entries(ax: Axes) -> dict[str, Artist]:
    """What the legend holds so far, by label, for a picture that is laid over another."""
    entries = {}
    if legend := _key_of(ax).legend:
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
            if handle is not None:
                entries[label := handle.get_label() or text.get_text()] = handle
                handle.set_label(label)
    return entries  # type: ignore[return-value]


def side_legend(
    ax: Axes,
    handles: Sequence[Artist] | None = None,
    place: str | None = None,
    *,
    keep_title: bool = True,
    **options: Any,
) -> None:
    """Give the axes, or the panels that they are among, a legend in place of any that they have."""
    key, figure = _key_of(ax), ax.get_figure(root=True)
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    key.place, key.title = place or key.place, options.pop("title", None) or key.title
    if not keep_title:
        key.title = None
    _take_away(key)
    if handles or key.title:
        _place(key, handles, {"frameon": False, "title": key.title, "alignment": "left"} | options)
    if can_make_room(ax):
        keys = {id(k): k for a in figure.axes if (k := getattr(a, "_jaxgame_key", None))}  # type: ignore[union-attr]
        make_room(figure, [k.need for k in keys.values() if k.need])


def _place(key: Key, handles: Sequence[Artist], options: dict[str, Any]) -> None:
    """Make the legend in its best place, and note the room that it needs."""
    ax, labels = key.panels[-1], [_wrapped(str(handle.get_label())) for handle in handles]
    figure, is_free = ax.figure, can_make_room(ax)
    is_figures = len(key.panels) > 1 and is_laid_out(figure) and fills_figure(key.panels)

    def put(place: str, **more: Any) -> np.ndarray:
        """Make the legend, and give its size."""
        _take_away(key)
        owner, where = _placing(key.panels, place, is_figures)
        key.legend = owner.legend(handles, labels, **options | where | more)
        for copy, handle in zip(key.legend.legend_handles, handles, strict=True):
            if copy is not None:
                copy.set_label(handle.get_label())
        return (
            np.zeros(2) if place == "inside" else key.legend.get_window_extent().size / figure.dpi
        )

    if key.place == "inside" or not (is_free or is_laid_out(figure)):
        put(key.place or "right")
        return
    room, em = _room(key.panels if is_figures else [ax]), mpl.rcParams["font.size"] / 72
    place = key.place
    if place is None and grows(ax):
        is_narrow = mpl.rcParams["figure.figsize"][0] < _COLUMN * em
        place = "below" if is_narrow or is_figures or put("right")[1] > room[1] else "right"
    elif place is None and not is_free:
        size = put("right")
        is_small = size[0] <= _MOST_BESIDE * room[0] and size[1] <= room[1]
        beside, below = size[0] / room[0], _put_below(put, len(labels), room[0] - em)[1] / room[1]
        place = "right" if is_small or beside < below else "below"
    if place == "right":
        # Axes of a fixed shape may not fill their place, and the layout would count on the slack.
        ax.set_anchor("E" if is_free and ax.get_anchor() == "C" else ax.get_anchor())
        need = Need(None if is_figures else ax, 0, put("right")[0] + em, em / 2)
    else:
        size = _put_below(put, len(labels), room[0] - em)
        if is_free and is_laid_out(figure) and not is_figures and size[0] > _width_under(ax):
            # The layout starts from where the axes are, and narrows them by any overhang there.
            _take_away(key)
            root: Any = ax.get_figure(root=True)
            root.get_layout_engine().execute(root)
            size = _put_below(put, len(labels), min(room[0] - em, _width_under(ax)))
        need = Need(None if is_figures else ax, 1, size[1] + em / 2, _labels_depth(ax)[0] + em)
    key.need = need if is_free else None


def _take_away(key: Key) -> None:
    if key.legend is not None:
        key.legend.remove()
    key.legend, key.need = None, None


def _wrapped(label: str) -> str:
    if len(label) <= _LONGEST_LINE or "$" in label or "\n" in label:  # A formula cannot be broken.
        return label
    return textwrap.fill(label, _LONGEST_LINE)


def _room(panels: Sequence[Axes]) -> np.ndarray:
    """The width and height of the part of the figure that is for these panels and their text."""
    figure, spec = panels[0].figure, panels[0].get_subplotspec()
    if spec is None or not is_laid_out(figure):
        return (
            np.array(panels[0].bbox.size) / figure.dpi + _OVERHANG * mpl.rcParams["font.size"] / 72
        )
    return np.array(figure.bbox.size) / figure.dpi * share_of(spec if len(panels) == 1 else None)


def _width_under(ax: Axes) -> float:
    """Of the axes with the labels at their left."""
    across = ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi
    return across + _labels_depth(ax)[1]


def _labels_depth(ax: Axes) -> tuple[float, float]:
    """What the ticks and labels take, below and at the left. No layout changes it."""
    sides = [side.get_tightbbox() if ax.axison else None for side in (ax.xaxis, ax.yaxis)]
    below, left = (
        0 if side is None else max(ax.bbox.p0[k] - side.p0[k], 0) / ax.figure.dpi
        for k, side in zip((1, 0), sides, strict=True)
    )
    return below, left


def _put_below(put: Callable[..., np.ndarray], count: int, width: float) -> np.ndarray:
    """In the fewest rows that fit the width."""
    # Columns differ in width, so more may fit than the widest label suggests.
    most = min(count, _MOST_COLUMNS, int(width / put("below", ncols=1)[0]) + 2)
    tries: list[dict[str, Any]] = [
        {"ncols": math.ceil(count / math.ceil(count / n))} for n in range(most, 1, -1)
    ]
    for options in [*tries, *[{"ncols": 2} | _TIGHT] * (count > _TALL)]:
        if (size := put("below", **options))[0] <= width:
            return size
    return put("below", ncols=1)


def _placing(panels: Sequence[Axes], place: str, is_figures: bool) -> tuple[Any, dict[str, Any]]:
    """What holds the legend, and the options that put it in its place."""
    ax = panels[-1]
    if place == "inside":
        return ax, {"loc": "best", "frameon": True, "edgecolor": "none", "framealpha": 0.85}
    if is_figures:
        return ax.figure, {
            "loc": f"outside {'right upper' if place == 'right' else 'lower center'}"
        }
    if place == "right":
        shift = (0.8 * mpl.rcParams["font.size"] / 72, 0.0)
        where = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    else:
        below, left = _labels_depth(ax)
        is_named = not ax.axison  # A simplex has names under its corners.
        shift = (-left / 2, -below - (0.4 + 0.6 * is_named) * mpl.rcParams["font.size"] / 72)
        where = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    moved = ax.transAxes + ScaledTranslation(*shift, ax.figure.dpi_scale_trans)
    return ax, where | {"bbox_transform": moved, "borderaxespad": 0, "borderpad": 0.2}
