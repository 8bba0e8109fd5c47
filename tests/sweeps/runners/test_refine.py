"""Refinement and `verify`, on labels whose true diagram is a formula."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.measures._measure import Measure, Plan, Variable

MODEL = jg.ODE(lambda t, x, p: x, "x", {"u": 0, "v": 0, "w": 0})
LINE = np.linspace(-1, 1, 203)


@dataclasses.dataclass(frozen=True)
class Formula(Measure):
    """A label from a NumPy function, and `u + v` with an error of `rtol` where `u` is positive."""

    label: object
    rtol: float = 0.0

    def _needs_start(self, model):
        return False

    def _plan(self, model, x0, settings):
        def run(batch):
            u, v, w = (batch.model.params[name] for name in "uvw")
            total = u + v + self.rtol * (u > 0)
            return {"label": self.label(u, v, w), "total": total, "status": np.zeros(len(u))}

        variables = {"label": Variable(dtype=np.int8, missing=-1), "total": Variable()}
        return Plan(variables, run, "diffrax")


def disc(u, v, w):
    return u**2 + v**2 + w**2 < 0.5


def sweep(label=disc, axes=None, rtol=0.0, **options):
    axes = {"u": LINE, "v": LINE} if axes is None else axes
    return jg.sweep(MODEL, axes, measure=Formula(label, rtol), **options)


def test_only_the_edge_is_computed_and_filled_points_hold_no_numbers():
    ds = sweep(refine=16)
    u, v = np.ix_(LINE, LINE)
    np.testing.assert_array_equal(ds["label"], disc(u, v, 0))
    np.testing.assert_array_equal(ds["total"], np.where(ds["computed"], u + v, np.nan))
    assert ds["computed"].mean() < 0.05


@given(
    st.lists(st.integers(1, 40), min_size=3, max_size=3),
    st.lists(st.floats(-1, 1), min_size=4, max_size=4),
    st.sampled_from([2, 8, 64]),
)
def test_a_flat_boundary_is_exact_on_any_grid(shape, plane, stride):
    def side(u, v, w):
        return plane[0] * u + plane[1] * v + plane[2] * w > plane[3]

    axes = {name: np.linspace(1, -1, n) for name, n in zip("uvw", shape, strict=True)}
    ds = sweep(side, axes, refine=stride)
    np.testing.assert_array_equal(ds["label"], side(*np.ix_(*axes.values())))


def test_a_thin_region_is_followed_and_an_island_is_missed():
    def ring(u, v, w):
        return abs(np.hypot(u + 1, v + 1) - LINE[160] - 1) < 0.008

    def island(u, v, w):
        return (u == LINE[7]) & (v == LINE[7])

    np.testing.assert_array_equal(sweep(ring, refine=32)["label"], ring(*np.ix_(LINE, LINE), 0))
    with pytest.warns(UserWarning, match=r"1 of 41,209 points differ.*label: 1"):
        ds = sweep(island, refine=32, verify=10**6)
    assert json.loads(ds.attrs["verification"])["where"] == [[7, 7]]


def test_an_axis_out_of_order_is_not_interpolated():
    axes = {"u": [0, 0.9, 0.01], "v": LINE}
    expected = disc(*np.ix_(*axes.values()), 0)
    np.testing.assert_array_equal(sweep(axes=axes, refine=4)["label"], expected)


def test_a_refined_store_equals_memory_and_is_mended(tmp_path):
    options = {"refine": True, "store": tmp_path / "a.zarr", "chunk_size": 20000}
    sweep(**options)
    (tmp_path / "a.zarr" / "label" / "c.1.0").unlink()
    stored = sweep(**options, verify=50, progress=False)
    xr.testing.assert_equal(stored, sweep(refine=True))
    assert json.loads(xr.open_zarr(options["store"]).attrs["verification"])["differ"] == 0


def test_what_cannot_be_refined():
    with pytest.raises(jg.InputError, match="stride"):
        sweep(refine=3)
    with pytest.raises(jg.InputError, match="no neighbours"):
        sweep(axes=pd.DataFrame({"u": LINE}), refine=True)
    with pytest.raises(jg.InputError, match="needs labels"):
        jg.sweep(MODEL, {"u": LINE}, measure=lambda m, x: {"y": m.params["u"]}, refine=True)


def test_verify_finds_the_error_of_a_loose_tolerance(capsys):
    axes = {"u": [-2, -1, 1, 2, 3]}
    with pytest.warns(UserWarning, match="3 of 5 points differ"):
        report = json.loads(sweep(axes=axes, rtol=0.1, verify=5).attrs["verification"])
    assert report["variables"]["total"] == {"differ": 3, "largest_error": pytest.approx(0.099)}
    assert report["where"] == [[2], [3], [4]]
    sweep(axes=axes, rtol=1e-6, verify=4)
    assert "0 of 4 points differ" in capsys.readouterr().err


def test_verify_says_when_it_proves_nothing():
    with pytest.warns(UserWarning, match="only repeat"):
        sweep(axes={"u": [1]}, verify=1)
