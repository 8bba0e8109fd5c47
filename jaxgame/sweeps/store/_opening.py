"""Open and inspect a store, or write a small dataset as one."""

import contextlib
import dataclasses
import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.sweeps.store._chunk_files import ChunkFiles
from jaxgame.sweeps.store._folder import (
    as_path,
    check_names,
    create,
    disk_errors,
    is_store,
    manifest,
)
from jaxgame.sweeps.store._lock import is_locked, locked

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True)
class StoreProgress:
    """How far a store is, in points."""

    done: int
    total: int
    running: bool
    """Whether a live sweep is writing to it."""
    counts: dict[str, int]
    """The finished points by status."""


def _existing(path: Path) -> dict[str, Any]:
    """The manifest of a store to be read; an empty one for a result that xarray saved."""
    if not path.exists():
        raise InputError(f"There is no store at {path}.")
    if not is_store(path):
        return {}
    if (contents := manifest(path)) is None:
        raise InputError(f"The store {path} holds nothing yet. Run its sweep again.")
    return contents


def open_group(path: Path, contents: dict[str, Any]) -> "xr.Dataset":
    import xarray as xr

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            dataset = xr.open_zarr(path, chunks=None, decode_times=False, decode_timedelta=False)
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        what = f"is damaged ({error})" if contents else "is not a jaxgame store"
        raise InputError(f"{path} {what}.") from None
    if not contents and "jaxgame" not in str(dataset.attrs.get("versions")):
        raise InputError(f"{path} is a Zarr group, but not a jaxgame store.")
    if "arrays" in contents:  # xarray's own list of coordinates cannot hold a name with a space.
        axes = json.loads(dataset.attrs["axes"])
        dataset = dataset.set_coords([name for name in axes if name in dataset])
    text = [name for name, coordinate in dataset.coords.items() if coordinate.dtype.kind in "OTU"]
    for name in text:  # Older xarray would try to write NumPy's string type to NetCDF.
        dataset[name].encoding.pop("dtype", None)
    return dataset.assign_coords({name: dataset[name].variable.astype(object) for name in text})


def open_store(store: Any) -> "xr.Dataset":
    """A store as a lazy dataset. Points not yet computed have the status `PENDING`."""
    path = as_path(store)
    with disk_errors(path):
        contents = _existing(path)
        if "arrays" in contents:
            files = ChunkFiles(path, contents)
            done = files.listed()
            if lost := done - files.present(done):
                raise InputError(
                    f"{len(lost):,} of the chunks in the store {path} have lost a file. "
                    "Run its sweep again, which computes them anew."
                )
        return open_group(path, contents)


@contextlib.contextmanager
def reading_store(store: Any) -> Iterator["xr.Dataset"]:
    """`open_store`, with a clear error if a chunk proves to be damaged as it is read."""
    ds = open_store(store)
    try:
        yield ds
    except RuntimeError as error:
        if "zstd" not in str(error).lower():  # The codec has no exception of its own.
            raise
        raise InputError(
            f"The store {store} is damaged. Run its sweep again, which computes that part anew."
        ) from None


def store_progress(store: Any) -> StoreProgress:
    """How far a store is. A dataset that was written whole is all done."""
    path = as_path(store)
    with disk_errors(path):
        contents = _existing(path)
        if "arrays" in contents:
            counts = ChunkFiles(path, contents).statuses()
            total = math.prod(contents["shape"])
            named = {status.name: int(counts[status]) for status in Status if counts[status]}
            return StoreProgress(int(counts.sum()), total, is_locked(path), named)
        dataset = open_group(path, contents)
        if "status" not in dataset:
            return StoreProgress(1, 1, False, {})
        codes = dataset["status"].to_numpy()
        named = {status.name: n for status in Status if (n := int((codes == status).sum()))}
        return StoreProgress(codes.size - named.pop("PENDING", 0), codes.size, False, named)


def check_target(store: Any, *, overwrite: bool = False) -> None:
    """Raise `InputError` unless the path is free, or is a store of ours that may be replaced."""
    path = as_path(store)
    with disk_errors(path):
        if not (overwrite and is_store(path)) and manifest(path) is not None:
            raise InputError(f"The store {path} exists. Choose another path, or overwrite it.")


def write_group(dataset: "xr.Dataset", path: Path) -> None:
    """Write a dataset as a new Zarr group, with text of any length and a checksum on each array."""
    from zarr.codecs import ZstdCodec

    dataset = dataset.drop_encoding()
    text = [name for name, variable in dataset.variables.items() if variable.dtype.kind == "U"]
    dataset = dataset.assign({name: dataset[name].variable.astype(object) for name in text})
    codec = ZstdCodec(level=1, checksum=True)
    encoding = {name: {"compressors": [codec]} for name in dataset.variables}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "coordinate .* has a space")
        dataset.to_zarr(path, mode="w-", zarr_format=3, consolidated=False, encoding=encoding)


def write_dataset(dataset: "xr.Dataset", store: Any, *, overwrite: bool = False) -> None:
    """Write a dataset that fits in memory as a store."""
    path = as_path(store)
    check_names(dataset.variables)
    check_target(path, overwrite=overwrite)
    with disk_errors(path), locked(path):
        check_target(path, overwrite=overwrite)
        create(path, {"whole": True}, lambda new: write_group(dataset, new))
