"""Two parameters' confidence region, over the diagram of regimes."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxgame.common._errors import InputError
from jaxgame.fitting._fits import Fits
from jaxgame.fitting._result import Fit
from jaxgame.fitting._selection import title as title_of
from jaxgame.fitting.uncertainty._joint_region import ellipse, regimes_around
from jaxgame.lanes._forks import fork_guard
from jaxgame.plot import _style as style
from jaxgame.plot._fit import checked_fit
from jaxgame.plot._legend import legend_entries
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._style import axes, plain

# Along each side of the diagram. Each cell costs a search for equilibria and a run to an attractor.
_CELLS = 64
# The regimes are pale, so that the dots show over them.
_ALPHA = 0.45
_REGIME_COLOURS = {"coexistence": style.GREEN, "bistability": style.PURPLE, "cycles": style.ORANGE}
_OTHER_COLOURS = (style.BLUE, style.VERMILION, style.SKY, style.OLIVE, style.INDIGO, style.WINE)


class _Region(NamedTuple):
    """Two estimates' rows in a fit's table, and points in their plane as (point, 2)."""

    pair: list[int]
    cloud: np.ndarray
    edge: np.ndarray
    """Empty if there is no ellipse."""
    centre: np.ndarray


@fork_guard
def confidence_region(
    result: Fit | Fits,
    x: str,
    y: str,
    ax: Axes | None = None,
    *,
    runs: int = 200,
    seed: int = 0,
    regimes: bool | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
    resample: str = "residuals",
) -> Axes:
    """Draw two parameters' bootstrap fits and confidence ellipse over the diagram of regimes.

    The diagram holds the other parameters at their estimates. The ellipse is left out unless the
    data determine both.

    Args:
        result: A fit; or up to ten fits by condition, each in its own colour, with no diagram.
        x: The estimated parameter to draw across.
        y: The one to draw upwards.
        ax: Where to draw, such as the axes of `phase_diagram`. The default is a new figure.
        runs: The number of bootstrap fits.
        seed: Sets the bootstrap's data.
        regimes: Whether to compute and draw the diagram. By default it is drawn unless `ax`
            already has its axes labelled.
        colors: A colour for each condition, by its entry in the legend.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.
        resample: As for `Fit.bootstrap`. With `"series"` there is no ellipse, since that assumes
            independent residuals.

    Returns:
        The axes.

    Examples:
        >>> import pandas as pd
        >>> line = jg.ODE(lambda t, x, p: p["speed"], "x", {"speed": 1.0})
        >>> data = pd.DataFrame({"day": [0, 1, 2, 3], "x": [0, 2.3, 4, 5.9]})
        >>> fit = jg.fit(line, data.assign(x=data.x + 5), ["speed", "x0"], starts=1)
        >>> ax = jg.plot.confidence_region(fit, "speed", "x0[0]", runs=20, regimes=False)
        >>> ax.lines[1].get_label(), ax.lines[1].get_xydata().round(2).tolist()  # The regression.
        ('best fit', [[1.94, 5.14]])
    """
    look, members = Look(colors, labels, title, legend), _members(result)
    if regimes and isinstance(result, Fits):
        raise InputError(
            "Each condition has regimes of its own. Leave out `regimes`, or choose one, as in "
            f"`fits[{next(iter(result))!r}]`."
        )
    # All are computed before any is drawn, so that an error leaves no half picture.
    found = {name: _region(one, x, y, runs, seed, resample) for name, one in members.items()}
    first, ax = next(iter(members.values())), axes(ax)
    look.learn(first._basis.optimum.problem.family.example.states, first._notation([x, y]))
    dots: dict[str, Any] = {"markersize": 2.5, "alpha": 0.5, "markeredgewidth": 0}
    best: dict[str, Any] = {"mfc": style.WHITE, "mec": style.BLACK, "zorder": 4}
    entries: dict[str, Any] = {}
    for k, (name, region) in enumerate(found.items()):
        colour = look.state_colour(name, k) if name else style.BLACK
        own_best: dict[str, Any] = best | {"mfc": colour if name else style.WHITE}
        many = runs > style.RASTER_ABOVE
        ax.plot(*region.cloud.T, "o", color=colour, label="bootstrap fits", rasterized=many, **dots)
        ax.plot(*region.centre, "o", label="best fit", **own_best)
        if region.edge.size:
            ax.plot(*region.edge.T, color=colour, linewidth=1)
        if name:
            entries[name] = Patch(color=colour, label=look.text(name))
    keys = {
        "bootstrap fits": {"marker": "o", "ls": "", **dots},
        "best fit": {"marker": "o", "ls": "", **best},
    }
    if any(region.edge.size for region in found.values()):
        keys[f"{first._level(None):.0%} region"] = {"linewidth": 1}
    handles = [*entries.values()]
    handles += [Line2D([], [], color=style.BLACK, label=look.text(k), **v) for k, v in keys.items()]
    if isinstance(result, Fit) and (not ax.get_xlabel() if regimes is None else regimes):
        pair, *points = found[""]
        handles += _draw_regimes(ax, result, pair, np.vstack(points))
    else:
        own = {handle.get_label() for handle in handles}
        handles += [handle for label, handle in legend_entries(ax).items() if label not in own]
    if not ax.get_xlabel() or look.label(x) or look.label(y):
        look.name_axes(ax, x, y)
    return look.finish(ax, handles)


def _members(result: Any) -> dict[str, Fit]:
    """Each fit to draw, by its condition's name. A fit on its own has none."""
    if not isinstance(result, Fits):
        return {"": checked_fit(result)}
    if len(result) > len(style.STATE_COLOURS):
        raise InputError(
            f"{len(result)} conditions are too many to tell apart by colour. Choose one, as in "
            f"`fits[{next(iter(result))!r}]`."
        )
    if result.failed:
        warnings.warn(f"The fits of {list(result.failed)} failed, and are left out.", stacklevel=4)
    pairs = result._members.items()
    return {title_of(result.by, key): one for key, one in pairs if isinstance(one, Fit)}


def _region(result: Fit, x: str, y: str, runs: int, seed: int, resample: str) -> _Region:
    pair = result._rows(x) + result._rows(y)
    if len(set(pair)) != 2 or len(pair) != 2:
        raise InputError("`x` and `y` must each name one estimated number, such as 'payoff[0,1]'.")
    centre = result.table["estimate"].to_numpy()[pair]
    refits = result.bootstrap(runs, seed=seed, resample=resample)
    if not (wanted := result.table.index[pair]).isin(refits.columns).all():
        raise InputError("Resampled series have no starts of their own. Choose two parameters.")
    edge = np.zeros((0, 2))
    if resample == "residuals" and (result.table["status"].iloc[pair] == "ok").all():
        covariance = result.covariance.to_numpy()[np.ix_(pair, pair)]
        edge = centre + ellipse(result._basis.optimum, covariance, result._level(None)).T
    return _Region(pair, refits[wanted].to_numpy(), edge, centre)


def _draw_regimes(ax: Axes, result: Fit, pair: list[int], cloud: np.ndarray) -> list[Patch]:
    """Colour the regimes around a cloud of estimates, and give the legend's entries."""
    from jaxgame.fitting.uncertainty._regimes import UNDECIDED, usual_regimes

    unknowns, series = result._unknowns[pair].tolist(), result._of_one_condition()
    edges, labels, model = regimes_around(result._basis.optimum, unknowns, cloud, _CELLS, series)
    others = [n for n in dict.fromkeys(usual_regimes(model) + labels) if n not in _REGIME_COLOURS]
    colours = {n: _OTHER_COLOURS[i % len(_OTHER_COLOURS)] for i, n in enumerate(others)}
    colours |= _REGIME_COLOURS | {UNDECIDED: style.GREY}
    names, codes = np.unique(labels, return_inverse=True)
    ax.pcolormesh(
        *edges.T,
        codes.reshape(_CELLS, _CELLS),
        cmap=ListedColormap([colours[name] for name in names]),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        alpha=_ALPHA,
        rasterized=True,
        zorder=0,
    )
    ax.set(xlim=edges[[0, -1], 0], ylim=edges[[0, -1], 1])
    return [Patch(facecolor=colours[name], alpha=_ALPHA, label=plain(name)) for name in names]
