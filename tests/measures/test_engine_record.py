"""The attribute `engine` says what ran, and a built-in model that cannot be fused is warned of."""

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
    return jax.scipy.special.erf(x[0])


def too_large(x):
    return jax.lax.scan(lambda v, _: (v * x[0], None), x[0], length=5000)[0]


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
def test_a_users_model_or_a_large_one_falls_back_on_the_record_and_quietly(tmp_path):
    assert record(GAME, np.sum, np.sum) == "fused"
    assert record(OWN, np.sum, unknown) == "fused+diffrax"
    assert record(OWN, np.sum, unknown, store=tmp_path / "a.zarr") == "fused+diffrax"
    assert record(GAME, too_large, too_large) == "diffrax"
    assert record(GAME, unknown, unknown, engine="diffrax") == "diffrax"


@pytest.mark.parametrize("first", [np.sum, unknown])
def test_a_built_in_model_that_meets_an_unknown_operation_is_warned_of(first):
    with pytest.warns(UserWarning, match="cannot compile the operation `erf`") as caught:
        record(GAME, first, unknown)
    assert len(caught) == 1 and caught[0].filename == __file__
