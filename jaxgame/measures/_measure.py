"""`Measure`, and what a sweep asks of one."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PyTree

from jaxgame.common._status import Status
from jaxgame.common._types import Numbers, Vector
from jaxgame.lanes._points import rows_of
from jaxgame.measures._draws import tickets
from jaxgame.models._model import Model, cells_of, state_shape

# The step of SplitMix64 (2**64 over the golden ratio), whose finaliser then mixes the seed.
_SEED_STEP = np.uint64(0x9E3779B97F4A7C15)
# `verify` divides these settings by 100, but not to below what float64 can meet.
_TOLERANCE_FLOORS = {"rtol": 1e-13, "atol": 0.0}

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


def state_variable(model: Model, dtype: Any = np.float64) -> Variable:
    """A result that is a whole state: with the dimensions of the cells, if the model has any."""
    cells = cells_of(model)
    return Variable((*(cells.dims if cells else ()), "state"), state_shape(model), dtype)


@dataclasses.dataclass(frozen=True)
class Settings:
    """How the user asked for the sweep to run."""

    engine: str = "auto"
    threads: int | None = None
    dtype: str = "float64"
    """The precision to compute in. A batch comes in the model's own, and the measure casts it."""
    seed: int = 0
    has_draws: bool = False
    ways: tuple[str, ...] = ("fused", "wide")
    """The fused engine's back ends, in the order in which to try them. See `_ways`."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """Any number of valid points. Every array is NumPy, with the point as its leading axis.

    An array that does not vary may be a read-only view from `np.broadcast_to`.
    """

    model: Model
    x0: np.ndarray | None
    index: np.ndarray
    """Each point's place in the flattened grid."""
    draw: np.ndarray | None = None
    """Each point's draw, in a sweep that has them."""

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: np.ndarray | slice) -> "Batch":
        """Some of the points."""
        return Batch(*rows_of((self.model, self.x0, self.index, self.draw), rows))

    def tickets(self, seed: int) -> np.ndarray:
        """What `_draws.key_of` makes each point's JAX keys from."""
        return tickets(seed, np.zeros(len(self), int) if self.draw is None else self.draw)

    def seeds(self, seed: int) -> np.ndarray:
        """Each point's seed for our own generator: the sweep's in draw 0, and another in each."""
        seeds = np.full(len(self), seed, np.uint64)
        return seeds if self.draw is None else seeds + _SEED_STEP * self.draw.astype(np.uint64)


@dataclasses.dataclass
class Log:
    """What came to light as a plan ran. On a cluster it travels back with each chunk."""

    engines: dict[tuple[str, str], None] = dataclasses.field(default_factory=dict)
    """Each engine that has run and its reason, as a set that keeps its order."""
    obstacles: dict[str, str] = dataclasses.field(default_factory=dict)
    """What sent work to the slow engine, each with what the user can do about it."""
    faults: dict[str, tuple[int, str]] = dataclasses.field(default_factory=dict)
    """For `INVALID` and each kind of failure in a user's Python, the first point and why."""
    devices: dict[str, None] = dataclasses.field(default_factory=dict)
    """The names of the accelerators that have given results, as a set that keeps its order."""

    def fault(self, kind: str, index: int, message: str) -> None:
        """Note a failure at a place in the flattened grid."""
        self.faults[kind] = min(self.faults.get(kind, (index, message)), (index, message))

    def merge(self, other: "Log") -> None:
        """Add what another log holds."""
        self.engines.update(other.engines)
        self.obstacles.update(other.obstacles)
        self.devices.update(other.devices)
        for kind, (index, message) in other.faults.items():
            self.fault(kind, index, message)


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
    random: bool = False
    """Whether its results depend on the draw, through `Batch.tickets` or `Batch.seeds`."""
    attrs: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """What the dataset must say of how its results came about."""
    log: Log = dataclasses.field(default_factory=Log)


class Measure:
    """What a sweep computes at each point: the base class of ours, and of yours.

    A subclass keeps its settings in attributes, most simply as a frozen dataclass, and says in
    `jax.numpy` what to compute at one point, in one of two ways:

    - `compute`, a function of the point. It runs under `jit` and `vmap`, and may call `simulate`.
    - `start`, `step`, `done` and `finish`, a loop. The fused engine compiles it, and each point
      stops as soon as it is done. A point that is not done after a million steps, or after the
      measure's attribute `max_steps` if it has one, gets the status `MAX_STEPS`.

    Either gives a dict, whose keys name the variables. `dims` and `coords` may name and label
    their dimensions. A point with NaN or infinity in a result gets the status `NOT_FINITE`, unless
    the dict has a `status` of its own.

    In a sweep with `draws`, `compute`, `start` and `step` each get a JAX key if they have a
    further argument `key`; `step` gets a new one each time. `verify` divides a dataclass's fields
    `rtol` and `atol`, if it has them, by 100.

    Examples:
        With growth by a factor of 1 + r in each generation, a thousandfold rise takes
        log(1000) / log(1 + r) generations, rounded up.

        >>> class Generations(jg.Measure):
        ...     def start(self, model, x0):
        ...         return x0, 0
        ...     def step(self, model, state):
        ...         x, count = state
        ...         return x + model.vector_field(0.0, x), count + 1
        ...     def done(self, model, state):
        ...         return state[0].sum() >= 1000
        ...     def finish(self, model, state):
        ...         return {"generations": state[1]}
        >>> model = jg.ODE(lambda t, x, p: p["r"] * x, ["n"], {"r": 1})
        >>> ds = jg.sweep(model, {"r": [0.1, 1]}, x0=[1], measure=Generations())
        >>> ds["generations"].values.tolist(), ds.attrs["engine"]
        ([73, 10], 'fused')
    """

    def compute(self, model: Model, x0: Float[Array, " state"]) -> Mapping[str, Numbers]:
        """Your results at one point. `x0` is None in a sweep that has no start."""
        raise NotImplementedError

    def start(self, model: Model, x0: Float[Array, " state"]) -> PyTree[Array]:
        """Your loop's first state: numbers and arrays, in any tuples, lists and dicts."""
        raise NotImplementedError

    def step(self, model: Model, state: PyTree[Array]) -> PyTree[Array]:
        """Your loop's next state, with the same structure and shapes."""
        raise NotImplementedError

    def done(self, model: Model, state: PyTree[Array]) -> Bool[Array, ""]:
        """Whether your loop ends at this state. It is asked of the first state too."""
        raise NotImplementedError

    def finish(self, model: Model, state: PyTree[Array]) -> Mapping[str, Numbers]:
        """Your results, from the state at which the loop was done."""
        raise NotImplementedError

    def dims(self, model: Model) -> Mapping[str, str | Sequence[str]]:
        """The dimensions of any of your results, such as `{"path": ("time", "state")}`.

        Those of the others are `name_dim0` and so on, but `state` for a last one that has an entry
        for each state.
        """
        return {}

    def coords(self, model: Model) -> Mapping[str, Vector | Sequence[str]]:
        """Labels along any of your dimensions, such as `{"time": [0, 1, 2]}`."""
        return {}

    # The rest is between a sweep and our own measures, which give a `_plan` of their own.

    _takes_chance: ClassVar[bool] = False
    """Whether it runs noise and random environments, or says itself what it does with them."""

    def _needs_start(self, model: Model) -> bool:
        """Whether the sweep must be given `x0`. A user's measure is left to find that out."""
        return type(self)._plan is not Measure._plan

    def _as_model(self, given: Any, axes: Mapping[str, Any]) -> Any:
        """The model or builder, from what a sweep was given. `axes` has each one's first value."""
        return given

    def _tightened(self, settings: Settings) -> "Measure":
        """The measure that `verify` checks this one by: itself if it has no tolerance.

        `settings` are those of the sweep. The check runs in float64.
        """
        fields: Any = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        changes = {
            f.name: max(value / 100, min(value, _TOLERANCE_FLOORS[f.name]))
            for f in fields
            if f.name in _TOLERANCE_FLOORS and (value := getattr(self, f.name))
        }
        return dataclasses.replace(self, **changes) if changes else self  # type: ignore[type-var]

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        """Check that the measure suits the model, and prepare to run it.

        `model` is checked and, like `x0`, is one example point: only its structure counts.
        """
        from jaxgame.measures._subclass import subclass_plan  # It builds on this module.

        return subclass_plan(self, model, x0, settings)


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
