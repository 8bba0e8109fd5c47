"""The result of `bifurcations`: branches and points, as plain data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgame.analysis.continuation._arclength import CLOSED, RANGE_END
from jaxgame.analysis.cycles._cycle import Cycle
from jaxgame.common._text import table


@dataclasses.dataclass(frozen=True, eq=False)
class Bifurcation:
    """A parameter value at which behaviour changes.

    Attributes:
        kind: "hopf", "fold", "transcritical", "pitchfork" or "node_focus" for an equilibrium;
            "cycle_fold", "period_doubling" or "torus" for a cycle.
        value: The parameter's value.
        x: The equilibrium, or one state on the cycle.
        gradient: The derivative of `value` with respect to each parameter, by name, path or
            alias. It is NaN for a parameter that would remove the bifurcation.
        l1: At a Hopf point, the first Lyapunov coefficient: negative if it is supercritical.
            It is Re(c1) / ω for the normal form z' = iωz + c1 z|z|², with x - x* = zq + z̄q̄
            and q an eigenvector of unit length in the model's own states.
        frequency: At a Hopf point, ω.
        period: The cycle's period; at a Hopf point, 2π / ω.
        invader: The name of the absent type whose growth rate passes zero, if one does.
        cycle: For a bifurcation of cycles, the `Cycle`.
    """

    kind: str
    value: float
    x: np.ndarray
    gradient: Mapping[str, Any] = dataclasses.field(repr=False)
    l1: float | None = None
    frequency: float | None = None
    period: float | None = None
    invader: str | None = None
    cycle: Cycle | None = dataclasses.field(default=None, repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class Branch:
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
    """

    kind: str
    values: np.ndarray
    x: np.ndarray
    stable: np.ndarray
    x_min: np.ndarray
    x_max: np.ndarray
    ends: tuple[str, str]
    eigenvalues: np.ndarray | None = None
    period: np.ndarray | None = None
    multipliers: np.ndarray | None = None

    def __repr__(self) -> str:
        first, last = self.values[[0, -1]]
        return (
            f"<{self.kind} branch from {first:.6g} ({self.ends[0]}) to {last:.6g} ({self.ends[1]})>"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Diagram:
    """A bifurcation diagram in one parameter. It prints as a table.

    Attributes:
        parameter: The parameter's name.
        span: Its range.
        states: The states' names.
        branches: Each `Branch`, equilibria first.
        points: Each `Bifurcation`, in order from the start of the range.
        notes: What could not be followed or located, in words.
    """

    parameter: str
    span: tuple[float, float]
    states: tuple[str, ...]
    branches: tuple[Branch, ...]
    points: tuple[Bifurcation, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        name, shown = self.parameter, self.states[:6]
        rows = [[p.kind, f"{p.value:.10g}", *p.x[:6], _remark(p)] for p in self.points]
        nothing = f"No bifurcation for {name} from {self.span[0]:g} to {self.span[1]:g}."
        lines = [table(["kind", name, *shown, ""], rows) if rows else nothing, ""]
        rows = [
            [self._title(b), b.values.min(), b.values.max(), _stability(b), _early_ends(b, name)]
            for b in self.branches
        ]
        lines.append(
            table(["branch", "from", "to", "stable", ""], rows) if rows else "No branches."
        )
        return "\n".join([*lines, *self.notes])

    def _title(self, branch: Branch) -> str:
        """The branch's kind, and the states that stay at 0 along it."""
        zero = ~(branch.x_min.any(axis=0) | branch.x_max.any(axis=0))
        absent = [state for state, gone in zip(self.states, zero, strict=True) if gone]
        if len(absent) > 3:
            return f"{branch.kind}, {len(absent)} states at 0"
        return f"{branch.kind}, {' = '.join(absent)} = 0" if absent else branch.kind


def _early_ends(branch: Branch, name: str) -> str:
    """Where and why a branch ends before the range does."""
    ends = zip(branch.values[[0, -1]], branch.ends, strict=True)
    early = [f"at {name} = {v:.6g}, {why}" for v, why in ends if why not in (RANGE_END, CLOSED)]
    return CLOSED if CLOSED in branch.ends else "; ".join(early)


def _stability(branch: Branch) -> str:
    inner = branch.stable[1:-1] if len(branch.stable) > 2 else branch.stable
    return "yes" if inner.all() else "in part" if inner.any() else "no"


def _remark(point: Bifurcation) -> str:
    if point.l1 is not None:
        sort = "supercritical" if point.l1 < 0 else "subcritical" if point.l1 > 0 else "degenerate"
        return f"{sort}, l1 = {point.l1:.6g}, period {point.period:.6g}"
    if point.invader is not None:
        return f"invasion by {point.invader}"
    return "" if point.period is None else f"period {point.period:.6g}"
