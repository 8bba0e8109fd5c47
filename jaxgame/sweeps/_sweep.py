"""`sweep`: a measure at every point of a grid."""

import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgame.models._errors import InputError, unknown
from jaxgame.models._model import Model
from jaxgame.models._status import Status
from jaxgame.sweeps._chunks import Chunks
from jaxgame.sweeps._combined import as_parts
from jaxgame.sweeps._dataset import as_dataset, coordinates
from jaxgame.sweeps._grid import as_grid
from jaxgame.sweeps._job import Job
from jaxgame.sweeps._measure import Settings
from jaxgame.sweeps._memory import check_fits
from jaxgame.sweeps._progress import Progress

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ENGINES = ("auto", "fused", "diffrax")


def sweep(
    model: Model | Callable[..., Model],
    axes: "Mapping[str, Any] | pd.DataFrame",
    *,
    x0: Any = None,
    measure: Any = None,
    engine: str = "auto",
    seed: int = 0,
    threads: int | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    dtype: Any = "float64",
) -> "xr.Dataset":
    """Compute a measure at every point of a grid."""
    settings = _settings(engine, threads, dtype, seed)
    chunk_size = None if chunk_size is None else _whole("chunk_size", chunk_size, 1)
    grid = as_grid(axes)
    check_fits(grid, 2)
    job = Job(model, grid, x0, as_parts(measure), settings)
    coordinates(job)
    check_fits(grid, job.width)
    with Progress(grid.size, progress) as bar:
        results = Chunks(job, chunk_size, bar.advance).compute(range(grid.size))
    status = results["status"]
    _warn(np.bincount(status[status != 0], minlength=len(Status)), grid.size)
    return as_dataset(job, results)


def _whole(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    if not whole or not least <= int(value) < 2**63:
        raise InputError(f"`{name}` must be a whole number from {least} up; got {value!r:.80}.")
    return int(value)


def _settings(engine: Any, threads: Any, dtype: Any, seed: Any) -> Settings:
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    try:
        precision = np.dtype(dtype).name
    except TypeError:
        precision = dtype
    if precision not in ("float64", "float32"):
        raise unknown("dtype", precision, ("float64", "float32"))
    threads = None if threads is None else _whole("threads", threads, 1)
    return Settings(engine, threads, precision, _whole("seed", seed, 0))


def _warn(counts: np.ndarray, size: int) -> None:
    """One warning for all points whose status is not OK."""
    failed = {status: int(counts[status]) for status in Status if status and counts[status]}
    if failed:
        kinds = ", ".join(f"{count:,} {status.name}" for status, count in failed.items())
        warnings.warn(
            f"{sum(failed.values()):,} of {size:,} points have no good result ({kinds}). "
            "The variable `status` marks them.",
            stacklevel=3,
        )
