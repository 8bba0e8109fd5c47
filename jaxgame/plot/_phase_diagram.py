"""Phase diagrams: what happens where."""

import xarray as xr
from matplotlib.axes import Axes

from jaxgame.common._errors import InputError, unknown
from jaxgame.plot._regions import (
    DETAILS,
    abundance_regions,
    attractor_regions,
    draw_regions,
    stability_regions,
)
from jaxgame.plot._strategy_regions import NASH, SINGULAR, strategy_regions, strategy_variables
from jaxgame.plot._style import axes, side_legend
from jaxgame.plot._view import At, View, view

# The variables that a phase diagram can show: one for each measure that gives labels.
LABELS = ("outcome", "stable_equilibria", NASH[0], SINGULAR[0])
# What `Stability` says of each equilibrium.
_OF_EACH = ("equilibrium_kind", "leading_eigenvalue")
# The variables that can say which state is the most abundant, the better first.
_ABUNDANCES = ("x_mean", "x")
_WAYS = (*DETAILS, "abundance")


def phase_diagram(
    ds: xr.Dataset,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    by: str | None = None,
    legend: bool = True,
) -> Axes:
    """Colour a sweep's points by their outcome and who survives, or by who is most abundant.

    Points that are undecided, invalid, failed or not yet computed have colours of their own.
    An axis with more than 2,048 values is thinned to that many, so a store of any size can be
    drawn. A table of points is drawn as dots, at most 50,000 of them.

    Args:
        ds: A sweep with `Attractor` or `Pattern`; or with `Stability`, to colour by which
            equilibria are stable; or with `Stationary`, to colour by the most abundant state; or
            with `Nash` or `AdaptiveDynamics`, to colour by the strategies that they find.
        ax: Where to draw. The default is a new figure.
        x: The axis, or the table's column, to draw across. The default is the first.
        y: The one to draw upwards. The default is the next.
        at: A value for each further axis, such as `{"a": 0.8}`. The nearest is taken.
        by: Split each outcome by its `"survivors"`, by their `"count"`, or not at all
            (`"outcome"`). The default is the first of these that gives at most 12 regions.
            `"abundance"` colours any sweep that has `x_mean` or `x` by its largest state.
        legend: Whether to add the legend.

    Returns:
        The axes, with the regions named in their legend.

    Examples:
        >>> game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> ds = jg.sweep(game, {"r2": [0.25, 1, 4]}, x0=[1, 1])  # Both live for 1/2 < r2 < 2.
        >>> ax = jg.plot.phase_diagram(ds)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['equilibrium: both survive', 'equilibrium: x1 only', 'equilibrium: x2 only']
    """
    return draw_phases(phase_view(ds, x, y, at, by), ax, by, legend)


def phase_view(
    ds: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    by: str | None = None,
) -> View:
    """The labels that a phase diagram shows."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected the result of `jg.sweep`; got {type(ds).__name__}.")
    if by is not None and by not in _WAYS:
        raise unknown("value of `by`:", by, _WAYS)
    has_labels = any(name in ds.data_vars for name in LABELS)
    if by == "abundance" or (by is None and not has_labels and "x_mean" in ds):
        return _abundance_view(ds, x, y, at)
    if "status" not in ds or not has_labels:
        raise InputError(
            "A phase diagram needs `status` and the labels from `jg.Attractor()` or "
            f"`jg.Stability()`, but this result has {', '.join(map(str, ds.data_vars))}. "
            "`by='abundance'` shows the largest state, and `jg.plot.heatmap` any variable."
        )
    if "outcome" in ds:
        return view(ds, ["outcome", "survives"], x, y, at)
    labels = ["stable_equilibria", *_OF_EACH] if "stable_equilibria" in ds else None
    return view(ds, labels or strategy_variables(ds), x, y, at)


def _abundance_view(ds: xr.Dataset, x: str | None, y: str | None, at: At | None) -> View:
    for name in _ABUNDANCES:
        if "status" in ds and name in ds.data_vars:
            shown = view(ds, [name, f"{name}_error"], x, y, at)
            if set(shown.data[name].dims) == {*shown.data["status"].dims, "state"}:
                return shown
    raise InputError(
        "A map of the most abundant state needs `status`, and `x_mean` or `x` with one value for "
        f"each state, but this result has {', '.join(map(str, ds.data_vars))}. Hold any further "
        "dimension fixed with `at`."
    )


def draw_phases(shown: View, ax: Axes | None, by: str | None = None, legend: bool = True) -> Axes:
    """Draw what `phase_view` has read."""
    data, title = shown.data, None
    if abundance := next((name for name in _ABUNDANCES if name in data.data_vars), None):
        regions, title = abundance_regions(data, abundance), "most abundant"
    elif strategy_variables(data):
        regions = strategy_regions(data, by)
    else:
        regions = (attractor_regions if "outcome" in data else stability_regions)(data, by)
    ax = axes(ax, figsize=(7.5, 4.8 if len(shown.axes) == 2 else 2.4))
    shown.label(ax)
    handles = draw_regions(ax, shown, regions)
    if legend:
        side_legend(ax, handles, title=title, alignment="left")
    return ax
