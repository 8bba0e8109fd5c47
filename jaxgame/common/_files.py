"""Read a file within a limit, and write one whole or not at all."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxgame.common._errors import InputError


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
def replacing(path: Path) -> Iterator[Path]:
    """A path to write a file to, which takes the place of `path` once it is whole."""
    with tempfile.TemporaryDirectory(prefix=".jaxgame-", dir=path.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        draft.replace(path)
