"""An image whose cells may differ in size, on axes of any scale."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.transforms import Bbox, IdentityTransform


class Cells(AxesImage):
    """`values[row, column]` between the given ascending edges. Masked cells are transparent.

    Each pixel looks up its cell, so the cost is that of the picture and not of the grid, and no
    two labels' colours are ever blended.
    """

    def __init__(self, ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any):
        extent = (x[0], x[-1], y[0], y[-1])
        super().__init__(ax, interpolation="nearest", origin="lower", extent=extent, **style)
        self._edges = (x, y)
        self.set_data(values)
        self.autoscale_None()
        self.set_clip_path(ax.patch)
        ax.add_image(self)

    def look_up(self, x: np.ndarray, y: np.ndarray) -> np.ma.MaskedArray:
        """The values at these places, as [y, x]."""
        values = np.ma.asarray(self.get_array())
        column, row = (np.searchsorted(e, v) - 1 for e, v in zip(self._edges, (x, y), strict=True))
        rows, columns = values.shape
        found = values.take(row, 0, mode="clip").take(column, 1, mode="clip")
        outside = ((row < 0) | (row >= rows))[:, None] | (column < 0) | (column >= columns)
        return np.ma.masked_where(outside, found, copy=False)

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        """What matplotlib draws: a colour for each pixel of the axes, and where to put them."""
        box = Bbox(np.round(self.axes.bbox.get_points() * magnification))
        to_data = self.axes.transData.inverted()

        def centres(side: int) -> np.ndarray:
            """The data's values at the pixels' centres, across (0) or up (1)."""
            pixels = np.arange(*box.get_points()[:, side]) + 0.5
            points = np.tile(box.p0, (len(pixels), 1))
            points[:, side] = pixels
            return to_data.transform(points / magnification)[:, side]

        if min(box.size) < 1:
            return None, 0, 0, None
        image = self.to_rgba(self.look_up(centres(0), centres(1)), self.get_alpha(), bytes=True)
        return image, box.x0 / magnification, box.y0 / magnification, IdentityTransform()

    def get_cursor_data(self, event: Any) -> Any:
        value = self.look_up(np.array([event.xdata]), np.array([event.ydata]))[0, 0]
        return None if value is np.ma.masked else value
