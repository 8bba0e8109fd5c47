"""The result of `boundaries`: curves and points in two parameters, as plain data."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.analysis.bifurcations._diagram import (
    SHOWN_STATES,
    SHOWN_STEPS,
    states_of,
    with_parameters,
)
from jaxgame.analysis.continuation._arclength import CLOSED, RANGE_END
from jaxgame.common._display import Block, Table
from jaxgame.common._labelled import (
    Fields,
    Labelled,
    Variables,
    gathered,
    joined,
    labelled,
    names_field,
    with_names,
)

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Boundary(Labelled):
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
    _states: tuple[str, ...] = names_field()

    def to_xarray(self) -> "xr.Dataset":
        """The arrays by `step`, with the `values` under the parameters' names."""
        return _steps([self]).drop_vars("curve")

    def __repr__(self) -> str:
        # On one line, since a map's curves print as a tuple.
        return f"<{self.kind} curve from {_place(self, 0)} to {_place(self, -1)}>"

    def _blocks(self) -> Iterator[Block]:
        yield repr(self)[1:-1]
        head = [*self.values, *states_of([self])[:SHOWN_STATES], "stable"]
        rows = zip(*self.values.values(), *self.x.T[:SHOWN_STATES], self.stable, strict=True)
        yield Table(head, list(rows)).abridged(SHOWN_STEPS)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Junction(Labelled):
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
    _states: tuple[str, ...] = names_field()

    def _blocks(self) -> Iterator[Block]:
        return Junctions([self])._blocks()

    def to_xarray(self) -> "xr.Dataset":
        """As for a map's `points`, without the dimension `point`."""
        return Junctions([self]).to_xarray().isel(point=0)


class Junctions(Labelled, tuple[Junction, ...]):
    """A boundary map's `points`: a tuple that prints as a table."""

    def to_xarray(self) -> "xr.Dataset":
        """Each `point`, with its `values` under the parameters' names."""
        variables = gathered("point", self, {"kind": [], "x": ["state"]})
        variables = _with_values(variables, "point", self)
        return labelled("junctions", ["point"], variables, {"state": states_of(self)})

    def _blocks(self) -> Iterator[Block]:
        if not self:
            yield "No point of codimension two."
            return
        rows = [
            [p.kind, *(f"{v:.10g}" for v in p.values.values()), *p.x[:SHOWN_STATES]] for p in self
        ]
        yield Table(["point", *self[0].values, *states_of(self)[:SHOWN_STATES]], rows)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BoundaryMap(Labelled):
    """The bifurcations of equilibria over two parameters. It prints as a table.

    Attributes:
        spans: Each parameter's range, by name.
        states: The states' names.
        curves: Each `Boundary`.
        points: Each `Junction`. This tuple has its own `to_pandas` and `to_xarray`.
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
    points: Junctions
    notes: tuple[str, ...]
    _notation: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "curves", with_names(self.curves, _states=self.states))
        object.__setattr__(self, "points", Junctions(with_names(self.points, _states=self.states)))

    def to_xarray(self) -> "xr.Dataset":
        """Each `step` of each curve in turn, with the number of its `curve`."""
        return _steps(self.curves).assign_attrs(notes="\n".join(self.notes))

    def _blocks(self) -> Iterator[Block]:
        names = ", ".join(self.spans)
        rows = [[_title(c), _place(c, 0), _place(c, -1), _early_ends(c)] for c in self.curves]
        head = ["curve", f"from ({names})", "to", ""]
        yield Table(head, rows) if rows else f"No boundary in these ranges of {names}."
        if self.points:
            yield ""
            yield from self.points._blocks()
        yield from self.notes


def _steps(curves: Sequence[Boundary]) -> "xr.Dataset":
    scalars = ("stable", "l1", "frequency", "multiplicity", "wavenumber")
    fields: Fields = {"kind": [], "x": ["state"], **dict.fromkeys(scalars, ())}
    variables = _with_values(joined("curve", curves, fields), "step", curves)
    return labelled("boundaries", ["step"], variables, {"state": states_of(curves)})


def _with_values(variables: Variables, dim: str, parts: Sequence[Boundary | Junction]) -> Variables:
    names = parts[0].values if parts else ()
    values = {name: ([dim], np.hstack([part.values[name] for part in parts])) for name in names}
    return with_parameters(variables, values)


def _title(curve: Boundary) -> str:
    return curve.kind + f", multiplicity {curve.multiplicity}" * (curve.multiplicity > 1)


def _place(curve: Boundary, row: int) -> str:
    return "({:.6g}, {:.6g})".format(*(values[row] for values in curve.values.values()))


def _early_ends(curve: Boundary) -> str:
    if CLOSED in curve.ends:
        return CLOSED
    ends = zip(("start", "end"), curve.ends, strict=True)
    return "; ".join(f"{which}: {why}" for which, why in ends if why != RANGE_END)
