"""The plan of a user's subclass of `Measure`, from its public methods."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._arguments import whole
from jaxgame.common._chance import FROZEN, draws_at_random
from jaxgame.common._code import Code, code_of
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import ClosedJaxpr, jaxpr_as_fun, trace
from jaxgame.common._status import Status
from jaxgame.common._user_code import user_code
from jaxgame.lanes._points import cast, split
from jaxgame.measures._dimensions import checked_coords, checked_dims, with_dims
from jaxgame.measures._draws import EXAMPLE_TICKET, Stream, call, key_of, takes_key
from jaxgame.measures._engines import loop_kernel
from jaxgame.measures._function import function_plan, named_arrays, status_of, variable_like
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings
from jaxgame.models._model import Model, in_shape

_LOOP = ("start", "step", "done", "finish")
# A state that has become NaN may never be done. At this limit such a point costs milliseconds.
_MAX_STEPS = 10**6
# Steps are counted in 32 bits, which is also what `jax.random.fold_in` takes.
_LARGEST_LIMIT = 2**31 - 1


def subclass_plan(
    measure: Measure, model: Model, x0: np.ndarray | None, settings: Settings
) -> Plan:
    """Run the measure's `compute` or its loop, and give the results its `dims` and `coords`."""
    name = type(measure).__name__
    given = [method for method in ("compute", *_LOOP) if _defines(measure, method)]
    if given == ["compute"]:
        plan = function_plan(f"`{name}.compute`", measure.compute, model, x0, settings)
    elif given == list(_LOOP):
        plan = _loop_plan(measure, model, x0, settings)
    else:
        raise InputError(
            f"A subclass of `jg.Measure` must define either `compute`, or all of `start`, `step`, "
            f"`done` and `finish`. {name} defines {', '.join(given) or 'none of these'}."
        )
    with user_code(f"`{name}.dims` or `{name}.coords`"):
        # A dict in the method's place says the same for every model.
        dims, coords = (d(model) if callable(d) else d for d in (measure.dims, measure.coords))
    variables = with_dims(plan.variables, checked_dims(dims), len(model.states))
    return dataclasses.replace(plan, variables=variables, coords=checked_coords(coords, variables))


def _defines(measure: Measure, method: str) -> bool:
    """A setting that happens to be named `step`, say, does not count."""
    own = inspect.getattr_static(measure, method)
    return own is not getattr(Measure, method) and callable(getattr(measure, method))


def _loop_plan(measure: Measure, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
    methods = _Methods(measure, x0 is not None, settings.has_draws)
    dtype = jax.dtypes.canonicalize_dtype(settings.dtype)
    example = (*cast((model, x0), dtype), EXAMPLE_TICKET)
    loop = methods.traced(example)
    kernel, engine, reason = loop_kernel(loop, split(example)[0], settings, code=None)
    *shapes, _ = loop.jaxprs["finish"].out_avals
    variables = {
        name: variable_like(name, shape, len(model.states))
        for name, shape in zip(methods.names, shapes, strict=True)
        if name != "status"
    }

    def run(batch: Batch) -> Results:
        point = (*cast((batch.model, batch.x0), dtype), batch.tickets(settings.seed))
        *values, done = kernel(split(point)[0], threads=settings.threads)
        results = dict(zip(methods.names, values, strict=True))
        if "status" in results:  # What a point says of itself halfway is not its status.
            results["status"] = np.where(done, results["status"], Status.OK)
        results["status"] = np.where(done, status_of(results), Status.MAX_STEPS)
        for name, variable in variables.items():
            results[name][~done] = variable.missing
        return results

    code = ":".join([*methods.names, *(part.digest for part in loop.code)])
    return Plan(variables, run, engine, reason, code, random=any(methods.keyed.values()))


@dataclasses.dataclass(frozen=True)
class _TracedLoop:
    """A `Loop` on flat lists of arrays. Two are equal if their traces are, whatever made them."""

    code: tuple[Code, ...]
    jaxprs: dict[str, ClosedJaxpr] = dataclasses.field(compare=False)

    def start(self, point: list[Any]) -> Any:
        return jaxpr_as_fun(self.jaxprs["start"])(*point)

    def step(self, point: list[Any], state: list[Any]) -> Any:
        return jaxpr_as_fun(self.jaxprs["step"])(*point, *state)

    def done(self, point: list[Any], state: list[Any]) -> Any:
        return jaxpr_as_fun(self.jaxprs["done"])(*point, *state)[0]

    def finish(self, point: list[Any], state: list[Any]) -> Any:
        return jaxpr_as_fun(self.jaxprs["finish"])(*point, *state)


class _Methods:
    """A user's four methods, made safe to hand to an engine.

    A point is `(model, x0, ticket)`. The state is the count of steps, and then the arrays of the
    user's state, with any random key as its raw numbers. The engines trust a loop to keep its
    state's types and shapes, and would silently cast what does not; so this checks them.
    """

    def __init__(self, measure: Measure, has_start: bool, has_draws: bool):
        self._measure, self._has_start = measure, has_start
        limit = getattr(measure, "max_steps", _MAX_STEPS)
        self._max_steps = whole("max_steps", limit, 1, _LARGEST_LIMIT)
        self.keyed = {
            method: takes_key(self._label(method), getattr(measure, method), 2, has_draws)
            for method in ("start", "step")
        }
        self.names: list[str] = []
        """The results in the user's order, once `finish` has been traced."""
        self._structure: Any = None
        self._generators: list[Any] = []  # For each array of the state that is a key, its kind.

    def traced(self, point: Any) -> _TracedLoop:
        """The loop for points like this one."""
        first = trace(self._start, point).out_avals
        types = [aval.dtype for aval in first]
        # A time that starts as `0` and grows by 0.1 is a float. Types only widen, so this ends.
        while True:
            state = [np.zeros(a.shape, t) for a, t in zip(first, types, strict=True)]
            later = trace(self._step, point, state).out_avals
            wider = [jnp.promote_types(t, a.dtype) for t, a in zip(types, later, strict=True)]
            if (wider := list(map(jax.dtypes.canonicalize_dtype, wider))) == types:
                break
            types = wider

        def typed(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
            return lambda *args: [a.astype(t) for a, t in zip(function(*args), types, strict=True)]

        jaxprs = {
            "start": trace(typed(self._start), point),
            "step": trace(typed(self._step), point, state),
            "done": trace(self._ends, point, state),
            "finish": trace(self._finish, point, state),
        }
        if draws_at_random(lambda: [trace(self._start, point), trace(self._step, point, state)]):
            raise InputError(
                f"`{type(self._measure).__name__}` {FROZEN} one draw would serve every step at "
                "every point. Give `start` or `step` an argument `key` for `jax.random`, and give "
                "the sweep `draws=`."
            )
        return _TracedLoop(tuple(code_of(j, differentiated=False) for j in jaxprs.values()), jaxprs)

    def _label(self, method: str) -> str:
        return f"`{type(self._measure).__name__}.{method}`"

    def _call(self, method: str, point: Any, argument: Any, count: Any = None) -> Any:
        model, _, ticket = point
        key = None
        if self.keyed.get(method):
            key = jax.random.fold_in(key_of(ticket, Stream.MEASURE), count)
        with user_code(self._label(method) + ("" if self._has_start else " (given no `x0`)")):
            return call(getattr(self._measure, method), model, argument, key=key)

    def _arrays(self, method: str, state: Any) -> tuple[list[Any], Any, list[Any]]:
        """A user's state as plain arrays, its structure, and the kinds of the keys in it."""
        leaves, structure = jax.tree.flatten(state)
        try:
            arrays = [jnp.asarray(leaf) for leaf in leaves]
        except (TypeError, ValueError):
            raise InputError(
                f"{self._label(method)} must return numbers and arrays, in any tuples, lists and "
                f"dicts; got {state!r:.200}."
            ) from None
        is_key = [jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key) for a in arrays]
        pairs = list(zip(arrays, is_key, strict=True))
        generators = [jax.random.key_impl(a) if key else None for a, key in pairs]
        return [jax.random.key_data(a) if key else a for a, key in pairs], structure, generators

    def _users(self, state: list[Any]) -> Any:
        leaves = [
            array if generator is None else jax.random.wrap_key_data(array, impl=generator)
            for array, generator in zip(state[1:], self._generators, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def _start(self, point: Any) -> list[Any]:
        first = self._call("start", point, in_shape(*point[:2]), count=0)
        arrays, self._structure, self._generators = self._arrays("start", first)
        return [jnp.zeros((), np.int32), *arrays]

    def _step(self, point: Any, state: list[Any]) -> list[Any]:
        count, old = state[0] + 1, self._users(state)
        new = self._call("step", point, old, count)
        arrays, structure, _ = self._arrays("step", new)
        shapes = [[a.shape for a in side] for side in (arrays, state[1:])]
        if structure != self._structure or shapes[0] != shapes[1]:
            after, before = (jax.tree.map(jnp.shape, side) for side in (new, old))
            raise InputError(
                f"{self._label('step')} must return a state with the structure and shapes of the "
                f"one from `start`. It took shapes {before!r:.200} and gave {after!r:.200}."
            )
        return [count, *arrays]

    def _done(self, point: Any, state: list[Any]) -> Any:
        done = self._call("done", point, self._users(state))
        is_array = isinstance(done, bool | np.bool_ | jax.Array)
        if not is_array or jnp.result_type(done).kind != "b":
            raise InputError(f"{self._label('done')} must return true or false; got {done!r:.80}.")
        if jnp.size(done) != 1:
            raise InputError(
                f"{self._label('done')} must return one truth value, but gives shape "
                f"{jnp.shape(done)}. Add `.all()` or `.any()`."
            )
        return jnp.reshape(done, ())

    def _ends(self, point: Any, state: list[Any]) -> Any:
        return self._done(point, state) | (state[0] >= self._max_steps)

    def _finish(self, point: Any, state: list[Any]) -> list[Any]:
        """The user's results, and last whether the loop was done or was cut off."""
        found = named_arrays(self._call("finish", point, self._users(state)), self._label("finish"))
        self.names = list(found)
        return [*found.values(), self._done(point, state)]
