"""One population against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxgame.common._arguments import indices
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.plot._style import STATE_COLOURS, axes, plain, side_legend, state_colour

if TYPE_CHECKING:
    from jaxgame.dynamics._simulate import Trajectory

_DASHES = ("-", "--", ":")
# A legend can name as many states as there are looks, and fits half of them in a column.
_MAX_NAMED = len(STATE_COLOURS) * len(_DASHES)
# With more vertices than this, PDF and SVG hold the curves as one image, to keep the file small.
_RASTER_ABOVE = 50_000
# With fewer times than this, each is a dot, since the lines between them are no solution.
_MARK_BELOW = 20


def trajectory(
    result: "Trajectory",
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
        The axes, with a line for each state.

    Examples:
        >>> decay = jg.ODE(lambda t, x, p: -x, "n")
        >>> ax = jg.plot.trajectory(jg.simulate(decay, [1], 2, ts=[0, 1, 2]))
        >>> ax.lines[0].get_ydata().round(3).tolist()  # exp(-t)
        [1.0, 0.368, 0.135]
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
    # Show the whole span that was asked for, even if the states turn to NaN part of the way.
    ax.update_datalim([(time, 1) for time in t[np.isfinite(t)][[0, -1]]], updatey=False)
    ax.margins(x=0)
    ax.set(xlabel="time", ylabel=plain(names[chosen[0]]) if len(chosen) == 1 else "state")
    if log:
        ax.set_yscale("log", nonpositive="mask")
    if legend and 1 < len(chosen) <= _MAX_NAMED:
        side_legend(ax, ncols=2 if len(chosen) > _MAX_NAMED // 2 else 1)
    if status := int(getattr(result, "status", Status.OK)):
        reason = Status(status).name.lower().replace("_", " ")
        ax.set_title(f"stopped early: {reason}", fontsize="medium")
    return ax
