"""What `Noisy`, `SDE` and `Switching` take and refuse, and what other tools make of them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgame as jg
from jaxgame.lanes._points import repeated
from jaxgame.models._parameters import in_range, with_whole
from jaxgame.models._tracing import fingerprint

PAIR = jg.LotkaVolterra([1, 0.8], [[1, 0.5], [0.4, 1]])
TRIO = jg.LotkaVolterra(np.ones(3), np.eye(3))
MORAN = jg.Moran([[1, 2], [3, 4]], 10, 0.1)
NOISY = jg.Noisy(PAIR, 0.3)
SWITCHING = jg.Switching(PAIR, {"r1": [1, 2]}, 1)
LINK = [[0, 1], [1, 0]]


def decay(t, x, p):
    return -x


def run(model, **options):
    return jg.sample(model, np.ones(len(model.states)), 1, runs=1, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.Noisy(PAIR, -0.1), "`sigma` is -0.1, but must be at least 0"),
        (lambda: jg.Noisy(PAIR, [0.1, np.nan]), r"`sigma\[1\]` is nan"),
        (lambda: jg.Noisy(PAIR, [1, 2, 3]), "`sigma` has shape"),
        (lambda: NOISY.with_parameters({"sigma": -1}), "`sigma` is -1"),
        (lambda: jg.Noisy(PAIR, 1, correlation=1.5), "`correlation` is 1.5"),
        (lambda: jg.Noisy(TRIO, 1, correlation=-0.6), "at least -0.5"),
        (lambda: jg.Noisy(PAIR, 1, correlation=np.eye(3)), "`correlation` has shape"),
        (lambda: jg.Noisy(PAIR, 1, correlation=[[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: jg.Noisy(PAIR, 1, correlation=[[0.5, 0], [0, 1]]), "ones on its diagonal"),
        (lambda: jg.Noisy(TRIO, 1, correlation=1.9 * np.eye(3) - 0.9), "semidefinite"),
        (lambda: jg.Noisy(PAIR, 1, calculus="Ito"), "Did you mean 'ito'"),
        (lambda: jg.Noisy(decay, 1), "Expected a model"),
        (lambda: jg.Noisy(NOISY, 1), "noise already"),
        (lambda: jg.Noisy(MORAN, 1), "jg.Switching"),
        (lambda: jg.Noisy(jg.Map(decay, "x"), 1), "continuous time"),
        (lambda: jg.Noisy(jg.ODE(decay, "x", {"sigma": 1}), 1), "already has a parameter"),
        (
            lambda: jg.Noisy(jg.Patches(jg.ODE(decay, "x"), LINK, 1), 1, correlation=0.5),
            r"Between cells it needs the shape \(2, 2\)",
        ),
        (lambda: jg.SDE(decay, 0.5, "x"), "`noise` must be a function"),
        (lambda: run(jg.SDE(decay, lambda t, x, p: [1, 2, 3], ["x", "y"])), "`noise` returns"),
        (lambda: jg.SDE(decay, decay, ["x", "y"], space="simplex"), "sum of a simplex"),
        (lambda: jg.Switching(PAIR, {"r1": [1, 2]}, -1), "`rate` is -1"),
        (lambda: jg.Switching(PAIR, {"r1": [1, 2]}, [[0, -1], [1, 0]]), r"`rate\[0,1\]` is -1"),
        (lambda: jg.Switching(PAIR, {"r1": [1, 2]}, np.ones((3, 3))), "2 environments"),
        (lambda: jg.Switching(PAIR, {"r3": [1, 2]}, 1), "Unknown parameter 'r3'"),
        (lambda: jg.Switching(PAIR, {"r1": 1}, 1), "two or more environments"),
        (lambda: jg.Switching(PAIR, {}, 1), "`values` is empty"),
        (lambda: jg.Switching(PAIR, {"r1": [1, 2], "r2": [1, 2, 3]}, 1), "for each environment"),
        (lambda: jg.Switching(PAIR, {"r1": [1, 2], "growth[0]": [1, 2]}, 1), "same parameter"),
        (lambda: jg.Switching(NOISY, {"sigma": [1, -1]}, 1), "In environment 1: `sigma` is -1"),
        (lambda: jg.Switching(PAIR, {"r1": [1, 2]}, 1, start=2), "`start`"),
        (lambda: jg.Switching(SWITCHING, {"r2": [1, 2]}, 1), "switches already"),
        (lambda: SWITCHING.with_parameters({"growth[0]": 5}), r"'values.r1\[0\]'"),
        (lambda: jg.sweep(SWITCHING, {"r1": [1, 2]}, x0=[1, 1]), "would change nothing"),
        (lambda: jg.sample(jg.Switching(MORAN, {"size": [10, 20]}, 1), [5, 5], 1, runs=1), "20"),
        (lambda: jg.Patches(NOISY, LINK, 1), "round the result"),
        (lambda: jg.Patches(SWITCHING, LINK, 1), "round the result"),
        (lambda: jg.Seasonal(SWITCHING, "r2", 0.5, 1), "Force the model first"),
        (lambda: run(jg.Frequencies(NOISY)), "round the result"),
        (lambda: run(jg.Hybrid(NOISY, jg.Event("end", at=1, stop=True))), "round the result"),
        (lambda: jg.Individuals(jg.Noisy(jg.DensityGame([[1]], 1), 1), 10), "`Individuals` takes"),
        (lambda: run(PAIR), "deterministic"),
        (lambda: run(NOISY, dt=0), "`dt` must be"),
        (lambda: run(NOISY, solver="Tsit5"), "`diffrax.Euler"),
        (lambda: run(SWITCHING, dt=0.1), "no fixed step"),
        (lambda: run(SWITCHING, method="diffusion"), "count individuals"),
        (lambda: jg.sample(NOISY, [1, -1], 1, runs=1), "cannot be negative"),
        (lambda: jg.stationary(jg.Switching(MORAN, {"a": [1, 2]}, 1)), "fixed environment"),
        (lambda: jg.fixation(NOISY, [1, 1], runs=10), "white noise.*`present`"),
        (lambda: jg.fixation(NOISY, [1, 1]), "white noise.*`present`"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(jg.InputError, match=message):
        make()


TOOLS = [
    lambda model: jg.simulate(model, [1, 1], 50).x[-1],
    lambda model: jg.equilibria(model)[-1].x,
    lambda model: jg.sweep(model, {"r2": [0.8]}, x0=[1, 1], measure=jg.FinalState(50)).x[0],
]


@pytest.mark.slow
@pytest.mark.parametrize("tool", TOOLS)
def test_a_deterministic_tool_says_that_it_uses_the_drift(tool):
    with pytest.warns(UserWarning, match="uses the drift") as caught:
        x = tool(NOISY)
    np.testing.assert_allclose(x, [0.75, 0.5], rtol=1e-5)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("tool", TOOLS)
def test_a_deterministic_tool_refuses_a_random_environment(tool):
    with pytest.raises(jg.InputError, match="random environment"):
        tool(SWITCHING)


@pytest.mark.filterwarnings("error")
def test_so_do_the_tools_that_take_a_part_of_the_model():
    with pytest.raises(UserWarning, match="uses the drift"):
        jg.dispersion(jg.Noisy(jg.Spatial(PAIR, [1, 2], 8, 1.0), 0.3))
    with pytest.raises(UserWarning, match="uses the drift"):
        jg.Moran(jg.Noisy(jg.Replicator([[0, 3], [1, 2]]), 0.3), 10, 0.1)


def test_one_bad_point_among_many():
    matrices = np.array(
        [np.eye(3), 1.9 * np.eye(3) - 0.9, np.full((3, 3), np.nan), np.ones((3, 3))]
    )
    models = repeated(jg.Noisy(TRIO, 1, correlation=np.eye(3)), 4)
    valid = in_range(with_whole(models, {"correlation": matrices}), 1)
    assert np.asarray(valid).tolist() == [True, False, False, True]
    models = repeated(jg.Switching(NOISY, {"sigma": [1, 2]}, 1), 2)
    valid = in_range(with_whole(models, {"values.sigma": np.array([[1, -1], [0, 3.0]])}), 1)
    assert np.asarray(valid).tolist() == [False, True]


def test_whatever_changes_the_runs_changes_the_fingerprint():
    def sde(scale, **options):
        return jg.SDE(decay, lambda t, x, p: scale * jnp.sin(x), "x", **options)

    models = [
        NOISY,
        jg.Noisy(PAIR, 0.3, calculus="stratonovich"),
        jg.Noisy(PAIR, 0.3, correlation=0.5),
        sde(1),
        sde(2),
        sde(1, calculus="stratonovich"),
        SWITCHING,
        jg.Switching(PAIR, {"r2": [1, 2]}, 1),
        jg.Switching(PAIR, {"r1": [1, 2]}, 1, start=0),
    ]
    assert len({fingerprint(model) for model in models}) == len(models)
