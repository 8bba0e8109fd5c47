"""What portraits and simplices share: the flow, equilibria and orbits, drawn in a plane."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxgame.analysis.cycles._cycle import Cycle, behaviour, cycle, given_cycles
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._result import Equilibrium, label
from jaxgame.common._arguments import positive
from jaxgame.common._errors import SolveError
from jaxgame.dynamics._simulate import as_far_as_it_goes
from jaxgame.models._model import Model, field
from jaxgame.models._space import contains, kinds
from jaxgame.models._tracing import model_jit
from jaxgame.plot import _style

_MARKERS: dict[str, dict[str, Any]] = {
    "stable node": {"marker": "o", "mfc": _style.BLACK},
    "stable focus": {"marker": "D", "mfc": _style.BLACK, "ms": 6},
    "unstable node": {"marker": "o"},
    "unstable focus": {"marker": "D", "ms": 6},
    "saddle": {"marker": "o", "mfc": _style.BLACK, "fillstyle": "left"},
    "non-hyperbolic": {"marker": "s", "mfc": _style.LIGHT_GREY},
    "non-smooth": {"marker": "X"},
}


_ORBITS = {
    "stable": ("stable cycle", "-"),
    "neutral": ("neutral orbit", ":"),
    "unstable": ("unstable cycle", "--"),
}


@model_jit
def velocities(model: Model, x: Any) -> Array:
    """The field at a stack of states."""
    return jax.vmap(lambda y: field(model, 0.0, y))(x)


def trajectories(
    model: Model, starts: np.ndarray, t1: Any, found: Sequence[Equilibrium]
) -> list[np.ndarray]:
    """The path from each start. The default time is long beside the equilibria's own."""
    if not len(starts):
        return []
    if t1 is None:
        speeds = [np.abs(p.eigenvalues).min(initial=np.inf) for p in found if p.kind != "line"]
        speeds = [s for s in speeds if 1e-9 * max(speeds) < s < np.inf]
        t1 = 30 / np.median(speeds) if speeds else 50.0
    end = positive("t1", t1)
    ts = end * np.linspace(0, 1, 1500) ** 1.5
    return [np.asarray(as_far_as_it_goes(model, start, end, ts).x) for start in starts]


def find_cycles(
    model: Model, coords: Coordinates, cycles: Any, found: Sequence[Equilibrium]
) -> list[Cycle]:
    """The cycles given, or those reached from near and far around each interior node or focus."""
    if not isinstance(cycles, bool | np.bool_):
        return given_cycles(model, cycles) or []
    orbits: list[Cycle] = []

    def look(start: np.ndarray, stable: bool) -> None:
        try:
            orbit = cycle(model, start, stable=stable) if contains(coords.space, start) else None
        except SolveError:  # No cycle lies that way.
            return
        if orbit and not any(_same(orbit, other) for other in orbits):
            orbits.append(orbit)

    for centre in found if cycles else ():
        turning = centre.kind == "focus" or (centre.kind == "node" and not centre.stable)
        if turning and not centre.invasion_rates.any():
            way = _outward(coords, centre.x, [p.x for p in found if p is not centre])
            look(centre.x + 0.02 * way, not centre.stable)
            look(centre.x + 0.9 * way, True)
    return orbits


def _same(one: Cycle, other: Cycle) -> bool:
    near = np.abs(one.x_mean - other.x_mean) <= 1e-4 * np.ptp(one.x, axis=0).max()
    return bool(near.all() and abs(one.period / other.period - 1) < 1e-5)


def _outward(coords: Coordinates, x: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """The way to the farthest equilibrium; with none, along the first axis, to its edge if any."""
    if others:
        return max((other - x for other in others), key=np.linalg.norm)
    kept, basis, _ = coords.split()
    real = kinds(coords.space)[kept[0]] == "real"
    return basis[:, 0] * (np.abs(x).max() + 1 if real else -x[kept[0]])


@dataclasses.dataclass
class Plane:
    """Draws states through `project`, and keeps one legend entry for each sort of thing."""

    ax: Axes
    project: Callable[[np.ndarray], np.ndarray]
    entries: dict[str, Artist] = dataclasses.field(default_factory=dict)

    def draw(self, name: str, x: Any, **style: Any) -> None:
        (line,) = self.ax.plot(*self.project(np.atleast_2d(x)).T, label=name, **style)
        self.entries.setdefault(name, line)

    def flow(self, across: np.ndarray, up: np.ndarray, velocity: np.ndarray) -> None:
        """Streamlines of a field on a grid, with NaN where there is none."""
        u, v = np.moveaxis(np.ma.masked_invalid(velocity), -1, 0)
        style: dict[str, Any] = {"color": "#AAAAAA", "linewidth": 0.6, "arrowsize": 0.8}
        self.ax.streamplot(across, up, u, v, density=1.1, zorder=1, **style)

    def equilibria(self, found: Sequence[Equilibrium]) -> None:
        for point in found:
            name = label(point)
            if point.kind == "line":
                self.draw(name, point.points, color=_style.BLACK, lw=3, zorder=4)
            elif point.kind == "surface":
                self.draw(name, point.points, color=_style.BLACK, ls="", marker=".", ms=3)
            else:
                style = {"mfc": _style.WHITE, "mfcalt": _style.WHITE, "ms": 7.5} | _MARKERS[name]
                self.draw(name, point.x, ls="", mec=_style.BLACK, zorder=5, clip_on=False, **style)

    def orbits(self, paths: Sequence[np.ndarray], cycles: Sequence[Cycle]) -> None:
        for path in paths:
            self.draw("trajectory", path, color=_style.GREEN, lw=1, marker=".", markevery=[0])
        for orbit in cycles:
            name, dashes = _ORBITS[behaviour(orbit)]
            self.draw(name, orbit.x, color=_style.ORANGE, lw=2.2, ls=dashes, zorder=3)

    def legend(self) -> None:
        if self.entries:
            _style.side_legend(self.ax, list(self.entries.values()))
