"""Notice a user's function that draws from NumPy's or Python's random numbers.

JAX calls a function only to record its operations, so such a draw becomes a constant. Two signs
give it away. The record differs from one call to the next. Or a generator moves on in every call,
which also shows a draw that seldom matters, as in `if np.random.rand() < 0.001`. A function that
seeds its own generator shows neither, and is as good as any other.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import pickle
import random
import threading
import time
import types
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import cachetools
import jax
import numpy as np

from jaxgame.common._arrays import is_traced
from jaxgame.common._jaxpr import ClosedJaxpr, constants, equations
from jaxgame.common._user_code import is_library

FROZEN = (
    "draws random numbers that are not JAX's, as `np.random`, `random` and `scipy.stats` do, or "
    "changes in some other way from call to call. JAX calls it only to record its operations, so"
)
"""The middle of a message. Its subject goes before, and the effect and the fix after."""

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_JITTED = type(jax.jit(abs))
# Code that names one of these may make a new generator in each call, which cannot be watched.
_MAKERS = {"default_rng", "Generator", "RandomState", "Random", "SystemRandom", "secrets"}
# The calls that code under suspicion gets. A coin falls the same way in all once in 30,000 times.
_CALLS = 16
# The search for generators goes through so many objects, and so many items of any one.
_MOST_OBJECTS, _MOST_ITEMS = 2000, 100
# The least time for which to listen whether another thread draws too, in seconds.
_LEAST_PAUSE = 0.05

_steady: cachetools.LRUCache[Any, bool] = cachetools.LRUCache(1024)
_lock = threading.Lock()


def warn_of_draws(what: str, call: Callable[[], Any]) -> None:
    """For code that runs once at each point, where one draw for all points may be what is meant."""
    if draws_at_random(call):
        warnings.warn(
            f"{what} {FROZEN} the points do not get draws of their own. For that, give it an "
            "argument `key` for `jax.random`, and give the sweep `draws=`. For one draw that all "
            "share, make it outside the function.",
            stacklevel=2,
        )


def draws_at_random(call: Callable[[], Any], *, thorough: bool = False) -> bool:
    """Whether the user's code behind `call` draws anew each time.

    Args:
        call: Runs that code, and returns a jaxpr or a pytree of jaxprs and arrays. The code must
            have run once already, so that what it draws once and keeps is not held against it.
        thorough: Try even code in which no generator is found. That costs two calls, once.
    """
    reach = _reach(call)
    suspect = bool(reach.generators or reach.makes_generators)
    if not (suspect or thorough):
        return False
    key: Any = frozenset(reach.code)
    if reach.makes_generators:  # The same code may be given a seed, or None.
        key = key, _record(call())
    with _lock:
        if not reach.generators and key in _steady:
            return False
    # A function under the user's own `jit` is called once, and never again unless `jit` is off.
    with jax.disable_jit() if suspect and reach.jitted else contextlib.nullcontext():
        try:
            found = _varies(call, reach.generators, _CALLS if reach.makes_generators else 2)
        except Exception:  # Not all code runs without `jit`, and its faults are reported elsewhere.
            return False
    if not found:
        with _lock:
            _steady[key] = True
    return found


def _varies(call: Callable[[], Any], generators: list[Any], least_calls: int) -> bool:
    records, always_draws, began = set(), True, time.monotonic()
    for count in range(1, _CALLS + 1):
        before = _states(generators)
        records.add(_record(call()))
        always_draws &= _states(generators) != before
        if len(records) > 1:
            return True
        if count >= least_calls and not always_draws:
            return False
    # If the generators move during a pause as well, it may have been another thread that drew.
    before = _states(generators)
    time.sleep(max(time.monotonic() - began, _LEAST_PAUSE))
    return _states(generators) == before


def _states(generators: list[Any]) -> bytes:
    """Those of the two global generators, and of these."""
    own = [g for g in generators if not isinstance(g, random.SystemRandom)]  # It has none.
    return pickle.dumps((np.random.get_state(legacy=False), random.getstate(), own))


def _record(result: Any) -> int:
    """A hash of the operations and the numbers. Unlike `digest`, it passes over traced values."""
    parts: list[Any] = []
    for leaf in jax.tree.leaves(result):
        is_code = isinstance(leaf, ClosedJaxpr)
        parts += [eqn.primitive.name for eqn in equations(leaf)] if is_code else []
        for value in constants(leaf) if is_code else [leaf]:
            if isinstance(value, jax.Array | np.ndarray | np.number | float | int):
                parts.append(_bytes(value))
    return hash(tuple(parts))


def _bytes(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return b"" if is_traced(value) else np.asarray(value).tobytes()


@dataclasses.dataclass
class _Reach:
    """What a function can get at, through closures, globals and attributes."""

    code: set[Any] = dataclasses.field(default_factory=set)
    """Classes, and the code of functions."""
    generators: list[Any] = dataclasses.field(default_factory=list)
    makes_generators: bool = False
    jitted: bool = False


def _reach(function: Callable[..., Any]) -> _Reach:
    reach, queue = _Reach(), collections.deque([function])
    seen: dict[int, Any] = {}  # It holds the objects, so that no address is used twice.
    while queue and len(seen) < _MOST_OBJECTS:
        if id(value := queue.popleft()) in seen:
            continue
        seen[id(value)] = value
        if isinstance(value, _GENERATORS):
            reach.generators.append(value)
        elif isinstance(value, types.FunctionType):
            queue += _of_function(value, reach)
        else:
            if isinstance(value, type):
                reach.code.add(value)
            elif isinstance(value, _JITTED):
                reach.jitted |= not is_library(value.__module__)
            queue += itertools.islice(_parts(value), _MOST_ITEMS)
    return reach


def _of_function(function: types.FunctionType, reach: _Reach) -> list[Any]:
    reach.code.add(function.__code__)
    parts = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            parts.append(cell.cell_contents)
    if is_library(function.__globals__.get("__name__")):
        return parts
    names = _names(function.__code__)
    reach.makes_generators |= not names.isdisjoint(_MAKERS)
    # Of a module, take what the function names: `np`, then `random`, and then `normal`.
    parts += [function.__globals__.get(name) for name in names]
    modules: set[types.ModuleType] = set()
    for part in parts:  # The list grows on the way.
        if isinstance(part, types.ModuleType) and part not in modules:
            modules.add(part)
            parts += [vars(part).get(name) for name in names]
    return parts


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return value.__self__, getattr(value, "__func__", None)
    if isinstance(value, staticmethod | classmethod | property):
        return [value.fget if isinstance(value, property) else value.__func__]
    if isinstance(value, type):
        return () if is_library(value.__module__) else (*vars(value).values(), *value.__bases__)
    if isinstance(value, types.ModuleType | jax.Array):
        return ()
    attributes = getattr(value, "__dict__", None)  # A proxy may answer with anything.
    return type(value), *(attributes.values() if isinstance(attributes, dict) else ())
