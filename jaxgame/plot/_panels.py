"""A grid of small panels with common axes. Wells take the places that they have on their plate."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator
from matplotlib.transforms import ScaledTranslation

from jaxgame.common._errors import InputError
from jaxgame.data._names import ROW_LETTERS, well_of
from jaxgame.plot._style import PAGE, plain

MAX_PANELS = 384
_PLATES = (2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24)
# Wells that fill less than this share of their plate are drawn side by side.
_LEAST_FILLED = 0.25
# The lengths below are in sizes of the font, so that text is as legible as in any other figure.
# A panel's width at most, and the least that holds the labels of its ticks.
_WIDEST, _NARROWEST = 26, 4.4
_ASPECT = 0.78
# The width of a character of a title, on average.
_CHARACTER = 0.56
# The gap beside a panel, and the height of a line of text with the space round it.
_GAP, _LINE = 0.9, 1.7
# The two side margins together.
_MARGINS = 6
# A plate with more columns than this has them numbered, and its rows lettered, in place of titles.
_MOST_TITLED = 6
_PLATE_GAP = 0.45
# A panel narrower than this has room for only two or three ticks.
_FEW_TICKS = 9


def places(titles: Sequence[str]) -> tuple[tuple[int, int], list[tuple[int, int]], bool]:
    """The shape of the grid, each title's row and column, and whether the grid is a plate."""
    count = len(titles)
    wells = [_place(well) for well in map(well_of, titles) if well]
    if len(set(wells)) == count:
        for shape in _PLATES:
            if (np.max(wells, axis=0) < shape).all():
                if count > _LEAST_FILLED * math.prod(shape) and count >= math.prod(_PLATES[0]):
                    return shape, wells, True
                break
    rows = 1 if count <= 3 else round(math.sqrt(count * _ASPECT))
    columns = math.ceil(count / rows)
    return (math.ceil(count / columns), columns), [divmod(i, columns) for i in range(count)], False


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
        self._is_lettered = False
        if self._is_ours:
            shape, self._places, is_plate = places(titles)
            self._is_lettered = is_plate and shape[1] > _MOST_TITLED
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
            ax.set_title(plain(title), y=1, pad=3, fontsize="medium", visible=not self._is_lettered)

    def _new_grid(self, shape: tuple[int, int], figure: Figure | None) -> np.ndarray:
        """Laid out by hand, since matplotlib's own layout takes many seconds for a plate."""
        if figure is None:
            import matplotlib.pyplot as plt  # Slow to load, and the commands do without it.

            figure = plt.figure()
        figure.set_layout_engine("none")
        return figure.subplots(*shape, squeeze=False)

    def finish(self, xlabel: str, ylabel: str, handles: Sequence[Any], title: str | None) -> None:
        """Give all the same limits, label the outer ones, and add one legend and a title."""
        figure: Any = self.used[0].figure
        if title is not None:
            figure.suptitle(title, fontsize="medium")
        if not self._is_ours:
            for ax in self.used:
                ax.set(xlabel=xlabel, ylabel=ylabel)
            if handles:
                self.used[0].legend(handles=handles, frameon=False)
            return
        drawn = [ax for ax in self.used if ax.lines]
        x, y = (np.array([ax.viewLim.get_points()[:, i] for ax in drawn]) for i in range(2))
        scale, rows = drawn[0].get_yscale(), len(self.grid)
        wide = self._panel_width()
        # Where ticks' labels would meet their neighbours', only every other panel has them.
        every = math.ceil(_NARROWEST / wide)
        for ax, (row, column) in zip(self.used, self._places, strict=True):
            ax.set(yscale=scale, xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
            lowest = all(r <= row for r, c in self._places if c == column)
            leftmost = all(c >= column for r, c in self._places if r == row)
            below, beside = (
                lowest and column % every == 0,
                leftmost and (rows - 1 - row) % every == 0,
            )
            ax.tick_params(labelbottom=below, labelleft=beside, which="both")
            if wide < _FEW_TICKS:
                ax.tick_params(bottom=lowest, left=leftmost, which="both")
                ax.minorticks_off()
                for locator in (ax.xaxis.get_major_locator(), ax.yaxis.get_major_locator()):
                    few = {"nbins": 2} if isinstance(locator, AutoLocator) else {"numticks": 3}
                    locator.set_params(**few)
            else:
                ax.set(xlabel=xlabel if lowest else "", ylabel=ylabel if leftmost else "")
        self._lay_out(wide, (xlabel, ylabel), handles, title)
        if self._is_lettered:
            self._letter()

    def _panel_width(self) -> float:
        """With its gap. The panels fill a page, unless their titles need more."""
        wide = (PAGE - _MARGINS) / self.grid.shape[1]
        if self._is_lettered:
            return wide
        longest = max(len(ax.get_title()) for ax in self.used)
        return min(max(wide, _NARROWEST, _CHARACTER * longest + _GAP), _WIDEST)

    def _lay_out(
        self, wide: float, labels: tuple[str, str], handles: Sequence[Any], title: str | None
    ) -> None:
        """Size the figure and its margins, and fill those."""
        figure: Any = self.used[0].figure
        (rows, columns), em = self.grid.shape, mpl.rcParams["font.size"] / 72
        gap, over = (_PLATE_GAP, _PLATE_GAP) if self._is_lettered else (_GAP, _LINE + _GAP / 2)
        high = (1 if self._is_lettered else _ASPECT) * (wide - gap)
        width = columns * wide + _MARGINS
        heading = 0 if title is None else _LINE * (1 + title.count("\n"))
        top, bottom = heading + _LINE, 2.2 * _LINE
        if handles:
            longest = max(len(handle.get_label()) for handle in handles)
            across = int(np.clip(width // (_CHARACTER * longest + 3 * _LINE), 1, len(handles)))
            legend = figure.legend(handles=handles, loc="lower center", ncols=across, frameon=False)
            bottom += legend.get_window_extent().height / figure.dpi / em + _GAP / 2
        height = top + rows * (high + over) - over + bottom
        figure.set_size_inches(width * em, height * em)
        self._adjust(
            bottom=bottom / height,
            top=1 - top / height,
            hspace=over / high,
            wspace=gap / (wide - gap),
        )
        # The ticks follow from the panels' height, and the left margin from their labels.
        edge = [ax for ax in self.grid[:, 0] if ax in self.used] or self.used[:1]
        boxes = [(ax, ax.yaxis.get_tightbbox()) for ax in (edge[0], edge[-1])]
        left = max(ax.bbox.x0 - box.x0 if box else 0 for ax, box in boxes) / figure.dpi / em
        left += _GAP / 2 + _LINE * (wide < _FEW_TICKS)
        right = _LINE if self._is_lettered else _GAP
        self._adjust(left=left / width, right=1 - right / width)
        if title is not None:
            figure.suptitle(title, y=1 - _GAP / 2 / height, fontsize="medium")
        if wide < _FEW_TICKS:  # One label serves each side.
            middle = (1 + (left - right) / width) / 2, (1 + (bottom - top) / height) / 2
            under = (bottom - 2 * _LINE) / height
            figure.supxlabel(labels[0], x=middle[0], y=under, fontsize="medium")
            figure.supylabel(labels[1], x=_GAP / 3 / width, y=middle[1], fontsize="medium")

    def _adjust(self, **spacing: float) -> None:
        """As `subplots_adjust`, which refuses a figure that once had the constrained layout."""
        self.grid.item(0).get_gridspec().update(**spacing)
        for ax in self.grid.flat:
            ax.set_subplotspec(ax.get_subplotspec())

    def _letter(self) -> None:
        """Number the columns along the top, and letter the rows down the right."""
        figure, pad = self.used[0].figure, 0.35 * mpl.rcParams["font.size"] / 72
        for column, ax in enumerate(self.grid[0], 1):
            above = ax.transAxes + ScaledTranslation(0, pad, figure.dpi_scale_trans)
            figure.text(0.5, 1, str(column), ha="center", va="baseline", transform=above)
        for letter, ax in zip(ROW_LETTERS, self.grid[:, -1], strict=False):
            beside = ax.transAxes + ScaledTranslation(pad, 0, figure.dpi_scale_trans)
            figure.text(1, 0.5, letter, ha="left", va="center", transform=beside)
