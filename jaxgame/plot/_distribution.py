"""A distribution over counts, or of the states of many runs."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from jaxgame.common._arguments import indices, whole
from jaxgame.common._errors import InputError
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._runs import holds_counts, is_sample, mean_over_cells
from jaxgame.plot._style import SEQUENTIAL, axes

if TYPE_CHECKING:
    from jaxgame.stochastic._stationary import StationaryResult
    from jaxgame.stochastic.exact._master import Distribution
    from jaxgame.stochastic.runs._sample import Sample

# About the pixels across a picture. A wider range of counts shares bins.
_MAX_BINS = 500
# Values that agree to this share of their size differ by rounding alone.
_ALIKE = 1e-9
# Counts that are this much rarer than the commonest are left off, on a linear and a log scale.
_FAINT, _FAINT_IN_LOG = 1e-4, 1e-12


def distribution(
    result: "Distribution | StationaryResult | Sample",
    ax: Axes | None = None,
    *,
    states: Sequence[str] | str | None = None,
    log: bool = False,
    time_index: int = -1,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw a distribution: a map of two types' counts, or else each type's own as a curve.

    Of runs it draws a histogram for each state, or for its mean over any cells. The title counts
    the runs that have stopped early, which are in no bin.

    Args:
        result: What `jg.quasi_stationary`, `jg.stationary`, `jg.distribution` or `jg.sample`
            returned.
        ax: Where to draw. The default is a new figure.
        states: The types to draw. The default is all, less the last if their total is fixed.
        log: Whether the probability is on a logarithmic scale, which shows the tails.
        time_index: Which of several times.
        colors: A colour for each state, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes. In the limit of rare mutation they hold a bar for each strategy.

    Examples:
        >>> queue = jg.Reactions(lambda t, x, p: [2.0, x[0]], [[1], [-1]], ["n"])
        >>> ax = jg.plot.distribution(jg.stationary(queue, [0]))  # Poisson, with mean 2.
        >>> ax.patches[0].get_data().values[:3].round(3).tolist()
        [0.135, 0.271, 0.271]
    """
    look = Look(colors, labels, title, legend).learn(getattr(result, "states", ()))
    if is_sample(result):
        return _of_runs(result, ax, states, log, time_index, look)
    return _of_counts(result, ax, states, log, time_index, look)


def _of_runs(
    sample: Any, ax: Axes | None, states: Any, log: bool, time_index: int, look: Look
) -> Axes:
    names, row = (
        list(sample.states),
        whole("time_index", time_index, -len(sample.t), len(sample.t) - 1),
    )
    x, columns = mean_over_cells(sample.x[:, row], 1), indices("state", states, names)
    going = x[~np.isnan(x).any(1)]
    if not len(going):
        raise InputError("Every run has stopped by this time. Choose an earlier `time_index`.")
    are_counts, ax = holds_counts(sample), axes(ax)
    # Rice's rule, whose bins balance the noise in each against the detail that it hides.
    bins = min(math.ceil(2 * len(going) ** (1 / 3)), _MAX_BINS)
    for i in columns:
        values = going[:, i]
        edges = _edges(values.round(), bins) if are_counts else _even_edges(values, bins)
        density = np.histogram(values, edges)[0] / np.diff(edges) / len(x)
        ax.stairs(
            density,
            edges,
            color=look.state_colour(names[i], i),
            label=look.text(names[i]),
            fill=len(columns) == 1,
        )
    several = "individuals" if are_counts else "state"
    ax.set(
        xlabel=look.text(names[columns[0]]) if len(columns) == 1 else look.text(several),
        ylabel=look.text("probability" if are_counts else "probability density"),
        yscale="log" if log else "linear",
    )
    stopped = len(x) - len(going)
    caveat = f"{stopped:,} of {len(x):,} runs stopped early" if stopped else ""
    return look.finish(ax, None if len(columns) > 1 else (), caveat)


def _of_counts(
    result: Any, ax: Axes | None, states: Any, log: bool, time_index: int, look: Look
) -> Axes:
    if not all(hasattr(result, name) for name in ("counts", "probability", "states")):
        raise InputError(
            "Expected the result of `jg.quasi_stationary`, `jg.stationary`, `jg.distribution` or "
            f"`jg.sample`; got {type(result).__name__}."
        )
    names, counts, rows = list(result.states), result.counts, np.atleast_2d(result.probability)
    p = rows[whole("time_index", time_index, -len(rows), len(rows) - 1)]
    columns = indices("state", states, names)
    ax = axes(ax)
    if getattr(result, "invasion", None) is not None:  # Only the pure states have any weight.
        places = np.arange(len(columns))
        ax.bar(
            places,
            p[columns],
            0.6,
            color=[look.state_colour(names[i], i) for i in columns],
            log=log,
        )
        ax.set_xticks(places, [look.text(names[i]) for i in columns])
        ax.set_ylabel(look.text("share of the time"))
        return look.finish(ax)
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
        ax.figure.colorbar(image, ax=ax, label=look.text("probability"))
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.set(xlabel=look.text(names[columns[0]]), ylabel=look.text(names[columns[1]]))
        return look.finish(ax)
    for i, bins in zip(columns, edges, strict=True):
        own = np.histogram(counts[:, i], bins, weights=p)[0] / np.diff(bins)
        ax.stairs(
            own,
            bins,
            color=look.state_colour(names[i], i),
            label=look.text(names[i]),
            fill=len(columns) == 1,
        )
    label = look.text(names[columns[0]]) if len(columns) == 1 else look.text("individuals")
    ax.set(xlabel=label, ylabel=look.text("probability"), yscale="log" if log else "linear")
    return look.finish(ax, None if len(columns) > 1 else ())


def _edges(counts: np.ndarray, most: int = _MAX_BINS) -> np.ndarray:
    """Bins of equal whole widths that cover the counts."""
    width = np.ptp(counts) // most + 1
    return np.arange(counts.min(), counts.max() + width + 1, width) - 0.5


def _even_edges(values: np.ndarray, bins: int) -> np.ndarray:
    """So many bins that cover the values; or one that is wide enough to see, if they are alike."""
    low, high = values.min(), values.max()
    if high - low > _ALIKE * abs(high):
        return np.linspace(low, high, bins + 1)
    return high + np.array([-1, 1]) * (abs(high) or 1) / bins
