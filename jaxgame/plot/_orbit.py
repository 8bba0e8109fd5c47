"""Orbit diagrams."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxgame.common._errors import InputError
from jaxgame.plot import _style as style
from jaxgame.plot._regions import mark_failures, statuses
from jaxgame.plot._view import At, view


def orbit_diagram(ds: xr.Dataset, ax: Axes | None = None, *, at: At | None = None) -> Axes:
    """Draw a dot for each maximum or iterate of a state, against one parameter.

    Points without a result are marked along the bottom.

    Args:
        ds: A sweep with `jg.Orbit`.
        ax: Where to draw. The default is a new figure.
        at: A value for each axis but the one to draw.

    Returns:
        The axes.

    Examples:
        >>> logistic = jg.Map(lambda t, x, p: p["r"] * x * (1 - x), ["x"], {"r": 2})
        >>> ds = jg.sweep(logistic, {"r": [2, 2.5]}, x0=[0.3], measure=jg.Orbit(200, count=2))
        >>> jg.plot.orbit_diagram(ds).lines[0].get_ydata().round(3).tolist()  # 1 - 1 / r
        [0.5, 0.5, 0.6, 0.6]
    """
    if "orbit" not in getattr(ds, "data_vars", ()):
        raise InputError("Expected the result of `jg.sweep` with the measure `jg.Orbit(t1)`.")
    shown = view(ds, ["orbit"], at=at)
    if len(shown.axes) > 1:
        other = shown.axes[1]
        raise InputError(
            f"An orbit diagram has one axis. Hold the other fixed, as in "
            f"at={ {other.name: other.values[0].item()} }."
        )
    across, values = shown.axes[0].values, shown.data["orbit"].values
    ax = style.axes(ax)
    shown.label(ax)
    ax.plot(
        across.repeat(values.shape[1]),
        values.ravel(),
        ".",
        color=style.BLACK,
        # Dots are about as wide as the gap between values, so that a branch reads as a line.
        markersize=float(np.clip(600 / len(across), 0.6, 4)),
        markeredgewidth=0,
        rasterized=True,
    )
    ax.margins(x=0.01)
    ax.set_ylabel(style.plain(ds["orbit"].attrs.get("state", "orbit")))
    if handles := mark_failures(ax, across, statuses(shown.data)):
        style.side_legend(ax, handles)
    return ax
