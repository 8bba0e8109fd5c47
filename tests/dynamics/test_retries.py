"""The table of retries, and its use on many points at once."""

import numpy as np
import pytest

from jaxgame import Status
from jaxgame.dynamics._retries import Attempt, Retries
from jaxgame.dynamics._step_control import NEEDS_LOGARITHMS, STIFF
from jaxgame.measures._passes import run_with_retries

ALL = Retries(roots=True, plain=True, trials=(10, 80), max_steps=1000)


def test_every_sequence_of_failures_ends():
    attempts = {ALL.first}
    for _ in range(10):
        codes = (*Status, STIFF, NEEDS_LOGARITHMS)
        attempts = {ALL.after(attempt, code) for attempt in attempts for code in codes} - {None}
    assert not attempts


@pytest.mark.parametrize(
    ("max_steps", "budgets"), [(10, [10]), (50, [10, 80]), (1000, [10, 80, np.inf])]
)
def test_trials_grow_until_one_holds_the_users_limit(max_steps, budgets):
    retries = Retries(trials=(10, 80), max_steps=max_steps)
    attempts = [retries.first]
    while following := retries.after(attempts[-1], Status.MAX_STEPS):
        attempts.append(following)
    assert [attempt.steps for attempt in attempts] == budgets


def test_each_point_gets_the_attempts_that_it_needs_and_no_others():
    stories = [
        [Status.OK],
        [NEEDS_LOGARITHMS, STIFF, Status.OK],
        [Status.LEFT_SPACE, STIFF, Status.LEFT_SPACE],
        [Status.DIVERGED],
    ]
    tried = [[] for _ in stories]

    def run(attempt, points):
        for point in points:
            tried[point].append(attempt)
        return {"status": np.array([stories[p][len(tried[p]) - 1] for p in points])}

    retries = Retries(roots=True, plain=True)
    found = run_with_retries(run, retries, retries.first, np.arange(4))
    assert found["status"].tolist() == [story[-1] for story in stories]
    assert [attempts[1:] for attempts in tried] == [
        [],
        [Attempt(), Attempt(implicit=True)],
        [Attempt(plain=True), Attempt(plain=True, implicit=True)],
        [],
    ]
