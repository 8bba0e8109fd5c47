"""Any result of a sweep over one or two axes."""

import itertools
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize

from jaxgame.common._errors import InputError, unknown
from jaxgame.common._status import Status
from jaxgame.plot import _style as style
from jaxgame.plot._regions import Region, draw_regions, failures, mark_failures, statuses
from jaxgame.plot._view import At, View, grid_dims, view

# The main results of the built-in measures.
_MAIN = ("x", "x_mean", "lyapunov", "probability")
# With more curves than this, colours repeat, and a legend could not tell them apart.
_MAX_NAMED_CURVES = len(style.STATE_COLOURS)
# Below this part of the largest value, the other sign is taken for a solver's error about zero.
_SIGN_NOISE = 1e-6


def heatmap(
    ds: xr.Dataset | xr.DataArray,
    variable: str | None = None,
    ax: Axes | None = None,
    *,
    state: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: At | None = None,
    log: bool = False,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Axes:
    """Draw one variable of a sweep: in colour over two axes, or as curves over one.

    Points without a value are marked with the reason. Large sweeps are thinned as in
    `phase_diagram`.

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

    Returns:
        The axes. Over two axes, a colour bar is added beside them.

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
    shown = view(ds, [variable], x, y, at)
    values = shown.data[variable]
    own = [str(dim) for dim in values.dims if dim not in grid_dims(shown.data)]
    single = [dim for dim in own if values.sizes[dim] == 1]
    values, own = values.squeeze(single), [dim for dim in own if dim not in single]
    if len(own) + len(shown.axes) > 2:
        example = {dim: values[dim].values[:1].tolist()[0] for dim in own}
        raise InputError(
            f"`{variable}` has a value for each {' and '.join(own)}. Choose one: at={example}."
        )
    status = statuses(shown.data) if "status" in shown.data else None
    ax = style.axes(ax)
    shown.label(ax)
    if len(shown.axes) == 1:
        _curves(ax, shown, values, status)
        ax.set(ylabel=style.plain(variable), yscale="log" if log else "linear")
        ax.set_ylim(vmin, vmax)
    else:
        _colours(ax, shown, values, status, log=log, cmap=cmap, vmin=vmin, vmax=vmax)
    return ax


def default_variable(ds: xr.Dataset) -> str:
    """A measure's main result, or the first real one by name: a store keeps no other order."""
    names = sorted(map(str, ds.data_vars), key=lambda name: (name not in _MAIN, name))
    if not names:
        raise InputError("This result has no variable to draw.")
    return min(names, key=lambda name: (name.endswith("status"), ds[name].dtype.kind != "f"))


def _colours(
    ax: Axes,
    shown: View,
    variable: xr.DataArray,
    status: np.ndarray | None,
    *,
    log: bool,
    cmap: str | Colormap | None,
    vmin: float | None,
    vmax: float | None,
) -> None:
    """Paint the values over two axes, and each point that has none in the colour of its reason."""
    values = variable.values.astype(float)
    good = np.ones(values.shape, bool) if status is None else status == Status.OK
    finite = np.isfinite(values)
    gaps = [
        Region("no value", style.GREY, good & np.isnan(values)),
        Region("infinite", style.BLACK, good & np.isinf(values)),
        Region("zero or less", style.DARK_GREY, good & finite & (values <= 0) & log),
    ]
    gaps = [gap for gap in gaps if gap.where.any()]
    gaps += [] if status is None else failures(status, ~good)
    drawn = good & finite & ((values > 0) | (not log))
    if drawn.any():
        low, high = values[drawn].min(), values[drawn].max()
        reach = max(-low, high)
        scale_is_free = cmap is None and vmin is None and vmax is None
        if scale_is_free and min(-low, high) > _SIGN_NOISE * reach:
            cmap, vmin, vmax = style.DIVERGING, -reach, reach
        vmin = min(low, high if vmax is None else vmax) if vmin is None else vmin
        vmax = max(high, vmin) if vmax is None else vmax
        norm = (LogNorm if log else Normalize)(vmin, vmax)
        masked = np.ma.masked_where(~drawn, values)
        image = shown.paint(ax, masked, norm=norm, cmap=cmap or style.SEQUENTIAL)
        ax.figure.colorbar(image, ax=ax, label=style.plain(variable.name))
    if gaps:
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 2}
        style.side_legend(ax, draw_regions(ax, shown, gaps), **below)


def _curves(ax: Axes, shown: View, variable: xr.DataArray, status: np.ndarray | None) -> None:
    """Draw a curve over one axis for each entry of the variable, with gaps at failed points."""
    across = shown.axes[0].values
    columns = variable.values.astype(float).reshape(len(across), -1)
    good = np.ones(len(across), bool) if status is None else status == Status.OK
    names: Any = variable[variable.dims[1]].values if variable.ndim == 2 else []
    handles: list[Any] = []
    for number, column in enumerate(np.where(good[:, None], columns, np.nan).T):
        joined = not shown.scattered and shown.axes[0].names is None
        padded = np.r_[False, np.isfinite(column), False]
        alone = padded[1:-1] & ~padded[:-2] & ~padded[2:]  # A line would not show these.
        (line,) = ax.plot(
            across,
            column,
            color=style.state_colour(number),
            linestyle="-" if joined else "none",
            marker=".",
            markevery=alone if joined and len(across) >= style.MARK_BELOW else None,
            rasterized=shown.scattered,
        )
        if 0 < len(names) <= _MAX_NAMED_CURVES:
            line.set_label(style.plain(names[number]))
            handles.append(line)
    handles += [] if status is None else mark_failures(ax, across, status)
    if handles:
        style.side_legend(ax, handles)
