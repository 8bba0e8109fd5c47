"""A view divided among panels, which share their scales and one legend."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, cast

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.ticker import AutoLocator

from jaxgame.common._errors import InputError
from jaxgame.plot import _style as style
from jaxgame.plot._growth import grows
from jaxgame.plot._legend import fills_figure, share_key
from jaxgame.plot._look import Look
from jaxgame.plot._view import View

AnyAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray
"""One axes; or for `row` and `col`, one for each panel."""

# More panels than this along `col` alone go on to another row.
_MOST_ACROSS = 4
# In sizes of the font, what the labels at the side and the bottom of a figure take.
_MARGIN = 4
# A strip's height, as a share of a picture's.
_STRIP = 0.4


class Facets:
    """The axes for a view: one, or with `row` and `col` an array of them."""

    def __init__(self, shown: View, ax: AnyAxes | None, look: Look, is_strip: bool = False):
        self.shown, self.look = shown, look
        width, height = mpl.rcParams["figure.figsize"]
        if not shown.shape:
            self.array = np.array(None, object)
            self.array[()] = one = style.axes(ax)  # type: ignore[arg-type]
            if is_strip and grows(one):
                one.figure.set_figheight(_STRIP * height)  # type: ignore[union-attr]
        elif ax is None or isinstance(ax, Axes):
            self.array = self._divided(style.axes(ax), _STRIP if is_strip else 1, height / width)
        else:
            self.array = np.array(ax, object)
            count = math.prod(shown.shape)
            if self.array.size != count or not all(isinstance(a, Axes) for a in self.array.flat):
                raise InputError(
                    f"There are {count} panels, so `ax` must be {count} matplotlib Axes, or one to "
                    f"divide among them; got {ax!r:.80}."
                )
            self.array = self.array.reshape(shown.shape)
        self.axes: list[Axes] = list(self.array.flat)
        if shown.shape:
            share_key(self.axes)
        for panel, part, _ in self:
            part.label(panel, look)

    def _divided(self, ax: Axes, tallness: float, aspect: float) -> np.ndarray:
        """Panels in the place of `ax`."""
        shape, figure, spec = self.shown.shape, ax.figure, ax.get_subplotspec()
        if spec is None:
            raise InputError("These axes are no subplot, so give one for each panel.")
        count = math.prod(shape)
        rows = shape[0] if self.shown.row else math.ceil(count / _MOST_ACROSS)
        across = math.ceil(count / rows)
        if grows(ax):
            em = mpl.rcParams["font.size"] / 72
            width, margin = figure.bbox.width / figure.dpi, _MARGIN * em
            if across > 1:
                width = max(width, style.PAGE * em * max(1, across / _MOST_ACROSS))
            # Small panels are squarer than one alone, since each has a title.
            high = (width - margin) / across * (aspect if across < 3 else 1) * tallness
            figure.set_size_inches(width, rows * high + margin)  # type: ignore[union-attr]
        ax.remove()
        grid, panels = spec.subgridspec(rows, across), np.empty(count, object)
        for k in range(count):
            panels[k] = figure.add_subplot(grid[k], sharex=panels[0], sharey=panels[0])
        return panels.reshape(shape)

    def __iter__(self) -> Iterator[tuple[Axes, View, tuple[int, ...]]]:
        """Each panel, what it shows, and its index into the view's arrays."""
        for index in np.ndindex(self.shown.shape):
            yield cast(Axes, self.array[index]), self.shown.panel(index), index

    def colour_bar(self, scale: ScalarMappable, label: str, **options: Any) -> Colorbar:
        """One for all panels."""
        owner = self.axes if len(self.axes) > 1 else self.axes[0]
        pad = 0.03 / self.array.shape[-1] if self.array.ndim else 0.04
        return self.axes[0].figure.colorbar(scale, ax=owner, label=label, pad=pad, **options)

    def finish(self, handles: Sequence[Artist] = (), **legend: Any) -> Any:
        """Add the title and the legend, and give what a public function returns."""
        unique = list({handle.get_label(): handle for handle in handles}.values())
        if not self.shown.shape:
            return self.look.finish(self.axes[0], unique, **legend)
        self._keep_outer_labels()
        for ax in self.axes:  # Steps of 2.5 take a further digit, and their labels crowd a panel.
            if isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
                locator.set_params(steps=[1, 2, 5, 10])
        title = self.look.point(self.shown.fixed) if self.look.title is None else self.look.title
        if title and fills_figure(self.axes):
            self.axes[0].figure.suptitle(title, fontsize="medium")
        elif title:
            first = self.axes[0]
            first.set_title(f"{title}\n{first.get_title()}", fontsize="medium")
        self.look.key(self.axes[-1], unique, **legend)
        return self.array

    def _keep_outer_labels(self) -> None:
        specs = [ax.get_subplotspec() for ax in self.axes]
        if None in specs:
            return
        places = [(spec.rowspan.start, spec.colspan.start) for spec in specs]  # type: ignore[union-attr]
        for ax, (row, column) in zip(self.axes, places, strict=True):
            for side, neighbour, siblings in (
                (ax.xaxis, (row + 1, column), ax.get_shared_x_axes()),
                (ax.yaxis, (row, column - 1), ax.get_shared_y_axes()),
            ):
                if neighbour in places:
                    side.label.set_visible(False)
                    if siblings.joined(ax, self.axes[places.index(neighbour)]):
                        side.set_tick_params(which="both", label1On=False)
