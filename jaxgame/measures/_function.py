"""A user's function `(model, x0) -> dict` as a measure."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._chance import warn_of_draws
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import trace
from jaxgame.common._status import Status
from jaxgame.lanes._points import cast
from jaxgame.measures._draws import EXAMPLE_TICKET, Stream, call, key_of, takes_key
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable
from jaxgame.measures._vectorised import Vectorised
from jaxgame.models._model import Model, in_shape


@dataclasses.dataclass(frozen=True)
class Function(Measure):
    """A function in a measure's place. Stores record the names of this class and of its field."""

    function: Callable[..., Mapping[str, Any]]

    def _needs_start(self, model: Model) -> bool:
        return False

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        return function_plan("The measure", self.function, model, x0, settings)


def function_plan(
    what: str, function: Callable[..., Any], model: Model, x0: np.ndarray | None, settings: Settings
) -> Plan:
    """Run `function(model, x0)` under `jit` and `vmap`. Errors call it `what`."""
    keyed = takes_key(what, function, 2, settings.has_draws)
    names: list[str] = []  # JAX sorts a dict's keys; the user's order is kept here.

    def measure(point: Any) -> dict[str, Any]:
        model, x0, ticket = point
        key = key_of(ticket, Stream.MEASURE) if keyed else None
        result = named_arrays(call(function, model, in_shape(model, x0), key=key), what)
        names[:] = result
        return result

    dtype = jax.dtypes.canonicalize_dtype(settings.dtype)
    example = (*cast((model, x0), dtype), EXAMPLE_TICKET if keyed else None)
    compiled = Vectorised(what if x0 is not None else f"{what} (given no `x0`)", measure, example)
    warn_of_draws(what, lambda: trace(measure, example))
    shapes = compiled.example
    variables = {
        name: variable_like(name, shapes[name], len(model.states))
        for name in names
        if name != "status"
    }

    def run(batch: Batch) -> Results:
        point = (batch.model, batch.x0, batch.tickets(settings.seed) if keyed else None)
        results = compiled(point, len(batch))
        return results | {"status": status_of(results)}

    reason = "a function measure runs under jit and vmap"
    return Plan(variables, run, "diffrax", reason, compiled.code, random=keyed)


def status_of(results: Results) -> np.ndarray:
    """The `status` among a user's results, checked; or else whether each point's are finite."""
    if "status" not in results:
        finite = [np.isfinite(v).reshape(len(v), -1).all(1) for v in results.values()]
        return np.where(np.all(finite, 0), Status.OK, Status.NOT_FINITE)
    check_status(results["status"])
    return results["status"]


def check_status(codes: np.ndarray) -> None:
    """Raise `InputError` unless a finished point may have each of these."""
    if not np.isin(codes, list(Status)).all():
        raise InputError("The measure's `status` must be a `jg.Status`. Rename it.")
    if (codes == Status.PENDING).any():
        raise InputError("The measure's `status` cannot be 1, which means PENDING.")


def named_arrays(result: Any, what: str) -> dict[str, Any]:
    """What a user's function returned, checked."""
    if not (isinstance(result, Mapping) and result and all(isinstance(k, str) for k in result)):
        raise InputError(
            f"{what} must return a dict of named results, such as {{'total': x.sum()}}; "
            f"got {result!r:.80}."
        )
    arrays = {}
    for name, value in result.items():
        try:
            arrays[name] = jnp.asarray(value)
            np.dtype(arrays[name].dtype)  # A random key is an array, but has no NumPy type.
        except (TypeError, ValueError):
            raise InputError(
                f"The measure's result {name!r} must be a number or an array; got {value!r:.80}."
            ) from None
        if not arrays[name].size:
            raise InputError(f"The measure's result {name!r} is empty.")
    if (status := arrays.get("status")) is not None and (
        status.ndim or status.dtype.kind not in "iu"
    ):
        raise InputError("The measure's `status` must be one integer, a `jg.Status`. Rename it.")
    return arrays


def variable_like(name: str, example: Any, states: int) -> Variable:
    """The variable for a user's result that has the shape and type of `example`."""
    dims = [f"{name}_dim{i}" for i in range(example.ndim)]
    if example.shape[-1:] == (states,):
        dims[-1] = "state"
    missing = {"b": False, "i": -1, "u": 0}.get(example.dtype.kind, np.nan)
    return Variable(tuple(dims), example.shape, example.dtype, missing)
