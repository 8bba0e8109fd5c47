"""The figure for a stored or fresh result, with defaults that suit any result."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import jaxgame as jg
from jaxgame.cli._outputs import figure
from jaxgame.cli._report import note
from jaxgame.common._errors import unknown
from jaxgame.plot._heatmap import default_variable
from jaxgame.plot._phase_diagram import LABELS
from jaxgame.plot._view import choose_axes, describe_point, grid_dims, table_columns

# Two rows of panels fit on a page.
_PANELS_ACROSS = 3
_MAX_PANELS = 2 * _PANELS_ACROSS


def draw_sweep(
    ds: xr.Dataset,
    path: Path,
    *,
    variable: str | None = None,
    x: str | None = None,
    y: str | None = None,
    at: Mapping[str, Any] | None = None,
    log: bool = False,
) -> None:
    """Save a phase diagram if there are labels, else a heat map with a panel for each state."""
    at = dict(at or {})
    for name in at:
        if name not in ds.dims:
            raise unknown("axis", name, map(str, ds.dims))
    free = {dim: ds.sizes[dim] for dim in grid_dims(ds) if dim not in at}
    drawn = choose_axes(dict.fromkeys(table_columns(ds), 2) or free, x, y)
    others = [] if table_columns(ds) else [dim for dim in free if dim not in drawn]
    # Axes that are neither drawn nor given in `at` are held at their middles.
    held = {dim: ds[dim].values.tolist()[free[dim] // 2] for dim in others}
    if variable is None and any(name in ds.data_vars for name in LABELS):
        with figure(path, (7.5, 4.8 if len(drawn) == 2 else 2.4)) as fig:
            jg.plot.phase_diagram(ds, fig.add_subplot(), x=x, y=y, at=at | held)
    else:
        variable = default_variable(ds) if variable is None else variable
        if variable not in ds.data_vars:
            raise unknown("variable", variable, map(str, ds.data_vars))
        # Of the variable's own dimensions, the last gets panels and the others their first entry.
        own = [str(dim) for dim in ds[variable].dims if dim not in (*free, *at)]
        held |= {dim: ds[dim].values.tolist()[0] for dim in own[:-1]}
        panels: list[dict[str, Any]] = [{}]
        if own and len(drawn) == 2:
            panels = [{own[-1]: label} for label in ds[own[-1]].values.tolist()[:_MAX_PANELS]]
            if ds.sizes[own[-1]] > _MAX_PANELS:
                note(f"The figure shows the first {_MAX_PANELS} along `{own[-1]}`.")
        rows = math.ceil(len(panels) / _PANELS_ACROSS)
        across = math.ceil(len(panels) / rows)
        with figure(path, (1.5 + 4.5 * across, 0.6 + 3.8 * rows)) as fig:
            for number, panel in enumerate(panels, 1):
                ax = fig.add_subplot(rows, across, number)
                jg.plot.heatmap(ds, variable, ax, x=x, y=y, at=at | held | panel, log=log)
    if held:
        note(f"The figure is at {describe_point(held)}. `jaxgame plot --at` draws other slices.")


def draw_simulation(result: Any, path: Path, log: bool = False) -> None:
    """Save one trajectory, or stochastic runs. `result` has `.t`, `.x` and `.states`."""
    with figure(path) as fig:
        ax = fig.add_subplot()
        if result.x.ndim == 3:
            jg.plot.runs(result, ax)
        else:
            jg.plot.trajectory(result, ax)
        if log:
            ax.set_yscale("log")
