"""The result of `equilibria`, as plain data that prints as a table."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar, overload

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxgame.common._display import Block, Table, listed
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


T = TypeVar("T")

NEGLIGIBLE_RATE = 1e-9
"""For tables and pictures, a rate below this part of the largest is zero."""
# A line's ends are found to about 1e-5, so a state below this part of its largest prints as 0.
_NEGLIGIBLE_AT_AN_END = 1e-4
# An eigenvalue that should be zero comes out within this part of the largest.
_ROUNDING = 1e-14
_MOST_LISTED = 5
# A table of more states than this shows how many are not 0, and the first few.
_MOST_COLUMNS = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Labelled):
    """A rest point, or a whole line or surface of them.

    Attributes:
        x: The state. For a line or a surface, one state on it: on a part that nobody invades and
            that does not repel, if there is one.
        eigenvalues: Complex, by falling real part, within the simplex or conserved set. They are
            NaN on a kink. On a switch, one is infinite for each direction across it.
        stable: Whether it is shown to be asymptotically stable: by its eigenvalues, or where they
            cannot decide, by runs from beside it.
        kind: "node", "focus", "saddle" or "non-hyperbolic"; "line" or "surface" for a
            continuum; "non-smooth" where the field has no derivative.
        invasion_rates: Each absent type's growth rate when rare, and 0 for the others. Life
            stages that feed each other share one rate. For a state held at 1 in [0, 1], it is
            the rate of 1 - x.
        points: One state a row: in order along a line, samples of a surface, else just `x`.
        verdict: "stable", "unstable", "neutral" or "undecided". It is neutral if runs stay near
            but do not return: round a centre, or beside a part of a line or a surface.
        repels: For each of `points`, whether runs leave it, as when an absent type invades.
        nash: Whether it is a Nash equilibrium of the model's game, or for a line or a surface,
            whether a part is. It is None unless the states are the shares of a game's strategies.
        strict: Likewise, whether it is a strict Nash equilibrium.
        ess: Likewise, whether it is evolutionarily stable, whatever these dynamics make of it.
            It is also None if dozens of strategies tie as best replies, too many to go through.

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
    verdict: str = "undecided"
    repels: Bool[np.ndarray, " point"] = dataclasses.field(
        default_factory=lambda: np.zeros(1, bool), repr=False
    )
    nash: bool | None = dataclasses.field(default=None, kw_only=True)
    strict: bool | None = dataclasses.field(default=None, kw_only=True)
    ess: bool | None = dataclasses.field(default=None, kw_only=True)
    _is_nash: Bool[np.ndarray, " point"] | None = dataclasses.field(
        default=None, kw_only=True, repr=False
    )
    _states: tuple[str, ...] = names_field()
    """A name for each entry of `x`, which in a model with cells is a type in a cell."""

    def _alone(self) -> "Equilibria":
        size = np.size(self.x)
        flat = dataclasses.replace(
            self,
            x=np.ravel(self.x),
            points=np.reshape(self.points, (-1, size)),
            invasion_rates=np.resize(self.invasion_rates, size),  # A type's is that of each cell.
        )
        return Equilibria(names_or_numbers(self._states, size), [flat])

    def _blocks(self) -> Iterator[Block]:
        return self._alone()._blocks()

    def to_xarray(self) -> "xr.Dataset":
        """As for `Equilibria`, without the dimension `equilibrium`."""
        return self._alone().to_xarray().isel(equilibrium=0)


def nash_label(strict: bool | None, ess: bool | None) -> str:
    """The marks of a Nash equilibrium in words."""
    if ess is None:
        return "Nash, ESS undecided"
    return "strict Nash, ESS" if strict else "Nash, ESS" if ess else "Nash"


def _in_the_game(point: Equilibrium) -> str:
    if point._is_nash is None or not point.nash:
        return ""
    return nash_label(point.strict, point.ess) if point._is_nash.all() else "Nash in part"


def _shown_eigenvalues(point: Equilibrium) -> Complex[np.ndarray, " eigenvalue"]:
    """With 0 for mere rounding in a real part, whose sign a reader would take for stability.

    A hyperbolic point keeps all, since its rates may truly be that far apart.
    """
    values = np.array(point.eigenvalues, dtype=complex)
    if point.kind in ("non-hyperbolic", "line", "surface"):
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        values.real[np.abs(values.real) < _ROUNDING * largest] = 0
    return values


def label(point: Equilibrium) -> str:
    """The kind in words, such as "stable focus"."""
    if point.kind == "saddle":
        return point.kind
    is_continuum = point.kind in ("line", "surface")
    name = f"{point.kind} of equilibria" if is_continuum else point.kind
    if point.verdict == "undecided":
        return f"{name}, undecided"
    if point.verdict == "neutral":
        return name if is_continuum else "centre"
    return f"{point.verdict} {name}"


def stretches(marked: Bool[np.ndarray, " point"]) -> list[slice]:
    """Each run of marked points."""
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return [slice(*pair) for pair in changes.reshape(-1, 2).tolist()]


class Listing(Labelled, Sequence[T]):
    """The base of results that are a sequence of findings."""

    _found: tuple[T, ...]

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[T]: ...
    def __getitem__(self, index: int | slice) -> T | Sequence[T]:
        return self._found[index]

    def __len__(self) -> int:
        return len(self._found)


class Equilibria(Listing[Equilibrium]):
    """A sequence of `Equilibrium` that prints as a table.

    Attributes:
        searched: Whether it holds just those that a search found and that nobody can invade. If
            not, the faces were listed and each was gone through.

    Examples:
        >>> found = jg.equilibria(jg.LotkaVolterra(1, [[1, 0.5], [0.5, 1]]))
        >>> len(found), [point.x.round(4).tolist() for point in found if point.stable]
        (4, [[0.6667, 0.6667]])
    """

    def __init__(
        self,
        states: Sequence[str],
        found: Sequence[Equilibrium],
        note: str = "",
        *,
        searched: bool = False,
    ):
        self._states, self._note, self.searched = tuple(states), note, searched
        self._found = with_names(found, _states=self._states)

    def to_xarray(self) -> "xr.Dataset":
        """The attributes of each `equilibrium`, but for the `points` of a line or a surface."""
        fields = {"x": ["state"], "kind": [], "stable": [], "verdict": []}
        fields |= {"eigenvalues": ["eigenvalue"], "invasion_rates": ["state"]}
        fields |= {"nash": [], "strict": [], "ess": []}
        variables = gathered("equilibrium", self, fields)
        coords = {"state": self._states}
        return labelled("equilibria", ["equilibrium"], variables, coords, notes=self._note)

    def _blocks(self) -> Iterator[Block]:
        rows = []
        notes = [self._note] if self._note else []
        is_wide = len(self._states) > _MOST_COLUMNS
        is_game = any(point.nash is not None for point in self)
        for point in self:
            values = [
                f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real + 0:.4g}"
                for v in _shown_eigenvalues(point)
                if not (v.imag < 0 or np.isnan(v))
            ]
            sizes = np.abs(np.append(point.eigenvalues, point.invasion_rates))
            least = NEGLIGIBLE_RATE * sizes[np.isfinite(sizes)].max(initial=0)
            invaders = [
                f"{'1 - ' if x else ''}{state}"
                for state, x, rate in zip(self._states, point.x, point.invasion_rates, strict=True)
                if rate > least
            ]
            present = f"{np.count_nonzero(point.x)} of {len(point.x)}"
            state = [present, *point.x[:_MOST_LISTED], "..."] if is_wide else point.x
            marks = [_in_the_game(point)] if is_game else []
            rows.append([*state, label(point), listed(values), listed(invaders), *marks])
            if point.kind in ("line", "surface"):
                notes += _continuum_notes(point)
        names = ["present", *self._states[:_MOST_LISTED], "..."] if is_wide else self._states
        head = [*names, "kind", "eigenvalues", "invaded by", *(["in the game"] * is_game)]
        yield Table(head, rows) if rows else "No equilibria found."
        yield from notes


def _continuum_notes(continuum: Equilibrium) -> list[str]:
    """Where a line runs, and which part of a line or a surface holds the runs beside it."""
    points, holds = continuum.points, ~continuum.repels
    points = np.where(np.abs(points) < _NEGLIGIBLE_AT_AN_END * np.abs(points).max(0), 0, points)

    def span(first: np.ndarray, last: np.ndarray) -> str:
        join = listed if len(first) > _MOST_COLUMNS else ", ".join
        start, end = (join([f"{x:.4g}" for x in state]) for state in (first, last))
        return f"from ({start}) to ({end})"

    in_part = holds.any() and not holds.all()
    if continuum.kind == "surface":
        if not in_part:
            return []
        box = span(points[holds].min(0), points[holds].max(0))
        share = f"{holds.sum()} of {len(holds)} samples of a surface of equilibria"
        return [f"At {share} nobody invades and runs do not leave. They range {box}."]
    note = f"A line of equilibria was traced {span(points[0], points[-1])}."
    if in_part:
        parts = " and ".join(span(*points[part][[0, -1]]) for part in stretches(holds))
        note += f" Nobody invades it and runs do not leave it {parts}."
    return [note]
