"""How much of the data to fit, and how hard to try.

Most of a search is spent far from the answer, where a rough solve serves as well as a fine one
and a slow solve is not worth waiting for.
"""

from typing import Any, NamedTuple

import numpy as np

# The solver's relative tolerance in each phase of a fit.
ROUGH = 1e-4  # While the starts only need to find a basin.
FAIR = 1e-7  # To rank the starts: finer than the 0.1% within which two count as the same fit.
TIGHT = 1e-10  # For all that is reported. Flat directions are told apart at 1e-7.

# Each step of the search waits for all its solves, so one stiff random start would hold up the
# others. A solve may take this many steps, times the effort's `step_factor`...
_STEPS = 100
# ...and this many more for each interval of the data, up to a limit.
_STEPS_PER_INTERVAL = 10
_MOST_STEPS_PER_INTERVAL = 100

PERSISTENT = 30.0
"""The `step_factor` of a solve that is worth waiting for."""


class SolveEffort(NamedTuple):
    """All but `tolerance` and `stride` are each one value, or one for each point."""

    tolerance: float = TIGHT
    step_factor: Any = np.inf
    """Multiplies the steps after which a solve is given up. `max_steps` holds in any case."""
    horizon: Any = 1.0
    """The share of each series to fit, from its start."""
    segment: Any = 0
    """Multiple shooting: go on from the measured state after this many intervals. 0 is never."""
    implicit: Any = True
    """Whether a stiff solve is worth the implicit method, which takes seconds to compile."""
    stride: float = 1
    """How many times as long as in `simulate` a step may be, in a model that depends on time."""

    def take(self, rows: np.ndarray | slice) -> "SolveEffort":
        """The effort at some of the points."""
        return SolveEffort._make(np.asarray(v)[rows] if np.ndim(v) else v for v in self)


def steps_allowed(step_factor: np.ndarray, max_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The steps allowed in all, and those added with each interval."""
    return (
        np.minimum(step_factor * _STEPS, max_steps),
        np.minimum(step_factor * _STEPS_PER_INTERVAL, _MOST_STEPS_PER_INTERVAL),
    )
