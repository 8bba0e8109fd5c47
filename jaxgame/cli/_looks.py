"""The flags that say how a figure looks, as the arguments of the functions in `jg.plot`."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from jaxgame.common._errors import InputError

# A name ends at the first "=", unless that is in brackets, as in the name of an attractor.
_PAIR = re.compile(r"((?:[^=(]|\([^)]*\))+)=(.*)", re.DOTALL)


def add_look_arguments(parser: argparse.ArgumentParser, *, of_sweep: bool = False) -> None:
    """Add the flags for any figure, and perhaps those for the picture of a sweep."""
    group = parser.add_argument_group("the figure")
    repeated: dict[str, Any] = {"action": "append", "default": []}
    group.add_argument(
        "--color", **repeated, metavar="NAME=COLOUR", help="such as CYCLE=gold; may be repeated"
    )
    group.add_argument(
        "--label", **repeated, metavar="NAME=TEXT", help="such as 'r2=$r_2$'; may be repeated"
    )
    group.add_argument("--title", metavar="TEXT", help="a title above it")
    group.add_argument(
        "--legend", choices=("right", "below", "inside", "none"), help="where the legend goes"
    )
    if of_sweep:
        group.add_argument("--row", metavar="AXIS", help="a row of panels for each of its values")
        group.add_argument("--col", metavar="AXIS", help="a column of panels for each")
        group.add_argument(
            "--annotate", action="store_true", help="write the regions' names in them"
        )


def named_values(flag: str, pairs: Sequence[str], example: str) -> dict[str, str]:
    """What a repeated flag of the form NAME=VALUE gave."""
    found = {}
    for pair in pairs:
        if not (match := _PAIR.fullmatch(pair)):
            raise InputError(f"{flag} takes NAME=VALUE, such as {flag} {example}; got {pair!r}.")
        found[match[1].strip()] = match[2].strip()
    return found


def looks(args: argparse.Namespace, has_figure: object) -> dict[str, Any]:
    """The arguments that were given, checked as far as they can be before any work."""
    given = {
        "colors": named_values("--color", args.color, "CYCLE=gold") or None,
        "labels": named_values("--label", args.label, "'r2=$r_2$'") or None,
        "title": args.title,
        "legend": False if args.legend == "none" else args.legend,
    }
    given = {name: value for name, value in given.items() if value is not None}
    if given:
        from jaxgame.plot._look import Look  # matplotlib is slow to load.

        Look(**given)  # type: ignore[arg-type]
    for name in ("row", "col", "annotate", "boundaries"):
        if value := getattr(args, name, None):
            given[name] = value
    if given and not has_figure:
        flag = next(iter(given)).replace("colors", "color").replace("labels", "label")
        raise InputError(f"--{flag} is for a figure. Add --plot FIGURE.png.")
    return given
