"""Regions on the page: their colours, their labels, and their names written inside them."""

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch

from jaxgame.plot import _palette as palette
from jaxgame.plot import _style as style
from jaxgame.plot._cells import Cells
from jaxgame.plot._facets import Facets
from jaxgame.plot._legend import legend_entries, side_legend
from jaxgame.plot._look import Look
from jaxgame.plot._regions import Region

# Room for a name is sought on a raster of this many points each way.
_RASTER = 160
# The room that a name needs, over its own size.
_CLEARANCE = 1.15
# In sizes of its font, the margin all round that is enough. With less, more lines are tried.
_AT_EASE = 0.8


def paint_regions(panels: Facets, regions: Sequence[Region]) -> list[Patch]:
    """Paint the regions, and give a legend's entry for each."""
    if not regions:
        return []
    look = panels.look
    colours = region_colours(regions, look)
    index = np.full(regions[0].where.shape, -1, np.int32)
    for number, region in enumerate(regions):
        index[region.where] = number
    scale = {"cmap": ListedColormap(colours), "norm": Normalize(-0.5, len(regions) - 0.5)}
    for ax, part, place in panels:
        part.paint(ax, np.ma.masked_less(index[place], 0), **scale)
        if part.has_draws and len(part.axes) == 1:
            ax.set_ylabel(look.text("share of the draws"))
    return [
        Patch(
            facecolor=colour, edgecolor=style.GREY, linewidth=0.5, label=region_label(region, look)
        )
        for region, colour in zip(regions, colours, strict=True)
    ]


def _kinds(region: Region) -> tuple[str, ...]:
    """The names that the region shares with others of its outcome."""
    return region.kind, region.kind.lower(), region.label.partition(": ")[0]


def _is_at_rest(region: Region) -> bool:
    """Whether it is one state's lone equilibrium, which has the first right to its colour."""
    return bool(region.alone) and region.kind in ("", "EQUILIBRIUM")


def region_colours(regions: Sequence[Region], look: Look) -> list[str]:
    """The user's colours, then the regions' own where no other is like them, then spare ones."""
    colours = [look.colour(r.label, *[r.alone] * _is_at_rest(r)) for r in regions]

    def taken() -> list[str]:
        return [colour for colour in colours if colour]

    for k, region in enumerate(regions):
        if colours[k] is None and (shared := look.colour(*_kinds(region))):
            # An outcome's further regions must still differ from its first.
            pairs = zip(regions, colours, strict=True)
            is_first = not any(c == shared and _kinds(r) == _kinds(region) for r, c in pairs)
            colours[k] = shared if is_first else palette.unlike(taken(), palette.shades(shared))
        elif colours[k] is None and region.alone and (own := look.colour(region.alone)):
            colours[k] = palette.unlike(taken(), palette.shades(own)) if own in colours else own
    # Failures come last in a legend, and have the first right to their colours.
    for k, region in reversed(list(enumerate(regions))):
        is_fixed = region.colour in (style.PENDING, style.INVALID) and region.colour not in colours
        if colours[k] is None and region.colour:
            # White and light grey both say that nothing is known, so they may be alike.
            rivals = [c for c in taken() if not (is_fixed and c in (style.PENDING, style.INVALID))]
            colours[k] = region.colour if palette.is_free(region.colour, rivals) else None
    for k in range(len(regions)):
        colours[k] = colours[k] or palette.unlike(taken())
    return taken()


def region_label(region: Region, look: Look) -> str:
    """With the user's text for the whole, or else for its outcome and its states."""
    if (whole := look.label(region.label)) is not None:
        return whole
    head, colon, rest = region.label.partition(": ")
    if (kind := look.label(*_kinds(region))) is None:
        return look.phrase(region.label, region.names)
    if not colon and region.names:  # An attractor's name, such as "cycle (2)", goes on.
        return kind + look.phrase(re.sub(r"^(all )?\w+", "", head), region.names)
    return kind + (colon and colon + look.phrase(rest, region.names))


def name_in_place(panels: Facets, handles: Sequence[Patch]) -> None:
    """Write each region's name in it. The legend keeps those that had no room in some panel."""
    figure: Any = panels.axes[0].get_figure(root=True)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    # With less in the legend the axes can only grow, so what fits now will fit then.
    unnamed = set()
    for ax in panels.axes:
        ax.apply_aspect()
        image = next((image for image in ax.images if isinstance(image, Cells)), None)
        if image is None:
            return
        raster, clear = _raster(ax, image)
        present = np.unique(np.ma.asarray(image.get_array()).compressed())
        for number in present:
            if not _write(ax, handles[number], (raster == number) & clear):
                unnamed.add(handles[number].get_label())
    named = {handle.get_label() for handle in handles} - unnamed
    entries = legend_entries(panels.axes[-1])
    if entries:
        left = [handle for label, handle in entries.items() if label not in named]
        has_curves = any(ax.lines for ax in panels.axes)
        side_legend(
            panels.axes[-1],
            left,
            keep_title=bool(left),
            handlelength=style.CURVE_KEY if has_curves else None,
        )


def _raster(ax: Axes, image: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The region at points spread evenly over the axes, and whether no curve or mark is there."""
    even = (np.arange(_RASTER) + 0.5) / _RASTER
    to_data = ax.transAxes + ax.transData.inverted()
    raster = image.look_up(*to_data.transform(np.column_stack([even, even])).T).filled(-1)
    clear = np.ones(raster.shape, bool)
    for line in ax.lines:
        points = to_data.inverted().transform(np.asarray(line.get_xydata())) * _RASTER
        for start, end in itertools.pairwise([*points[:1], *points]):
            along = np.linspace(start, end, 2 * _RASTER)
            column, row = along[((along >= 0) & (along < _RASTER)).all(1)].astype(int).T
            clear[row, column] = False
    return raster, clear


def _layouts(label: str) -> Iterator[tuple[str, int]]:
    """Ways to set a name, from the best: its lines, and its angle."""
    broken = label.replace(": ", ":\n", 1)
    yield from ((text, 0) for text in dict.fromkeys([label, broken]))
    if "$" not in label:
        yield "\n".join(textwrap.fill(p, 12, break_long_words=False) for p in broken.split("\n")), 0
    yield from ((text, 90) for text in dict.fromkeys([label, broken]))


def _write(ax: Axes, handle: Patch, free: np.ndarray) -> bool:
    """Put the name where it has the most room. Returns whether it has enough anywhere."""
    blocked = np.pad(~free, ((1, 0), (1, 0))).cumsum(0).cumsum(1)

    def centres(size: np.ndarray) -> np.ndarray:
        """Of all boxes of this size that lie wholly in the region, as shares of the axes."""
        w, h = np.ceil(size).astype(int).clip(1)
        if max(w, h) > _RASTER:
            return np.zeros((0, 2))
        inside = blocked[h:, w:] - blocked[:-h, w:] - blocked[h:, :-w] + blocked[:-h, :-w] == 0
        return (np.argwhere(inside)[:, ::-1] + [w / 2, h / 2]) / _RASTER

    ink = palette.ink_on(handle.get_facecolor())  # type: ignore[arg-type]
    looks: dict[str, Any] = {"ha": "center", "va": "center", "color": ink, "in_layout": False}
    font = style.legend_font_size()
    # Each round below adds a point of the raster on every side.
    enough = _AT_EASE * font / 72 * ax.figure.dpi * _RASTER / max(ax.bbox.size)
    best: tuple[int, str, int, np.ndarray] | None = None
    for words, angle in _layouts(str(handle.get_label())):
        if best and (angle or best[0] >= enough):  # Upright text is the last resort.
            break
        text = ax.text(0, 0, words, rotation=angle, fontsize=font, transform=ax.transAxes, **looks)
        size = _CLEARANCE * _RASTER * np.divide(text.get_window_extent().size, ax.bbox.size)
        text.remove()
        margin, found = 0, centres(size)
        while len(roomier := centres(size := size + 2)):
            margin, found = margin + 1, roomier
        if len(found) and (best is None or margin > best[0]):
            best = margin, words, angle, found[len(found) // 2]
    if best is None:
        return False
    _, words, angle, centre = best
    # In the data's units, so that it stays in its region after a zoom.
    x, y = ax.transData.inverted().transform(ax.transAxes.transform(centre))
    ax.text(x, y, words, rotation=angle, fontsize=font, clip_on=True, **looks)
    return True
