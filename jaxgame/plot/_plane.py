"""What portraits and simplices share: the flow, equilibria and orbits, drawn in a plane."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxgame.analysis.cycles._cycle import Cycle, behaviour
from jaxgame.analysis.equilibria._result import Equilibrium, label, stretches
from jaxgame.plot import _style

_MARKERS: dict[str, dict[str, Any]] = {
    "stable node": {"marker": "o", "mfc": _style.BLACK},
    "stable focus": {"marker": "D", "mfc": _style.BLACK, "ms": 6},
    "unstable node": {"marker": "o"},
    "unstable focus": {"marker": "D", "ms": 6},
    "saddle": {"marker": "o", "mfc": _style.BLACK, "fillstyle": "left"},
    "centre": {"marker": "$\\odot$", "mfc": _style.BLACK, "mew": 0.3, "ms": 10},
    # Filled is stable, open is unstable, and undecided has a colour that nothing else has.
    "stable non-hyperbolic": {"marker": "s", "mfc": _style.BLACK},
    "unstable non-hyperbolic": {"marker": "s"},
    "non-hyperbolic, undecided": {"marker": "s", "mfc": _style.UNDECIDED},
    "stable non-smooth": {"marker": "X", "mfc": _style.BLACK, "ms": 9},
    "unstable non-smooth": {"marker": "X", "ms": 9},
    "non-smooth, undecided": {"marker": "X", "mfc": _style.UNDECIDED, "ms": 9},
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
            if point.kind in ("line", "surface"):
                self._continuum(point)
            else:
                style = {"mfc": _style.WHITE, "mfcalt": _style.WHITE, "ms": 7.5} | _MARKERS[name]
                self.draw(name, point.x, ls="", mec=_style.BLACK, zorder=5, clip_on=False, **style)

    def _continuum(self, found: Equilibrium) -> None:
        """Black where runs stay, grey where they leave, and lilac if that is undecided."""
        name = f"{found.kind} of equilibria"
        holding = _style.UNDECIDED if found.verdict == "undecided" else _style.BLACK
        sorts = (
            (label(found), ~found.repels, holding),
            (f"unstable {name}", found.repels, _style.GREY),
        )
        for words, where, colour in sorts:
            if found.kind == "surface" and where.any():
                self.draw(words, found.points[where], color=colour, ls="", marker=".", ms=3)
            elif found.kind == "line":
                dashes = "-" if colour == holding else (0, (1.5, 1))
                for part in stretches(where):
                    points = found.points[part]
                    self.draw(words, points, color=colour, lw=3, ls=dashes, zorder=4, clip_on=False)

    def orbits(self, paths: Sequence[np.ndarray], cycles: Sequence[Cycle]) -> None:
        for path in paths:
            self.draw("trajectory", path, color=_style.GREEN, lw=1, marker=".", markevery=[0])
        for orbit in cycles:
            name, dashes = _ORBITS[behaviour(orbit)]
            self.draw(name, orbit.x, color=_style.ORANGE, lw=2.2, ls=dashes, zorder=3)

    def legend(self) -> None:
        if self.entries:
            _style.side_legend(self.ax, list(self.entries.values()))
