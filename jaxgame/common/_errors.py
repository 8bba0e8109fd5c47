"""The two errors that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The caller's mistake. The message names the cause and the fix.

    Examples:
        >>> try:
        ...     jg.LotkaVolterra([1], [[1]]).with_parameters({"rate": 2})
        ... except jg.InputError as error:
        ...     print(error)
        Unknown parameter 'rate'...
    """


class SolveError(RuntimeError):
    """A computation that was asked for properly but did not succeed.

    Examples:
        >>> decay = jg.ODE(lambda t, x, p: -x, ["x", "y"])
        >>> try:
        ...     jg.cycle(decay, [1, 2])
        ... except jg.SolveError as error:
        ...     print(error)
        No cycle was found...
    """


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    lower = {n.lower(): n for n in names}
    near = difflib.get_close_matches(str(name).lower(), lower, n=1, cutoff=0.5)
    hint = f" Did you mean {lower[near[0]]!r}?" if near else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    choices = f"Choose from: {listed}." if names else "There are none to choose from."
    return InputError(f"Unknown {what} {name!r}.{hint} {choices}")
