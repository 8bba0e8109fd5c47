"""A branch of cycles in one parameter: its steps, its tests and the ways in which it ends."""

import functools

import numpy as np

from jaxgame.analysis.continuation._arclength import CLOSED, Curve, CurvePoint, oriented
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._collocation import PeriodicOrbit, converge, extremes
from jaxgame.analysis.cycles._floquet import invasion_logs, log_error, log_multipliers
from jaxgame.analysis.cycles._orbit_chart import DEEPEST, OrbitChart

TOLERANCE = 3e-7
ENDLESS = "the period grows without bound"
SHRINKS = "the cycle shrinks onto an equilibrium"
HALVES = "the period halves"


class CycleCurve(Curve):
    """Each point holds a `PeriodicOrbit`. The tests are the logarithms of the multipliers."""

    def __init__(self, chart: OrbitChart, doublings: int = 0):
        self.chart, self.doublings = chart, doublings
        self.walls = chart.setting.range_walls()
        self.logs = functools.cache(log_multipliers)

    def scale(self, node: CurvePoint) -> np.ndarray:
        return node.data.scale

    def solve(self, guess: np.ndarray, normal: np.ndarray, like: CurvePoint) -> CurvePoint | None:
        found = converge(like.data.moved(guess), normal, 1e-10)
        if found is None or not found[0].errors.max() < 300 * TOLERANCE:
            return None
        orbit, tangent, error = found
        return CurvePoint(orbit.u, oriented(tangent, like.tangent, like.data.scale), orbit, error)

    def tests(self, node: CurvePoint) -> tuple[np.ndarray, np.ndarray]:
        values = np.concatenate([self.logs(node.data).real, invasion_logs(node.data)])
        noise = np.full(len(values), log_error(node.data) + 10 * node.error)
        # Beside a huge multiplier, those near 1 are lost to rounding.
        noise[1 : len(self.logs(node.data))] += 1e-13 * np.exp(min(values[0], 100))
        return values, noise

    def prepare(self, node: CurvePoint) -> CurvePoint:
        needs = node.data.needs(TOLERANCE)
        if needs.max() < 1.15 and (needs.mean() > 0.55 or len(needs) <= 8):
            return node
        mesh = _mesh.equidistributed(node.data.mesh, 1.2 * needs)
        return _carried(node, mesh)

    def align(self, node: CurvePoint, like: CurvePoint) -> CurvePoint:
        return node if node.data.mesh is like.data.mesh else _carried(node, like.data.mesh)

    def stuck(self, nodes: list[CurvePoint]) -> str:
        return ENDLESS if _endless(nodes, last_chance=True) else super().stuck(nodes)

    def ending(self, nodes: list[CurvePoint]) -> str | None:
        orbit, before = nodes[-1].data, nodes[-2].data
        size = orbit.extent.max()
        if size < before.extent.max() and size < 0.01 * max(n.data.extent.max() for n in nodes):
            first, second = _halves(orbit)
            if np.ptp(first + second, axis=0).max() < 0.02:  # An ellipse, as beside a Hopf point.
                return SHRINKS
        if self.doublings and np.vdot(*(np.subtract(*_halves(o)) for o in (orbit, before))) < 0:
            return HALVES
        deep = (np.abs(orbit.values[..., self.chart.curved]) > 0.8 * DEEPEST).any()
        full = (orbit.values[..., self.chart.logit] > 20).any()
        lost = np.isnan(self.logs(orbit)).any()
        if _endless(nodes, last_chance=bool(deep or full or lost)):
            return ENDLESS
        if deep or full:
            return "the cycle comes nearer to an edge than floating point can follow"
        if lost:
            return "the cycle passes too near an equilibrium for its multipliers to be computed"
        if (np.abs(orbit.x) > 1e9 * self.chart.setting.units).any():
            return "the cycle grows without bound"
        edges = self.chart.setting.edges()
        if any((orbit.x @ normal).min() < level - 1e-7 for normal, level, _ in edges):
            return "the cycle leaves the state space"
        if len(orbit.widths) == _mesh.MOST_INTERVALS:
            return "the cycle needs a finer mesh than is allowed"
        return CLOSED if len(nodes) > 8 and _returns(nodes) else None


def _carried(node: CurvePoint, mesh: np.ndarray) -> CurvePoint:
    u, tangent = (node.data.on(mesh, vector) for vector in (node.u, node.tangent))
    return CurvePoint(
        u, tangent, PeriodicOrbit(node.data.chart, mesh, u), node.error + 10 * TOLERANCE
    )


def _endless(nodes: list[CurvePoint], last_chance: bool) -> bool:
    """Whether the period goes on growing while the parameter and the orbit's shape have settled.

    In a canard explosion the parameter settles too, but the shape does not.
    """
    orbit = nodes[-1].data
    earlier = next((n.data for n in reversed(nodes) if n.data.period < orbit.period / 1.3), None)
    if earlier is None or orbit.period < nodes[-2].data.period:
        return False
    drift = abs(orbit.u[-1] - earlier.u[-1]) / orbit.scale[-1]
    if drift > 0.01:
        return False
    (low, high), (old_low, old_high) = extremes(orbit)[1], extremes(earlier)[1]
    change = np.abs(low - old_low) + np.abs(high - old_high)
    change = (change / (high - low + 1e-7 * np.abs(high) + 1e-300)).max()
    growth = orbit.period / min(node.data.period for node in nodes)
    if change < 0.01 and (growth > 1e4 or (growth > 200 and drift < 1e-5)):
        return True
    settled = change < 0.01 if last_chance else drift < 1e-6 and change < 1e-4
    return settled and _passes_saddle(orbit)


def _halves(orbit: PeriodicOrbit) -> np.ndarray:
    """Samples of the first half of the period, and of the second."""
    return orbit.at(np.arange(128).reshape(2, 64) / 128) / orbit.extent


def _passes_saddle(orbit: PeriodicOrbit) -> bool:
    """Whether the orbit's slowest point lies beside a saddle."""
    chart, spans = orbit.chart, np.ptp(orbit.x, axis=0)[orbit.chart.frame.free]
    speeds = np.abs(orbit.field[0][:, chart.frame.free] / (spans + 1e-300)).max(axis=1)
    local = LocalDerivatives(chart.setting, chart.frame, orbit.x[speeds.argmin()], orbit.u[-1:])
    rates = local.eigenvalues.real
    away = np.linalg.lstsq(local.jacobian, local.f)[0]
    return bool(rates.min() < 0 < rates.max() and (np.abs(away) <= 1e-3 * spans).all())


def _returns(nodes: list[CurvePoint]) -> bool:
    """Whether the last step passed the first node, judged by parameter, period and size."""
    start, a, b = (
        np.array([n.u[-1] / nodes[0].data.scale[-1], n.u[-2], np.log(n.data.extent.max())])
        for n in (nodes[0], *nodes[-2:])
    )
    chord = b - a
    fraction = (start - a) @ chord / (chord @ chord)
    near = np.linalg.norm(a + fraction * chord - start) < 0.05 * np.linalg.norm(chord)
    return bool(0 <= fraction <= 1 and near and nodes[0].tangent[-1] * chord[0] > 0)
