"""The heteroclinic test, on laps that follow the linear map T' = ratio * T + 100 of saddles."""

import numpy as np
import pytest

from jaxgame.analysis.attractors import _heteroclinic_test as heteroclinic
from jaxgame.analysis.attractors._closure_test import Return
from jaxgame.analysis.attractors._position import Box, Metric

METRIC = Metric(np.zeros(1, bool), np.ones(1, bool), units=np.ones(1), peak=np.zeros(1))
NONE = np.array([False])


def passes(ratio, deepest=np.inf, drift=0.0):
    """A lap dips by as many e-folds as it lasts, and its top moves by `drift`."""
    last, t, duration = heteroclinic.LastLap.unset(np.zeros(1)), 0.0, 1.0
    for k in range(12):
        duration = ratio * duration + 100
        t += duration
        lap = Box(np.array([-min(duration, deepest)]), np.array([k * drift]))
        last, passed = heteroclinic.follow(last, Return(t, np.zeros(1), lap), METRIC)
        if passed:
            return True
    return False


@pytest.mark.parametrize(("ratio", "expected"), [(0.5, False), (0.99, False), (1, True), (2, True)])
def test_laps_pass_just_if_their_duration_has_no_limit(ratio, expected):
    assert passes(ratio) == expected


def test_dips_that_have_a_floor_and_peaks_that_move_do_not_pass():
    assert not passes(2, deepest=200) and not passes(2, deepest=300)
    assert not passes(2, drift=0.1)


def test_a_lap_slows_if_its_increase_is_positive_and_no_less_than_the_last():
    assert heteroclinic.is_slowing(100, 10, 10)
    assert not heteroclinic.is_slowing(100, 9.9, 10) and not heteroclinic.is_slowing(100, 0, 0)


def test_a_fading_type_need_not_keep_its_peak_and_its_dips_do_not_count():
    drift, lap, last = np.array([-1.0]), Box(np.array([-400.0]), 0), Box(np.array([-300.0]), 0)
    assert heteroclinic.keeps_its_peaks(drift, ~NONE)
    assert not heteroclinic.keeps_its_peaks(drift, NONE)
    assert heteroclinic.dips_ever_deeper(lap, last, NONE, METRIC)
    assert not heteroclinic.dips_ever_deeper(lap, last, ~NONE, METRIC)
