"""Whether an edge is invariant: whether a state that is exactly on it stays there.

The rule is that the state's rate of change vanishes on the edge. An edge at zero can be probed
exactly, and `vanishes_on_edge` judges the probes. A sum of shares cannot be made exactly 1, so for
that edge `vanishes_towards_edge` judges the limit. Each caller picks the probes that fit its
question: a run probes beside its start, and continuation over its whole range of parameters.
"""

from typing import Any

# Room for the curvature of the rate, and for rounding in a sum of a few shares.
_MARGIN = 4


def vanishes_on_edge(rates: Any) -> Any:
    """Whether a state's rate is exactly zero at each probe that lies on its edge.

    `rates` is a NumPy or JAX array, with the probes along its first axis. A probe where the model
    is undefined has no say, but at least one must be defined.
    """
    zero, defined = rates == 0, abs(rates) < float("inf")
    return zero.any(0) & (zero | ~defined).all(0)


def vanishes_towards_edge(rate: Any, slope: Any, gap: Any, eps: float) -> Any:
    """Whether a rate at the distance `gap` from an edge extrapolates to zero there.

    With `slope` its derivative across the edge, such a rate is about gap * slope:

        |rate| <= 4 (|gap| + 4 eps) |slope|.
    """
    return abs(rate) <= _MARGIN * (abs(gap) + _MARGIN * eps) * abs(slope)
