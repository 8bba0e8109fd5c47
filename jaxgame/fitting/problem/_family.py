"""A model, or a function that builds one, as a function of one flat vector of numbers."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.models._checks import checked
from jaxgame.models._flat import entry_names, flatten, places, unflatten
from jaxgame.models._model import Model
from jaxgame.models._parameters import parameters, ranges, resolve, with_arrays, with_whole
from jaxgame.models._ranges import FINITE, Range, as_ends
from jaxgame.models.wrappers._builder import built, is_builder

Bounds = Mapping[str, tuple[float | None, float | None]]
# Enough to tell arguments of equal value apart, and too little to take the model out of its range.
_NUDGE = 1e-6


class Family:
    """Each entry of each parameter has a slot in the vector. The start's states come last.

    Attributes:
        example: The model at `values`.
        size: The number of slots before the start's.
        values: The parameters' values.
        limits: The range of each parameter's slot.
        extra: The parameters that have slots but are not the model's, such as a blank.
    """

    def __init__(self, source: Any, given: Mapping[str, Any], bounds: Bounds):
        self.is_built = is_builder(source)
        self.source: Any = source if self.is_built else checked(source)
        whole = _arguments(source, given, bounds) if self.is_built else parameters(self.source)
        self._shapes = {name: np.shape(value) for name, value in whole.items()}
        self.values = flatten(whole)
        self.size = len(self.values)
        self._states = 0
        self.extra: list[str] = []
        self.set_values(given)
        self.example = self.model(self.values)
        self._states = len(self.example.states)
        self.limits = self._inherited_limits() if self.is_built else _limits(self.example)

    @property
    def names(self) -> list[str]:
        """Each slot's name, such as `payoff[0,1]`."""
        return entry_names(self._shapes | {"x0": (self._states,)})

    def set_values(self, given: Mapping[str, Any]) -> None:
        """Put in values by name."""
        # Whole arrays first, so that a value for one entry overrules them.
        for name, value in sorted(given.items(), key=lambda item: "[" in str(item[0])):
            if str(name).partition("[")[0] == "x0":
                raise InputError("Give the start, or a guess at it, with `x0=`.")
            slots, value = self.slots(name), np.asarray(floats(name, value))
            if value.size not in (1, len(slots)):
                raise InputError(f"{name!r} has {len(slots)} entries; got {value.size}.")
            self.values[slots] = value.ravel()

    def extend(self, name: str, value: np.ndarray, limit: Range) -> None:
        """Add a parameter that the model does not see."""
        if name in self._shapes:
            raise InputError(
                f"The model has a parameter named {name!r} too. Rename it, or leave out `{name}=` "
                "and use the model's in an `observe` function."
            )
        self.extra.append(name)
        self._shapes[name] = np.shape(value)
        self.values = np.append(self.values, value)
        self.size = len(self.values)
        self.limits = self.limits + [limit] * np.size(value)

    def slots(self, name: str) -> np.ndarray:
        """The slots of a parameter, of a part of one, or of the start."""
        shapes = self._shapes | {"x0": (self._states,)}
        return places(shapes, resolve(None if self.is_built else self.source, name, shapes))

    def split(self, vector: Any) -> dict[str, Any]:
        """The whole parameters in a vector, which may have leading axes."""
        return unflatten(self._shapes, vector)

    def traced(self, vector: Any) -> Model:
        """The model at a traced vector, unchecked."""
        return self.assembled(self.split(vector))

    def assembled(self, whole: Mapping[str, Any]) -> Model:
        """The model with these whole parameters, unchecked."""
        whole = self._own(whole)
        return (
            with_arrays(self.source(**whole)) if self.is_built else with_whole(self.source, whole)
        )

    def model(self, vector: np.ndarray) -> Model:
        """The model at a vector of numbers, checked."""
        whole = {name: floats(name, value) for name, value in self._own(self.split(vector)).items()}
        if not self.is_built:
            return self.source.with_parameters(whole)
        try:
            return built(self.source, whole)
        except InputError as error:
            shown = {name: value.tolist() for name, value in whole.items()}
            raise InputError(
                f"{error} The builder was given {shown!s:.200}; `guess=` sets other values."
            ) from None

    def _own(self, whole: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in whole.items() if name not in self.extra}

    def _inherited_limits(self) -> list[Range]:
        """An argument that the builder hands to the model unchanged has the model's range."""
        limits = [FINITE] * self.size
        # Each argument gets a value of its own, by which it is known again inside the model.
        distinct = np.sqrt(2 + np.arange(self.size))
        nudged = self.values + (abs(self.values) + _NUDGE) * _NUDGE * distinct
        try:
            entries = flatten(parameters(self.model(nudged)))
        except InputError:
            return limits
        for entry, limit in zip(entries, _limits(self.example), strict=True):
            for slot in np.flatnonzero(nudged == entry):
                limits[slot] = limit if limits[slot] == FINITE else limits[slot]
        return limits


def _limits(model: Model) -> list[Range]:
    limits = ranges(model)
    return [limits[name] for name, value in parameters(model).items() for _ in range(value.size)]


def as_bounds(name: str, pair: Any) -> tuple[float, float]:
    """A user's `(low, high)`, in which None is no limit."""
    if (ends := as_ends(pair)) and ends[0] < ends[1]:
        return ends
    raise InputError(
        f"The bounds of {name!r} must be (low, high), with low below high and None for no limit; "
        f"got {pair!r:.80}. To hold it at one value, use `fixed=`."
    )


def _arguments(builder: Any, given: Mapping[str, Any], bounds: Bounds) -> dict[str, np.ndarray]:
    """A builder's numeric arguments: as given, else their defaults, else inside their bounds."""
    whole: dict[str, np.ndarray] = {}
    for name, argument in inspect.signature(builder).parameters.items():
        if argument.kind is argument.VAR_KEYWORD:
            whole |= {k: np.asarray(floats(k, v)) for k, v in given.items() if k.isidentifier()}
        elif name in given:
            whole[name] = np.asarray(floats(name, given[name]))
        elif argument.default is argument.empty and argument.kind is not argument.VAR_POSITIONAL:
            low, high = as_bounds(name, bounds.get(name, (None, None)))
            inside = (low + high) / 2 if high - low < np.inf else np.clip(1.0, low + 1, high - 1)
            whole[name] = np.asarray(1.0 if low < 1 < high else inside)
        elif np.asarray(argument.default).dtype.kind in "iuf":
            whole[name] = np.asarray(argument.default, float)
    return whole
