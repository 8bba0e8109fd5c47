"""Pairwise invasibility plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxgame.analysis.strategies._fitness import Fitness, advantages
from jaxgame.analysis.strategies._singular_result import SingularStrategy
from jaxgame.common._arguments import flag
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, Status
from jaxgame.common._types import Vector
from jaxgame.lanes._forks import fork_guard
from jaxgame.measures._adaptive_dynamics import as_span, singular_strategies
from jaxgame.plot import _style as style
from jaxgame.plot._facets import AnyAxes, Facets
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._marks import mark
from jaxgame.plot._painting import name_in_place, paint_regions
from jaxgame.plot._regions import Region, failures, statuses
from jaxgame.plot._view import At, Axis, View, nearest, view

_NEEDED = ("outcome", "survives", "invasion_rate", "x_max")
# A fitness is drawn from this many residents and as many mutants: about one to a pixel.
_TRAITS = 512
_FAILS = "#CCEEFF"


@fork_guard
def invasibility(
    ds: xr.Dataset | Fitness,
    ax: AnyAxes | None = None,
    *,
    resident: str | None = None,
    mutant: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    neutral: float = 1e-6,
    span: Vector | None = None,
    singular: Sequence[SingularStrategy] | None = None,
    row: str | None = None,
    col: str | None = None,
    annotate: bool = False,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Draw where a rare mutant grows on the resident's attractor, be that a point or a cycle.

    Args:
        ds: A sweep with `Attractor` over the resident's trait and the mutant's, from a start at
            which the mutant is exactly 0. Or a fitness, as for `singular_strategies`, with `span`.
        ax: Where to draw. The default is a new figure.
        resident: In a sweep, the resident's state. Where it dies out alone, no invasion is shown.
        mutant: The mutant's state.
        x: The axis of the resident's trait. The default is the first.
        y: That of the mutant's. The default is the next.
        at: A value for each further axis.
        neutral: In a sweep, a growth rate counts as zero below this part of the largest in it.
        span: For a fitness, the lowest and the highest trait.
        singular: What `singular_strategies` gave, to be marked on the diagonal. For a fitness, the
            default is to find them.
        row: An axis with a row of panels for each of its values.
        col: One with a column for each.
        annotate: Whether to write the regions' names in them, where they fit.
        colors: A colour for an entry of the legend.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes, with the regions and the marks named in their legend.
        With `row` or `col`, an array of axes.

    Examples:
        >>> game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> ds = jg.sweep(game, {"r1": [1, 3], "r2": [1, 2]}, x0=[1, 0])  # It grows if r2 > r1 / 2.
        >>> ax = jg.plot.invasibility(ds, resident="x1", mutant="x2")
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['invades a steady resident', 'fails against a steady resident']

        >>> ax = jg.plot.invasibility(lambda x, y: -(y**2), span=(-1, 1))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['the mutant invades', 'the mutant fails', 'neutral', 'continuously stable']
    """
    look, annotate = Look(colors, labels, title, legend), flag("annotate", annotate)
    if isinstance(ds, xr.Dataset) or not callable(ds):
        if span is not None:
            raise InputError("`span` goes with a fitness. A sweep is drawn over its own axes.")
        shown, regions = _of_sweep(ds, resident, mutant, x, y, at, neutral, row=row, col=col)
    else:
        if any(given is not None for given in (resident, mutant, x, y, at, row, col)):
            raise InputError(
                "A fitness takes `span`, and no `resident`, `mutant`, `x`, `y`, `at` or panels."
            )
        ends = as_span(span)
        shown, regions = _of_fitness(ds, ends)
        singular = singular_strategies(ds, ends) if singular is None else singular
    if singular is not None and not (
        np.iterable(singular) and all(isinstance(each, SingularStrategy) for each in singular)
    ):
        raise InputError(
            f"`singular` takes what `jg.singular_strategies` gave; got {singular!r:.80}."
        )
    panels = Facets(shown, ax, look.learn_from(shown.data))
    for region in regions:  # The user may name one that this picture happens to lack.
        look.label(region.label)
    patches = paint_regions(panels, [r for r in regions if r.where.any()])
    marks = [m for panel in panels.axes for m in _marks(panel, singular or (), look).values()]
    drawn = panels.finish([*patches, *marks])
    if annotate:
        name_in_place(panels, patches)
    return drawn


def _marks(ax: Axes, singular: Sequence[SingularStrategy], look: Look) -> dict[str, Artist]:
    """Mark those that lie in the picture. A neutral range is also drawn along the diagonal."""
    entries: dict[str, Artist] = {}
    ax.autoscale(False)
    for each in singular:
        if all(min(limits) <= each.x <= max(limits) for limits in (ax.get_xlim(), ax.get_ylim())):
            ax.plot(each.span, each.span, color=style.BLACK, lw=2)
            entries |= mark(ax, each.kind, each.x, each.x, look, markersize=style.scaled(10))
    return entries


def _of_fitness(fitness: Fitness, span: tuple[float, float]) -> tuple[View, list[Region]]:
    traits = np.linspace(*span, _TRAITS)
    gain = advantages(fitness, traits)
    shown = View(xr.Dataset(), (Axis("resident", traits), Axis("mutant", traits)), {}, False)
    return shown, [
        Region("the mutant invades", style.BLUE, gain > 0),
        Region("the mutant fails", _FAILS, gain < 0),
        Region("neutral", style.GREY, gain == 0),
        Region("no value", style.INVALID, np.isnan(gain)),
    ]


def _of_sweep(
    ds: Any,
    resident: str | None,
    mutant: str | None,
    x: str | None,
    y: str | None,
    at: At | None,
    neutral: float,
    **layout: Any,
) -> tuple[View, list[Region]]:
    if not all(name in getattr(ds, "data_vars", ()) for name in _NEEDED):
        raise InputError(
            "Expected the result of `jg.sweep` with the measure `jg.Attractor()`, or a function "
            "`fitness(resident, mutant)`."
        )
    if resident is None or mutant is None:
        raise InputError("Name the two states, with `resident=` and `mutant=`.")
    old, new = (nearest("state", ds["state"].values, name) for name in (resident, mutant))
    shown = view(ds, _NEEDED, x, y, at, **layout)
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
    return shown, [
        Region("invades a steady resident", style.BLUE, grows & steady),
        Region("fails against a steady resident", _FAILS, shrinks & steady),
        Region("invades a fluctuating resident", style.VERMILION, grows & ~steady),
        Region("fails against a fluctuating resident", "#FFE0B0", shrinks & ~steady),
        Region("neutral", style.GREY, known & ~grows & ~shrinks),
        Region("resident dies out", style.OUTCOME_COLOURS[Outcome.EXTINCT], settled & ~living),
        Region("unresolved", style.BLACK, (status == Status.OK) & ~known & (living | ~settled)),
        *failures(status, status != Status.OK),
    ]
