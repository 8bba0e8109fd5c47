"""What a user chooses about a picture: its colours, its labels, its title and its legend."""

import difflib
import enum
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_hex
from matplotlib.mathtext import MathTextParser
from matplotlib.typing import ColorType

from jaxgame.common._arguments import flag, one_of
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._status import Outcome, PatternKind, Status
from jaxgame.plot._legend import PLACES, side_legend
from jaxgame.plot._style import plain, state_colour

Colors: TypeAlias = Mapping[str, ColorType] | Mapping[Outcome, ColorType]
"""A matplotlib colour for a state, an outcome such as `"CYCLE"`, or a legend's entry."""
Labels: TypeAlias = Mapping[str, str] | Mapping[Outcome, str]
"""Text to show in place of a name. Between dollar signs it is mathematics."""
LegendPlace: TypeAlias = bool | Literal["right", "below", "inside"]

# A symbol may come from a file, so only a letter with a subscript is typeset.
_SYMBOL = re.compile(
    r"([A-Za-z]|\\(beta|delta|lambda|mu|nu|rho|sigma|varphi))(_[a-z]|_\{\d[\d,]{0,20}\})?"
)
_START = re.compile(r"x0\[(\d{1,9})\]")
# Names that are no mistake although this picture lacks them: the next sweep may have them.
_KINDS = {kind.name for kinds in (Outcome, PatternKind, Status) for kind in kinds} | {"FAILED"}
# A name as like a known one as this is taken for a slip, and not for a name of another picture.
_SLIP = 0.8


class Look:
    """Gives each name its text and its colour: the user's, or else ours.

    Only what the user gave here is read as mathematics. Names from models and files show as typed.
    """

    def __init__(
        self,
        colors: Colors | None = None,
        labels: Labels | None = None,
        title: str | None = None,
        legend: LegendPlace = True,
    ):
        self._colours = {k: _colour(k, v) for k, v in _by_name("colors", colors).items()}
        self._labels = {
            k: _text(f"labels[{k!r}]", v) for k, v in _by_name("labels", labels).items()
        }
        self.title = None if title is None else _text("title", title)
        self.place = one_of("legend", legend, PLACES) if isinstance(legend, str) else None
        self.has_legend = bool(self.place) or flag("legend", legend)
        self._notation: dict[str, Mapping[Any, Any]] = {}
        self._states: list[str] = []
        self._known: dict[str, None] = {}

    def learn(
        self, states: Iterable[Any] = (), notation: Mapping[Any, Any] | None = None
    ) -> "Look":
        """Take note of the states, and of each parameter's `long_name` and `symbol`."""
        self._states = list(map(str, states)) or self._states
        self._notation |= {str(name): entry for name, entry in (notation or {}).items()}
        self._known |= dict.fromkeys([*self._states, *self._notation])
        return self

    def learn_from(self, ds: Any) -> "Look":
        """Likewise, from a dataset."""
        self._known |= dict.fromkeys(map(str, ds.variables))
        states = ds["state"].values.ravel() if "state" in ds.coords else ()
        return self.learn(states, {name: coord.attrs for name, coord in ds.coords.items()})

    def _chosen(self, given: Mapping[str, str], names: Sequence[str]) -> str | None:
        self._known |= dict.fromkeys(filter(None, names))
        return next((given[name] for name in names if name in given), None)

    def colour(self, *names: str) -> str | None:
        """The user's colour for the first of these names that has one."""
        return self._chosen(self._colours, names)

    def label(self, *names: str) -> str | None:
        """The user's text for the first of these names that has one."""
        return self._chosen(self._labels, names)

    def state_colour(self, name: Any, index: int) -> str:
        return self.colour(str(name)) or state_colour(index)

    def text(self, name: Any, default: str | None = None) -> str:
        """What to show for a name."""
        chosen = self.label(str(name))
        return (plain(name) if default is None else default) if chosen is None else chosen

    def phrase(self, words: str, names: Iterable[str]) -> str:
        """Our words, in which these names may have labels of their own."""
        if (whole := self.label(words)) is not None:
            return whole
        renamed = sorted((n for n in names if n and self.label(n) is not None), key=len)[::-1]
        if not renamed:
            return plain(words)
        parts = re.split(rf"(?<!\w)({'|'.join(map(re.escape, renamed))})(?!\w)", words)
        return "".join(self._labels[p] if k % 2 else plain(p) for k, p in enumerate(parts))

    def _symbol(self, name: str) -> str | None:
        symbol = str(self._notation.get(name, {}).get("symbol"))
        is_typeset = mpl.rcParams["text.parse_math"] and _SYMBOL.fullmatch(symbol)
        return f"${symbol}$" if is_typeset else None

    def axis(self, name: str) -> str:
        """A parameter's label along an axis, such as "growth rate $r_2$"."""
        if (start := _START.fullmatch(name)) and int(start[1]) < len(self._states):
            return self.text(name, f"{self.text(self._states[int(start[1])])} at the start")
        meaning = self._notation.get(name, {}).get("long_name")
        parts = [meaning and plain(meaning), self._symbol(name)]
        return self.text(name, " ".join(filter(None, parts)) or None)

    def short(self, name: str) -> str:
        """Its label within a phrase, such as "$r_2$"."""
        return self.text(name, self._symbol(name))

    def point(self, values: Mapping[str, Any]) -> str:
        """What is held fixed, such as "$r_2 = 5$, hawks"."""
        parts = []
        for name, value in values.items():
            shown = f"{value:.6g}" if isinstance(value, float) else self.text(value)
            symbol = self._symbol(name) if self.label(name) is None else None
            if isinstance(value, str):  # A name speaks for itself.
                parts.append(shown)
            elif symbol and isinstance(value, float | int):
                number = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", shown)
                parts.append(f"{symbol[:-1]} = {number}$")
            else:
                parts.append(f"{self.text(name)} = {shown}")
        return ", ".join(parts)

    def name_axes(self, ax: Axes, across: str, up: str | None = None) -> None:
        """Label the axes, and note their names for `drawn_names`."""
        for side, name in zip((ax.xaxis, ax.yaxis), (across, up), strict=True):
            if name is not None:
                side.set_label_text(self.axis(name))
                side.label._jaxgame_name = name  # type: ignore[attr-defined]

    def finish(
        self, ax: Axes, handles: Sequence[Artist] | None = (), caveat: str = "", **legend: Any
    ) -> Axes:
        """Add the title, under which a `caveat` always stays, and the legend of `handles`.

        With None for them, the legend has all that was drawn with a label.
        """
        if self.title is not None or caveat:
            ax.set_title("\n".join(filter(None, [self.title, caveat])), fontsize="medium")
        self.key(ax, handles, **legend)
        return ax

    def key(self, ax: Axes, handles: Sequence[Artist] | None, **legend: Any) -> None:
        """Add the legend. The picture is then whole, so a name that it lacks can be refused."""
        if legend.get("title"):
            legend["title"] = self.text(legend["title"], legend["title"])
        for option, given in (("colors", self._colours), ("labels", self._labels)):
            self._check(option, given)
        if self.has_legend and (handles is None or handles or legend.get("title")):
            side_legend(ax, handles, self.place, **legend)

    def _check(self, option: str, given: Mapping[str, str]) -> None:
        """One dict may serve several pictures, but it must fit this one somewhere."""
        lacking = [n for n in given if n not in self._known and not _is_of_a_kind(n)]
        known = [*self._known, *sorted(_KINDS)]
        for name in lacking:
            near = difflib.get_close_matches(name.lower(), [k.lower() for k in known], 1, _SLIP)
            # Names that differ in a number, or by one that the user also gave, are others.
            is_slip = near and near[0] not in given and not re.search(r"\d", name)
            if is_slip or len(lacking) == len(given):
                raise unknown(f"name in `{option}`:", name, known)


def drawn_names(ax: Axes) -> list[str]:
    """The names of what is drawn across and up, whatever their labels say."""
    return [getattr(s.label, "_jaxgame_name", s.get_label_text()) for s in (ax.xaxis, ax.yaxis)]


def _is_of_a_kind(name: str) -> bool:
    """Such as "CYCLE", or "cycle: x1 only"."""
    return re.split(r"\W", name.removeprefix("all "))[0].upper() in _KINDS


def _by_name(option: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        example = "{'CYCLE': 'gold'}" if option == "colors" else "{'r2': '$r_2$'}"
        raise InputError(f"`{option}` must be a dict, such as {example}; got {given!r:.80}.")
    return {k.name if isinstance(k, enum.Enum) else str(k): v for k, v in (given or {}).items()}


def _colour(name: str, value: Any) -> str:
    if not is_color_like(value):
        raise InputError(
            f"`colors[{name!r}]` must be a matplotlib colour, such as 'gold' or '#0072B2'; "
            f"got {value!r:.80}."
        )
    return to_hex(value, keep_alpha=mpl.colors.to_rgba(value)[3] < 1)


def _text(what: str, value: Any) -> str:
    """The text, checked now, since matplotlib would find a broken formula only on saving."""
    if not isinstance(value, str):
        raise InputError(f"`{what}` must be text; got {value!r:.80}.")
    is_ours = mpl.rcParams["text.parse_math"] and not mpl.rcParams["text.usetex"]
    for line in value.split("\n") if is_ours else ():
        if mpl.cbook.is_math_text(line):
            try:
                MathTextParser("path").parse(line)
            except ValueError as error:
                reason = str(error).strip().splitlines()[-1]
                raise InputError(
                    f"matplotlib cannot typeset `{what}`, {value!r:.80}: {reason:.120}. Write "
                    r"backslashes in a raw string, as in r'$\beta$', and a dollar sign as \$."
                ) from None
    return value
