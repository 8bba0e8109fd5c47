"""Whether a sweep's results fit in memory."""

from jaxgame.common._memory import require_memory
from jaxgame.sweeps._grid import Grid


def check_fits(grid: Grid, width: int, advice: str = "") -> None:
    """Raise `InputError` unless `width` bytes for each point fit, with room to work."""
    advice = advice or "Give `store='result.zarr'` to stream them to disk, or use fewer points."
    what = f"The grid of {grid.size:,} points"
    require_memory(grid.size * width, what, "its results need", advice)
