"""Whether a direction in which the derivatives vanish is flat for a finite change too.

A derivative also vanishes on a step of a staircase, on a plateau that ends further on, and where
two parameters meet by symmetry. The data may well say something of those.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.fitting._levenberg_marquardt import Descent, descend
from jaxgame.fitting.problem._effort import PERSISTENT, SolveEffort
from jaxgame.fitting.uncertainty._optimum import Optimum

# The changes in z that are tried, to either side. One parameter alone is tried from a few percent
# to any size, since its plateau may be wide. A combination is curved, so is followed a short way.
_ALONE = np.outer(np.geomspace(0.03, 32, 20), [1, -1]).ravel()
_COMBINED = np.array([0.3, -0.3])
# A change has an effect if the loss between the two sets of predictions is above this share of the
# signal. That is a difference of one part in 100,000: far above the solver's error.
_NO_EFFECT = 1e-10


class Effects(NamedTuple):
    """What finite changes did, for each direction of `Optimum.flat`."""

    is_flat: Bool[np.ndarray, " direction"]
    nearest: Float[np.ndarray, "direction unknown"]
    """For one parameter alone, the z of the least change that had an effect."""
    refits: list[Descent]
    """The best fits with one such parameter held at each change that had an effect."""


def effects(optimum: Optimum) -> Effects:
    """Try each direction, with the fit's own predictions in place of the data."""
    problem, effort = optimum.problem, SolveEffort(step_factor=PERSISTENT, implicit=False)
    count, refits = len(optimum.flat), []
    is_flat, nearest = np.ones(count, bool), np.tile(optimum.z, (count, 1))
    own = problem.noise.expected(optimum.predicted, problem.targets)
    for k, direction in enumerate(optimum.flat):
        is_alone, lead = np.count_nonzero(direction) == 1, abs(direction).argmax()
        steps = _ALONE if is_alone else _COMBINED
        z = np.clip(optimum.z + np.outer(steps, direction / direction[lead]), *problem.unknowns.box)
        z = z[z[:, lead] != optimum.z[lead]]
        pinned = np.broadcast_to(np.arange(z.shape[1]) == lead, z.shape)
        if not len(z):
            continue
        if is_alone:
            # A solve that fails shows nothing: a parameter without effect may still overflow.
            mu = problem.predict(z, effort)[0]
            with np.errstate(all="ignore"):
                change = (mu - optimum.predicted) * problem.noise.working(optimum.predicted, own)[1]
                apart = np.where(np.isfinite(own), change**2, 0).sum(axis=(1, 2, 3))
            if (matters := apart > _NO_EFFECT * problem.signal).any():
                is_flat[k], nearest[k] = False, z[matters.argmax()]
                z, pinned = z[matters], pinned[matters]
                refits.append(
                    descend(problem, z, effort, iterations=12, enough=1e-3, pinned=pinned)
                )
        else:
            # One is held at its new value, and the others make up for it if they can.
            targets = np.broadcast_to(own, (len(z), *own.shape))
            found = descend(
                problem, z, effort, iterations=30, enough=1e-3, targets=targets, pinned=pinned
            )
            settled = problem.local(optimum.z[None], effort, own[None]).loss[0]
            tried = found.loss[np.isfinite(found.loss)]
            is_flat[k] = not len(tried) or tried.min() - settled <= _NO_EFFECT * problem.signal
    return Effects(is_flat, nearest, refits)
