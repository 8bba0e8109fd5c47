"""Spaces, and states spread over them."""

import copy
import pickle
import pydoc

import numpy as np
import pytest
from scipy import stats

import jaxgame as jg
from jaxgame.models._space import Kind, contains, from_unit_cube, kinds

S = jg.Space
MIXED = S.simplex(3) * S.shares(2) * S.unit() * S.nonnegative() * S.real()


def uniform(space):
    return np.random.default_rng(0).random((4000, len(space)))


def test_uniform_numbers_give_the_stated_distributions():
    """One coordinate of a uniform point among k that sum to 1 is Beta(1, k - 1)."""
    x = from_unit_cube(MIXED, uniform(MIXED), scale=5.0)
    assert contains(MIXED, x).all()
    laws = [stats.beta(1, 2)] * 5 + [stats.uniform(), stats.fisk(1, scale=5)]
    for column, law in zip(x.T[:-1], laws, strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-3
    assert stats.binomtest(int((x[:, -1] < 0).sum()), len(x)).pvalue > 1e-3


def test_a_box_narrows_single_states():
    space = S.unit() * S.nonnegative() * S.real(2)
    box = np.array([[0.5, 7], [-3, 2], [-np.inf, -1], [4, np.inf]])
    middle = from_unit_cube(space, np.full(4, 0.5), box=box, scale=10.0)
    np.testing.assert_allclose(middle, [0.75, 1, -11, 14])


def test_a_space_is_a_value():
    assert S.real(2) == S.real() * S.real() != S.nonnegative(2)
    assert {pickle.loads(pickle.dumps(MIXED)), copy.deepcopy(MIXED)} == {MIXED}
    assert repr(S.simplex(3) * S.unit()) == "Space.simplex(3) * Space.unit(1)"
    assert (kinds(MIXED) == Kind.SHARES).sum() == (kinds(MIXED) == "shares").sum() == 2


def test_help_shows_only_what_is_public():
    assert "_blocks" not in pydoc.render_doc(S, renderer=pydoc.plaintext)
    with pytest.raises(jg.InputError, match="simplex"):
        S()
