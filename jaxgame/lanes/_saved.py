"""Keep a translated loop on disk, so that a later process need not even trace it.

The key covers the package, its libraries, the CPU, the loop, the point's structure and the
fingerprint of a user's functions. Where it might miss something there is none, and nothing is kept.
A file is a hash and compressed JSON: reading one runs nothing and imports nothing.
"""

import contextlib
import hashlib
import json
import logging
import sys
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxgame.common._code import Code
from jaxgame.common._own_code import Description, Unknown, state_of_package
from jaxgame.lanes import _disk
from jaxgame.lanes._cpu import Blueprint
from jaxgame.lanes._loop import Loop
from jaxgame.lanes._machine import host
from jaxgame.lanes._points import map_arrays
from jaxgame.lanes._vectorise import Module

_SUFFIX = ".trace"
_HASH = hashlib.sha256().digest_size


class Entry:
    """The place on disk of one loop's blueprint. The arguments are those of `kernel_for`.

    The file is named for the loop and the point. The state of the package lies inside it: that
    takes longer to read, and so a first run can leave it until LLVM is at work.
    """

    def __init__(self, loop: Loop, example: Any, code: Hashable):
        self._kind = type(loop).__name__
        self._description = Description()
        self._name: str | None = None
        if _disk.folder():
            with self._if_known():
                text = _described(self._description, loop, example, code)
                # With its own path, one installation does not overwrite another's files.
                self._name = hashlib.sha256(ascii((__file__, text)).encode()).hexdigest()

    def load(self) -> Blueprint | None:
        """What an earlier process saved, if all that went into it is unchanged."""
        if self._name and (content := _disk.read(self._name, _SUFFIX)):
            with self._if_known():
                package, packed = content[:_HASH], content[_HASH:]
                if package == self._package():  # So the rest is in this release's format.
                    module, lanes, *trees = json.loads(zlib.decompress(packed))
                    return Blueprint(Module(**module), lanes, *map(_decoded, trees))
        return None

    def save(self, blueprint: Blueprint) -> None:
        if self._name:
            with self._if_known():
                module, lanes, *trees = blueprint
                plain = json.dumps([vars(module), lanes, *map(_encoded, trees)]).encode()
                _disk.write(self._name, _SUFFIX, self._package() + zlib.compress(plain, 1))

    def _package(self) -> bytes:
        return state_of_package([*self._description.modules, "jaxgame.lanes._kernel"])

    @contextlib.contextmanager
    def _if_known(self) -> Iterator[None]:
        try:
            yield
        except Unknown as error:
            self._name = None
            logging.getLogger("jaxgame").debug("No trace of %s is kept: %s.", self._kind, error)


def _described(description: Description, loop: Loop, example: Any, code: Hashable) -> str:
    types = map_arrays(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), example)
    text = description.of((loop, types, host()))
    # Without a user's function the text says all. With one, its trace must say the rest.
    if not description.has_users_function:
        return text
    if not isinstance(code, Code):
        raise Unknown("a function that has no fingerprint")
    if any(getattr(t, "dtype", None) == np.float32 for t in jax.tree.leaves(types)):
        raise Unknown("a function in float32, whose fingerprint was taken in float64")
    return text + description.of(code)


def _encoded(tree: Any) -> Any:
    kind = type(tree)
    if tree is None or kind is int:
        return tree
    if kind is jax.ShapeDtypeStruct:
        return ["array", tree.shape, tree.dtype.name]
    if kind is dict and all(type(name) is str for name in tree):
        return ["dict", {name: _encoded(part) for name, part in tree.items()}]
    if kind in (list, tuple):
        return [kind.__name__, [_encoded(part) for part in tree]]
    if _named_tuple(kind.__module__, kind.__qualname__) is not kind:
        raise Unknown(f"a result of {kind}")
    return ["named", [_encoded(part) for part in tree], kind.__module__, kind.__qualname__]


def _decoded(plain: Any) -> Any:
    match plain:
        case ["array", shape, dtype]:
            return jax.ShapeDtypeStruct(shape, np.dtype(dtype))
        case ["dict", parts]:
            return {name: _decoded(part) for name, part in parts.items()}
        case ["list", parts]:
            return list(map(_decoded, parts))
        case ["tuple", parts]:
            return tuple(map(_decoded, parts))
        case ["named", parts, module, name]:
            return _named_tuple(module, name)._make(map(_decoded, parts))
    return plain


def _named_tuple(module: str, name: str) -> Any:
    """A `NamedTuple` of this package that is already loaded."""
    kind = getattr(sys.modules.get(module), name, None) if module.startswith("jaxgame.") else None
    if not (isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")):
        raise Unknown(f"a result of {module}.{name}")
    return kind
