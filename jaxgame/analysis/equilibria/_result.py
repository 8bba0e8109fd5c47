"""The result of `equilibria`, as plain data that prints as a table."""

import dataclasses
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from jaxgame.common._text import table

NEGLIGIBLE_RATE = 1e-9
"""For tables and pictures, a rate below this part of the largest is zero."""


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A rest point, or a whole line or surface of them.

    Attributes:
        x: The state. For a line or a surface, one state on it.
        eigenvalues: Complex, by falling real part, within the simplex or conserved set.
        stable: Whether every eigenvalue has a real part below zero, beyond rounding error.
        kind: "node", "focus", "saddle" or "non-hyperbolic"; "line" or "surface" for a
            continuum; "non-smooth" where the field has no derivative.
        invasion_rates: Each absent type's growth rate when rare, and 0 for the others. Life
            stages that feed each other share one rate. For a state held at 1 in [0, 1], it is
            the rate of 1 - x.
        points: One state a row: in order along a line, samples of a surface, else just `x`.
    """

    x: np.ndarray
    eigenvalues: np.ndarray
    stable: bool
    kind: str
    invasion_rates: np.ndarray
    points: np.ndarray = dataclasses.field(repr=False)


def label(point: Equilibrium) -> str:
    """The kind in words, such as "stable focus"."""
    if point.kind in ("node", "focus"):
        return f"{'stable' if point.stable else 'unstable'} {point.kind}"
    return f"{point.kind} of equilibria" if point.kind in ("line", "surface") else point.kind


class Equilibria(Sequence[Equilibrium]):
    """A sequence of `Equilibrium` that prints as a table."""

    def __init__(self, states: Sequence[str], found: Sequence[Equilibrium], note: str = ""):
        self._states, self._found, self._note = tuple(states), tuple(found), note

    @overload
    def __getitem__(self, index: int) -> Equilibrium: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Equilibrium]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._found[index]

    def __len__(self) -> int:
        return len(self._found)

    def __repr__(self) -> str:
        rows = []
        notes = [self._note] if self._note else []
        for point in self:
            values = [
                f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real + 0:.4g}"
                for v in point.eigenvalues
                if not v.imag < 0
            ]
            least = NEGLIGIBLE_RATE * np.abs(point.eigenvalues).max(initial=0)
            invaders = [
                f"{'1 - ' if x else ''}{state}"
                for state, x, rate in zip(self._states, point.x, point.invasion_rates, strict=True)
                if rate > least
            ]
            rows.append([*point.x, label(point), _listed(values), _listed(invaders)])
            if point.kind == "line":
                ends = point.points[[0, -1]]
                ends = np.where(np.abs(ends) < 1e-4 * np.abs(ends).max(0), 0, ends)
                first, last = (", ".join(f"{x:.4g}" for x in end) for end in ends)
                notes.append(f"A line of equilibria was traced from ({first}) to ({last}).")
        head = [*self._states, "kind", "eigenvalues", "invaded by"]
        return "\n".join([table(head, rows) if rows else "No equilibria found.", *notes])


def _listed(items: list[str]) -> str:
    return ", ".join(items[:5] + ["..."] * (len(items) > 5))
