"""The one rule for "the same attractor", and the grouping of runs by it.

Two attractors are the same if they have the same outcome and survivors, and for each survivor
the least, greatest and mean values agree to

    accuracy.size * |x| + accuracy.extent * (x_max - x_min),

and, for cycles, the periods agree to `accuracy.period`. The mean alone would not do: the nested
cycles of a symmetric model share their mean, and may share their period.

The rule is one, but how well the numbers are known depends on the method that found them. Each
method has its `Accuracy` here.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgame.common._status import Outcome

Description = Mapping[str, np.ndarray]
"""The variables of `Attractor` named in `DESCRIPTION`, with any leading axes."""

DESCRIPTION = ("outcome", "survives", "x_min", "x_max", "x_mean", "period")
_PLACE = ("x_min", "x_max", "x_mean")
# What `group` gives a run that has no outcome, and one whose attractor is past its limit.
UNKNOWN, TOO_MANY = -1, -2
# What `Basins` gives a run that ends on something that does not attract, such as a saddle.
NO_ATTRACTOR = -3


class Accuracy(NamedTuple):
    """By how much two computations of one attractor may differ."""

    size: float
    """As a part of the state's value."""
    extent: float
    """As a part of the state's range over the attractor."""
    period: float
    """As a part of the period."""


# Far wider than the solver's error, since beside a bifurcation a run is labelled while it still
# creeps towards its attractor. Tighter splits one attractor in two; wider joins neighbours.
OF_RUNS = Accuracy(size=1e-3, extent=0.02, period=0.01)
# A finite stretch of chaos gives rough means, and seldom reaches the attractor's extremes.
OF_IRREGULAR_RUNS = OF_RUNS._replace(extent=0.25)
# Newton's method has converged on these, so the two cycles beside a fold can be told apart.
OF_SOLVED_CYCLES = Accuracy(size=0.0, extent=1e-4, period=1e-5)
# A state below this part of the largest is zero but for rounding, and has no digits to compare.
_NEGLIGIBLE = 1e-9


def same_place(a: Description, b: Description, accuracy: Accuracy, slack: Any = 0.0) -> np.ndarray:
    """For each state, whether its range and mean agree, or differ by at most `slack` more."""
    size = np.fmax(*(np.fmax(abs(r["x_min"]), abs(r["x_max"])) for r in (a, b)))
    with np.errstate(invalid="ignore"):
        extent = np.fmax(*(r["x_max"] - r["x_min"] for r in (a, b)))
        allowed = accuracy.size * size + accuracy.extent * extent
        allowed += slack + _NEGLIGIBLE * size.max(-1, keepdims=True)
        return np.logical_and.reduce([abs(a[name] - b[name]) <= allowed for name in _PLACE])


def same_period(a: Description, b: Description, accuracy: Accuracy) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return abs(a["period"] - b["period"]) <= accuracy.period * a["period"]


def same_cycle(one: Any, other: Any, accuracy: Accuracy = OF_SOLVED_CYCLES) -> bool:
    """Whether two periodic orbits are one. Each has `x` (time, state), `x_mean` and `period`."""
    a, b = (
        {"x_min": c.x.min(0), "x_max": c.x.max(0), "x_mean": c.x_mean, "period": c.period}
        for c in (one, other)
    )
    return bool(same_place(a, b, accuracy).all() and same_period(a, b, accuracy))


def same_attractor(a: Description, b: Description, slack: np.ndarray | None = None) -> np.ndarray:
    """Whether two runs of `Attractor` ended on the same attractor.

    With `slack`, each state may differ by that much more, and survive at that level in one alone.
    """
    outcome = a["outcome"]
    irregular = (outcome == Outcome.IRREGULAR)[..., None]
    accuracy = Accuracy._make(
        np.where(irregular, rough, usual)
        for rough, usual in zip(OF_IRREGULAR_RUNS, OF_RUNS, strict=True)
    )
    agrees = same_place(a, b, accuracy, 0.0 if slack is None else slack)
    in_place = (agrees | ~a["survives"]).all(-1)
    in_time = (outcome != Outcome.CYCLE) | same_period(a, b, OF_RUNS)
    # Each start has a neutral orbit of its own, and a heteroclinic cycle has no mean. So those
    # with the same survivors count as one.
    has_place = np.isin(outcome, (Outcome.EQUILIBRIUM, Outcome.CYCLE, Outcome.IRREGULAR))
    has_survivors = outcome < Outcome.EXTINCT
    same_survivors = ((a["survives"] == b["survives"]) | (agrees & (slack is not None))).all(-1)
    return (
        (outcome == b["outcome"])
        & (same_survivors | ~has_survivors)
        & ((in_place & in_time) | ~has_place)
    )


def group(runs: Description, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the attractors among the runs of each point, which are indexed (point, run).

    This is leader clustering: the first run without a number starts a group, and takes in all
    the others that match it.

    Returns:
        Each run's attractor, or `UNKNOWN` or `TOO_MANY`; and for each of `most` attractors, by
        falling share, the first run that reached it, or -1.
    """
    outcome = runs["outcome"]
    known = (outcome >= Outcome.EQUILIBRIUM) & (outcome < Outcome.UNRESOLVED)
    number = np.where(known, TOO_MANY, UNKNOWN)
    firsts, counts = np.full((len(outcome), most), -1), np.zeros((len(outcome), most), int)
    for k in range(most):
        waiting = number == TOO_MANY
        rows = np.flatnonzero(waiting.any(1))
        if not len(rows):
            break
        first = waiting[rows].argmax(1)
        leader = {name: runs[name][rows, first, None] for name in DESCRIPTION}
        others = {name: runs[name][rows] for name in DESCRIPTION}
        joins = waiting[rows] & same_attractor(leader, others)
        joins[np.arange(len(rows)), first] = True  # NaN does not match itself.
        number[rows] = np.where(joins, k, number[rows])
        firsts[rows, k], counts[rows, k] = first, joins.sum(1)
    order = np.argsort(-counts, axis=1, kind="stable")
    rank = np.take_along_axis(order.argsort(1), number.clip(0), 1)
    return np.where(number < 0, number, rank), np.take_along_axis(firsts, order, 1)
