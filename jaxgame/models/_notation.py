"""How a figure names a built-in parameter or state: by its meaning and its symbol."""

import re
from collections.abc import Iterable
from typing import Any

from jaxgame.common._errors import InputError
from jaxgame.models._declarations import declared
from jaxgame.models._parameters import resolve


def notation_of(model: Any, names: Iterable[str]) -> dict[str, dict[str, str]]:
    """The `long_name` and any `symbol` of each of these paths or aliases that the model explains.

    They are fit to be a coordinate's attributes. A symbol is TeX, whose subscripts count from 1.
    """
    known = {entry.parameter: entry for entry in declared(model).notation}
    found = {}
    for name in names if known else ():
        try:
            ref = resolve(model, name)
        except InputError:  # Such as a start.
            continue
        if (entry := known.get(ref.name)) is None:
            continue
        symbol = entry.symbol
        if ref.index and len(name) == 1:  # The `a b c d` of a game are symbols already.
            symbol = name
        elif ref.index and symbol:
            places = [str(i + 1) for i in ref.index]
            symbol += "_{" + ("," if max(map(len, places)) > 1 else "").join(places) + "}"
        elif ref.index:  # Nothing would tell one entry from another.
            continue
        found[name] = {"long_name": entry.meaning} | ({"symbol": symbol} if symbol else {})
    return found


def notation_of_states(model: Any) -> dict[str, dict[str, str]]:
    """Likewise for the states of a built-in model that it names itself, such as `q` or `x1`."""
    known = {entry.parameter: entry for entry in declared(model).notation}
    found = {}
    for name in model.states if known else ():
        if entry := known.get(name):
            found[name] = {"long_name": entry.meaning, "symbol": entry.symbol}
        elif numbered := re.fullmatch(r"([xy])(\d+)", name):
            found[name] = {"symbol": f"{numbered[1]}_{{{numbered[2]}}}"}
    return found
