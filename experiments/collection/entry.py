"""What the collection records about a published model.

Every function here takes its arguments by name, so that it reads as the source prints it. An
argument is a state, a parameter, or the time `t`. Parameters that stay fixed are the defaults of
the equations.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxgame import Outcome

Formula = Callable[..., Any]


@functools.cache
def arguments(formula: Formula) -> tuple[str, ...]:
    return tuple(inspect.signature(formula).parameters)


def evaluate(formula: Formula, values: Mapping[str, Any]) -> Any:
    """The formula at those of the named values that it asks for."""
    return formula(*(values[name] for name in arguments(formula)))


@dataclasses.dataclass(frozen=True)
class Regime:
    """A long-run fate that theory gives, at the points `where`.

    Attributes:
        mean: The state at rest, or the mean over a closed orbit. Exactly 0 for a type that is lost,
            and NaN where it is not known.
    """

    where: ArrayLike
    outcome: Outcome
    mean: Sequence[ArrayLike] | None = None
    period: ArrayLike | None = None


def rests(where: ArrayLike, *state: ArrayLike) -> Regime:
    return Regime(where, Outcome.EQUILIBRIUM, state or None)


def cycles(where: ArrayLike, **known: Any) -> Regime:
    return Regime(where, Outcome.CYCLE, **known)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Jump:
    """An event: the state becomes `to`, `every` so often or when `rises` goes up through zero."""

    to: Formula
    every: float | None = None
    rises: Formula | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Published:
    """What deterministic and stochastic entries share.

    Attributes:
        vary: The parameter that moves, and the ends of its range.
        time: About one oscillation or relaxation. The lengths of runs are multiples of it.
    """

    equations: Formula
    source: str
    vary: tuple[str, float, float]
    time: float

    @property
    def name(self) -> str:
        return self.equations.__name__

    @property
    def subject(self) -> str:
        return self.equations.__module__.rpartition(".")[2]

    @property
    def parameter(self) -> str:
        return self.vary[0]

    @property
    def width(self) -> float:
        return self.vary[2] - self.vary[1]

    @functools.cached_property
    def fixed(self) -> dict[str, float]:
        listed = inspect.signature(self.equations).parameters.values()
        return {p.name: float(p.default) for p in listed if p.default is not p.empty}

    def named(self, value: Any, x: Iterable[Any], t: Any = 0.0) -> dict[str, Any]:
        """Everything that a formula may ask for."""
        return self.parameters(value) | dict(zip(self.states, x, strict=True)) | {"t": t}

    def parameters(self, value: Any) -> dict[str, Any]:
        """All of them by name, with the one that moves at `value`."""
        return self.fixed | {self.parameter: value}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Entry(Published):
    """A deterministic model.

    Attributes:
        starts: For each state, in order, the range from which its start is drawn.
        space: As for `jg.ODE`.
        kind: "ODE", "map", "switch" (a jump or a kink in the equations) or "event".
        rewritten: The same equations written in another way. Where the printed form loses digits,
            this one does not, so the referee uses it.
        switch: For a run that can slide: positive where the condition of the one `where` holds, or
            the argument of the one `sign`.
        chaotic: Whether some runs are, so that rounding may decide which attractor they reach.
        costly: Whether many runs take very many steps. It then gets fewer points, as with chaos.
        fates: From the parameters and the start, a list of `Regime`.
        stable: From the parameters, the number of stable equilibria.
        exponent: From the parameters, the largest Lyapunov exponent, or NaN where it is not known.
        bifurcations: Some of the (kind, value) in range.
    """

    starts: Mapping[str, tuple[float, float]]
    space: str | Sequence[str] = "nonnegative"
    kind: str = "ODE"
    forcing_period: float | None = None
    jumps: Sequence[Jump] = ()
    rewritten: Formula | None = None
    switch: Formula | None = None
    chaotic: bool = False
    costly: bool = False
    fates: Formula | None = None
    stable: Formula | None = None
    exponent: Formula | None = None
    bifurcations: Sequence[tuple[str, float]] = ()

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.starts)

    @property
    def spaces(self) -> tuple[str, ...]:
        """The kind of each state."""
        whole = isinstance(self.space, str)
        return (self.space,) * len(self.states) if whole else tuple(self.space)

    @property
    def bounded(self) -> np.ndarray:
        """Which states cannot cross zero."""
        return np.array(self.spaces) != "real"

    @property
    def sizes(self) -> np.ndarray:
        """A typical size of each state, for tolerances."""
        sizes = np.abs(list(self.starts.values())).max(1)
        return np.where(sizes > 0, sizes, sizes.max())

    @property
    def is_autonomous_flow(self) -> bool:
        """Whether it has no generations, events or forcing, as the tools for equilibria need."""
        return self.kind in ("ODE", "switch") and self.forcing_period is None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Network(Published):
    """A model of reactions among individuals, whose `equations` give the rates.

    Attributes:
        start: Each state's count at the start.
        changes: A row for each reaction.
        caps: Counts that are all but never passed, for the referee's generator.
        mean: From the parameters and the start, the mean counts at the time `t`.
        ending: What to ask of the long run: "stationary" for the means and then the variances,
            "fixation" for the chance that the first type is the last one left, or "extinction"
            for the mean time until everyone is gone.
        answer: From the parameters and the start, that in closed form.
    """

    start: Mapping[str, int]
    changes: Sequence[Sequence[int]]
    caps: Sequence[int]
    mean: Formula | None = None
    ending: str | None = None
    answer: Formula | None = None
    kind: str = "reactions"

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.start)


def published(source: str, **facts: Any) -> Callable[[Formula], Entry]:
    """Makes an entry of the equations that it decorates."""
    return lambda equations: Entry(equations=equations, source=source, **facts)


def reactions(source: str, **facts: Any) -> Callable[[Formula], Network]:
    """Makes an entry of the rates that it decorates."""
    return lambda equations: Network(equations=equations, source=source, **facts)
