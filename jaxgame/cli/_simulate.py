"""`jaxgame simulate`."""

import argparse
from typing import Any

import jaxgame as jg
from jaxgame.cli._axes import read_values
from jaxgame.cli._outputs import (
    FIGURES,
    FILES,
    add_output_arguments,
    check_file,
    check_output,
    is_store_path,
    write_file,
)
from jaxgame.cli._report import Report, note
from jaxgame.cli._spec import Spec, add_spec_argument, keywords, start_for
from jaxgame.common._text import columns

# The default number of saved times: about one for each pixel across a figure, at round values.
_TIMES = 2001


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_spec_argument(parser)
    add_output_arguments(
        parser, out="write every time and state (.csv, .nc or .zarr)", plot="draw the states"
    )
    parser.add_argument("--log", action="store_true", help="draw the states on a log scale")


def run(args: argparse.Namespace) -> Report:
    spec = Spec(args.spec)
    check_output(args.plot, FIGURES, args.force)
    if is_store_path(args.out):
        from jaxgame.sweeps.store._opening import check_target, write_dataset

        check_target(args.out, overwrite=args.force)
    else:
        check_file(args.out, args.force, (".zarr", *FILES))
    model = spec.model()

    from jaxgame.models._traits import counts_individuals, is_discrete

    random = "runs" in spec.table("run") | spec.table("simulate")
    if not random and counts_individuals(model):
        note("This is the model's deterministic limit. Set `runs` for stochastic runs.")
    function: Any = jg.sample if random else jg.simulate
    keys = [key for key in keywords(function) if key != "adjoint"]  # A command takes no gradient.
    options = spec.options("simulate", ("x0", "t1"), keys)
    options["x0"] = start_for(model, options["x0"])
    settings = {key: value for key, value in options.items() if key != "ts"}
    if "ts" in options:
        options["ts"] = read_values("`ts`", options["ts"])
    elif not random and not is_discrete(model):
        options["ts"] = _smooth_times(options.get("t0", 0), options["t1"])
    if isinstance(options.get("solver"), str):
        from jaxgame.dynamics._solvers import solver_named  # Exact runs need not load diffrax.

        options["solver"] = solver_named(options["solver"])
    result = function(model, **options)

    if args.out:
        from jaxgame.sweeps.export._datasets import simulation_dataset

        ds = simulation_dataset(result, model, settings)
        if is_store_path(args.out):
            write_dataset(ds, args.out, overwrite=args.force)
            note(f"Wrote {args.out}")
        else:
            write_file(ds, args.out)
    if args.plot:
        from jaxgame.cli._drawing import draw_simulation

        draw_simulation(result, args.plot, args.log)
    return _report(result)


def _smooth_times(t0: Any, t1: Any) -> Any:
    """Enough times for a picture; none where the span is a mistake for `simulate` to name."""
    import numpy as np

    usable = all(type(t) in (int, float) for t in (t0, t1)) and 0 < t1 - t0 < np.inf
    return np.linspace(t0, t1, _TIMES) if usable else None


def _report(result: Any) -> Report:
    import numpy as np

    t, x, status = np.asarray(result.t), np.asarray(result.x), np.asarray(result.status)
    data = {"states": result.states, "t": t, "x": x, "status": status}
    if x.ndim == 2:
        data |= {k: getattr(result, k) for k in ("t_end", "x_end", "event_time", "event_count")}
        rows = zip(result.states, result.x_end.tolist(), strict=True)
        text = columns([("state", f"at t = {float(result.t_end):g}"), *rows])
        events = [(k, int(n), float(result.event_time[k])) for k, n in result.event_count.items()]
        text += f"\n\n{columns([('event', 'count', 'first at'), *events])}" if events else ""
        return Report(text, data)
    last = x[:, -1].astype(float)
    spread = last.std(0, ddof=1) if len(last) > 1 else np.full(last.shape[1], np.nan)
    table = zip(result.states, last.mean(0), spread, (last == 0).sum(0), strict=True)
    header = ("state", "mean", "deviation", "runs at 0")
    title = f"{len(last):,} {'run' if len(last) == 1 else 'runs'} at t = {t[-1]:g}"
    return Report(f"{title}\n{columns([header, *table])}", data)
