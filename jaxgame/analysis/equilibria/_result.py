"""The result of `equilibria`, as plain data that prints as a table."""

import dataclasses
from collections.abc import Sequence
from typing import overload

import numpy as np
from jaxtyping import Complex, Float

from jaxgame.common._text import table

NEGLIGIBLE_RATE = 1e-9
"""For tables and pictures, a rate below this part of the largest is zero."""
# A line's ends are found to about 1e-5, so a state below this part of its largest prints as 0.
_NEGLIGIBLE_AT_AN_END = 1e-4
_MOST_LISTED = 5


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

    Examples:
        The first of two competitors on its own. The second grows there at the rate 1 - 0.5.

        >>> alone = jg.equilibria(jg.LotkaVolterra(1, [[1, 0.5], [0.5, 1]]))[1]
        >>> print(alone.x.round(4), alone.kind, alone.invasion_rates.round(4))
        [1. 0.] saddle [0.  0.5]
    """

    x: Float[np.ndarray, " state"]
    eigenvalues: Complex[np.ndarray, " eigenvalue"]
    stable: bool
    kind: str
    invasion_rates: Float[np.ndarray, " state"]
    points: Float[np.ndarray, "point state"] = dataclasses.field(repr=False)


def label(point: Equilibrium) -> str:
    """The kind in words, such as "stable focus"."""
    if point.kind in ("node", "focus"):
        return f"{'stable' if point.stable else 'unstable'} {point.kind}"
    return f"{point.kind} of equilibria" if point.kind in ("line", "surface") else point.kind


class Equilibria(Sequence[Equilibrium]):
    """A sequence of `Equilibrium` that prints as a table.

    Examples:
        >>> found = jg.equilibria(jg.LotkaVolterra(1, [[1, 0.5], [0.5, 1]]))
        >>> len(found), [point.x.round(4).tolist() for point in found if point.stable]
        (4, [[0.6667, 0.6667]])
    """

    def __init__(self, states: Sequence[str], found: Sequence[Equilibrium], note: str = ""):
        self._states, self._found, self._note = tuple(states), tuple(found), note

    @overload
    def __getitem__(self, index: int) -> Equilibrium: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Equilibrium]: ...
    def __getitem__(self, index: int | slice) -> Equilibrium | Sequence[Equilibrium]:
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
                ends = np.where(np.abs(ends) < _NEGLIGIBLE_AT_AN_END * np.abs(ends).max(0), 0, ends)
                first, last = (", ".join(f"{x:.4g}" for x in end) for end in ends)
                notes.append(f"A line of equilibria was traced from ({first}) to ({last}).")
        head = [*self._states, "kind", "eigenvalues", "invaded by"]
        return "\n".join([table(head, rows) if rows else "No equilibria found.", *notes])


def _listed(items: list[str]) -> str:
    return ", ".join([*items[:_MOST_LISTED], "..."] if len(items) > _MOST_LISTED else items)
