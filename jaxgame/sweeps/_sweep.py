"""`sweep`: a measure at every point of a grid."""

import json
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxgame.common._arguments import flag, one_of, whole
from jaxgame.common._errors import unknown
from jaxgame.common._preload import want
from jaxgame.common._progress import Progress
from jaxgame.common._status import Status
from jaxgame.common._types import Matrix, Numbers, State
from jaxgame.lanes._forks import fork_guard
from jaxgame.measures._combined import Part, as_parts
from jaxgame.measures._measure import Log, Measure, Settings
from jaxgame.models._model import Model
from jaxgame.sweeps._dataset import as_dataset, coordinates, device_attribute, engine_attributes
from jaxgame.sweeps._grid import Grid, as_grid
from jaxgame.sweeps._job import Job
from jaxgame.sweeps._trials import restored, tried_everywhere
from jaxgame.sweeps.runners import _cluster, _refine
from jaxgame.sweeps.runners._connecting import check_client
from jaxgame.sweeps.runners._local import LocalRunner, Runner
from jaxgame.sweeps.runners._memory import check_fits
from jaxgame.sweeps.store import _folder
from jaxgame.sweeps.store._chunk_files import chunk_points, count_statuses
from jaxgame.sweeps.verification._report import needs_attention, summary, verification

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd
    import xarray as xr
    from distributed import Client

ENGINES = ("auto", "fused", "diffrax")
AnyMeasure: TypeAlias = Measure | Callable[..., Mapping[str, Numbers]]

# Up to this many points and bytes of results, a sweep in memory holds every answer of an `Each`
# as Python objects, at about 500 bytes a point, before it lays out the variables.
_MOST_HELD, _MOST_HELD_BYTES = 2**19, 2**28
_QUOTED_FAULTS = 3


@fork_guard
def sweep(
    model: Model | Callable[..., Model],
    axes: "Mapping[str, Numbers | Sequence[Matrix]] | pd.DataFrame",
    *,
    x0: State | Callable[..., State] | None = None,
    measure: AnyMeasure | Sequence[AnyMeasure] | Mapping[str, AnyMeasure] | None = None,
    engine: str = "auto",
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    seed: int = 0,
    draws: int | None = None,
    overwrite: bool = False,
    refine: bool | int = False,
    verify: int = 0,
    threads: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    dtype: str | type[float | np.floating] | np.dtype[np.floating] = "float64",
) -> "xr.Dataset":
    """Compute a measure at every point of a grid.

    A point that is invalid or fails gets a `status` other than 0 and harms no other.
    One warning counts such points.

    Args:
        model: A model, or a `jax.numpy` function that builds one from the axes' values. For
            `AdaptiveDynamics` it may be an invasion fitness.
        axes: Names and their values, whose product is the grid; or a DataFrame with a point in
            each row. A name is a parameter's path or alias, `"x0[i]"`, `"x0"`, or an argument
            of the function in the model's place. A stack of arrays is one axis.
        x0: The start, or a `jax.numpy` function of the model that gives it.
        measure: What to compute: a measure or a JAX function `(model, x0) -> dict`; a list of
            these; or a dict of them, whose keys go before the names of their results.
            The default is `Attractor()`.
        engine: `"fused"`, which compiles a measure's whole loop to machine code; `"diffrax"`,
            which leaves it to JAX and steps any ODE with a diffrax solver; or `"auto"`. What
            cannot be fused runs on the second, with a warning. The attribute `engine` says which
            ran.
        store: A folder to stream the results to, as Zarr. The same sweep resumes it.
        client: A Dask distributed client, whose workers do the computing.
        seed: Seeds the draws, stochastic measures and the sample that `verify` takes.
        draws: Repeat every point this many times, along a last dimension `draw`. A builder, an
            `x0` function or a measure that has an argument `key` gets a JAX key, from the seed and
            the draw's number alone. `axes` may then be empty.
        overwrite: Start `store` afresh. Only a jaxgame store is ever replaced.
        refine: Compute a coarse grid, and subdivide it only where labels differ. `True`, or the
            coarse grid's stride, a power of two. The result's `computed` marks the points that
            were computed; the others hold their neighbours' labels, and NaN for other results.
        verify: Check this many random points, and report in the attribute `verification`.
            `Attractor` and `FinalState` are held against an independent run. Any other measure
            is computed again on the `diffrax` engine, which checks its numerics only.
        threads: The fused engine's threads. The default is one a core.
        chunk_size: The points computed at a time, and those in a chunk of a new store.
        progress: Whether to show a bar on standard error. The default is only for long runs.
        dtype: `"float64"` or `"float32"`.

    Returns:
        The measure's variables and `status`, with the axes as dimensions in the order given.
        With `store`, they are read from disk as they are used.

    Raises:
        InputError: For a mistake in the arguments, a grid with no valid point or too large for
            memory, and a store that is another sweep's, in use or cannot be written.

    Examples:
        Exponential growth from 1 reaches exp(r) at the time 1.

        >>> model = jg.ODE(lambda t, x, p: p["r"] * x, ["n"], {"r": 1})
        >>> ds = jg.sweep(model, {"r": [0, 1, 2]}, x0=[1], measure=jg.FinalState(1))
        >>> ds["x"].sel(state="n").values.round(3).tolist()
        [1.0, 2.718, 7.389]
    """
    settings = _settings(engine, threads, dtype, seed, draws is not None)
    size = None if chunk_size is None else whole("chunk_size", chunk_size)
    verify = whole("verify", verify or 0, 0)
    overwrite = flag("overwrite", overwrite)
    path = None if store is None else _folder.as_path(store)
    if client is not None:
        check_client(client)
    grid = as_grid(axes, draws)
    if strides := _refine.as_strides(refine, grid):
        check_fits(grid, _refine.WIDTH, "Use fewer points, or a store without `refine`.")
    if path is None:
        check_fits(grid, 2)

    want("xarray")
    parts = as_parts(measure)
    model = parts[0].measure._as_model(model, {k: c.values[0] for k, c in grid.columns.items()})
    if path is not None and not overwrite:
        parts = _as_stored(parts, path)
    job = Job(model, grid, x0, parts, settings, strides, for_store=path is not None)
    coordinates(job)  # A clash of names is an error now, and not after the work.
    if draws is not None and not job.random:
        warnings.warn(
            "Nothing in this sweep takes a key, so its draws will not differ by the seed. Give "
            "the builder, the function `x0` or the measure an argument `key` for `jax.random`.",
            stacklevel=3,
        )
    if path is None and client is None and not strides:
        job = _with_every_answer(job, progress)
    runner: Runner = (
        LocalRunner(job, size) if client is None else _cluster.Cluster(job, client, size)
    )
    if strides:
        runner = _refine.Refined(job, runner, progress)
    if path is None:
        dataset, counts = _in_memory(job, runner, verify, progress)
    else:
        pieces = 1 if client is None else _cluster.pieces(client)
        points = size or chunk_points(grid.size, job.width, pieces)
        dataset, counts = _in_store(job, runner, verify, progress, path, points, overwrite)

    _warn(counts, grid, runner.log, has_survives="survives" in dataset)
    if verify:
        report = json.loads(dataset.attrs["verification"])
        if needs_attention(report):
            warnings.warn(summary(report), stacklevel=3)
        elif progress is not False:
            print(summary(report), file=sys.stderr)
    return dataset


def _as_stored(parts: list[Part], path: "Path") -> list[Part]:
    """The parts with what the store at `path`, if there is one, has learned of each `Each`."""
    with _folder.disk_errors(path):
        contents = _folder.manifest(path) or {}
    return restored(parts, contents.get("sweep", {}).get("trials", {}))


def _with_every_answer(job: Job, progress: bool | None) -> Job:
    """Run each `Each` first, where memory allows, so that there is room for whatever it returns."""
    size, count = job.grid.size, sum(part.trial is not None for part in job.parts)
    if not count or size > _MOST_HELD or size * job.width > _MOST_HELD_BYTES:
        return job
    with Progress(count * size, progress) as bar:
        parts = [tried_everywhere(p, job.points, job.settings, bar.advance) for p in job.parts]
    return Job(job.model, job.grid, job.x0, parts, job.settings)


def _in_memory(
    job: Job, runner: Runner, verify: int, progress: bool | None
) -> tuple["xr.Dataset", np.ndarray]:
    check_fits(job.grid, job.width)
    with Progress(job.grid.size, False if job.strides else progress) as bar:
        results = runner.compute(range(job.grid.size), bar.advance)
    dataset = as_dataset(job, results)
    dataset.attrs |= engine_attributes(runner.log.engines) | device_attribute(runner.log.devices)
    if verify:
        report = verification(
            job, verify, lambda i: {n: v[i] for n, v in results.items()}, progress
        )
        dataset.attrs["verification"] = json.dumps(report)
    return dataset, count_statuses(results["status"])


def _in_store(
    job: Job,
    runner: Runner,
    verify: int,
    progress: bool | None,
    path: "Path",
    points: int,
    overwrite: bool,
) -> tuple["xr.Dataset", np.ndarray]:
    from jaxgame.sweeps.store._opening import open_store
    from jaxgame.sweeps.store._resuming import filled_store

    with filled_store(path, job, runner, points, overwrite, progress) as files:
        if verify:
            report = verification(job, verify, files.at, progress)
            with _folder.disk_errors(path):
                _folder.update_attributes(path, {"verification": json.dumps(report)})
        return open_store(path), files.statuses()


def _settings(engine: Any, threads: Any, dtype: Any, seed: Any, has_draws: bool) -> Settings:
    engine = one_of("engine", engine, ENGINES)
    try:
        precision = np.dtype(dtype).name
    except TypeError:
        precision = dtype
    if precision not in ("float64", "float32"):
        raise unknown("dtype", precision, ("float64", "float32"))
    threads = None if threads is None else whole("threads", threads)
    return Settings(engine, threads, precision, whole("seed", seed, 0, 2**63 - 1), has_draws)


def _warn(counts: np.ndarray, grid: Grid, log: Log, *, has_survives: bool) -> None:
    """One warning for all points whose status is not OK, and one for a fall to the slow engine."""
    failed = {status: int(counts[status]) for status in Status if status and counts[status]}
    if failed:
        kinds = ", ".join(f"{count:,} {status.name}" for status, count in failed.items())
        faults = sorted(log.faults.values())[:_QUOTED_FAULTS]
        # A boolean has no NaN, so a mean over the grid would count those points as extinct.
        caution = " Leave them out of any count or mean of `survives`." if has_survives else ""
        warnings.warn(
            f"{sum(failed.values()):,} of {grid.size:,} points have no good result ({kinds}). "
            f"The variable `status` marks them.{caution}"
            + "".join(f"\nAt {grid.describe(index)}: {message}" for index, message in faults),
            stacklevel=4,
        )
    if log.obstacles:
        remedies = " ".join(sorted(set(log.obstacles.values())))
        warnings.warn(
            f"The fused engine cannot compile {' or '.join(sorted(log.obstacles))}, so the sweep "
            f"fell back on the `diffrax` engine, which is far slower. The results stand. {remedies}"
            " With `engine='diffrax'` there is no warning.",
            stacklevel=4,
        )
