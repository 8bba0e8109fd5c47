"""A window in which to move parameters and watch the dynamics."""

import json
import textwrap
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxgame.analysis.equilibria._faces import Bounds
from jaxgame.analysis.equilibria._independent_coordinates import own_coordinates
from jaxgame.common._arguments import positive
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._progress import in_notebook
from jaxgame.common._types import State
from jaxgame.dynamics._simulate import as_far_as_it_goes
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked
from jaxgame.models._model import Model, describe
from jaxgame.models._parameters import is_start, resolve
from jaxgame.models._space import Space
from jaxgame.models._tracing import depends_on_time
from jaxgame.models._traits import events_of, is_discrete
from jaxgame.plot import _style as style
from jaxgame.plot._phase_diagram import draw_phases, phase_view
from jaxgame.plot._portrait import portrait
from jaxgame.plot._simplex import CORNERS
from jaxgame.plot._sliders import Control, Span, as_spans
from jaxgame.plot._trajectory import trajectory
from jaxgame.plot._view import View
from jaxgame.sweeps._grid import as_grid
from jaxgame.sweeps._points import Points

# Enough times for a smooth curve, and few enough to redraw while a slider moves.
_TIMES = 2000
# The opacity of the parts of a portrait that are out of date during a drag.
_FADED = 0.2
# A notebook cuts off a live figure that is wider than its page, which is about 1,000 pixels.
_NOTEBOOK_DPI = 80


@fork_guard
def explore(
    model: Model | Callable[..., Model],
    sliders: Mapping[str, tuple[float, float] | tuple[float, float, Literal["log"]]] | None = None,
    *,
    x0: State | Callable[[Model], State] | None = None,
    t1: float = 100,
    ds: xr.Dataset | None = None,
    bounds: Bounds | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show a phase portrait and a time series that follow sliders, and clicks on a diagram.

    Call `plt.show()` afterwards; in a notebook, use `%matplotlib widget`. The trajectory follows
    a slider as it is dragged, and the flow and equilibria follow when it is let go. A model
    without a portrait shows its trajectory in the plane of its first two states.

    Args:
        model: A model, or a function that builds one, as for `jg.sweep`.
        sliders: `(low, high)` or `(low, high, "log")` for any parameters, `"x0[0]"` included.
        x0: The start, or a function of the model. The default is that of `ds`.
        t1: How long the trajectory runs.
        ds: A sweep of this model over one or two axes. Its phase diagram is shown, its axes get
            sliders, and a click on it goes to the nearest point.
        bounds: The part of the portrait to show, as for `portrait`.
        ax: The space to divide among the panels. The default is a new figure.

    Returns:
        The axes of the portrait. The other panels and the sliders are in the same figure.

    Examples:
        >>> game = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> ax = jg.plot.explore(game, {"r2": (0.25, 4, "log")}, x0=[0.1, 0.2], t1=50)
        >>> path = next(line for line in ax.lines if line.get_label() == "trajectory")
        >>> path.get_xydata()[-1].round(3).tolist()  # At r2 = 1, both settle at 2/3.
        [0.667, 0.667]
    """
    spans = as_spans({} if sliders is None else sliders)
    values: dict[str, Any] = {}
    shown = None
    if ds is not None:
        _check_origin(model, ds)
        shown = phase_view(ds)
        values = _values_at(shown, [a.values[len(a.values) // 2] for a in shown.axes])
        swept = [a for a in shown.axes if not np.ndim(values[a.name]) and np.ptp(a.values)]
        spans = {a.name: Span(a.values.min(), a.values.max(), a.log) for a in swept} | spans
        recorded = json.loads(ds.attrs["x0"])
        # A start that was a function is recorded by its name alone, so must be given again.
        x0 = recorded if x0 is None and not isinstance(recorded, str) else x0
    elif not spans:
        raise InputError("Give `sliders`, such as {'r2': (1, 8)}, or a sweep's result as `ds`.")
    values = {name: _initial(model, x0, name, span) for name, span in spans.items()} | values
    explorer = _Explorer(model, x0, positive("t1", t1), bounds, values)
    explorer.solve()  # A mistake is raised before any window opens.
    if ax is None:
        size = (12, min((4.6 if shown is None else 8) + 0.3 * len(spans), 7.6))  # for a laptop
        ax = style.axes(
            None, figsize=size, dpi=_NOTEBOOK_DPI if in_notebook() else None, layout="none"
        )
        ax.set_position((0, 0, 1, 1))
    explorer.open(style.axes(ax), spans, shown)
    if "inline" in (matplotlib.get_backend(auto_select=False) or ""):
        warnings.warn(
            "This notebook shows figures as still pictures, so the sliders will not move. Install "
            "`ipympl`, and run `%matplotlib widget` before `explore`.",
            stacklevel=3,
        )
    return ax


def _check_origin(model: Any, ds: xr.Dataset) -> None:
    """Refuse a result whose points cannot be made again from this model."""
    if not isinstance(ds, xr.Dataset) or not {"model", "axes", "x0"} <= set(ds.attrs):
        raise InputError("`ds` must be the result of `jg.sweep`, with its attributes.")
    if {"model", "x0"} & set(json.loads(ds.attrs.get("random", "[]"))):
        raise InputError(
            "The model or the start of this sweep was drawn at random, and `explore` cannot draw "
            "it again. Make one model and explore that, with `sliders`."
        )
    if "draws" in ds.attrs and "draw" in ds.dims:
        raise InputError("Choose one of this sweep's draws, as in `ds.sel(draw=0)`.")
    if isinstance(model, Model) and describe(checked(model)) != json.loads(ds.attrs["model"]):
        raise InputError(f"`ds` is a sweep of another model: {ds.attrs['model']:.300}.")


def _values_at(shown: View, place: list[float]) -> dict[str, Any]:
    """Every swept parameter at the point nearest to a place in the picture."""
    gaps = {}
    for axis, value in zip(shown.axes, place, strict=False):
        scaled = axis.scaled(axis.values)
        gaps[axis.name] = abs(scaled - axis.scaled(value)) / (np.ptp(scaled) or 1)
    if shown.scattered:  # The nearest row, as distances appear on the page.
        gaps = {"point": np.sum(np.square(list(gaps.values())), axis=0)}
    point = shown.data.isel({dim: np.nanargmin(gap) for dim, gap in gaps.items()})
    names = json.loads(point.attrs["axes"])
    return {n: point[f"{n}_values" if f"{n}_values" in point.coords else n].values for n in names}


def _initial(model: Any, x0: Any, name: str, span: Span) -> float:
    """The model's own value if the slider covers it, else the slider's middle."""
    value: Any = np.nan
    if is_start(name) and isinstance(x0, list | tuple | np.ndarray | jax.Array):
        value = np.asarray(x0)[resolve(None, name, {"x0": np.shape(x0)}).index]
    elif isinstance(model, Model) and not is_start(name):
        value = model.parameter(name)
    return (
        float(value) if not np.ndim(value) and span.low <= value <= span.high else span.value(0.5)
    )


class _Explorer:
    """The panels, and the parameters that they show."""

    def __init__(self, model: Any, x0: Any, t1: float, bounds: Any, values: dict[str, Any]):
        self._model, self._x0, self._t1, self._bounds = model, x0, t1, bounds
        self._values = values
        self._stale = False  # Whether the portrait lags behind a slider that is being dragged.
        self._shown: View | None = None

    def solve(self) -> tuple[Model, np.ndarray, Any]:
        """The model, the start and the run at the present values."""
        point = Points(self._model, as_grid({k: [v] for k, v in self._values.items()}), self._x0)
        model = checked(point.model)
        if point.x0 is None:
            raise InputError(f"Give `x0`: one number for each of the states {model.states}.")
        ts = None if is_discrete(model) else np.linspace(0, self._t1, _TIMES)
        return model, point.x0, as_far_as_it_goes(model, point.x0, self._t1, ts)

    def open(self, ax: Axes, spans: Mapping[str, Span], shown: View | None) -> None:
        """Divide the space of `ax`, which becomes the portrait, and start to listen."""
        whole, figure = ax.get_position(original=True), ax.figure
        # Heights are shares of the figure that `explore` would make, in inches.
        base = 0.2 + 0.3 * len(spans)
        total = base + (4.4 if shown is None else 7.8)

        def box(left: float, bottom: float, width: float, height: float) -> Any:
            across, up = whole.width, whole.height / total
            return (whole.x0 + left * across, whole.y0 + bottom * up, width * across, height * up)

        self._portrait = ax
        if shown is None:
            ax.set_position(box(0.06, base + 0.6, 0.3, 3.4))
            self._series = figure.add_axes(box(0.58, base + 0.6, 0.3, 3.4))
        else:
            ax.set_position(box(0.585, base + 3.6, 0.27, 3.8))
            self._series = figure.add_axes(box(0.06, base + 0.6, 0.795, 2.3))
            self._diagram = draw_phases(shown, figure.add_axes(box(0.06, base + 3.6, 0.27, 3.8)))
            ring: dict[str, Any] = {"mfc": style.WHITE, "mec": style.BLACK, "clip_on": False}
            (self._marker,) = self._diagram.plot([], [], "o", **ring)
            self._shown = shown
        self._controls = {
            name: Control(
                figure.add_axes(box(0.2, base - 0.3 * i, 0.6, 0.2)), name, span, self._move
            )
            for i, (name, span) in enumerate(spans.items(), 1)
        }
        # matplotlib holds methods weakly. These functions keep the explorer alive with its figure.
        figure.canvas.mpl_connect("button_press_event", lambda event: self._click(event))
        figure.canvas.mpl_connect(
            "button_release_event", lambda _: self._draw() if self._stale else None
        )
        self._draw()

    def _move(self, name: str, value: float) -> None:
        self._values[name] = value
        self._draw(quick=self._controls[name].slider.drag_active)

    def _click(self, event: Any) -> None:
        if self._shown and event.inaxes is self._diagram and not event.canvas.widgetlock.locked():
            self._values |= _values_at(self._shown, [event.xdata, event.ydata])
            self._draw(place=[event.xdata, event.ydata])

    def _draw(self, quick: bool = False, place: list[float] | None = None) -> None:
        """Show the present values. If `quick`, only the trajectory is computed again."""
        for name, control in self._controls.items():
            control.show(float(self._values[name]))
        if self._shown:
            self._mark(self._shown, place)
        self._series.clear()
        try:
            model, x0, run = self.solve()
            trajectory(run, self._series)
            self._draw_portrait(model, x0, np.asarray(run.x), quick)
        except (InputError, SolveError) as error:
            self._portrait.clear()
            self._portrait.set_axis_off()
            lines = map(style.plain, textwrap.wrap(str(error), 45))
            self._portrait.text(0, 1, "\n".join(lines), va="top")
        self._stale = quick
        self._portrait.figure.canvas.draw_idle()

    def _mark(self, shown: View, clicked: list[float] | None) -> None:
        """Ring the present point. A stack of arrays is drawn by index, which only a click sets."""
        place = [np.asarray(data)[:1].tolist() for data in self._marker.get_data()]
        for side, axis in enumerate(shown.axes):
            value = self._values[axis.name]
            if np.ndim(value):
                middle = axis.values[len(axis.values) // 2]
                value = round(clicked[side]) if clicked else next(iter(place[side]), middle)
            place[side] = [value]
        self._marker.set_data(place[0], place[1] if len(shown.axes) == 2 else [0.5])

    def _draw_portrait(self, model: Model, x0: np.ndarray, x: np.ndarray, quick: bool) -> None:
        ax = self._portrait
        flows = not (is_discrete(model) or events_of(model) or depends_on_time(model))
        coords = own_coordinates(model) if flows else None
        path = next((line for line in ax.lines if line.get_label() == "trajectory"), None)
        if coords is None or coords.size not in (1, 2):  # There is no portrait to draw.
            ax.clear()
            ax.set_visible(len(x0) > 1)
            ax.plot(*x.T[:2], color=style.GREEN, linewidth=1, marker=".", markevery=[0])
            ax.set(**dict(zip(("xlabel", "ylabel"), map(style.plain, model.states), strict=False)))
        elif quick and path:
            for artist in (*ax.lines, *ax.collections, *ax.patches):
                artist.set_alpha(1 if artist is path else _FADED)
            triangle = coords.space == Space.simplex(3) and self._bounds is None
            path.set_data(*(x @ CORNERS if triangle else coords.reduce(x)).T)
        else:
            ax.clear()
            portrait(model, x0=x0, t1=self._t1, bounds=self._bounds, cycles=False, ax=ax)
