"""Orbit diagrams."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxgame.common._errors import InputError
from jaxgame.plot import _style as style
from jaxgame.plot._facets import AnyAxes, Facets
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._regions import mark_failures, statuses
from jaxgame.plot._view import At, view


def orbit_diagram(
    ds: xr.Dataset,
    ax: AnyAxes | None = None,
    *,
    at: At | None = None,
    row: str | None = None,
    col: str | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Draw a dot for each maximum or iterate of a state, against one parameter.

    Points without a result are marked along the bottom.

    Args:
        ds: A sweep with `jg.Orbit`.
        ax: Where to draw. The default is a new figure.
        at: A value for each axis but the one to draw.
        row: An axis with a row of panels for each of its values.
        col: One with a column for each.
        colors: A colour for the dots, by the name of their state.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes.
        With `row` or `col`, an array of axes.

    Examples:
        >>> logistic = jg.Map(lambda t, x, p: p["r"] * x * (1 - x), ["x"], {"r": 2})
        >>> ds = jg.sweep(logistic, {"r": [2, 2.5]}, x0=[0.3], measure=jg.Orbit(200, count=2))
        >>> jg.plot.orbit_diagram(ds).lines[0].get_ydata().round(3).tolist()  # 1 - 1 / r
        [0.5, 0.5, 0.6, 0.6]
    """
    if "orbit" not in getattr(ds, "data_vars", ()):
        raise InputError("Expected the result of `jg.sweep` with the measure `jg.Orbit(t1)`.")
    look = Look(colors, labels, title, legend).learn_from(ds)
    shown = view(ds, ["orbit"], at=at, row=row, col=col)
    if len(shown.axes) > 1:
        other = shown.axes[1]
        raise InputError(
            f"An orbit diagram has one axis. Hold the other fixed, as in "
            f"at={ {other.name: other.values[0].item()} }."
        )
    across, state = shown.axes[0].values, ds["orbit"].attrs.get("state", "orbit")
    panels, handles = Facets(shown, ax, look), []
    for panel, part, _ in panels:
        values = part.data["orbit"].values
        panel.plot(
            across.repeat(values.shape[1]),
            values.ravel(),
            ".",
            color=look.colour(state) or style.BLACK,
            # Dots are about as wide as the gap between values, so that a branch reads as a line.
            markersize=float(np.clip(600 / len(across), 0.6, 4)),
            markeredgewidth=0,
            rasterized=True,
        )
        panel.margins(x=0.01)
        panel.set_ylabel(look.label("orbit") or look.text(state))
        handles += mark_failures(panel, across, statuses(part.data), look)
    return panels.finish(handles)
