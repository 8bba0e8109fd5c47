"""A minimum at the foot of a cliff in the loss, where its slope is not zero.

The loss jumps wherever an event's time meets one of the data's. Descent stops there, but cannot
tell that from being stuck. A mere crease, as a lag makes, it follows by itself.
"""

import numpy as np

from jaxgame.fitting._levenberg_marquardt import Descent, descend
from jaxgame.fitting.problem._effort import PERSISTENT, SolveEffort
from jaxgame.fitting.uncertainty._optimum import Optimum

# Each parameter is tried this many standard errors to either side, but no farther than this in z.
_ASIDE, _FARTHEST = 0.1, 0.05
# That takes three refits for each, which a large fit that is truly stuck should not wait for.
_MOST_TRIED = 24


def on_corner(optimum: Optimum, slack: float) -> Descent | None:
    """The minimum, if holding one parameter leaves a smooth one that is worse to both sides.

    `slack` is the most by which the loss may seem able to fall at a minimum.
    """
    problem = optimum.problem
    error = np.sqrt(optimum.covariance.diagonal())[: problem.unknowns.shared]
    which = np.flatnonzero(error > 0)
    if not 0 < len(which) <= _MOST_TRIED:
        return None
    change = np.outer(np.minimum(_ASIDE * error[which], _FARTHEST), [0, -1, 1]).ravel()
    held = np.repeat(which, 3)
    found = descend(
        problem,
        optimum.along(held, change),
        SolveEffort(step_factor=PERSISTENT, implicit=False),
        iterations=12,
        enough=1e-10,
        pinned=held[:, None] == np.arange(len(optimum.z)),
    )
    loss, gain = found.loss.reshape(-1, 3), found.gain.reshape(-1, 3)
    is_least = (np.isfinite(loss) & (gain <= slack)).all(axis=1) & (loss.argmin(axis=1) == 0)
    if not is_least.any():
        return None
    row = 3 * np.where(is_least, loss[:, 0], np.inf).argmin()
    return Descent(*(part[[row]] for part in found))
