"""What portraits and simplices share: the flow, equilibria and orbits, drawn in a plane."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxgame.analysis.cycles._cycle import Cycle, behaviour
from jaxgame.analysis.equilibria._result import Equilibrium, label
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
