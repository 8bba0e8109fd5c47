"""Every result prints, has a table and can be exported. The values are from closed forms."""

import dataclasses
import enum
import pickle
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxgame as jg
from jaxgame.sweeps.export._export import write

NAME = "<b>$x$&"
LOGISTIC = jg.LotkaVolterra([1], [[1]], states=[NAME])
NEUTRAL = jg.Moran([[1, 4], [2, 3]], size=10, selection=0, states=[NAME, "y"])
# A parameter may have the name of a column.
CUSP = jg.ODE(lambda t, x, p: p["a"] + p["kind"] * x - x**3, [NAME], {"a": 0, "kind": 3})
X = f"x[{NAME}]"


def table_of(result, folder, *, named=True):
    """Its table, once it is seen to show itself and to be the same in each kind of file."""
    page = ElementTree.fromstring(result._repr_html_())
    assert not page.findall(".//b") and (NAME in "".join(page.itertext())) == named
    table = result.to_pandas()
    for suffix in ("csv", "nc"):
        write(result, folder / f"a.{suffix}")  # As the commands do.
    written = pd.read_csv(folder / "a.csv")
    numbers = list(table.select_dtypes("number"))
    assert list(written) == [*filter(None, table.index.names), *table]
    np.testing.assert_allclose(written[numbers].astype(float), table[numbers], 1e-12)
    arrays = xr.load_dataset(folder / "a.nc")
    np.testing.assert_array_equal(arrays.jaxgame.to_pandas()[numbers], table[numbers])
    return table


def test_every_public_result_has_the_methods():
    others = (jg.Measure, jg.Event, jg.Range, jg.Space, enum.Enum, Exception)
    for name in jg.__all__:
        if isinstance(kind := getattr(jg, name), type) and not issubclass(kind, others):
            assert hasattr(kind, "to_pandas") and hasattr(kind, "_repr_html_"), name
            assert "__create_fn__" not in kind.__repr__.__qualname__, name


def test_trajectories(tmp_path):
    run = jg.simulate(LOGISTIC, [0.1], 5)
    table = table_of(run, tmp_path)
    np.testing.assert_allclose(table[X], 1 / (1 + 9 * np.exp(-table.index)), 1e-6)
    assert "0.942826" in repr(run)
    # As `vmap` would give them, with other times in the second run, which failed.
    other = dataclasses.replace(run, t=run.t * 2, status=jnp.int8(4))
    runs = jax.tree.map(lambda *parts: jnp.stack(parts), run, other)
    assert table_of(runs, tmp_path).loc[(1, 200), ["t", "status"]].tolist() == [10, "MAX_STEPS"]
    assert "1 MAX_STEPS" in repr(runs) and "failed: MAX_STEPS" in repr(other)
    texts = [repr(jax.tree.map(lambda _: None, run))]
    jax.eval_shape(lambda traced: texts.append(repr(traced)), run)
    assert all(text.startswith("Trajectory(") for text in texts)


def test_equilibria(tmp_path):
    found = jg.equilibria(LOGISTIC)
    table = table_of(found, tmp_path)
    np.testing.assert_allclose(table[[X, "eigenvalues_real[0]"]], [[0, 1], [1, -1]])
    assert table_of(found[1], tmp_path)[["verdict", "stable"]].values.tolist() == [["stable", True]]
    assert repr(pickle.loads(pickle.dumps(found[1]))) == repr(found[1])
    none = jg.Equilibria([NAME], [], "Some may be missing.")
    assert table_of(none, tmp_path, named=False).attrs == {"notes": "Some may be missing."}


def test_cells_and_events(tmp_path):
    """A patch of logistic growth from 1/10 passes 1/2 at t = log 9."""
    two = jg.Patches(LOGISTIC, [[0, 1], [1, 0]], 0.25)
    run = jg.simulate(two, [0.1], 5, ts=[np.log(9), 5])
    assert table_of(run, tmp_path).loc[(np.log(9), 1), X] == pytest.approx(0.5, 1e-5)
    events = {"event_time": {NAME: jnp.array(3.0)}, "event_count": {NAME: jnp.array(2.0)}}
    with_events = dataclasses.replace(run, **events)
    assert list(table_of(with_events, tmp_path)) == [X, "status"]
    assert with_events.to_xarray().event_time.sel(event=NAME) == 3
    found = jg.equilibria(two)
    (full,) = (point for point in found if point.stable)
    assert full.x.shape == (2, 1) and len(table_of(found, tmp_path)) == len(found)
    np.testing.assert_allclose(table_of(full, tmp_path)[[f"x[{NAME}[{i}]]" for i in (0, 1)]], 1)


def test_strategies(tmp_path):
    found = jg.nash(jg.Replicator([[1, 0], [0, 3]], states=[NAME, "y"]))
    assert table_of(found, tmp_path)[X].tolist() == [1, 0, 0.75]
    assert not table_of(found[2], tmp_path)["ess"].item()
    singular = jg.SingularStrategies([jg.SingularStrategy(2.0, "css", -1.0, -2.0, (1.5, 2.5))])
    for result in (singular, singular[0]):
        assert table_of(result, tmp_path, named=False)["span[high]"].item() == 2.5


def test_bifurcations_and_boundaries(tmp_path):
    """The equilibria have a = x³ - k x, and at a fold k = 3 x²."""
    diagram = jg.bifurcations(CUSP, "a", (-3, 3))
    for part in (diagram, diagram.branches[0], diagram.points, diagram.points[0]):
        table = table_of(part, tmp_path)
        np.testing.assert_allclose(table["a"], table[X] ** 3 - 3 * table[X], atol=1e-7)
    assert isinstance(diagram.points, tuple) and len(diagram.points.to_pandas()) == 2
    assert repr(pickle.loads(pickle.dumps(diagram.points))) == repr(diagram.points)
    found = jg.boundaries(CUSP, {"a": (-1, 1.2), "kind": (-1, 2)})
    for part in (found, found.curves[0], found.points, found.points[0]):
        table = table_of(part, tmp_path)
        np.testing.assert_allclose(table["kind_parameter"], 3 * table[X] ** 2, atol=1e-6)


def test_branches_of_two_kinds_share_one_table(tmp_path):
    x, ends = np.array([[1.0], [2.0]]), ("", "")
    shared = {"values": x[:, 0], "x": x, "stable": x[:, 0] > 1, "x_min": x, "x_max": x}
    rests = jg.Branch("equilibrium", **shared, ends=ends, eigenvalues=x * 1j)
    cycles = jg.Branch("cycle", **shared, ends=ends, period=np.array([6.0, 7.0]))
    diagram = jg.Diagram("r", (1, 2), (NAME,), (rests, cycles), (), ())
    table = table_of(diagram, tmp_path, named=False)
    assert table["kind"].tolist() == ["equilibrium"] * 2 + ["cycle"] * 2
    expected = [[0, np.nan, 1], [0, np.nan, 2], [1, 6, np.nan], [1, 7, np.nan]]
    np.testing.assert_array_equal(table[["branch", "period", "eigenvalues_imag[0]"]], expected)


def test_a_wide_cycle_prints_briefly(tmp_path):
    x, names = np.arange(3000.0).reshape(3, 1000), (NAME, *map(str, range(999)))
    cycle = jg.Cycle(2.0, np.arange(3.0), x, x[1], np.ones(1000, complex), False, {}, names)
    assert table_of(cycle, tmp_path)[X].tolist() == [0, 1000, 2000]
    assert len(repr(cycle).splitlines()) < 30 and "(980 more)" in repr(cycle)


def test_dispersion(tmp_path):
    """A wave on logistic growth decays at the rate 1 + D k²."""
    found = jg.dispersion(jg.Spatial(LOGISTIC, 2, shape=5, spacing=1), [1])
    table = table_of(found, tmp_path)
    np.testing.assert_allclose(table["growth_rate"], -1 - 2 * table.index**2)


def test_finite_populations(tmp_path):
    """Under neutral drift a type fixes with the chance of its share, which is also its mean."""
    fate = table_of(jg.fixation(NEUTRAL), tmp_path)
    assert fate[f"probability[{NAME}]"].item() == pytest.approx(0.1)
    table = table_of(jg.distribution(NEUTRAL, [3, 7], [1, 2.5]), tmp_path)
    means = (table[f"counts[{NAME}]"] * table["probability"]).groupby("time").sum()
    assert means.to_dict() == pytest.approx({1: 3, 2.5: 3})
    rare = jg.stationary(NEUTRAL, method="rare")
    np.testing.assert_allclose(table_of(rare, tmp_path)["probability"], 0.5)
    assert rare.to_xarray().invasion.sel(resident="y", mutant=NAME) == pytest.approx(0.1)
    assert "lifetime" in repr(jg.quasi_stationary(NEUTRAL, [3, 7]))
    runs = table_of(jg.sample(NEUTRAL, [3, 7], 2, runs=3), tmp_path)
    assert len(runs) == 3 * 101 and (runs[X] + runs["x[y]"] == 10).all()


def test_showing_a_simulated_fixation_starts_no_runs():
    fate = jg.fixation(NEUTRAL, runs=20)
    assert "extinction" not in repr(fate) and "extinction_time" not in fate.to_xarray()
    assert fate.extinction_time == fate.to_pandas()["extinction_time"].item() == np.inf


@pytest.mark.parametrize(
    ("kind", "verdict", "shown"),
    [("non-hyperbolic", "neutral", " 0 ± 0.5i"), ("focus", "unstable", " 1e-16 ± 0.5i")],
)
def test_rounding_is_not_printed_as_the_growth_of_a_centre(kind, verdict, shown):
    found = jg.equilibria(jg.LotkaVolterra(1, [[1, 0.5], [0.5, 1]]))
    values = np.array([1e-16 + 0.5j, 1e-16 - 0.5j])
    point = dataclasses.replace(found[-1], kind=kind, verdict=verdict, eigenvalues=values)
    assert shown in str(type(found)(["x1", "x2"], [point]))
    assert point.eigenvalues[0].real == 1e-16
