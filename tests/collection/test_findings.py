"""Points of the collection at which a wrong answer is easy to give, each with the right one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgame as jg
from experiments.collection import referee
from experiments.collection.models import MODELS
from experiments.collection.study import Study

pytestmark = pytest.mark.filterwarnings("ignore:.*no good result")
slow = pytest.mark.slow


def sweep(name, measure, values, start, twin=False):
    starts = np.tile(np.array(start, float), (len(values), 1))
    return Study(MODELS[name]).sweep(measure, np.array(values), starts, twin)


@slow
def test_an_orbit_with_events_that_attracts_slowly_is_a_cycle():
    """Its multiplier is 1 / (e (1 - E)), which here is 0.9992 and 0.9995."""
    found = sweep("pulse_harvest", jg.Attractor(), [0.63183, 0.63192], [100])
    assert_array_equal(found.outcome, jg.Outcome.CYCLE)


@slow
def test_a_cycle_in_a_narrow_window_of_chaos_is_not_neutral():
    """Rössler's flow contracts volume and conserves nothing, so its closed orbits are isolated."""
    start = [1.8749976699468922, -1.8872073314146467, 0.7994712675583896]
    found = sweep("rossler", jg.Attractor(), [5.557068325240293], start, twin=True)
    assert_array_equal(found.outcome, jg.Outcome.CYCLE)


@slow
def test_a_cycle_across_kinks_is_not_taken_for_chaos():
    """SciPy at an `rtol` of 1e-11 shows that the run repeats. No answer is better than chaos."""
    alpha, start = 8.779256571783693, [0.25771676473538857, 0.05356249738444954, -0.385008447707]
    found = sweep("chua", jg.Attractor(), alpha + 1e-12 * np.arange(16), start, twin=True)
    assert np.isin(found.outcome, [jg.Outcome.CYCLE, jg.Outcome.UNRESOLVED]).all()
    times = 1500 + np.array([0, np.nanmedian(found.period)])
    (run,) = referee.paths(MODELS["chua"], np.array([alpha]), np.array([start]), times, 1e-11)
    assert_allclose(run[1], run[0], atol=1e-3)


@slow
def test_a_cycle_of_hundreds_of_generations_is_not_irregular():
    cpa, start = np.array([0.1183539696142124, 0.1140861652908246]), [100, 50, 50]
    late = np.arange(20_000, 20_400)
    runs = referee.paths(MODELS["flour_beetles"], cpa, np.tile(start, (2, 1)), late, 0)
    periods = 1 + (abs(runs[:, 1:] - runs[:, :1]).max(2) < 1e-9).argmax(1)
    assert periods.min() > 300
    assert_array_equal(sweep("flour_beetles", jg.Attractor(), cpa, start).period, periods)


@slow
def test_a_long_pause_beside_a_degenerate_saddle_is_no_rest():
    """For r > 2 all orbits are closed, and for r < 2 loners take over (Hauert et al. 2002)."""
    found = sweep("loners", jg.Attractor(), [1.8, 2.1, 2.101, 2.102, 2.103], [0.45, 0.35, 0.2])
    assert_allclose(found.x_mean[0], [0, 0, 1])
    assert np.isin(found.outcome[1:], [jg.Outcome.NEUTRAL, jg.Outcome.UNRESOLVED]).all()


@slow
@pytest.mark.parametrize(
    ("name", "value", "start"),
    [("oscillating_commons", 0.5077, [0.12, 0.13]), ("loners", 4.8, [0.46, 0.33, 0.21])],
)
def test_a_closed_orbit_that_all_but_touches_an_edge_has_the_exponent_zero(name, value, start):
    """The first comes within 1e-16 of an upper edge, and the second dips towards a lower one."""
    found = sweep(name, jg.Lyapunov(2000 * MODELS[name].time), [value], start)
    assert_allclose(found.lyapunov, 0, atol=5e-4)


@slow
def test_roots_are_found_where_the_units_of_two_states_differ_by_1e11():
    """Below the capacity of treatment S = 1.3 / lam, and the infection there is stable."""
    lam = np.array([0.01598, 0.01639, 0.01751])
    found = sweep("limited_treatment", jg.Stability(), lam, [50, 1], twin=True)
    assert_array_equal(found.stable_equilibria, 2)
    assert_allclose(np.nanmin(abs(found.equilibrium_x[..., 0].T - 1.3 / lam), 0), 0, atol=1e-9)


def test_the_referee_follows_a_share_to_within_1e_16_of_one_and_back():
    """The orbit keeps a first integral, which separating the variables gives."""
    theta, start = 0.5077, [0.12, 0.13]

    def integral(x, n):  # of (-1 + (1 + theta) x) / (x (1 - x) (1 + x)) and 10 (1 - 2n) / (n - n²)
        of_x = -np.log(x) - theta / 2 * np.log(1 - x) + (1 + theta / 2) * np.log(1 + x)
        return of_x - 10 * np.log(n * (1 - n))

    inputs = np.array([theta]), np.array([start]), np.array([10.0])
    ((end,),) = referee.paths(MODELS["oscillating_commons"], *inputs, 1e-11)
    assert_allclose(integral(*end), integral(*start), rtol=1e-8)


@slow
@pytest.mark.parametrize("twin", [False, True])
def test_an_allele_that_fixes_has_the_exponent_of_its_rival(twin):
    """The rare allele is in heterozygotes, of fitness 1, among homozygotes of fitness 1 - s1."""
    found = sweep("overdominance", jg.Lyapunov(10_000), [-0.21, -0.01], [0.5], twin)
    assert_allclose(found.lyapunov, -np.log([1.21, 1.01]), atol=1e-4)  # An e-fold in the whole run.
    assert_allclose(sweep("overdominance", jg.Attractor(), [-0.21], [0.5], twin).x_mean, 1)


@slow
def test_a_branch_that_nears_an_edge_exponentially_is_followed_once_and_whole():
    """Below eta = 1/2 the rests of logit dynamics have 2 x - 1 = tanh((2 x - 1) / (2 eta))."""
    _, curved = Study(MODELS["logit"]).diagram.branches
    assert_allclose(curved.values[[0, -1]], 0.01)
    assert_allclose(np.sort(curved.x[[0, -1], 0]), [0, 1], atol=1e-12)
    excess = 2 * curved.x[:, 0] - 1
    assert_allclose(excess, np.tanh(excess / (2 * curved.values)), atol=1e-8)


@slow
def test_a_branch_along_a_kink_is_judged_by_runs():
    """The centre attracts just if a loss is less than a win (Berger and Hofbauer 2006)."""
    diagram = Study(MODELS["brown_von_neumann_nash"]).diagram
    (branch,) = diagram.branches
    clear = abs(branch.values - 1) > 0.02
    assert_array_equal(branch.stable[clear], branch.values[clear] < 1)
    assert not diagram.points and "lies on a kink" in diagram.notes[-1]
    # Just beyond, it is within a cycle so small that runs from further off seem to come home.
    found = sweep("brown_von_neumann_nash", jg.Stability(), [1.001, 1.004], [0.5, 0.3, 0.2])
    assert_array_equal(found.stable_equilibria, 0)


@slow
def test_a_cycle_is_found_where_the_units_of_real_states_differ_by_1e11():
    found = sweep("rossler", jg.Attractor(), [2.3, 2.4], [2.5, 0, 0.5], twin=True)
    assert_array_equal(found.outcome, jg.Outcome.CYCLE)
