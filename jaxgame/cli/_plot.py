"""`jaxgame plot`."""

import argparse
import types

from jaxgame.cli._outputs import (
    FIGURES,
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
    add_target_argument(parser, "FIGURE", "the file to write: PNG, PDF or SVG", "--out", "--plot")
    parser.add_argument("--variable", metavar="NAME", help="draw this, not the phase diagram")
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
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    path = target(args)
    check_output(path, FIGURES, args.force)
    for pair in args.at:
        if "=" not in pair:
            raise InputError(f"--at takes NAME=VALUE, such as --at r2=5; got {pair!r}.")
    at = {name.strip(): value.strip() for name, value in (p.split("=", 1) for p in args.at)}

    from jaxgame.cli._drawing import draw_simulation, draw_sweep

    with reading(args.store) as ds:
        if ds.attrs.get("kind") != "simulation":
            draw_sweep(ds, path, variable=args.variable, x=args.x, y=args.y, at=at, log=args.log)
        elif args.variable or args.x or args.y or at:
            raise InputError(f"{args.store} holds a simulation, for which only --log applies.")
        else:
            fields = {"t": ds["time"].values, "x": ds["x"].values, "status": ds["status"].values}
            states = tuple(ds["state"].values.tolist())
            draw_simulation(types.SimpleNamespace(**fields, states=states), path, args.log)
    return Report("", {"plot": path})
