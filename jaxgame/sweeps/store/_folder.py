"""A store's folder: whose it is, and changes that a crash cannot tear."""

import contextlib
import errno
import json
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxgame.common._errors import InputError
from jaxgame.common._files import OPEN_FILES_BLOCK, flush, is_draft, patiently, write_file

FORMAT = 1
OURS = "_jaxgame"
"""A subgroup, which xarray passes over. It holds the manifest, the lock and work in progress."""


class OtherSweep(InputError):
    """The store holds a sweep other than the one that asks for it."""


def as_path(store: Any) -> Path:
    """The folder that `store` names."""
    if not isinstance(store, str | os.PathLike) or not os.fspath(store) or "://" in str(store):
        raise InputError(
            "A store must be a folder on a local or shared disk, such as 'result.zarr'; "
            f"got {store!r:.80}."
        )
    return Path(store).expanduser().absolute()


@contextlib.contextmanager
def disk_errors(path: Path) -> Iterator[None]:
    """Turn the disk's refusals into errors that say what to mend."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            cause = "the disk is full. Free some space"
        elif error.errno == errno.EACCES and OPEN_FILES_BLOCK:
            cause = "another program has it open, or it is read-only. Close that, or copy it"
        elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            cause = "it is read-only, or not ours to use. Change its permissions or copy it"
        else:
            cause = f"{error.strerror or error}. Mend that"
        raise InputError(
            f"Cannot use the store {path}: {cause}, and run again. What was finished is kept."
        ) from error


def _description(group: Path) -> Any:
    return json.loads(patiently((group / "zarr.json").read_bytes))


def group_attributes(group: Path) -> dict[str, Any]:
    """A Zarr group's attributes; none if it is not one."""
    try:
        return dict(_description(group)["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return {}


def is_store(store: Any) -> bool:
    """Whether jaxgame made this folder, however far it got."""
    path = as_path(store)
    if "manifest" in group_attributes(path / OURS) or (path / OURS / "new").is_dir():
        return True
    return (path / OURS).is_dir() and os.listdir(path) == [OURS]


def manifest(path: Path) -> dict[str, Any] | None:
    """What the store holds, or None where there is room for a new one.

    Raises `InputError` for a path that is someone else's.
    """
    if not os.path.lexists(path) or (path.is_dir() and not os.listdir(path)):
        return None
    if not is_store(path):
        raise InputError(
            f"{path} exists and is not a jaxgame store, so it is left alone. Choose another path."
        )
    attributes = group_attributes(path)
    if not attributes and ((path / OURS / "new").is_dir() or os.listdir(path) == [OURS]):
        return None  # Its making was cut short.
    if isinstance(version := attributes.get("jaxgame_format"), int) and version > FORMAT:
        raise InputError(
            f"The store {path} has format {version}, and this jaxgame reads up to {FORMAT}. "
            "Upgrade jaxgame."
        )
    with contextlib.suppress(KeyError, ValueError, TypeError):
        if version is not None:
            return dict(json.loads(group_attributes(path / OURS)["manifest"]))
    raise InputError(
        f"The description of the store {path} (a file `zarr.json`) is damaged. "
        "Restore it from a copy, or overwrite the store."
    )


def sync(folder: Path) -> None:
    """Make a folder's entries survive a loss of power, where the system can."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def update_attributes(path: Path, changes: dict[str, Any]) -> None:
    """Change some of the root group's attributes."""
    group = _description(path)
    if group["attributes"] | changes != group["attributes"]:
        group["attributes"] |= changes
        write_file(path / "zarr.json", json.dumps(group, indent=2).encode())


def check_names(names: Iterable[Any]) -> None:
    """Each array is a folder, so not every name will do."""
    for name in map(str, names):
        reserved = name in ("", OURS, "zarr.json") or name.startswith((".", "__"))
        if reserved or set(name) & set("/\\\0"):
            raise InputError(f"A store cannot hold an array named {name!r}. Rename it.")


def create(path: Path, contents: dict[str, Any], build: Callable[[Path], None]) -> None:
    """Make the locked folder the Zarr group that `build` writes, in place of any that it held.

    The root's `zarr.json` goes first and comes last, so no mixture of two stores can be read.
    """
    import zarr

    work = path / OURS / "new"
    work.mkdir(exist_ok=True)
    new, old = work / uuid.uuid4().hex, work / uuid.uuid4().hex
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        build(new)
        root = zarr.open_group(new, mode="r+", use_consolidated=False)
        root.attrs["jaxgame_format"] = FORMAT
        root.create_group(OURS, attributes={"manifest": json.dumps(contents)})
        zarr.consolidate_metadata(new)
    for file in new.rglob("*"):
        if file.is_file():
            flush(file)
    with contextlib.suppress(FileNotFoundError):
        patiently(os.unlink, path / "zarr.json")
    old.mkdir()
    for child in path.iterdir():
        if child.name != OURS and (child / "zarr.json").is_file():
            patiently(child.rename, old / child.name)
    for child in new.iterdir():
        if child.name not in (OURS, "zarr.json"):
            patiently(child.rename, path / child.name)
    patiently(os.replace, new / OURS / "zarr.json", path / OURS / "zarr.json")
    sync(path / OURS)
    sync(path)
    patiently(os.replace, new / "zarr.json", path / "zarr.json")
    sync(path)
    tidy(path)


def tidy(path: Path) -> None:
    """Remove what a killed writer left in the locked folder."""
    shutil.rmtree(path / OURS / "new", ignore_errors=True)
    for pattern in ("*.partial*", "*/*.partial*"):
        for file in path.glob(pattern):
            if is_draft(file):
                file.unlink(missing_ok=True)


def restore_description(path: Path, name: str) -> None:
    """Put back an array's `zarr.json`, from the root's copy, if the array's folder was lost."""
    if not (path / name / "zarr.json").exists():
        copies = _description(path)["consolidated_metadata"]["metadata"]
        (path / name).mkdir(exist_ok=True)
        write_file(path / name / "zarr.json", json.dumps(copies[name], indent=2).encode())
