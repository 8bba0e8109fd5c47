"""What a check finds."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from experiments.collection.study import Study

_EXAMPLES = 3


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Each point that was asked about is undecided, unchecked or compared.

    Attributes:
        undecided: Points at which jaxgame gave a status or an error in place of an answer.
        unchecked: Points with an answer, but nothing to hold it against.
        wrong: The compared points that failed.
        transient: The wrong ones at which chaos ends if it is given more steps.
        examples: A few points of each kind of failure, in words.
    """

    compared: int = 0
    wrong: int = 0
    undecided: int = 0
    unchecked: int = 0
    transient: int = 0
    examples: tuple[str, ...] = ()


def judge(
    study: Study,
    at: np.ndarray | list[str],
    decided: ArrayLike,
    faults: Mapping[str, ArrayLike],
    checked: ArrayLike = True,
    transient: ArrayLike = False,
) -> Verdict:
    """Counts the points `at`, given as indices or in words. Each fault marks where it occurs."""
    decided = np.broadcast_to(decided, len(at)).astype(bool)
    compared = decided & np.broadcast_to(checked, len(at)).astype(bool)
    marks = {reason: compared & np.asarray(where, bool) for reason, where in faults.items()}

    def describe(point: int | str) -> str:
        if isinstance(point, str):
            return point
        start = "" if study.entry.kind == "reactions" else f", x0={study.starts[point].tolist()}"
        return f"{study.entry.parameter}={float(study.values[point])!r}{start}"

    examples = [
        f"{reason} ({where.sum()}): {describe(at[k])}"
        for reason, where in (marks | {"undecided": ~decided}).items()
        for k in np.flatnonzero(where)[:_EXAMPLES]
    ]
    wrong = np.any(list(marks.values()), axis=0)
    counts = (compared, wrong, ~decided, decided & ~compared, wrong & transient)
    return Verdict(*(int(np.sum(where)) for where in counts), tuple(examples))


def differs(got: ArrayLike, expected: ArrayLike, tolerance: ArrayLike) -> np.ndarray:
    """For each point, whether any number is off. NaN is off, unless nothing is expected there."""
    off = ~(np.abs(np.subtract(got, expected)) <= tolerance) & ~np.isnan(expected)
    return off.any(tuple(range(1, off.ndim)))
