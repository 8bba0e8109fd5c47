"""Stochastic runs against time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxgame.common._arguments import between, indices, whole
from jaxgame.common._errors import InputError
from jaxgame.lanes._forks import fork_guard
from jaxgame.plot._style import BLACK, GREY, axes, plain, side_legend, state_colour

if TYPE_CHECKING:
    from jaxgame.stochastic.runs._sample import Sample

# With fewer runs than this, quantiles say little.
_FEWEST_FOR_BANDS = 20
# With more vertices than this, PDF and SVG hold the runs as one image, which keeps the file small.
_RASTER_ABOVE = 20_000
_BAND_ALPHA = 0.18
# Enough times for the deterministic path to look smooth.
_LIMIT_TIMES = 400


@fork_guard
def runs(
    sample: "Sample",
    ax: Axes | None = None,
    *,
    states: Sequence[str] | str | None = None,
    shown: int = 3,
    bands: Sequence[float] = (0.5, 0.9),
    deterministic: bool = True,
) -> Axes:
    """Draw some runs and the quantile bands of all of them, under the deterministic path.

    The bands end where the first run stopped early, and the title counts such runs.

    Args:
        sample: What `jg.sample` returned.
        ax: Where to draw. The default is a new figure.
        states: The states to draw. The default is all.
        shown: How many single runs to draw.
        bands: The share of runs that each central band holds. Bands need 20 runs.
        deterministic: Whether to draw the model's deterministic limit.

    Returns:
        The axes.

    Examples:
        >>> decay = jg.Reactions(lambda t, x, p: [x[0]], [[-1]], ["n"])
        >>> ax = jg.plot.runs(jg.sample(decay, [100], t1=1, runs=20))
        >>> round(float(ax.lines[0].get_ydata()[-1]), 1)  # The deterministic path ends at 100 / e.
        36.8
    """
    if not all(hasattr(sample, name) for name in ("t", "x", "states")) or np.ndim(sample.x) != 3:
        raise InputError(f"Expected the result of `jg.sample`; got {type(sample).__name__}.")
    t, x, names = np.asarray(sample.t), np.asarray(sample.x), list(sample.states)
    columns = indices("state", states, names)
    shares = sorted(between("bands", share, 0, 1) for share in np.atleast_1d(bands).tolist())
    shares = shares if len(x) >= _FEWEST_FOR_BANDS else []
    some = x[: whole("shown", shown, 0)]
    # Runs that were read from a store come without their model.
    limit = _limit(sample) if deterministic and hasattr(sample, "model") and t[-1] > 0 else None

    ax = axes(ax)
    raster = len(t) * len(columns) * (len(some) + 2 * len(shares)) > _RASTER_ABOVE
    for i in columns:
        colour = state_colour(i)
        for share in shares:
            low, high = np.quantile(x[:, :, i], [(1 - share) / 2, (1 + share) / 2], axis=0)
            ax.fill_between(t, low, high, color=colour, alpha=_BAND_ALPHA, lw=0, rasterized=raster)
        lines = [np.column_stack([t, run[:, i]]) for run in some]
        ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.7, rasterized=raster))
        if limit is not None:
            ax.plot(limit[0], limit[1][:, i], "--", color=BLACK, lw=1.2)

    handles: list[Any] = [
        Line2D([], [], color=state_colour(i), label=plain(names[i])) for i in columns
    ]
    for k, share in enumerate(shares):
        # A band is seen through all the wider ones, so its key is as dark as they are together.
        alpha = 1 - (1 - _BAND_ALPHA) ** (len(shares) - k)
        handles.append(Patch(color=GREY, alpha=alpha, lw=0, label=f"{100 * share:g}% of runs"))
    if limit is not None:
        handles.append(Line2D([], [], color=BLACK, ls="--", lw=1.2, label="deterministic"))
    side_legend(ax, handles)
    ax.margins(x=0)
    ax.autoscale_view()
    ax.set(xlabel="time", ylabel="individuals")
    if stopped := np.count_nonzero(np.isnan(x[:, -1, 0])):
        ax.set_title(f"{stopped:,} of {len(x):,} runs stopped early", fontsize="medium")
    return ax


def _limit(sample: "Sample") -> tuple[np.ndarray, np.ndarray]:
    """The deterministic path in counts, as far as it goes."""
    from jaxgame.dynamics._simulate import as_far_as_it_goes  # diffrax is slow to load.

    unit, ts = float(sample.model._unit()), np.linspace(sample.t[0], sample.t[-1], _LIMIT_TIMES)
    x = as_far_as_it_goes(sample.model, sample.x0 / unit, ts[-1], ts).x
    return ts, np.asarray(x) * unit
