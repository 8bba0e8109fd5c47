"""The measure `Each`: plain Python at each point."""

import dataclasses
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._arguments import by_name
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._status import Status
from jaxgame.common._types import Numbers
from jaxgame.common._user_code import is_library
from jaxgame.lanes._points import map_arrays
from jaxgame.measures._dimensions import checked_dims
from jaxgame.measures._draws import Stream, call, key_of, takes_key
from jaxgame.measures._each_results import Answer, Room, as_answer, misfit, variables_in
from jaxgame.measures._measure import Batch, Log, Measure, Plan, Results, Settings, blank
from jaxgame.models._model import Model, in_shape

_measure_key = jax.jit(lambda ticket: key_of(ticket, Stream.MEASURE))


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Each(Measure):
    """Calls a plain Python function at each point, which may use any tool, NumPy or SciPy.

    The keys of the dict that it returns name the variables. A result that is left out or None is
    NaN at that point, and an array shorter than at other points is padded with NaN. A member of an
    `enum.IntEnum` is kept as its number, with the names in the attribute `flag_meanings`; text is
    refused. A point that returns NaN or infinity gets the status `NOT_FINITE`, unless the dict has
    a `status` of its own.

    A point that raises harms no other. Its status is `NOT_CONVERGED` for a `jg.SolveError` (or
    the error's own, if it has one) and otherwise `ERROR`, and the sweep's warning quotes the error.

    Points run one at a time; pass the sweep a `client` to use more cores.

    Args:
        function: `(model, x0) -> dict`. `x0` is a NumPy array, or None in a sweep with no start.
            In a sweep with `draws`, a further argument `key` gets a JAX key.
        like: An example of the largest results, such as `{"x": np.zeros((5, 2)), "period": 0.0}`.
            A sweep that has a `store`, a `client` or `refine`, or is very large, must lay out its
            variables beforehand. It does so from this and from a few trial points, and a later
            result that does not fit gives its point the status `ERROR`.
        dims: The dimensions of any results, such as `{"x": ("equilibrium", "state")}`.

    Examples:
        The roots of x' = x (r - x**2) are 0, and ±√r once r > 0.

        >>> model = jg.ODE(lambda t, x, p: x * (p["r"] - x**2), ["x"], {"r": 1})
        >>> def roots(model, x0):
        ...     return {"roots": sorted(e.x[0] for e in jg.equilibria(model))}
        >>> ds = jg.sweep(model, {"r": [-1, 4]}, measure=jg.Each(roots))
        >>> (ds["roots"].values.round(6) + 0).tolist()
        [[0.0, nan, nan], [-2.0, 0.0, 2.0]]
    """

    function: Callable[..., Mapping[str, Numbers | None] | None]
    _: dataclasses.KW_ONLY
    like: Mapping[str, Numbers] | None = None
    dims: Mapping[str, str | Sequence[str]] | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, Measure):
            raise InputError(
                f"`Each` takes a function (model, x0) -> dict; got {self.function!r:.80}."
            )
        as_answer(by_name("like", self.like))
        checked_dims(self.dims)

    _takes_chance = True  # Each tool that the function calls speaks for itself.

    def _needs_start(self, model: Model) -> bool:
        return False


def is_keyed(each: Each, settings: Settings) -> bool:
    """Whether the function gets a key."""
    return takes_key("The function of `Each`", each.function, 2, settings.has_draws)


def caller(each: Each, batch: Batch, settings: Settings) -> Callable[[int], Answer]:
    """What calls the function at one row of the batch.

    An exception in the function becomes that point's answer. A result that is not numbers raises
    `InputError`.
    """
    leaves, structure = jax.tree.flatten(batch.model)
    varying = [i for i, leaf in enumerate(leaves) if eqx.is_array(leaf) and leaf.strides[0]]
    # The other parameters are made JAX arrays once, since no function can change those.
    first = jax.tree.leaves(map_arrays(lambda leaf: jnp.array(leaf[0]), batch.model))
    tickets = batch.tickets(settings.seed) if is_keyed(each, settings) else None

    def at(row: int) -> Answer:
        own = list(first)
        for i in varying:
            own[i] = jax.device_put(leaves[i][row, ...])
        model = jax.tree.unflatten(structure, own)
        x0 = None if batch.x0 is None else in_shape(model, np.array(batch.x0[row]))
        key = None if tickets is None else _measure_key(tickets[row])
        try:
            result = call(each.function, model, x0, key=key)
        except Exception as error:
            status = Status.ERROR
            if isinstance(error, SolveError):
                status = getattr(error, "status", Status.NOT_CONVERGED)
            return Answer({}, status, fault=(type(error).__name__, _quoted(error)))
        return as_answer(result)

    return at


def _quoted(error: Exception) -> str:
    """The error, with the last line of the user's own code that it passed through."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if not is_library(frame.f_globals.get("__name__")):
            place = f" ({frame.f_code.co_filename}, line {line})"
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.300}{place}"


def refused(error: InputError) -> Answer:
    """The answer of a point whose result is not numbers, once the sweep is under way."""
    return Answer({}, Status.ERROR, fault=("result", str(error)))


@dataclasses.dataclass(frozen=True)
class Trial:
    """What a sweep knows of a function before it runs, from calling it or from a store."""

    rooms: Mapping[str, Room]
    scratch: list[str]
    """The paths of `_python_code` at which the function changed something, such as a counter."""
    code: str
    """A hash of the function and of what it reads, less the `scratch`."""
    answers: dict[int, Answer]
    """By place in the grid, those found and not yet used, so that no point is computed twice."""

    def plan(self, each: Each, model: Model, settings: Settings) -> Plan:
        """The plan that puts each point's answer into these rooms."""
        variables = variables_in(self.rooms, checked_dims(each.dims), len(model.states))
        log = Log()

        def run(batch: Batch) -> Results:
            results, at = blank(variables, len(batch)), caller(each, batch, settings)
            for row, index in enumerate(batch.index.tolist()):
                try:
                    answer = self.answers.pop(index, None) or at(row)
                except InputError as error:
                    answer = refused(error)
                if why := misfit(answer, variables):
                    advice = "Describe the largest results to `jg.Each`, by `like=` and `dims=`."
                    answer = Answer({}, Status.ERROR, fault=("room", f"{why}. {advice}"))
                if answer.fault is not None:
                    log.fault(answer.fault[0], index, answer.fault[1])
                results["status"][row] = answer.status
                for name, array in answer.values.items():
                    _put(results[name], row, array)
            return results

        reason = "`Each` calls its function at one point at a time"
        random = is_keyed(each, settings)
        return Plan(variables, run, "python", reason, self.code, random=random, log=log)


def _put(target: np.ndarray, row: int, array: np.ndarray) -> None:
    """Into the leading corner of the row. `misfit` has seen that nothing is lost."""
    corner: Any = (row, *map(slice, array.shape))
    target[corner] = array if target.dtype.kind == "c" else array.real
