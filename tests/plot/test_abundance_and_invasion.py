"""The map of the most abundant state, and the invasion graph of many strategies."""

import itertools

import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import jaxgame as jg


def sweep_of(values, name="x_mean", status=0, **more):
    values = np.array(values, float)
    data = {k: (("p", "state"), v) for k, v in ({name: values} | more).items()}
    data["status"] = ("p", np.broadcast_to(np.int8(status), len(values)))
    states = [f"s{i}" for i in range(values.shape[1])]
    return xr.Dataset(data, {"p": np.arange(len(values)), "state": states})


def painted(ds, **options):
    """The legend's label for each cell of a strip."""
    ax = jg.plot.phase_diagram(ds, Figure().add_subplot(), **options)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert len({patch.get_facecolor() for patch in ax.get_legend().get_patches()}) == len(labels)
    return [labels[i] for i in ax.images[0].get_array()[0]]


def test_no_state_wins_a_tie_or_a_failure():
    values = [[0.2, 0.8], [0.6, 0.4], [0.5, 0.5 + 1e-12], [0, 0], [np.nan, 1], [1, 0]]
    ds = sweep_of(values, status=[0, 0, 0, 0, 0, jg.Status.INVALID])
    expected = ["s1", "s0", "too close to call", "all extinct", "no value", "invalid parameters"]
    assert painted(ds) == expected
    assert painted(ds.rename(x_mean="x"), by="abundance") == expected
    with pytest.raises(jg.InputError, match="needs `status`, and `x_mean` or `x`"):
        painted(ds.rename(x_mean="y"), by="abundance")


def test_a_simulated_lead_must_pass_its_error():
    ds = sweep_of([[0.45, 0.55]] * 2, x_mean_error=[[0.01, 0.01], [0.04, 0.04]])
    assert painted(ds) == ["s1", "too close to call"]


def test_the_smallest_regions_of_many_share_a_colour():
    winners = [*range(40), *range(10, 30, 2)]
    found = painted(sweep_of(np.eye(40)[winners]))
    assert found == [f"s{i}" if i in winners[40:] else "another" for i in winners]


def ladder(n):
    """Constant payoffs in steps: each strategy is invaded by all above it, the top one best."""
    payoff = np.repeat(np.arange(n)[:, None], n, 1)
    return jg.stationary(jg.Moran(payoff, 10, 0.05, states=[f"type {i}" for i in range(n)]))


def graph(result, **options):
    figure = Figure((8.5, 6.4), layout="constrained")
    FigureCanvasAgg(figure)
    ax = jg.plot.invasion_graph(result, figure.add_subplot(), **options)
    discs = {
        patch: int(t.get_text().split()[1]) for patch, t in zip(ax.patches, ax.texts, strict=False)
    }
    links = {
        (discs[a.patchA], discs[a.patchB]): a.get_linewidth() for a in ax.patches[len(discs) :]
    }
    return ax, links


def test_sixteen_strategies_can_be_read():
    ax, links = graph(result := ladder(16))
    assert set(links) == {(i, j) for j in (14, 15) for i in range(j)}
    assert links[0, 15] > links[0, 14] > links[13, 14]
    assert "likeliest 2" in ax.get_legend().get_title().get_text()
    ax.figure.canvas.draw()
    boxes = [artist.get_window_extent() for artist in (*ax.texts, ax.get_legend())]
    assert len(boxes) == 17
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))

    ax, links = graph(result, strategies=7, arrows=99)
    assert set(links) == set(itertools.combinations(range(9, 16), 2))
    assert ax.get_legend().get_title().get_text().startswith("7 of 16 strategies")
