"""Pairwise invasibility plots."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, Status
from jaxgame.plot import _style as style
from jaxgame.plot._regions import Region, draw_regions, failures, statuses
from jaxgame.plot._view import At, nearest, view

_NEEDED = ("outcome", "survives", "invasion_rate", "x_max")


def invasibility(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    resident: str,
    mutant: str,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    neutral: float = 1e-6,
) -> Axes:
    """Draw where a rare mutant grows on the resident's attractor, be that a point or a cycle.

    Args:
        ds: A sweep with `Attractor` over the resident's trait and the mutant's, from a start at
            which the mutant is exactly 0.
        ax: Where to draw. The default is a new figure.
        resident: The resident's state. Where it dies out alone, no invasion is shown.
        mutant: The mutant's state.
        x: The axis of the resident's trait. The default is the first.
        y: That of the mutant's. The default is the next.
        at: A value for each further axis.
        neutral: A growth rate counts as zero below this part of the largest in the picture.

    Returns:
        The axes, with the regions named in their legend.

    Examples:
        >>> game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> ds = jg.sweep(game, {"r1": [1, 3], "r2": [1, 2]}, x0=[1, 0])  # It grows if r2 > r1 / 2.
        >>> ax = jg.plot.invasibility(ds, resident="x1", mutant="x2")
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['invades a steady resident', 'fails against a steady resident']
    """
    if not all(name in getattr(ds, "data_vars", ()) for name in _NEEDED):
        raise InputError("Expected the result of `jg.sweep` with the measure `jg.Attractor()`.")
    old, new = (nearest("state", ds["state"].values, name) for name in (resident, mutant))
    shown = view(ds, _NEEDED, x, y, at)
    outcome, survives, rate, most = (shown.data[name].values for name in _NEEDED)
    status, rate = statuses(shown.data), rate[..., new]
    # The codes of `Outcome` put every bounded fate before DIVERGED.
    settled = (status == Status.OK) & (outcome < Outcome.DIVERGED)
    if (most[..., new] > 0)[settled].any():
        raise InputError(
            f"The mutant {mutant!r} is present in this sweep, so its growth is not that of a rare "
            "invader. Start it at 0, in a model in which nothing feeds it."
        )
    living = settled & (survives[..., old] == 1)
    known = living & np.isfinite(rate)
    zero = neutral * abs(rate[known]).max(initial=0)
    grows, shrinks = known & (rate > zero), known & (rate < -zero)
    steady = outcome == Outcome.EQUILIBRIUM
    regions = [
        Region("invades a steady resident", style.BLUE, grows & steady),
        Region("fails against a steady resident", "#CCEEFF", shrinks & steady),
        Region("invades a fluctuating resident", style.VERMILION, grows & ~steady),
        Region("fails against a fluctuating resident", "#FFE0B0", shrinks & ~steady),
        Region("neutral", style.GREY, known & ~grows & ~shrinks),
        Region("resident dies out", style.OUTCOME_COLOURS[Outcome.EXTINCT], settled & ~living),
        Region("unresolved", style.BLACK, (status == Status.OK) & ~known & (living | ~settled)),
        *failures(status, status != Status.OK),
    ]
    ax = style.axes(ax, figsize=(8, 4.8))
    shown.label(ax)
    style.side_legend(ax, draw_regions(ax, shown, [r for r in regions if r.where.any()]))
    return ax
