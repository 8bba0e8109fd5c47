"""The limits of memory."""

import contextlib
import math
import os
from pathlib import Path

from jaxgame.common._errors import InputError

# The share of memory that arrays may take. The rest is for the work, and for Python and JAX.
_SHARE = 0.8
# Where Linux gives a container's limit, in versions 2 and 1 of control groups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> float:
    """The bytes of memory that this machine or container has."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for limit in _LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes)


def require_memory(size: float, what: str, needs: str, advice: str) -> None:
    """Raise `InputError` unless `size` bytes fit, with room to work."""
    if size > _SHARE * memory():
        raise InputError(
            f"{what} is too large for memory: {needs} at least {size / 1e9:,.1f} GB, and there "
            f"are {memory() / 1e9:,.1f} GB. {advice}"
        )
