"""A run on cells: a strip of snapshots, space against time, and an animation."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap

from jaxgame.common._arguments import positive, whole
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._files import replacing
from jaxgame.common._types import Vector
from jaxgame.plot import _style as style
from jaxgame.plot._look import Labels, LegendPlace, Look
from jaxgame.plot._shading import Shading, shading, state_index
from jaxgame.plot._style import axes

if TYPE_CHECKING:
    from jaxgame.dynamics._simulate import Trajectory

_SNAPSHOTS, _MOST_SNAPSHOTS = 5, 12
# In inches, the side of one snapshot in a new figure.
_PANEL = 1.4
# A longer run is thinned to so many frames: twenty seconds at the usual rate.
_MOST_FRAMES = 300
CELL_DIMS = ("row", "column", "cell", "patch")


class _Frames(NamedTuple):
    """States on cells, one after another."""

    x: np.ndarray
    """(frame, *cells, state)."""
    states: Sequence[str]
    along: str
    places: np.ndarray
    """What tells the frames apart, such as "t", and its values."""

    @property
    def is_plane(self) -> bool:
        return self.x.ndim == 4

    def take(self, rows: Any) -> "_Frames":
        return self._replace(x=self.x[rows], places=self.places[rows])

    def thinned(self, count: int) -> "_Frames":
        """At most so many, evenly spaced, with the last among them."""
        return self.take(np.unique(np.linspace(len(self.x) - 1, 0, count).round().astype(int)))

    def title(self, frame: int, look: Look) -> str:
        value = self.places[frame]
        shown = float(f"{value:.4g}") if isinstance(value, np.floating) else value
        return look.point({self.along: shown}) if self.along else ""


def _frames(run: Any) -> _Frames:
    if isinstance(run, xr.Dataset) and "x" in run:
        run = run["x"]
    if isinstance(run, xr.DataArray):
        return _frames_of_sweep(run)
    if not all(hasattr(run, field) for field in ("t", "x", "states")):
        raise InputError(f"Expected the result of `jg.simulate`; got {type(run).__name__}.")
    x, t = np.asarray(run.x), np.asarray(run.t)
    if x.ndim not in (3, 4) or t.ndim != 1 or len(x) != len(t):
        raise InputError(
            f"This needs one run of `jg.Spatial` or `jg.Patches`, but `x` has shape {x.shape}. "
            "`jg.plot.trajectory` draws a well-mixed run."
        )
    return _Frames(x, list(run.states), "t", t)


def _frames_of_sweep(x: xr.DataArray) -> _Frames:
    cells = [dim for dim in CELL_DIMS if dim in x.dims]
    others = [str(dim) for dim in x.dims if dim not in (*cells, "state")]
    if not cells or "state" not in x.dims:
        raise InputError(f"This needs states on cells, but these have the dimensions {x.dims}.")
    x = x.squeeze([dim for dim in others if x.sizes[dim] == 1])
    others = [dim for dim in others if dim in x.dims]
    if len(others) > 1:
        raise InputError(
            f"One axis can be shown, but these states have {' and '.join(others)}. Choose a value "
            f"of the others, as in `ds.isel({{{others[0]!r}: 0}})`."
        )
    values, states = x.transpose(*others, *cells, "state").values, [*map(str, x["state"].values)]
    if not others:
        return _Frames(values[None], states, along="", places=np.zeros(1))
    return _Frames(values, states, others[0], x[others[0]].values)


def _edges(frames: _Frames, spacing: float | None) -> tuple[list[float], str]:
    """Where each axis of cells ends, and its label."""
    side = 1 if spacing is None else positive("spacing", spacing)
    return [side * n for n in frames.x.shape[1:-1]], "cell" if spacing is None else "position"


def _centres(frames: _Frames, length: float) -> np.ndarray:
    count = frames.x.shape[1]
    return (np.arange(count) + 0.5) * length / count


def _draw_plane(ax: Axes, values: np.ndarray, ends: list[float], shade: Shading) -> Any:
    extent = (0, ends[1], 0, ends[0])
    return ax.imshow(values, shade.cmap, shade.norm, origin="lower", extent=extent)


def snapshots(
    run: "Trajectory | xr.Dataset | xr.DataArray",
    ax: Axes | None = None,
    *,
    state: str | int = 0,
    times: Vector | None = None,
    spacing: float | None = None,
    cmap: str | Colormap | None = None,
    labels: Labels | None = None,
    title: str | None = None,
    legend: LegendPlace = True,
) -> Axes:
    """Draw one state over the cells at several times: a strip of images, or for a line, curves.

    Args:
        run: What `jg.simulate` returned for a `Spatial` model. It may also be a sweep with
            `Pattern` or `FinalState`, cut down to one axis, whose values then stand for the times.
        ax: Where to draw. The default is a new figure.
        state: The state's name or index.
        times: Up to 12 times. The nearest that the run has are taken. The default is five,
            or up to 12 points of a sweep.
        spacing: The side of a cell. Without it, the axes count cells.
        cmap: A matplotlib colour map.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.
        legend: False for none, or its place: `"right"`, `"below"` or `"inside"`.

    Returns:
        The axes. The images of a plane lie within them, on one scale of colour.

    Examples:
        >>> plane = jg.Spatial(jg.LotkaVolterra([1], [[1]]), diffusion=1, shape=(8, 8), spacing=1)
        >>> run = jg.simulate(plane, np.eye(8), 2, ts=[0, 1, 2])
        >>> [panel.get_title() for panel in jg.plot.snapshots(run).child_axes[:3]]
        ['t = 0', 't = 1', 't = 2']
    """
    frames = _frames(run)
    look = Look(None, labels, title, legend).learn(frames.states)
    if isinstance(run, xr.Dataset):
        look.learn_from(run)
    usual = _SNAPSHOTS if frames.along == "t" else _MOST_SNAPSHOTS
    frames = frames.thinned(usual) if times is None else frames.take(_nearest(frames, times))
    index, (ends, label) = state_index(state, frames.states), _edges(frames, spacing)
    values, name, count = frames.x[..., index], look.text(frames.states[index]), len(frames.x)
    shade = shading(values, cmap)
    if not frames.is_plane:
        ax = axes(ax)
        # The light end of a colour map does not show on white.
        for frame, colour in enumerate(shade.cmap(np.linspace(0, 0.85, count)[::-1])):
            ax.plot(
                _centres(frames, *ends),
                values[frame],
                color=colour,
                label=frames.title(frame, look),
            )
        ax.set(xlim=(0, *ends), xlabel=look.text(label), ylabel=name)
        return look.finish(ax, None if frames.along else ())
    ax = axes(ax, figsize=(style.scaled(_PANEL * count + 1.5), style.scaled(_PANEL + 0.9)))
    ax.set_axis_off()
    for frame in range(count):
        panel = ax.inset_axes((frame / count, 0, 0.94 / count, 1))
        _draw_plane(panel, values[frame], ends, shade)
        panel.set_title(frames.title(frame, look), fontsize="medium")
        if frame:
            panel.set(xticks=[], yticks=[])
        else:
            panel.set(xlabel=look.text(label), ylabel=look.text(label))
    ax.figure.colorbar(shade.scale, cax=panel.inset_axes((1.06, 0, 0.06, 1)), label=name)
    return look.finish(ax)


def _nearest(frames: _Frames, times: Vector) -> np.ndarray:
    wanted = np.ravel(floats("times", times))
    if not 0 < len(wanted) <= _MOST_SNAPSHOTS or not np.isfinite(wanted).all():
        raise InputError(f"`times` must be 1 to {_MOST_SNAPSHOTS} numbers; got {times!r:.80}.")
    return np.abs(frames.places - wanted[:, None]).argmin(1)


def space_time(
    run: "Trajectory",
    ax: Axes | None = None,
    *,
    state: str | int = 0,
    row: int | None = None,
    spacing: float | None = None,
    cmap: str | Colormap | None = None,
    labels: Labels | None = None,
    title: str | None = None,
) -> Axes:
    """Draw one state in colour, with the cells across and time upwards.

    Args:
        run: What `jg.simulate` returned for `Spatial` or `Patches`.
        ax: Where to draw. The default is a new figure.
        state: The state's name or index.
        row: Of a plane, which row of cells. The default is the middle one.
        spacing: The side of a cell. Without it, the axis counts cells.
        cmap: A matplotlib colour map.
        labels: Text in place of names, with mathematics between dollar signs.
        title: A title, which may hold mathematics too.

    Returns:
        The axes, with a colour bar beside them.

    Examples:
        >>> line = jg.Spatial(jg.LotkaVolterra([1], [[1]]), diffusion=1, shape=40, spacing=0.5)
        >>> run = jg.simulate(line, np.eye(40)[0], 10)
        >>> print(*jg.plot.space_time(run, spacing=0.5).get_xlim())
        0.0 20.0
    """
    frames = _frames(run)
    look = Look(None, labels, title).learn(frames.states)
    if frames.is_plane:
        rows = frames.x.shape[1]
        frames = frames._replace(
            x=frames.x[:, rows // 2 if row is None else whole("row", row, 0, rows - 1)]
        )
    elif row is not None:
        raise InputError("These cells are no plane, so leave out `row`.")
    places, first = np.unique(frames.places, return_index=True)
    if len(places) < 2:
        raise InputError("A run with one time has no course to draw. Use `jg.plot.snapshots`.")
    index, ((length,), label) = state_index(state, frames.states), _edges(frames, spacing)
    if getattr(run, "_cell_dims", None) == ("patch",) and look.label(label) is None:
        label = "patch"
    values = frames.x[first, :, index]
    shade, ax = shading(values, cmap), axes(ax)
    across = np.linspace(0, length, values.shape[1] + 1)
    up = np.concatenate([places[:1], (places[1:] + places[:-1]) / 2, places[-1:]])
    ax.pcolorfast(across, up, values, cmap=shade.cmap, norm=shade.norm)
    ax.set(
        xlabel=look.text(label), ylabel=look.text("time" if frames.along == "t" else frames.along)
    )
    ax.figure.colorbar(shade.scale, ax=ax, label=look.text(frames.states[index]), pad=0.04)
    return look.finish(ax)


def animate(
    run: "Trajectory",
    path: str | os.PathLike[str],
    ax: Axes | None = None,
    *,
    state: str | int = 0,
    fps: int = 15,
    spacing: float | None = None,
    cmap: str | Colormap | None = None,
    labels: Labels | None = None,
) -> Axes:
    """Save a film of one state over the cells, with a frame for each time, up to 300.

    Args:
        run: What `jg.simulate` returned for `Spatial` or `Patches`.
        path: The file, which is replaced once the film is whole. It ends in `.gif`, or in `.mp4`
            if ffmpeg is installed.
        ax: Where to draw. The film shows its whole figure. The default is a new one.
        state: The state's name or index.
        fps: The frames in a second.
        spacing: The side of a cell. Without it, the axes count cells.
        cmap: For a plane, a matplotlib colour map.
        labels: Text in place of names, with mathematics between dollar signs.

    Returns:
        The axes, which hold the last frame.

    Examples:
        >>> plane = jg.Spatial(jg.LotkaVolterra([1], [[1]]), diffusion=1, shape=(8, 8), spacing=1)
        >>> run = jg.simulate(plane, np.eye(8), 2, ts=[0, 1, 2])
        >>> jg.plot.animate(run, "spread.gif").get_title()
        't = 2'
    """
    frames = _frames(run).thinned(_MOST_FRAMES)
    look = Look(None, labels).learn(frames.states)
    file, writer = _writer(path, whole("fps", fps))
    index, (ends, label) = state_index(state, frames.states), _edges(frames, spacing)
    values, name = frames.x[..., index], look.text(frames.states[index])
    shade, ax = shading(values, cmap), axes(ax, figsize=(5.2, 4.2))
    show: Callable[[np.ndarray], None]
    if frames.is_plane:
        show = _draw_plane(ax, values[0], ends, shade).set_data
        ax.set(xlabel=look.text(label), ylabel=look.text(label))
        ax.figure.colorbar(shade.scale, ax=ax, label=name)
    else:
        show = ax.plot(_centres(frames, *ends), values[0], color=style.state_colour(index))[
            0
        ].set_ydata
        ax.update_datalim([(0, limit) for limit in shade.scale.get_clim()])
        ax.autoscale_view()
        ax.set(xlim=(0, *ends), xlabel=look.text(label), ylabel=name)
    figure = ax.get_figure(root=True)
    assert figure is not None
    layout = figure.get_layout_engine()
    try:
        with replacing(file) as draft, writer.saving(figure, draft, dpi=figure.dpi):
            for frame in range(len(values)):
                show(values[frame])
                ax.set_title(frames.title(frame, look))
                writer.grab_frame()
                # Laying out each frame anew is slow, and they would shake.
                figure.set_layout_engine("none")
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror or error}.") from None
    finally:
        figure.set_layout_engine(layout or "none")
    return ax


def _writer(path: Any, fps: int) -> tuple[Path, Any]:
    from matplotlib import animation  # It is slow to import.

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must name a file, such as 'run.gif'; got {path!r:.80}.")
    file = Path(path).expanduser()
    name = {".gif": "pillow", ".mp4": "ffmpeg"}.get(file.suffix.lower())
    if name is None:
        raise InputError(f"Cannot tell the format of {file}. End it in .gif or .mp4.")
    if not animation.writers.is_available(name):
        raise InputError(
            f"Writing {file.suffix} needs {name}. Install it, or end the name in .gif."
        )
    if not file.parent.is_dir():
        raise InputError(f"Cannot write {file}: there is no folder {file.parent}.")
    return file, animation.writers[name](fps=fps)
