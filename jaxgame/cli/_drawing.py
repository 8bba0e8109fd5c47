"""The figure for a stored or fresh result, with defaults that suit any result."""

import json
import math
import types
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

import jaxgame as jg
from jaxgame.cli._outputs import FILMS, NO_FILM, PAGE_WIDTH, figure
from jaxgame.cli._report import note
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._text import printable
from jaxgame.plot._heatmap import default_variable
from jaxgame.plot._phase_diagram import LABELS
from jaxgame.plot._snapshots import CELL_DIMS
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
    by: str | None = None,
    **look: Any,
) -> None:
    """Save a phase diagram if there are labels, else a heat map with a panel for each state.

    `look` has further arguments of `jg.plot.phase_diagram`.
    """
    at = dict(at or {})
    for name in at:
        if name not in ds.dims:
            raise unknown("axis", name, map(str, ds.dims))
    facets = [look[side] for side in ("row", "col") if side in look]
    free = {dim: ds.sizes[dim] for dim in grid_dims(ds) if dim not in (*at, *facets)}
    if len(free) > 1 and "draw" not in (x, y):  # The plots sum up the draws themselves.
        free.pop("draw", None)
    drawn = choose_axes(dict.fromkeys(table_columns(ds), 2) or free, x, y)
    others = [] if table_columns(ds) else [dim for dim in free if dim not in drawn]
    # Axes that are neither drawn nor given in `at` are held at their middles.
    held = {dim: ds[dim].values.tolist()[free[dim] // 2] for dim in others}
    if variable is None and (by or any(name in ds.data_vars for name in LABELS)):
        with figure(path) as fig:
            jg.plot.phase_diagram(ds, fig.add_subplot(), x=x, y=y, at=at | held, by=by, **look)
    else:
        if flags := [flag for flag in ("annotate", "boundaries") if flag in look]:
            raise InputError(f"--{flags[0]} is for a phase diagram, and this figure is a heat map.")
        variable = default_variable(ds) if variable is None else variable
        if variable not in ds.data_vars:
            raise unknown("variable", variable, map(str, ds.data_vars))
        ds = _over_cells(ds, variable, at)
        # Of the variable's own dimensions, the last gets panels. The others are held at their first
        # entry, but time at its end.
        own = [str(dim) for dim in ds[variable].dims if dim not in (*grid_dims(ds), *at, *facets)]
        held |= {dim: ds[dim].values.tolist()[-1 if dim == "time" else 0] for dim in own[:-1]}
        panels: list[dict[str, Any]] = [{}]
        if own and len(drawn) == 2 and facets:
            held[own[-1]] = ds[own[-1]].values.tolist()[0]
        elif own and len(drawn) == 2:  # Each has a scale of its own, since their units may differ.
            panels = [{own[-1]: label} for label in ds[own[-1]].values.tolist()[:_MAX_PANELS]]
            if ds.sizes[own[-1]] > _MAX_PANELS:
                note(f"The figure shows the first {_MAX_PANELS} along `{own[-1]}`.")
        rows = math.ceil(len(panels) / _PANELS_ACROSS)
        across = math.ceil(len(panels) / rows)
        size = None if len(panels) == 1 else (PAGE_WIDTH, rows * 0.8 * PAGE_WIDTH / across)
        with figure(path, size) as fig:
            if size and "title" in look:
                fig.suptitle(look.pop("title"))
            for number, panel in enumerate(panels, 1):
                ax = fig.add_subplot(rows, across, number)
                jg.plot.heatmap(ds, variable, ax, x=x, y=y, at=at | held | panel, log=log, **look)
    if held:
        note(f"The figure is at {describe_point(held)}. `jaxgame plot --at` draws other slices.")


def _over_cells(ds: xr.Dataset, variable: str, at: Mapping[str, Any]) -> xr.Dataset:
    """The result with one variable averaged over those axes of cells that `at` does not hold."""
    cells = [d for d in ds[variable].dims if d in CELL_DIMS and d not in (*at, *grid_dims(ds))]
    if not cells:
        return ds
    note(f"The figure shows the mean over the cells. `jaxgame plot --at {cells[0]}=0` picks some.")
    return ds.assign({variable: ds[variable].mean(cells, skipna=False)})


def draw_simulation(
    ds: xr.Dataset, path: Path, log: bool = False, result: Any = None, **look: Any
) -> None:
    """Save a trajectory, a run on cells or stochastic runs. A fresh `result` can show more."""
    cells, has_runs = [dim for dim in ds["x"].dims if dim in CELL_DIMS], "run" in ds.dims
    if path.suffix.lower() in FILMS and (has_runs or not cells):
        raise InputError(NO_FILM)
    if result is None:
        fields = {"t": ds["time"].values, "x": ds["x"].values, "status": ds["status"].values}
        result = types.SimpleNamespace(**fields, states=tuple(ds["state"].values.tolist()))
    if cells and not has_runs:
        if log:
            note("Cells are drawn on a linear scale, so --log does not apply.")
        spacing = json.loads(ds.attrs.get("model", "{}")).get("parameters", {}).get("spacing")
        _draw_cells(result, path, cells, None if cells == ["patch"] else spacing, look)
        return
    with figure(path) as fig:
        ax = fig.add_subplot()
        if has_runs:
            jg.plot.runs(result, ax, **look)
        else:
            jg.plot.trajectory(result, ax, **look)
        if log:
            ax.set_yscale("log")


def _draw_cells(
    run: Any, path: Path, dims: Sequence[Hashable], spacing: float | None, look: dict[str, Any]
) -> None:
    """For each state a strip of a plane's snapshots, or else the cells against time."""
    if {"colors", "legend"} & set(look):
        note("Cells are drawn on a scale of colour, so --color and --legend do not apply.")
    shared: dict[str, Any] = {"spacing": spacing, "labels": look.get("labels")}
    if path.suffix.lower() in FILMS:
        ax = Figure(figsize=(5.2, 4.2), layout="constrained").add_subplot()
        ax.figure.suptitle(look.get("title", ""))
        jg.plot.animate(run, path, ax, **shared)
        note(f"Wrote {path}, which shows {printable(run.states[0])}")
        return
    count = min(len(run.states), _PANELS_ACROSS)
    if len(run.states) > count:
        note(f"The figure shows the first {count} states.")
    is_plane = len(dims) == 2
    size = (PAGE_WIDTH, 1.55 * count) if is_plane else (PAGE_WIDTH, 2.6) if count > 1 else None
    with figure(path, size) as fig:
        if "title" in look:
            fig.suptitle(look["title"])
        for state in range(count):
            if is_plane:
                ax = fig.add_subplot(count, 1, state + 1)
                jg.plot.snapshots(run, ax, state=state, **shared)
            else:
                ax = fig.add_subplot(1, count, state + 1)
                jg.plot.space_time(run, ax, state=state, **shared)
                if spacing is None and "cell" not in look.get("labels", ()):
                    ax.set_xlabel(str(dims[0]))
