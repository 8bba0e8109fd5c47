"""One population against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxgame.common._arguments import indices
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._style import STATE_COLOURS, axes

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
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw each state against time. If the solve failed, the title says why.

    Args:
        result: What `jg.simulate` returned.
        ax: Where to draw. The default is a new figure.
        states: The states to draw. The default is all.
        log: Whether the states are on a logarithmic scale, which shows rare types.
        colors: A colour for each state, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`. More than 30
            states are never named.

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
    if x.ndim > 2 and getattr(result, "_cell_dims", None):
        raise InputError(
            f"This run has states on many cells or patches (`x` has shape {x.shape}). Draw it with "
            "`jg.plot.space_time`, `jg.plot.snapshots` or `jg.plot.network`."
        )
    if x.ndim != 2:
        raise InputError(
            f"This result holds many trajectories (`x` has shape {x.shape}). "
            "Draw one of them, or use `jg.plot.runs` for stochastic runs."
        )
    status = Status(int(getattr(result, "status", Status.OK)))
    if not status and t.size and (end := float(getattr(result, "t_end", np.inf))) < t.max():
        # An event stopped the run, so the curves end at the event, and so does the axis.
        t, x = np.append(t[t < end], end), np.vstack([x[t < end], result.x_end])
    chosen = indices("state", states, names)
    look, ax = Look(colors, labels, title, legend).learn(names), axes(ax)
    for index in chosen:
        ax.plot(
            t,
            x[:, index],
            color=look.state_colour(names[index], index),
            linestyle=_DASHES[index // len(STATE_COLOURS) % len(_DASHES)],
            marker="." if len(t) < _MARK_BELOW else "",
            label=look.text(names[index]),
            rasterized=len(t) * len(chosen) > _RASTER_ABOVE,
        )
    # Show the whole span that was asked for, even if the states turn to NaN part of the way.
    ax.update_datalim([(time, 1) for time in t[np.isfinite(t)][[0, -1]]], updatey=False)
    ax.margins(x=0)
    ax.set(
        xlabel=look.text("time"),
        ylabel=look.text(names[chosen[0]] if len(chosen) == 1 else "state"),
    )
    if log:
        ax.set_yscale("log", nonpositive="mask")
    caveat = f"stopped early: {status.name.lower().replace('_', ' ')}" if status else ""
    handles = None if 1 < len(chosen) <= _MAX_NAMED else ()
    return look.finish(ax, handles, caveat, ncols=2 if len(chosen) > _MAX_NAMED // 2 else 1)
