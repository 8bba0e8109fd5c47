"""Signs that the quick search has listed a false root or missed a true one.

They only send a point to the thorough search, so a false alarm costs time and nothing else.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxgame.analysis.equilibria._faces import Face, count_faces, dimension
from jaxgame.analysis.equilibria._newton_step import TRICKLE
from jaxgame.analysis.equilibria._spectrum import RootKind, Slopes
from jaxgame.analysis.equilibria._verdict import Verdicts
from jaxgame.models._space import Kind, Space, bounded_above, kinds

# Beside a number near 1, a type or a rate below this may be nothing but rounding.
_LOST_BESIDE_ONE = 1e-13
# An eigenvalue below this part of the largest is taken for zero.
_NEARLY_SINGULAR = 1e-4


def has_trickle(face: Face, x: np.ndarray, found: Slopes) -> Bool[np.ndarray, " root"]:
    """Whether an absent type has an inflow that the quick search let pass."""
    trickles = np.zeros(len(x), bool)
    for state in np.flatnonzero(~face.free) if found.velocity is not None else ():
        inflow = np.abs(found.velocity[:, state])
        trickles |= (inflow > 0) & (inflow <= 2 * TRICKLE) & (x[:, state] == 0)
    return trickles


def may_be_false(
    space: Space, face: Face, x: np.ndarray, verdicts: Verdicts
) -> Bool[np.ndarray, " root"]:
    """Whether each root is degenerate or tiny, as rounding's roots and their neighbours are."""
    if not dimension(space, face):  # A corner is exact.
        return np.zeros(len(x), bool)
    # NumPy is slow to reduce a short last axis, so the roots are the last axis here.
    sizes = np.abs(verdicts.eigenvalues.T, order="C")
    least, largest = sizes.min(0), sizes.max(0)
    false = (least <= _NEARLY_SINGULAR * largest) & (verdicts.kind >= RootKind.NON_HYPERBOLIC)
    for state in np.flatnonzero(face.free & (kinds(space) != Kind.REAL)):
        false |= x[:, state] < _LOST_BESIDE_ONE
    return false | (least < _LOST_BESIDE_ONE)


def index_test_applies(space: Space, table: Face, box: Float[np.ndarray, "state 2"]) -> bool:
    """Whether the search covers the whole of a space of populations."""
    return covers_a_population(space, box) and len(table.free) == count_faces(space)


def covers_a_population(space: Space, box: Float[np.ndarray, "state 2"]) -> bool:
    """Whether no state is real, and the box leaves nothing out."""
    return bool(np.isinf(box).all() and Kind.REAL not in kinds(space))


def index_must_hold(space: Space, jumps: bool) -> bool:
    """Whether a failed index test means that a root is missing, and not that numbers grow for ever.

    Shares cannot grow so. For a field that jumps, a missing root is by far the likelier.
    """
    return jumps or bool(bounded_above(space).all())


def index(
    face: Face, verdicts: Verdicts, hyperbolic: Bool[np.ndarray, " root"] | None = None
) -> Float[np.ndarray, " root"]:
    """The sign of det(-J) for a root that no type can invade, and 0 for one that some type can.

    In a bounded population these sum to 1 (Hofbauer's index theorem). A degenerate root has no
    sign, and its NaN excuses the point from that test.
    """
    growing = np.greater(verdicts.eigenvalues.real.T, 0, order="C")
    invaded = np.zeros(len(verdicts.kind), bool)
    for state in (absent := np.flatnonzero(~face.free)):
        invaded |= verdicts.jacobian[:, state, state] >= 0
    hyperbolic = verdicts.kind < RootKind.NON_HYPERBOLIC if hyperbolic is None else hyperbolic
    if len(absent) > 1:  # Life stages may invade together, though none does alone.
        rows = np.flatnonzero(hyperbolic & ~invaded & growing.any(0))
        block = verdicts.jacobian[np.ix_(rows, absent, absent)]
        fed = (block > 0).any((1, 2))
        invaded[rows[fed]] = (np.linalg.eigvals(block[fed]).real > 0).any(1)
    odd = np.logical_xor.reduce(growing, axis=0)
    return np.where(hyperbolic, (1 - 2.0 * odd) * ~invaded, np.nan)
