"""What plain Python returns at one point, and the room that a dataset must give it."""

import dataclasses
import enum
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.common._status import Status, flag_attributes
from jaxgame.measures._dimensions import with_dims
from jaxgame.measures._function import check_status, variable_like
from jaxgame.measures._measure import Variable

# From narrow to wide. A variable has the widest type that any point gave.
_TYPES = ("bool", "int64", "float64", "complex128")
_RANKS = {"b": 0, "i": 1, "u": 1, "f": 2, "c": 3}


@dataclasses.dataclass(frozen=True, slots=True)
class Answer:
    """The results at one point. What was left out, None or empty is not among the `values`."""

    values: dict[str, np.ndarray]
    status: Status = Status.OK
    codes: Mapping[str, type[enum.IntEnum]] | None = None
    """The enumeration that a result was a member of, which names its values."""
    absent: tuple[str, ...] = ()
    """The results that were None or empty."""
    fault: tuple[str, str] | None = None
    """If the function failed: the kind of failure, and its message."""


def as_answer(result: Any) -> Answer:
    """What the function returned. Raises `InputError` for what no dataset of a sweep can hold."""
    result = {} if result is None else result
    if not isinstance(result, Mapping) or not all(isinstance(name, str) for name in result):
        raise InputError(
            "The function of `Each` must return a dict of named results, such as {'period': 2.5}; "
            f"got {result!r:.80}."
        )
    arrays = {name: _numbers(name, value) for name, value in result.items()}
    values = {name: array for name, array in arrays.items() if array.size}
    if (code := values.pop("status", None)) is not None:
        if code.ndim or code.dtype.kind not in "iu":
            raise InputError(
                "The measure's `status` must be one integer, a `jg.Status`. Rename it."
            )
        check_status(code)
        status = Status(int(code))
    else:
        finite = all(np.isfinite(array).all() for array in values.values())
        status = Status.OK if finite else Status.NOT_FINITE
    codes = {n: type(result[n]) for n in values if isinstance(result[n], enum.IntEnum)}
    absent = tuple(name for name in arrays if name not in values and name != "status")
    return Answer(values, status, codes or None, absent)


def _numbers(name: str, value: Any) -> np.ndarray:
    """A copy, since the function may fill the same array again at the next point."""
    try:
        array = np.array([] if value is None else value)
        if array.dtype.kind == "O" and not any(isinstance(v, str) for v in array.flat):
            array = array.astype(float)  # Fractions, huge integers, or None among numbers.
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"The result {name!r} must be a number, or an array whose rows have one length; "
            f"got {value!r:.80}."
        ) from None
    if array.size and array.dtype.kind not in _RANKS:
        raise InputError(
            f"The result {name!r} is {value!r:.80}, but a sweep holds only numbers. For text, "
            "return a member of an `enum.IntEnum`, whose names are kept; or a test, such as "
            "`kind == 'saddle'`."
        )
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


@dataclasses.dataclass(frozen=True)
class Room:
    """The space for one result at each point. A store's manifest keeps these fields."""

    shape: tuple[int, ...]
    dtype: str
    ragged: bool
    """Whether the last axis differs in length from point to point, and so is not the state."""
    attrs: Mapping[str, Any]


def rooms_for(
    answers: Iterable[Answer], dims: Mapping[str, tuple[str, ...]], states: int
) -> dict[str, Room]:
    """The least room that holds each result of all these answers."""
    seen: dict[str, set[tuple[tuple[int, ...], int]]] = {}
    codes: dict[str, type[enum.IntEnum]] = {}
    # The results that every good point has. A point that is not good may hold any filler.
    always: set[str] | None = None
    for answer in answers:
        for name, array in answer.values.items():
            seen.setdefault(name, set()).add((array.shape, _RANKS[array.dtype.kind]))
        for name in answer.absent:
            seen.setdefault(name, set())
        codes |= answer.codes or {}
        if answer.status == Status.OK:
            always = set(answer.values) if always is None else always & answer.values.keys()

    shapes = {}
    for name, kinds in seen.items():
        axes = max((len(shape) for shape, _ in kinds), default=len(dims.get(name, ())))
        shapes[name] = {shape for shape, _ in kinds if len(shape) == axes} or {(1,) * axes}
    longest = {name: tuple(map(max, zip(*own, strict=True))) for name, own in shapes.items()}
    # Results that share a dimension share its length. `with_dims` refuses what does not fit.
    named = {n: own for n, own in dims.items() if n in longest and len(own) == len(longest[n])}
    lengths: dict[str, int] = {}
    for name, own in named.items():
        for dim, length in zip(own, longest[name], strict=True):
            lengths[dim] = max(length, lengths.get(dim, 0))
    for name, own in named.items():
        if seen[name]:
            pairs = zip(own, longest[name], strict=True)
            longest[name] = tuple(n if dim == "state" else lengths[dim] for dim, n in pairs)
        else:
            longest[name] = tuple(states if dim == "state" else lengths[dim] for dim in own)

    rooms = {}
    for name, kinds in seen.items():
        rank = max((rank for _, rank in kinds), default=_RANKS["f"])
        if shapes[name] != {longest[name]} or (always is not None and name not in always):
            rank = max(rank, _RANKS["f"])  # Only a float has a value that says "nothing here".
        ragged = len({shape[-1:] for shape in shapes[name]}) > 1
        attrs = flag_attributes(codes[name]) if name in codes else {}
        rooms[name] = Room(longest[name], _TYPES[rank], ragged, attrs)
    return rooms


def variables_in(
    rooms: Mapping[str, Room], dims: Mapping[str, tuple[str, ...]], states: int
) -> dict[str, Variable]:
    """The variable for each room."""
    variables = {}
    for name, room in rooms.items():
        example = np.broadcast_to(np.zeros((), room.dtype), room.shape)
        variable = variable_like(name, example, 0 if room.ragged else states)
        variables[name] = dataclasses.replace(variable, attrs=room.attrs)
    return with_dims(variables, dims, states)


def misfit(answer: Answer, variables: Mapping[str, Variable]) -> str | None:
    """Why the variables cannot hold this answer without loss, if they cannot."""
    for name, array in answer.values.items():
        if (variable := variables.get(name)) is None:
            return f"There is no room for a result {name!r}"
        dtype = np.dtype(variable.dtype)
        if _RANKS[array.dtype.kind] > _RANKS[dtype.kind] and not _is_exact(array, dtype):
            return f"The result {name!r} is {array.dtype}, and there is room for {dtype}"
        if array.shape == variable.shape or (not array.ndim and np.isnan(array)):
            continue
        may_be_short = dtype.kind in "fc" and array.ndim == len(variable.shape)
        if may_be_short and variable.dims[-1:] == ("state",):
            may_be_short = array.shape[-1] == variable.shape[-1]
        if not may_be_short or np.greater(array.shape, variable.shape).any():
            return f"The result {name!r} has shape {array.shape}, and its room {variable.shape}"
    for name, variable in variables.items():
        has_no_gap = np.dtype(variable.dtype).kind not in "fc"
        if has_no_gap and name not in answer.values and answer.status == Status.OK:
            return f"The result {name!r} is missing, and only a float can be left out"
    return None


def _is_exact(array: np.ndarray, dtype: np.dtype) -> bool:
    with np.errstate(invalid="ignore"):
        narrow = (array if dtype.kind == "c" else array.real).astype(dtype)
    return np.array_equal(narrow, array, equal_nan=True)
