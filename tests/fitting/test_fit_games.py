"""Fits of games, against the truth and against SciPy."""

import diffrax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxgame as jg
from jaxgame.fitting.uncertainty._optimum import _sparse


def test_cultures_share_parameters_as_in_scipys_fit(cultures, game_fit):
    seen = cultures.y > 0
    seen[:, 0] = False
    best = optimize.least_squares(
        lambda p: np.log(cultures.paths(p)[seen] / cultures.y[seen]), cultures.truth, x_scale="jac"
    )
    variance = 2 * best.cost / (60 - 6) * np.linalg.inv(best.jac.T @ best.jac).diagonal()
    assert game_fit.count == 60
    assert_allclose(game_fit.loss, 2 * best.cost, rtol=1e-6)
    assert_allclose(game_fit.table.estimate, best.x, rtol=1e-4)
    assert_allclose(game_fit.table.std_error, np.sqrt(variance), rtol=1e-2)
    assert "exact start" in " ".join(game_fit.notes)


@pytest.mark.parametrize(("size", "span"), [(1e7, 3600), (1e-6, 1e-3)])
def test_units_need_no_tuning(cultures, blank, size, span):
    data = cultures.frame(cultures.paths(cultures.truth) * size)
    fit = jg.fit(blank, data.assign(day=data.day * span), starts=16)
    expected = np.array(cultures.truth) * ([size] * 4 + [1 / span] * 2)
    assert_allclose(fit.table.estimate, expected, rtol=1e-5)
    assert fit.converged


def test_parameters_come_back_from_many_turns_of_a_limit_cycle(cultures, blank):
    truth, times = [0.8, 10, 1, 9, 1, 6], np.linspace(0, 90, 120)
    x = cultures.path(truth, [1, 1], times)
    assert np.count_nonzero(np.diff(x[:, 0] > x[:, 0].mean())) > 12
    fit = jg.fit(blank, pd.DataFrame({"t": times, "x1": x[:, 0], "x2": x[:, 1]}), starts=32)
    assert_allclose(fit.table.estimate, truth, rtol=1e-5)


def test_your_own_optimiser_is_the_one_that_runs(cultures, blank, game_fit):
    shapes = []

    def update(gradient, state, params=None):
        shapes.append(gradient.shape)
        return gradient, state

    spy = optax.chain(optax.GradientTransformation(lambda _: (), update), optax.sgd(0.02))
    data = cultures.frame(cultures.y)
    fit = jg.fit(blank, data, starts=8, loss="log_squares", optimizer=spy, steps=5)
    assert (6,) in shapes
    assert_allclose(fit.loss, game_fit.loss, rtol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_flat_directions_do_not_depend_on_the_basis_that_rounding_gives(seed):
    columns = np.tile(np.eye(3), 3)  # A constant added to each column of a 3 x 3 payoff.
    rng = np.random.default_rng(seed)
    basis = stats.ortho_group.rvs(3, random_state=rng) @ columns + rng.normal(0, 1e-9, (3, 9))
    assert_allclose(_sparse(basis), columns, atol=1e-7)


def test_a_replicator_is_told_that_a_constant_in_a_column_changes_nothing():
    # With the payoff differences (s, s), logit(x) = s t + constant: logistic regression.
    times, rng = np.arange(12.0), np.random.default_rng(0)
    share = special.expit(0.5 * times - 3)
    first = rng.binomial(1000, share)
    data = pd.DataFrame({"t": times, "x1": first, "x2": 1000 - first})
    game, x0 = jg.Replicator(np.zeros((2, 2))), [share[0], 1 - share[0]]
    fit = jg.fit(game, data, starts=8, loss="multinomial", x0=x0)
    assert [sorted(direction) for direction in fit.flat] == [
        ["payoff[0,0]", "payoff[1,0]"],
        ["payoff[0,1]", "payoff[1,1]"],
    ]
    assert fit.notes[0].startswith("Adding the same constant to payoff[0,0] and payoff[1,0]")
    assert fit.table.low.isna().all()
    assert_allclose(fit.model.payoff[0] - fit.model.payoff[1], 0.5, atol=0.05)

    options = {"fixed": {"payoff[1]": 2}, "tie": {"payoff[0,1]": "payoff[0,0]"}, "x0": x0}
    fit = jg.fit(game, data, starts=8, loss="multinomial", **options)
    s = optimize.brentq(lambda s: times @ (first - 1000 * special.expit(s * times - 3)), 0, 1)
    p = special.expit(s * times - 3)
    assert_allclose(fit.table.estimate, 2 + s, rtol=1e-6)
    assert_allclose(fit.table.std_error, (1000 * times**2 @ (p * (1 - p))) ** -0.5, rtol=1e-4)
    assert_allclose(fit.aic, 2 - 2 * stats.binom(1000, p).logpmf(first).sum(), rtol=1e-7)
    assert_allclose(fit.bootstrap(400).std(), fit.table.std_error, rtol=0.12)


def independent(a=1.0, b=2.0):
    return jg.LotkaVolterra([a, b], np.zeros((2, 2)))


GROWTH = np.exp(np.outer(np.arange(10.0), [0.5, 0.2])) * [1, 9]


def test_frequencies_alone_give_only_the_difference_of_growth_rates():
    data = pd.DataFrame({"t": range(10), "x1": GROWTH[:, 0] / GROWTH.sum(axis=1)})
    fit = jg.fit(independent, data, starts=8, observe="frequencies", x0=[1, 9])
    assert fit.flat == [pytest.approx({"a": 1, "b": 1})]
    assert_allclose(fit.model.growth[0] - fit.model.growth[1], 0.3, rtol=1e-6)


def test_the_total_alone():
    data = pd.DataFrame({"t": range(10), "density": GROWTH.sum(axis=1)})
    fit = jg.fit(independent, data, starts=16, observe="total", x0=[1, 9])
    assert_allclose(fit.table.estimate, [0.5, 0.2], rtol=1e-6)


def test_starts_that_blow_up_harm_no_other():
    model = jg.ODE(lambda t, x, p: p["a"] * x**2, "x", {"a": 50.0})
    times = np.linspace(0, 0.9, 10)
    data = pd.DataFrame({"t": times, "x": 1 / (1 - times)})
    assert_allclose(jg.fit(model, data, starts=16).table.estimate, 1, rtol=1e-6)
    with pytest.raises(jg.SolveError, match="No start of 2 gave a finite loss"):
        jg.fit(model, data, starts=2, bounds={"a": (2, 3)})


@pytest.mark.slow
def test_starts_that_blow_up_harm_no_other_with_an_implicit_solver():
    model = jg.ODE(lambda t, x, p: p["a"] * x**2, "x", {"a": 50.0}, space="nonnegative")
    times = np.linspace(0, 0.9, 10)
    data = pd.DataFrame({"t": times, "x": 1 / (1 - times)})
    assert_allclose(jg.fit(model, data, starts=16, solver="Kvaerno5").table.estimate, 1, rtol=1e-6)


def test_a_fit_that_is_stopped_by_failing_solves_says_so():
    model = jg.ODE(lambda t, x, p: jnp.where(p["a"] < 1, p["a"], jnp.nan), "x", {"a": 0.5})
    data = pd.DataFrame({"t": range(8), "x": 2.0 * np.arange(8)})
    with pytest.warns(UserWarning, match="did not converge"):
        fit = jg.fit(model, data, starts=4)
    assert not fit.converged
    assert "did not converge" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()], ids=["default", "Kvaerno5"])
def test_a_stiff_model(solver):
    def field(t, x, p):
        return [-p["k"] * x[0], 1e7 * (p["c"] * x[0] - x[1])]

    slow = np.exp(-0.3 * np.arange(8))
    data = pd.DataFrame({"t": range(8), "u": slow, "v": 2 * slow})
    model = jg.ODE(field, ("u", "v"), {"k": 1.0, "c": 1.0})
    fit = jg.fit(model, data, starts=4, solver=solver)
    assert_allclose(fit.table.estimate, [2, 0.3], rtol=1e-5)


@pytest.mark.slow
def test_a_stiff_guess_is_not_lost_among_starts_that_find_a_poor_minimum():
    # v follows u at the rate 1e7 only if `a` is near 5. Elsewhere nothing moves or tells of that.
    def field(t, x, p):
        active = abs(p["a"] - 5) < 1e-3
        return jnp.where(active, jnp.array([-p["a"] * x[0], 1e7 * (x[0] - x[1])]), 0)

    times = np.arange(8) / 8
    data = pd.DataFrame({"t": times, "u": np.exp(-5 * times), "v": np.exp(-5 * times)})
    fit = jg.fit(jg.ODE(field, ("u", "v"), {"a": 5.0005}), data, starts=4)
    assert_allclose(fit.table.estimate, 5, rtol=1e-6)


@pytest.mark.slow
def test_serial_transfers_of_monocultures_and_their_saved_fit(tmp_path):
    # Between transfers log x grows by r a day, and at each it falls by log(kept).
    days = np.arange(9.0)
    x = np.exp(np.outer(days, [1.0, 0.7])) * 0.25 ** (days[:, None] // 2)
    alone = [pd.DataFrame(x * present, columns=["x1", "x2"]) for present in np.eye(2)]
    data = pd.concat(table.assign(flask=i, day=days) for i, table in enumerate(alone))
    transfer = jg.Event("transfer", every=2, do=lambda t, x, p: p["kept"] * x)
    model = jg.Hybrid(independent(), [transfer], {"kept": 0.5})
    fit = jg.fit(model, data, ["growth", "kept"], starts=8, loss="log_squares")
    assert_allclose(fit.table.estimate[["growth[0]", "growth[1]", "kept"]], [1, 0.7, 0.25], 1e-6)
    fit.save(tmp_path / "fit.json")
    again = jg.load_fit(tmp_path / "fit.json", model=model)
    assert_allclose(again.predict([10.5]).value[0, 0], [np.exp(10.5) / 4**5, 0], rtol=1e-6)


def test_a_map():
    # Beverton and Holt's map has a closed form.
    model = jg.Map(lambda t, x, p: p["R"] * x / (1 + x / p["M"]), "n", {"R": 1.1, "M": 1.0})
    generations, capacity = np.array([0, 1, 2, 4, 5, 8, 12]), (2 - 1) * 1e6
    n = capacity * 1e3 / (1e3 + (capacity - 1e3) * 2.0**-generations)
    fit = jg.fit(model, pd.DataFrame({"generation": generations, "n": n}), starts=8)
    assert_allclose(fit.table.estimate[["R", "M"]], [2, 1e6], rtol=1e-6)
    assert_allclose(fit.predict([4, 4.9]).value.squeeze(), n[3], rtol=1e-6)


@pytest.mark.slow
def test_monocultures_of_types_whose_rate_is_infinite_at_zero():
    # Gompertz's law: log(x / K) decays exponentially.
    def rates(t, x, p):
        return p["r"] * jnp.log(100 / x)

    days = np.arange(6.0)
    x = 100 * 0.01 ** np.exp(-np.outer(days, [0.5, 0.3]))
    alone = [pd.DataFrame(x * present, columns=["u", "v"]) for present in np.eye(2)]
    data = pd.concat(table.assign(flask=i, day=days) for i, table in enumerate(alone))
    model = jg.ODE(rates, ("u", "v"), {"r": np.ones(2)}, per_capita=True)
    assert_allclose(jg.fit(model, data, starts=4).table.estimate, [0.5, 0.3], rtol=1e-6)


def test_the_share_of_each_regime(cultures, game_fit):
    # Each type invades the other if a < c and d < b (Novak, Chatterjee and Nowak, 2013).
    a, b, c, d = game_fit.bootstrap(40).to_numpy().T[:4]
    assert (a < c).all() and (d < b).all()
    assert game_fit.regimes(40)["coexistence"] == 1

    shift = float(np.median(c - a))
    shares = game_fit.regimes(40, of=lambda m: m.with_parameters({"c": m.payoff[1, 0] - shift}))
    assert shares["dominance of x1"] == shares["coexistence"] == 0.5


@pytest.mark.parametrize(
    ("truth", "regime"),
    [([500, 100, 300, 200, 1, 1], "bistability"), ([0.8, 10, 1, 9, 1, 6], "cycles")],
)
def test_other_regimes(cultures, blank, truth, regime):
    y = cultures.paths(truth)
    y[:, 1:] *= np.random.default_rng(0).lognormal(0, 1e-3, y[:, 1:].shape)
    fit = jg.fit(blank, cultures.frame(y), starts=16, loss="log_squares")
    assert fit.regimes(8)[regime] == 1
