"""Stochastic runs against time."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxgame.common._arguments import between, indices, whole
from jaxgame.common._errors import InputError
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._traits import counts_individuals, environment_of, steady
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._style import (
    BAND_ALPHA,
    BLACK,
    GREY,
    axes,
    scaled,
)

if TYPE_CHECKING:
    import xarray as xr

    from jaxgame.stochastic.runs._sample import Sample

# With fewer runs than this, quantiles say little.
_FEWEST_FOR_BANDS = 20
# With more vertices than this, PDF and SVG hold the runs as one image, which keeps the file small.
_RASTER_ABOVE = 20_000
# Enough times for the deterministic path to look smooth.
_LIMIT_TIMES = 400
# Two levels are the ends of a central band if they sum to 1 within rounding.
_ROUNDING = 1e-9


class _Picture(NamedTuple):
    """What is drawn. The last axis of each array is the state."""

    t: np.ndarray
    states: list[str]
    bands: dict[float, np.ndarray]
    """By the share of runs that it holds, each band's two ends by time."""
    runs: np.ndarray
    mean: np.ndarray | None = None
    limit: tuple[np.ndarray, np.ndarray] | None = None
    """The times and states of the deterministic path."""
    label: str = ""
    point: Mapping[str, Any] | None = None
    """Where in a sweep it is."""
    caveat: str = ""


@fork_guard
def runs(
    sample: "Sample | xr.Dataset",
    ax: Axes | None = None,
    *,
    states: Sequence[str] | str | None = None,
    shown: int = 3,
    bands: Sequence[float] = (0.5, 0.9),
    deterministic: bool = True,
    at: Mapping[str, float | str] | None = None,
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw some runs and the quantile bands of all of them, under the deterministic path.

    The bands end where the first run stopped early, and the title counts such runs. Of a model
    with cells, a run is drawn as its mean over them.

    A sweep with `Ensemble` keeps no runs. Of that it draws the mean, and a band between each two
    of its quantiles that lie equally far from the median.

    Args:
        sample: What `jg.sample` returned, or a sweep with `jg.Ensemble(..., ts=...)`.
        ax: Where to draw. The default is a new figure.
        states: The states to draw. The default is all.
        shown: How many single runs to draw.
        bands: The share of runs that each central band holds. Bands need 20 runs.
        deterministic: Whether to draw the model's drift, or its limit for many individuals.
            A `Switching` model has none.
        at: For a sweep, a value on each of its axes, and any cell, such as `{"sigma": 0.5}`.
        colors: A colour for each state, by its name.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes.

    Examples:
        >>> decay = jg.Reactions(lambda t, x, p: [x[0]], [[-1]], ["n"])
        >>> ax = jg.plot.runs(jg.sample(decay, [100], t1=1, runs=20))
        >>> round(float(ax.lines[0].get_ydata()[-1]), 1)  # The deterministic path ends at 100 / e.
        36.8
    """
    shares = sorted(between("bands", share, 0, 1) for share in np.atleast_1d(bands).tolist())
    look = Look(colors, labels, title, legend)
    if hasattr(sample, "data_vars") and "x_mean" in sample.data_vars:
        look.learn_from(sample)
        picture = _of_ensemble(sample, at)
    elif not is_sample(sample):
        raise InputError(
            "Expected the result of `jg.sample`, or of a sweep with `jg.Ensemble`; "
            f"got {type(sample).__name__}."
        )
    elif at is not None:
        raise InputError("`at` chooses a point of a sweep. The result of `jg.sample` has but one.")
    else:
        picture = _of_sample(sample, whole("shown", shown, 0), shares, deterministic)
    columns = indices("state", states, picture.states)
    return _draw(axes(ax), picture, columns, look.learn(picture.states))


def is_sample(result: Any) -> bool:
    """Whether it has runs, as `Sample` has. A trajectory of cells has as many axes, but no runs."""
    if not all(hasattr(result, name) for name in ("t", "x", "states")):
        return False
    if hasattr(result, "status"):
        return np.ndim(result.x) >= 3 and np.shape(result.status) == np.shape(result.x)[:1]
    return np.ndim(result.x) == 3


def holds_counts(sample: Any) -> bool:
    """Whether its states are individuals. Runs that were read from a store have no model to ask."""
    if hasattr(sample, "model"):
        return counts_individuals(steady(sample.model))
    return not (np.nan_to_num(np.asarray(sample.x)) % 1).any()


def mean_over_cells(x: Any, leading_axes: int) -> np.ndarray:
    """States as (..., *cells, state), with any axes of cells averaged away."""
    x = np.asarray(x)
    cells = tuple(range(leading_axes, x.ndim - 1))
    return x.mean(cells) if cells else x


def _of_sample(sample: Any, shown: int, shares: list[float], deterministic: bool) -> _Picture:
    t, x = np.asarray(sample.t), mean_over_cells(sample.x, 2)
    shares = shares if len(x) >= _FEWEST_FOR_BANDS else []
    has_limit = hasattr(sample, "model") and environment_of(sample.model) is None and t[-1] > 0
    stopped = np.count_nonzero(np.isnan(x[:, -1, 0]))
    label = "individuals" if holds_counts(sample) else ""
    return _Picture(
        t=t,
        states=list(sample.states),
        bands={s: np.quantile(x, [(1 - s) / 2, (1 + s) / 2], axis=0) for s in shares},
        runs=x[:shown],
        limit=_limit(sample) if deterministic and has_limit else None,
        label="mean over the cells" if np.ndim(sample.x) > 3 else label,
        caveat=f"{stopped:,} of {len(x):,} runs stopped early" if stopped else "",
    )


def _limit(sample: "Sample") -> tuple[np.ndarray, np.ndarray]:
    """The deterministic path in the units of the runs, as far as it goes."""
    from jaxgame.dynamics._simulate import as_far_as_it_goes  # diffrax is slow to load.

    model: Any = sample.model
    unit = float(model._unit()) if counts_individuals(model) else 1.0
    ts = np.linspace(sample.t[0], sample.t[-1], _LIMIT_TIMES)
    with warnings.catch_warnings():  # The drift is what was asked for.
        warnings.filterwarnings("ignore", ".*uses the drift")
        x = as_far_as_it_goes(model, sample.x0 / unit, ts[-1], ts).x
    return ts, mean_over_cells(x, 1) * unit


def _of_ensemble(ds: Any, at: Any) -> _Picture:
    from jaxgame.plot._view import select  # A sweep has loaded xarray already.

    if "time" not in ds["x_mean"].dims:
        raise InputError("This sweep has no times to draw. Give `jg.Ensemble` some `ts`.")
    own, ds = ("time", "state"), select(ds, at)
    ds = ds.squeeze([d for d in ds["x_mean"].dims if d not in own and ds.sizes[d] == 1])
    if left := {d: ds[d].values[:1].tolist()[0] for d in ds["x_mean"].dims if d not in own}:
        raise InputError(f"Runs are drawn at one point and in one place. Choose one: at={left}.")
    if ds["x_mean"].dims != own:
        raise InputError("`at` is for the axes of the sweep. Choose states with `states`.")
    levels = ds["quantile"].values if "x_quantile" in ds else np.zeros(0)
    pairs = (abs(levels[:, None] + levels - 1) < _ROUNDING) & (levels[:, None] < levels)
    bands = {
        levels[high] - levels[low]: np.moveaxis(ds["x_quantile"].values[..., [low, high]], -1, 0)
        for low, high in np.argwhere(pairs)
    }
    stopped = int(ds.get("cut_off", 0))
    mean = ds["x_mean"].values
    return _Picture(
        t=ds["time"].values,
        states=list(map(str, ds["state"].values)),
        bands=dict(sorted(bands.items())),
        runs=np.zeros((0, *mean.shape)),
        mean=mean,
        point={k: c.item() for k, c in ds.coords.items() if not c.ndim},
        caveat=f"{stopped:,} runs stopped early" if stopped > 0 else "",
    )


def _draw(ax: Axes, picture: _Picture, columns: list[int], look: Look) -> Axes:
    t, bands, limit = picture.t, picture.bands, picture.limit
    raster = len(t) * len(columns) * (len(picture.runs) + 2 * len(bands)) > _RASTER_ABOVE
    colours = {i: look.state_colour(picture.states[i], i) for i in columns}
    for i, colour in colours.items():
        for band in bands.values():
            low, high = band[..., i]
            ax.fill_between(t, low, high, color=colour, alpha=BAND_ALPHA, lw=0, rasterized=raster)
        lines = [np.column_stack([t, run[:, i]]) for run in picture.runs]
        ax.add_collection(
            LineCollection(lines, colors=colour, linewidths=scaled(0.7), rasterized=raster)
        )
        if picture.mean is not None:
            ax.plot(t, picture.mean[:, i], color=colour)
        if limit is not None:
            ax.plot(limit[0], limit[1][:, i], "--", color=BLACK, lw=scaled(1.2))

    handles: list[Any] = [
        Line2D([], [], color=colours[i], label=look.text(picture.states[i])) for i in columns
    ]
    if picture.mean is not None:
        handles.append(Line2D([], [], color=GREY, label=look.text("mean")))
    for k, share in enumerate(bands):
        # A band is seen through all the wider ones, so its key is as dark as they are together.
        alpha = 1 - (1 - BAND_ALPHA) ** (len(bands) - k)
        handles.append(Patch(color=GREY, alpha=alpha, lw=0, label=f"{100 * share:g}% of runs"))
    if limit is not None:
        label = look.text("deterministic")
        handles.append(Line2D([], [], color=BLACK, ls="--", lw=scaled(1.2), label=label))
    ax.margins(x=0)
    ax.autoscale_view()
    one = picture.states[columns[0]] if len(columns) == 1 else "state"
    ax.set(xlabel=look.text("time"), ylabel=look.text(picture.label or one))
    if look.title is None and picture.point:
        look.title = look.point(picture.point)
    return look.finish(ax, handles, picture.caveat)
