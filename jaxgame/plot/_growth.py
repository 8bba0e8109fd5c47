"""A figure grows by its legends, so that its axes keep their size. Lengths are in inches.

Pairs are across and up. Legends under one row of axes share a gap, as do those beside one column.
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine


class Need(NamedTuple):
    """The room that one legend takes."""

    ax: Axes | None
    """The axes that it is next to, or None if it is at the figure's edge."""
    way: int
    """0 at the right, and 1 below."""
    length: float
    beyond: float = 0
    """What ticks and labels take between it and the axes."""


def may_grow(figure: Any) -> None:
    """Mark a figure whose size nobody chose."""
    figure._jaxgame_grows = True


def grows(ax: Axes) -> bool:
    """Whether the figure may take any size."""
    return getattr(ax.figure, "_jaxgame_grows", False)


def is_laid_out(figure: Any) -> bool:
    """Whether matplotlib gives each axes' labels and legend the room that they take."""
    return isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine)


def can_make_room(ax: Axes) -> bool:
    """Not round axes that were placed by hand, since only their author knows what may move."""
    figure: Any = ax.get_figure(root=True)
    is_free = is_laid_out(figure)
    if not all(
        a.get_subplotspec() and a.get_in_layout() for a in ([ax] if is_free else figure.axes)
    ):
        return False
    if is_free or (spec := ax.get_subplotspec()) is None:
        return is_free
    engine, grid = figure.get_layout_engine(), spec.get_topmost_subplotspec().get_gridspec()
    is_plain = ax.figure is figure and not grid.locally_modified_subplot_params()  # type: ignore[attr-defined]
    return is_plain and (engine is None or engine.adjust_compatible)


def share_of(spec: Any) -> np.ndarray:
    """The part of its figure that a cell of a grid takes, through any grids round that one."""
    if spec is None:
        return np.ones(2)
    grid = spec.get_gridspec()
    across, up = np.array(grid.get_width_ratios()), np.array(grid.get_height_ratios())
    own = [across[spec.colspan].sum() / across.sum(), up[spec.rowspan].sum() / up.sum()]
    return np.array(own) * share_of(getattr(grid, "_subplot_spec", None))


def make_room(figure: Any, needs: Sequence[Need]) -> None:
    """Grow or shrink the figure, from the room that it made before to what all its legends need."""
    before, size = getattr(figure, "_jaxgame_room", np.zeros(2)), figure.get_size_inches()
    room = np.zeros(2)
    for way in range(2):
        own = [need for need in needs if need.way == way]
        if is_laid_out(figure):
            room[way] = _total(figure, own)
        elif own or before[way]:
            room[way] = _widen_gaps(figure, own, way, before[way])
    figure._jaxgame_room = room
    if (room != before).any():
        figure.set_size_inches(size + room - before)


def _total(figure: Any, needs: Sequence[Need]) -> float:
    """The growth after which the constrained layout leaves no axes smaller."""
    gaps: dict[Any, dict[int, float]] = collections.defaultdict(dict)
    for need in needs:
        if need.ax is None:
            continue
        spec: Any = need.ax.get_subplotspec()
        grid, line = spec.get_gridspec(), (spec.colspan, spec.rowspan)[need.way].stop
        # A grid in a cell or a subfigure gets only that one's share of any growth.
        share = share_of(getattr(grid, "_subplot_spec", None))
        share = (share * need.ax.figure.bbox.size / figure.bbox.size)[need.way]
        is_inner = not np.isclose(share, 1)
        of_grid = gaps[grid if is_inner else None]
        of_grid[line] = max(of_grid.get(line, 0), need.length / share)
    outer = sum(gaps.pop(None, {}).values()) + sum(n.length for n in needs if n.ax is None)
    return outer + max((sum(of_grid.values()) for of_grid in gaps.values()), default=0)


def _widen_gaps(figure: Any, needs: Sequence[Need], way: int, before: float) -> float:
    """With no layout, move the margins by hand. All gaps widen alike. Returns the growth."""
    specs: list[Any] = [need.ax.get_subplotspec() for need in needs]  # type: ignore[union-attr]
    specs = [spec.get_topmost_subplotspec() for spec in specs]
    now, length = figure.subplotpars, figure.get_size_inches()[way]
    # The margin on the legends' side, the other margin, and the gap over the size of a cell.
    near, far, space = (
        (now.bottom, 1 - now.top, now.hspace) if way else (1 - now.right, now.left, now.wspace)
    )
    near, far = near * length, far * length
    count = max((spec.get_gridspec().get_geometry()[1 - way] for spec in specs), default=0)
    counts = figure._jaxgame_lines = getattr(figure, "_jaxgame_lines", [1, 1])
    count = counts[way] = max(count, counts[way])
    cell = (length - near - far) / (count + space * (count - 1))
    near, gap = near - before / count, space * cell - before / count
    more = 0.0
    for need, spec in zip(needs, specs, strict=True):
        is_last = (spec.colspan, spec.rowspan)[way].stop == count
        more = max(more, need.length + need.beyond - (near if is_last else gap))
    length += count * more - before
    near, far, space = (near + more) / length, far / length, (gap + more) / cell
    if way:
        figure.subplots_adjust(bottom=near, top=1 - far, hspace=space)
    else:
        figure.subplots_adjust(right=1 - near, left=far, wspace=space)
    return count * more
