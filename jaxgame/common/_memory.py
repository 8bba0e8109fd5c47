"""The limits of memory."""

import os
import sys

from jaxgame.common._cgroups import limits
from jaxgame.common._errors import InputError

# The share of memory that arrays may take. The rest is for the work, and for Python and JAX.
_SHARE = 0.8


def memory() -> float:
    """The bytes of memory that this machine, container or job has."""
    if sys.platform == "win32":  # It has no `sysconf`.
        import psutil

        return psutil.virtual_memory().total
    return min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), limits().memory)


def require_memory(size: float, what: str, needs: str, advice: str) -> None:
    """Raise `InputError` unless `size` bytes fit, with room to work."""
    if size > _SHARE * memory():
        raise InputError(
            f"{what} is too large for memory: {needs} at least {size / 1e9:,.1f} GB, and there "
            f"are {memory() / 1e9:,.1f} GB. {advice}"
        )
