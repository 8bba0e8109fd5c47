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
from jaxgame.models._checks import checked
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._model import Model, cells_of
from jaxgame.models._parameters import resolve
from jaxgame.models._tracing import depends_on_time
from jaxgame.models._traits import events_of, has_chance, is_discrete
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

    A model *holds* a named parameter if that is among its own, as when its functions read it.

    Attributes:
        derived: The names that formulas have read, and that the model therefore cannot vary.
        held: How many of the models hold each name.
    """

    def __init__(self, params: Mapping[str, Any], varied: Collection[str] = ()):
        self._params = params
        self._varied = set(varied)  # Those that a wrapper further out names, and so must be held.
        self._states: tuple[str, ...] = ()
        self._in_functions: set[str] = set()
        self._in_formulas: set[str] = set()
        self.derived: set[str] = set()
        self.held: collections.Counter[str] = collections.Counter()

    def model(self, call: Call, passed: Mapping[str, Any] | None = None) -> Model:
        made = _made(call, self.arguments(call) | dict(passed or {}))
        if not isinstance(made, Model):
            raise InputError(f"{call.where} returned {made!r:.80}, which is not a model.")
        for name in self._varied & self._in_formulas:
            return self._tied(call, made, name)
        return made

    def arguments(self, call: Call) -> dict[str, Any]:
        """The wrapped models come first, since text in the other arguments uses their states."""
        takes_params = "params" in _parameters(call.maker)
        mentioned = set(_mentions(call)) & self._params.keys()
        models = {
            key: self._wrapped(value, () if takes_params else mentioned)
            for key, value in call.arguments.items()
            if isinstance(value, Call)
        }
        self._states = _states(call, list(models.values()))
        arguments = self._others(call, models)
        self.derived |= self._in_formulas
        if takes_params:
            if call.maker is Equations:
                mentioned |= read_equations(call.arguments.get("text")).names
            arguments |= self._with_named(arguments.get("params", {}), mentioned)
        for name in (mentioned & self._params.keys()) - self.held.keys() if models else ():
            raise InputError(f"{call.where} names {name!r}, which its model does not use.")
        return arguments

    def _wrapped(self, call: Call, varied: Collection[str]) -> Model:
        inner = _Making(self._params, self._varied.union(varied))
        model = inner.model(call)
        self.derived |= inner.derived
        self.held += inner.held
        return model

    def _with_named(self, own: Any, mentioned: set[str]) -> dict[str, Any]:
        """The argument `params`, with the named parameters that the call's functions read."""
        if not isinstance(own, dict):
            return {}
        for name in own.keys() & self._params.keys():
            raise InputError(f"{name!r} is in both [params] and `params`. Keep one.")
        # A wrapper's functions get those of the wrapped model too.
        read = (mentioned | self._in_functions) - self.held.keys()
        named = {name: value for name, value in self._params.items() if name in read}
        self.held.update(named.keys())
        return {"params": own | named} if named else {}

    def _others(self, call: Call, models: Mapping[str, Model]) -> dict[str, Any]:
        """All the arguments, given those that are models."""
        arguments: dict[str, Any] = dict(models)
        for key, value in call.arguments.items():
            if key in models:
                continue
            kinds = argument_kinds(call.maker, key)
            if _is_function(value, kinds, set(self._states) - self._params.keys()):
                arguments[key] = text_function(key, value, self._states)
                self._in_functions |= arguments[key].names
            else:
                arguments[key] = self._value(value, kinds, key, ())
        return arguments

    def _value(self, value: Any, kinds: set[Any], key: str, place: tuple[int, ...]) -> Any:
        if isinstance(value, Call):  # An event or a range.
            return _made(value, self._others(value, {}))
        if isinstance(value, dict):
            return {k: self._value(v, kinds, f"{key}.{k}", ()) for k, v in value.items()}
        if isinstance(value, list):
            return [self._value(v, kinds, key, (*place, i)) for i, v in enumerate(value)]
        if not isinstance(value, str) or str in kinds:
            return value
        if not kinds and not set() < _names(value) <= self._params.keys():
            return value  # With no annotation to go by, only text in named parameters is a formula.
        label = entry_label(f"`{key:.80}`", place)
        names = program(value, label).names
        self._in_formulas |= names & self._params.keys()
        try:
            return formula(value, label, self._params)
        except InputError as error:
            advice = "\nA formula takes its names from the table [params]."
            raise InputError(f"{error}{advice * bool(names - self._params.keys())}") from None

    def _tied(self, call: Call, model: Model, name: str) -> Model:
        """The model as a function of its named parameters, which it then holds."""
        # `Tied` passes on a vector field, and nothing more.
        is_more = has_chance(model) or cells_of(model) or is_discrete(model) or events_of(model)
        if is_more or depends_on_time(checked(model)):
            raise InputError(
                f"A wrapper cannot vary {name!r} through a formula in {call.where}, which has "
                "chance, cells, events or time in it. Name that model's own parameters instead."
            )
        used = {k: v for k, v in self._params.items() if k in self.derived or k in self.held}
        self.derived, self.held = set(), collections.Counter(used.keys())
        return Tied(call, used)


def _made(call: Call, arguments: Mapping[str, Any]) -> Any:
    if isinstance(call.maker, Model):
        return call.maker.with_parameters(arguments)
    with user_code(f"Making {call.where}"):
        return call.maker(**arguments)


def _parameters(maker: Any) -> Mapping[str, inspect.Parameter]:
    return {} if isinstance(maker, Model) else inspect.signature(maker).parameters


def argument_kinds(maker: Any, key: str) -> set[Any]:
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
            elif isinstance(entry, str) and (
                type(value) is dict or str in argument_kinds(call.maker, key)
            ):
                yield entry.partition("[")[0]


def _states(call: Call, models: list[Model]) -> tuple[str, ...]:
    """The names that stand for the state in the call's functions."""
    if call.maker is Equations:
        return read_equations(call.arguments.get("text")).states
    takes_function = any(Callable in argument_kinds(call.maker, key) for key in call.arguments)
    if takes_function and "states" in call.arguments:
        return state_names(call.arguments["states"])
    return tuple(models[0].states) if models else ()
