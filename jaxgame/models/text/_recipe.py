"""A model from calls of constructors, whose arguments may be text. Specs and files are read so.

An argument's annotation says what its text means. Where a function is wanted, it is the function.
Where only numbers are, it is a formula in the named parameters. Anywhere else it is a name or an
option, and is left alone. So a new model needs nothing here.
"""

import collections
import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._user_code import user_code
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._model import Model
from jaxgame.models._parameters import resolve
from jaxgame.models._traits import counts_individuals
from jaxgame.models.text._functions import entry_label, formula, is_text, text_function
from jaxgame.models.text._program import program
from jaxgame.models.user._equations import Equations, read_equations
from jaxgame.models.wrappers._builder import Tied

# The arguments whose strings, or keys, are names that the model gives and not names that it uses.
_OWN_NAMES = ("name", "states", "params", "ranges", "text")


@dataclasses.dataclass(frozen=True)
class Call:
    """A class or a function with its arguments, or a model with new values for its parameters."""

    maker: Any = dataclasses.field(hash=False)
    arguments: Mapping[str, Any] = dataclasses.field(hash=False)
    """Plain values, lists and dicts of them, and further calls."""
    where: str = dataclasses.field(compare=False)
    """What messages call it."""

    def __call__(self, /, **params: Any) -> Model:
        """The model at these values of the named parameters."""
        return _Making(params).model(self)


class Recipe:
    """A call and its named parameters. It is a builder of those, and of the model's own."""

    def __init__(self, call: Call, params: Mapping[str, Any]):
        self.call, self.params = call, params

    def __call__(self, /, **values: Any) -> Model:
        shapes = {name: np.shape(value) for name, value in self.params.items()}
        named = dict(self.params)
        for name in sorted(values, key=lambda name: "[" in name):  # An entry overrules its array.
            if name.partition("[")[0] in self.params and self.needs_building(name):
                ref, value = resolve(None, name, shapes), floats(name, values.pop(name))
                whole = floats(ref.name, named[ref.name])
                named[ref.name] = whole.at[ref.index].set(value) if whole.ndim else value
        passed = {name: values.pop(name) for name in passed_to(self.call.maker, values)}
        model = _Making(named).model(self.call, passed)
        for name in values:  # A misspelt name may be meant for either kind of parameter.
            resolve(model, name, shapes)
        return model.with_parameters(values) if values else model

    def needs_building(self, name: str) -> bool:
        """Whether it is a named parameter that the finished model does not hold in one place."""
        whole = name.partition("[")[0]
        return whole in self._first.derived or self._first.held[whole] > 1

    def arguments(self) -> dict[str, Any]:
        """The call's arguments at the parameters' own values."""
        return _Making(self.params).arguments(self.call)

    def check_used(self) -> None:
        """Refuse a named parameter that nothing reads, since varying it would change nothing."""
        for name in self.params.keys() - self._first.derived - self._first.held.keys():
            raise InputError(f"The parameter {name!r:.80} in [params] is not used in the model.")

    @functools.cached_property
    def _first(self) -> "_Making":
        making = _Making(self.params)
        if self.params:
            making.arguments(self.call)
        return making


def passed_to(maker: Any, names: Collection[str]) -> list[str]:
    """Those of the names that are arguments of a user's function, which then takes them itself."""
    return [] if isinstance(maker, type) else [name for name in names if name in _parameters(maker)]


class _Making:
    """One making of a model, at given values of the named parameters.

    Attributes:
        derived: The names that formulas have read.
        held: How many models have each name for a parameter, since their functions read it.
    """

    def __init__(self, params: Mapping[str, Any]):
        self._params = params
        self.derived: set[str] = set()
        self.held: collections.Counter[str] = collections.Counter()

    def model(self, call: Call, passed: Mapping[str, Any] | None = None) -> Model:
        made = self._made(call, self.arguments(call) | dict(passed or {}))
        if not isinstance(made, Model):
            raise InputError(f"{call.where} returned {made!r:.80}, which is not a model.")
        return made

    def arguments(self, call: Call) -> dict[str, Any]:
        """The wrapped models come first, since text in the other arguments uses their states."""
        takes_params = "params" in _parameters(call.maker)
        mentioned = set(_mentions(call)) & self._params.keys()
        held_before = self.held.copy()
        models = {
            key: self._tied(value, call) if mentioned and not takes_params else self.model(value)
            for key, value in call.arguments.items()
            if isinstance(value, Call)
        }
        states = _states(call, list(models.values()))
        read = set(mentioned)
        if call.maker is Equations:
            read |= read_equations(call.arguments.get("text")).names
        arguments = self._others(call, models, states, read)
        if takes_params:
            own = arguments.get("params") or {}
            inside = self.held - held_before  # A wrapper's functions get the wrapped model's too.
            shared = {k: v for k, v in self._params.items() if k in read and k not in inside}
            if isinstance(own, dict):
                for name in own.keys() & self._params.keys():
                    raise InputError(f"{name!r} is in both [params] and `params`. Keep one.")
                self.held.update(shared.keys())
                arguments |= {"params": own | shared} if shared else {}
        return arguments

    def _others(
        self, call: Call, models: Mapping[str, Model], states: tuple[str, ...], read: set[str]
    ) -> dict[str, Any]:
        """All the arguments, given the `models`. The names in their functions go into `read`."""
        arguments: dict[str, Any] = dict(models)
        for key, value in call.arguments.items():
            if key in models:
                continue
            kinds = _kinds(call.maker, key)
            if _is_function(value, kinds, set(states) - self._params.keys()):
                arguments[key] = text_function(key, value, states)
                read |= arguments[key].names
            else:
                arguments[key] = self._value(value, key, (), kinds, states, read)
        return arguments

    def _value(
        self,
        value: Any,
        key: str,
        place: tuple[int, ...],
        kinds: set[Any],
        states: tuple[str, ...],
        read: set[str],
    ) -> Any:
        if isinstance(value, Call):  # An event or a range.
            return self._made(value, self._others(value, {}, states, read))
        if isinstance(value, dict):
            return {
                k: self._value(v, f"{key}.{k}", (), kinds, states, read) for k, v in value.items()
            }
        if isinstance(value, list):
            entries = enumerate(value)
            return [self._value(v, key, (*place, i), kinds, states, read) for i, v in entries]
        if not isinstance(value, str) or str in kinds:
            return value
        label = entry_label(f"`{key:.80}`", place)
        if not kinds and not set() < _names(value) <= self._params.keys():
            return value  # With no annotation to go by, only text in named parameters is a formula.
        names = program(value, label).names
        self.derived |= names & self._params.keys()
        try:
            return formula(value, label, self._params)
        except InputError as error:
            if names <= self._params.keys():
                raise
            raise InputError(
                f"{error}\nA formula takes its names from the table [params]."
            ) from None

    def _tied(self, call: Call, wrapper: Call) -> Model:
        """The model with its named parameters for its own, so that a wrapper can vary them."""
        inner = _Making(self._params)
        model = inner.model(call)
        self.held += inner.held
        if not inner.derived.intersection(_mentions(wrapper)):
            for name in set(_mentions(wrapper)) & self._params.keys() - inner.held.keys():
                raise InputError(f"{wrapper.where} names {name!r}, which its model does not use.")
            self.derived |= inner.derived
            return model
        if counts_individuals(model):
            raise InputError(
                f"{wrapper.where} cannot vary a parameter of [params] in a model of individuals. "
                "Name the model's own parameters, such as `payoff[0,1]`."
            )
        self.held.update(inner.derived - inner.held.keys())
        used = {k: v for k, v in self._params.items() if k in inner.derived or k in inner.held}
        return Tied(call, used)

    @staticmethod
    def _made(call: Call, arguments: Mapping[str, Any]) -> Any:
        if isinstance(call.maker, Model):
            return call.maker.with_parameters(arguments)
        with user_code(f"Making {call.where}"):
            return call.maker(**arguments)


def _parameters(maker: Any) -> Mapping[str, inspect.Parameter]:
    return {} if isinstance(maker, Model) else inspect.signature(maker).parameters


def _kinds(maker: Any, key: str) -> set[Any]:
    """Which of `str`, `Callable` and `float` an argument takes, at any depth; none if unknown."""

    def kinds(annotation: Any) -> set[Any]:
        origin, parts = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
        if origin in (str, typing.Literal, Callable):
            return {Callable if origin is Callable else str}
        if origin in (type(None), ..., Any, inspect.Parameter.empty) or isinstance(origin, str):
            return set()
        parts = parts[1:] if origin in (Mapping, dict) else parts
        return set().union(*map(kinds, parts)) if parts else {float}

    if isinstance(maker, Model):
        return {float}
    parameter = _parameters(maker).get(key)
    found = set() if parameter is None else kinds(parameter.annotation)
    # A user's annotations are not enforced, so their `list` or `object` may well hold names.
    return found if getattr(maker, "__module__", "").startswith("jaxgame.") else found & {str}


def _is_function(value: Any, kinds: set[Any], states: set[str]) -> bool:
    """Where numbers would do too, as a matrix does for a game, a function is what reads a state."""
    if Callable not in kinds or not isinstance(value, str | list):
        return False
    return float not in kinds or (is_text(value) and not _names(value).isdisjoint(states))


def _names(value: Any) -> set[str]:
    """Those in nested lists of text, leaving out any string that does not parse."""
    if isinstance(value, list):
        return set().union(*map(_names, value))
    try:
        return program(value, "").names if isinstance(value, str) else set()
    except InputError:
        return set()


def _mentions(call: Call) -> Iterator[str]:
    """The strings and keys by which a call may name a parameter, as `Seasonal`'s does."""
    for key, value in call.arguments.items():
        if key in _OWN_NAMES or isinstance(value, Call):
            continue
        for entry in value if isinstance(value, list | dict) else [value]:
            if isinstance(entry, Call):
                yield from _mentions(entry)
            elif isinstance(entry, str) and (type(value) is dict or str in _kinds(call.maker, key)):
                yield entry.partition("[")[0]


def _states(call: Call, models: list[Model]) -> tuple[str, ...]:
    """The names that stand for the state in the call's functions."""
    if call.maker is Equations:
        return read_equations(call.arguments.get("text")).states
    takes_function = any(Callable in _kinds(call.maker, key) for key in call.arguments)
    if takes_function and "states" in call.arguments:
        return state_names(call.arguments["states"])
    return tuple(models[0].states) if models else ()
