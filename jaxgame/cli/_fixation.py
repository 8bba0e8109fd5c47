"""`jaxgame fixation`."""

import argparse

import jaxgame as jg
from jaxgame.cli._looks import add_look_arguments, looks
from jaxgame.cli._outputs import (
    FIGURES,
    FILES,
    add_output_arguments,
    check_file,
    check_output,
    figure,
    write_file,
)
from jaxgame.cli._report import Report, note
from jaxgame.cli._spec import Spec, add_spec_argument, keywords, start_for


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_spec_argument(parser)
    add_output_arguments(
        parser, out="write the results (.csv, .xlsx or .nc)", plot="draw them as bars"
    )
    add_look_arguments(parser)
    effort = parser.add_mutually_exclusive_group()
    effort.add_argument("--runs", type=int, metavar="N", help="simulate N runs")
    effort.add_argument(
        "--precision", type=float, metavar="P", help="simulate until the intervals are within ±P"
    )
    effort.add_argument("--exact", action="store_true", help="solve the master equation")


def run(args: argparse.Namespace) -> Report:
    from jaxgame.common._arguments import flag

    spec = Spec(args.spec)
    check_output(args.plot, FIGURES, args.force)
    look = looks(args, args.plot)
    check_file(args.out, args.force, FILES)
    model = spec.model()
    options = spec.options("fixation", optional=["x0", "extinction", *keywords(jg.fixation)])
    if "t1" not in spec.table("fixation"):  # In [run] it is the length of a simulation.
        options.pop("t1", None)
    if args.exact or args.runs is not None or args.precision is not None:
        options |= {"runs": args.runs, "precision": args.precision, "method": None}
        options |= {"t1": None} if args.exact else {}
    if "x0" in options:
        options["x0"] = start_for(model, options["x0"])
    extinction = flag("extinction", options.pop("extinction", False))
    if spec.table("axes"):
        note("This is the one model in [model]. `jaxgame sweep` maps it over the axes.")

    result = jg.fixation(model, **options)
    if extinction:  # Simulated runs go on that far only when asked, since it can take very long.
        _ = result.extinction_time
    if args.out:
        from jaxgame.sweeps.export._origin import with_origin

        write_file(with_origin(result, model, options), args.out)
    if args.plot:
        with figure(args.plot) as fig:
            jg.plot.fixation(result, fig.add_subplot(), **look)
    return Report(str(result), {"states": result.states} | result._known())
