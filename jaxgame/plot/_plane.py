"""What portraits and simplices share: the flow, equilibria and orbits, drawn in a plane."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from jaxgame.analysis.cycles._cycle import Cycle, behaviour
from jaxgame.analysis.equilibria._nash_marks import matrices_of, plays_a_game
from jaxgame.analysis.equilibria._result import Equilibrium, label, stretches
from jaxgame.analysis.strategies._nash import nash
from jaxgame.common._arguments import flag
from jaxgame.models._model import Model
from jaxgame.models.games._payoffs import as_game
from jaxgame.plot import _style
from jaxgame.plot._look import Look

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

# Samples of a set of Nash equilibria are joined if no share differs by more than this.
_NEIGHBOURS = 0.1

_ORBITS = {
    "stable": ("stable cycle", "-"),
    "neutral": ("neutral orbit", ":"),
    "unstable": ("unstable cycle", "--"),
}


class NashMarks(NamedTuple):
    """A game's Nash equilibria, as they are drawn."""

    points: list[tuple[np.ndarray, bool]]
    """Each isolated one, and whether it is an ESS."""
    lines: list[np.ndarray]
    """For each set, a line through it, which rows of NaN may break."""
    polytopes: list[np.ndarray]
    """The corners of each set that has an inside to shade."""


def nash_marks(model: Model, wanted: bool) -> NashMarks:
    """Those of the game that the model plays, if it plays one."""
    marks = NashMarks([], [], [])
    if not (flag("nash", wanted) and plays_a_game(model)):
        return marks
    # The points of a set are its corners if payoffs are linear, and otherwise samples of it.
    linear = bool(matrices_of(as_game(model)))
    for found in nash(model):
        if len(points := found.points) == 1:
            marks.points.append((found.x, found.ess))
            continue
        if linear and len(points) > 2:
            marks.polytopes.append(points)
        if linear:
            points = np.concatenate(list(itertools.combinations(points, 2)))
            breaks = np.arange(2, len(points), 2)
        else:
            breaks = 1 + np.flatnonzero(np.abs(np.diff(points, axis=0)).max(1) > _NEIGHBOURS)
        marks.lines.append(np.insert(points, breaks, np.nan, axis=0))
    return marks


@dataclasses.dataclass
class Plane:
    """Draws states through `project`, and keeps one legend entry for each sort of thing."""

    ax: Axes
    project: Callable[[np.ndarray], np.ndarray]
    look: Look = dataclasses.field(default_factory=Look)
    entries: dict[str, Artist] = dataclasses.field(default_factory=dict)

    def draw(self, name: str, x: Any, *, words: Any = None, **style: Any) -> None:
        """`name` is what a user's colour or label goes by, and `words` its text if not that."""
        places = self.project(np.atleast_2d(x))
        if len(places) and np.isnan(places).all():  # It is not in this picture.
            return
        style |= {size: _style.scaled(style[size]) for size in ("ms", "lw", "mew") if size in style}
        if colour := self.look.colour(name):
            style |= {"mfc" if "mec" in style else "color": colour}
        # A layout cannot measure a line in three dimensions before it is drawn.
        (line,) = self.ax.plot(
            *places.T, label=self.look.text(name, words or name), in_layout=False, **style
        )
        self.entries.setdefault(name, line)

    def flow(
        self,
        across: np.ndarray,
        up: np.ndarray,
        velocity: np.ndarray,
        *,
        density: float = 1.1,
        speed: np.ndarray | None = None,
        colours: ScalarMappable | None = None,
    ) -> None:
        """Streamlines of a field on a grid, with NaN where there is none. Without `colours` for
        the `speed`, they are grey."""
        u, v = np.moveaxis(np.ma.masked_invalid(velocity), -1, 0)
        style: dict[str, Any] = {"color": "#AAAAAA", "linewidth": _style.scaled(0.6)}
        style["arrowsize"] = _style.scaled(0.75)
        if colours is not None and speed is not None:
            style |= {"color": np.nan_to_num(speed), "linewidth": _style.scaled(0.8)}
            style |= {"cmap": colours.cmap, "norm": colours.norm}
        self.ax.streamplot(across, up, u, v, density=density, zorder=1, **style)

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

    def nash(self, found: NashMarks) -> None:
        """A ring round each Nash equilibrium, filled for an ESS, and a band along a set of them."""
        looks: dict[str, Any] = {"color": _style.VERMILION, "zorder": 3.5, "clip_on": False}
        for x, ess in found.points:
            ring = {"marker": "o", "ms": 15, "mew": 1.3, "mfc": _style.YELLOW if ess else "none"}
            self.draw("ESS" if ess else "Nash equilibrium", x, ls="", **ring, **looks)
        for line in found.lines:
            band = {"lw": 9, "alpha": 0.35, "solid_capstyle": "round"}
            self.draw("set of Nash equilibria", line, **band, **looks)
        for corners in map(self.project, found.polytopes if self.ax.name != "3d" else ()):
            if len(corners := corners[~np.isnan(corners).any(1)]) > 2:
                in_turn = np.arctan2(*(corners - corners.mean(0)).T).argsort()
                self.ax.fill(*corners[in_turn].T, alpha=0.15, lw=0, **looks)

    def orbits(self, paths: Sequence[np.ndarray], cycles: Sequence[Cycle]) -> None:
        for path in paths:
            self.draw("trajectory", path, color=_style.GREEN, lw=1, marker=".", markevery=[0])
        for orbit in cycles:
            name, dashes = _ORBITS[behaviour(orbit)]
            self.draw(name, orbit.x, color=_style.ORANGE, lw=2.2, ls=dashes, zorder=3)

    def finish(self) -> Axes:
        # The rings are taller than a line of the legend.
        room: dict[str, Any] = {"markerscale": 0.75, "labelspacing": 0.55, "handlelength": 2}
        return self.look.finish(self.ax, list(self.entries.values()), **room)
