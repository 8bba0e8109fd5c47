"""What the user asked of a fit, checked and in one shape."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxgame.common._arguments import by_name, inside, names, step_limit
from jaxgame.common._errors import InputError, unknown
from jaxgame.fitting.problem._family import as_bounds
from jaxgame.fitting.problem._losses import LOSSES

OBSERVATIONS = ("counts", "frequencies", "total")


@dataclasses.dataclass
class Options:
    """The arguments of `fit` that define the problem, as opposed to the search.

    A saved fit holds these by name, so a new one needs a default.
    """

    free: Any
    fixed: Any
    guess: Any
    bounds: Any
    tie: Any
    x0: Any
    t0: Any
    columns: Any
    observe: Any
    schedule: Any
    loss: str
    dispersion: Any
    level: float
    solver: Any
    max_steps: int

    def __post_init__(self) -> None:
        self.free = None if self.free is None else names("free", self.free)
        if not isinstance(self.fixed, Mapping):
            self.fixed = dict.fromkeys(names("fixed", self.fixed or ()))
        for option in ("fixed", "guess", "bounds", "tie", "schedule"):
            setattr(self, option, by_name(option, getattr(self, option)))
        self.bounds = {name: as_bounds(name, pair) for name, pair in self.bounds.items()}
        if not all(isinstance(leader, str) for leader in self.tie.values()):
            raise InputError(
                "`tie` maps a parameter's name to that of another, such as {'r2': 'r1'}. For any "
                "other relation, pass a function that builds the model."
            )
        if self.columns is not None and not isinstance(self.columns, Mapping):
            self.columns = names("columns", self.columns)
        if not isinstance(self.loss, str) or self.loss not in LOSSES:
            raise unknown("loss", self.loss, LOSSES)
        if self.observe is not None and not callable(self.observe):
            if self.observe not in OBSERVATIONS:
                raise unknown("kind of observation", self.observe, OBSERVATIONS)
            if self.loss == "multinomial" and self.observe != "frequencies":
                raise InputError("The multinomial loss observes frequencies. Leave out `observe`.")
        if self.dispersion is not None:
            if self.loss != "negative_binomial":
                raise InputError("`dispersion` belongs to `loss='negative_binomial'`.")
            self.dispersion = inside("dispersion", self.dispersion, 0)
        self.t0 = None if self.t0 is None else inside("t0", self.t0)
        self.level = inside("level", self.level, 0, 1)
        self.max_steps = step_limit("max_steps", self.max_steps)
