"""`Patches` and `Spatial` as models: their equations, parameters and refusals."""

import jax
import numpy as np
import pytest
from scipy import ndimage, sparse

import jaxgame as jg

COMPETITORS = jg.LotkaVolterra([1, 2], [[1, 0.5], [0.25, 1]])
RPS = jg.Replicator([[0, -1, 2], [2, 0, -1], [-1, 2, 0]])
PAIR = [[0, 1], [1, 0]]


@jax.jit
def field(model, x):
    return model.vector_field(0, x)


def competition(x, growth=(1, 2)):
    return x * (np.asarray(growth) - x @ np.array([[1, 0.5], [0.25, 1]]).T)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(5,), (2,), (3, 4), (1, 3)])
def test_the_field_of_a_grid_has_scipys_laplacian(shape, periodic):
    x = np.random.default_rng(0).random((*shape, 2))
    model = jg.Spatial(COMPETITORS, [0.3, 2], shape, 0.5, periodic=periodic)
    mode = "wrap" if periodic else "reflect"
    laplacian = np.stack([ndimage.laplace(x[..., i], mode=mode) for i in range(2)], -1)
    expected = competition(x) + np.array([0.3, 2]) * laplacian / 0.25
    np.testing.assert_allclose(field(model, x), expected, atol=1e-13)


@pytest.mark.parametrize(("patches", "share"), [(5, 0.5), (30, 0.05), (30, 0.6)])
def test_the_field_of_a_network_is_its_formula(patches, share):
    random = np.random.default_rng(1)
    links = random.random((patches, patches)) * (random.random((patches, patches)) < share)
    x, first = random.random((patches, 2)), random.random(patches)
    growth = np.stack([first, np.full(patches, 2)], -1)
    expected = competition(x, growth) + [0.3, 2] * (links @ x - links.sum(1)[:, None] * x)
    model = jg.Patches(COMPETITORS, sparse.csr_matrix(links), [0.3, 2], local={"r1": first})
    np.testing.assert_allclose(field(model, x), expected, atol=1e-13)


def test_a_graph_stands_for_its_matrix():
    networkx = pytest.importorskip("networkx")
    graph = networkx.Graph([("a", "b", {"weight": 2}), ("b", "c"), ("c", "c")])
    network = jg.Patches(COMPETITORS, graph, 1).network
    assert network.toarray().tolist() == [[0, 2, 0], [2, 0, 1], [0, 1, 0]]


def test_a_local_parameter_keeps_its_names():
    model = jg.Patches(COMPETITORS, np.ones((3, 3)), 1, local={"r2": [4, 5, 6]})
    assert model.states == COMPETITORS.states
    changed = model.with_parameters({"growth[1,2]": 7, "r1": 3})
    assert changed.parameter("r2").tolist() == [4, 5, 7]
    assert changed.parameter("r1").tolist() == [3, 3, 3]


def test_constraints_hold_in_each_patch():
    seasons = jg.Seasonal(jg.PublicGoods(8, 3, 1, 1.2), "N", 0.5, 1)
    with pytest.raises(jg.InputError, match=r"In patch 1: When multiplied by 0\.5"):
        jg.Patches(seasons, PAIR, 1, local={"N": [8, 3]})


DOSED = jg.Hybrid(COMPETITORS, jg.Event("half", every=1, do=lambda t, x, p: x / 2))
LINE = jg.Spatial(COMPETITORS, 1, 4, 1)
REFUSED = {
    r"`diffusion\[1\]` is -1": lambda: jg.Spatial(COMPETITORS, [1, -1], 4, 1),
    r"`diffusion` has shape \(3,\)": lambda: jg.Spatial(COMPETITORS, [1, 1, 1], 4, 1),
    "`spacing` is 0": lambda: jg.Spatial(COMPETITORS, 1, 4, 0),
    "`shape` must be the number": lambda: jg.Spatial(COMPETITORS, 1, (4, 4, 4), 1),
    "`shape`": lambda: jg.Spatial(COMPETITORS, 1, (4, 0), 1),
    "too large for memory": lambda: jg.Spatial(COMPETITORS, 1, (10**6, 10**6), 1),
    "the same `diffusion`": lambda: jg.Spatial(RPS, [1, 1, 2], 4, 1),
    "`migration` is -1": lambda: jg.Patches(COMPETITORS, PAIR, -1),
    r"`network` has shape \(2, 3\)": lambda: jg.Patches(COMPETITORS, np.ones((2, 3)), 1),
    r"`network\[1,0\]` is -1": lambda: jg.Patches(COMPETITORS, [[0, 1], [-1, 0]], 1),
    r"`network\[0,1\]` is nan": lambda: jg.Patches(COMPETITORS, [[0, np.nan], [1, 0]], 1),
    "each of the 2 patches": lambda: jg.Patches(COMPETITORS, PAIR, 1, local={"r1": [1, 2, 3]}),
    "parameter 'K'": lambda: jg.Patches(COMPETITORS, PAIR, 1, local={"K": [1, 2]}),
    "has cells already": lambda: jg.Patches(LINE, PAIR, 1),
    "continuous time": lambda: jg.Patches(jg.Map(lambda t, x, p: x, "x"), PAIR, 1),
    r"jg\.Hybrid\(jg\.Spatial": lambda: jg.Spatial(DOSED, 1, 4, 1),
    r"give shape \(4, 2\)": lambda: jg.simulate(LINE, np.ones((2, 4)), 1),
    r"`x0` has shape \(8,\)": lambda: jg.simulate(LINE, np.ones(8), 1),
    r"`x0\[2\]` has x2 = -1": lambda: jg.simulate(LINE, [[1, 1], [1, 1], [1, -1], [1, 1]], 1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(jg.InputError, match=message):
        REFUSED[message]()
