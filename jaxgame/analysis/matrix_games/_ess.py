"""Whether a symmetric Nash equilibrium x is an evolutionarily stable strategy.

It is if z·Az < 0 for every z = y - x, where y is another best reply to x. Those z make a cone: they
sum to zero, and have any sign within the support of x, and none below zero on the other best
replies. Eliminating the first part leaves a form that must be *strictly copositive*: positive on
the whole orthant. To ask for a definite form there, as is often done, loses some ESSs.
"""

import numpy as np
from jaxtyping import Bool

from jaxgame.analysis.matrix_games._arithmetic import Numbers, Referee, quotient
from jaxgame.analysis.matrix_games._cone import Wanted, extreme_rays


def is_ess(
    payoffs: Numbers,
    support: Bool[np.ndarray, " strategy"],
    best: Bool[np.ndarray, " strategy"],
    referee: Referee,
) -> Bool[np.ndarray, " game"]:
    """For games whose equilibrium has this support and these best replies."""
    order = np.concatenate([np.flatnonzero(support), np.flatnonzero(best & ~support)])
    among = payoffs[np.ix_(order, order)]
    # The first strategy takes up the sum of z. What is left is -2 z·Az in the others.
    form = among[1:, :1] + among[:1, 1:] - among[1:, 1:] - among[0, 0]
    form = form + form.swapaxes(0, 1)

    # Bareiss's elimination, in which whole numbers stay whole. Each pivot must be positive.
    stable, left = np.zeros(len(referee.places), bool), np.arange(len(referee.places))
    last_pivot = np.ones_like(among[0, 0])
    for _ in range(support.sum() - 1):
        positive = referee.among(left).signs(form[0, 0]) > 0
        left, form, last_pivot = left[positive], form[..., positive], last_pivot[..., positive]
        if not len(left):
            return stable
        rest = form[1:, 1:] * form[0, 0] - form[1:, :1] * form[:1, 1:]
        form, last_pivot = quotient(rest, last_pivot), form[0, 0]
    stable[left] = _is_strictly_copositive(form, referee.among(left)) if len(form) else True
    return stable


def _is_strictly_copositive(form: Numbers, referee: Referee) -> Bool[np.ndarray, " game"]:
    """Whether z·Mz > 0 for every z >= 0 but 0.

    If not, its least value on the simplex is some -λ <= 0. The conditions for that minimum are
    M z + λ >= 0, with equality where z is not 0: a complementary ray of that cone.
    """
    copositive = (referee.signs(form[np.diag_indices(len(form))]) > 0).all(0)
    if len(form) > 1 and len(left := np.flatnonzero(copositive)):
        for rays in extreme_rays(form[..., left], referee.among(left), Wanted(complementary=True)):
            copositive[left[rays.games]] = not len(rays.z)
    return copositive
