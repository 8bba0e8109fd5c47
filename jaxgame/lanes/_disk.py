"""The folder in which kernels are kept between runs. Whatever fails there costs only time."""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

from jaxgame.common._files import replacing

# The most files of each kind. The oldest go first.
_MOST_FILES = 500


def folder() -> Path | None:
    """`JAXGAME_CACHE` names the folder, and turns the cache off if it is empty."""
    name = os.environ.get("JAXGAME_CACHE", platformdirs.user_cache_dir("jaxgame"))
    return Path(name) if name else None


def _seal(key: str, content: bytes) -> bytes:
    """It heads each file, so that one that is damaged or misnamed is never used."""
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str, suffix: str) -> bytes | None:
    """What `write` was given, if it is still there and whole."""
    if place := folder():
        with contextlib.suppress(OSError):
            stored = (place / (key + suffix)).read_bytes()
            if _seal(key, stored[32:]) == stored[:32]:
                return stored[32:]
    return None


def write(key: str, suffix: str, content: bytes) -> None:
    """Keep the content. Any number of processes may write and read at once."""
    if place := folder():
        with contextlib.suppress(OSError):
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The seal shows up a file torn by a loss of power, so there is no need to wait.
            with replacing(place / (key + suffix), durable=False) as draft:
                draft.touch(mode=0o600)
                draft.write_bytes(_seal(key, content) + content)
            for old in sorted(place.glob("*" + suffix), key=os.path.getmtime)[:-_MOST_FILES]:
                old.unlink()
