"""All the branches of equilibria that some seeds lead to, with their bifurcations.

    take a seed -> follow its branch both ways -> locate the tests' zeros -> identify each
         ^                                                                     |
         +------------ switch: a crossing seeds the other branch --------------+

A branch that runs into an edge seeds the smaller face, and a multiple point seeds every branch that
leaves it. It ends when no seed is left.

Among many types, each branch crosses several others, and their number grows exponentially. Nearly
all can be invaded, so a network may be kept to the stretches that cannot.
"""

import collections
import dataclasses
import itertools

import numpy as np

from jaxgame.analysis.bifurcations._around_multiple import as_node, suspects, zeros_around
from jaxgame.analysis.bifurcations._conditions import Crossing, Fold, Invasion, Pair
from jaxgame.analysis.bifurcations._corners import AT_CORNER, beyond_corner, is_collision
from jaxgame.analysis.bifurcations._criteria import is_complex, is_pitchfork
from jaxgame.analysis.bifurcations._equilibrium_branch import INVADED, EquilibriumCurve
from jaxgame.analysis.bifurcations._multiple_points import REACH, MultiplePoint, locate_multiple
from jaxgame.analysis.bifurcations._multiple_switching import departures
from jaxgame.analysis.bifurcations._onsets import find_onsets
from jaxgame.analysis.bifurcations._special import Special
from jaxgame.analysis.continuation._arclength import STUCK, CurvePoint, norm
from jaxgame.analysis.continuation._followed import Followed
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._setting import Frame, Pins, Setting
from jaxgame.analysis.continuation._steps import FIRST_STEP, PROBE
from jaxgame.analysis.continuation._unknowns import PARAMETER, STATE, along_parameter
from jaxgame.analysis.continuation._walk import passes_through, walk_both_ways
from jaxgame.analysis.continuation._zeros import Zero
from jaxgame.analysis.equilibria._faces import Faces, is_searched
from jaxgame.common._errors import SolveError
from jaxgame.models._space import Space

AT_MULTIPLE = "reached a point where several branches meet"
_ONLY_UNINVADABLE = (
    "Branches are followed only while no absent type can invade. To follow all, which may be very "
    "many, give `x0=` and `faces='all'`."
)
# From a guess, every branch that it leads to is followed by default up to this many states.
_MOST_STATES_FOR_ALL = 32

# A periodic model has branches without end. This many take minutes.
_MOST_BRANCHES = 5000

# Two eigenvalues are copies if they agree to this share of their size. Where a node becomes a
# focus, rounding parts them by the square root of its own size.
_SAME_PAIR, _SAME_DOUBLE_ROOT = 1e-8, 1e-4

# Distances are in scaled units. A multiple point this near to an end of the range is on it.
_AT_END = 1e-9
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
class FollowedBranch:
    """A curve's nodes, and why it ends at the first and at the last."""

    curve: EquilibriumCurve
    nodes: list[CurvePoint]
    ends: tuple[str, str]


def keeps_to_uninvadable(space: Space, x0: object, faces: Faces | None) -> bool:
    """Whether a network with these arguments leaves out what can be invaded."""
    if x0 is not None and faces is None and len(space) <= _MOST_STATES_FOR_ALL:
        return False
    return is_searched(space, faces)


class Network:
    """Follows each seed's branch, and each branch that crosses one already followed."""

    def __init__(self, setting: Setting, *, uninvadable: bool = False, node_focus: bool = True):
        self.setting, self._uninvadable, self._seeks_foci = setting, uninvadable, node_focus
        self.paths: list[FollowedBranch] = []
        self.specials: list[Special] = []
        self.notes: list[str] = []
        self.gaps: list[str] = []
        """The notes that say where a bifurcation may have gone unlisted."""
        self._curves: dict[Pins, EquilibriumCurve] = {}
        self._followed: dict[Pins, Followed] = {}
        self._corners: list[tuple[Frame, np.ndarray]] = []
        self._multiple: list[MultiplePoint] = []
        self._seeds: collections.deque[tuple[np.ndarray, float]] = collections.deque()

    def explore(self, seeds: list[tuple[np.ndarray, float]]) -> "Network":
        """Follow everything that is joined to the seeds, each a state and a parameter value."""
        self._seeds.extend(seeds)
        if self.setting.field.has_jumps:
            self._gap(
                "The equations jump. Equilibria that rest on a switch, and cycles that cross one, "
                "are not followed; `jg.equilibria` and `jg.Attractor` find them."
            )
        singular, given = [], {id(x) for x, _ in seeds}
        while self._seeds:
            x, value = self._seeds.popleft()
            curve = self._curve(self.setting.pins(x))
            u = np.append(x[curve.frame.free], value)
            if self._known(curve, u):
                continue
            if (start := curve.start(u)) is None:
                singular.append((curve, u))
                start = self._singular_start(curve, u)
            if start is None:
                continue
            if self.setting.inside(start.data.x) and not self._known(curve, start.u):
                # A seed that was given though it can be invaded has its whole branch followed.
                is_whole = not self._uninvadable or (id(x) in given and start.data.is_invaded)
                self._follow(curve if is_whole else curve.until_invaded(), start)
        # A singular seed is harmless at an end of the range, or on a branch that was found later.
        lost = [
            (curve, u)
            for curve, u in singular
            if not self._at_range_end(u)
            and not self._known(curve, u)
            and not self._at_multiple(LocalDerivatives.at(self.setting, curve.frame, u))
        ]
        first_of_each_face = dict(reversed(lost))
        for curve, u in first_of_each_face.items():
            where = self._where(curve.frame.state(u[STATE]), u[PARAMETER])
            self.notes.append(
                f"The equilibrium {where} was not followed: it lies in a continuum of equilibria, "
                "or the model is singular there."
            )
        return self

    def _singular_start(self, curve: EquilibriumCurve, u: np.ndarray) -> CurvePoint | None:
        """A node beside the only seed, or on a symmetric branch that leaves a multiple point."""
        if not self.paths and not self._seeds:
            return _beside(curve, u)
        local = LocalDerivatives.at(self.setting, curve.frame, u)
        if any(point.distance(local) < REACH for point in self._multiple):
            return pattern.start(u) if (pattern := curve.in_pattern(u)) else None
        return None

    def _curve(self, pins: Pins) -> EquilibriumCurve:
        if pins not in self._curves:
            frame = self.setting.frame(pins)
            self._curves[pins] = EquilibriumCurve(self.setting, frame, node_focus=self._seeks_foci)
            self._followed[pins] = Followed(self._curves[pins])
        return self._curves[pins]

    def _known(self, curve: EquilibriumCurve, u: np.ndarray) -> bool:
        return u in self._followed[curve.frame.pins]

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
        if self._completes_a_branch(curve, nodes, ends):
            return
        zeros: list[Zero] = []
        if _is_upright(curve, nodes):
            place = self.setting.place(start.data.values)
            self._note(f"At {place} there is a line of equilibria.")
        else:
            curve = curve.along(nodes)
            nodes, zeros = self._zeros(curve, nodes)
            nodes, last = self._finished(curve, nodes, ends[1])
            backward, first = self._finished(curve, nodes[::-1], ends[0])
            nodes, ends = backward[::-1], (first, last)
        walked = nodes
        if curve.ends_if_invaded:
            nodes, zeros, ends = self._uninvaded_part(curve, nodes, zeros, ends)
        self._followed[curve.frame.pins].add(walked)
        if not nodes:
            return
        self.paths.append(FollowedBranch(curve, nodes, ends))
        self._take_up(curve, nodes, zeros, ends)

    def _take_up(
        self,
        curve: EquilibriumCurve,
        nodes: list[CurvePoint],
        zeros: list[Zero],
        ends: tuple[str, str],
    ) -> None:
        """List a new stretch's special points, and seed what goes on from them and its ends."""
        for zero in zeros:
            if not self._at_multiple(zero.node.data):
                self._identify(curve, zero, zeros)
        for end, onward, reason in zip((nodes[0], nodes[-1]), (-1, 1), ends, strict=True):
            if reason == STUCK and self.setting.field.has_kinks:
                self._corner(curve, end, onward)
            if end.data is None:  # It ran into an edge, which another branch may lie in.
                local = LocalDerivatives.at(self.setting, curve.frame, end.u)
                if not self._enter_face(local) and not self._at_multiple(local):
                    self._crossing(local)

    def _completes_a_branch(
        self, curve: EquilibriumCurve, nodes: list[CurvePoint], ends: tuple[str, str]
    ) -> bool:
        """Whether the walk came along a known branch from beyond its end. If so, it is added to it.

        A branch that nears an edge exponentially, as in logit dynamics, seems to end on it. The
        rest can be followed only from the other side, and that walk goes on over the known part.
        """
        for path, side in itertools.product(self.paths, (0, -1)):
            at_edge = path.nodes[side].data is None and len(path.nodes) > 2
            if not at_edge or path.curve.frame is not curve.frame or curve.ends_if_invaded:
                continue
            old = path.nodes[:-1] if side else [node.reversed() for node in path.nodes[:0:-1]]
            if not all(passes_through(curve, nodes, node.u) for node in (old[-1], old[-2])):
                continue
            # Both are turned to run out of the known part, into the new one.
            scale = curve.scale(old[-1])
            nearest = int(np.argmin([norm((node.u - old[-1].u) / scale) for node in nodes]))
            if onward := nodes[nearest].tangent @ (old[-1].tangent / scale**2) > 0:
                rest = nodes[nearest + 1 :]
            else:
                rest = [node.reversed() for node in nodes[:nearest][::-1]]
            rest, zeros = self._zeros(curve, [old[-1], *rest])
            self._followed[curve.frame.pins].add(rest)
            path.nodes, path.ends = old[:-1] + rest, (path.ends[side + 1], ends[int(onward)])
            self._take_up(curve, rest, zeros, ("", path.ends[1]))
            return True
        return False

    def _uninvaded_part(
        self,
        curve: EquilibriumCurve,
        nodes: list[CurvePoint],
        zeros: list[Zero],
        ends: tuple[str, str],
    ) -> tuple[list[CurvePoint], list[Zero], tuple[str, str]]:
        """A branch without what its walk went on to, past a threshold at either end."""
        points = [n.data or LocalDerivatives.at(self.setting, curve.frame, n.u) for n in nodes]
        holds = np.flatnonzero([not point.is_invaded for point in points])
        if len(holds) < len(nodes):
            self._gap(_ONLY_UNINVADABLE)
        # A seed past a threshold is on no known step, though it may lead back to known ones.
        if not len(holds) or self._known(curve, nodes[holds[len(holds) // 2]].u):
            return [], [], ends
        first = INVADED if holds[0] else ends[0]
        last = INVADED if holds[-1] < len(nodes) - 1 else ends[1]
        kept = [zero for zero in zeros if not zero.node.data.is_invaded]
        return nodes[holds[0] : holds[-1] + 1], kept, (first, last)

    def _is_left_out(self, local: LocalDerivatives) -> bool:
        """Whether the branches that leave a point are not to be followed."""
        if left_out := self._uninvadable and local.is_invaded:
            self._gap(_ONLY_UNINVADABLE)
        return left_out

    def _corner(self, curve: EquilibriumCurve, end: CurvePoint, onward: int) -> None:
        """Seed whatever goes on from a corner of the field, and say what happens there."""
        local = end.data
        if any(
            norm((local.u - u) / local.u_scale) < AT_CORNER
            for c, u in self._corners
            if c is curve.frame
        ):
            return
        self._corners.append((curve.frame, local.u))
        beyond = beyond_corner(curve, end, onward)
        self._seeds.extend((node.data.x, node.u[PARAMETER]) for node in beyond)
        where = self._where(local.x, local.values[0])
        if not beyond:
            self._gap(f"A branch ends at {where}, where the equations have a kink or a jump.")
        elif any(is_collision(end, onward, node) for node in beyond):
            self._gap(
                f"A branch turns back or changes stability at {where}, where the equations have "
                "a kink. Such a border collision is not among the points."
            )

    def _zeros(
        self, curve: EquilibriumCurve, walked: list[CurvePoint]
    ) -> tuple[list[CurvePoint], list[Zero]]:
        """A branch's nodes and its simple zeros. Multiple points on it are taken up on the way."""
        while True:
            known = len(self._multiple)
            nodes, zeros = zeros_around(curve, walked, self._multiple)
            candidates, neutral = suspects(curve, nodes)
            for near in candidates:
                if not self._at_multiple(near) and (point := locate_multiple(near, neutral)):
                    self._take_multiple(point)
            if len(self._multiple) == known:
                return self._with_onsets(curve, nodes), zeros

    def _with_onsets(self, curve: EquilibriumCurve, nodes: list[CurvePoint]) -> list[CurvePoint]:
        """The nodes with those at which patterns begin, if the model diffuses. They are listed."""
        if not self.setting.field.has_diffusion:
            return nodes
        nodes, found = find_onsets(curve, nodes)
        for local, condition, u in found:
            if condition is None:
                self._unlocated(local)
            elif self.setting.low[0] < u[PARAMETER] < self.setting.high[0]:
                frequency = condition.frequency(u) or None
                self._add(
                    Special("wave" if frequency else "turing", local, condition, u, frequency)
                )
        return nodes

    def _at_multiple(self, local: LocalDerivatives) -> bool:
        return any(point.distance(local) < 2 * point.radius for point in self._multiple)

    def _take_multiple(self, point: MultiplePoint) -> None:
        """List a multiple point that is new, and seed the branches that leave it."""
        local, setting = point.local, self.setting
        if any(old.distance(local) < old.radius for old in self._multiple):
            return
        if not setting.inside(local.x) or self._enter_face(local):
            return
        self._multiple.append(point)
        depth = np.minimum(local.values - setting.low, setting.high - local.values)
        if depth[0] < _AT_END * local.u_scale[PARAMETER]:
            return
        leaving, place = departures(point), setting.place(local.values)
        self._seeds.extendleft(leaving.seeds)  # They go first, since they know their symmetry.
        if leaving.upright:
            self._note(f"A continuum of equilibria branches off at {place}. It is not followed.")
        if leaving.blurred:
            self._note(
                f"The equilibria that branch off at {place} cannot be told from a continuum near "
                "there, as on a large ring. Only those with a mirror symmetry are followed."
            )
        if not leaving.complete:
            self._gap(f"So many branches meet at {place} that some may not have been followed.")
        straight = point.has_quadratic_terms or leaving.upright
        kind = "fold" if point.is_fold else "transcritical" if straight else "pitchfork"
        self._add(Special(kind, local, point, local.u, multiplicity=point.multiplicity))

    def _finished(
        self, curve: EquilibriumCurve, nodes: list[CurvePoint], reason: str
    ) -> tuple[list[CurvePoint], str]:
        """The nodes and why they end, with the multiple point at which the walk stuck, if it did.

        What lies beyond is among the branches that leave the point.
        """
        if reason == STUCK and self._multiple:
            point = min(self._multiple, key=lambda point: point.distance(nodes[-1].data))
            if point.distance(nodes[-1].data) < REACH:
                return [*nodes, as_node(curve, point, nodes[-1].tangent)], AT_MULTIPLE
        return nodes, reason

    def _identify(self, curve: EquilibriumCurve, zero: Zero, zeros: list[Zero]) -> None:
        """Say which special point a zero of one test is. `zeros` are all those of its branch."""
        local = zero.node.data
        if zero.test == curve.NODE_FOCUS:
            self._node_focus(curve, zero)
        elif curve.FIRST_RATE <= zero.test < curve.first_eigenvalue:
            self._invasion(zero, int(curve.frame.pinned[zero.test - curve.FIRST_RATE]))
        elif frequency := _frequency(curve, zero):
            copies = _count_near(local, 1j * frequency, _SAME_PAIR)
            pair = Pair(self.setting, curve.frame, "hopf", size=frequency**2, copies=copies)
            u = np.append(frequency**2, local.u)
            self._add(Special("hopf", local, pair, u, frequency, copies), exact=zero.exact)
        elif not self._crossing(local):
            self._zero_eigenvalue(curve, zero, zeros)

    def _node_focus(self, curve: EquilibriumCurve, zero: Zero) -> None:
        local = zero.node.data
        if zero.exact:  # A jump of this test changes no stability, so it earns no note.
            total, copies = curve.nearest_pair(local).total, 1
            if curve.distinct < len(local.eigenvalues):
                copies = max(_count_near(local, total / 2, _SAME_DOUBLE_ROOT) // 2, 1)
            pair = Pair(self.setting, local.frame, "node_focus", size=abs(total), copies=copies)
            u = np.append(total, local.u)
            self._add(Special("node_focus", local, pair, u, multiplicity=copies))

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
        elif 1 < vanishing <= len(local.eigenvalues) and zero.exact:
            # They share an eigenvector, as in a chain of identical patches with a flow one way.
            kind = _multiple_kind(local, vanishing)
            self._add(Special(kind, local, condition=None, u=local.u, multiplicity=vanishing))
            place = self.setting.place(local.values)
            self._gap(f"The branches that leave the {kind} point at {place} are not followed.")
        else:
            self._unlocated(local)

    def _add(self, special: Special, *, exact: bool = True) -> None:
        if not exact:
            self._unlocated(special.local)
        elif not any(old.is_same(special) for old in self.specials):
            self.specials.append(special)

    def _unlocated(self, local: LocalDerivatives) -> None:
        self._gap(
            f"The branch changes near {self._where(local.x, local.values[0])}, but not by a "
            "bifurcation that could be located: the model may not be smooth there."
        )

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _gap(self, note: str) -> None:
        self._note(note)
        if note not in self.gaps:
            self.gaps.append(note)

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
        if (entered := pins != local.frame.pins) and not self._is_left_out(local):
            self._seeds.append((frame.state(local.x[frame.free]), local.values[0]))
        return entered

    def _switch(self, crossing: Crossing, u: np.ndarray) -> str:
        """Seed the branches that leave a crossing, and name its kind.

        The probes show a pitchfork by its shape, which saves compiling the third derivative.
        """
        curve = self._curve(crossing.frame.pins)
        local = LocalDerivatives.at(self.setting, crossing.frame, u)
        kind, left_out = "transcritical", self._is_left_out(local)
        for direction in crossing.directions(u):
            for way in (direction, -direction):
                if (node := _probe(curve, local, way, keep_inside=self._uninvadable)) is None:
                    continue
                moved = (node.u - local.u) / local.u_scale
                if_straight = norm(moved) * way[PARAMETER] / local.u_scale[PARAMETER]
                if abs(moved[PARAMETER]) > max(_ROUNDING, _CURVED * abs(if_straight)):
                    kind = "pitchfork"
                # On a smaller face it is the branch that led here, and it is invaded or known.
                is_old = self._uninvadable and self.setting.pins(node.data.x) != curve.frame.pins
                if self.setting.inside(node.data.x) and not (left_out or is_old):
                    self._seeds.append((node.data.x, node.u[PARAMETER]))
        return kind


def _frequency(curve: EquilibriumCurve, zero: Zero) -> float | None:
    """ω, if the zero is that of a complex eigenvalue's real part."""
    if zero.test < curve.first_eigenvalue:
        return None
    eigenvalues = zero.node.data.eigenvalues
    critical = eigenvalues[zero.test - curve.first_eigenvalue]
    return abs(critical.imag) if is_complex(critical, np.abs(eigenvalues).max()) else None


def _count_near(local: LocalDerivatives, eigenvalue: complex, tolerance: float) -> int:
    """How many eigenvalues agree with this one, to a share of its size."""
    return max(int((np.abs(local.eigenvalues - eigenvalue) < tolerance * abs(eigenvalue)).sum()), 1)


def _is_upright(curve: EquilibriumCurve, nodes: list[CurvePoint]) -> bool:
    """Whether the states move far while the parameter does not. Its tests are then all noise."""
    moved = np.ptp([node.u for node in nodes], axis=0) / curve.scale(nodes[0])
    return bool(moved[PARAMETER] < _UPRIGHT_SLOPE * moved.max() and moved.max() > _UPRIGHT_LENGTH)


def _beside(curve: EquilibriumCurve, u: np.ndarray) -> CurvePoint | None:
    """A node at a nearby parameter value, for a model whose own value is that of a crossing."""
    along = along_parameter(len(u))
    for way in (along, -along):
        like = CurvePoint(u, way)
        guess = u + FIRST_STEP * way * curve.scale(like)
        if all(wall.height(guess) > 0 for wall in curve.walls if wall.regular):
            node = curve.solve(guess, along, like)
            if node is not None and curve.distance(like, node) < PROBE:
                return curve.start(node.u)
    return None


def _probe(
    curve: EquilibriumCurve, local: LocalDerivatives, direction: np.ndarray, *, keep_inside: bool
) -> CurvePoint | None:
    """A node a short way from a crossing, on the branch with this tangent.

    With `keep_inside`, it stops short of any edge that the crossing is not on. That matters where
    no other way leads to the branch.
    """
    edges = curve.setting.pins(local.x, within=_ON_EDGE) if keep_inside else frozenset()
    held = np.isin(np.arange(len(local.x)), [state for state, _ in edges])
    (low,), (high,), scale = curve.setting.low, curve.setting.high, local.u_scale
    for length in _PROBES:
        guess = local.u + length * direction
        node = curve.solve(guess, direction / scale**2, CurvePoint(local.u, direction))
        if node is None or not low <= node.u[PARAMETER] <= high:
            continue
        if keep_inside and not curve.setting.inside(np.where(held, local.x, node.data.x)):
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
