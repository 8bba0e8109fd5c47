"""The two errors that users see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The caller's mistake. The message names the cause and the fix."""


class SolveError(RuntimeError):
    """A computation that was asked for properly but did not succeed."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    lower = {n.lower(): n for n in names}
    near = difflib.get_close_matches(str(name).lower(), lower, n=1, cutoff=0.5)
    hint = f" Did you mean {lower[near[0]]!r}?" if near else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    choices = f"Choose from: {listed}." if names else "There are none to choose from."
    return InputError(f"Unknown {what} {name!r}.{hint} {choices}")
