"""One population against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgame.common._arguments import indices
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.plot._style import STATE_COLOURS, axes, plain, side_legend, state_colour

_DASHES = ("-", "--", ":")
_MAX_NAMED = len(STATE_COLOURS) * len(_DASHES)
_RASTER_ABOVE = 50_000
_MARK_BELOW = 20


def trajectory(
    result: Any,
    ax: Axes | None = None,
    *,
    states: Sequence[str] | str | None = None,
    log: bool = False,
    legend: bool = True,
) -> Axes:
    """Draw each state against time. If the solve failed, the title says why.

    Args:
        result: What `jg.simulate` returned.
        ax: Where to draw. The default is a new figure.
        states: The states to draw. The default is all.
        log: Whether the states are on a logarithmic scale, which shows rare types.
        legend: Whether to name the states in a legend. More than 30 are never named.

    Returns:
        The axes.
    """
    if not all(hasattr(result, field) for field in ("t", "x", "states")):
        raise InputError(f"Expected the result of `jg.simulate`; got {type(result).__name__}.")
    t, x, names = np.asarray(result.t), np.asarray(result.x), list(result.states)
    if x.ndim != 2:
        raise InputError(
            f"This result holds many trajectories (`x` has shape {x.shape}). "
            "Draw one of them, or use `jg.plot.runs` for stochastic runs."
        )
    chosen = indices("state", states, names)
    ax = axes(ax)
    for index in chosen:
        ax.plot(
            t,
            x[:, index],
            color=state_colour(index),
            linestyle=_DASHES[index // len(STATE_COLOURS) % len(_DASHES)],
            marker="." if len(t) < _MARK_BELOW else "",
            label=plain(names[index]),
            rasterized=len(t) * len(chosen) > _RASTER_ABOVE,
        )
    ax.update_datalim([(time, 1) for time in t[np.isfinite(t)][[0, -1]]], updatey=False)
    ax.margins(x=0)
    ax.set(xlabel="time", ylabel=plain(names[chosen[0]]) if len(chosen) == 1 else "state")
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if legend and 1 < len(chosen) <= _MAX_NAMED:
        side_legend(ax, ncols=1 + (len(chosen) > 15))
    if status := int(getattr(result, "status", Status.OK)):
        reason = Status(status).name.lower().replace("_", " ")
        ax.set_title(f"stopped early: {reason}", fontsize="medium")
    return ax
