"""What a sweep asks of a measure."""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgame.common._status import Status
from jaxgame.lanes._points import rows_of
from jaxgame.models._model import Model

Results = dict[str, np.ndarray]
"""Variables by name, with the point as their leading axis."""


@dataclasses.dataclass(frozen=True)
class Variable:
    """One result at one point. `dims` names its own axes; `state` has the model's states."""

    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    dtype: Any = np.float64
    missing: Any = np.nan
    """What an invalid or pending point holds."""
    attrs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    checked: bool = True
    """Whether `verify` counts a difference. If not, it only records the largest."""


@dataclasses.dataclass(frozen=True)
class Settings:
    """How the user asked for the sweep to run."""

    engine: str = "auto"
    threads: int | None = None
    dtype: str = "float64"
    """The precision to compute in. A batch comes in the model's own, and the measure casts it."""
    seed: int = 0


@dataclasses.dataclass(frozen=True)
class Batch:
    """Any number of valid points. Every array is NumPy, with the point as its leading axis.

    An array that does not vary may be a read-only view from `np.broadcast_to`.
    """

    model: Model
    x0: np.ndarray | None
    index: np.ndarray
    """Each point's place in the flattened grid."""

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray | slice) -> "Batch":
        """Some of the points."""
        return Batch(*rows_of((self.model, self.x0, self.index), rows))


@dataclasses.dataclass(frozen=True)
class Plan:
    """A measure made ready for one model."""

    variables: Mapping[str, Variable]
    run: Callable[[Batch], Results]
    """Gives each variable and `status`. A point's result depends on that point alone."""
    engine: str
    reason: str = ""
    """Why that engine runs: for a fallback, the operation at fault."""
    code: str = ""
    """A hash of any user's function in the measure, so that a store can tell it from another."""
    coords: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Labels along the variables' own dimensions, for those that have any."""


class Measure(abc.ABC):
    """What to compute at one grid point. Subclasses are frozen dataclasses of their settings."""

    def _needs_start(self, model: Model) -> bool:
        """Whether the sweep must be given `x0`."""
        return True

    def _tightened(self, settings: Settings) -> "Measure":
        """The measure that `verify` checks this one by: itself if it has no tolerance.

        `settings` are those of the sweep. The check runs in float64.
        """
        floors = {"rtol": 1e-13, "atol": 0.0}
        changes = {
            name: max(value / 100, min(value, floor))
            for name, floor in floors.items()
            if (value := getattr(self, name, None))
        }
        return dataclasses.replace(self, **changes) if changes else self  # type: ignore[type-var]

    @abc.abstractmethod
    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        """Check that the measure suits the model, and prepare to run it.

        `model` is checked and, like `x0`, is one example point: only its structure counts.
        """


def blank(
    variables: Mapping[str, Variable], count: int, status: Status = Status.INVALID
) -> Results:
    """The results of points that have this status, and no values yet."""
    results = {k: np.full((count, *v.shape), v.missing, v.dtype) for k, v in variables.items()}
    return results | {"status": np.full(count, status, np.int8)}


def joined(pieces: Sequence[Results]) -> Results:
    """The results of several batches, end to end."""
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def in_pieces(run: Callable[[Batch], Results], batch: Batch, size: int) -> Results:
    """Run a batch `size` points at a time."""
    return joined([run(batch.take(slice(i, i + size))) for i in range(0, len(batch), size)])
