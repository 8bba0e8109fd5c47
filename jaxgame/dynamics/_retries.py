"""The one table of what to try next when a solve ends without an answer.

A run is first given to the cheapest method that usually works. If that ends with a status in the
table, the run starts again from its beginning:

| status | next attempt |
|---|---|
| `NEEDS_LOGARITHMS` | logarithms in place of roots |
| `STIFF` | the implicit method |
| `MAX_STEPS` of a trial | the next larger budget |
| `STEP_TOO_SMALL` | room to slide on more switching surfaces at once, if the model has many |
| `STEP_TOO_SMALL`, `LEFT_SPACE`, `NOT_FINITE` | all again in plain coordinates, if that may help |

Each row is taken a bounded number of times, so the attempts end.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxgame.common._status import Status
from jaxgame.dynamics._sliding import FEW_SURFACES, MOST_SURFACES
from jaxgame.dynamics._step_control import NEEDS_LOGARITHMS, STIFF
from jaxgame.models._model import Model, has_per_capita, space_of
from jaxgame.models._space import Kind, kinds
from jaxgame.models.wrappers._events import flow_of

# How a logarithm fails when its state reaches zero in finite time, or is fed when very rare.
_FAILURES_OF_LOGARITHMS = (Status.STEP_TOO_SMALL, Status.LEFT_SPACE, Status.NOT_FINITE)


class Attempt(NamedTuple):
    """One way to solve a problem."""

    roots: bool = False
    """Whether bounded states are held as roots, and not as logarithms."""
    plain: bool = False
    """Whether they are held as they are."""
    implicit: bool = False
    steps: float = math.inf
    """A budget below the user's `max_steps`, which makes this a trial."""
    surfaces: int = MOST_SURFACES
    """The most switching surfaces that the run can slide on at once."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Retries:
    """The attempts that are open to one driver on one model."""

    roots: bool = False
    """Whether to begin with roots."""
    plain: bool = False
    """Whether to end with plain coordinates; see `plain_may_help`."""
    trials: tuple[int, ...] = ()
    """Ascending budgets of steps, for a driver that can test for stiffness only when it stops."""
    max_steps: float = math.inf
    few_surfaces: bool = False
    """Whether to begin with room for few; see `may_slide_on_many`."""

    @property
    def first(self) -> Attempt:
        surfaces = FEW_SURFACES if self.few_surfaces else MOST_SURFACES
        return Attempt(roots=self.roots, steps=self._budget_above(0), surfaces=surfaces)

    def after(self, attempt: Attempt, status: int) -> Attempt | None:
        """The next attempt, or None if this status is the answer."""
        if status == NEEDS_LOGARITHMS and attempt.roots:
            return attempt._replace(roots=False)
        if status == STIFF and not attempt.implicit:
            return attempt._replace(roots=False, implicit=True, steps=math.inf)
        if status == Status.MAX_STEPS and attempt.steps < self.max_steps:
            return attempt._replace(steps=self._budget_above(attempt.steps))
        if status == Status.STEP_TOO_SMALL and attempt.surfaces < MOST_SURFACES:
            return attempt._replace(surfaces=MOST_SURFACES)
        if status in _FAILURES_OF_LOGARITHMS and self.plain and not attempt.plain:
            return Attempt(plain=True, steps=self._budget_above(0), surfaces=attempt.surfaces)
        return None

    def _budget_above(self, steps: float) -> float:
        return next((trial for trial in self.trials if trial > steps), math.inf)


def plain_may_help(model: Model) -> bool:
    """Whether a bounded state might reach zero in finite time, or be fed when very rare.

    Neither happens where the model gives per-capita rates.
    """
    flow = flow_of(model)
    return not has_per_capita(flow) and bool((kinds(space_of(flow)) != Kind.REAL).any())
