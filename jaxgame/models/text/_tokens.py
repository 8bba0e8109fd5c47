"""Split a text into numbers, names and signs, however they were typed or pasted."""

# The signs of typeset mathematics look like ASCII ones, which is why they are here.
# ruff: noqa: RUF001

import re
from typing import NamedTuple

from jaxgame.common._errors import InputError
from jaxgame.models.text._source import LINE_END, Source

# Far more than anyone types, and few enough to be read in a fraction of a second.
MAX_CHARACTERS = 100_000

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁻", "0123456789-")
_SPELLINGS = {
    **dict.fromkeys("−–‐‑", "-"),
    **dict.fromkeys("×·⋅∗∙", "*"),
    **dict.fromkeys("÷∕", "/"),
    **dict.fromkeys("′’ʹʼ´", "'"),
    **dict.fromkeys(("&&", "&"), "and"),
    **dict.fromkeys(("||", "|"), "or"),
    **{"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", ":=": "="},
}
_WORDS = ("and", "or", "not", "if", "else")
_SIGNS = sorted([*_SPELLINGS, "<=", ">=", "==", "!=", *"+-*/^()[],;=<>'"], key=len, reverse=True)
# Unicode counts superscripts and two of the primes as parts of a word.
_LETTER = rf"(?![{_RAISED}ʹʼ])[\w\u0300-\u036f]"
_TOKEN = re.compile(
    rf"(?P<line>{LINE_END})"
    r"|(?P<blank>[^\S\n\r\u2028\u2029]|[\ufeff\u200b]|#[^\n\r\u2028\u2029]*+)"
    r"|(?P<number>(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+−]?[0-9]++)?)"
    rf"|(?P<raised>⁻?[{_RAISED}]++)"
    rf"|(?P<name>(?=[^\W\d])(?:{_LETTER})++)"
    rf"|(?P<sign>{'|'.join(map(re.escape, _SIGNS))})"
)
_ADVICE = {
    "%": " A comment starts with #, and a remainder is mod(a, b).",
    "?": " Write a condition as where(condition, a, b).",
    "!": " Write `not` or `!=`; a factorial is exp(gammaln(n + 1)).",
    "√": " Write sqrt(x).",
    ".": " Functions need no prefix, as in exp(x), and a product is a*b.",
    "\\": " This is not LaTeX. A line goes on by itself after an operator or inside brackets.",
    "{": " Group with round brackets.",
}


class Token(NamedTuple):
    """A number, a name, a sign, the end of a line or the end of the text."""

    kind: str
    """One of "number", "name", "line" and "end"; for a sign or a word of the language, itself."""
    text: str
    offset: int


def tokens(source: Source) -> list[Token]:
    """The tokens in ASCII spelling, without comments, blank lines or line ends in brackets."""
    text = source.text
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"{source.label} has {len(text):,} characters, and may have {MAX_CHARACTERS:,}. "
            "Write a larger model with arrays, in a `jg.ODE`."
        )
    found: list[Token] = []
    offset = depth = 0
    while offset < len(text):
        if not (match := _TOKEN.match(text, offset)):
            sign = text[offset]
            raise source.mistake(offset, f"{sign!r} has no meaning here.{_ADVICE.get(sign, '')}")
        kind, word = str(match.lastgroup), match[0]
        if kind == "raised":
            found += [Token("^", word, offset), Token("number", word.translate(_LOWERED), offset)]
        elif kind == "sign" or word in _WORDS:
            found.append(Token(_SPELLINGS.get(word, word), word, offset))
            depth += (word in ("(", "[")) - (word in (")", "]"))
        elif kind == "line":
            if depth <= 0 and found and found[-1].kind != "line":
                found.append(Token(kind, word, offset))
        elif kind != "blank":
            found.append(Token(kind, word.replace("−", "-"), offset))
        offset = match.end()
    return [*found, Token("end", "", len(text.rstrip()))]
