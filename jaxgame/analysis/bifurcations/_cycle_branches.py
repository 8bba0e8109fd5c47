"""The branches of cycles in a diagram: from Hopf points, period doublings and unstable foci."""

import contextlib
import dataclasses

import numpy as np

from jaxgame.analysis.bifurcations._branch_network import FollowedBranch, Network, Special
from jaxgame.analysis.bifurcations._cycle_curve import HALVES, SHRINKS, TOLERANCE, CycleCurve
from jaxgame.analysis.bifurcations._normal_forms import critical_mode, first_lyapunov
from jaxgame.analysis.continuation._arclength import (
    LONGEST_STEP,
    RANGE_END,
    CurvePoint,
    norm,
    walk,
    walk_both_ways,
)
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._zeros import Zero, find_zeros
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._collocation import PeriodicOrbit
from jaxgame.analysis.cycles._floquet import doubling_mode, log_multipliers
from jaxgame.analysis.cycles._from_a_run import NoCycle, distance, find_cycle
from jaxgame.analysis.cycles._orbit_chart import OrbitChart

_MOST_DOUBLINGS = 2
_SEARCH_STEPS = 1500
AT_HOPF = "a Hopf point"
AT_DOUBLING = "a period doubling"


@dataclasses.dataclass
class CyclePath:
    """A branch's nodes, why it ends, and the Hopf points that its two ends shrink onto."""

    curve: CycleCurve
    nodes: list[CurvePoint]
    ends: tuple[str, str]
    hopf: tuple[Special | None, Special | None] = (None, None)


@dataclasses.dataclass
class CycleSpecial:
    """A bifurcation of cycles, where the multiplier of rank `test` has size 1."""

    kind: str
    node: CurvePoint
    test: int
    curve: CycleCurve

    def gradient(self) -> np.ndarray:
        """How the parameter value moves with every parameter."""
        orbit, tangent = self.node.data, self.node.tangent
        rows = np.array([orbit.phase_row(), tangent / orbit.scale**2])
        changes = [orbit.sensitivity(i, rows) for i in range(len(orbit.theta))]
        moves = np.array([change[-1] for change in changes])
        if self.kind == "cycle_fold":  # The parameter is stationary along the branch.
            return moves
        shifts = np.eye(len(orbit.theta))
        slopes = np.array([self._slope(*pair) for pair in zip(changes, shifts, strict=True)])
        return moves - tangent[-1] * slopes / self._slope(tangent, np.zeros(len(orbit.theta)))

    def _slope(self, change: np.ndarray, shift: np.ndarray) -> float:
        """The derivative of the multiplier's logarithm, by a central difference on one mesh."""
        orbit = self.node.data
        if not (size := norm(change / orbit.scale)):
            size = 1.0
        step = 1e-6 / max(size, norm(shift / np.where(orbit.theta == 0, np.inf, orbit.theta)) / 10)
        logs = []
        for h in (step, -step):
            u = orbit.u + h * change
            theta = orbit.chart.setting.theta(u[-1:]) + h * shift
            logs.append(
                log_multipliers(PeriodicOrbit(orbit.chart, orbit.mesh, u, theta))[self.test].real
            )
        return (logs[0] - logs[1]) / (2 * step)


class CycleNetwork:
    """Follows the cycles that belong to a network of equilibria."""

    def __init__(self, network: Network):
        self.network, self.setting = network, network.setting
        self.paths: list[CyclePath] = []
        self.specials: list[CycleSpecial] = []
        self.notes: list[str] = []
        self._hopf = [special for special in network.specials if special.kind == "hopf"]

    def explore(self, starts: list[tuple[np.ndarray, np.ndarray]]) -> "CycleNetwork":
        """`starts` are states on or leading to further cycles, with their parameter values."""
        for hopf in self._hopf:
            if not any(path.hopf[1] is hopf for path in self.paths):
                self._from_hopf(hopf)
        for x, values in starts:
            self._from_state(x, values, None, 50_000)
        for path in self.network.paths:
            self._around_focus(path)
        joined: list[CycleSpecial] = []
        for special in self.specials:  # The list grows as doubled branches are followed.
            wanted = special.kind == "period_doubling" and special.curve.doublings < _MOST_DOUBLINGS
            if wanted and not any(special is other for other in joined):
                joined += self._from_doubling(special)
        return self

    def _note(self, values: np.ndarray, origin: str) -> None:
        place = self.setting.place(values)
        self.notes.append(f"No cycle could be continued from {origin} at {place}.")

    def _from_hopf(self, hopf: Special) -> None:
        local, frequency = hopf.local, hopf.frequency or 0.0
        chart = OrbitChart(self.setting, local.frame, local.x)
        mode = local.frame.basis @ critical_mode(local, frequency)[1]
        mode = chart.velocity(local.x, mode)
        # Nonlinear terms matter at this length, and the first cycle is far smaller.
        length = (1e11 * first_lyapunov(local, frequency)[1]) ** -0.5
        largest = np.abs(mode).max()
        mesh = np.linspace(0, 1, 11)
        wave = (np.exp(2j * np.pi * _mesh.node_times(mesh))[..., None] * mode / largest).real
        centre = chart.coordinates(local.x) + 0 * wave
        rest = np.r_[centre.ravel(), np.log(2 * np.pi / frequency), local.values]
        curve, size = CycleCurve(chart), 0.01 * np.fmin(length * largest, 1)
        if (start := self._first(curve, mesh, rest, wave, size)) is None:
            return self._note(local.values, "the Hopf point")
        nodes, end = walk(curve, start, LONGEST_STEP / 2)
        return self._keep(curve, nodes, (AT_HOPF, end), hopf)

    def _first(
        self, curve: CycleCurve, mesh: np.ndarray, u: np.ndarray, mode: np.ndarray, size: float
    ) -> CurvePoint | None:
        """The first cycle of a branch that leaves `u` along `mode`."""
        tangent = np.r_[mode.ravel(), 0, 0]
        for shrink in 0.3 ** np.arange(6):
            guess = PeriodicOrbit(curve.chart, mesh, u + size * shrink * tangent)
            node = curve.solve(
                guess.u, tangent / guess.scale**2, CurvePoint(guess.u, tangent, guess)
            )
            near = node is not None and abs(node.u[-1] - u[-1]) < 0.01 * guess.scale[-1]
            if node and near and all(wall.height(node.u) >= 0 for wall in curve.walls):
                return node
        return None

    def _from_doubling(self, special: CycleSpecial) -> list[CycleSpecial]:
        """Follow the doubled cycles. Gives the doubling at which they return, if they do."""
        orbit, mode = special.node.data, doubling_mode(special.node.data)
        mesh = np.concatenate([orbit.mesh[:-1], 1 + orbit.mesh]) / 2
        u = np.r_[orbit.u[:-2], orbit.u[:-2], orbit.u[-2] + np.log(2), orbit.u[-1]]
        curve = CycleCurve(orbit.chart, special.curve.doublings + 1)
        size = 0.002 / np.abs(mode / orbit.extent).max()
        if (start := self._first(curve, mesh, u, np.concatenate([mode, -mode]), size)) is None:
            self._note(u[-1:], "the period doubling")
            return []
        nodes, end = walk(curve, start)
        others = [s for s in self.specials if s.kind == special.kind and s.curve is special.curve]
        self._keep(curve, nodes[:-1] if end == HALVES else nodes, (AT_DOUBLING, end))
        last = nodes[-1].u[-1]
        return sorted(others, key=lambda s: abs(s.node.u[-1] - last))[: end == HALVES]

    def _around_focus(self, path: FollowedBranch) -> None:
        """A focus may have a cycle round it whose Hopf point, or whose fold, is out of range."""
        here = {id(node.data) for node in path.nodes}
        born = [p for p in self.paths if any(h and id(h.local) in here for h in p.hopf)]
        if len(path.curve.frame.free) < 2 or (born and not any(map(_leaves_unstable, born))):
            return
        foci = [n.data for n in path.nodes if n.data is not None and _spirals_out(n.data)]
        for local in foci[:1] + foci[1:][-1:]:
            chart = OrbitChart(self.setting, local.frame, local.x)
            mode = critical_mode(local, abs(local.eigenvalues[0].imag))[1]
            mode = chart.velocity(local.x, local.frame.basis @ mode).real
            x = chart.states(chart.coordinates(local.x) + 0.1 * mode / np.abs(mode).max())
            with contextlib.suppress(NoCycle):
                self._from_state(x, local.values, True, _SEARCH_STEPS)

    def _from_state(
        self, x: np.ndarray, values: np.ndarray, stable: bool | None, steps: int
    ) -> None:
        orbit = find_cycle(self.setting, values, x, stable, steps, TOLERANCE)
        if any(_holds(path, orbit) for path in self.paths):
            return
        curve, along = CycleCurve(orbit.chart), np.eye(1, len(orbit.u), len(orbit.u) - 1)[0]
        if (start := curve.solve(orbit.u, along, CurvePoint(orbit.u, along, orbit))) is None:
            return self._note(values, "the cycle found")
        return self._keep(curve, *walk_both_ways(curve, start))

    def _keep(
        self,
        curve: CycleCurve,
        nodes: list[CurvePoint],
        ends: tuple[str, str],
        origin: Special | None = None,
    ) -> None:
        nodes, zeros = find_zeros(curve, nodes)
        origin = origin or (self._hopf_near(nodes[0].data) if ends[0] == SHRINKS else None)
        target = self._hopf_near(nodes[-1].data) if ends[1] == SHRINKS else None
        ends = (AT_HOPF if origin else ends[0], AT_HOPF if target else ends[1])
        self.paths.append(CyclePath(curve, nodes, ends, (origin, target)))
        for zero in zeros:
            kind = _kind(curve, zero)
            if kind and not any(s.node is zero.node for s in self.specials):
                self.specials.append(CycleSpecial(kind, zero.node, zero.test, curve))
            elif not kind:
                self.notes.append(
                    "A multiplier of the cycles passes 1 near "
                    f"{self.setting.place(zero.node.u[-1:])}, where a type "
                    "invades or a symmetry breaks. The branch that crosses there is not followed."
                )

    def _hopf_near(self, orbit: PeriodicOrbit) -> Special | None:
        def gap(hopf: Special) -> float:
            states = (hopf.local.x - orbit.x.mean(axis=0)) / self.setting.state_scale(hopf.local.x)
            turn = (hopf.frequency or 0) * orbit.period / (2 * np.pi) - 1
            return norm(np.r_[states, turn, (hopf.local.values - orbit.u[-1]) / orbit.scale[-1]])

        return min((hopf for hopf in self._hopf if gap(hopf) < 0.05), key=gap, default=None)


def _spirals_out(local: LocalDerivatives) -> bool:
    leading = local.eigenvalues[0]
    return bool(leading.real > 1e-6 * abs(leading.imag) > 0)


def _leaves_unstable(path: CyclePath) -> bool:
    return path.ends[1] == RANGE_END and path.curve.logs(path.nodes[-1].data)[0].real > 0


def _holds(path: CyclePath, orbit: PeriodicOrbit) -> bool:
    """Whether the cycle lies on a branch that is already known."""
    if path.curve.chart.frame is not orbit.chart.frame:
        return False
    for a, b in zip(path.nodes, path.nodes[1:], strict=False):
        if (a.u[-1] - orbit.u[-1]) * (b.u[-1] - orbit.u[-1]) <= 0:
            slack = abs(a.u[-2] - b.u[-2]) + 1e-3
            near = distance(orbit, orbit.chart.coordinates(a.data.x[0])) < 0.2
            if near and abs(a.u[-2] - orbit.u[-2]) < slack:
                return True
    return False


def _kind(curve: CycleCurve, zero: Zero) -> str | None:
    logs = curve.logs(zero.node.data)
    if zero.test >= len(logs):
        return None
    angle = abs(logs[zero.test].imag)
    if angle > 0 and abs(logs[zero.test].real) < 1e-5:
        return "period_doubling" if angle == np.pi else "torus"
    turns = zero.before.tangent[-1] * zero.after.tangent[-1] < 0
    still = abs(zero.node.tangent[-1] / zero.node.data.scale[-1]) < 1e-7
    return "cycle_fold" if angle == 0 and (turns or still) else None
