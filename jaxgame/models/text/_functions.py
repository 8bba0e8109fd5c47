"""Text in the place of a user's function, or of a number."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._arrays import is_traced
from jaxgame.common._errors import InputError
from jaxgame.models.text._parser import Name
from jaxgame.models.text._program import Program, program
from jaxgame.models.text._source import unknown_name

TIME = "t"


@dataclasses.dataclass(frozen=True)
class TextFunction:
    """A function of (t, x, p) or (x, p). The states' names stand for the entries of `x`.

    It returns the text's result, or else the rate of each state. Nested tuples of texts give
    nested lists. Unlike Python's functions, it is equal to another that has the same text.
    """

    text: str | tuple[Any, ...]
    states: tuple[str, ...]
    label: str = dataclasses.field(compare=False)
    """What messages call it."""

    def __post_init__(self) -> None:
        for part in jax.tree.leaves(self._programs()):
            _check_outputs(part, self.states)

    @property
    def names(self) -> set[str]:
        """Every name in it."""
        return set().union(*(part.names for part in jax.tree.leaves(self._programs())))

    def check(self, p: Mapping[str, Any], *, has_state: bool = True, has_time: bool = True) -> None:
        """Refuse a name that has no meaning with these parameters, or has two."""
        states = self.states if has_state else ()
        shapes = dict.fromkeys(states, ()) | {name: np.shape(value) for name, value in p.items()}
        for part in jax.tree.leaves(self._programs()):
            for name in part.names.intersection(states, p):
                offset = part.rates[name].offset if name in part.rates else 0
                message = f"{name!r} is both a state and a parameter. A start is given as `x0`."
                raise part.source.mistake(offset, message)
            # The time gives way to anything else of its name.
            time = {TIME: ()} if has_time and TIME not in part.definitions else {}
            part.check(time | shapes)

    def __call__(self, first: Any, second: Any, third: Any = None, /) -> Any:
        t, x, p = (None, first, second) if third is None else (first, second, third)
        self.check(p, has_state=x is not None, has_time=t is not None)
        known: dict[str, Any] = {}
        if x is not None:
            x = jnp.asarray(x)
            x = x.astype(jnp.result_type(x, 1.0))
            known |= {} if t is None else {TIME: jnp.asarray(t, x.dtype)}
            known |= zip(self.states, x, strict=True)
        known |= p

        def value_of(name: Name) -> Any:
            value = known[name.name]
            return value[name.subscripts] if name.subscripts else value

        def run(part: Program) -> Any:
            read = part.run(value_of, known)
            return read(
                part.result.value if part.result else [part.rates[s].value for s in self.states]
            )

        return jax.tree.map(run, self._programs())

    def _programs(self) -> Any:
        def read(text: Any, place: tuple[int, ...]) -> Any:
            if isinstance(text, tuple):
                return [read(entry, (*place, i)) for i, entry in enumerate(text)]
            return program(text, entry_label(self.label, place))

        return read(self.text, ())


@dataclasses.dataclass(frozen=True)
class TextConstraints:
    """`constraints` as conditions on the parameters, each of which is its own message."""

    rules: TextFunction

    @property
    def text(self) -> str | tuple[Any, ...]:
        return self.rules.text

    @property
    def names(self) -> set[str]:
        return self.rules.names

    def __call__(self, p: Mapping[str, Any]) -> dict[str, Any]:
        return dict(zip(self.rules.text, self.rules(None, p), strict=True))


def is_text(value: Any) -> bool:
    """Whether it is a string, or nested lists with one in them."""
    return isinstance(value, str) or (isinstance(value, list | tuple) and any(map(is_text, value)))


def text_function(key: str, value: Any, states: Sequence[str]) -> TextFunction | TextConstraints:
    """The argument `key` of a model, from a text or from nested lists of texts and numbers."""

    def frozen(entry: Any) -> Any:
        if isinstance(entry, list | tuple):
            return tuple(map(frozen, entry))
        if type(entry) not in (str, int, float):
            raise InputError(f"The entries of `{key}` must be text or numbers; got {entry!r:.80}.")
        return str(entry)

    if key != "constraints":
        return TextFunction(frozen(value), tuple(states), f"`{key}`")
    rules = frozen([value] if isinstance(value, str) else value)
    return TextConstraints(TextFunction(rules, (), f"`{key}`"))


def entry_label(label: str, place: Sequence[object]) -> str:
    """What messages call one entry of an argument, such as `payoff[0,1]`."""
    return f"{label[:-1]}[{','.join(map(str, place))}]`" if place else label


def formula(text: str, label: str, params: Mapping[str, Any]) -> Any:
    """The value of text in a number's place. A whole one is an integer, which can be a size."""
    part = program(text, label)
    _check_outputs(part, ())
    part.check({name: np.shape(value) for name, value in params.items()}, whole_arrays=True)
    assert part.result is not None

    def value_of(name: Name) -> Any:
        value = params[name.name]
        if is_traced(value):
            return value[name.subscripts]
        entry = np.asarray(value, float)[name.subscripts]
        return entry if entry.ndim else float(entry)

    value = part.run(value_of, params)(part.result.value)
    is_whole = type(value) is float and value.is_integer() and abs(value) < 2**53
    return int(value) if is_whole else value


def _check_outputs(part: Program, states: Sequence[str]) -> None:
    """Refuse a text that has neither a result alone, nor a rate for each state."""
    mistake = part.source.mistake
    for name, rate in part.rates.items():
        if name not in states:
            raise mistake(rate.offset, unknown_name("state", name, states))
    if part.result and part.rates:
        raise mistake(part.result.offset, "This needs a left side, such as `x' =` or `name =`.")
    if missing := [] if part.result else [name for name in states if name not in part.rates]:
        advice = "" if part.rates else " Or end with the values, in brackets: [a, b]."
        raise mistake(len(part.source.text.rstrip()), f"Add a line {missing[0]}' = ...{advice}")
    if not (part.result or part.rates):
        raise mistake(0, "This gives no value.")
