"""What the triangle and the tetrahedron show, against what is known of each game by hand."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame.plot._simplex import CORNERS
from jaxgame.plot._simplex_parts import edge_arrows

ZEEMAN = [[0, 6, -4], [-3, 0, 5], [-1, 3, 0]]


def plain_axes():
    return Figure().add_subplot()


def drawn(ax, label):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_label() == label])


def arrows(model):
    """For each arrow on the triangle, the corner behind it and the one ahead."""
    edge_arrows(ax := plain_axes(), model, range(3), CORNERS)
    found = []
    for left, tip, right in (line.get_xydata() for line in ax.lines):
        way = np.linalg.solve(np.c_[CORNERS, np.ones(3)].T, [*(tip - (left + right) / 2), 0])
        found.append((way.argmin(), way.argmax()))
    return sorted(found)


def test_arrows_show_who_gains_on_each_edge():
    # The first beats the second, the first and third are bistable, and the others coexist.
    assert arrows(jg.Replicator(ZEEMAN)) == [(0, 2), (1, 0), (1, 2), (2, 0), (2, 1)]
    assert arrows(jg.Replicator([[1, 1, 0], [1, 1, 0], [2, 2, 1]])) == [(0, 2), (1, 2)]


def test_an_edge_that_the_flow_leaves_has_no_arrow():
    assert arrows(jg.Revision(ZEEMAN, "logit", noise=1)) == []
    # The third is always the best reply, so the edge without it is left.
    assert arrows(jg.Revision([[1] * 3, [0] * 3, [2] * 3], "smith")) == [(0, 2)]


@pytest.mark.slow
def test_nash_points_are_the_games_whatever_the_dynamics():
    ax = jg.plot.simplex(jg.Revision(ZEEMAN, "logit", noise=1), plain_axes(), cycles=False)
    assert_allclose(drawn(ax, "ESS"), CORNERS[:1])
    assert_allclose(drawn(ax, "Nash equilibrium"), [[0.8, 0, 0.2], [1 / 3] * 3] @ CORNERS)
    assert [bar.get_title() for bar in ax.child_axes] == ["speed"]


@pytest.mark.slow
def test_the_unfolded_faces_show_each_equilibrium_where_it_lies():
    # In a game of pure coordination, every even mixture is at rest and is a Nash equilibrium.
    model = jg.Replicator(np.eye(4), states=["a", "b", "c", "$d$"])
    ax = jg.plot.simplex(model, plain_axes(), unfold=True, speed=False)
    # The fourth corner is drawn three times, and so are the middles of three edges twice.
    assert len(np.unique(drawn(ax, "ESS").round(9), axis=0)) == 3 + 3
    assert len(np.unique(drawn(ax, "Nash equilibrium").round(9), axis=0)) == 3 + 6 + 4
    texts = [text.get_text() for text in ax.texts]
    assert texts.count(r"\$d\$") == 3 and "Equilibria inside, not shown: 1." in texts
    assert not ax.child_axes

    for ax in (plain_axes(), Figure().add_subplot(projection="3d")):
        jg.plot.simplex(model, ax)
        labels = [line.get_label() for line in ax.lines]
        assert labels.count("ESS") == 4 and labels.count("Nash equilibrium") == 11
        assert [line.get_gid() for line in ax.lines].count("edge arrow") == 12
        assert len(ax.collections) == 10
        ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (5, {}, "three frequencies or four"),
        (3, {"unfold": True}, "has three"),
        (4, {"unfold": True, "x0": [0.25] * 4}, "lies on no face"),
        (3, {"ax": Figure().add_subplot(projection="3d")}, "plain axes"),
    ],
)
def test_mistakes_are_named(size, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.plot.simplex(jg.Replicator(np.eye(size)), **options)
