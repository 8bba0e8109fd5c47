"""Chains on a line that step to a neighbour, solved in logarithms so that nothing overflows."""

import numpy as np


def _add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """log(exp(a) + exp(b)), also for complex numbers that carry a derivative."""
    high, low = np.where(a.real > b.real, a, b), np.where(a.real > b.real, b, a)
    return high + np.log1p(np.exp(low - high))


def _running_sum(logs: np.ndarray) -> np.ndarray:
    """The logarithms of the cumulative sums of exp(logs)."""
    if not np.iscomplexobj(logs):
        return np.logaddexp.accumulate(logs)
    sums = logs.copy()
    for shift in 2 ** np.arange(len(logs).bit_length()):
        sums[shift:] = _add(sums[shift:], sums[:-shift])
    return sums


def absorption(log_up: np.ndarray, log_down: np.ndarray, start: int) -> np.ndarray:
    """The logarithms of: the chance to end at the top, at the bottom, and the mean time.

    The rates are those of the states 1, ..., m between the absorbing ends 0 and m + 1. The chain
    is a row of resistors, whose sums below and above a state give the chances from it.
    """
    resistance = np.concatenate([[0], np.cumsum(log_down - log_up)])
    below = _running_sum(resistance)
    above = _running_sum(resistance[::-1])[::-1]
    states = np.arange(1, len(resistance))
    spent = below[np.minimum(states, start) - 1] + above[np.maximum(states, start)]
    time = _running_sum(spent - resistance[1:] - log_up)[-1]
    whole = _add(below[start - 1], above[start])
    return np.array([below[start - 1], above[start], time]) - whole


def balance(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """The stationary distribution, given the rates up and down across each link."""
    logs = np.concatenate([[0], np.cumsum(np.log(up) - np.log(down))])
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
