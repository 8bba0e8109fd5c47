"""`jaxgame sweep`."""

import argparse
import contextlib
import json
import math
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jaxgame as jg
from jaxgame.cli._axes import read_axes, read_points
from jaxgame.cli._looks import add_look_arguments, looks
from jaxgame.cli._outputs import (
    FIGURES,
    FILES,
    add_output_arguments,
    check_file,
    check_output,
    is_store_path,
    write_file,
)
from jaxgame.cli._report import Report, counted, note
from jaxgame.cli._spec import Spec, add_spec_argument, keywords
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._preload import want
from jaxgame.common._text import columns
from jaxgame.sweeps.export._export import check_folder, check_size
from jaxgame.sweeps.store._folder import OtherSweep

if TYPE_CHECKING:
    import xarray as xr

_KEYS = (
    "x0",
    "measure",
    "engine",
    "seed",
    "draws",
    "dtype",
    "threads",
    "chunk_size",
    "refine",
    "verify",
)
# The keys that a flag of the same name overrides.
_FLAGS = ("engine", "threads", "refine", "verify")
# A sweep of up to this many points is printed whole: a few screens at most.
_MAX_LISTED = 100
# But not a variable with more entries than this at each point, such as the state of a grid.
_MAX_COLUMNS = 32
# Runs beside a boundary settle ever more slowly, so any fine grid leaves a few undecided. Up to
# this share of the points they are no fault, and the summary tells of them without a warning.
_FEW_UNDECIDED = 1e-3
_UNDECIDED = {"NOT_CONVERGED", "MAX_STEPS"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_spec_argument(parser)
    add_output_arguments(
        parser,
        out="a store (.zarr), which the same command resumes; or a file (.csv, .xlsx or .nc)",
        plot="draw the phase diagram, or else the main variable",
    )
    add_look_arguments(parser, of_sweep=True)
    parser.add_argument(
        "--boundaries",
        action="store_true",
        help="trace the exact boundaries and their special points over the figure",
    )
    parser.add_argument("--engine", help="auto, fused or diffrax")
    parser.add_argument("--threads", type=int, metavar="N", help="the default is one for each core")
    parser.add_argument(
        "--refine",
        action="store_true",
        default=None,
        help="compute a coarse grid, and subdivide only where labels differ",
    )
    parser.add_argument(
        "--verify", type=int, metavar="N", help="check N random points by another method"
    )
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    cluster.add_argument("--workers", type=int, metavar="N", help="run on N local Dask workers")


def run(args: argparse.Namespace) -> Report:
    began = time.perf_counter()
    spec = Spec(args.spec)
    store = is_store_path(args.out)
    check_output(args.plot, FIGURES, args.force)
    look = looks(args, args.plot)
    if not store:
        check_file(args.out, args.force, (".zarr", *FILES))
    elif not args.out.exists():  # The sweep itself resumes or refuses one that does.
        check_folder(args.out)
    options = spec.options("sweep", optional=(*_KEYS, "points"))
    axes, size = _grid(spec, options)
    check_size(args.out, size)
    options |= {key: getattr(args, key) for key in _FLAGS if getattr(args, key) is not None}
    swept = [name for name in axes if name.partition("[")[0] != "x0"]
    model = spec.model([*swept, "key"] if "draws" in options else swept)
    if "measure" in options:
        options["measure"] = spec.measure(options["measure"])
    if args.boundaries:  # [run] has a start, which is no guess at a rest point.
        given = spec.options("bifurcations", optional=[*keywords(jg.boundaries), "state"])
        own = set(spec.table("bifurcations")) - {"state"}
        look["boundaries"] = {"model": model} | {key: given[key] for key in own}
    # These load while the sweep waits for LLVM or a kernel, in pieces that fit such a wait.
    want("pandas", "xarray")
    if args.plot:
        want("matplotlib", "matplotlib.text", "matplotlib.axes", "matplotlib.figure")
        want("jaxgame.cli._drawing", "matplotlib.backends.backend_agg")
    if store:
        options["store"] = args.out
    if size > _MAX_LISTED and not (args.out or args.plot):
        note("Only a summary will be shown. Add --out or --plot to keep the results.")

    with contextlib.ExitStack() as stack:
        held_back = stack.enter_context(_holding_back_the_count())
        if args.scheduler is not None or args.workers is not None:
            from jaxgame.sweeps.runners._connecting import connect

            options["client"] = stack.enter_context(
                connect(scheduler=args.scheduler, workers=args.workers)
            )
        try:
            ds = jg.sweep(model, axes, **options)
        except OtherSweep as error:
            # Forcing a figure must not cost the same sweep its finished work.
            if not args.force:
                raise InputError(str(error).replace("overwrite it", "add --force")) from None
            ds = jg.sweep(model, axes, **options, overwrite=True)
    seconds = time.perf_counter() - began
    from jaxgame.sweeps.export._rows import count_labels

    counts = count_labels(ds)
    if held_back and not _are_few(counts["status"]):
        warnings.warn(held_back[0], stacklevel=1)
    if store:
        note(f"Wrote {args.out}")
    elif args.out:
        write_file(ds, args.out)
    if args.plot:
        _draw(ds, args.plot, look)
    return _report(ds, args, seconds, counts)


@contextlib.contextmanager
def _holding_back_the_count() -> Iterator[list[Warning]]:
    """Keep the warning that counts the points without a result, and show any other."""
    kept: list[Warning] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def sort(message: Any, *more: Any) -> None:
            if "points have no good result" in str(message):
                kept.append(message)
            else:
                show(message, *more)

        warnings.showwarning = sort  # type: ignore[assignment]
        yield kept


def _are_few(statuses: Mapping[str, int]) -> bool:
    """Whether some points are undecided, but few, and none has failed."""
    others = {name: count for name, count in statuses.items() if name != "OK"}
    return set(others) <= _UNDECIDED and 0 < sum(others.values()) <= _FEW_UNDECIDED * sum(
        statuses.values()
    )


def _draw(ds: "xr.Dataset", path: Path, look: dict[str, Any]) -> None:
    """A slip in the figure's flags must not cost the user the sweep."""
    from jaxgame.cli._drawing import draw_sweep

    try:
        draw_sweep(ds, path, **look)
    except (InputError, SolveError):
        if look:
            note("The figure cannot be drawn as asked, so here it is without its options.")
            draw_sweep(ds, path)
        raise


def _grid(spec: Spec, options: dict[str, Any]) -> tuple[Any, int]:
    """The `axes` for `sweep`, and the number of points. It takes `points` out of the options."""
    from jaxgame.common._arguments import whole

    draws = whole("draws", options.get("draws", 1), 1)
    if "points" in options:
        table = read_points(spec, options.pop("points"))
        return table, len(table) * draws
    axes = {} if "draws" in options and not spec.table("axes") else read_axes(spec)
    return axes, math.prod(map(len, axes.values())) * draws


def _report(
    ds: "xr.Dataset", args: argparse.Namespace, seconds: float, labels: Mapping[str, dict[str, int]]
) -> Report:
    from jaxgame.common._labelled import as_columns
    from jaxgame.sweeps.verification._report import summary

    sizes, size = ds["status"].sizes, ds["status"].size
    engine, reason = ds.attrs["engine"], ds.attrs["engine_reason"]
    data: dict[str, Any] = {"axes": sizes, "points": size, "seconds": seconds}
    data |= {"engine": engine, "engine_reason": reason, "out": args.out, "plot": args.plot}
    shape = " x ".join(f"{count} {name}" for name, count in sizes.items())
    lines = [f"{size:,} points ({shape}) in {seconds:.1f} s", f"engine: {engine}"]
    lines[-1] += f" ({reason})" if reason else ""
    data["device"] = device = ds.attrs.get("device", "cpu")  # An older store has no record.
    lines[-1] += f", on {device}" if device != "cpu" else ""
    if "verification" in ds.attrs:
        data["verification"] = json.loads(ds.attrs["verification"])
        lines.append(summary(data["verification"]))
    for name, counts in labels.items():
        data[name] = counts
        lines += ["", counted(name, counts, size)]
    if _are_few(labels["status"]):
        left = size - labels["status"]["OK"]
        share = f"{left:,} points ({100 * left / size:.2g}%)"
        lines += ["", f"{share} had not settled in time, as is usual beside a boundary."]
    if size <= _MAX_LISTED and not args.out:
        table = {name: column.tolist() for name, column in as_columns(ds)}
        data["results"] = table
        wide = [str(n) for n, v in ds.data_vars.items() if v.size > _MAX_COLUMNS * size]
        shown = {n: column for n, column in table.items() if n.partition("[")[0] not in wide}
        lines += ["", columns([list(shown), *zip(*shown.values(), strict=True)])]
        if wide:
            note(f"Too wide to list: {', '.join(wide)}. Add --out or --json to keep everything.")
    return Report("\n".join(lines), data)
