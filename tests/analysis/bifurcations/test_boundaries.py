"""Curves in two parameters, against closed forms and independently computed points."""

import numpy as np
import planar
import pytest
from reference import assert_reference
from textbook import BAUTIN, BAZYKIN, TAKENS

import jaxgame as jg


def curves(found, kind):
    chosen = [np.array([*c.values.values()]) for c in found.curves if c.kind == kind]
    return np.concatenate(chosen, axis=1)


def points(found, kind):
    return sorted([*p.values.values()] for p in found.points if p.kind == kind)


def test_the_density_games_hopf_curve():
    game = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
    found = jg.boundaries(game, {"r2": (1, 8), "c": (0.5, 2)})
    r2, c = curves(found, "hopf")
    det = 7.2 - 10 * c
    trace = -(det + 9.2 * (0.8 - c)) + (0.8 - c) * (det + 9 - c) * r2
    np.testing.assert_allclose(trace, 0, atol=1e-8)
    assert r2.max() == 8
    np.testing.assert_allclose(curves(found, "transcritical")[1], 0.8, rtol=1e-9)


def test_the_public_goods_bautin_point():
    found = jg.boundaries(jg.PublicGoods(8, 3, 0, 0.5), {"N": (6, 12), "r": (2.3, 3.5)})
    size, multiplier = curves(found, "hopf")
    np.testing.assert_allclose(multiplier, size * (size ** (1 / (size - 1)) - 1), rtol=1e-9)
    (bautin,) = points(found, "bautin")
    assert_reference("pg-bautin", bautin)


def test_the_bautin_normal_form():
    found = jg.boundaries(BAUTIN, {"b1": (-1, 0.7), "b2": (-1, 1.3)})
    (hopf,) = found.curves
    np.testing.assert_allclose(hopf.values["b1"], 0, atol=1e-10)
    np.testing.assert_allclose(hopf.l1, 2 * hopf.values["b2"], atol=1e-8)
    assert [p.kind for p in found.points] == ["bautin"]
    np.testing.assert_allclose(points(found, "bautin"), 0, atol=1e-8)


def test_the_takens_normal_form_has_no_hopf_curve_of_neutral_saddles():
    found = jg.boundaries(TAKENS, {"b1": (-0.4, 0.5), "b2": (-1, 1.2)})
    b1, b2 = curves(found, "fold")
    np.testing.assert_allclose(4 * b1, b2**2, atol=1e-9)
    b1, b2 = curves(found, "hopf")
    np.testing.assert_allclose([abs(b1).max(), b2.min(), b2.max()], [0, -1, 0], atol=1e-8)
    assert [p.kind for p in found.points] == ["bogdanov_takens"]
    np.testing.assert_allclose(points(found, "bogdanov_takens"), 0, atol=1e-8)


def test_bazykins_points_of_codimension_two():
    found = jg.boundaries(BAZYKIN, {"alpha": (0.02, 1.2), "delta": (1e-4, 3)})
    kinds = ["bautin", "bogdanov_takens", "bogdanov_takens", "cusp", "cusp"]
    assert sorted(p.kind for p in found.points) == kinds
    assert len({round(p.values["alpha"], 3) for p in found.points}) == len(kinds)
    for point in found.points:
        place = [*point.values.values()]
        np.testing.assert_allclose(
            place, planar.junction(point.kind, point.x[0], *place), rtol=1e-6
        )


@pytest.mark.parametrize(
    ("spans", "options", "message"),
    [
        ({"b1": (0, 1)}, {}, "bifurcations"),
        ({"b1": (0, 1), "b3": (0, 1)}, {}, "b2"),
        ({"b1": (0, 1), "b2": (0, 1)}, {"kinds": ["hop"]}, "hopf"),
    ],
)
def test_bad_input(spans, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.boundaries(BAUTIN, spans, **options)
