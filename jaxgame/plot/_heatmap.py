"""Any result of a sweep over one or two axes."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxgame.common._arguments import between
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._status import Status
from jaxgame.plot import _style as style
from jaxgame.plot._facets import AnyAxes, Facets
from jaxgame.plot._look import Colors, Labels, LegendPlace, Look
from jaxgame.plot._painting import paint_regions
from jaxgame.plot._regions import Region, failures, mark_failures, statuses
from jaxgame.plot._view import At, View, grid_dims, number_plainly, view

# The main results of the built-in measures.
_MAIN = ("x", "x_mean", "lyapunov", "probability")
# With more curves than this, colours repeat, and a legend could not tell them apart.
_MAX_NAMED_CURVES = len(style.STATE_COLOURS)
# Below this part of the largest value, the other sign is taken for a solver's error about zero.
_SIGN_NOISE = 1e-6
# Whole numbers get a colour each, on a scale that holds no more of them than this.
_MOST_STEPS = 10
# A ratio, such as of two periods, is whole if it is within this part of a whole number.
_WHOLE_WITHIN = 1e-9
# A curve of more values than this is drawn thinner, so that its detail shows.
_DENSE = 400
_SOME_MISSING = "some draws have no value"


class Scale(NamedTuple):
    """How values become colours or heights, and those at which there is a line."""

    log: bool = False
    cmap: str | Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None
    contours: Sequence[float] = ()


def heatmap(
    ds: xr.Dataset | xr.DataArray,
    variable: str | None = None,
    ax: AnyAxes | None = None,
    *,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    log: bool = False,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    row: str | None = None,
    col: str | None = None,
    hue: str | None = None,
    band: float = 0.9,
    contours: Sequence[float] = (),
    colors: Colors | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes | np.ndarray:
    """Draw one variable of a sweep: in colour over two axes, or as curves over one.

    Points without a value are marked with the reason. Large sweeps are thinned as in
    `phase_diagram`. With `draws` it draws their mean, and round a curve the band that holds most.

    Args:
        ds: A sweep's result, or an array made from one, such as `ds.x.sum("state")`.
        variable: Its name. The default is the measure's main result, such as `x`.
        ax: Where to draw. The default is a new figure.
        state: Which state, for a variable that has a value for each. Over one axis, the default
            is a curve for every state.
        x: The axis, or the table's column, to draw across. The default is the first.
        y: The one to draw upwards. The default is the next.
        at: A value for each further dimension, such as `{"a": 0.8}`. The nearest is taken.
        log: Whether the values are on a logarithmic scale.
        cmap: A matplotlib colour map. The default is centred on 0 if both signs occur.
        vmin: The low end of the scale.
        vmax: The high end of the scale.
        row: An axis with a row of panels for each of its values.
        col: One with a column for each. Either may be `"state"`.
        hue: An axis with a curve for each of its values, over the one axis that is left.
        band: With `draws`, the share of them that the band round a curve holds.
        contours: Values at which to draw a line: a contour on a map, or a level behind curves.
        colors: A colour for a state's curve, or for a reason that points have no value.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes. Over two axes, a colour bar is added beside them.
        With `row` or `col`, an array of axes.

    Examples:
        >>> game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> ds = jg.sweep(game, {"r2": [0.8, 1.1, 1.4]}, x0=[1, 1])
        >>> ax = jg.plot.heatmap(ds, "x_mean", state="x2")  # At rest, x2 = (4 r2 - 2) / 3.
        >>> ax.lines[0].get_ydata().round(3).tolist()
        [0.4, 0.8, 1.2]
    """
    if isinstance(ds, xr.DataArray):
        variable = variable or str(ds.name or "value")
        ds = ds.to_dataset(name=variable)
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected the result of `jg.sweep`; got {type(ds).__name__}.")
    variable = default_variable(ds) if variable is None else variable
    if not isinstance(variable, str) or variable not in ds.data_vars:
        raise unknown("variable", variable, map(str, ds.data_vars))
    if ds[variable].dtype.kind not in "biuf":
        raise InputError(
            f"`{variable}` does not hold real numbers. Draw a part of it, say `.real`."
        )
    if isinstance(cmap, str) and cmap not in mpl.colormaps:
        raise unknown("colour map", cmap, mpl.colormaps)
    limits = [limit for limit in (0 if log else None, vmin, vmax) if limit is not None]
    if any(not low < high for low, high in itertools.pairwise(limits)):
        raise InputError("`vmin` must be below `vmax`, and on a log scale both must be above 0.")
    if state is not None:
        if "state" not in ds[variable].dims:
            raise InputError(f"`{variable}` has no value for each state, so leave out `state`.")
        at = {**(at or {}), "state": state}
    look, band = Look(colors, labels, title, legend).learn_from(ds), between("band", band, 0, 1)
    scale = Scale(log, cmap, vmin, vmax, np.unique(floats("contours", contours)).tolist())
    shown = view(ds, [variable], x, y, at, row=row, col=col, hue=hue, draws=True, by_state=True)
    values = shown.data[variable]
    own = [
        str(d) for d in values.dims if d == hue or d not in (*grid_dims(shown.data), *shown.facets)
    ]
    single = [dim for dim in own if values.sizes[dim] == 1 and dim != hue]
    values, own = values.squeeze(single), [dim for dim in own if dim not in single]
    if len(own) + len(shown.axes) > 2:
        example = {dim: values[dim].values[:1].tolist()[0] for dim in own}
        raise InputError(
            f"`{variable}` has a value for each {' and '.join(own)}. Choose one, as in "
            f"at={example}, or give each a panel, as in col={own[-1]!r}."
        )
    if lacking := [name for name in shown.facets if name not in values.dims]:
        raise InputError(f"`{variable}` does not vary along {lacking[0]!r}, so has no such panels.")
    panels = Facets(shown, ax, look)
    if len(shown.axes) == 2:
        return draw_map(panels, values, look.text(variable), scale)
    handles = []
    for panel, part, index in panels:
        handles += _curves(panel, part, values[index], look, band)
        panel.set(ylabel=look.text(variable), yscale="log" if log else "linear")
        across = panel.get_yaxis_transform()
        panel.hlines(scale.contours, 0, 1, style.GREY, lw=0.6, transform=across, zorder=1)
    for panel in panels.axes:  # Only now, since a limit ends the scaling of shared axes.
        panel.set_ylim(vmin, vmax, auto=None if vmin is None and vmax is None else False)
    return panels.finish(handles)


def default_variable(ds: xr.Dataset) -> str:
    """A measure's main result, or the first real one by name: a store keeps no other order."""
    names = sorted(map(str, ds.data_vars), key=lambda name: (name not in _MAIN, name))
    if not names:
        raise InputError("This result has no variable to draw.")
    return min(names, key=lambda name: (name.endswith("status"), ds[name].dtype.kind != "f"))


def _statuses(data: xr.Dataset, variable: xr.DataArray) -> np.ndarray:
    """The status of each value. An array on its own has none but OK."""
    if "status" not in data:
        return np.zeros(variable.shape, int)
    status = data["status"].variable.copy(data=statuses(data))
    return status.set_dims(dict(variable.sizes)).transpose(*variable.dims).values


def _mean(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Over the draws that are present, along the last axis."""
    with np.errstate(invalid="ignore"):
        return np.where(present, values, 0).sum(-1) / present.sum(-1)


def draw_map(
    panels: Facets, variable: xr.DataArray, label: str, scale: Scale, more: Sequence[Artist] = ()
) -> Any:
    """Paint the values over two axes, and each point that has none in the colour of its reason."""
    shown, look = panels.shown, panels.look
    values, status = variable.values.astype(float), _statuses(shown.data, variable)
    partial = np.zeros(values.shape, bool)
    if shown.has_draws:
        present = (status == Status.OK) & ~np.isnan(values)
        values, partial = _mean(values, present), present.any(-1) & ~present.all(-1)
        status, label = status.min(-1), f"{label}, mean of the draws"
    good, finite = status == Status.OK, np.isfinite(values)
    # A probability is never negative, but it may underflow, or be too rare for the runs.
    zero = "0, or too small to tell" if variable.name == "probability" else "zero or less"
    gaps = [
        Region("no value", style.GREY, good & np.isnan(values)),
        Region("infinite", style.BLACK, good & np.isinf(values)),
        Region(zero, style.DARK_GREY, good & finite & (values <= 0) & scale.log),
    ]
    for gap in gaps:  # The user may name one that this sweep happens to lack.
        look.label(gap.label)
    gaps = [*(gap for gap in gaps if gap.where.any()), *failures(status, ~good)]
    drawn = good & finite & ((values > 0) | (not scale.log))
    handles: list[Artist] = []
    if drawn.any():
        colours, bar = _colour_scale(values[drawn], scale)
        masked = np.ma.masked_where(~drawn, values)
        for ax, part, index in panels:
            image = part.paint(ax, masked[index], **colours)
            if not part.scattered:
                handles += _lines_and_dots(ax, part, masked[index], partial[index], scale, look)
        key = panels.colour_bar(image, label, **bar).ax
        if variable.dtype == bool and not shown.has_draws and "ticks" in bar:
            key.set_yticks([0, 1], [look.text("no"), look.text("yes")])
        key.hlines(scale.contours, 0, 1, style.BLACK, lw=0.8)
        if scale.log:
            number_plainly(key.yaxis, *image.get_clim())
    handles = [*paint_regions(panels, gaps), *handles, *more]
    look.place = look.place or "below"  # The colour bar is at the side.
    return panels.finish(handles)


def _colour_scale(values: np.ndarray, scale: Scale) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of the image, and those of its colour bar."""
    log, cmap, vmin, vmax, _ = scale
    if np.allclose(values, values.round(), rtol=_WHOLE_WITHIN, atol=0):
        values = values.round()
    low, high = values.min(), values.max()
    reach = max(-low, high)
    scale_is_free = cmap is None and vmin is None and vmax is None
    if scale_is_free and min(-low, high) > _SIGN_NOISE * reach:
        cmap, vmin, vmax = style.DIVERGING, -reach, reach
    vmin = min(low, high if vmax is None else vmax) if vmin is None else vmin
    vmax = max(high, vmin) if vmax is None else vmax
    # A pointed end says that values go on beyond it.
    bar: dict[str, Any] = {
        "extend": ("neither", "min", "max", "both")[(low < vmin) + 2 * (high > vmax)]
    }
    are_few = cmap is None and not log and 0 < vmax - vmin < _MOST_STEPS
    if are_few and not (vmin % 1 or vmax % 1 or (values % 1).any()):
        bar["ticks"] = np.arange(vmin, vmax + 1)
        cmap = mpl.colormaps[style.SEQUENTIAL].resampled(len(bar["ticks"]))
        vmin, vmax = vmin - 0.5, vmax + 0.5
    norm = (LogNorm if log else Normalize)(vmin, vmax)
    return {"norm": norm, "cmap": cmap or style.SEQUENTIAL}, bar


def _lines_and_dots(
    ax: Axes, shown: View, values: np.ma.MaskedArray, partial: np.ndarray, scale: Scale, look: Look
) -> list[Artist]:
    """Draw a map's contours, and a dot where a mean is of only some of the draws."""
    if not (scale.contours or partial.any()):
        return []
    x, y = np.meshgrid(*(axis.values for axis in shown.axes))
    levels = [v for v in scale.contours if values.count() and values.min() < v < values.max()]
    if levels and min(values.shape) > 1:
        lines = ax.contour(x, y, values, levels, colors=style.BLACK, linewidths=0.8, linestyles="-")
        lines.set_path_effects(style.pale_edge(0.8))
    if not partial.any():
        return []
    dots: dict[str, Any] = {"ms": 3, "mfc": style.WHITE, "mec": style.BLACK, "mew": 0.4}
    dots |= {"label": look.text(_SOME_MISSING), "rasterized": partial.sum() > style.RASTER_ABOVE}
    return [*ax.plot(x[partial], y[partial], "o", **dots)]


def _curves(ax: Axes, shown: View, variable: xr.DataArray, look: Look, band: float) -> list[Artist]:
    """Draw a curve over one axis for each entry of the variable, with gaps at failed points."""
    across, points = shown.axes[0].values, 1 + shown.has_draws
    shape = (len(across), variable.sizes["draw"] if shown.has_draws else 1, -1)
    good = _statuses(shown.data, variable) == Status.OK
    columns = np.where(good, variable.values.astype(float), np.nan).reshape(shape)
    dim = str(variable.dims[-1])
    names = variable[dim].values.tolist() if variable.ndim > points else []
    # A table's rows are in no order, even if it has no column of numbers to draw them by.
    joined = not shown.scattered and shown.axes[0].names is None and shown.axes[0].name != "point"
    handles: list[Artist] = []
    is_partial = False
    # Show the whole axis, even where no curve has a value.
    ax.update_datalim([(place, 1) for place in across[np.isfinite(across)]], updatey=False)
    for number, draws in enumerate(np.moveaxis(columns, -1, 0)):
        name = names[number] if len(names) else shown.fixed.get("state", variable.name)
        colour, present = look.state_colour(name, number), ~np.isnan(draws)
        column = _mean(draws, present)
        padded = np.r_[False, np.isfinite(column), False]
        alone = padded[1:-1] & ~padded[:-2] & ~padded[2:]  # A line would not show these.
        (line,) = ax.plot(
            across,
            column,
            color=colour,
            linestyle="-" if joined else "none",
            linewidth=mpl.rcParams["lines.linewidth"] * (0.6 if len(across) > _DENSE else 1),
            marker="" if joined and len(across) >= style.MARK_BELOW and not alone.any() else ".",
            markevery=alone if joined and len(across) >= style.MARK_BELOW else None,
            rasterized=shown.scattered,
        )
        if 0 < len(names) <= _MAX_NAMED_CURVES:
            line.set_label(look.text(name) if isinstance(name, str) else look.point({dim: name}))
            handles.append(line)
        if shown.has_draws:
            some, ends = present.any(1), np.full((2, len(across)), np.nan)
            ends[:, some] = np.nanquantile(draws[some], [(1 - band) / 2, (1 + band) / 2], axis=1)
            ax.fill_between(across, *ends, color=colour, alpha=style.BAND_ALPHA, lw=0)
            if (partial := some & ~present.all(1)).any():
                ax.plot(across[partial], column[partial], "o", color=colour, mfc=style.WHITE)
                is_partial = True
    if shown.has_draws:
        key = style.GREY if len(names) else colour
        handles.append(Line2D([], [], color=key, label=look.text("mean")))
        label = look.text(f"{100 * band:g}% of draws")
        handles.append(Patch(color=key, alpha=style.BAND_ALPHA, lw=0, label=label))
    if is_partial:
        ring: dict[str, Any] = {"marker": "o", "ls": "", "color": key, "mfc": style.WHITE}
        handles.append(Line2D([], [], label=look.text(_SOME_MISSING), **ring))
    if "status" in shown.data:
        handles += mark_failures(ax, across, statuses(shown.data), look)
    return handles
