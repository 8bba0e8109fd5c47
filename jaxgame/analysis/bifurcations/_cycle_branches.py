"""The branches of cycles in a diagram.

They start, in this order, from Hopf points, from cycles that the user gave, from runs beside
unstable foci, and from the period doublings on all of those.
"""

import dataclasses
import itertools

import numpy as np

from jaxgame.analysis.bifurcations._branch_network import FollowedBranch, Network
from jaxgame.analysis.bifurcations._cycle_curve import HALVES, SHRINKS, TOLERANCE, CycleCurve
from jaxgame.analysis.bifurcations._normal_forms import L1_ROUNDING, critical_mode, first_lyapunov
from jaxgame.analysis.bifurcations._special import Special
from jaxgame.analysis.continuation._arclength import RANGE_END, CurvePoint, norm
from jaxgame.analysis.continuation._steps import LONGEST_STEP
from jaxgame.analysis.continuation._unknowns import LOG_PERIOD, ON_MESH, PARAMETER, along_parameter
from jaxgame.analysis.continuation._walk import walk, walk_both_ways
from jaxgame.analysis.continuation._zeros import Zero, find_zeros
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._collocation import PeriodicOrbit
from jaxgame.analysis.cycles._floquet import doubling_mode, log_multipliers
from jaxgame.analysis.cycles._from_a_run import MAX_STEPS, distance, find_cycle
from jaxgame.analysis.cycles._orbit_chart import OrbitChart
from jaxgame.analysis.cycles._round_a_focus import cycle_round_focus, spirals_out

AT_HOPF = "a Hopf point"
AT_DOUBLING = "a period doubling"

# A cascade of doublings has no end, and each one doubles the mesh.
_MOST_DOUBLINGS = 2

# The first cycle beside a Hopf point is a sine wave on this many intervals. Its amplitude is this
# share of that at which nonlinear terms matter.
_FIRST_INTERVALS, _FIRST_AMPLITUDE = 10, 0.01
# The two loops of the first doubled cycle differ by this share of its extent.
_FIRST_SPLIT = 0.002
# A first cycle that fails, or lies farther off than this in the scaled parameter, is tried smaller.
_SHRINKINGS, _FARTHEST_FIRST = 0.3 ** np.arange(6), 0.01

# A cycle that has shrunk belongs to a Hopf point this near in scaled state, parameter and period.
_NEAR_HOPF = 0.05
# A cycle lies between two nodes if it passes the first within this share of its extent, and its
# log period is within their difference and this much more.
_NEAR_NODE, _PERIOD_SLACK = 0.2, 1e-3
# At a located zero, log |μ| is below this. At a fold of cycles, the scaled dp/ds is below that.
_ON_CIRCLE, _STATIONARY = 1e-5, 1e-7
# Errors part a repeated real multiplier into a complex pair, by an angle below this. The zeros of
# its copies are this near in scaled units.
_REAL, _SAME_POINT = 1e-5, 1e-5
# A central difference moves the scaled unknowns by this much at most, and any parameter by ten
# times this share of itself: about the cube root of the precision.
_DIFFERENCE = 1e-6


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
    multiplicity: int = 1

    def gradient(self) -> np.ndarray:
        """How the parameter value moves with every parameter.

        Each parameter moves the cycle across the branch. The point then slides along the branch
        until its multiplier has size 1 again.
        """
        orbit, tangent = self.node.data, self.node.tangent
        rows = np.array([orbit.phase_row(), tangent / orbit.scale**2])
        changes = [orbit.sensitivity(i, rows) for i in range(len(orbit.theta))]
        moves = np.array([change[PARAMETER] for change in changes])
        if self.kind == "cycle_fold":  # The parameter is stationary along the branch.
            return moves
        shifts = np.eye(len(orbit.theta))
        across = np.array([self._slope(*pair) for pair in zip(changes, shifts, strict=True)])
        along = self._slope(tangent, np.zeros(len(orbit.theta)))
        return moves - tangent[PARAMETER] * across / along

    def _slope(self, change: np.ndarray, shift: np.ndarray) -> float:
        """The derivative of the multiplier's logarithm, by a central difference on one mesh."""
        orbit = self.node.data
        relative_shift = norm(shift / np.where(orbit.theta == 0, np.inf, orbit.theta))
        step = _DIFFERENCE / max(norm(change / orbit.scale) or 1.0, relative_shift / 10)

        def log_size(h: float) -> float:
            u = orbit.u + h * change
            theta = orbit.chart.setting.theta(u[[PARAMETER]]) + h * shift
            return log_multipliers(PeriodicOrbit(orbit.chart, orbit.mesh, u, theta))[self.test].real

        return (log_size(step) - log_size(-step)) / (2 * step)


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
            if hopf.multiplicity > 1:
                self._not_followed("Hopf point", hopf.local.values[0], hopf.multiplicity)
            elif not any(path.hopf[1] is hopf for path in self.paths):  # None has ended on it.
                self._from_hopf(hopf)
        for x, values in starts:
            self._from_orbit(
                find_cycle(self.setting, values, x, None, steps=MAX_STEPS, tolerance=TOLERANCE)
            )
        for path in self.network.paths:
            self._round_focus(path)
        returned_to: list[CycleSpecial | None] = []
        for special in self.specials:  # The list grows as doubled branches are followed.
            wanted = special.kind == "period_doubling" and special.curve.doublings < _MOST_DOUBLINGS
            if wanted and special.multiplicity > 1:
                self._not_followed(
                    "period doubling", special.node.u[PARAMETER], special.multiplicity
                )
            elif wanted and not any(special is other for other in returned_to):
                returned_to.append(self._from_doubling(special))
        return self

    def _note(self, value: float, origin: str) -> None:
        place = self.setting.place(np.array([value]))
        self.notes.append(f"No cycle could be continued from {origin} at {place}.")

    def _not_followed(self, origin: str, value: float, multiplicity: int) -> None:
        self.notes.append(
            f"The {origin} at {self.setting.place(np.array([value]))} has multiplicity "
            f"{multiplicity}. The cycles born there, such as rotating and standing waves, are not "
            "followed from it; pass one as `cycles=[jg.cycle(...)]`."
        )

    def _from_hopf(self, hopf: Special) -> None:
        local, frequency = hopf.local, hopf.frequency or 0.0
        chart = OrbitChart(self.setting, local.frame, local.x)
        mode = chart.velocity(local.x, local.frame.basis @ critical_mode(local, frequency)[1])
        largest = np.abs(mode).max()
        # The terms of l1, before they cancel, are 1 / amplitude² where nonlinear terms matter.
        nonlinear = (first_lyapunov(local, frequency)[1] / L1_ROUNDING) ** -0.5
        size = _FIRST_AMPLITUDE * np.fmin(nonlinear * largest, 1)
        mesh = np.linspace(0, 1, _FIRST_INTERVALS + 1)
        wave = (np.exp(2j * np.pi * _mesh.node_times(mesh))[..., None] * mode / largest).real
        centre = np.broadcast_to(chart.coordinates(local.x), wave.shape)
        at_rest = np.r_[centre.ravel(), np.log(2 * np.pi / frequency), local.values]
        curve = CycleCurve(chart)
        if (start := _first_cycle(curve, mesh, at_rest, mode=wave, size=size)) is None:
            self._note(at_rest[PARAMETER], "the Hopf point")
            return
        # Beside a Hopf point the branch is known to be smooth, so the first step may be long.
        nodes, end = walk(curve, start, LONGEST_STEP / 2)
        self._keep(curve, nodes, (AT_HOPF, end), origin=hopf)

    def _from_doubling(self, special: CycleSpecial) -> CycleSpecial | None:
        """Follow the doubled cycles. Gives the doubling at which they return, if they do."""
        orbit, mode = special.node.data, doubling_mode(special.node.data)
        # Twice round the cycle. The mode changes sign after one period, so it parts the two loops.
        mesh = np.concatenate([orbit.mesh[:-1], 1 + orbit.mesh]) / 2
        u = np.r_[np.tile(orbit.u[ON_MESH], 2), orbit.u[LOG_PERIOD] + np.log(2), orbit.u[PARAMETER]]
        curve = CycleCurve(orbit.chart, special.curve.doublings + 1)
        size = _FIRST_SPLIT / np.abs(mode / orbit.extent).max()
        start = _first_cycle(curve, mesh, u, mode=np.concatenate([mode, -mode]), size=size)
        if start is None:
            self._note(u[PARAMETER], "the period doubling")
            return None
        nodes, end = walk(curve, start)
        if end != HALVES:
            self._keep(curve, nodes, (AT_DOUBLING, end))
            return None
        *nodes, past_the_end = nodes
        self._keep(curve, nodes, (AT_DOUBLING, end))
        others = [s for s in self.specials if s.kind == special.kind and s.curve is special.curve]
        return min(others, key=lambda s: abs(s.node.u[PARAMETER] - past_the_end.u[PARAMETER]))

    def _round_focus(self, path: FollowedBranch) -> None:
        """A focus may have a cycle round it whose Hopf point, or whose fold, is out of range."""
        if len(path.curve.frame.free) < 2:
            return
        here = {id(node.data) for node in path.nodes}
        born = [p for p in self.paths if any(h and id(h.local) in here for h in p.hopf)]
        # Cycles born here need no search, unless they may fold back outside the range.
        if born and not any(map(_leaves_unstable, born)):
            return
        foci = [n.data for n in path.nodes if n.data is not None and spirals_out(n.data)]
        first_and_last = [foci[0], foci[-1]] if len(foci) > 1 else foci
        for local in first_and_last:
            if (orbit := cycle_round_focus(local, TOLERANCE)) is not None:
                self._from_orbit(orbit)

    def _from_orbit(self, orbit: PeriodicOrbit) -> None:
        if any(_lies_on(path, orbit) for path in self.paths):
            return
        curve, along = CycleCurve(orbit.chart), along_parameter(len(orbit.u))
        if (start := curve.solve(orbit.u, along, CurvePoint(orbit.u, along, orbit))) is None:
            self._note(orbit.u[PARAMETER], "the cycle found")
        else:
            self._keep(curve, *walk_both_ways(curve, start))

    def _keep(
        self,
        curve: CycleCurve,
        nodes: list[CurvePoint],
        ends: tuple[str, str],
        origin: Special | None = None,
    ) -> None:
        """Record a branch, with its special points and the Hopf points at its ends."""
        nodes, zeros = find_zeros(curve, nodes)
        if origin is None and ends[0] == SHRINKS:
            origin = self._hopf_near(nodes[0].data)
        target = self._hopf_near(nodes[-1].data) if ends[1] == SHRINKS else None
        ends = (AT_HOPF if origin else ends[0], AT_HOPF if target else ends[1])
        self.paths.append(CyclePath(curve, nodes, ends, hopf=(origin, target)))
        for zero, count in _grouped(curve, zeros):
            if (kind := _kind(curve, zero)) is None:
                subject = f"{count} multipliers" if count > 1 else "A multiplier"
                self.notes.append(
                    f"{subject} of the cycles pass{'' if count > 1 else 'es'} 1 near "
                    f"{self.setting.place(zero.node.u[[PARAMETER]])}, where a type "
                    "invades or a symmetry breaks. The branch that crosses there is not followed."
                )
            else:
                multiplicity = max(count // 2, 1) if kind == "torus" else count
                self.specials.append(CycleSpecial(kind, zero.node, zero.test, curve, multiplicity))

    def _hopf_near(self, orbit: PeriodicOrbit) -> Special | None:
        def gap(hopf: Special) -> float:
            states = (hopf.local.x - orbit.x.mean(axis=0)) / self.setting.state_scale(hopf.local.x)
            period = (hopf.frequency or 0) * orbit.period / (2 * np.pi) - 1
            parameter = (hopf.local.values - orbit.u[PARAMETER]) / orbit.scale[PARAMETER]
            return norm(np.r_[states, period, parameter])

        return min((hopf for hopf in self._hopf if gap(hopf) < _NEAR_HOPF), key=gap, default=None)


def _first_cycle(
    curve: CycleCurve, mesh: np.ndarray, u: np.ndarray, *, mode: np.ndarray, size: float
) -> CurvePoint | None:
    """The first cycle of a branch that leaves `u` along `mode`, at about the distance `size`."""
    tangent = np.zeros(len(u))
    tangent[ON_MESH] = mode.ravel()
    for shrinking in _SHRINKINGS:
        guess = PeriodicOrbit(curve.chart, mesh, u + size * shrinking * tangent)
        node = curve.solve(guess.u, tangent / guess.scale**2, CurvePoint(guess.u, tangent, guess))
        if node is None or any(wall.height(node.u) < 0 for wall in curve.walls):
            continue
        if abs(node.u[PARAMETER] - u[PARAMETER]) < _FARTHEST_FIRST * guess.scale[PARAMETER]:
            return node
    return None


def _leaves_unstable(path: CyclePath) -> bool:
    """Whether the branch leaves the range as an unstable cycle."""
    return path.ends[1] == RANGE_END and path.curve.logs(path.nodes[-1].data)[0].real > 0


def _lies_on(path: CyclePath, orbit: PeriodicOrbit) -> bool:
    """Whether the cycle lies on a branch that is already known.

    `attractors/_matching` cannot tell: the branch has no node at the cycle's parameter value, and
    within one step its cycles change by far more than any tolerance for "the same".
    """
    if path.curve.chart.frame is not orbit.chart.frame:
        return False
    value, log_period = orbit.u[PARAMETER], orbit.u[LOG_PERIOD]
    for a, b in itertools.pairwise(path.nodes):
        if (a.u[PARAMETER] - value) * (b.u[PARAMETER] - value) <= 0:
            slack = abs(a.u[LOG_PERIOD] - b.u[LOG_PERIOD]) + _PERIOD_SLACK
            near = distance(orbit, orbit.chart.coordinates(a.data.x[0])) < _NEAR_NODE
            if near and abs(a.u[LOG_PERIOD] - log_period) < slack:
                return True
    return False


def _angle(curve: CycleCurve, zero: Zero) -> float:
    """Where the multiplier meets the unit circle, from 0 to π; NaN if an absent type invades."""
    logs = curve.logs(zero.node.data)
    if zero.test >= len(logs):
        return np.nan
    angle = abs(logs[zero.test].imag)
    return 0.0 if angle < _REAL else np.pi if angle > np.pi - _REAL else angle


def _grouped(curve: CycleCurve, zeros: list[Zero]) -> list[tuple[Zero, int]]:
    """Each point once, with how many multipliers cross there: two of a pair, and their copies."""
    groups: list[list[Zero]] = []
    for zero in zeros:
        last = groups[-1][0] if groups else None
        if (
            last is not None
            and np.isclose(_angle(curve, last), _angle(curve, zero), atol=_REAL, equal_nan=True)
            and last.test != zero.test
            and curve.distance(last.node, zero.node) < _SAME_POINT
        ):
            groups[-1].append(zero)
        else:
            groups.append([zero])
    return [(group[0], len(group)) for group in groups]


def _kind(curve: CycleCurve, zero: Zero) -> str | None:
    """By where the multiplier meets the unit circle; None at a branch point of cycles."""
    angle = _angle(curve, zero)
    if angle > 0 and abs(curve.logs(zero.node.data)[zero.test].real) < _ON_CIRCLE:
        return "period_doubling" if angle == np.pi else "torus"
    turns = zero.before.tangent[PARAMETER] * zero.after.tangent[PARAMETER] < 0
    still = abs(zero.node.tangent[PARAMETER] / zero.node.data.scale[PARAMETER]) < _STATIONARY
    return "cycle_fold" if angle == 0 and (turns or still) else None
