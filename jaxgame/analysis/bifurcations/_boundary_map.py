"""The result of `boundaries`: curves and points in two parameters, as plain data."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.analysis.bifurcations._diagram import SHOWN_STATES
from jaxgame.analysis.continuation._arclength import CLOSED, RANGE_END
from jaxgame.common._text import table


@dataclasses.dataclass(frozen=True, eq=False)
class Boundary:
    """A curve of one kind of bifurcation. Every array has a row for each step along it.

    Attributes:
        kind: "hopf", "fold", "transcritical", "pitchfork", "node_focus", "turing" or "wave".
        values: Each of the two parameters' values, by name.
        x: The equilibria that bifurcate.
        stable: Whether the other eigenvalues are all stable, so that an attractor changes there.
        ends: Why the curve ends, at its first row and at its last.
        l1: On a Hopf curve, the first Lyapunov coefficient; NaN at an end where it has no value,
            and if several pairs cross at once.
        frequency: On a Hopf or a wave curve, ω.
        multiplicity: How many eigenvalues or pairs cross at once, as in a symmetric model.
        wavenumber: On a Turing or a wave curve, as for a `Bifurcation`.

    Examples:
        At a fold of x' = a + b x - x³, the slope b - 3 x² is zero.

        >>> model = jg.ODE(lambda t, x, p: p["a"] + p["b"] * x - x**3, ["x"], {"a": 0, "b": 1})
        >>> (curve,) = jg.boundaries(model, {"a": (-1, 1.2), "b": (-1, 2)}).curves
        >>> curve.kind, np.allclose(curve.values["b"], 3 * curve.x[:, 0] ** 2)
        ('fold', True)
    """

    kind: str
    values: dict[str, Float[np.ndarray, " step"]]
    x: Float[np.ndarray, "step state"]
    stable: Bool[np.ndarray, " step"]
    ends: tuple[str, str]
    l1: Float[np.ndarray, " step"] | None = None
    frequency: Float[np.ndarray, " step"] | None = None
    multiplicity: int = 1
    wavenumber: Float[np.ndarray, " step"] | None = None

    def __repr__(self) -> str:
        return f"<{self.kind} curve from {_place(self, 0)} to {_place(self, -1)}>"


@dataclasses.dataclass(frozen=True, eq=False)
class Junction:
    """A point of codimension two.

    Attributes:
        kind: "bautin", "cusp" or "bogdanov_takens".
        values: Each of the two parameters' values, by name.
        x: The equilibrium.

    Examples:
        The two folds of x' = a + b x - x³ meet at a = b = 0.

        >>> model = jg.ODE(lambda t, x, p: p["a"] + p["b"] * x - x**3, ["x"], {"a": 0, "b": 1})
        >>> (point,) = jg.boundaries(model, {"a": (-1, 1.2), "b": (-1, 2)}).points
        >>> point.kind, np.allclose([point.values["a"], point.values["b"]], 0)
        ('cusp', True)
    """

    kind: str
    values: dict[str, float]
    x: Float[np.ndarray, " state"]


@dataclasses.dataclass(frozen=True, eq=False)
class BoundaryMap:
    """The bifurcations of equilibria over two parameters. It prints as a table.

    Attributes:
        spans: Each parameter's range, by name.
        states: The states' names.
        curves: Each `Boundary`.
        points: Each `Junction`.
        notes: What could not be followed or located, in words.

    Examples:
        >>> model = jg.ODE(lambda t, x, p: p["a"] + p["b"] * x - x**3, ["x"], {"a": 0, "b": 1})
        >>> found = jg.boundaries(model, {"a": (-1, 1.2), "b": (-1, 2)})
        >>> [curve.kind for curve in found.curves], [point.kind for point in found.points]
        (['fold'], ['cusp'])
    """

    spans: dict[str, tuple[float, float]]
    states: tuple[str, ...]
    curves: tuple[Boundary, ...]
    points: tuple[Junction, ...]
    notes: tuple[str, ...]
    _notation: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        names = ", ".join(self.spans)
        rows = [[_title(c), _place(c, 0), _place(c, -1), _early_ends(c)] for c in self.curves]
        head = ["curve", f"from ({names})", "to", ""]
        lines = [table(head, rows) if rows else f"No boundary in these ranges of {names}."]
        if self.points:
            cells = [
                [p.kind, *(f"{v:.10g}" for v in p.values.values()), *p.x[:SHOWN_STATES]]
                for p in self.points
            ]
            lines += ["", table(["point", *self.spans, *self.states[:SHOWN_STATES]], cells)]
        return "\n".join([*lines, *self.notes])


def _title(curve: Boundary) -> str:
    return curve.kind + f", multiplicity {curve.multiplicity}" * (curve.multiplicity > 1)


def _place(curve: Boundary, row: int) -> str:
    return "({:.6g}, {:.6g})".format(*(values[row] for values in curve.values.values()))


def _early_ends(curve: Boundary) -> str:
    if CLOSED in curve.ends:
        return CLOSED
    ends = zip(("start", "end"), curve.ends, strict=True)
    return "; ".join(f"{which}: {why}" for which, why in ends if why != RANGE_END)
