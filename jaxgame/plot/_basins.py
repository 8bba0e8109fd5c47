"""Basins of attraction."""

import itertools
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxgame.analysis.attractors._matching import DESCRIPTION, TOO_MANY, UNKNOWN
from jaxgame.common._arguments import flag
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, Status
from jaxgame.measures._naming import name_attractors
from jaxgame.plot import _style as style
from jaxgame.plot._facets import AnyAxes, Facets
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._painting import name_in_place, paint_regions, region_colours, region_label
from jaxgame.plot._regions import Region, failures, statuses, undecided
from jaxgame.plot._simplex import CORNERS, triangle
from jaxgame.plot._view import At, Axis, View, select, view

_COLOURS = (
    *(style.BLUE, style.ORANGE, style.GREEN, style.PURPLE, style.SKY),
    *(style.VERMILION, style.YELLOW, style.INDIGO, style.OLIVE, style.WINE),
)
# Shares that sum to within this of 1 account for every start; the rest is rounding.
_SHARE_ROUNDING = 1e-9
_UNRESOLVED = style.OUTCOME_COLOURS[Outcome.UNRESOLVED]


def _outcome(name: str) -> str:
    """An attractor's name begins with its outcome, except in "all extinct"."""
    return re.split(r"\W", name.removeprefix("all "))[0]


def _attractor(name: str, colour: str, where: np.ndarray, states: Sequence[str]) -> Region:
    return Region(name, colour, where, _outcome(name).upper(), states)


def _coloured(names: Iterable[str]) -> dict[str, str]:
    """A colour for each attractor. The first of each outcome has that of a phase diagram."""
    usual = {outcome.name.lower(): colour for outcome, colour in style.OUTCOME_COLOURS.items()}
    own = {name: usual.pop(_outcome(name), None) for name in names}
    spare = itertools.cycle(c for c in _COLOURS if c not in own.values())
    return {name: colour or next(spare) for name, colour in own.items()}


def basins(
    ds: xr.Dataset,
    ax: AnyAxes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    row: str | None = None,
    col: str | None = None,
    annotate: bool = False,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Colour each start by the attractor that it reaches, or draw the result of `Basins`.

    A sweep over `x0` gives a map of the starts, on a triangle for two of three frequencies.
    `Basins` over one axis gives the shares, stacked and coloured by outcome and survivors; over
    two, the number of attractors.

    Args:
        ds: A sweep over `x0` with `Attractor`, or any sweep with `Basins`.
        ax: Where to draw. The default is a new figure.
        x: The axis, or the table's column, to draw across. The default is the first.
        y: The one to draw upwards. The default is the next.
        at: A value for each further axis, such as `{"r2": 6}`. The nearest is taken.
        row: An axis with a row of panels for each of its values.
        col: One with a column for each.
        annotate: Whether to write the regions' names in them, where they fit.
        colors: A colour for an outcome, or for an entry of the legend.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes.
        With `row` or `col`, an array of axes.

    Examples:
        >>> rivals = jg.LotkaVolterra([1, 1], [[1, 2], [2, 1]])  # Whoever starts ahead wins.
        >>> ax = jg.plot.basins(jg.sweep(rivals, {"x0[0]": [0.1, 0.9], "x0[1]": [0.3, 0.6]}))
        >>> ax.get_xlabel(), len(ax.get_legend().get_texts())
        ('x1 at the start', 2)
    """
    names = set(ds.data_vars) if isinstance(ds, xr.Dataset) else set()
    look, annotate = Look(colors, labels, title, legend), flag("annotate", annotate)
    if "attractors" in names:
        wanted = ["attractors", "share", "attractor_outcome", "attractor_survives"]
        shown = view(ds, wanted, x, y, at, row=row, col=col)
        panels = Facets(shown, ax, look.learn_from(ds))
        if len(shown.axes) == 1 and not shown.scattered:
            return panels.finish(_stack(panels))
        handles = paint_regions(panels, _counts(shown.data))
    elif names.issuperset(DESCRIPTION):
        if row is not None or col is not None:
            raise InputError(
                "Attractors are told apart at one value of the parameters, so a map of starts has "
                "no panels. Draw each value with `at`, on axes of its own."
            )
        named = name_attractors(select(ds, at))
        shown, states = _map_of_starts(named, x, y), named["state"].values.tolist()
        panels = Facets(shown, ax, look.learn_from(named), is_strip=len(shown.axes) == 1)
        handles = paint_regions(panels, _regions(shown.data, named["attractor"].values, states))
        if shown.scattered and not shown.axes[0].name:
            triangle(panels.axes[0], [look.text(state) for state in states])
    else:
        raise InputError(
            "Basins are drawn from `jg.sweep`: over `x0` with `jg.Attractor()`, or over "
            "parameters with `jg.Basins(starts)`."
        )
    drawn = panels.finish(handles)
    if annotate:
        name_in_place(panels, handles)
    return drawn


def _map_of_starts(ds: xr.Dataset, x: str | None, y: str | None) -> View:
    """A stack of whole starts becomes dots."""
    states = [str(state) for state in ds["state"].values]
    labels = [f"x0[{i}]" for i in range(len(states))]
    if "x0" in json.loads(ds.attrs.get("axes", "[]")):
        starts = ds["x0_values" if "x0_values" in ds.coords else "x0"].transpose(..., "state")
        rows = starts.values.reshape(-1, len(states))
        data = {name: ("point", ds[name].values.ravel()) for name in ("basin", "status")}
        ds = xr.Dataset(data, {name: ("point", rows[:, i]) for i, name in enumerate(labels)})
        if len(states) == 3 and x is None and y is None and np.allclose(rows.sum(1), 1):
            return View(ds, tuple(Axis("", side) for side in (rows @ CORNERS).T), {}, True)
    return view(ds, ["basin"], x, y)


def _regions(data: xr.Dataset, names: np.ndarray, states: list[str]) -> list[Region]:
    """The starts, by the attractor that each reaches."""
    basin, status = data["basin"].values, statuses(data)
    open_ = (status == Status.OK) | undecided(status)
    colours = _coloured(names[: len(_COLOURS)])
    regions = [_attractor(n, c, basin == k, states) for k, (n, c) in enumerate(colours.items())]
    regions += [
        Region("other attractors", style.GREY, (basin >= len(_COLOURS)) | (basin == TOO_MANY)),
        Region("unresolved", _UNRESOLVED, (basin == UNKNOWN) & open_, "UNRESOLVED"),
        *failures(status, (basin == UNKNOWN) & ~open_),
    ]
    return [region for region in regions if region.where.any()]


def _counts(data: xr.Dataset) -> list[Region]:
    """The points of a sweep with `Basins`, by their number of attractors."""
    status, counts = statuses(data), data["attractors"].values
    good = status == Status.OK
    open_ = undecided(status)
    regions = []
    for n in map(int, np.unique(counts[good])):
        label = "1 attractor" if n == 1 else f"{n} attractors"
        regions.append(Region(label, _COLOURS[(n - 1) % len(_COLOURS)], good & (counts == n)))
    if open_.any():
        regions.append(Region("some starts unresolved", _UNRESOLVED, open_))
    return [*regions, *failures(status, ~good & ~open_)]


def _stack(panels: Facets) -> list[Any]:
    """A band for each sort of attractor. Two of one sort at a point get a band each."""
    shown, look = panels.shown, panels.look
    data = shown.data.transpose(..., "attractor", "state")
    states = data["state"].values
    # The points of all panels are laid end to end, so that a band has one colour in all.
    share = np.nan_to_num(data["share"].values).reshape(-1, data.sizes["attractor"])
    outcome = data["attractor_outcome"].values.reshape(share.shape)
    survives = data["attractor_survives"].values.reshape(*share.shape, -1) == 1
    bands: dict[str, np.ndarray] = {}
    for point, k in np.argwhere(share > 0):
        kind = Outcome(int(outcome[point, k]))
        name = kind.name.lower()
        if kind < Outcome.EXTINCT and 0 < survives[point, k].sum() < len(states):
            name += f": {', '.join(states[survives[point, k]])} only"
        # Take the first of "cycle", "cycle (2)", ... that is still empty at this point.
        for label in itertools.chain([name], (f"{name} ({n})" for n in itertools.count(2))):
            band = bands.setdefault(label, np.zeros(len(share)))
            if not band[point]:
                band[point] = share[point, k]
                break
    colours = _coloured(sorted(bands))
    rest = 1 - share.sum(1)
    if rest.max() > _SHARE_ROUNDING:
        bands["no result"], colours["no result"] = rest, _UNRESOLVED
    regions = [
        _attractor(n, c, bands[n].reshape(*shown.shape, -1), list(states))
        for n, c in colours.items()
    ]
    edges, handles = shown.axes[0].edges(), []
    for ax, _, index in panels:
        floor = np.zeros(len(edges) - 1)
        for region, colour in zip(regions, region_colours(regions, look), strict=True):
            top = floor + region.where[index]
            looks: dict[str, Any] = {"color": colour, "lw": 0, "label": region_label(region, look)}
            handles.append(ax.stairs(top, edges, baseline=floor, fill=True, **looks))
            floor = top
        ax.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel=look.text("share of starts"))
    return handles[::-1]  # The legend reads from the top band down.
