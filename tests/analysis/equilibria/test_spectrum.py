"""The rule for "stable", on matrices that are built from their eigenvalues."""

import numpy as np
import pytest

import jaxgame as jg
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._spectrum import (
    RootKind,
    Slopes,
    classify,
    is_stable,
    is_stable_kind,
)


@pytest.mark.parametrize(
    ("eigenvalues", "options", "stable"),
    [
        ([-1, -1e-9], {}, True),
        ([-1, -1e-15], {}, False),  # Lost in the rounding of the other.
        ([-1e-20, -1e-29], {}, True),  # The unit of time changes nothing.
        ([-1e-15 + 1j, -1e-15 - 1j], {}, False),
        ([-1, -1e-9], {"error": 1e-8}, False),
        ([-1, np.nan], {}, False),
        ([], {}, True),
        ([1e-12, -1], {"critical": 1}, True),
        ([1j, -1j, -2], {"critical": 2}, True),
        ([1j, -1j, 2], {"critical": 2}, False),
    ],
)
def test_a_real_part_must_be_negative_beyond_doubt(eigenvalues, options, stable):
    assert is_stable(np.array(eigenvalues, complex), **options) == stable


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_kinds_follow_the_same_rule(n):
    rng = np.random.default_rng(n)
    chosen = rng.choice([-2, -1e-6, 0, 1e-6, 1], (400, n), p=[0.6, 0.2, 0.1, 0.05, 0.05])
    rotation = np.linalg.qr(rng.normal(size=(400, n, n)))[0]
    matrix = rotation * chosen[:, None] @ rotation.mT
    found = Slopes(matrix, matrix, np.zeros(400))
    values, kind = classify(Coordinates(jg.Space.real(n)), np.ones(n, bool), found)
    np.testing.assert_array_equal(is_stable_kind(kind), (chosen < 0).all(1))
    np.testing.assert_array_equal(is_stable(values), (chosen < 0).all(1))
    np.testing.assert_array_equal(kind == RootKind.NON_HYPERBOLIC, (chosen == 0).any(1))
