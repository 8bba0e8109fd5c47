"""What each operator and function computes."""

import functools
import importlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# A whole power up to this is a product, which is fast and holds for a negative base and at zero.
# A higher one overflows unless the base is near 1, and there a product loses digits.
_LARGEST_PRODUCT = 1024


class Operation(NamedTuple):
    """A function that NumPy and `jax.numpy`, or the two `scipy.special`, have under one name."""

    name: str
    arity: int = 1
    conditions: int = 0
    """How many of its arguments, from the first, are conditions and not numbers."""
    gives_condition: bool = False
    repeats: bool = False
    """Whether it takes more than `arity` arguments, two at a time."""
    special: bool = False


COMPARISONS = {
    "<": Operation("less", 2, gives_condition=True),
    "<=": Operation("less_equal", 2, gives_condition=True),
    ">": Operation("greater", 2, gives_condition=True),
    ">=": Operation("greater_equal", 2, gives_condition=True),
    "==": Operation("equal", 2, gives_condition=True),
    "!=": Operation("not_equal", 2, gives_condition=True),
}
OPERATORS = COMPARISONS | {
    "+": Operation("add", 2),
    "-": Operation("subtract", 2),
    "*": Operation("multiply", 2),
    "/": Operation("divide", 2),
    "^": Operation("power", 2),
    "and": Operation("logical_and", 2, conditions=2, gives_condition=True),
    "or": Operation("logical_or", 2, conditions=2, gives_condition=True),
    "not": Operation("logical_not", conditions=1, gives_condition=True),
}
NEGATIVE = Operation("negative")
WHERE = Operation("where", 3, conditions=1)
_AS_IN_NUMPY = (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "arcsin", "arccos", "arctan"),
)
# There is no `gamma` or `beta`: `gamma(1 - x)` is far more often a product that lacks its sign.
FUNCTIONS = {
    **{name: Operation(name) for name in _AS_IN_NUMPY},
    **{f"a{name}": Operation(f"arc{name}") for name in ("sin", "cos", "tan")},
    **{name: Operation(name, special=True) for name in ("erf", "erfc", "gammaln")},
    **dict.fromkeys(("where", "if", "ifelse"), WHERE),
    "ln": Operation("log"),
    "pow": OPERATORS["^"],
    "mod": Operation("mod", 2),
    "clip": Operation("clip", 3),
    "min": Operation("minimum", 2, repeats=True),
    "max": Operation("maximum", 2, repeats=True),
}


def is_plain(value: Any) -> bool:
    """Whether it is a Python number, which is known while tracing and takes any precision."""
    return type(value) in (float, bool)


def as_number(condition: Any) -> Any:
    """1 where the condition holds, and otherwise 0."""
    return apply(WHERE, [condition, 1.0, 0.0])


def apply(operation: Operation, arguments: list[Any]) -> Any:
    """The operation's result, which is plain if its arguments are."""
    plain = all(map(is_plain, arguments))
    library: Any = np if plain else jnp
    if operation.special:
        library = importlib.import_module("scipy.special" if plain else "jax.scipy.special")
    function = getattr(library, operation.name)
    if operation.name == "power" and is_plain(power := arguments[1]):
        is_product = power.is_integer() and abs(power) <= _LARGEST_PRODUCT
        arguments = [arguments[0], int(power) if is_product else power]
    with np.errstate(all="ignore"):
        value = functools.reduce(function, arguments) if operation.repeats else function(*arguments)
    return value.item() if plain else value
