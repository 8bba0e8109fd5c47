"""The grammar, read by precedence climbing.

From the loosest binding to the tightest: `a if c else b`, `or`, `and`, `not`, comparisons, `+ -`,
`* /`, a leading sign, and powers, which group to the right. These are Python's rules.

The result is a flat list of nodes, each after its arguments, so that nothing later must recurse.
"""

from typing import Any, NamedTuple

from jaxgame.common._errors import InputError
from jaxgame.models.text._operations import (
    COMPARISONS,
    FUNCTIONS,
    NEGATIVE,
    OPERATORS,
    WHERE,
    Operation,
)
from jaxgame.models.text._source import Source, unknown_name
from jaxgame.models.text._tokens import Token, tokens

# Brackets, signs and powers inside one another. Each level takes a few frames of Python's stack.
MAX_NESTING = 100
# Tracing and compiling take about a millisecond for each.
MAX_OPERATIONS = 10_000

_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(9)
_BINDING = {
    **{"if": _IF, "or": _OR, "and": _AND, "^": _POWER},
    **dict.fromkeys(COMPARISONS, _COMPARE),
    **dict.fromkeys("+-", _SUM),
    **dict.fromkeys("*/", _PRODUCT),
}
_ENDS = ("line", ";", "end")
_CLOSING = {"(": ")", "[": "]"}


class Name(NamedTuple):
    """A state, a parameter, a definition or the time; or an entry of a parameter."""

    name: str
    subscripts: tuple[int, ...] = ()


class Node(NamedTuple):
    """A number, a name, or an operation on earlier nodes."""

    what: float | Name | Operation
    offset: int
    arguments: tuple[int, ...] = ()


class Statement(NamedTuple):
    """A rate, a definition, or a result, which has no name."""

    name: str
    is_rate: bool
    offset: int
    nodes: range
    value: Any
    """The node that holds its value. A result may be nested lists of them."""


def parse(source: Source) -> tuple[list[Node], list[Statement]]:
    """The text's nodes, and its statements as they were written."""
    parser = _Parser(source)
    return parser.nodes, parser.statements()


class _Parser:
    def __init__(self, source: Source):
        self.nodes: list[Node] = []
        self._source = source
        self._tokens = tokens(source)
        self._position = self._nesting = self._operations = 0

    def statements(self) -> list[Statement]:
        found = []
        while (first := self._peek()).kind != "end":
            if first.kind in _ENDS:
                self._take()
                continue
            start = len(self.nodes)
            name, is_rate = self._left_side()
            value = self._expression() if name else self._result()
            if self._peek().kind not in _ENDS:
                raise self._unexpected(at_left_side=not name)
            found.append(
                Statement(name, is_rate, first.offset, range(start, len(self.nodes)), value)
            )
        return found

    def _left_side(self) -> tuple[str, bool]:
        """The name before `=`, and whether it is a rate's. A result has neither."""
        ahead = self._tokens[self._position : self._position + 4]
        kinds, name = [token.kind for token in ahead], ahead[0].text
        if kinds[:2] == ["name", "="]:
            self._position += 2
            return name, False
        if kinds[:3] == ["name", "'", "="]:
            self._position += 3
            return name, True
        if kinds == ["name", "/", "name", "="] and ahead[2].text == "dt" and name[0] == "d" != name:
            self._position += 4
            return name[1:], True
        if kinds[:3] == ["name", "'", "'"]:
            raise self._at(ahead[2], f"Write a second derivative as {name:.40}' = v and v' = ...")
        if kinds[:2] == ["name", "("] and name not in FUNCTIONS and self._line_has_equals():
            raise self._at(
                ahead[1],
                f"The left side takes no arguments. Write {name:.40}' = ... for a rate, and "
                f"{name:.40} = ... for a definition. The start is given apart, as `x0`.",
            )
        return "", False

    def _line_has_equals(self) -> bool:
        rest = (token.kind for token in self._tokens[self._position :])
        return next(kind for kind in rest if kind in ("=", *_ENDS)) == "="

    def _result(self) -> Any:
        if self._peek().kind != "[":
            return self._expression()
        self._descend()
        entries = self._listed(self._result)
        self._nesting -= 1
        return entries

    def _expression(self, loosest: int = _IF) -> int:
        """Read on while the operators bind at least so tightly."""
        self._descend()
        left = self._operand()
        compared = None  # The right side of the comparison just read, for `a < x < b`.
        while (binding := _BINDING.get(self._operator().kind, -1)) >= loosest:
            sign = self._take()
            if binding == _IF:
                condition = self._expression(_OR)
                if self._peek().kind != "else":
                    raise self._at(sign, "This `if` needs an `else`, as in `a if x > 0 else b`.")
                self._take()
                left = self._add(WHERE, sign, condition, left, self._expression())
                continue
            right = self._expression(_SIGN if binding == _POWER else binding + 1)
            if binding == _COMPARE and compared is not None:
                link = self._add(OPERATORS[sign.kind], sign, compared, right)
                left = self._add(OPERATORS["and"], sign, left, link)
            else:
                left = self._add(OPERATORS[sign.kind], sign, left, right)
            compared = right if binding == _COMPARE else None
        self._nesting -= 1
        return left

    def _operator(self) -> Token:
        """The next token. A line that starts with an operator carries on the one before."""
        if self._peek().kind == "line":
            following = self._tokens[self._position + 1].kind
            self._position += following in _BINDING and following != "if"
        return self._peek()

    def _operand(self) -> int:
        last = self._tokens[self._position - 1]
        if self._peek().kind == "line":
            self._take()
        token = self._peek()
        if token.kind == "(":
            self._take()
            inner = self._expression()
            self._close(token)
            return inner
        if token.kind not in ("number", "name", "if", "+", "-", "not"):
            if token.kind in _ENDS:
                raise self._at(last, f"A value must follow {last.text!r}.")
            advice = " An absolute value is abs(x)." if token.text == "|" else ""
            raise self._at(token, f"Expected a number or a name, not {token.text!r}.{advice}")
        self._take()
        if token.kind == "number":
            return self._add(float(token.text), token)
        if token.kind == "not":
            return self._add(OPERATORS["not"], token, self._expression(_NOT))
        if token.kind in ("+", "-"):
            signed = self._expression(_SIGN)
            return self._add(NEGATIVE, token, signed) if token.kind == "-" else signed
        if self._peek().kind == "(":
            return self._call(token)
        if token.kind == "if":
            raise self._at(
                token, "Write a condition as `a if x > 0 else b`, or where(x > 0, a, b)."
            )
        subscripts = self._listed(self._subscript) if self._peek().kind == "[" else []
        return self._add(Name(token.text, tuple(subscripts)), token)

    def _call(self, name: Token) -> int:
        if name.text not in FUNCTIONS:
            error = unknown_name("function", name.text, FUNCTIONS)
            raise self._at(name, f"{error} A product needs its sign: {name.text:.40}*(...).")
        function, arguments = FUNCTIONS[name.text], self._listed(self._expression)
        count = function.arity
        if len(arguments) < count or (len(arguments) > count and not function.repeats):
            wanted = f"{count}{' or more' * function.repeats} argument{'s' * (count > 1)}"
            raise self._at(name, f"`{name.text}` takes {wanted}; got {len(arguments)}.")
        self._operations += len(arguments) - count
        return self._add(function, name, *arguments)

    def _subscript(self) -> int:
        token = self._peek()
        if not (token.kind == "number" and token.text.isdigit() and len(token.text) < 10):
            raise self._at(token, "An index must be a whole number, counted from 0.")
        return int(self._take().text)

    def _listed(self, read: Any) -> list[Any]:
        """What stands between brackets, with commas between and perhaps one after."""
        opening = self._take()
        entries = [read()]
        while self._peek().kind == ",":
            self._take()
            if self._peek().kind != _CLOSING[opening.kind]:
                entries.append(read())
        self._close(opening)
        return entries

    def _close(self, opening: Token) -> None:
        token = self._peek()
        if token.kind != _CLOSING[opening.kind]:
            rest = [token.kind for token in self._tokens[self._position :]]
            closes = rest.count(_CLOSING[opening.kind]) - rest.count(opening.kind) > 0
            raise self._unexpected() if closes else self._at(opening, "This bracket is not closed.")
        self._take()

    def _unexpected(self, at_left_side: bool = False) -> InputError:
        """The error for a token that follows a whole value."""
        last, token = self._tokens[self._position - 1], self._peek()
        if token.kind in ("number", "name", "("):
            product = f"{last.text:.40}*{token.text:.40}"
            message = (
                f"An operator is missing before {token.text!r:.40}. For a product, write {product}"
            )
        elif token.kind in ("=", "'") and at_left_side:
            message = "The left side must be `x'` or `dx/dt` for a rate, or a name to define."
        elif token.kind in ("=", "'") and self._tokens[self._position - 2].kind == "line":
            return self._at(last, "The line before this one is not finished.")
        else:
            advice = {
                "=": " Put each equation on its own line, and compare with `==`.",
                "'": " To use a rate in another equation, give it a name in a definition.",
                ",": " The decimal mark is a point, and `;` separates equations.",
                ")": " No bracket is open.",
                "[": " Group with round brackets.",
            }
            message = f"{token.text!r} is out of place.{advice.get(token.kind, '')}"
        return self._at(token, message)

    def _descend(self) -> None:
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise self._at(
                self._peek(),
                f"This nests deeper than text may ({MAX_NESTING} levels). Name some of its parts.",
            )

    def _add(self, what: float | Name | Operation, token: Token, *arguments: int) -> int:
        self._operations += bool(arguments)
        if self._operations > MAX_OPERATIONS:
            raise self._at(
                token,
                f"The text has more operations than it may ({MAX_OPERATIONS:,}). Write a larger "
                "model with arrays, in a `jg.ODE`.",
            )
        self.nodes.append(Node(what, token.offset, arguments))
        return len(self.nodes) - 1

    def _peek(self) -> Token:
        return self._tokens[self._position]

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def _at(self, token: Token, message: str) -> InputError:
        return self._source.mistake(token.offset, message)
