"""All the branches of equilibria that some seeds lead to, with their bifurcations."""

import collections
import dataclasses

import numpy as np

from jaxgame.analysis.bifurcations._conditions import Condition, Crossing, Fold, Invasion, Pair
from jaxgame.analysis.bifurcations._equilibrium_branch import EquilibriumCurve, closest_pair
from jaxgame.analysis.continuation._arclength import (
    CurvePoint,
    norm,
    passes_through,
    walk_both_ways,
)
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Pins, Setting
from jaxgame.analysis.continuation._zeros import Zero, find_zeros
from jaxgame.common._errors import SolveError

_MOST_BRANCHES = 5000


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
        ends = (self.setting.low[0], self.setting.high[0])
        lost = [(c, u) for c, u in singular if u[-1] not in ends and not self._known(c, u)]
        for curve, u in dict(lost[::-1]).items():
            where = self._where(curve.frame.state(u[:-1]), u[-1])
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

    def _where(self, x: np.ndarray, value: float) -> str:
        state = ", ".join(f"{entry:.6g}" for entry in self.setting.tidy(x))
        return f"({state}) at {self.setting.place(np.array([value]))}"

    def _follow(self, curve: EquilibriumCurve, start: CurvePoint) -> None:
        if len(self.paths) == _MOST_BRANCHES:
            raise SolveError(f"There are over {_MOST_BRANCHES} branches. Narrow the range.")
        nodes, ends = walk_both_ways(curve, start)
        if len(nodes) < 2 and start.u[-1] in (self.setting.low[0], self.setting.high[0]):
            return  # The branch only touches the range.
        zeros: list[Zero] = []
        if _is_upright(curve, nodes):
            self.notes.append(
                f"At {self.setting.place(start.u[-1:])} there is a line of equilibria."
            )
        else:
            nodes, zeros = find_zeros(curve, nodes)
        self.paths.append(FollowedBranch(curve, nodes, ends))
        for zero in zeros:
            self._identify(curve, zero, zeros)
        for end in (nodes[0], nodes[-1]):
            if end.data is None:
                self._leave(curve, end)

    def _identify(self, curve: EquilibriumCurve, zero: Zero, zeros: list[Zero]) -> None:
        setting, frame, local = self.setting, curve.frame, zero.node.data
        index = zero.test - curve.RATES - len(frame.pinned)
        eigenvalues = local.eigenvalues
        if zero.test == curve.MEETING:
            total = sum(closest_pair(eigenvalues)).real
            pair = Pair(setting, frame, abs(total), double=True)
            if zero.exact:
                self._add(Special("node_focus", local, pair, np.append(total, local.u)))
        elif zero.test != curve.TURN and index < 0:
            self._invasion(curve, zero, int(frame.pinned[zero.test - curve.RATES]))
        elif index >= 0 and abs(eigenvalues[index].imag) > 1e-6 * np.abs(eigenvalues).max():
            frequency = abs(eigenvalues[index].imag)
            pair, u = Pair(setting, frame, frequency**2), np.append(frequency**2, local.u)
            self._add(Special("hopf", local, pair, u, frequency), zero.exact)
        elif not self._crossing(local):
            here = [z.test for z in zeros if curve.distance(z.node, zero.node) < 1e-6]
            count = sum(test >= curve.RATES + len(frame.pinned) for test in here)
            if curve.TURN in here and count == 1:
                self._add(Special("fold", local, Fold(setting, frame), local.u), zero.exact)
            elif count > 1 and zero.exact:
                self._add(Special(_multiple_kind(local, count), local, None, local.u))
            else:
                self._unlocated(local)

    def _add(self, special: Special, exact: bool = True) -> None:
        if not exact:
            return self._unlocated(special.local)
        new = special.local
        scale = np.append(self.setting.state_scale(new.x), new.u_scale[-1])
        for old in self.specials:
            apart = np.append(old.local.x - new.x, old.local.values - new.values) / scale
            alike = (old.kind, old.invader) == (special.kind, special.invader)
            same_mode = np.isclose(old.frequency or 0, special.frequency or 0, rtol=1e-6, atol=0)
            if alike and same_mode and norm(apart) < 1e-8:
                return None
        return self.specials.append(special)

    def _unlocated(self, local: LocalDerivatives) -> None:
        note = (
            f"The branch changes near {self._where(local.x, local.values[0])}, but not by a "
            "bifurcation that could be located: the model may not be smooth there."
        )
        self.notes += [note] * (note not in self.notes)

    def _invasion(self, curve: EquilibriumCurve, zero: Zero, state: int) -> None:
        local = zero.node.data
        if not zero.exact:
            return self._unlocated(local)
        wider = self.setting.frame(frozenset(p for p in curve.frame.pins if p[0] != state))
        crossing = Crossing(LocalDerivatives(self.setting, wider, local.x, local.values))
        kind = self._switch(crossing, crossing.start)
        return self._add(Special(kind, local, Invasion(self.setting, curve.frame, state), local.u))

    def _crossing(self, near: LocalDerivatives) -> bool:
        """Whether two branches cross at `near`. If so, the point and both branches are taken up."""
        if not np.isfinite(near.jacobian).all() or not len(near.scale):
            return False
        crossing = Crossing(near)
        u = crossing.solve(crossing.start)
        if u is None or not crossing.holds(u):
            return False
        local = LocalDerivatives.at(self.setting, near.frame, u)
        if norm((local.u - near.u) / near.u_scale) > 1e-3:
            return False
        if np.count_nonzero(np.abs(local.eigenvalues) < 1e-9 * crossing.rate) > 1:
            return False
        if not self._enter_face(local):
            self._add(Special(self._switch(crossing, u), local, crossing, u))
        return True

    def _enter_face(self, local: LocalDerivatives) -> bool:
        """If the state has reached a smaller face, seed its branch, which finds the crossing."""
        pins = self.setting.pins(local.x, within=1e-8)
        frame = self.setting.frame(pins)
        if entered := pins != local.frame.pins:
            self._seeds.append((frame.state(local.x[frame.free]), local.values[0]))
        return entered

    def _leave(self, curve: EquilibriumCurve, end: CurvePoint) -> None:
        local = LocalDerivatives.at(self.setting, curve.frame, end.u)
        if not self._enter_face(local):
            self._crossing(local)

    def _switch(self, crossing: Crossing, u: np.ndarray) -> str:
        """Seed the branches that leave a crossing, and name its kind."""
        curve, local = (
            self._curve(crossing.frame.pins),
            LocalDerivatives.at(self.setting, crossing.frame, u),
        )
        kind = "transcritical"
        for direction in crossing.directions(u):
            for way in (direction, -direction):
                if (node := _probe(curve, local, way)) is None:
                    continue
                along = (node.u - local.u) / local.u_scale
                straight = norm(along) * way[-1] / local.u_scale[-1]
                if abs(along[-1]) > max(1e-12, 1e5 * abs(straight)):
                    kind = "pitchfork"
                if self.setting.inside(node.data.x):
                    self._seeds.append((node.data.x, node.u[-1]))
        return kind


def _is_upright(curve: EquilibriumCurve, nodes: list[CurvePoint]) -> bool:
    """Whether the states move far while the parameter does not. Its tests are then all noise."""
    reach = np.ptp([node.u for node in nodes], axis=0) / curve.scale(nodes[0])
    return bool(reach[-1] < 1e-8 * reach.max() and reach.max() > 0.01)


def _probe(
    curve: EquilibriumCurve, local: LocalDerivatives, direction: np.ndarray
) -> CurvePoint | None:
    """A node a short way from a crossing, on the branch with this tangent."""
    setting, scale = curve.setting, local.u_scale
    for length in 0.01 * 0.2 ** np.arange(14):
        guess = local.u + length * direction
        node = curve.solve(guess, direction / scale**2, CurvePoint(local.u, direction))
        near = node is not None and norm((node.u - guess) / scale) < 0.1 * length
        if node is not None and near and setting.low[0] <= node.u[-1] <= setting.high[0]:
            return node
    return None


def _multiple_kind(local: LocalDerivatives, count: int) -> str:
    """Where several eigenvalues vanish at once: a pitchfork if no quadratic term acts on them."""
    left, _, right = np.linalg.svd(local.balanced)
    v = np.sqrt(np.arange(1, count + 1)) @ right[-count:] * local.scale
    quadratic, cubic = (left[:, -count:].T @ (local.form(*[v] * n) / local.scale) for n in (2, 3))
    return "pitchfork" if norm(quadratic) < 1e-7 * norm(cubic) else "transcritical"
