"""What a script hands back: a picture, and numbers beside the published ones."""

import dataclasses
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Value:
    """One number or statement.

    Attributes:
        published: As printed, so that its last digit gives the rounding. None if it is new.
        erratum: The erratum's name, and the right value, which is then the one to match.
        truncated: Whether the paper drops further digits without rounding.
    """

    quantity: str
    computed: Any
    published: str | None = None
    erratum: tuple[str, str] | None = None
    truncated: bool = False

    @property
    def shown(self) -> str:
        if isinstance(self.computed, str):
            return self.computed
        if getattr(self.computed, "dtype", type(self.computed)) in (bool,):
            return "yes" if self.computed else "no"
        return f"{float(self.computed) + 0:,.7g}"

    @property
    def agrees(self) -> bool:
        expected = self.erratum[1] if self.erratum else self.published
        if expected is None or expected == self.shown:
            return self.shown != "nan"
        if isinstance(self.computed, str) or expected in ("yes", "no"):
            return False
        if "/" in expected:
            return abs(float(self.computed) - Fraction(expected)) < 1e-9
        number = Decimal(expected.replace(",", ""))
        places = (float(self.computed) - float(number)) / 10.0 ** number.as_tuple().exponent
        return -1e-6 <= places < 1 if self.truncated else abs(places) <= 0.5

    @property
    def verdict(self) -> str:
        if not self.agrees:
            return "DIFFERS"
        if self.erratum:
            return f"erratum {self.erratum[0]}"
        return "" if self.published is None else "agrees"


@dataclasses.dataclass(frozen=True)
class Report:
    """`chosen` names the parameters that are ours, where the source gives none."""

    figure: Figure
    values: Sequence[Value]
    chosen: str = ""


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure with a grid of axes."""
    size = (3.7 * columns + 1.6, 3.3 * rows + 0.2)
    return plt.subplots(rows, columns, **({"figsize": size, "layout": "constrained"} | options))


def one_legend(figure: Figure) -> None:
    """One legend for all panels."""
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside right center", frameon=False)
