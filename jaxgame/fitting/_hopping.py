"""Carry the best points of a search over the cliffs that events put in the loss.

The loss jumps wherever an event passes a time of the data. No derivative sees that, so descent
ends at the foot of a cliff, and may even lead away from the event's true time. A *hop* moves a few
parameters at random, fits the others, and then fits all (basin hopping).
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxgame.fitting._levenberg_marquardt import FINALISTS, Descent, descend, put
from jaxgame.fitting.problem._effort import SolveEffort
from jaxgame.fitting.problem._stack import Stack
from jaxgame.fitting.problem._unknowns import Unknowns

# Each finalist tries this many hops in a round. The rounds end when so many in a row have lowered
# the least loss by less than one variance of the noise.
_HOPS, _QUIET_ROUNDS, _MOST_ROUNDS = 16, 5, 30
# A hop moves one parameter and on average this many more, by between these lengths in z.
_ALSO_MOVED, _SCALES = 0.5, (0.02, 1)


def hop(
    stack: Stack, ended: Descent, effort: SolveEffort, seed: int, report: Callable[[], None]
) -> None:
    """Improve `ended`, which is over (problem, start), in place. `effort` is for each problem."""
    which, count = np.arange(len(stack.problems)), min(FINALISTS, ended.loss.shape[1])
    rng, quiet = np.random.default_rng(seed), np.zeros(len(which))
    values = np.array([problem.count for problem in stack.problems])
    for _ in range(_MOST_ROUNDS):
        leaders = np.repeat(which, count), np.argsort(ended.loss[which])[:, :count].ravel()
        stack, before = stack.owned_by(np.repeat(leaders[0], _HOPS)), ended.loss[leaders]
        # All problems hop alike, so that each does as it would alone.
        changes = np.tile(_changes(count * _HOPS, stack.problems[0].unknowns, rng), (len(which), 1))
        z = np.clip(np.repeat(ended.z[leaders], _HOPS, axis=0) + changes, *stack.box)
        own = effort.take(stack.owner)
        z = descend(stack, z, own, iterations=4, enough=1e-3, pinned=changes != 0).z
        found = descend(stack, z, own, iterations=8, enough=1e-6)
        rows = np.arange(0, len(z), _HOPS) + found.loss.reshape(-1, _HOPS).argmin(axis=1)
        better = found.loss[rows] < before
        put(ended, tuple(a[better] for a in leaders), [part[rows[better]] for part in found])
        report()
        gained = ended.loss[which].min(axis=1) < before[::count] * (1 - 1 / values[which])
        quiet[which] = np.where(gained, 0, quiet[which] + 1)
        if not len(which := which[quiet[which] < _QUIET_ROUNDS]):
            break


def _changes(
    count: int, unknowns: Unknowns, rng: np.random.Generator
) -> Float[np.ndarray, "hop unknown"]:
    """Each is in one or a few of the model's parameters, and they are of every scale."""
    size, shared = len(unknowns.names), unknowns.shared or len(unknowns.names)
    moved = np.zeros((count, size), bool)
    moved[:, :shared] = rng.random((count, shared)) < _ALSO_MOVED / shared
    moved[np.arange(count), rng.permutation(max(count, shared))[:count] % shared] = True
    low, high = np.log(_SCALES)
    scale = np.exp(rng.uniform(low, high, (count, 1)))
    return moved * scale * rng.normal(size=moved.shape)
