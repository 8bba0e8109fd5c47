"""`jaxgame simulate`."""

import argparse
from typing import Any

import jaxgame as jg
from jaxgame.cli._axes import read_values
from jaxgame.cli._looks import add_look_arguments, looks
from jaxgame.cli._outputs import (
    FIGURES,
    FILES,
    FILMS,
    NO_FILM,
    add_output_arguments,
    check_file,
    check_output,
    is_store_path,
    write_file,
)
from jaxgame.cli._report import Report, note
from jaxgame.cli._spec import Spec, add_spec_argument, keywords, start_for
from jaxgame.common._errors import InputError

# The default number of saved times: about one for each pixel across a figure, at round values.
_TIMES = 2001
# On cells each time is a whole picture, and a film of a few seconds needs no more.
_TIMES_ON_CELLS = 101


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_spec_argument(parser)
    add_output_arguments(
        parser,
        out="write every time and state (.csv, .xlsx, .nc or .zarr)",
        plot="draw the states, or film cells as .gif",
    )
    parser.add_argument("--log", action="store_true", help="draw the states on a log scale")
    add_look_arguments(parser)


def run(args: argparse.Namespace) -> Report:
    spec = Spec(args.spec)
    check_output(args.plot, (*FIGURES, *FILMS), args.force)
    look = looks(args, args.plot)
    if is_store_path(args.out):
        from jaxgame.sweeps.store._opening import check_target, write_dataset

        check_target(args.out, overwrite=args.force)
    else:
        check_file(args.out, args.force, (".zarr", *FILES))
    model = spec.model()

    from jaxgame.models._model import cells_of
    from jaxgame.models._traits import counts_individuals, has_chance, is_discrete

    asked = "runs" in spec.table("run") | spec.table("simulate")
    # Only a model of individuals has a deterministic limit. Any other with chance gets one run.
    random = asked or (has_chance(model) and not counts_individuals(model))
    if not random and counts_individuals(model):
        note("This is the model's deterministic limit. Set `runs` for stochastic runs.")
    if args.plot and args.plot.suffix.lower() in FILMS and (random or not cells_of(model)):
        raise InputError(NO_FILM)
    function: Any = jg.sample if random else jg.simulate
    keys = [key for key in keywords(function) if key != "adjoint"]  # A command takes no gradient.
    options = spec.options("simulate", ("x0", "t1"), keys)
    options |= {"runs": 1} if random and not asked else {}
    settings = {key: value for key, value in options.items() if key != "ts"}
    options["x0"] = start_for(model, options["x0"])
    if not cells_of(model):
        settings["x0"] = options["x0"]
    if "ts" in options:
        options["ts"] = read_values("`ts`", options["ts"])
    elif not random and not is_discrete(model):
        count = _TIMES_ON_CELLS if cells_of(model) else _TIMES
        options["ts"] = _smooth_times(options.get("t0", 0), options["t1"], count)
    if isinstance(options.get("solver"), str):
        from jaxgame.dynamics._solvers import solver_named  # Exact runs need not load diffrax.

        options["solver"] = solver_named(options["solver"])
    result = function(model, **options)

    if args.out or args.plot:
        from jaxgame.sweeps.export._origin import with_origin

        ds = with_origin(result, model, settings)
    if is_store_path(args.out):
        write_dataset(ds, args.out, overwrite=args.force)
        note(f"Wrote {args.out}")
    elif args.out:
        write_file(ds, args.out)
    if args.plot:
        from jaxgame.cli._drawing import draw_simulation

        draw_simulation(ds, args.plot, args.log, result, **look)
    return _report(result)


def _smooth_times(t0: Any, t1: Any, count: int) -> Any:
    """Enough times for a picture; none where the span is a mistake for `simulate` to name."""
    import numpy as np

    usable = all(type(t) in (int, float) for t in (t0, t1)) and 0 < t1 - t0 < np.inf
    return np.linspace(t0, t1, count) if usable else None


def _report(result: Any) -> Report:
    import numpy as np

    t, x, status = np.asarray(result.t), np.asarray(result.x), np.asarray(result.status)
    data = {"states": result.states, "t": t, "x": x, "status": status}
    if status.ndim:
        data |= {k: v for k in ("environment", "dt") if (v := getattr(result, k)) is not None}
        data |= {k: getattr(result, k) for k in ("bias", "bias_error") if result.dt is not None}
    else:
        data |= {k: getattr(result, k) for k in ("t_end", "x_end", "event_time", "event_count")}
    return Report(str(result), data)
