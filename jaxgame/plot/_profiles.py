"""Profile likelihoods."""

import json
import math
from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes

from jaxgame.common._arguments import indices
from jaxgame.common._errors import InputError
from jaxgame.fitting._result import Fit
from jaxgame.plot import _style as style
from jaxgame.plot._fit import checked_fit
from jaxgame.plot._look import Labels, Look
from jaxgame.plot._style import axes

# Six panels by six fill a screen.
_MAX_PROFILES = 36
# A positive parameter whose profile spans more than this ratio is drawn on a log scale.
_WIDE_RATIO = 50
# The height of a panel, in units of the test's threshold, which is what the eye must find.
_HEIGHT = 1.6


def profiles(
    result: Fit | xr.Dataset,
    ax: Axes | None = None,
    *,
    parameters: str | Sequence[str] | None = None,
    labels: Labels | None = None,
) -> Axes:
    """Draw profile likelihoods. The interval is where a curve lies below the dashed line.

    Args:
        result: A fit, or what its `profile` returned.
        ax: Where to draw. With several parameters, it is divided into a panel for each.
        parameters: Which ones. The default is all.
        labels: Text in place of names, with mathematics between dollar signs.

    Returns:
        The axes. With several parameters, the panels are its `child_axes`.

    Examples:
        >>> import pandas as pd
        >>> line = jg.ODE(lambda t, x, p: p["speed"], "x", {"speed": 1.0})
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "x": [0, 2.3, 4, 5.9]})
        >>> fit = jg.fit(line, data, starts=1)  # The least-squares slope is 28 / 14.
        >>> curve, threshold, ends = jg.plot.profiles(fit).lines
        >>> round(float(np.mean(ends.get_xdata())), 2)  # In a linear model the ends lie evenly.
        2.0
    """
    if isinstance(result, xr.Dataset) and "statistic" in result:
        found = result.isel(parameter=indices("parameter", parameters, result["parameter"].values))
    else:
        found = checked_fit(result).profile(parameters)
    look = Look(labels=labels).learn((), json.loads(found.attrs.get("notation", "{}")))
    count = found.sizes["parameter"]
    if count > _MAX_PROFILES:
        raise InputError(f"{count} profiles are too many to draw. Choose some with `parameters=`.")
    across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    ax = axes(ax, figsize=(style.scaled(1.5 + 2.3 * across), style.scaled(1 + 2 * down)))
    if count > 1:
        ax.set_axis_off()
    threshold = found.attrs["threshold"]
    for i in range(count):
        row, column = divmod(i, across)
        # Each panel leaves room at its left and below it for its labels.
        box = ((column + 0.1) / across, (down - row - 0.75) / down, 0.85 / across, 0.72 / down)
        panel = ax.inset_axes(box) if count > 1 else ax
        one = found.isel(parameter=i)
        panel.plot(one["value"], one["statistic"], color=style.BLUE)
        panel.axhline(threshold, color=style.GREY, linestyle="--", linewidth=0.8)
        panel.plot([one["low"], one["high"]], [threshold] * 2, "o", color=style.BLUE, markersize=4)
        panel.set(xlabel=look.axis(one["parameter"].item()), ylim=(0, _HEIGHT * threshold))
        if one["value"].min() > 0 and one["value"].max() > _WIDE_RATIO * one["value"].min():
            panel.set_xscale("log")
        else:
            panel.locator_params(axis="x", nbins=4)
        if column == 0:
            panel.set_ylabel(look.text("likelihood-ratio χ²"))
    return look.finish(ax)
