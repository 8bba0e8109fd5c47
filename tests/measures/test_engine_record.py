"""The attribute `engine` says what ran, and a fall to the slow engine is warned of once."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.lanes._loop import Direct
from jaxgame.measures._engines import loop_kernel
from jaxgame.measures._measure import Plan, Variable

GAME = jg.Replicator(np.eye(2))
OWN = jg.ODE(lambda t, x, p: p["payoff"] @ x, ("u", "v"), {"payoff": np.eye(2)})


def unknown(x):
    return jax.lax.zeta(2.0, x[0])


def too_large(x):
    return jax.lax.scan(lambda v, _: (v * x[0], None), x[0], length=5000)[0]


def too_large_and_unknown(x):
    return unknown(x + too_large(x))


@dataclasses.dataclass(frozen=True)
class TwoPasses(jg.Measure):
    """As a built-in measure does, it compiles its second pass only when that is needed."""

    first: object
    later: object

    def _plan(self, model, x0, settings):
        _, engine, reason = loop_kernel(Direct(self.first), x0, settings, code=None)

        def run(batch):
            kernel = loop_kernel(Direct(self.later), x0, settings, code=None)[0]
            return {"y": kernel(batch.x0), "status": np.zeros(len(batch))}

        return Plan({"y": Variable()}, run, engine, reason)


def record(model, first, later, **options):
    ds = jg.sweep(
        model, {"payoff[0,0]": [1]}, x0=[1, 0], measure=TwoPasses(first, later), **options
    )
    return ds.attrs["engine"]


@pytest.mark.filterwarnings("error")
def test_there_is_no_warning_without_a_fall():
    assert record(GAME, np.sum, np.sum) == "fused"
    assert record(GAME, too_large, too_large) == "fused"  # With its loop kept.
    assert record(GAME, unknown, unknown, engine="diffrax") == "diffrax"


@pytest.mark.parametrize(
    ("model", "first", "later", "engine", "words"),
    [
        (GAME, np.sum, unknown, "fused+diffrax", "the operation `zeta`.*built-in code, so JAX"),
        (GAME, unknown, unknown, "diffrax", "the operation `zeta`.*built-in code, so JAX"),
        (OWN, np.sum, unknown, "fused+diffrax", "the operation `zeta`.*pass it as a parameter"),
        (OWN, np.sum, too_large_and_unknown, "fused+diffrax", "the operation `zeta`"),
    ],
)
def test_a_fall_is_warned_of_once_with_its_cause_and_remedy(model, first, later, engine, words):
    with pytest.warns(UserWarning, match="cannot compile " + words) as caught:
        assert record(model, first, later) == engine
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_store_records_a_fall_in_a_later_pass(tmp_path):
    with pytest.warns(UserWarning, match="`zeta`"):
        assert record(OWN, np.sum, unknown, store=tmp_path / "a.zarr") == "fused+diffrax"


@pytest.mark.slow
def test_the_search_for_stable_equilibria_warns_of_its_fall():
    def logistic(t, x, p):
        return x * (1 - x) * jax.numpy.fft.rfft(p["q"] + x).real

    model = jg.ODE(logistic, ["x"], {"q": 1.0})
    with pytest.warns(UserWarning, match="cannot compile values of type complex"):
        ds = jg.sweep(model, {"q": [1, 2]}, measure=jg.Stability(faces="uninvadable"))
    assert ds.attrs["engine"] == "diffrax"
