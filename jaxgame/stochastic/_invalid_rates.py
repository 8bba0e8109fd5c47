"""Rates that no process can have."""

from typing import Any

import jax
import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.models._jump import JumpModel
from jaxgame.models._tracing import depends_on_time

BOUND_ROUNDING = 1e-12
"""A sum of rates may pass a bound that is exact on paper by this share."""
BOUND_RULE = "`bound(x, p)` must be at least the sum of the rates at the counts x, at every time."
# A bound is tried at so many times. Without an end, they span these powers of ten.
_TRIAL_TIMES = 4096
_POWERS = (-6, 9)


class InvalidRate(InputError):
    """A rate that no process can have."""


def bad_rates(counts: np.ndarray, rates: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Which rates are negative or not finite, or would take a count below zero."""
    bad = ~((rates >= 0) & (rates < np.inf))
    for r, change in enumerate(changes):
        bad[..., r] |= (rates[..., r] > 0) & (counts + change < 0).any(-1)
    return bad


def check_rates(model: JumpModel, counts: np.ndarray, rates: np.ndarray) -> None:
    """Raise `InvalidRate` for the first bad rate among some states."""
    for state, r in np.argwhere(bad_rates(counts, rates, model.changes))[:1]:
        rate = rates[state, r]
        rule = "It would take a count below zero, so its rate must be zero there"
        rule = rule if 0 < rate < np.inf else "A rate must be finite and cannot be negative"
        raise InvalidRate(
            f"Reaction {r}, which adds {model.changes[r].tolist()}, has the rate {rate:g} "
            f"at {_place(model, counts[state])}. {rule}."
        )


def broken_bound(model: JumpModel, counts: np.ndarray, end: float) -> str | None:
    """How the rates at these counts pass the model's bound before `end`, if they are seen to.

    Runs try a bound only as often as it draws events, so one that is far too low needs this look.
    """
    if not model._has_bound or not depends_on_time(model):
        return None
    # The golden ratio's multiples fill the span evenly, and keep step with no period.
    shares = np.arange(_TRIAL_TIMES) * (np.sqrt(5) - 1) / 2 % 1
    ts = shares * end if end < np.inf else 10 ** np.interp(shares, (0, 1), _POWERS)

    @jax.jit
    def sums_and_bound(ts: Any, x: Any) -> Any:
        return jax.vmap(lambda t: model.rates(t, x).sum())(ts), model._bound(x)

    sums, bound = map(np.asarray, sums_and_bound(ts, counts))
    worst = np.argmax(np.nan_to_num(sums))
    if sums[worst] <= bound * (1 + BOUND_ROUNDING):
        return None
    return (
        f"At {_place(model, counts)}, the sum of the rates is {sums[worst]:g} at "
        f"t = {ts[worst]:g}, which is above its `bound` of {bound:g}. {BOUND_RULE}"
    )


def _place(model: JumpModel, counts: np.ndarray) -> str:
    return ", ".join(f"{s} = {x:g}" for s, x in zip(model.states, counts, strict=True))
