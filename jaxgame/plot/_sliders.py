"""Sliders for named parameters."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.widgets import Slider

from jaxgame.common._errors import InputError
from jaxgame.plot._style import BLUE, plain


class Span(NamedTuple):
    """The values that a slider covers."""

    low: float
    high: float
    log: bool = False

    def position(self, value: float) -> float:
        """From 0 at `low` to 1 at `high`."""
        scale: Callable[[float], float] = math.log if self.log else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))

    def value(self, position: float) -> float:
        """The inverse of `position`, exact at both ends."""
        if self.log:
            return self.low ** (1 - position) * self.high**position
        return self.low * (1 - position) + self.high * position


def as_spans(sliders: Any) -> dict[str, Span]:
    """The spans that a user gave as `(low, high)` or `(low, high, "log")`."""
    if not isinstance(sliders, Mapping):
        raise InputError(f"`sliders` must be like {{'r2': (1, 8)}}; got {sliders!r:.80}.")
    spans = {}
    for name, given in sliders.items():
        parts = list(given) if isinstance(given, list | tuple) else []
        log = len(parts) == 3 and parts[2] == "log"
        ends = [float(end) for end in parts[:2] if isinstance(end, numbers.Real)]
        floor = 0 if log else -math.inf
        well_formed = len(ends) == 2 and (log or len(parts) == 2)
        if not well_formed or not floor < ends[0] < ends[1] < math.inf:
            raise InputError(
                f"The slider {name!r} needs (low, high), or (low, high, 'log') with both above 0; "
                f"got {given!r:.80}."
            )
        spans[name] = Span(float(ends[0]), float(ends[1]), log)
    return spans


class Control:
    """One slider, which calls `moved(name, value)`."""

    def __init__(self, ax: Axes, name: str, span: Span, moved: Callable[[str, float], None]):
        self._span = span
        self.slider = Slider(ax, plain(name), 0, 1, color=BLUE, initcolor="none")
        self.slider.on_changed(lambda position: moved(name, span.value(position)))

    def show(self, value: float) -> None:
        """Put the handle at a value, or at the nearer end, without reporting a move."""
        self.slider.eventson = self.slider.drawon = False
        self.slider.set_val(self._span.position(min(max(value, self._span.low), self._span.high)))
        self.slider.valtext.set_text(f"{value:.5g}")
        self.slider.eventson = True
