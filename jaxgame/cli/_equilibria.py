"""`jaxgame equilibria`: every equilibrium of a spec's model."""

import argparse
from typing import Any

import jaxgame as jg
from jaxgame.cli._looks import add_look_arguments, looks
from jaxgame.cli._outputs import (
    FIGURES,
    add_output_arguments,
    check_file,
    check_output,
    figure,
    write_file,
)
from jaxgame.cli._report import Report, public_fields
from jaxgame.cli._spec import Spec, add_spec_argument, keywords, start_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_spec_argument(parser)
    add_output_arguments(
        parser, out="write the table (.csv, .xlsx or .nc)", plot="draw the phase portrait"
    )
    add_look_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    from jaxgame.models._checks import as_starts

    spec = Spec(args.spec)
    check_output(args.plot, FIGURES, args.force)
    check_file(args.out, args.force)
    options = spec.options("equilibria", optional=[*keywords(jg.equilibria), "t1", "cycles"])
    drawing: dict[str, Any] = {key: options.pop(key) for key in ("t1", "cycles") if key in options}
    drawing |= looks(args, args.plot)
    model = spec.model()
    if "x0" in options:
        options["x0"] = start_for(model, options["x0"])
    starts = as_starts(model, options.get("x0"))
    # Every start gets a trajectory in the portrait. The first also sets any conserved total.
    found = jg.equilibria(model, **options | {"x0": starts[0] if len(starts) else None})
    if args.out:
        write_file(found, args.out)
    if args.plot:
        drawing |= {key: options[key] for key in ("x0", "bounds") if key in options}
        with figure(args.plot) as fig:
            jg.plot.portrait(model, ax=fig.add_subplot(), **drawing)
    data = {"states": list(model.states), "equilibria": [public_fields(p) for p in found]}
    return Report(str(found), data | {"searched": found.searched})
