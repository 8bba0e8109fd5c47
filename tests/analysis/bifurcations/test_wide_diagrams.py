"""Diagrams that keep to the equilibria which nobody can invade."""

import jax
import numpy as np
import pytest
from communities import interactions, only_equilibrium

import jaxgame as jg

N, SPAN = 40, (0.5, 3)
MATRIX = interactions(N, 0.6, 1)


def rest(r1):
    return only_equilibrium(MATRIX, np.r_[r1, np.ones(N - 1)])


def assert_is_the_path_of_the_only_equilibrium(diagram):
    branches = sorted(diagram.branches, key=lambda branch: branch.values[0])
    changes = [point for point in diagram.points if point.kind == "transcritical"]
    assert len(branches) == len(changes) + 1 > 3
    edges = [SPAN[0], *(point.value for point in changes), SPAN[1]]
    for branch, low, high in zip(branches, edges, edges[1:], strict=False):
        np.testing.assert_allclose(branch.values[[0, -1]], [low, high], atol=1e-8)
        middle = np.abs(branch.values - (low + high) / 2).argmin()
        np.testing.assert_allclose(branch.x[middle], rest(branch.values[middle]), atol=1e-9)
    for point in changes:  # Its invader is present on one side alone.
        before, after = (rest(point.value + step) > 0 for step in (-1e-4, 1e-4))
        assert [f"x{i + 1}" for i in np.flatnonzero(before != after)] == [point.invader]
    assert any("no absent type can invade" in note for note in diagram.notes)


def test_from_a_guess_the_diagram_is_the_solution_of_the_complementarity_problem():
    diagram = jg.bifurcations(jg.LotkaVolterra(1, MATRIX), "r1", SPAN, x0=rest(1))
    assert_is_the_path_of_the_only_equilibrium(diagram)


@pytest.mark.slow
def test_without_a_guess_it_is_the_same_and_says_that_it_searched():
    diagram = jg.bifurcations(jg.LotkaVolterra(1, MATRIX), "r1", SPAN)
    assert_is_the_path_of_the_only_equilibrium(diagram)
    assert any("This is a search" in note for note in diagram.notes)


def test_a_guess_that_can_be_invaded_has_its_own_branch_followed():
    # The first species alone rests at r1, where species i grows at 1 - A[i, 0] r1.
    diagram = jg.bifurcations(jg.LotkaVolterra(1, MATRIX), "r1", (1, 5), x0=np.eye(N)[0])
    expected = sorted(1 / a for a in MATRIX[1:, 0] if 1 / 5 < a < 1)
    assert len(diagram.branches) == 1 and len(expected) > 2
    np.testing.assert_allclose([point.value for point in diagram.points], expected)


def test_it_can_be_asked_of_a_small_model():
    # Each competitor can invade the other once it has half the other's growth rate.
    model = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
    diagram = jg.bifurcations(model, "r1", (0.2, 3), x0=[1, 1], faces="uninvadable")
    spans = sorted(branch.values[[0, -1]].tolist() for branch in diagram.branches)
    np.testing.assert_allclose(spans, [[0.2, 0.5], [0.5, 2], [2, 3]])


@pytest.mark.slow
def test_a_threshold_of_a_wide_model_has_a_gradient():
    def onset(r2, **options):
        model = jg.LotkaVolterra(1, MATRIX).with_parameters({"r2": r2})
        return jg.threshold(model, "r1", (0.5, 1), kind="transcritical", x0=rest(1), **options)

    with pytest.warns(UserWarning, match="no absent type can invade"):
        value, slope = jax.value_and_grad(onset)(1.0)
    # The first species invades when r1 is the crowding by the others, which is linear in r.
    others = np.flatnonzero(rest(0.5))
    weights = np.linalg.solve(MATRIX[np.ix_(others, others)].T, MATRIX[0, others])
    assert others[0] == 1
    np.testing.assert_allclose([value, slope], [weights.sum(), weights[0]], rtol=1e-8)
    with pytest.raises(jg.InputError, match="not under jit"):
        jax.jit(lambda r2: onset(r2, faces="uninvadable"))(1.0)


@pytest.mark.slow
def test_the_boundaries_of_a_wide_model_are_where_a_species_comes_or_goes():
    spans = {"r1": (0.7, 0.9), "r2": (0.98, 1.05)}
    found = jg.boundaries(jg.LotkaVolterra(1, MATRIX), spans, x0=rest(1), lines=1)
    (curve,) = [curve for curve in found.curves if not curve.x[:, 0].any() and curve.stable.all()]
    others = np.flatnonzero(rest(0.5))
    weights = np.linalg.solve(MATRIX[np.ix_(others, others)].T, MATRIX[0, others])
    expected = weights.sum() + weights[0] * (curve.values["r2"] - 1)
    np.testing.assert_allclose(curve.values["r1"], expected, rtol=1e-9)
