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
from jaxgame.lanes._ptx import Source
from jaxgame.lanes._vectorise import Module

_SUFFIX, _CARD_SUFFIX = ".trace", ".card"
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
        with self._if_known():
            if saved := self._read(_SUFFIX):
                module, lanes, *trees = saved
                return Blueprint(Module(**module), lanes, *map(_decoded, trees))
        return None

    def save(self, blueprint: Blueprint) -> None:
        if self._name:
            with self._if_known():
                module, lanes, *trees = blueprint
                self._write(_SUFFIX, [vars(module), lanes, *map(_encoded, trees)])

    def load_source(self) -> Source | None:
        """As `load`, for the cards' kernel. It is there only if an earlier process needed it."""
        with self._if_known():
            if saved := self._read(_CARD_SUFFIX):
                return Source(**saved)
        return None

    def save_source(self, source: Source) -> None:
        with self._if_known():
            self._write(_CARD_SUFFIX, vars(source))

    def _read(self, suffix: str) -> Any:
        content = _disk.read(self._name, suffix) if self._name else None
        if content and content[:_HASH] == self._package():  # So the rest has this release's format.
            return json.loads(zlib.decompress(content[_HASH:]))
        return None

    def _write(self, suffix: str, plain: Any) -> None:
        if self._name:
            packed = zlib.compress(json.dumps(plain).encode(), 1)
            _disk.write(self._name, suffix, self._package() + packed)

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
