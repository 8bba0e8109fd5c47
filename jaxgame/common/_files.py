"""Read a file within a limit, and write one whole or not at all."""

import contextlib
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from jaxgame.common._errors import InputError

T = TypeVar("T")

OPEN_FILES_BLOCK = os.name == "nt"
"""Whether a file cannot be replaced while anyone has it open, nor opened while it is replaced."""
# The seconds between tries, about 2 in all. A reader or a virus scanner is gone far sooner.
_PAUSES = tuple(0.002 * 2**doublings for doublings in range(10))


def patiently(action: Callable[..., T], *arguments: Any) -> T:
    """Call `action`, and on Windows try again while another process has its file open."""
    for pause in _PAUSES if OPEN_FILES_BLOCK else ():
        with contextlib.suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """A file's content, if it has at most `limit` bytes."""
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {os.fspath(path)!r:.200}: {cause}.") from None
    if len(content) > limit:
        raise InputError(
            f"{os.fspath(path)!r} is larger than the limit of {limit // 10**6} MB. "
            "Keep only the part that you need."
        )
    return content


@contextlib.contextmanager
def replacing(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """A path to write a file to, which takes the place of `path` once it is whole.

    The draft lies beside `path`, since a rename is atomic only within one file system, and has its
    suffix, from which writers take the format. If `durable`, it reaches the disk before it gets
    the name, so that not even a loss of power leaves a part of it there.
    """
    draft = path.with_name(f"{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        yield draft
        if durable:
            flush(draft)
        patiently(os.replace, draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def write_file(path: Path, data: bytes) -> None:
    """Write a file that is on disk whole or not at all."""
    # A store writes many small files, so each is synced while it is open anyway.
    with replacing(path, durable=False) as draft, open(draft, "wb") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())


def flush(path: Path) -> None:
    """Wait until a file's content is on the disk."""
    with open(path, "r+b") as stream:
        os.fsync(stream.fileno())


def is_draft(path: Path) -> bool:
    """Whether `replacing` named this file. One that stays was left by a killed process."""
    return bool(re.fullmatch(r"[0-9a-f]{32}\.partial(\.[^.]*)?", path.name))
