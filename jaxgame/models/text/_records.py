"""A recipe as JSON, and the recipe of a model that is at hand.

This is part of the formats of stores and of saved fits. A call is `{"name": ..., "arguments":
{...}}`, and a recipe is a call with its named parameters under "params". Only the package's own
classes can be named, so reading one runs no one's code.
"""

import contextlib
import json
import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.models._constructor_arguments import arguments_of
from jaxgame.models._model import Model
from jaxgame.models._parameters import with_arrays
from jaxgame.models._ranges import Range
from jaxgame.models._space import Space
from jaxgame.models.text._functions import TextConstraints, TextFunction
from jaxgame.models.text._recipe import Call, Recipe
from jaxgame.models.wrappers._builder import Tied
from jaxgame.models.wrappers._events import Event

Record = dict[str, Any]
_TEXT = TextFunction | TextConstraints
# A sparse matrix is written out in full, which up to this many entries takes about a megabyte.
_MOST_DENSE = 500**2
# A model without text has no recipe if it has more numbers than this, which would slow each sweep.
_MOST_PLAIN = 1000


class _NotData(Exception):
    """Something is a user's code, or has no plain form."""


def record_of(source: Any) -> Record | None:
    """What makes this model or builder again, if plain values can."""
    named: dict[str, Any] = dict(source.params) if isinstance(source, Recipe) else {}
    with contextlib.suppress(_NotData):
        record = _plain(source.call if isinstance(source, Recipe) else source, named)
        record |= {"params": _plain(named, {})} if named else {}
        if isinstance(source, Recipe):
            return record
        # The arguments were read from attributes, which need not be what the constructor was given.
        with contextlib.suppress(ValueError, TypeError):
            if _is_same(recipe_from(record)(), source):
                return record
    return None


def recipe_attribute(source: Any) -> dict[str, str]:
    """A result's attribute `recipe`, for a model or a builder with no Python in it."""
    parts = list(_parts(source))
    holds_text = any(isinstance(part, _TEXT | Recipe | Call) for part in parts)
    is_small = (
        sum(math.prod(part.shape) for part in parts if hasattr(part, "nbytes")) <= _MOST_PLAIN
    )
    record = record_of(source) if holds_text or is_small else None
    return {} if record is None else {"recipe": json.dumps(record)}


def _parts(value: Any) -> Iterator[Any]:
    yield value
    if isinstance(value, eqx.Module | Event | tuple):
        for part in value if isinstance(value, tuple) else vars(value).values():
            yield from _parts(part)


def has_only_arrays(record: Record) -> bool:
    """Whether every argument is an array, an option or another such model, with no table."""
    return set(record) == {"name", "arguments"} and all(
        has_only_arrays(value) if isinstance(value, dict) else "{" not in json.dumps(value)
        for value in record["arguments"].values()
    )


def recipe_from(record: Mapping[str, Any]) -> Recipe:
    """The recipe in a record. A damaged one may raise any of Python's errors for a wrong type."""
    return Recipe(_call(record), dict(record.get("params", {})))


def model_from_json(text: Any, values: Mapping[str, Any]) -> Model:
    """The model that the attribute `recipe` describes, with new values for some parameters."""
    try:
        return recipe_from(json.loads(text))(**values)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f'Expected a result\'s `attrs["recipe"]`; got {text!r:.80}.') from None


def _call(record: Mapping[str, Any]) -> Call:
    def value(item: Any) -> Any:
        if isinstance(item, list):
            return list(map(value, item))
        if not isinstance(item, dict):
            return item
        is_call = isinstance(item.get("name"), str) and isinstance(item.get("arguments"), dict)
        return _call(item) if is_call else {key: value(entry) for key, entry in item.items()}

    name = record["name"]
    if (maker := _public(name)) is None:
        raise InputError(f"The saved model {name!r:.80} is not one of this version of jaxgame.")
    arguments = {key: value(item) for key, item in record["arguments"].items()}
    return Call(maker, arguments, f"the saved {name}")


def _public(name: Any) -> type | None:
    # The package's list of public names is the one register of models. It loads each on demand.
    package = sys.modules["jaxgame"]
    maker = getattr(package, name) if name in package.__all__ else None
    return maker if isinstance(maker, type) and issubclass(maker, Model | Event | Range) else None


def _plain(value: Any, named: dict[str, Any]) -> Any:
    """The value as JSON holds it. Any named parameters that a model holds go into `named`."""
    if isinstance(value, Tied):
        named |= value.params
        value = value.build
    elif isinstance(value, Model | Event | Range):
        value = Call(type(value), _arguments(value), "")
    if isinstance(value, Call):
        name = getattr(value.maker, "__name__", "")
        if _public(name) is not value.maker:
            raise _NotData
        return {"name": name, "arguments": _plain(value.arguments, named)}
    if isinstance(value, _TEXT):
        value = value.text
    if isinstance(value, Space):
        return repr(value).replace("Space.", "")
    if isinstance(value, Mapping):
        return {key: _plain(item, named) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, named) for item in value]
    if hasattr(value, "toarray") and math.prod(value.shape) <= _MOST_DENSE:
        value = value.toarray()
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return np.asarray(value).tolist()
    if not isinstance(value, str | int | float | None):
        raise _NotData
    return value


def _arguments(thing: Any) -> dict[str, Any]:
    """Its constructor's arguments, less those that it was not given."""
    found = arguments_of(thing)
    if isinstance(thing, Range):  # JSON has no infinity, which is the default.
        return {name: value for name, value in found.items() if math.isfinite(value)}
    return {name: value for name, value in found.items() if value is not None}


def _is_same(first: Model, second: Model) -> bool:
    (ours, one), (theirs, other) = (jax.tree.flatten(with_arrays(m)) for m in (first, second))
    return one == other and all(map(np.array_equal, ours, theirs))  # type: ignore[operator]
