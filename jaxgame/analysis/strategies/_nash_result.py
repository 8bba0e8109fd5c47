"""The result of `nash`, as plain data that prints as a table."""

import dataclasses
import enum
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.equilibria._result import Listing, nash_label
from jaxgame.common._text import table

# A table of more strategies than this names those that are used, and has no column for each.
_MOST_COLUMNS = 12
# A set with more points than this is not printed in full.
_MOST_POINTS = 8


class NashKind(enum.IntEnum):
    """Stored by sweeps, so a value never changes."""

    NONE = 0
    NASH = 1
    """Isolated, and not evolutionarily stable."""
    ESS = 2
    """Evolutionarily stable, but not strict."""
    STRICT = 3
    SET = 4


@dataclasses.dataclass(frozen=True, eq=False)
class NashEquilibrium:
    """A Nash equilibrium, or a whole set of them.

    Attributes:
        x: The share of each strategy; with two populations, the row player's and then the column
            player's. For a set, one equilibrium in its middle.
        strict: Whether every other reply does worse. Only a pure strategy can be strict.
        ess: Whether it is evolutionarily stable: it does better than any mutant strategy, pure or
            mixed, while that is rare. No member of a set is. With two populations it means strict.
        points: One equilibrium a row, and just `x` unless it is a set. In a matrix game they are
            the set's corners, and every mixture of them is an equilibrium. In any other game they
            are samples, in order along a line.

    Examples:
        Hawks are worth 2 - 4 x1 more than doves, so half of each is stable.

        >>> (mixed,) = jg.nash([[-1, 4], [1, 2]])
        >>> print(mixed.x, mixed.strict, mixed.ess)
        [0.5 0.5] False True
    """

    x: Float[np.ndarray, " strategy"]
    strict: bool
    ess: bool
    points: Float[np.ndarray, "point strategy"] = dataclasses.field(repr=False)


class NashEquilibria(Listing[NashEquilibrium]):
    """A sequence of `NashEquilibrium` that prints as a table.

    Examples:
        Against the first strategy both earn 1, and against any mixture the first earns more.

        >>> jg.nash([[1, 2], [1, 0]])
        x1  x2  kind
        1   0   Nash, ESS
    """

    def __init__(self, states: Sequence[str], found: Sequence[NashEquilibrium], note: str = ""):
        self._states, self._found, self._note = tuple(states), tuple(found), note

    def __repr__(self) -> str:
        rows = []
        for found in self:
            if (count := len(found.points)) == 1:
                rows.append([*self._cells(found.x), nash_label(found.strict, found.ess)])
                continue
            for k in range(count) if count <= _MOST_POINTS else (0, count - 1):
                kind = f"{'  its point' if k else 'Nash set, point'} {k + 1} of {count}"
                rows.append([*self._cells(found.points[k]), kind])
        names = self._states if len(self._states) <= _MOST_COLUMNS else ["strategies"]
        text = table([*names, "kind"], rows) if rows else "No Nash equilibrium was found."
        return f"{text}\n{self._note}".strip()

    def _cells(self, x: np.ndarray) -> list[float] | list[str]:
        if len(x) <= _MOST_COLUMNS:
            return x.tolist()
        return [", ".join(f"{self._states[k]} {x[k]:.4g}" for k in np.flatnonzero(x))]
