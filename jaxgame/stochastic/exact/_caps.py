"""Raising the caps until they no longer matter, and the error that they leave.

The caps must stop almost no jumps, hold every mode that could move the answer, and be so high that
raising them all changes nothing. No one of the three is enough: in the valley between two modes,
the first and the last are both met.
"""

from collections.abc import Callable

import numpy as np

from jaxgame.models._jump import JumpModel
from jaxgame.stochastic.exact._far_modes import FarModes
from jaxgame.stochastic.exact._markov_chain import (
    FAR_TOO_LOW,
    LARGE_RISE,
    TINY,
    Chain,
    Crowding,
    Lattice,
    Solved,
)

# A cap is too low while it stops more than this share of `rtol` of the jumps, and so it is while a
# mode beyond it could cause that much error.
_CROWDED = 0.1
# A rise aims this far below that share, since a mean feels the tail more than the jumps do.
_AIM = 0.1
# The factor by which all caps rise, to see what that changes.
_CONFIRMING_RISE = 1.1
# A relative change as small as this may be rounding alone, and says nothing of the tail.
_ROUNDING = 1e-13
# The sum of the changes still to come is an extrapolation, so it is taken twice.
_SAFETY = 2.0


def converge(
    lattice: Lattice,
    model: JumpModel,
    x0: np.ndarray,
    solve: Callable[[Chain], Solved],
    rtol: float,
) -> tuple[Chain, Solved, float]:
    """The last chain, its answer, and the relative error of that answer."""
    far, allowed = FarModes(lattice, model, x0), _CROWDED * rtol
    caps, before, last_change = lattice.first_caps(x0), None, 0.0
    while True:
        with far.blamed():
            chain = lattice.chain(model, x0, caps)
            solved = solve(chain)
        if not chain.blocked.any():
            return chain, solved, 0.0

        if (solved.crowding.share > allowed).any():
            raised = _uncrowded(caps, solved.crowding, allowed)
            if far.on_line and solved.crowding.share.max() == 1:  # Go where the drift leads.
                for nearest in far.outside(chain, caps, solved)[:1]:
                    raised = np.maximum(raised, far.towards(nearest, caps))
            caps, before, last_change = raised, None, 0.0
            continue

        raised = np.ceil(caps * _CONFIRMING_RISE) + 1 + abs(lattice.changes).max()
        left_out, mode = far.left_out(chain, caps, solved, allowed)
        if mode is not None:
            # A small error may go with a small rise, which lowers the chance to get to the mode.
            caps = far.pursue(mode, caps, solved) if left_out > FAR_TOO_LOW else raised
            before, last_change = None, 0.0
            continue

        if before is not None:
            change = _change(before.values, solved.values)
            widest = max(change, _change(before.variances, solved.variances))
            error = left_out + max(change, _still_to_come(widest, last_change, before, solved))
            if error <= rtol:
                return chain, solved._replace(escaping=far.escaping(solved)), float(error)
            last_change = widest
        caps, before = raised, solved


def _uncrowded(caps: np.ndarray, crowding: Crowding, allowed: float) -> np.ndarray:
    """Caps that would stop few enough jumps if each tail fell on as it does; or a large rise."""
    share, fall = crowding
    with np.errstate(all="ignore"):
        needed = np.log(share / (_AIM * allowed)) / fall
    rise = np.where(share > _AIM * allowed, np.minimum(needed, (LARGE_RISE - 1) * caps + 2), 0)
    # Otherwise the cap on the sum would stop the jumps that the others have just let through.
    rise[-1] = rise.max()
    return np.ceil(caps + rise)


def _still_to_come(change: float, last_change: float, before: Solved, solved: Solved) -> float:
    """The sum of the changes that all further rises would make, if they fall geometrically.

    Under a heavy tail they fall slowly, and add up to many times the last.
    """
    if change < _ROUNDING:
        return change
    if last_change:
        ratio = change / last_change
    else:
        # Under a power law, a variance's tail falls more slowly than the crowding, by three powers.
        ratio = solved.crowding.share.max() / max(before.crowding.share.max(), TINY)
        ratio *= _CONFIRMING_RISE**3
    return _SAFETY * change * ratio / (1 - ratio) if ratio < 1 else np.inf


def _change(old: np.ndarray, new: np.ndarray) -> float:
    """The largest relative difference. Equal infinities and NaNs count as none."""
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    with np.errstate(invalid="ignore"):
        change = abs(old - new)[differ] / np.maximum(abs(old), abs(new))[differ]
    return float(np.nan_to_num(change, nan=1.0).max(initial=0))
