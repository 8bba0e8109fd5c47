"""How a result shows itself: it lists its blocks once, and gets both text and HTML from them.

A *block* is a line of prose, a `Table` or `Verbatim` text. Blocks hold plain text, which is
escaped here and nowhere else, so users' names stay text. This loads nothing heavy.
"""

import dataclasses
import html
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxgame.common._text import cell_text, columns, printable

if TYPE_CHECKING:
    import pandas as pd

# As in pandas, a table that is abridged is whole up to so many rows, and else shows its ends.
MOST_ROWS, _AT_AN_END = 60, 10
# Jupyter would typeset a name that lies between dollar signs. These classes stop each MathJax.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_CELL_STYLE = "text-align: left; white-space: pre-wrap"


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of cells, under a heading unless `head` is empty. Floats get six figures."""

    head: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @staticmethod
    def of(frame: "pd.DataFrame", figures: int = 6) -> "Table":
        """A data frame, with its index as the first columns and "-" where a value is missing."""

        def shown(value: Any) -> Any:
            if isinstance(value, float):
                return "-" if value != value else f"{value:.{figures}g}"
            return "-" if value is None else value

        labels = frame.index.to_frame().itertuples(index=False, name=None)
        values = frame.itertuples(index=False, name=None)
        head = ["" if name is None else str(name) for name in (*frame.index.names, *frame.columns)]
        return Table(head, [[*map(shown, (*a, *b))] for a, b in zip(labels, values, strict=True)])

    def abridged(self, most: int = MOST_ROWS) -> "Table":
        """At most so many rows, from both ends, and a row that counts those left out."""
        if len(self.rows) <= most:
            return self
        end = min(most // 2, _AT_AN_END)
        gap = [f"({len(self.rows) - 2 * end:,} more)", *[""] * (len(self.rows[0]) - 1)]
        return Table(self.head, [*self.rows[:end], gap, *self.rows[-end:]])


@dataclasses.dataclass(frozen=True)
class Verbatim:
    """Lines whose alignment matters, such as equations or a matrix."""

    text: str


Block: TypeAlias = str | Table | Verbatim
"""In text each block starts a new line, so an empty string gives a blank one."""


class Shown:
    """The base of results that print their values.

    A subclass gives `_blocks`, and by convention `to_pandas`. A dataclass needs `repr=False`.
    """

    def _blocks(self) -> Iterable[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def formatted(number: Any, form: str = ".6g") -> str:
    """A number, which under `jit` or `grad` may be JAX's stand-in for one."""
    try:
        return format(float(number), form)
    except TypeError:  # JAX's errors for a traced value are of this kind.
        return "<traced>"


def listed(items: Sequence[str], most: int = 5) -> str:
    """The first few items, for one line or one cell."""
    return ", ".join([*items[:most], "..."] if len(items) > most else items)


def as_text(blocks: Iterable[Block]) -> str:
    """For a terminal, with no control characters from users' names."""
    return "\n".join(map(_text, blocks)).strip("\n")


def as_html(blocks: Iterable[Block]) -> str:
    """For a notebook, which lends its own style to the tables."""
    return f'<div class="jaxgame {_NO_MATHS}">{"".join(map(_html, blocks))}</div>'


def _text(block: Block) -> str:
    if isinstance(block, Table):
        rows = [block.head, *block.rows] if block.head else block.rows
        return columns([printable(cell_text(cell)) for cell in row] for row in rows)
    text = block.text if isinstance(block, Verbatim) else block
    return "\n".join(map(printable, text.split("\n")))


def _html(block: Block) -> str:
    if isinstance(block, Table):
        head = f"<thead>{_row('th', block.head)}</thead>" if block.head else ""
        body = "".join(_row("td", row) for row in block.rows)
        return f'<table style="margin: 0.5em 0">{head}<tbody>{body}</tbody></table>'
    text = html.escape(_text(block))
    if isinstance(block, Verbatim):
        return f'<pre style="margin: 0.5em 0">{text}</pre>'
    return f'<p style="margin: 0.5em 0; white-space: pre-line">{text}</p>' if text else ""


def _row(tag: str, cells: Iterable[Any]) -> str:
    texts = (html.escape(printable(cell_text(cell))) for cell in cells)
    row = "".join(f'<{tag} style="{_CELL_STYLE}">{text}</{tag}>' for text in texts)
    return f"<tr>{row}</tr>"
