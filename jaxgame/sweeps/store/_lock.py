"""One writer to a store at a time.

The system's lock is best, since it dies with its process. Some shared disks have none (Lustre
mounted with `noflock`, NFS without its lock daemon). There a *marker*, a file that names the
writer, stands in. `filelock` clears a marker whose process has died on this machine; of another
machine's, only the user can tell.
"""

import contextlib
import errno
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxgame.common._errors import InputError
from jaxgame.sweeps.store._folder import OURS

# Two files, since the system's lock leaves its own behind, which would read as a marker in a copy
# of the store on a disk without locks.
_LOCK, _MARKER = "lock", "writer"
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)
# How long to wait for the lock, which `is_locked` holds for a moment.
_SECONDS = 0.5


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the folder's one writer."""
    import filelock

    (path / OURS).mkdir(parents=True, exist_ok=True)
    file = _lock_file(path / OURS)
    lock = _lock_on(file)
    try:
        lock.acquire(timeout=_SECONDS)
    except filelock.Timeout:
        raise InputError(_refusal(path, file)) from None
    try:
        yield
    finally:
        lock.release()


def is_locked(path: Path) -> bool:
    """Whether a process is writing to the store, or has left a marker that says so."""
    import filelock

    try:
        if (path / OURS).is_dir() and (file := _lock_file(path / OURS)).exists():
            with _lock_on(file).acquire(timeout=0):
                return False
    except OSError as error:
        return isinstance(error, filelock.Timeout)
    return False


def _lock_file(folder: Path) -> Path:
    # One disk may have locks on some machines only, so those too must heed a marker.
    marker = folder / _MARKER
    return marker if marker.exists() or not _has_locks(folder) else folder / _LOCK


def _lock_on(file: Path) -> Any:
    import filelock

    return filelock.SoftFileLock(file) if file.name == _MARKER else filelock.FileLock(file)


def _has_locks(folder: Path) -> bool:
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in _UNSUPPORTED
    return True


def _refusal(path: Path, file: Path) -> str:
    if file.name == _LOCK:
        return f"Another sweep is writing to the store {path}. Wait for it, or choose another path."
    who = ""
    with contextlib.suppress(OSError, ValueError):  # Older versions of `filelock` write nothing.
        process, host = file.read_text(encoding="utf-8").split()[:2]
        who = f" (process {int(process)} on {host!r:.80})"
    return (
        f"Another sweep{who} is writing to the store {path}, or was killed while it did: without "
        "file locks on its disk, that cannot be told from here. If it still runs, wait for it. "
        f"If it has ended, delete the file {file} and run again; what was finished is kept."
    )
