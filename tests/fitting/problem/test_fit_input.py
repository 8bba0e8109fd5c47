"""Mistakes in a fit's data or options are named before anything is compiled."""

import numpy as np
import optax
import pandas as pd
import pytest

import jaxgame as jg

DATA = pd.DataFrame({"day": range(6), "x1": [1, 2, 4, 7, 9, 10], "x2": [1, 2, 3, 3, 2, 2]})


def changed(value, row=3):
    return DATA.assign(x2=DATA.x2.astype(float).mask(DATA.day == row, value))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA[:3], {}, "4 values to fit, but 6 parameters.*`fixed=`"),
        (DATA.rename(columns={"x2": "y"}), {}, r"\['y'\] meet none of the states.*`columns="),
        (DATA[["day", "x1"]].rename(columns={"x1": "n"}), {}, "observe='total'"),
        (changed(-99), {}, "'x2' is -99 at time 3, but cannot be negative"),
        (changed(-1), {"loss": "log_squares"}, "'x2' is -1 at time 3, but cannot be negative"),
        (changed(0), {"loss": "log_squares"}, "'x2' is 0 at time 3, which has no logarithm"),
        (changed(2.5), {"loss": "poisson"}, "needs whole counts"),
        (DATA, {"x0": [1, 0]}, "starts at 0.*Add 'x0' to `free`"),
        (changed(np.nan, row=0), {}, "do not give the start of 'x2'"),
        (DATA, {"free": ["payof"]}, "payoff"),
        (DATA, {"loss": "square"}, "squares"),
        (DATA, {"fixed": ["payoff", "growth"]}, "Nothing is left"),
        (DATA, {"bounds": {"r1": (2, 1)}}, "low below high"),
        (DATA, {"bounds": {"r1": (-2, -1)}}, "nothing of its valid range"),
        (DATA, {"tie": {"r1": "payoff"}}, "Cannot tie"),
        (DATA, {"tie": {"r1": "r2", "r2": "r1"}}, "loop"),
        (DATA, {"schedule": {"r1": "dose"}}, "column 'dose'"),
        (DATA.assign(u=[1, 1, -1, 1, 1, 1]), {"schedule": {"r1": "u"}}, "r1"),
        (DATA, {"x0": [[1, 1], [2, 2]]}, "2 rows for 1 series"),
        (DATA, {"t0": 2}, "values before `t0`"),
        (DATA, {"by": "well"}, "Unknown label 'well'"),
        (DATA, {"shared": "r1"}, "needs `by=`"),
        (DATA, {"by": "series", "shared": "x0"}, "start cannot be shared"),
        (DATA, {"by": "series", "shared": "r1", "free": "r2"}, "not estimated"),
        (DATA, {"by": "series", "free": "payof"}, "payoff"),
        (DATA, {"where": "day"}, "one comparison"),
        (DATA, {"where": "day > 9"}, "No rows are left"),
        (DATA, {"where": "day < soon"}, "holds numbers"),
        (DATA, {"where": {"day": 2.5}}, "Unknown value of day"),
        (DATA, {"blank": [1, 2, 3]}, "one for each of the columns"),
        (DATA, {"scale": 0}, "`scale` is 0"),
        (DATA, {"blank": True, "observe": "frequencies"}, "no blank"),
        (DATA, {"detection_limit": 1, "loss": "poisson"}, "needs the loss"),
        (DATA, {"starts": 0}, "`starts`"),
        (DATA, {"level": 1}, "`level`"),
        (DATA, {"solver": "Euler"}, "does not estimate its error"),
        (DATA, {"optimizer": optax.adam}, "optax optimiser"),
        (DATA, {"observe": lambda m, x: np.sqrt(x)}, "observe"),
    ],
)
def test_the_message_says_what_to_do(blank, data, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit(blank, data, **options)


def test_a_maps_times_must_be_generations():
    growth = jg.Map(lambda t, x, p: p["r"] * x, ("x1", "x2"), {"r": 1.0})
    with pytest.raises(jg.InputError, match="`time` must be whole"):
        jg.fit(growth, DATA.assign(day=DATA.day / 2))
