"""Fixation in a random environment, against a dense solve of the chain on (count, environment)."""

import numpy as np
import pytest

import jaxgame as jg

SIZE, ADVANTAGES = 6, [3, 0.25]


def rates(t, x, p):
    return [p["s"] * x[0] * x[1] / SIZE, x[0] * x[1] / SIZE]


CONTEST = jg.Reactions(rates, [[1, -1], [-1, 1]], ["a", "b"], {"s": 1})


def solved(rate, start):
    """The chance that `a` fixes and the mean time, with both environments alike at the start."""
    k, up = np.arange(1, SIZE), np.eye(SIZE - 1, k=1)
    meetings = (k * (SIZE - k) / SIZE)[:, None]
    generator = rate * np.kron([[-1, 1], [1, -1]], np.eye(SIZE - 1))
    for picked, s in zip(np.eye(2), ADVANTAGES, strict=True):
        generator += np.kron(np.diag(picked), meetings * (s * up + up.T - (s + 1) * np.eye(len(k))))
    wins = np.kron(ADVANTAGES, meetings[:, 0] * (k == SIZE - 1))
    found = np.linalg.solve(-generator, np.column_stack([wins, np.ones(len(wins))]))
    return found.reshape(2, -1, 2)[:, start - 1].mean(0)


def test_the_environment_is_no_type():
    model, runs = jg.Switching(CONTEST, {"s": ADVANTAGES}, 1), 20_000
    ds = jg.sweep(model, {"rate": [0.05, 1, 20]}, x0=[2, 4], measure=jg.Fixation(runs))
    chance, time = np.transpose([solved(rate, 2) for rate in ds.rate.values])
    assert list(ds.state) == ["a", "b"]
    assert (ds.status == 0).all()
    np.testing.assert_allclose(ds.probability.sum("state"), 1)
    assert (abs(ds.probability[:, 0] - chance) < 4 * np.sqrt(chance * (1 - chance) / runs)).all()
    assert (abs(ds.absorption_time - time) < 4 * ds.absorption_time_error).all()
    found = jg.fixation(model, [2, 4], runs=runs)
    np.testing.assert_array_equal(found.probability, ds.probability.sel(rate=1))
    assert found.extinction_time == np.inf


def test_a_moran_process_keeps_its_default_start_and_its_size():
    neutral = jg.Moran([[1, 1], [1, 1]], 5, 1)
    model = jg.Switching(neutral, {"selection": [0, 2]}, 1)
    found = jg.fixation(model, runs=4000, confidence=0.9999)
    assert found.probability_low[0] < 0.2 < found.probability_high[0] < 0.25
    ds = jg.sweep(model, {"rate": [1]}, measure=jg.Fixation(4000))
    np.testing.assert_array_equal(ds.probability[0], found.probability)
    with pytest.raises(jg.InputError, match="x0"):
        jg.fixation(jg.Switching(neutral, {"size": [5, 8]}, 1), runs=10)


def test_what_cannot_be_solved_says_what_can():
    model = jg.Switching(CONTEST, {"s": ADVANTAGES}, 1)
    with pytest.raises(jg.InputError, match="`runs`"):
        jg.fixation(model, [2, 4])
    with pytest.raises(jg.InputError, match="`runs`"):
        jg.sweep(model, {"rate": [1]}, x0=[2, 4], measure=jg.Fixation())
    flow = jg.Switching(jg.LotkaVolterra([1], [[1]]), {"growth": [1, 2]}, 1)
    with pytest.raises(jg.InputError, match="counts individuals"):
        jg.fixation(flow, [1], runs=10)
