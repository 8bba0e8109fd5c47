"""A distribution over counts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from jaxgame.common._arguments import indices, whole
from jaxgame.common._errors import InputError
from jaxgame.plot._style import SEQUENTIAL, axes, plain, side_legend, state_colour

if TYPE_CHECKING:
    from jaxgame.stochastic._stationary import StationaryResult
    from jaxgame.stochastic.exact._master import Distribution

# About the pixels across a picture. A wider range of counts shares bins.
_MAX_BINS = 500
# Counts that are this much rarer than the commonest are left off, on a linear and a log scale.
_FAINT, _FAINT_IN_LOG = 1e-4, 1e-12


def distribution(
    result: "Distribution | StationaryResult",
    ax: Axes | None = None,
    *,
    states: Sequence[str] | str | None = None,
    log: bool = False,
    time_index: int = -1,
) -> Axes:
    """Draw a distribution: a map of two types' counts, or else each type's own as a curve.

    Args:
        result: What `jg.quasi_stationary`, `jg.stationary` or `jg.distribution` returned.
        ax: Where to draw. The default is a new figure.
        states: The types to draw. The default is all, less the last if their total is fixed.
        log: Whether the probability is on a logarithmic scale, which shows the tails.
        time_index: Which of several times.

    Returns:
        The axes. In the limit of rare mutation they hold a bar for each strategy.

    Examples:
        >>> queue = jg.Reactions(lambda t, x, p: [2.0, x[0]], [[1], [-1]], ["n"])
        >>> ax = jg.plot.distribution(jg.stationary(queue, [0]))  # Poisson, with mean 2.
        >>> ax.patches[0].get_data().values[:3].round(3).tolist()
        [0.135, 0.271, 0.271]
    """
    if not all(hasattr(result, name) for name in ("counts", "probability", "states")):
        raise InputError(
            "Expected the result of `jg.quasi_stationary`, `jg.stationary` or `jg.distribution`; "
            f"got {type(result).__name__}."
        )
    names, counts, rows = list(result.states), result.counts, np.atleast_2d(result.probability)
    p = rows[whole("time_index", time_index, -len(rows), len(rows) - 1)]
    columns = indices("state", states, names)
    ax = axes(ax)
    if getattr(result, "invasion", None) is not None:  # Only the pure states have any weight.
        places = np.arange(len(columns))
        ax.bar(places, p[columns], 0.6, color=list(map(state_colour, columns)), log=log)
        ax.set_xticks(places, [plain(names[i]) for i in columns])
        ax.set_ylabel("share of the time")
        return ax
    if states is None and len(names) in (2, 3) and not np.ptp(counts.sum(1)):
        columns.pop()  # The total is fixed, so the last count follows from the others.
    seen = p >= (_FAINT_IN_LOG if log else _FAINT) * p.max()
    edges = [_edges(counts[seen, i]) for i in columns]
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))

    if len(columns) == 2:
        joint = np.histogramdd(counts[:, columns], edges, weights=p)[0].T
        joint /= np.diff(edges[0])[0] * np.diff(edges[1])[0]  # For each state, not each bin.
        top = joint.max()
        image = ax.imshow(
            np.ma.masked_less_equal(joint, 0),
            SEQUENTIAL,
            LogNorm(max(joint[joint > 0].min(), top * _FAINT_IN_LOG), top) if log else Normalize(0),
            aspect="auto",
            interpolation="none",
            origin="lower",
            extent=(edges[0][0], edges[0][-1], edges[1][0], edges[1][-1]),
        )
        ax.figure.colorbar(image, ax=ax, label="probability")
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.set(xlabel=plain(names[columns[0]]), ylabel=plain(names[columns[1]]))
        return ax
    for i, bins in zip(columns, edges, strict=True):
        own = np.histogram(counts[:, i], bins, weights=p)[0] / np.diff(bins)
        ax.stairs(own, bins, color=state_colour(i), label=plain(names[i]), fill=len(columns) == 1)
    label = plain(names[columns[0]]) if len(columns) == 1 else "individuals"
    ax.set(xlabel=label, ylabel="probability", yscale="log" if log else "linear")
    if len(columns) > 1:
        side_legend(ax)
    return ax


def _edges(counts: np.ndarray) -> np.ndarray:
    """Bins of equal whole widths that cover the counts."""
    width = np.ptp(counts) // _MAX_BINS + 1
    return np.arange(counts.min(), counts.max() + width + 1, width) - 0.5
