"""One rule for each sort of argument, wherever it is given."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgame as jg

GAME = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])


def decay(t, x, p):
    return -x


@pytest.mark.parametrize(
    "make",
    [
        lambda v: jg.HawkDove(1, 0.5, reduced=v),
        lambda v: jg.FertilityGame([[1]], [[1]], reduced=v),
        lambda v: jg.Replicator([[1, 2], [3, 4]], adjusted=v),
        lambda v: jg.Frequencies(GAME, drop_last=v),
        lambda v: jg.ODE(decay, "x", population=v),
        lambda v: jg.ODE(decay, "x", per_capita=v),
        lambda v: jg.Map(decay, "x", population=v),
        lambda v: jg.Event("end", at=[1], stop=v),
        lambda v: jg.Fixation(extinction=v),
        lambda v: jg.read_series(pd.DataFrame({"t": [0, 1], "x": [1, 2]}), dayfirst=v),
        lambda v: jg.read_series(pd.DataFrame({"t": [0, 1], "x": [1, 2]}), replicates=v),
    ],
)
def test_the_text_false_is_not_taken_for_true(make):
    make(np.True_)
    with pytest.raises(jg.InputError, match="must be true or false; got 'false'"):
        make("false")


def test_a_count_may_be_written_as_a_float():
    # The game has the empty state, two pure ones and one mixed one.
    assert len(jg.equilibria(GAME, starts=64.0)) == 4
    measure = jg.Stability(starts=16.0, extra=1.0)
    assert jg.sweep(GAME, {"r2": [2]}, measure=measure, seed=1.0).sizes["equilibrium"] == 4 + 1
    measure = jg.Basins(3.0, bounds=(1, 2), max_attractors=2.0)
    sizes = jg.sweep(GAME, {"r2": [2]}, measure=measure).sizes
    assert (sizes["start"], sizes["attractor"]) == (3, 2)


@pytest.mark.parametrize(
    "make",
    [
        jg.Space.simplex,
        jg.Space.nonnegative,
        jg.Basins,
        lambda v: jg.Stability(starts=v),
        lambda v: jg.Orbit(1, count=v),
        lambda v: jg.equilibria(GAME, starts=v),
        lambda v: jg.threshold(GAME, "r2", (1, 8), which=v),
        lambda v: jg.sweep(GAME, {"r2": [2]}, x0=[1, 1], threads=v),
    ],
)
@pytest.mark.parametrize("value", [2.5, True, np.nan])
def test_a_count_that_is_not_whole_is_refused(make, value):
    with pytest.raises(jg.InputError, match="must be a whole number"):
        make(value)


def test_a_range_may_leave_an_end_open():
    model = jg.ODE(decay, "x", {"k": 1e300}, ranges={"k": (0, None)})
    with pytest.raises(jg.InputError, match="`k` is -1, but must be at least 0"):
        model.with_parameters({"k": -1})


@pytest.mark.parametrize("ranges", [{"k": 3}, {"k": "01"}, {"k": (2, 0)}, {"k": (0, 1, 2)}, [0, 1]])
def test_a_malformed_range_is_named(ranges):
    with pytest.raises(jg.InputError, match="range"):
        jg.ODE(decay, "x", {"k": 1}, ranges=ranges)


def test_an_event_has_one_interval():
    with pytest.raises(jg.InputError, match="`every` must be one number"):
        jg.Event("dose", every=[1, 2])


MORAN = jg.Moran([[1, 2], [3, 4]], 10, 1)


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (jg.Seasonal(GAME, "r1", 0.5, 10), {"amplitude": 2}, "When multiplied by -1"),
        (jg.Scheduled(GAME, "r1", [1, 2], [2, 3]), {"times": [2, 1]}, "must increase"),
        (jg.Scheduled(GAME, "r1", [1, 2], [2, 3]), {"factors": [2, -1]}, "When multiplied by -1"),
        (jg.Hybrid(MORAN, [jg.Event("dose", at=[1])]), {"N": 10.5}, "whole number"),
        (jg.Frequencies(jg.Individuals(jg.PublicGoods(8, 3, 1, 1), 9)), {"M": 9.5}, "be whole"),
        (jg.Replicator([[1, 2], [3, 4]], adjusted=True), {"a": -1}, "positive diagonal"),
    ],
)
def test_limits_that_join_parameters_hold_for_new_values_too(model, values, message):
    with pytest.raises(jg.InputError, match=message):
        model.with_parameters(values)
    with pytest.raises(jg.InputError, match=message):
        jg.sweep(model, {k: [v] for k, v in values.items()}, measure=lambda m, x0: {"one": 1})


def test_a_model_of_constants_can_be_made_under_jit():
    def rates(x):
        return jg.CompetitionGame([[1]], 0.6, 0.1, 2, link="exponential").rates(0, x)

    assert np.allclose(jax.jit(rates)(np.array([3.0])), [0.6 * 3, 3 * (0.1 + 3 * np.exp(-2))])
