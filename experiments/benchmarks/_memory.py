"""How much memory a benchmark's process has taken."""

import resource
import sys


def peak_bytes() -> int:
    """The most that this process has held. Linux counts it in KiB, and macOS in bytes."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
