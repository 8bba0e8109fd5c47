"""The replicator's variants, the fertility games and the frequency view."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import REFERENCE, assert_reference
from scipy.integrate import solve_ivp

import jaxgame as jg

A = np.array([[2.0, 1, 4], [4, 2, 1], [1, 5, 2]])
Q = np.array([[0.9, 0.1, 0], [0.05, 0.8, 0.15], [0.2, 0.1, 0.7]])
Y = np.array([0.5, 0.3, 0.2])
field = jax.jit(lambda model, x: model.vector_field(0.0, x))


def hawk_dove(p, **options):
    return jg.HawkDove(
        p["W"], p["d"], breeding_survival=p["b"], background=p["W_b"], capacity=p["K"], **options
    )


def fertility(p, **options):
    return jg.FertilityGame(
        p["F"],
        p["S"],
        framework=p.get("framework"),
        breeding_survival=p.get("b"),
        background=p.get("W_b"),
        capacity=p.get("K"),
        **options,
    )


BUILDERS = {
    "replicator": lambda p: jg.Replicator(p["A"]),
    "adjusted_replicator": lambda p: jg.Replicator(p["A"], adjusted=True),
    "demographic": fertility,
    "demographic_reduced": lambda p: fertility(p, reduced=True),
    "hawk_dove": hawk_dove,
    "hawk_dove_reduced": lambda p: hawk_dove(p, reduced=True),
}


def solved(model, x0, t1):
    method = "LSODA" if t1 > 100 else "DOP853"
    run = solve_ivp(lambda t, x: field(model, x), (0, t1), x0, method, rtol=1e-10, atol=1e-14)
    return run.y[:, -1]


@pytest.mark.parametrize(
    "name", [k for k, e in REFERENCE.items() if e["model"] in BUILDERS and "time" in e]
)
def test_reference_states(name):
    entry = REFERENCE[name]
    model = BUILDERS[entry["model"]](entry["parameters"])
    assert_reference(name, solved(model, entry["initial_state"], entry["time"]))


def test_resting_size_agrees_between_hawk_dove_and_the_general_game():
    p = REFERENCE["hd-fig3-size"]["parameters"]
    matrices = {"F": p["W"] * np.array([[0.5, 1], [0, 0.5]]), "S": [[1 - p["d"], 1], [1, 1]]}
    assert_reference("hd-fig3-size", hawk_dove(p).resting_size([0.05, 0.2]))
    assert_reference(
        "hd-fig3-size", fertility(p | matrices).resting_size([[0.05, 0.95], [0.2, 0.8]])
    )


def test_frequencies_alone_follow_the_full_model_without_crowding():
    model = fertility(REFERENCE["dem-III"]["parameters"], reduced=True)
    np.testing.assert_allclose(
        solved(model, [0.2, 0.3, 0.5], 10), REFERENCE["dem-III"]["value"][:3]
    )


def test_hawk_dove_without_crowding_is_the_classical_game():
    benefit, cost = 3, 0.8 * (3 + 2)
    classical = jg.Replicator([[(benefit - cost) / 2, benefit], [0, benefit / 2]])
    model = jg.HawkDove(benefit, 0.8, capacity=None, reduced=True)
    np.testing.assert_allclose(field(model, Y[1:2]), field(classical, np.array([0.3, 0.7]))[:1])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"mutation": Q}, (Y * (A @ Y)) @ Q - Y * (Y @ A @ Y)),
        ({"mutation": 0.2}, (Y * (A @ Y)) @ (0.1 + 0.7 * np.eye(3)) - Y * (Y @ A @ Y)),
        ({"mutation": Q, "adjusted": True}, (Y * (A @ Y)) @ Q / (Y @ A @ Y) - Y),
        ({"mutation_rate": 0.1}, Y * (A @ Y - Y @ A @ Y) + 0.1 * (1 - 3 * Y)),
    ],
)
def test_mutation_follows_its_equation(options, expected):
    np.testing.assert_allclose(field(jg.Replicator(A, **options), Y), expected)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jg.DensityGame(A, [1, 2, 0.5]), {}),
        (jg.DensityGame(A, [1, 2, 0.5]), {"drop_last": True}),
        (jg.PublicGoods(8, 3, 1, 1.2), {"size": "free", "drop_last": True}),
        (jg.ODE(lambda t, x, p: [x[1] - x[0], x[0] - x[1] ** 2], ("j", "a"), population=True), {}),
    ],
)
def test_the_frequency_view_is_a_change_of_coordinates(model, options):
    view = jg.Frequencies(model, **options)
    x = 0.7 * Y[: len(model.states)]

    @jax.jit
    def both():
        y, expected = jax.jvp(view.from_densities, [x], [model.vector_field(0.0, x)])
        empty = view.vector_field(0.0, y.at[-1].set(view.size == "free"))
        return view.vector_field(0.0, y), expected, view.to_densities(y), empty

    actual, expected, back, empty = both()
    np.testing.assert_allclose(actual, expected)
    np.testing.assert_allclose(back, x)
    assert np.isfinite(empty).all() and empty[-1] == 0


def test_the_frequency_view_keeps_parameter_names_and_ranges():
    view = jg.Frequencies(jg.PublicGoods(8, 3, 1, 1.2))
    assert view.with_parameters({"r": 4}).model.multiplier == 4
    with pytest.raises(jg.InputError, match="group_size"):
        view.with_parameters({"N": 1})


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (jg.Replicator(A, adjusted=True, mutation=Q, mutation_rate=0.1), Y),
        (fertility(REFERENCE["dem-IV"]["parameters"]), [*Y, 300]),
        (fertility(REFERENCE["dem-IV"]["parameters"], reduced=True), Y),
        (jg.HawkDove(10, 0.5, breeding_survival=0.9, background=0.1), [0.3, 5000]),
        (jg.Frequencies(jg.PublicGoods(8.5, 3, 1, 1.2)), [0.4, 0.6, 0.3]),
    ],
)
def test_jacobian_matches_differences_and_is_finite_on_a_face(model, x):
    x = np.array(x, float)
    columns = [
        (field(model, x + h) - field(model, x - h)) / (2 * h.sum()) for h in np.diag(1e-6 * x)
    ]
    np.testing.assert_allclose(jg.jacobian(model, x), np.transpose(columns), 1e-6, 1e-9)
    assert jnp.isfinite(jg.jacobian(model, np.eye(len(x))[0])).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.Replicator([[-1, 2], [0, 1]], adjusted=True), "mean payoff"),
        (
            lambda: jg.Replicator(A, adjusted=True).with_parameters({"payoff[0,0]": 0}),
            "mean payoff",
        ),
        (lambda: jg.Replicator(A, mutation=Q.T), "sum to 1"),
        (lambda: jg.Replicator(A - 2, mutation=0.1), r"payoff\[0,1\]"),
        (lambda: jg.Replicator(A, mutation=Y), "shape"),
        (lambda: jg.FertilityGame(A, A), r"survival\[0,0\]"),
        (lambda: jg.FertilityGame(A, [[1]]), "one shape"),
        (lambda: jg.FertilityGame(A, Q, framework="II", capacity=10), "no `capacity`"),
        (lambda: jg.FertilityGame(A, Q, background=1), "needs a `capacity`"),
        (lambda: jg.FertilityGame(A, Q, framework=4), "Unknown framework"),
        (lambda: jg.FertilityGame(A, Q).resting_size(Y), "never comes to rest"),
        (lambda: jg.HawkDove(5, 1.2), "danger"),
        (lambda: jg.Frequencies(jg.Replicator(A)), "abundances"),
        (lambda: jg.Frequencies(jg.DensityGame(A, 1), size="free"), "free space"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()
