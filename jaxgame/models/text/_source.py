"""A user's text, and errors that point at a place in it."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from jaxgame.common._errors import InputError, unknown
from jaxgame.common._text import printable

LINE_END = r"\r\n|[\n\r\u2028\u2029]"
# The characters of a long line that are shown on each side of a mistake.
_SHOWN = 60


class Source(NamedTuple):
    """A text, and what messages call it."""

    text: str
    label: str

    def line(self, offset: int) -> int:
        """The number of the line that holds a character, from 1."""
        return len(re.findall(LINE_END, self.text[:offset])) + 1

    def mistake(self, offset: int, message: object) -> InputError:
        """The error for what is wrong at a character: the place, the cause, and the line."""
        before = re.split(LINE_END, self.text[:offset])[-1]
        after = re.split(LINE_END, self.text[offset : offset + _SHOWN])[0]
        lead = before[-_SHOWN:].lstrip()
        return InputError(
            f"In {self.label}, line {self.line(offset)}, column {len(before) + 1}: {message}\n"
            f"    {printable(lead + after)}\n    {' ' * len(lead)}^"
        )


def unknown_name(what: str, name: str, known: Iterable[str]) -> InputError:
    """`unknown`, which also sees that a Greek letter is near its name."""
    names = list(known)
    for other in names:
        if other != name and _spelt(other) == _spelt(name):
            return InputError(f"Unknown {what} {name!r:.80}. Did you mean {other!r}?")
    return unknown(what, name[:80], names)


def _spelt(name: str) -> str:
    """The name with Greek letters spelt out, and subscripts and look-alikes made plain."""

    def letter(character: str) -> str:
        words = unicodedata.name(character, "").lower().split()
        return words[-1].replace("lamda", "lambda") if words[:1] == ["greek"] else character

    return "".join(map(letter, unicodedata.normalize("NFKC", name[:80])))
