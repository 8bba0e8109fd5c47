"""A branch of cycles in one parameter: its steps, its tests and the ways in which it ends."""

import functools

import numpy as np

from jaxgame.analysis.continuation._arclength import CLOSED, Curve, CurvePoint, oriented
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._scales import runs_away
from jaxgame.analysis.continuation._steps import FEWEST_IN_LOOP
from jaxgame.analysis.continuation._unknowns import LOG_PERIOD, PARAMETER
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._collocation import PeriodicOrbit, converge, extremes
from jaxgame.analysis.cycles._floquet import invasion_logs, log_error, log_multipliers
from jaxgame.analysis.cycles._orbit_chart import DEEPEST, OrbitChart

ENDLESS = "the period grows without bound"
SHRINKS = "the cycle shrinks onto an equilibrium"
HALVES = "the period halves"

TOLERANCE = 3e-7
"""The mesh's error within an interval. At the mesh points collocation is far more accurate."""
# Newton's method stops at this step, well below the mesh's error.
_NEWTON_TOLERANCE = 1e-10
# A step that makes the mesh's error this large has outrun its mesh, and is rejected.
_WORST_ERROR = 300 * TOLERANCE
# Carrying a node to another mesh moves it by about this much.
_CARRYING_ERROR = 10 * TOLERANCE
# A mesh is kept until some interval is too long by this factor or, on a mesh that is worth
# thinning, the mean one is too short. The new one has some to spare, so it lasts a few steps.
_TOO_LONG, _TOO_SHORT, _FEW_INTERVALS, _SPARE = 1.15, 0.55, 8, 1.2

# The error of a multiplier's logarithm: a multiple of the node's, and rounding in the largest.
_ERROR_OF_TESTS, _ROUNDING = 10, 1e-13
_LARGEST_LOG = 100  # Keeps that from overflowing; by then every smaller multiplier is lost.

# A cycle shrinks away if it has this share of its greatest extent, and is an ellipse to within
# this share of its own.
_SHRUNK, _ELLIPSE = 0.01, 0.02
# Logarithms near `DEEPEST` underflow, and past this logit 1 - x has lost over half its digits.
_DEEPEST_LOG, _HIGHEST_LOGIT = 0.8 * DEEPEST, 20
# How far past an edge the mesh's error may take a state.
_PAST_EDGE = 1e-7
# A step passes the start of the branch if it misses by less than this share of its length.
_CLOSING_MISS = 0.05

# The period is judged endless by what changed while it grew by this factor. The limits below are
# tuned: looser ones end a branch inside a canard explosion, and tighter ones spend long on meshes.
_GROWTH = 1.3
# The parameter's drift over that stretch, in its scale, and the relative change of the extremes.
_SLOW_DRIFT, _SMALL_CHANGE = 0.01, 0.01
_NO_DRIFT, _NO_CHANGE = 1e-6, 1e-4
# With no saddle to show for it, as at a saddle-node on the cycle, the period must have grown this
# much along the branch; or less, if the parameter has all but stopped.
_HUGE_GROWTH, _LARGE_GROWTH, _LITTLE_DRIFT = 1e4, 200, 1e-5
# A state's range counts as at least this share of its size, so that a constant has not changed.
_LEAST_RANGE = 1e-7
# An equilibrium is beside the orbit within this share of each state's range.
_BESIDE = 1e-3
_TINY = 1e-300


class CycleCurve(Curve):
    """Each node holds a `PeriodicOrbit`.

    The tests are log |μ| for each Floquet multiplier μ but the trivial one, largest first, and
    then the same for each absent type's growth over a period.
    """

    def __init__(self, chart: OrbitChart, doublings: int = 0):
        self.chart, self.doublings = chart, doublings
        self.walls = chart.setting.range_walls()
        self.logs = functools.cache(log_multipliers)

    def scale(self, node: CurvePoint) -> np.ndarray:
        return node.data.scale

    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        if _crosses_switch(predicted := like.data.moved(guess)):
            return None
        found = converge(predicted, normal, _NEWTON_TOLERANCE)
        if found is None or not found[0].errors.max() < _WORST_ERROR or _crosses_switch(found[0]):
            return None
        orbit, tangent, error = found
        return CurvePoint(orbit.u, oriented(tangent, like.tangent, like.data.scale), orbit, error)

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([self.logs(node.data).real, invasion_logs(node.data)])
        noise = np.full(len(values), log_error(node.data) + _ERROR_OF_TESTS * node.error)
        # Beside a huge multiplier, those near 1 are lost to rounding.
        noise[1 : len(self.logs(node.data))] += _ROUNDING * np.exp(min(values[0], _LARGEST_LOG))
        return values, noise

    def prepare(self, node: CurvePoint) -> CurvePoint:
        needs = node.data.needs(TOLERANCE)
        if needs.max() < _TOO_LONG and (needs.mean() > _TOO_SHORT or len(needs) <= _FEW_INTERVALS):
            return node
        return _carried(node, _mesh.equidistributed(node.data.mesh, _SPARE * needs))

    def align(self, node: CurvePoint, like: CurvePoint) -> CurvePoint:
        return node if node.data.mesh is like.data.mesh else _carried(node, like.data.mesh)

    def stuck(self, nodes: list[CurvePoint]) -> str:
        return ENDLESS if _is_endless(nodes, last_chance=True) else super().stuck(nodes)

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        orbit, setting = nodes[-1].data, self.chart.setting
        if _has_shrunk(nodes):
            return SHRINKS
        if self.doublings and _has_halved(nodes[-2].data, orbit):
            return HALVES
        limit = self._limit_of_precision(orbit)
        if _is_endless(nodes, last_chance=limit is not None):
            return ENDLESS
        if limit is not None:
            return limit
        if runs_away(setting.units, orbit.x):
            return "the cycle grows without bound"
        edges = setting.edges()
        if any((orbit.x @ normal).min() < level - _PAST_EDGE for normal, level, _ in edges):
            return "the cycle leaves the state space"
        if len(orbit.widths) == _mesh.MOST_INTERVALS:
            return "the cycle needs a finer mesh than is allowed"
        return CLOSED if len(nodes) > FEWEST_IN_LOOP and _has_closed(nodes) else None

    def _limit_of_precision(self, orbit: PeriodicOrbit) -> str | None:
        deep = (np.abs(orbit.values[..., self.chart.curved]) > _DEEPEST_LOG).any()
        if deep or (orbit.values[..., self.chart.logit] > _HIGHEST_LOGIT).any():
            return "the cycle comes nearer to an edge than floating point can follow"
        if np.isnan(self.logs(orbit)).any():
            return "the cycle passes too near an equilibrium for its multipliers to be computed"
        return None


def _crosses_switch(orbit: PeriodicOrbit) -> bool:
    """Whether the field jumps along the orbit, which its multipliers would leave out."""
    field = orbit.chart.setting.field
    return field.has_jumps and field.crosses_switch(orbit.x, orbit.theta)


def _carried(node: CurvePoint, mesh: np.ndarray) -> CurvePoint:
    """The node, interpolated onto another mesh."""
    u, tangent = (node.data.on(mesh, vector) for vector in (node.u, node.tangent))
    orbit = PeriodicOrbit(node.data.chart, mesh, u)
    return CurvePoint(u, tangent, orbit, error=node.error + _CARRYING_ERROR)


def _halves(orbit: PeriodicOrbit) -> np.ndarray:
    """Samples of the first half of the period, and of the second."""
    return orbit.at(np.arange(128).reshape(2, 64) / 128) / orbit.extent


def _has_shrunk(nodes: list[CurvePoint]) -> bool:
    """Whether the cycle is small, still shrinking, and an ellipse, as beside a Hopf point."""
    before, size = (node.data.extent.max() for node in nodes[-2:])
    if not (size < before and size < _SHRUNK * max(node.data.extent.max() for node in nodes)):
        return False
    # On an ellipse, points half a period apart have the same midpoint.
    first, second = _halves(nodes[-1].data)
    return bool(np.ptp(first + second, axis=0).max() < _ELLIPSE)


def _has_halved(before: PeriodicOrbit, after: PeriodicOrbit) -> bool:
    """Whether a doubled cycle's two loops have swapped places, so coincided within the step."""
    return bool(np.vdot(np.subtract(*_halves(after)), np.subtract(*_halves(before))) < 0)


def _is_endless(nodes: list[CurvePoint], *, last_chance: bool) -> bool:
    """Whether the period goes on growing while the parameter and the orbit's shape have settled.

    That is so near a homoclinic or heteroclinic orbit. In a canard explosion the parameter settles
    too, but the shape does not. At the `last_chance` the branch ends anyway, so less proof will do.
    """
    orbit = nodes[-1].data
    shorter = (n.data for n in reversed(nodes) if n.data.period < orbit.period / _GROWTH)
    earlier = next(shorter, None)
    if earlier is None or orbit.period < nodes[-2].data.period:
        return False
    drift = abs(orbit.u[PARAMETER] - earlier.u[PARAMETER]) / orbit.scale[PARAMETER]
    if drift > _SLOW_DRIFT:
        return False
    (low, high), (old_low, old_high) = extremes(orbit)[1], extremes(earlier)[1]
    change = np.abs(low - old_low) + np.abs(high - old_high)
    change = (change / (high - low + _LEAST_RANGE * np.abs(high) + _TINY)).max()
    if not change < _SMALL_CHANGE:
        return False
    growth = orbit.period / min(node.data.period for node in nodes)
    if growth > _HUGE_GROWTH or (growth > _LARGE_GROWTH and drift < _LITTLE_DRIFT):
        return True
    settled = last_chance or (drift < _NO_DRIFT and change < _NO_CHANGE)
    return settled and _passes_saddle(orbit)


def _passes_saddle(orbit: PeriodicOrbit) -> bool:
    """Whether the orbit's slowest point lies beside a saddle."""
    chart, spans = orbit.chart, np.ptp(orbit.x, axis=0)[orbit.chart.frame.free]
    speeds = np.abs(orbit.field[0][:, chart.frame.free] / (spans + _TINY)).max(axis=1)
    slowest = orbit.x[speeds.argmin()]
    local = LocalDerivatives(chart.setting, chart.frame, slowest, orbit.u[[PARAMETER]])
    rates = local.eigenvalues.real
    newton_step = np.linalg.lstsq(local.jacobian, local.f)[0]
    return bool(rates.min() < 0 < rates.max() and (np.abs(newton_step) <= _BESIDE * spans).all())


def _has_closed(nodes: list[CurvePoint]) -> bool:
    """Whether the last step passed the first node, going the same way.

    Mesh and phase differ between the two, so they are compared by parameter, period and size.
    """
    first = nodes[0]

    def summary(node: CurvePoint) -> np.ndarray:
        parameter = node.u[PARAMETER] / first.data.scale[PARAMETER]
        return np.array([parameter, node.u[LOG_PERIOD], np.log(node.data.extent.max())])

    start, a, b = map(summary, (first, *nodes[-2:]))
    chord = b - a
    fraction = (start - a) @ chord / (chord @ chord)
    near = np.linalg.norm(a + fraction * chord - start) < _CLOSING_MISS * np.linalg.norm(chord)
    return bool(0 <= fraction <= 1 and near and first.tangent[PARAMETER] * chord[0] > 0)
