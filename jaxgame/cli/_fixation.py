"""`jaxgame fixation`."""

import argparse
from typing import Any

import jaxgame as jg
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
from jaxgame.common._text import columns

# The results that have a value for each state.
_EACH = ("probability", "probability_low", "probability_high")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_spec_argument(parser)
    add_output_arguments(parser, out="write the results (.csv or .nc)", plot="draw them as bars")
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
    times = ["absorption_time"]
    if extinction or not result.runs:  # Following simulated runs to extinction can take very long.
        times.append("extinction_time")
    rest = (
        [*(f"{t}_error" for t in times), "runs", "cut_off"] if result.runs else ["truncation_error"]
    )
    data = {name: getattr(result, name) for name in ("states", *_EACH, *times, *rest, "status")}
    if args.out:
        from jaxgame.sweeps.export._datasets import fixation_dataset

        write_file(fixation_dataset(data, model, options), args.out)
    if args.plot:
        with figure(args.plot, (5, 4)) as fig:
            jg.plot.fixation(result, fig.add_subplot())
    return Report(_text(data), data)


def _text(data: dict[str, Any]) -> str:
    simulated = "runs" in data
    header = ("state", "probability", "from", "to") if simulated else ("state", "probability")
    table = zip(data["states"], *(data[name] for name in _EACH[: len(header) - 1]), strict=True)
    rows = []
    for event in ("absorption", "extinction"):
        if (name := f"{event}_time") in data:
            error = f" ± {data[f'{name}_error']:.2g}" if simulated else ""
            rows.append((f"mean time to {event}", f"{data[name]:.6g}{error}"))
    if simulated:
        rows.append(("runs", f"{data['runs']:,}, of which {data['cut_off']:,} were cut off"))
    else:
        rows.append(("truncation error", f"{data['truncation_error']:.1g}"))
    return f"{columns([header, *table])}\n\n{columns(rows)}"
