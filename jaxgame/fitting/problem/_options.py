"""What the user asked of a fit, checked and in one shape."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgame.common._arguments import by_name, inside, names, step_limit
from jaxgame.common._arrays import floats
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
    blank: Any = None
    scale: Any = None
    detection_limit: Any = None
    conditions: list[str] | None = None
    """The condition of each series, where only the `shared` parameters are common to them all."""
    shared: Any = None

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
        self.shared = None if self.shared is None else names("shared", self.shared)
        for option in ("blank", "scale"):
            if isinstance(value := getattr(self, option), bool | np.bool_):
                setattr(self, option, bool(value) or None)

    @property
    def given(self) -> dict[str, Any]:
        """The values that the user gave, as guesses or to be held."""
        return self.guess | {k: v for k, v in self.fixed.items() if v is not None}

    @property
    def instrument(self) -> list[str]:
        """Which of the blank and the scale the fit has."""
        return [name for name in ("blank", "scale") if getattr(self, name) is not None]

    def is_instrument(self, name: str) -> bool:
        """Whether a name is that of the blank or the scale, or of an entry of one."""
        return name.partition("[")[0] in self.instrument

    def of_series(self, rows: np.ndarray, count: int) -> "Options":
        """The options for some of `count` series."""
        x0, conditions = self.x0, self.conditions
        if x0 is not None and not callable(x0) and floats("x0", x0).ndim == 2:
            if len(x0) != count:
                raise InputError(f"`x0` has {len(x0)} rows for {count} series. Give one for each.")
            x0 = np.asarray(x0)[rows]
        return dataclasses.replace(
            self, x0=x0, conditions=conditions and [conditions[i] for i in rows]
        )
