"""Start or resume a sweep in a store."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.common._progress import Progress
from jaxgame.sweeps._dataset import (
    attributes,
    coordinates,
    described_coordinates,
    device_attribute,
    engine_attributes,
)
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._local import Runner
from jaxgame.sweeps.store import _folder
from jaxgame.sweeps.store._chunk_files import ChunkFiles, add_arrays, layout
from jaxgame.sweeps.store._identity import differences, identity
from jaxgame.sweeps.store._lock import locked
from jaxgame.sweeps.store._opening import open_group, write_group


@contextlib.contextmanager
def filled_store(
    path: Path, job: Job, runner: Runner, points: int, overwrite: bool, progress: bool | None
) -> Iterator[ChunkFiles]:
    """Bring the store to the job's whole result, and hold it. A new one has `points` to a chunk."""
    _folder.check_names([*coordinates(job), *job.variables])
    with contextlib.ExitStack() as stack:
        with _folder.disk_errors(path):
            files = _own(path, job, overwrite)  # A refusal comes before the lock touches anything.
            try:
                stack.enter_context(locked(path))
            except OSError:
                if files is None or len(_sound(files, progress)) < len(files):
                    raise
                pending = []  # A finished store may be read-only.
            else:
                if files is None or files.contents != _folder.manifest(path):
                    files = _own(path, job, overwrite) or _create(path, job, points)
                pending = _pending(files, progress)
        if pending:
            _fill(files, pending, runner, progress)
            with _folder.disk_errors(path):
                _folder.tidy(path)  # A cluster's workers may have been killed on the way.
        yield files


def _own(path: Path, job: Job, overwrite: bool) -> ChunkFiles | None:
    """The store at `path` if it is this sweep's, or None if a new one is to be made there."""
    if overwrite and _folder.is_store(path):
        return None
    if (contents := _folder.manifest(path)) is None:
        return None
    files = ChunkFiles(path, contents)
    found = ["it holds no sweep that can be resumed"]
    if "sweep" in contents:
        found = differences(job, files, open_group(path, contents))
    if found:
        raise _folder.OtherSweep(
            f"The store {path} was made by a different sweep: {'; '.join(found[:4])}. "
            "It is left as it was. Choose another path, or overwrite it."
        )
    return files


def _create(path: Path, job: Job, points: int) -> ChunkFiles:
    import xarray as xr

    contents = layout(job.grid.shape, points, job.variables) | {"sweep": identity(job)}
    coords = described_coordinates(job)
    hasher = hashlib.sha256(json.dumps(contents).encode())
    for column in job.grid.columns.values():
        hasher.update(np.ascontiguousarray(column.values))
    contents["id"] = hasher.hexdigest()

    def build(new: Path) -> None:
        write_group(xr.Dataset(coords=coords, attrs=attributes(job) | engine_attributes([])), new)
        if alike := [name for name in job.variables if (new / name).exists()]:
            raise _alike(alike[0])
        add_arrays(new, job.grid.dims, contents, job.variables)
        if alike := sorted({*coords, *job.variables} - set(os.listdir(new))):
            raise _alike(alike[0])

    _folder.create(path, contents, build)
    return ChunkFiles(path, contents)


def _alike(name: str) -> InputError:
    return InputError(
        f"This disk cannot tell {name!r} from a name that differs only in case. Rename one."
    )


def _sound(files: ChunkFiles, progress: bool | None) -> set[int]:
    listed, sound = files.listed(), set()
    with Progress(len(listed), False if progress is False else None, unit="chunks checked") as bar:
        for number in listed:
            if files.is_sound(number):
                sound.add(number)
            bar.advance(1)
    return sound


def _pending(files: ChunkFiles, progress: bool | None) -> list[int]:
    """The chunks still to do. Those that are damaged read as pending from now on."""
    _folder.tidy(files.path)
    sound = _sound(files, progress)
    for number in set().union(*map(files.listed, files.contents["arrays"])) - sound:
        files.discard(number)
    for name in files.contents["arrays"]:
        _folder.restore_description(files.path, name)
    return [number for number in range(len(files)) if number not in sound]


def _fill(files: ChunkFiles, pending: list[int], runner: Runner, progress: bool | None) -> None:
    total = files.span(len(files) - 1).stop
    done = total - sum(len(files.span(number)) for number in pending)
    recorded: set[tuple[str, str] | str] = set()

    def record_engines() -> None:
        if {*runner.log.engines, *runner.log.devices} - recorded:
            recorded.update(runner.log.engines, runner.log.devices)
            old = _folder.group_attributes(files.path)
            engines = [(old["engine"], old["engine_reason"]), *runner.log.engines]
            device = device_attribute(runner.log.devices, old.get("device", "cpu"))
            _folder.update_attributes(files.path, engine_attributes(engines) | device)

    def report(count: int) -> None:
        record_engines()
        bar.advance(count)

    with _folder.disk_errors(files.path), Progress(total, progress, done) as bar:
        runner.write(files, pending, report)
