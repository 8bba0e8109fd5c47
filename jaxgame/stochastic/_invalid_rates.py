"""Rates that no process can have."""

import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.models._jump import JumpModel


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
        place = ", ".join(f"{s} = {x:g}" for s, x in zip(model.states, counts[state], strict=True))
        rule = "It would take a count below zero, so its rate must be zero there"
        rule = rule if 0 < rate < np.inf else "A rate must be finite and cannot be negative"
        raise InvalidRate(
            f"Reaction {r}, which adds {model.changes[r].tolist()}, has the rate {rate:g} "
            f"at {place}. {rule}."
        )
