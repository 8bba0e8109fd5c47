"""Pickle a sweep so that a worker can run it without the user's files."""

import contextlib
import dataclasses
import io
import sys
from types import ModuleType
from typing import Any

import cloudpickle
import equinox as eqx

from jaxgame.common._errors import InputError
from jaxgame.common._user_code import is_library


def pickled(value: Any) -> bytes:
    """With the user's own modules by value: a worker may lack them, or have an older copy."""
    with contextlib.ExitStack() as stack:
        for module in _own_modules():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            _Pickler(stream := io.BytesIO()).dump(value)
        except Exception as error:
            raise InputError(
                f"The model or the measure cannot be sent to the workers: {error}. "
                "Install its code as a package on every machine."
            ) from None
    return stream.getvalue()


def _own_modules() -> list[ModuleType]:
    registered = cloudpickle.list_registry_pickle_by_value()
    own = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__") or ""
        is_new = file.endswith(".py") and module.__name__ == name and name not in registered
        if is_new and not is_library(name):
            own.append(module)
    return own


class _Pickler(cloudpickle.Pickler):
    """cloudpickle makes a class empty and then fills it, but equinox reads its fields at once.

    So the empty class of a user's model is given its fields, or its pytree would have none.
    """

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_module = isinstance(value, type) and issubclass(value, eqx.Module)
        if reduced is NotImplemented or not is_module:
            return reduced
        fields = {f.name: f.metadata.get("static", False) for f in dataclasses.fields(value)}
        return (_with_fields, (*reduced[:2], fields), *reduced[2:])


def _with_fields(make: Any, arguments: tuple[Any, ...], fields: dict[str, bool]) -> type:
    metaclass, name, bases, namespace, *rest = arguments
    declared = {key: eqx.field(static=static, kw_only=True) for key, static in fields.items()}
    namespace = namespace | declared | {"__annotations__": dict.fromkeys(fields, Any)}
    return make(metaclass, name, bases, namespace, *rest)
