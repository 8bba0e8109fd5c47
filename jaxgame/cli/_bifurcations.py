"""`jaxgame bifurcations`: a diagram in one parameter, or boundary curves in two."""

import argparse
import dataclasses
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
from jaxgame.cli._spec import Spec, add_spec_argument, keywords
from jaxgame.common._errors import InputError, unknown


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_spec_argument(parser)
    parser.add_argument(
        "--vary", action="append", metavar="NAME", help="use only this axis of the spec; repeatable"
    )
    add_output_arguments(
        parser, out="write the branches or curves (.csv, .xlsx or .nc)", plot="draw the diagram"
    )
    add_look_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    from jaxgame.cli._axes import read_axes

    spec = Spec(args.spec)
    check_output(args.plot, FIGURES, args.force)
    check_file(args.out, args.force)
    axes = read_axes(spec)
    for name in args.vary or ():
        if name not in axes:
            raise unknown("axis", name, axes)
    names = list(dict.fromkeys(args.vary or axes))
    if len(names) not in (1, 2):
        raise InputError(
            f"`bifurcations` varies one parameter or two, but [axes] gives {len(names)}. "
            "Give `r2 = [1, 8]`, say, or choose among the axes with --vary."
        )
    spans = {name: _span(name, axes[name]) for name in names}
    single = len(spans) == 1
    keys = [*keywords(jg.bifurcations), "state"] if single else keywords(jg.boundaries)
    options = spec.options("bifurcations", optional=[*keys])
    # In [run] it is a start, not a guess at a rest point.
    if "x0" not in spec.table("bifurcations"):
        options.pop("x0", None)
    drawing = {"state": options.pop("state")} if "state" in options else {}
    drawing |= looks(args, args.plot)
    model = spec.model(swept=names)
    result: Any
    if single:
        result = jg.bifurcations(model, names[0], spans[names[0]], **options)
    else:
        result = jg.boundaries(model, spans, **options)
    if args.out:
        write_file(result, args.out)
    if args.plot:
        draw: Any = jg.plot.bifurcation_diagram if single else jg.plot.boundaries
        with figure(args.plot) as fig:
            draw(result, ax=fig.add_subplot(), **drawing)
    return Report(str(result), _fields(result) if args.json else None)


def _span(name: str, values: Any) -> tuple[float, float]:
    """The axis's extremes, in its own direction."""
    if values.ndim != 1:
        raise InputError(f"The axis {name!r} holds arrays, but one number must vary.")
    low, high = float(values.min()), float(values.max())
    return (low, high) if values[0] <= values[-1] else (high, low)


def _fields(value: Any) -> Any:
    """A result as dictionaries and lists, without the fields that do not apply."""
    if dataclasses.is_dataclass(value):
        items = public_fields(value).items()
        return {name: _fields(item) for name, item in items if item is not None}
    return [_fields(item) for item in value] if isinstance(value, tuple) else value
