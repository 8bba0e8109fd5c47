"""A grid of small panels with common axes. Wells take the places that they have on their plate."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgame.common._errors import InputError
from jaxgame.data._names import ROW_LETTERS, well_of
from jaxgame.plot._style import plain

MAX_PANELS = 384
_PLATES = (2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24)
# Wells that fill less than this share of their plate are drawn side by side.
_LEAST_FILLED = 0.25
# In inches: a panel's width, at most and at least, and the figure's width that sets it in between.
_WIDEST, _NARROWEST, _FIGURE = 3.6, 1.15, 13.0
_ASPECT = 0.78
# In inches: the margins for labels, and the gaps beside a panel and above it, for its title.
_LEFT, _BOTTOM, _TOP, _GAP, _TITLE = 0.75, 0.6, 0.35, 0.12, 0.28


def places(titles: Sequence[str]) -> tuple[tuple[int, int], list[tuple[int, int]]]:
    """The shape of the grid, and each title's row and column."""
    count = len(titles)
    wells = [_place(well) for well in map(well_of, titles) if well]
    if len(set(wells)) == count:
        for shape in _PLATES:
            if (np.max(wells, axis=0) < shape).all():
                if count > _LEAST_FILLED * math.prod(shape) and count >= math.prod(_PLATES[0]):
                    return shape, wells
                break
    rows = 1 if count <= 3 else round(math.sqrt(count * _ASPECT))
    columns = math.ceil(count / rows)
    return (math.ceil(count / columns), columns), [divmod(i, columns) for i in range(count)]


def _place(well: str) -> tuple[int, int]:
    row = well.rstrip("0123456789")
    return ROW_LETTERS.index(row), int(well.removeprefix(row)) - 1


class Panels:
    """A titled panel for each of some conditions.

    Args:
        titles: One for each panel.
        given: The user's axes, which are filled in order, or a figure to fill, or None.

    Attributes:
        grid: All the axes. Those that hold no panel are hidden, unless they are the user's.
        used: The axes of each title.
    """

    def __init__(self, titles: Sequence[str], given: Any):
        if len(titles) > MAX_PANELS:
            raise InputError(
                f"{len(titles):,} panels are past the limit of {MAX_PANELS}. Choose some with "
                "`series=`."
            )
        self._is_ours = given is None or isinstance(given, Figure)
        self._font: dict[str, Any] = {}
        if self._is_ours:
            shape, self._places = places(titles)
            self.grid = self._new_grid(shape, given)
            self.used: list[Axes] = [self.grid[place] for place in self._places]
            for place in set(np.ndindex(shape)) - set(self._places):
                self.grid.item(place).set_visible(False)
        else:
            self.grid = np.atleast_1d(np.array(given, object))
            self.used = list(self.grid.flat[: len(titles)])
            if len(self.used) < len(titles) or not all(isinstance(a, Axes) for a in self.used):
                raise InputError(
                    f"There are {len(titles)} panels to draw, so `ax` must be an array of as many "
                    "matplotlib Axes, or be left out."
                )
        for ax, title in zip(self.used, titles, strict=True):
            # A title with a height of its own saves matplotlib from measuring every tick.
            ax.set_title(plain(title), y=1, pad=3, **self._font)

    def _new_grid(self, shape: tuple[int, int], figure: Figure | None) -> np.ndarray:
        """Laid out by hand, since matplotlib's own layout takes many seconds for a plate."""
        if figure is None:
            import matplotlib.pyplot as plt  # Slow to load, and the commands do without it.

            figure = plt.figure()
        wide = float(np.clip(_FIGURE / shape[1], _NARROWEST, _WIDEST))
        high = _ASPECT * wide
        width, height = _LEFT + shape[1] * wide, _BOTTOM + shape[0] * high + _TOP
        figure.set_size_inches(width, height)
        figure.set_layout_engine("none")
        self._font = {"fontsize": "small" if wide < _WIDEST / 2 else "medium"}
        spacing = {
            "left": _LEFT / width,
            "right": 1 - _GAP / width,
            "bottom": _BOTTOM / height,
            "top": 1 - (_TOP + _TITLE) / height,
            "wspace": _GAP / (wide - _GAP),
            "hspace": _TITLE / (high - _TITLE),
        }
        return figure.subplots(*shape, squeeze=False, gridspec_kw=spacing)

    def finish(self, xlabel: str, ylabel: str, handles: Sequence[Any]) -> None:
        """Give all the same limits, label the outer ones, and add one legend."""
        if not self._is_ours:
            for ax in self.used:
                ax.set(xlabel=xlabel, ylabel=ylabel)
            if handles:
                self.used[0].legend(handles=handles, frameon=False)
            return
        drawn = [ax for ax in self.used if ax.lines]
        x, y = (np.array([ax.viewLim.get_points()[:, i] for ax in drawn]) for i in range(2))
        scale = drawn[0].get_yscale()
        for ax, (row, column) in zip(self.used, self._places, strict=True):
            ax.set(yscale=scale, xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
            lowest = all(r <= row for r, c in self._places if c == column)
            leftmost = all(c >= column for r, c in self._places if r == row)
            ax.tick_params(labelbottom=lowest, labelleft=leftmost, which="both")
            ax.tick_params(labelsize=self._font["fontsize"])
            ax.set_xlabel(xlabel if lowest else "", **self._font)
            ax.set_ylabel(ylabel if leftmost else "", **self._font)
        if handles:
            figure: Any = self.used[0].figure
            figure.legend(handles=handles, loc="upper center", ncols=len(handles), frameon=False)
