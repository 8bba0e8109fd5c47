"""The limits of memory."""

import contextlib
import math
import os
from pathlib import Path

from jaxgame.common._errors import InputError
from jaxgame.sweeps._grid import Grid

# The share of memory that results may take. The rest is for the work, and for Python and JAX.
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


def check_fits(grid: Grid, width: int, advice: str = "") -> None:
    """Raise `InputError` unless `width` bytes for each point fit, with room to work."""
    if grid.size * width > _SHARE * memory():
        advice = advice or "Give `store='result.zarr'` to stream them to disk, or use fewer points."
        raise InputError(
            f"The grid of {grid.size:,} points is too large for memory: its results need at least "
            f"{grid.size * width / 1e9:,.1f} GB, and there are {memory() / 1e9:,.1f} GB. {advice}"
        )
