"""`draws=`, against `jax.random` called directly with the keys that the manual gives."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgame as jg

SEED = 2**40 + 5


def game(key, spread=1.0):
    return jg.Replicator(spread * jax.random.normal(key, (2, 2)))


def start(model, key):
    share = jax.random.uniform(key)
    return [share, 1 - share]


def seen(model, x0, key):
    return {"A": model.payoff, "start": x0[0], "noise": jax.random.uniform(key)}


def sweep(axes=None, model=game, **options):
    options = {"x0": start, "measure": seen, "draws": 5, "seed": SEED} | options
    return jg.sweep(model, {"spread": [1, 2, 3]} if axes is None else axes, **options)


def check(ds, spread):
    for draw in ds["draw"].values:
        key, at = jax.random.fold_in(jax.random.key(SEED), draw), ds.sel(draw=draw)
        np.testing.assert_allclose(at["A"], np.multiply.outer(spread, game(key).payoff), rtol=1e-14)
        for name, stream in (("start", 2**32 - 1), ("noise", 2**32 - 2)):
            np.testing.assert_allclose(
                at[name], jax.random.uniform(jax.random.fold_in(key, stream))
            )


class Seen(jg.Measure):
    def compute(self, model, x0, *, key):
        return seen(model, x0, key)


@pytest.mark.parametrize("measure", [seen, Seen(), jg.Each(seen)])
@pytest.mark.parametrize("chunk_size", [None, 4])
def test_a_draw_is_the_same_at_every_point_whatever_the_chunks(measure, chunk_size):
    ds = sweep(measure=measure, chunk_size=chunk_size)
    assert ds["status"].dims == ("spread", "draw")
    assert json.loads(ds.attrs["random"]) == ["model", "x0", "measure"]
    check(ds, [1, 2, 3])


def test_draws_alone_and_with_a_table():
    check(sweep({}), 1)
    ds = sweep(pd.DataFrame({"spread": [4, 5]}, index=[7, 3]))
    assert ds["status"].dims == ("point", "draw")
    check(ds, [4, 5])


def test_a_store_resumes_the_same_draws_and_refuses_others(tmp_path):
    path = tmp_path / "a.zarr"
    first = sweep(store=path, chunk_size=3).load()
    (path / "status" / "c.1.1").unlink()
    xr.testing.assert_identical(sweep(store=path), first)
    check(first, [1, 2, 3])
    for change, words in (({"draws": 6}, "draws is 5"), ({"seed": 1}, "seed is")):
        with pytest.raises(jg.InputError, match=words):
            sweep(store=path, **change)


def test_each_draw_is_refined_alone():
    def wins(model, x0):
        return {"wins": model.payoff[0, 0] > 0.5}

    axes = {"spread": np.linspace(-3, 3, 400)}
    ds = sweep(axes, measure=wins, refine=16, verify=50, progress=False)
    np.testing.assert_array_equal(ds["wins"], sweep(axes, measure=wins)["wins"])
    assert ds["computed"].mean() < 0.1


def test_key_and_draw_are_still_ordinary_names():
    def build(key, draw=1.0):
        return jg.Replicator(jnp.full((2, 2), key * draw))

    def total(model, x0, key=10):
        return {"total": model.payoff.sum() + key}

    ds = jg.sweep(build, {"key": [1, 2], "draw": [3]}, x0=lambda key: [1, 0], measure=total)
    assert ds["total"].values.tolist() == [[22], [34]]
    bound = functools.partial(total, key=0)
    ds = sweep({"key": [1, 2]}, build, x0=lambda key: start(None, key), measure=bound, draws=1)
    assert ds["total"].values.tolist() == [[4], [8]]


def test_draws_that_cannot_differ_are_warned_of():
    with pytest.warns(UserWarning, match="Nothing in this sweep takes a key"):
        sweep({}, jg.Replicator(np.eye(2)), x0=[1, 0], measure=lambda m, x: {"x": x})


def test_simulated_runs_are_independent_between_draws():
    """A neutral mutant fixes with the chance 1/N, so its count of wins is binomial."""
    arguments = (jg.Moran(np.eye(2), 4, 0), {"size": [4]})
    found = jg.sweep(*arguments, measure=jg.Fixation(50), draws=400)["probability"][0, :, 0]
    assert abs(found.var() / (0.25 * 0.75 / 50) - 1) < 4 * np.sqrt(2 / 400)
    assert found[0] == jg.sweep(*arguments, measure=jg.Fixation(50))["probability"][0, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"draws": None}, "builder function needs 'key'.*draws="),
        ({"draws": None, "model": lambda spread: game(jax.random.key(0))}, "`x0` needs 'key'"),
        ({"draws": 0}, "`draws` must be"),
        ({"axes": {"draw": [1]}}, "Rename the axis"),
        ({"measure": lambda m, x: {"draw": 1}}, "named 'draw'"),
        ({"measure": lambda m, x, key: {"k": key}}, "number or an array"),
        ({"axes": {}, "refine": True}, "needs an axis"),
    ],
)
def test_a_mistake_is_named(options, words):
    with pytest.raises(jg.InputError, match=words):
        sweep(**options)
