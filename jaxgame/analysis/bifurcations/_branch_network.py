"""All the branches of equilibria that some seeds lead to, with their bifurcations.

    take a seed -> follow its branch both ways -> locate the tests' zeros -> identify each
         ^                                                                     |
         +------------ switch: a crossing seeds the other branch --------------+

A branch that runs into an edge seeds the smaller face. It ends when no seed is left.
"""

import collections
import dataclasses

import numpy as np

from jaxgame.analysis.bifurcations._conditions import Condition, Crossing, Fold, Invasion, Pair
from jaxgame.analysis.bifurcations._criteria import is_complex, is_pitchfork
from jaxgame.analysis.bifurcations._equilibrium_branch import EquilibriumCurve
from jaxgame.analysis.bifurcations._test_functions import pair_test
from jaxgame.analysis.continuation._arclength import CurvePoint, norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Pins, Setting
from jaxgame.analysis.continuation._steps import PROBE
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE
from jaxgame.analysis.continuation._walk import passes_through, walk_both_ways
from jaxgame.analysis.continuation._zeros import Zero, find_zeros
from jaxgame.common._errors import SolveError

# A periodic model has branches without end. This many take minutes.
_MOST_BRANCHES = 5000

# Distances are in scaled units. A point found twice agrees with itself to about 1e-10.
_SAME_POINT, _SAME_FREQUENCY = 1e-8, 1e-6
# Zeros of different tests at one singular point are located less well, and this is their spread.
_SAME_ZERO = 1e-6
# Moore's system may converge to another crossing than the one that a zero was beside.
_FARTHEST_CROSSING = 1e-3
# An eigenvalue below this share of a crossing's curvature is zero.
_ZERO_EIGENVALUE = 1e-9
# An end that was extrapolated onto an edge is on any other edge within this share of its units.
_ON_EDGE = 1e-8

# A probe that fails is tried again at a fifth of the distance, down to the shortest step.
_PROBES = PROBE * 0.2 ** np.arange(14)
# The corrector may move a probe by this share of its distance. More, and it is on another branch.
_PROBE_MISS = 0.1
# A pitchfork's side branch has no slope in p, so a probe moves in p by its curvature alone: by more
# than rounding, and by this many times what the tangent would give.
_ROUNDING, _CURVED = 1e-12, 1e5

# A branch is upright if it is this long, and moves in the parameter by under this share of that.
_UPRIGHT_LENGTH, _UPRIGHT_SLOPE = 0.01, 1e-8


@dataclasses.dataclass
class Special:
    """A bifurcation: the solution `u` of its condition, which is None if none defines it."""

    kind: str
    local: LocalDerivatives
    condition: Condition | None
    u: np.ndarray
    frequency: float | None = None

    @property
    def invader(self) -> int | None:
        return self.condition.state if isinstance(self.condition, Invasion) else None

    @property
    def invader_name(self) -> str | None:
        """The invader in words. At the upper edge of [0, 1], what invades is the remainder."""
        if self.invader is None:
            return None
        name = self.local.setting.model.states[self.invader]
        return f"1 - {name}" if self.local.x[self.invader] else name


@dataclasses.dataclass
class FollowedBranch:
    """A curve's nodes, and why it ends at the first and at the last."""

    curve: EquilibriumCurve
    nodes: list[CurvePoint]
    ends: tuple[str, str]


class Network:
    """Follows each seed's branch, and each branch that crosses one already followed."""

    def __init__(self, setting: Setting):
        self.setting = setting
        self.paths: list[FollowedBranch] = []
        self.specials: list[Special] = []
        self.notes: list[str] = []
        self._curves: dict[Pins, EquilibriumCurve] = {}
        self._seeds: collections.deque[tuple[np.ndarray, float]] = collections.deque()

    def explore(self, seeds: list[tuple[np.ndarray, float]]) -> "Network":
        """Follow everything that is joined to the seeds, each a state and a parameter value."""
        self._seeds.extend(seeds)
        singular = []
        while self._seeds:
            x, value = self._seeds.popleft()
            curve = self._curve(self.setting.pins(x))
            u = np.append(x[curve.frame.free], value)
            if self._known(curve, u):
                continue
            if (start := curve.start(u)) is None:
                singular.append((curve, u))
            elif self.setting.inside(start.data.x) and not self._known(curve, start.u):
                self._follow(curve, start)
        # A singular seed is harmless at an end of the range, or on a branch that was found later.
        lost = [(c, u) for c, u in singular if not self._at_range_end(u) and not self._known(c, u)]
        first_of_each_face = dict(reversed(lost))
        for curve, u in first_of_each_face.items():
            where = self._where(curve.frame.state(u[STATE]), u[PARAMETER])
            self.notes.append(
                f"The equilibrium {where} was not followed: it lies in a continuum of equilibria, "
                "or the model is singular there."
            )
        return self

    def _curve(self, pins: Pins) -> EquilibriumCurve:
        if pins not in self._curves:
            self._curves[pins] = EquilibriumCurve(self.setting, self.setting.frame(pins))
        return self._curves[pins]

    def _known(self, curve: EquilibriumCurve, u: np.ndarray) -> bool:
        return any(p.curve is curve and passes_through(curve, p.nodes, u) for p in self.paths)

    def _at_range_end(self, u: np.ndarray) -> bool:
        return u[PARAMETER] in (self.setting.low[0], self.setting.high[0])

    def _where(self, x: np.ndarray, value: float) -> str:
        state = ", ".join(f"{entry:.6g}" for entry in self.setting.tidy(x))
        return f"({state}) at {self.setting.place(np.array([value]))}"

    def _follow(self, curve: EquilibriumCurve, start: CurvePoint) -> None:
        if len(self.paths) == _MOST_BRANCHES:
            raise SolveError(f"There are over {_MOST_BRANCHES} branches. Narrow the range.")
        nodes, ends = walk_both_ways(curve, start)
        if len(nodes) < 2 and self._at_range_end(start.u):
            return  # The branch only touches the range.
        zeros: list[Zero] = []
        if _is_upright(curve, nodes):
            place = self.setting.place(start.data.values)
            self.notes.append(f"At {place} there is a line of equilibria.")
        else:
            nodes, zeros = find_zeros(curve, nodes)
        self.paths.append(FollowedBranch(curve, nodes, ends))
        for zero in zeros:
            self._identify(curve, zero, zeros)
        for end in (nodes[0], nodes[-1]):
            if end.data is None:  # It ran into an edge, which another branch may lie in.
                local = LocalDerivatives.at(self.setting, curve.frame, end.u)
                if not self._enter_face(local):
                    self._crossing(local)

    def _identify(self, curve: EquilibriumCurve, zero: Zero, zeros: list[Zero]) -> None:
        """Say which special point a zero of one test is. `zeros` are all those of its branch."""
        local = zero.node.data
        if zero.test == curve.NODE_FOCUS:
            self._node_focus(zero)
        elif curve.FIRST_RATE <= zero.test < curve.first_eigenvalue:
            self._invasion(zero, int(curve.frame.pinned[zero.test - curve.FIRST_RATE]))
        elif frequency := _frequency(curve, zero):
            pair = Pair(self.setting, curve.frame, "hopf", size=frequency**2)
            u = np.append(frequency**2, local.u)
            self._add(Special("hopf", local, pair, u, frequency), exact=zero.exact)
        elif not self._crossing(local):
            self._zero_eigenvalue(curve, zero, zeros)

    def _node_focus(self, zero: Zero) -> None:
        local = zero.node.data
        if zero.exact:  # A jump of this test changes no stability, so it earns no note.
            total = pair_test("node_focus", local.eigenvalues).total
            pair = Pair(self.setting, local.frame, "node_focus", size=abs(total))
            self._add(Special("node_focus", local, pair, np.append(total, local.u)))

    def _invasion(self, zero: Zero, state: int) -> None:
        local = zero.node.data
        if not zero.exact:
            self._unlocated(local)
            return
        # The branch that crosses lies in the larger face, where the invader is present.
        wider = self.setting.frame(frozenset(p for p in local.frame.pins if p[0] != state))
        crossing = Crossing(LocalDerivatives(self.setting, wider, local.x, local.values))
        kind = self._switch(crossing, crossing.start)
        self._add(Special(kind, local, Invasion(self.setting, local.frame, state), local.u))

    def _zero_eigenvalue(self, curve: EquilibriumCurve, zero: Zero, zeros: list[Zero]) -> None:
        """A real eigenvalue passes zero, or the branch turns, at no simple crossing."""
        local = zero.node.data
        here = [z.test for z in zeros if curve.distance(z.node, zero.node) < _SAME_ZERO]
        vanishing = sum(test >= curve.first_eigenvalue for test in here)
        if curve.FOLD in here and vanishing == 1:
            fold = Fold(self.setting, curve.frame)
            self._add(Special("fold", local, fold, local.u), exact=zero.exact)
        elif vanishing > 1 and zero.exact:
            self._add(Special(_multiple_kind(local, vanishing), local, condition=None, u=local.u))
        else:
            self._unlocated(local)

    def _add(self, special: Special, *, exact: bool = True) -> None:
        if not exact:
            self._unlocated(special.local)
        elif not any(_is_same(old, special) for old in self.specials):
            self.specials.append(special)

    def _unlocated(self, local: LocalDerivatives) -> None:
        note = (
            f"The branch changes near {self._where(local.x, local.values[0])}, but not by a "
            "bifurcation that could be located: the model may not be smooth there."
        )
        if note not in self.notes:
            self.notes.append(note)

    def _crossing(self, near: LocalDerivatives) -> bool:
        """Whether two branches cross at `near`. If so, the point and both branches are taken up."""
        if not np.isfinite(near.jacobian).all() or not len(near.scale):
            return False
        crossing = Crossing(near)
        u = crossing.solve(crossing.start)
        if u is None or not crossing.holds(u):
            return False
        local = LocalDerivatives.at(self.setting, near.frame, u)
        if norm((local.u - near.u) / near.u_scale) > _FARTHEST_CROSSING:
            return False
        if np.count_nonzero(np.abs(local.eigenvalues) < _ZERO_EIGENVALUE * crossing.curvature) > 1:
            return False  # More than two branches may meet, and the branching equation is void.
        if not self._enter_face(local):
            self._add(Special(self._switch(crossing, u), local, crossing, u))
        return True

    def _enter_face(self, local: LocalDerivatives) -> bool:
        """If the state has reached a smaller face, seed its branch, which finds the crossing."""
        pins = self.setting.pins(local.x, within=_ON_EDGE)
        frame = self.setting.frame(pins)
        if entered := pins != local.frame.pins:
            self._seeds.append((frame.state(local.x[frame.free]), local.values[0]))
        return entered

    def _switch(self, crossing: Crossing, u: np.ndarray) -> str:
        """Seed the branches that leave a crossing, and name its kind.

        The probes show a pitchfork by its shape, which saves compiling the third derivative.
        """
        curve = self._curve(crossing.frame.pins)
        local = LocalDerivatives.at(self.setting, crossing.frame, u)
        kind = "transcritical"
        for direction in crossing.directions(u):
            for way in (direction, -direction):
                if (node := _probe(curve, local, way)) is None:
                    continue
                moved = (node.u - local.u) / local.u_scale
                if_straight = norm(moved) * way[PARAMETER] / local.u_scale[PARAMETER]
                if abs(moved[PARAMETER]) > max(_ROUNDING, _CURVED * abs(if_straight)):
                    kind = "pitchfork"
                if self.setting.inside(node.data.x):
                    self._seeds.append((node.data.x, node.u[PARAMETER]))
        return kind


def _frequency(curve: EquilibriumCurve, zero: Zero) -> float | None:
    """ω, if the zero is that of a complex eigenvalue's real part."""
    if zero.test < curve.first_eigenvalue:
        return None
    eigenvalues = zero.node.data.eigenvalues
    critical = eigenvalues[zero.test - curve.first_eigenvalue]
    return abs(critical.imag) if is_complex(critical, np.abs(eigenvalues).max()) else None


def _is_same(old: Special, new: Special) -> bool:
    """Whether a point was found again, by another test or from the other branch of a crossing."""
    if (old.kind, old.invader) != (new.kind, new.invader):
        return False
    if not np.isclose(old.frequency or 0, new.frequency or 0, rtol=_SAME_FREQUENCY, atol=0):
        return False
    a, b = old.local, new.local
    scale = np.append(b.setting.state_scale(b.x), b.u_scale[PARAMETER])
    return norm(np.append(a.x - b.x, a.values - b.values) / scale) < _SAME_POINT


def _is_upright(curve: EquilibriumCurve, nodes: list[CurvePoint]) -> bool:
    """Whether the states move far while the parameter does not. Its tests are then all noise."""
    moved = np.ptp([node.u for node in nodes], axis=0) / curve.scale(nodes[0])
    return bool(moved[PARAMETER] < _UPRIGHT_SLOPE * moved.max() and moved.max() > _UPRIGHT_LENGTH)


def _probe(
    curve: EquilibriumCurve, local: LocalDerivatives, direction: np.ndarray
) -> CurvePoint | None:
    """A node a short way from a crossing, on the branch with this tangent."""
    (low,), (high,), scale = curve.setting.low, curve.setting.high, local.u_scale
    for length in _PROBES:
        guess = local.u + length * direction
        node = curve.solve(guess, direction / scale**2, CurvePoint(local.u, direction))
        if node is None or not low <= node.u[PARAMETER] <= high:
            continue
        if norm((node.u - guess) / scale) < _PROBE_MISS * length:
            return node
    return None


def _multiple_kind(local: LocalDerivatives, count: int) -> str:
    """Where several eigenvalues vanish at once: a pitchfork if no quadratic term acts on them."""
    left, _, right = np.linalg.svd(local.balanced)
    # Irrational weights give a null vector that no symmetry of the model singles out.
    v = np.sqrt(np.arange(1, count + 1)) @ right[-count:] * local.scale
    quadratic = norm(left[:, -count:].T @ (local.form(v, v) / local.scale))
    cubic = norm(left[:, -count:].T @ (local.form(v, v, v) / local.scale))
    return "pitchfork" if is_pitchfork(quadratic, cubic, size=cubic) else "transcritical"
