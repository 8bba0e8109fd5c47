"""The result of `bifurcations`: branches and points, as plain data."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxgame.analysis.continuation._arclength import CLOSED, RANGE_END
from jaxgame.analysis.cycles._cycle import Cycle
from jaxgame.common._display import Block, Table
from jaxgame.common._labelled import (
    Fields,
    Labelled,
    Variables,
    gathered,
    joined,
    labelled,
    names_field,
    names_or_numbers,
    with_names,
)

if TYPE_CHECKING:
    import xarray as xr

# A table has room for this many states, and a branch's title for this many absent ones.
SHOWN_STATES = 6
_NAMED_ABSENT = 3
# A notebook shows this many steps of one curve.
SHOWN_STEPS = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(Labelled):
    """A parameter value at which behaviour changes.

    Attributes:
        kind: "hopf", "fold", "transcritical", "pitchfork" or "node_focus" for an equilibrium;
            "cycle_fold", "period_doubling" or "torus" for a cycle; "turing" or "wave" where a
            uniform state of a `Spatial` model gives way to standing or to oscillating waves.
        value: The parameter's value.
        x: The equilibrium, or one state on the cycle.
        gradient: The derivative of `value` with respect to each parameter, by name, path or
            alias. It is NaN for a parameter that would remove the bifurcation, or split a
            multiple one.
        l1: At a Hopf point, the first Lyapunov coefficient: negative if it is supercritical.
            It is Re(c1) / ω for the normal form z' = iωz + c1 z|z|², with x - x* = zq + z̄q̄
            and q an eigenvector of unit length in the model's own states. It is NaN if several
            pairs cross at once.
        frequency: At a Hopf or a wave point, ω.
        period: The cycle's period; at a Hopf or a wave point, 2π / ω.
        invader: The name of the absent type whose growth rate passes zero, if one does. If
            several do, their names are joined by commas.
        cycle: For a bifurcation of cycles, the `Cycle`.
        multiplicity: How many eigenvalues, pairs or multipliers cross at once, as in a symmetric
            model.
        wavenumber: At a Turing or a wave point, the k of the wave that grows first. It is infinite
            if types that do not diffuse are unstable on their own, and may be 0 if a total is
            conserved.

    Examples:
        The two equilibria of x' = a - b - x² meet at a = b.

        >>> model = jg.ODE(lambda t, x, p: p["a"] - p["b"] - x**2, ["x"], {"a": 2, "b": 1})
        >>> (point,) = jg.bifurcations(model, "a", (0, 2), x0=[1]).points
        >>> point.kind, round(point.value, 6), round(point.gradient["b"], 6)
        ('fold', 1.0, 1.0)
    """

    kind: str
    value: float
    x: Float[np.ndarray, " state"]
    gradient: Mapping[str, float | Float[np.ndarray, "..."]] = dataclasses.field(repr=False)
    l1: float | None = None
    frequency: float | None = None
    period: float | None = None
    invader: str | None = None
    cycle: Cycle | None = dataclasses.field(default=None, repr=False)
    multiplicity: int = 1
    wavenumber: float | None = None
    _states: tuple[str, ...] = names_field()
    _parameter: str = dataclasses.field(default="value", kw_only=True)

    def _blocks(self) -> Iterator[Block]:
        return Bifurcations([self])._blocks()

    def to_xarray(self) -> "xr.Dataset":
        """As for a diagram's `points`, without the dimension `point`."""
        return Bifurcations([self]).to_xarray().isel(point=0)


class Bifurcations(Labelled, tuple[Bifurcation, ...]):
    """A diagram's `points`: a tuple that prints as a table."""

    def to_xarray(self) -> "xr.Dataset":
        """The attributes of each `point`, with the `value` under the parameter's name."""
        scalars = ("l1", "frequency", "period", "invader", "multiplicity", "wavenumber")
        fields: Fields = {"kind": [], "value": [], "x": ["state"], **dict.fromkeys(scalars, ())}
        variables = _by_parameter(gathered("point", self, fields), "value", self)
        return labelled("bifurcations", ["point"], variables, {"state": states_of(self)})

    def _blocks(self) -> Iterator[Block]:
        rows = [[p.kind, f"{p.value:.10g}", *p.x[:SHOWN_STATES], _remark(p)] for p in self]
        shown = states_of(self)[:SHOWN_STATES]
        yield Table(["kind", self[0]._parameter, *shown, ""], rows) if rows else "No bifurcation."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Branch(Labelled):
    """A curve of equilibria or of cycles. Every array has a row for each step along it.

    Attributes:
        kind: "equilibrium" or "cycle".
        values: The parameter's values.
        x: The equilibria, or one state on each cycle.
        stable: Whether each attracts.
        x_min: Each state's least value on the cycle; for equilibria, `x`.
        x_max: Likewise, its greatest.
        ends: Why the branch ends, at its first row and at its last.
        eigenvalues: For equilibria, the eigenvalues by falling real part.
        period: For cycles, the periods.
        multipliers: For cycles, the Floquet multipliers, largest first.

    Examples:
        The equilibria of x' = a - b - x² lie on one parabola, whose upper half is stable.

        >>> model = jg.ODE(lambda t, x, p: p["a"] - p["b"] - x**2, ["x"], {"a": 2, "b": 1})
        >>> (branch,) = jg.bifurcations(model, "a", (0, 2), x0=[1]).branches
        >>> x = branch.x[:, 0]
        >>> np.allclose(branch.values, 1 + x**2), bool(branch.stable[x > 0.01].all())
        (True, True)
    """

    kind: str
    values: Float[np.ndarray, " step"]
    x: Float[np.ndarray, "step state"]
    stable: Bool[np.ndarray, " step"]
    x_min: Float[np.ndarray, "step state"]
    x_max: Float[np.ndarray, "step state"]
    ends: tuple[str, str]
    eigenvalues: Complex[np.ndarray, "step eigenvalue"] | None = None
    period: Float[np.ndarray, " step"] | None = None
    multipliers: Complex[np.ndarray, "step multiplier"] | None = None
    _states: tuple[str, ...] = names_field()
    _parameter: str = dataclasses.field(default="value", kw_only=True)

    def to_xarray(self) -> "xr.Dataset":
        """The arrays by `step`, with the `values` under the parameter's name."""
        return _steps([self]).drop_vars("branch")

    def __repr__(self) -> str:
        # On one line, since a diagram's branches print as a tuple.
        first, last = self.values[[0, -1]]
        return (
            f"<{self.kind} branch from {first:.6g} ({self.ends[0]}) to {last:.6g} ({self.ends[1]})>"
        )

    def _blocks(self) -> Iterator[Block]:
        yield repr(self)[1:-1]
        head = [self._parameter, *states_of([self])[:SHOWN_STATES], "stable"]
        rows = zip(self.values, *self.x.T[:SHOWN_STATES], self.stable, strict=True)
        yield Table(head, list(rows)).abridged(SHOWN_STEPS)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Labelled):
    """A bifurcation diagram in one parameter. It prints as a table.

    Attributes:
        parameter: The parameter's name.
        span: Its range.
        states: The states' names.
        branches: Each `Branch`, equilibria first.
        points: Each `Bifurcation`, in order from the start of the range. This tuple has its own
            `to_pandas` and `to_xarray`.
        notes: What could not be followed or located, in words.

    Examples:
        >>> model = jg.ODE(lambda t, x, p: p["a"] * x - x**3, ["x"], {"a": 1})
        >>> diagram = jg.bifurcations(model, "a", (-1, 2), x0=[0])
        >>> [point.kind for point in diagram.points], len(diagram.branches), diagram.notes
        (['pitchfork'], 2, ())
    """

    parameter: str
    span: tuple[float, float]
    states: tuple[str, ...]
    branches: tuple[Branch, ...]
    points: Bifurcations
    notes: tuple[str, ...]
    _notation: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        names = {"_states": self.states, "_parameter": self.parameter}
        object.__setattr__(self, "branches", with_names(self.branches, **names))
        object.__setattr__(self, "points", Bifurcations(with_names(self.points, **names)))

    def to_xarray(self) -> "xr.Dataset":
        """Each `step` of each branch in turn, with the number of its `branch`."""
        return _steps(self.branches).assign_attrs(notes="\n".join(self.notes))

    def _blocks(self) -> Iterator[Block]:
        name = self.parameter
        nothing = f"No bifurcation for {name} from {self.span[0]:g} to {self.span[1]:g}."
        yield from self.points._blocks() if self.points else [nothing]
        yield ""
        rows = [
            [self._title(b), b.values.min(), b.values.max(), _stability(b), _early_ends(b, name)]
            for b in self.branches
        ]
        yield Table(["branch", "from", "to", "stable", ""], rows) if rows else "No branches."
        yield from self.notes

    def _title(self, branch: Branch) -> str:
        """The branch's kind, and the states that stay at 0 along it."""
        zero = ~(branch.x_min.any(axis=0) | branch.x_max.any(axis=0))
        absent = [state for state, gone in zip(self.states, zero, strict=True) if gone]
        if len(absent) > _NAMED_ABSENT:
            return f"{branch.kind}, {len(absent)} states at 0"
        return f"{branch.kind}, {' = '.join(absent)} = 0" if absent else branch.kind


def states_of(parts: Sequence[Any]) -> tuple[str, ...]:
    """The names of the states in some points or curves of one result."""
    return names_or_numbers(parts[0]._states, np.shape(parts[0].x)[-1]) if parts else ()


def _steps(branches: Sequence[Branch]) -> "xr.Dataset":
    fields: Fields = {
        **dict.fromkeys(("kind", "values", "stable", "period"), ()),
        **dict.fromkeys(("x", "x_min", "x_max"), ("state",)),
        "eigenvalues": ["eigenvalue"],
        "multipliers": ["multiplier"],
    }
    variables = _by_parameter(joined("branch", branches, fields), "values", branches)
    return labelled("branches", ["step"], variables, {"state": states_of(branches)})


def _by_parameter(variables: Variables, field: str, parts: Sequence[Any]) -> Variables:
    values = variables.pop(field)
    return with_parameters(variables, {parts[0]._parameter if parts else field: values})


def with_parameters(variables: Variables, values: Variables) -> Variables:
    """The parameters' values go after `kind`. One named like a result, say `period`, is renamed."""
    taken = {*variables, *(dim for dims, _ in variables.values() for dim in dims)}
    named = {f"{name}_parameter" if name in taken else name: v for name, v in values.items()}
    before = list(variables)[: list(variables).index("kind") + 1]
    return {name: variables[name] for name in before} | named | variables


def _early_ends(branch: Branch, name: str) -> str:
    """Where and why a branch ends before the range does."""
    ends = zip(branch.values[[0, -1]], branch.ends, strict=True)
    early = [f"at {name} = {v:.6g}, {why}" for v, why in ends if why not in (RANGE_END, CLOSED)]
    return CLOSED if CLOSED in branch.ends else "; ".join(early)


def _stability(branch: Branch) -> str:
    # A branch often ends at a bifurcation, which is not stable whatever the rest is.
    inner = branch.stable[1:-1] if len(branch.stable) > 2 else branch.stable
    return "yes" if inner.all() else "in part" if inner.any() else "no"


def _remark(point: Bifurcation) -> str:
    repeats = f"multiplicity {point.multiplicity}" if point.multiplicity > 1 else ""
    wave = "" if point.wavenumber is None else f"wavenumber {point.wavenumber:.6g}"
    return ", ".join(filter(None, [repeats, wave, _details(point)]))


def _details(point: Bifurcation) -> str:
    if point.l1 is not None and point.multiplicity == 1:
        sort = "supercritical" if point.l1 < 0 else "subcritical" if point.l1 > 0 else "degenerate"
        return f"{sort}, l1 = {point.l1:.6g}, period {point.period:.6g}"
    if point.invader is not None:
        return f"invasion by {point.invader}"
    return "" if point.period is None else f"period {point.period:.6g}"
