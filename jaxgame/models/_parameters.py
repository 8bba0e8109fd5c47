"""Parameters by name: `"death"`, `"payoff"`, `"payoff[1,0]"` or an alias.

A model's parameters are the numbers in its pytree. The fields `params`, `model` (of a wrapper)
and `_game` add nothing to a name, so a model has the names of what it wraps or plays.
"""

import dataclasses
import functools
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError, unknown
from jaxgame.models._declarations import (
    Constraint,
    declared,
)
from jaxgame.models._ranges import FINITE, Range

M = TypeVar("M")
_INDEXED = re.compile(r"(.+?)\[\s*(-?\d{1,9}(?:\s*,\s*-?\d{1,9})*)\s*\]")


class Ref(NamedTuple):
    """A whole parameter (`index == ()`) or a part of it, and that part's shape."""

    name: str
    index: tuple[int, ...]  # type: ignore[assignment]
    shape: tuple[int, ...]


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_numeric, value))
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(value.dtype, jnp.number)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _name(path: tuple[Any, ...]) -> str:
    parts = [jax.tree_util.keystr((key,), simple=True) for key in path]
    return ".".join([p for p in parts[:-1] if p not in ("params", "model", "_game")] + parts[-1:])


def _is_count(model: Any, path: tuple[Any, ...]) -> bool:
    """Whether a field is annotated with `int`: it sets a size or an index, and is no parameter."""
    for key in path[:-1]:
        if not isinstance(key, jax.tree_util.GetAttrKey):
            return False
        model = getattr(model, key.name)
    owner: type = type(model)
    return getattr(path[-1], "name", "") in _fields_annotated_int(owner)


@functools.lru_cache(maxsize=256)
def _fields_annotated_int(cls: type) -> frozenset[str]:
    # Annotations are read as text, which they already are under `from __future__ import
    # annotations`. That also covers `tuple[int, ...]`, `int | None` and jaxtyping's `Int`.
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    texts = {field.name: str(field.type) for field in fields}
    return frozenset(
        name
        for name, text in texts.items()
        if re.search(r"\b[iI]nt\b", text) and "float" not in text.lower()
    )


def _map_parameters(function: Any, model: M) -> M:
    def visit(path: tuple[Any, ...], leaf: Any) -> Any:
        is_parameter = _is_numeric(leaf) and not _is_count(model, path)
        return function(_name(path), leaf) if is_parameter else leaf

    return jax.tree_util.tree_map_with_path(visit, model, is_leaf=_is_numeric)


def _counts(model: Any) -> list[str]:
    """The names of the numbers that would be parameters if they were not annotated with `int`."""
    leaves = jax.tree_util.tree_leaves_with_path(model, is_leaf=_is_numeric)
    return [_name(path) for path, leaf in leaves if _is_numeric(leaf) and _is_count(model, path)]


def _as_array(name: str, value: Any) -> Any:
    return value if eqx.is_inexact_array(value) else floats(name, value)


def with_arrays(model: M) -> M:
    """The model with every parameter as a float array, as a user's subclass may not have it."""
    return _map_parameters(_as_array, model)


def parameters(model: Any) -> dict[str, Array]:
    """Every whole parameter by name."""
    found: dict[str, Array] = {}
    _map_parameters(lambda name, leaf: found.setdefault(name, _as_array(name, leaf)), model)
    return found


def shapes(model: Any) -> dict[str, tuple[int, ...]]:
    """The shape of every whole parameter."""
    return {name: value.shape for name, value in parameters(model).items()}


def with_whole(model: M, values: Mapping[str, Any]) -> M:
    """The model with whole parameters swapped in unchecked. They may carry a batch axis."""
    return _map_parameters(lambda name, leaf: values.get(name, leaf), with_arrays(model))


def is_start(name: str) -> bool:
    """Whether an axis sets the start and not the model."""
    return name == "x0" or name.startswith("x0[")


def aliases(model: Any) -> dict[str, str]:
    """The short names that the model declares."""
    return dict(getattr(model, "aliases", {}))


def ranges(model: Any) -> dict[str, Range]:
    """The valid range of every whole parameter."""
    declared = getattr(model, "ranges", {})
    return {name: declared.get(name, FINITE) for name in parameters(model)}


def resolve(model: Any, name: str, extra: Mapping[str, tuple[int, ...]] | None = None) -> Ref:
    """Find a parameter by path or alias. `extra` adds names with their shapes, such as `x0`."""
    known = {**(extra or {}), **shapes(model)}
    short = aliases(model)
    path = name if name in known else short.get(name, name)
    whole, index = path, ()
    if path not in known and isinstance(path, str) and (match := _INDEXED.fullmatch(path)):
        whole, index = match[1], tuple(map(int, match[2].split(",")))  # type: ignore[assignment]
    if whole not in known:
        if whole in _counts(model):
            raise InputError(
                f"`{whole}` is annotated `int`, which marks a size or an index, so it is no "
                f"parameter. To vary it, write `{whole.rpartition('.')[2]}: float`. If it does "
                "set a size, make one model for each value."
            )
        raise unknown("parameter", name, [*known, *short])
    shape = known[whole]
    pairs: list[tuple[int, int]] = list(zip(index, shape, strict=False))
    if len(index) > len(shape) or any(not -size <= i < size for i, size in pairs):
        raise InputError(f"{name!r} lies outside `{whole}`, of shape {shape}. Indices start at 0.")
    return Ref(whole, tuple(i % size for i, size in pairs), shape[len(index) :])


def get(model: Any, name: str) -> Array:
    """The value of one parameter."""
    ref = resolve(model, name)
    return parameters(model)[ref.name][ref.index]


def replace(model: M, values: Mapping[str, Any]) -> M:
    """The model with new values by name. Shapes are checked, ranges are not."""
    whole = parameters(model)
    for name, value in values.items():
        ref = resolve(model, name)
        if jnp.shape(value) not in ((), ref.shape):
            raise InputError(f"{name!r} has shape {ref.shape}; got shape {jnp.shape(value)}.")
        old = jnp.asarray(whole[ref.name])
        whole[ref.name] = old.at[ref.index].set(jnp.asarray(value, old.dtype))
    return with_whole(model, whole)


def _constraints(model: Any, leading_axes: int) -> Iterator[Constraint]:
    for constraints in declared(model).constraints:
        yield from constraints(leading_axes)


def meets_constraints(model: Any, leading_axes: int = 0) -> Any:
    """Whether the limits that join several parameters hold, for NumPy or traced values."""
    valid = True
    for constraint in _constraints(model, leading_axes):
        valid = constraint.holds & valid
    return valid


def in_range(model: Any, leading_axes: int = 0) -> Any:
    """Whether every parameter is valid, alone and jointly, for NumPy or traced values."""
    limits = ranges(model)
    valid = meets_constraints(model, leading_axes)
    for name, value in parameters(model).items():
        valid = limits[name].contains(value).all(tuple(range(leading_axes, value.ndim))) & valid
    return valid


def check_parameters(model: Any) -> None:
    """Raise `InputError` for the first range or constraint that is broken. Traced values pass."""
    limits = ranges(model)
    for name, value in parameters(model).items():
        if not is_traced(value):
            limits[name].check(name, value)
    traits = declared(model)
    if not traits.constraints or is_traced(model):
        return
    if traits.claims:  # A user's class may hold plain numbers or lists.
        model = with_arrays(model)
    # In NumPy, since under `jit` even arithmetic on JAX's constants would be traced.
    for holds, message in _constraints(jax.device_get(model), 0):
        if not is_traced(holds) and not holds:
            raise InputError(message if isinstance(message, str) else message())


def fault_of(model: Any) -> str:
    """What `check_parameters` says of a model that is not `in_range`, for a wrapper to pass on."""
    try:
        check_parameters(model)
    except InputError as error:
        return str(error)
    raise AssertionError("`in_range` and `check_parameters` disagree")
