"""The result of `nash`, as plain data that prints as a table."""

import dataclasses
import enum
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.equilibria._result import Listing, nash_label
from jaxgame.common._display import Block, Table
from jaxgame.common._labelled import (
    Labelled,
    gathered,
    labelled,
    names_field,
    names_or_numbers,
    with_names,
)

if TYPE_CHECKING:
    import xarray as xr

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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NashEquilibrium(Labelled):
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
    _states: tuple[str, ...] = names_field()

    def _alone(self) -> "NashEquilibria":
        return NashEquilibria(names_or_numbers(self._states, len(self.x)), [self])

    def _blocks(self) -> Iterator[Block]:
        return self._alone()._blocks()

    def to_xarray(self) -> "xr.Dataset":
        """As for `NashEquilibria`, without the dimension `equilibrium`."""
        return self._alone().to_xarray().isel(equilibrium=0)


class NashEquilibria(Listing[NashEquilibrium]):
    """A sequence of `NashEquilibrium` that prints as a table.

    Examples:
        Against the first strategy both earn 1, and against any mixture the first earns more.

        >>> jg.nash([[1, 2], [1, 0]])
        x1  x2  kind
        1   0   Nash, ESS
    """

    def __init__(self, states: Sequence[str], found: Sequence[NashEquilibrium], note: str = ""):
        self._states, self._note = tuple(states), note
        self._found = with_names(found, _states=self._states)

    def to_xarray(self) -> "xr.Dataset":
        """The `x`, `strict` and `ess` of each `equilibrium`, and whether it `is_set`."""
        variables = gathered("equilibrium", self, {"x": ["state"], "strict": [], "ess": []})
        variables["is_set"] = (["equilibrium"], [len(each.points) > 1 for each in self])
        coords = {"state": self._states}
        return labelled("nash", ["equilibrium"], variables, coords, notes=self._note)

    def _blocks(self) -> Iterator[Block]:
        rows = []
        for found in self:
            if (count := len(found.points)) == 1:
                rows.append([*self._cells(found.x), nash_label(found.strict, found.ess)])
                continue
            for k in range(count) if count <= _MOST_POINTS else (0, count - 1):
                kind = f"{'  its point' if k else 'Nash set, point'} {k + 1} of {count}"
                rows.append([*self._cells(found.points[k]), kind])
        names = self._states if len(self._states) <= _MOST_COLUMNS else ["strategies"]
        yield Table([*names, "kind"], rows) if rows else "No Nash equilibrium was found."
        yield self._note

    def _cells(self, x: np.ndarray) -> list[float] | list[str]:
        if len(x) <= _MOST_COLUMNS:
            return x.tolist()
        return [", ".join(f"{self._states[k]} {x[k]:.4g}" for k in np.flatnonzero(x))]
