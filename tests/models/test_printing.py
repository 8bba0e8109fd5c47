"""A model prints as the call that makes it. The check is to run that call."""

import functools
import html

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.models import _model
from jaxgame.models._tracing import fingerprint

PAYOFF = [[3, 5], [7, 1.25]]
GAME = jg.DensityGame(PAYOFF, [1, 2], states=["hawk", "dove"])
MODELS = [
    GAME,
    jg.BimatrixGame(PAYOFF, PAYOFF),
    jg.CompetitionGame(PAYOFF, birth=3, death=1, scale=10),
    jg.HawkDove(4, 0.5, breeding_survival=1, background=0, capacity=1000),
    jg.Moran(PAYOFF, 10, 0.5, mutation=0.125),
    jg.PublicGoods(8, 4, 1, 1.2),
    jg.Replicator(PAYOFF, mutation=0.25),
    jg.Revision(PAYOFF, "logit", noise=0.5),
    jg.Equations("x' = r*x - y  # prey\ny' = x - y", {"r": 2}, forcing_period="r"),
    jg.Frequencies(GAME),
    jg.Individuals(GAME, 50),
    jg.Noisy(jg.Seasonal(GAME, "r1", 0.5, 4), 0.25),
    jg.Patches(GAME, [[0, 2], [1, 0]], 0.5, local={"r1": [1, 4]}),
    jg.Scheduled(GAME, "r1", [10, 20], [0.25, 1]),
    jg.Spatial(GAME, [1, 2], (4, 5), 0.5, periodic=True),
    jg.Switching(GAME, {"r1": [1, 3]}, 2),
    jg.Hybrid(GAME, [jg.Event("stop", at=[5], stop=True)]),
]


class Logistic(jg.Model):
    birth: float
    crowding: list
    states = ("n",)

    def per_capita(self, t, x):
        return self.birth - self.crowding[0] * x


def made_again(model):
    return eval(repr(model), {name: getattr(jg, name) for name in jg.__all__ if name != "plot"})


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_the_text_makes_the_model_again(model):
    again = made_again(model)
    assert type(again) is type(model) and repr(again) == repr(model)
    assert again.to_pandas().equals(model.to_pandas())
    assert html.escape(repr(model)) in model._repr_html_()


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_model_prints_whatever_jax_fills_it_with(model):
    texts = [repr(jax.tree.map(f, model)) for f in (lambda _: None, lambda a: jnp.stack([a, a]))]
    jax.eval_shape(lambda traced: texts.append(repr(traced)), model)
    assert all(text.startswith(f"{type(model).__name__}(") for text in texts)
    assert "traced" in texts[-1]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 8), st.integers(0, 1000))
def test_each_entry_is_printed_to_six_figures_and_tabled_in_full(size, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) * 10.0 ** rng.integers(-9, 9, (size, size))
    model = jg.LotkaVolterra(1, matrix)
    np.testing.assert_allclose(made_again(model).interaction, matrix, rtol=5e-6)
    i, j = rng.integers(size, size=2)
    assert model.to_pandas().value[f"interaction[{i},{j}]"] == matrix[i, j]
    np.testing.assert_array_equal(model.to_xarray().interaction, matrix)


def test_a_thousand_species_fit_on_a_screen():
    names = [f"n{i}" for i in range(1000)]
    for model in jg.LotkaVolterra(1, np.eye(1000)), jg.ODE(lambda t, x, p: x, names):
        assert len(repr(model)) < 1000 and len(model._repr_html_()) < 2000
        assert "994 more" in repr(model)


def test_a_users_class_shows_its_fields_unless_it_has_its_own_text():
    class Named(Logistic):
        def __repr__(self):
            return "<mine>"

    assert repr(Logistic(3.00000001, [2])) == "Logistic(birth=3.00000001, crowding=[2])"
    assert Logistic(3, [2]).to_pandas().value.to_dict() == {"birth": 3, "crowding[0]": 2}
    assert "&lt;mine&gt;" in jg.Noisy(Named(3, [2]), 1)._repr_html_()


def test_a_table_of_traced_values_is_refused():
    with pytest.raises(jg.InputError, match="outside it"):
        jax.eval_shape(lambda model: model.to_pandas(), GAME)


def test_no_fingerprint_rests_on_how_a_model_prints(monkeypatch):
    def grow(model, x):
        return np.asarray(model.growth) * x

    def outside(t, x, p):  # A jaxpr's text names a callback by its `repr`.
        return jax.pure_callback(functools.partial(grow, GAME), x, x, vmap_method="sequential")

    def digests():
        jax.clear_caches()
        callback = jg.ODE(lambda t, x, p: outside(t, x, p), ["a", "b"])
        return [fingerprint(model).digest for model in (*MODELS[::4], callback)]

    before = digests()
    monkeypatch.setattr(_model, "as_call", lambda model: "another text")
    assert digests() == before
