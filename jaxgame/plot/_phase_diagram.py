"""Phase diagrams: what happens where."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxgame.common._arguments import flag
from jaxgame.common._errors import InputError, unknown
from jaxgame.plot._facets import AnyAxes, Facets
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._painting import name_in_place, paint_regions
from jaxgame.plot._regions import (
    DETAILS,
    abundance_regions,
    attractor_regions,
    stability_regions,
)
from jaxgame.plot._strategy_regions import (
    KINDS,
    NASH,
    SINGULAR,
    strategy_regions,
    strategy_variables,
)
from jaxgame.plot._style import CURVE_KEY
from jaxgame.plot._view import At, View, view

if TYPE_CHECKING:
    from jaxgame.analysis.bifurcations._boundary_map import BoundaryMap
    from jaxgame.plot._swept_boundaries import Boundaries

# The variables that a phase diagram can show: one for each measure that gives labels.
LABELS = ("outcome", "stable_equilibria", NASH[0], SINGULAR[0])
# What `Stability` says of each equilibrium.
_OF_EACH = ("equilibrium_kind", "leading_eigenvalue")
# The variables that can say which state is the most abundant, the better first.
_ABUNDANCES = ("x_mean", "x")
_WAYS = (*DETAILS, "abundance")


def phase_diagram(
    ds: xr.Dataset,
    ax: AnyAxes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    by: str | None = None,
    row: str | None = None,
    col: str | None = None,
    boundaries: "Boundaries | None" = None,
    annotate: bool = False,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Colour a sweep's points by their outcome and who survives, or by who is most abundant.

    Points that are undecided, invalid, failed or not yet computed have colours of their own.
    An axis with more than 2,048 values is thinned to that many, so a store of any size can be
    drawn. A table of points is drawn as dots, at most 50,000 of them. With `draws`, each cell is
    split into the shares of its outcomes.

    Args:
        ds: A sweep with `Attractor` or `Pattern`; or with `Stability`, to colour by which
            equilibria are stable; or with `Stationary`, to colour by the most abundant state; or
            with `Nash` or `AdaptiveDynamics`, to colour by the strategies that they find.
        ax: Where to draw. The default is a new figure. With `row` or `col` it is divided among
            the panels, or is an array with axes for each.
        x: The axis, or the table's column, to draw across. The default is the first.
        y: The one to draw upwards. The default is the next.
        at: A value for each further axis, such as `{"a": 0.8}`. The nearest is taken.
        by: Split each outcome by its `"survivors"`, by their `"count"`, or not at all
            (`"outcome"`). The default is the first of these that gives at most 12 regions.
            `"abundance"` colours any sweep that has `x_mean` or `x` by its largest state.
        row: An axis with a row of panels for each of its values.
        col: One with a column for each.
        boundaries: The model or builder that was swept, to trace its exact boundaries over each
            panel. Or a dict of that, as `"model"`, and options of `jg.boundaries`. Or what
            `jg.boundaries` returned, with one for each panel.
        annotate: Whether to write the regions' names in them. The legend keeps what does not fit.
        colors: A matplotlib colour for an outcome (`"CYCLE"`), for a region by its label in the
            legend, or for the equilibrium of one state alone by that state's name.
        labels: Text in place of the name of an axis, a state, an outcome or a region, such as
            `{"r2": "$r_2$"}`. Between dollar signs it is mathematics.
        title: A title, in place of the values that are held fixed.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, with the regions named in their legend.
        With `row` or `col`, an array of axes.

    Examples:
        >>> game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> ds = jg.sweep(game, {"r2": [0.25, 1, 4]}, x0=[1, 1])  # Both live for 1/2 < r2 < 2.
        >>> ax = jg.plot.phase_diagram(ds)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['equilibrium: both survive', 'equilibrium: x1 only', 'equilibrium: x2 only']
    """
    look, annotate = Look(colors, labels, title, legend), flag("annotate", annotate)
    shown = phase_view(ds, x, y, at, by, row=row, col=col, draws=True)
    curves = []
    if boundaries is not None:  # Continuation is slow to load, and most diagrams do without it.
        from jaxgame.plot._swept_boundaries import boundaries_of_panels

        curves = boundaries_of_panels(boundaries, shown)
    return draw_phases(shown, ax, by, look.learn_from(ds), curves, annotate)


def phase_view(
    ds: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    by: str | None = None,
    **layout: Any,
) -> View:
    """The labels that a phase diagram shows. `layout` has further options of `view`."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected the result of `jg.sweep`; got {type(ds).__name__}.")
    if by is not None and by not in _WAYS:
        raise unknown("value of `by`:", by, _WAYS)
    has_labels = any(name in ds.data_vars for name in LABELS)
    if by is None and not has_labels and "invasion_rate" in ds:
        raise InputError(
            "This result has invasion rates and no outcomes. To map where every type invades, use "
            "`jg.plot.heatmap((ds.invasion_rate > 0).all('state'))`. For the largest state, pass "
            "`by='abundance'`."
        )
    if by == "abundance" or (by is None and not has_labels and "x_mean" in ds):
        return _abundance_view(ds, x, y, at, **layout)
    if "status" not in ds or not has_labels:
        raise InputError(
            "A phase diagram needs `status` and the labels from `jg.Attractor()` or "
            f"`jg.Stability()`, but this result has {', '.join(map(str, ds.data_vars))}. "
            "`by='abundance'` shows the largest state, and `jg.plot.heatmap` any variable."
        )
    if "outcome" in ds:
        return view(ds, ["outcome", "survives"], x, y, at, **layout)
    labels = ["stable_equilibria", *_OF_EACH] if "stable_equilibria" in ds else None
    return view(ds, labels or strategy_variables(ds), x, y, at, **layout)


def _abundance_view(
    ds: xr.Dataset, x: str | None, y: str | None, at: At | None, **layout: Any
) -> View:
    for name in _ABUNDANCES:
        if "status" in ds and name in ds.data_vars:
            own = set(map(str, ds[name].dims)) - {*ds["status"].dims, "state", *(at or {})}
            if several := sorted(dim for dim in own if ds.sizes[dim] > 1):
                example = {dim: ds[dim].values[-1:].tolist()[0] for dim in several}
                raise InputError(
                    f"`{name}` has a value for each {' and '.join(several)}. Hold that fixed with "
                    f"`at`, as in at={example}."
                )
            shown = view(ds.squeeze(sorted(own)), [name, f"{name}_error"], x, y, at, **layout)
            if "state" in shown.data[name].dims:
                return shown
    raise InputError(
        "A map of the most abundant state needs `status`, and `x_mean` or `x` with one value for "
        f"each state, but this result has {', '.join(map(str, ds.data_vars))}."
    )


def draw_phases(
    shown: View,
    ax: AnyAxes | None,
    by: str | None = None,
    look: Look | None = None,
    curves: Sequence["BoundaryMap"] = (),
    annotate: bool = False,
) -> Any:
    """Draw what `phase_view` has read, under any boundaries, of which each panel has a map."""
    data, title, look = shown.data, None, (look or Look()).learn_from(shown.data)
    if abundance := next((name for name in _ABUNDANCES if name in data.data_vars), None):
        regions, title = abundance_regions(data, abundance), "most abundant"
    elif strategy_variables(data):
        regions = strategy_regions(data, by)
        for label, kind in KINDS.items():  # The user may name one that this sweep happens to lack.
            look.label(label, kind, kind.lower())
    else:
        regions = (attractor_regions if "outcome" in data else stability_regions)(data, by)
    if shown.has_draws and len(shown.axes) == 2:
        title = f"{title or 'outcome'}, as shares of each cell's draws"
    panels = Facets(shown, ax, look, is_strip=len(shown.axes) == 1 and not shown.has_draws)
    patches = paint_regions(panels, regions)
    handles: list[Artist] = [*patches]
    if curves:
        from jaxgame.plot._boundaries import draw_boundaries

        entries: dict[str, Artist] = {}
        for panel, found in zip(panels.axes, curves, strict=True):
            entries |= draw_boundaries(panel, found, [axis.name for axis in shown.axes], look)
        handles += sorted(entries.values(), key=lambda entry: entry.get_linestyle() == "None")  # type: ignore[attr-defined]
    drawn = panels.finish(handles, title=title, **({"handlelength": CURVE_KEY} if curves else {}))
    if annotate:
        name_in_place(panels, patches)
    return drawn
