"""The result of `singular_strategies`, as plain data that prints as a table."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxgame.analysis.equilibria._result import Listing, stretches
from jaxgame.analysis.strategies._singular_search import SingularKind, Survey
from jaxgame.common._display import Block, Table
from jaxgame.common._labelled import Labelled, gathered, labelled

if TYPE_CHECKING:
    import xarray as xr

IN_DOUBT = (
    "A singular strategy may be missing: for some traits the resident's run settles on no point "
    "or cycle, or the selection gradient is too rough to follow. Try a narrower `span`, or more "
    "`steps`."
)


@dataclasses.dataclass(frozen=True, repr=False)
class SingularStrategy(Labelled):
    """A trait at which the selection gradient is zero.

    Attributes:
        x: The trait.
        kind: `"css"` if nearby residents evolve towards it and no nearby mutant can invade it;
            `"branching"` if they do and one can; `"garden_of_eden"` if they evolve away though
            none can; `"repeller"` if they evolve away and one can. It is `"degenerate"` where the
            two numbers below cannot decide: one is zero, or the gradient jumps.
        slope: How the selection gradient changes with the resident's trait. Below zero, the
            strategy is convergence stable.
        curvature: The second derivative of fitness in the mutant's trait. Below zero, it is
            evolutionarily stable.
        span: The traits round `x` over which the gradient cannot be told from zero. It is wide
            where a whole range of traits is neutral.

    Examples:
        The best reply to x is x / 2 + 1, so residents approach 2, and nothing invades that.

        >>> (found,) = jg.singular_strategies(lambda x, y: -((y - x / 2 - 1) ** 2), (0, 5))
        >>> print(round(found.x, 9), found.kind, found.slope, found.curvature)
        2.0 css -1.0 -2.0
    """

    x: float
    kind: str
    slope: float
    curvature: float
    span: tuple[float, float] = dataclasses.field(repr=False)

    def _blocks(self) -> Iterator[Block]:
        return SingularStrategies([self])._blocks()

    def to_xarray(self) -> "xr.Dataset":
        """As for `SingularStrategies`, without the dimension `strategy`."""
        return SingularStrategies([self]).to_xarray().isel(strategy=0)


class SingularStrategies(Listing[SingularStrategy]):
    """A sequence of `SingularStrategy`, by rising trait, that prints as a table.

    Examples:
        >>> jg.singular_strategies(lambda resident, mutant: mutant - resident, (0, 1))
        No singular strategy was found. Selection raises the trait throughout.
    """

    def __init__(self, found: Sequence[SingularStrategy], note: str = ""):
        self._found, self._note = tuple(found), note

    def to_xarray(self) -> "xr.Dataset":
        """The attributes of each `strategy`."""
        fields = {"x": [], "kind": [], "slope": [], "curvature": [], "span": ["end"]}
        variables, coords = gathered("strategy", self, fields), {"end": ["low", "high"]}
        return labelled("singular strategies", ["strategy"], variables, coords, notes=self._note)

    def _blocks(self) -> Iterator[Block]:
        if not self._found:
            yield f"No singular strategy was found. {self._note}".strip()
            return
        rows = [[each.x, each.kind, each.slope + 0, each.curvature + 0] for each in self]
        yield Table(["x", "kind", "slope", "curvature"], rows)
        yield self._note


def described(survey: Survey, no_value: str) -> SingularStrategies:
    """The survey of one model. `no_value` says what it means that the gradient has none."""
    zeros, nodes, (gradient,), (in_doubt,) = survey
    columns = (
        zeros.x,
        zeros.kind,
        zeros.slopes.slope,
        zeros.slopes.curvature,
        zeros.low,
        zeros.high,
    )
    found = [
        SingularStrategy(x, SingularKind(kind).name.lower(), slope, curvature, (low, high))
        for x, kind, slope, curvature, low, high in zip(*(c.tolist() for c in columns), strict=True)
    ]
    notes, known = [], gradient[~np.isnan(gradient)]
    if not found and not in_doubt and len(set(np.sign(known))) == 1:
        notes.append(f"Selection {'raises' if known[0] > 0 else 'lowers'} the trait throughout.")
    for low, high in (each.span for each in found):
        if high - low >= nodes[1] - nodes[0]:
            notes.append(f"The selection gradient is zero all the way from {low:g} to {high:g}.")
    void = [nodes[part] for part in stretches(np.isnan(gradient))]
    if gaps := [f"from {gap[0]:g} to {gap[-1]:g}" for gap in void if len(gap) > 1]:
        notes.append(f"{no_value} {' and '.join(gaps)}.")
    return SingularStrategies(found, "\n".join(notes + [IN_DOUBT] * bool(in_doubt)))
