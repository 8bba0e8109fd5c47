"""Parameters by name: `"death"`, `"payoff"`, `"payoff[1,0]"` or an alias.

A model's parameters are the numbers in its pytree. The field `params` and a wrapped model's
field `model` add nothing to a name, so a wrapper has the names of what it wraps.
"""

import dataclasses
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError, unknown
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
    return ".".join([p for p in parts[:-1] if p not in ("params", "model")] + parts[-1:])


def _is_count(model: Any, path: tuple[Any, ...]) -> bool:
    """Whether a field is annotated with `int`: it sets a size or an index, and is no parameter."""
    for key in path[:-1]:
        if not isinstance(key, jax.tree_util.GetAttrKey):
            return False
        model = getattr(model, key.name)
    if not dataclasses.is_dataclass(model):
        return False
    kind = {f.name: f.type for f in dataclasses.fields(model)}.get(getattr(path[-1], "name", ""))
    return bool(re.search(r"\b[iI]nt\b", str(kind))) and "float" not in str(kind).lower()


def _map_parameters(function: Any, model: M) -> M:
    def visit(path: tuple[Any, ...], leaf: Any) -> Any:
        is_parameter = _is_numeric(leaf) and not _is_count(model, path)
        return function(_name(path), leaf) if is_parameter else leaf

    return jax.tree_util.tree_map_with_path(visit, model, is_leaf=_is_numeric)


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


def in_range(model: Any, batch_axes: int = 0) -> Any:
    """Whether every parameter is valid. Works on NumPy or traced values, with leading axes."""
    limits = ranges(model)
    valid = model._jointly_valid()
    for name, value in parameters(model).items():
        valid = limits[name].contains(value).all(tuple(range(batch_axes, value.ndim))) & valid
    return valid


def check_parameters(model: Any) -> None:
    """Raise `InputError` for the first value outside its range. Traced values pass."""
    limits = ranges(model)
    for name, value in parameters(model).items():
        if not is_traced(value):
            limits[name].check(name, value)
    if not is_traced(model):  # Under `jit` even arithmetic on constants would be traced.
        jax.device_get(model)._check_jointly()
