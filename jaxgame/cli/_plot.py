"""`jaxgame plot`."""

import argparse
import json
from pathlib import Path
from typing import Any

from jaxgame.cli._looks import add_look_arguments, looks, named_values
from jaxgame.cli._outputs import (
    FIGURES,
    FILMS,
    NO_FILM,
    add_output_arguments,
    add_target_argument,
    check_output,
    target,
)
from jaxgame.cli._report import Report
from jaxgame.cli._store_argument import add_store_argument, reading
from jaxgame.common._errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_store_argument(parser)
    add_target_argument(
        parser, "FIGURE", "the file to write: PNG, PDF or SVG, or for cells GIF", "--out", "--plot"
    )
    shown = parser.add_mutually_exclusive_group()
    shown.add_argument("--variable", metavar="NAME", help="draw this, not the phase diagram")
    shown.add_argument("--by", help="what the phase diagram's colours show, such as abundance")
    parser.add_argument("--x", metavar="AXIS", help="the axis to draw across")
    parser.add_argument("--y", metavar="AXIS", help="the axis to draw upwards")
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="hold an axis at its nearest value, or choose a state (state=x1); may be repeated",
    )
    parser.add_argument("--log", action="store_true", help="put the values on a log scale")
    parser.add_argument(
        "--boundaries",
        action="store_true",
        help="trace the exact boundaries and their special points over the phase diagram",
    )
    add_output_arguments(parser)
    add_look_arguments(parser, of_sweep=True)


def run(args: argparse.Namespace) -> Report:
    path = target(args)
    check_output(path, (*FIGURES, *FILMS), args.force)
    at, look = named_values("--at", args.at, "r2=5"), looks(args, path)

    from jaxgame.cli._drawing import draw_simulation, draw_sweep

    with reading(args.store) as ds:
        if ds.attrs.get("kind") != "simulation":
            if path.suffix.lower() in FILMS:
                raise InputError(NO_FILM)
            if args.boundaries:
                look["boundaries"] = _swept_model(ds, args.store)
            draw_sweep(
                ds,
                path,
                variable=args.variable,
                x=args.x,
                y=args.y,
                at=at,
                log=args.log,
                by=args.by,
                **look,
            )
        elif (
            args.variable
            or args.by
            or args.x
            or args.y
            or at
            or {"row", "col", "annotate", "boundaries"} & set(look)
        ):
            raise InputError(
                f"{args.store} holds a simulation, which has no axes or regions to choose."
            )
        else:
            draw_simulation(ds, path, args.log, **look)
    return Report("", {"plot": path})


def _swept_model(ds: Any, store: Path) -> Any:
    """The model or the builder that made this sweep, from its recipe."""
    from jaxgame.models.text._records import model_from_json, recipe_from

    if (recipe := ds.attrs.get("recipe")) is None:
        raise InputError(
            f"--boundaries needs the model, which {store} does not hold: it has Python code or "
            "large arrays in it, or the store is from an older release. Add --plot and "
            "--boundaries to the `jaxgame sweep` that wrote it, which computes no point again, or "
            "in Python use `jg.plot.phase_diagram(ds, boundaries=model)`."
        )
    model = model_from_json(recipe, {})  # It names the fault of a damaged recipe.
    return recipe_from(json.loads(recipe)) if "builder" in json.loads(ds.attrs["model"]) else model
