"""Curves of bifurcations in two parameters, and the points where they change character."""

import collections
import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxgame.analysis.bifurcations._boundary_curve import (
    PARTED,
    SQUARED_FREQUENCY,
    STILL,
    BoundaryCurve,
)
from jaxgame.analysis.bifurcations._boundary_map import Boundary, BoundaryMap, Junction, Junctions
from jaxgame.analysis.bifurcations._branch_network import (
    FollowedBranch,
    Network,
    keeps_to_uninvadable,
)
from jaxgame.analysis.bifurcations._conditions import Condition, Crossing, Fold, Invasion, Pair
from jaxgame.analysis.bifurcations._criteria import EQUILIBRIUM_KINDS, ONSET_KINDS
from jaxgame.analysis.bifurcations._multiple_curve import Multiple
from jaxgame.analysis.bifurcations._multiple_points import MultiplePoint
from jaxgame.analysis.bifurcations._normal_forms import first_lyapunov
from jaxgame.analysis.bifurcations._onsets import Onset, is_onset
from jaxgame.analysis.bifurcations._special import Special
from jaxgame.analysis.continuation._arclength import CurvePoint, norm
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._request import checked_request, require_diffusion, require_plain
from jaxgame.analysis.continuation._seeds import Seed, nearest, search, spread
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.continuation._unknowns import (
    BOTH_PARAMETERS,
    PARAMETER,
    STATE,
    along_parameter,
)
from jaxgame.analysis.continuation._walk import between, passes_through, walk_both_ways
from jaxgame.analysis.continuation._zeros import find_zeros
from jaxgame.analysis.equilibria._faces import Bounds, Faces
from jaxgame.analysis.equilibria._spectrum import is_stable
from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import State, Vector
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model
from jaxgame.models._notation import notation_of
from jaxgame.models._traits import has_diffusion

# How many eigenvalues lie on the imaginary axis along a curve, for the kinds that have any.
_CRITICAL = {"hopf": 2, "fold": 1, "transcritical": 1, "pitchfork": 1}
_USUAL_KINDS = ("hopf", "fold", "transcritical", "pitchfork")
# A junction found from two curves agrees with itself, or with an edge, to this in scaled units.
_SAME_JUNCTION = 1e-6
# A singular value below this share of the parameters' effect on the rates is zero.
_SINGULAR = 1e-7
# A Hopf curve that starts from ω = 0 expects ω² to reach this share of the Jacobian's size squared.
_USUAL_SQUARED_FREQUENCY = 0.01


@fork_guard
def boundaries(
    model: Model | Callable[..., Model],
    spans: Mapping[str, Vector],
    *,
    x0: State | None = None,
    kinds: Sequence[str] = _USUAL_KINDS,
    lines: int = 3,
    bounds: Bounds | None = None,
    faces: Faces | None = None,
) -> BoundaryMap:
    """Trace the curves in two parameters on which equilibria bifurcate.

    Each curve is first met on a line across the box, and then continued both ways. A closed
    curve that lies between the lines is missed.

    Args:
        model: Any model with a vector field that does not depend on time, or a function that
            builds one from its arguments.
        spans: Two parameters' names, each with its range.
        x0: A guess at the equilibrium to follow, at the model's own parameter values or at a
            corner of the box. Without it, all equilibria are followed.
        kinds: Which curves: any of "hopf", "fold", "transcritical", "pitchfork", "node_focus".
            A `Spatial` model also has "turing" and "wave", which join the default: the curves on
            which its uniform states give way to patterns, on an unbounded domain.
        lines: How many lines to search in each direction, besides the box's sides.
        bounds: Without `x0`, the box in which to look for equilibria, as for `jg.equilibria`.
        faces: As for `jg.bifurcations`.

    Returns:
        A `BoundaryMap` with `.curves` and `.points`, which prints as a table.

    Examples:
        The folds of x' = a + b x - x³ lie on 27 a² = 4 b³, and meet in a cusp.

        >>> model = jg.ODE(lambda t, x, p: p["a"] + p["b"] * x - x**3, ["x"], {"a": 0, "b": 1})
        >>> found = jg.boundaries(model, {"a": (-1, 1.2), "b": (-1, 2)})
        >>> a, b = found.curves[0].values.values()
        >>> np.allclose(27 * a**2, 4 * b**3), [point.kind for point in found.points]
        (True, ['cusp'])
    """
    if not isinstance(spans, Mapping) or len(spans) != 2:
        raise InputError(
            "Give two parameters with their ranges, such as {'r2': (1, 8), 'c': (0.5, 2)}; "
            f"got {spans!r:.80}. For one parameter, use `jg.bifurcations`."
        )
    model, box = checked_request(model, spans)
    require_plain("boundaries", model, box, x0)
    if kinds is _USUAL_KINDS and has_diffusion(model):
        kinds = (*kinds, *ONSET_KINDS)
    kinds = list(kinds) if isinstance(kinds, list | tuple | set) else [str(kinds)]
    for kind in kinds:
        if kind in ONSET_KINDS:
            require_diffusion(f"A {kind} curve", model)
        elif kind not in EQUILIBRIUM_KINDS:
            raise unknown("kind of curve", kind, (*EQUILIBRIUM_KINDS, *ONSET_KINDS))
    lines = whole("lines", lines)
    guess = None if x0 is None else np.asarray(checked_state(model, x0))
    with np.errstate(all="ignore"):
        atlas = _Atlas(Setting(model, box, guess), kinds)
        atlas.survey(guess, lines, bounds, faces)
        curves = tuple(_boundary(*path) for path in atlas.paths)
    return BoundaryMap(
        spans=box,
        states=tuple(model.states),
        curves=curves,
        points=Junctions(atlas.junctions),
        notes=tuple(dict.fromkeys(atlas.notes)),
        _notation=notation_of(model, box),
    )


class _Line(NamedTuple):
    """A line across the box: parameter number `axis` varies, and the other is at `level`."""

    axis: int
    level: float

    def holds(self, values: np.ndarray) -> bool:
        return values[1 - self.axis] == self.level

    def point(self, value: float) -> np.ndarray:
        """Both parameters' values."""
        return np.insert([value], 1 - self.axis, self.level)


class _Atlas:
    """Finds bifurcations on lines across the box, and follows each that is new."""

    def __init__(self, setting: Setting, kinds: list[str]):
        self.setting, self.kinds = setting, kinds
        self.paths: list[tuple[BoundaryCurve, list[CurvePoint], tuple[str, str]]] = []
        self.junctions: list[Junction] = []
        self.notes: list[str] = []
        self._queue: collections.deque[tuple[BoundaryCurve, np.ndarray]] = collections.deque()

    def survey(
        self, x0: np.ndarray | None, count: int, bounds: Bounds | None, faces: Faces | None
    ) -> None:
        """Lines are joined in a lattice: each is seeded where those across it have equilibria."""
        setting = self.setting
        ranges = list(zip(setting.low, setting.high, strict=True))
        grid = [[*spread(low, high, count), low, high] for low, high in ranges]
        if x0 is None:
            # Each line along the first parameter is searched at one inner value and at its ends.
            places = np.array([(p, q) for q in grid[1] for p in grid[0][-3:]])
            seeds, self.notes = search(setting, places, bounds, faces)
        else:
            own = np.clip(setting.field.theta[setting.varied], setting.low, setting.high)
            corners = itertools.product(*ranges)
            seeds = [nearest(setting, x0, np.array([own, *corners]))]
            # The two lines through the only seed come first, since they must seed the others.
            for axis, value in enumerate(seeds[0][1]):
                grid[axis] = [value, *(level for level in grid[axis] if level != value)]
        setting.learn_units(np.array([x for x, _ in seeds]))
        lines = [_Line(axis, level) for axis in (0, 1) for level in grid[1 - axis]]
        uninvadable = keeps_to_uninvadable(setting.coords.space, x0, faces)
        options = {"uninvadable": uninvadable, "node_focus": "node_focus" in self.kinds}
        networks = {line: Network(setting.along(*line), **options) for line in lines}
        for _ in range(2):  # The second round takes up seeds that later lines gave to earlier ones.
            for line, network in networks.items():
                paths, specials = len(network.paths), len(network.specials)
                network.explore([(x, at[line.axis]) for x, at in seeds if line.holds(at)])
                for path in network.paths[paths:]:
                    seeds += _passing(path, line, marks=grid[line.axis])
                for special in network.specials[specials:]:
                    self._take(special, line)
        # What a line could not follow may hold a curve. A singular side of the box is no news.
        gaps: dict[str, str] = {}
        for (axis, level), network in networks.items():
            if level not in ranges[1 - axis]:
                for gap in network.gaps:
                    gaps.setdefault(gap, f"With {[*setting.spans][1 - axis]} = {level:.6g}: {gap}")
        self.notes += [*gaps.values()]

    def _take(self, special: Special, line: _Line) -> None:
        """Follow the curve through a point found on a line, and the curves that it leads to."""
        if special.kind not in self.kinds:
            return
        if special.condition is None:
            self.notes.append(
                f"A {special.kind} curve whose zero eigenvalues share an eigenvector is left out."
            )
            return
        # The same point and its condition, but with both parameters free.
        frame = self.setting.frame(special.local.frame.pins)
        values = line.point(special.local.values[0])
        local = LocalDerivatives(self.setting, frame, special.local.x, values)
        condition: Condition
        if isinstance(special.condition, Crossing):
            condition = Crossing(local, along=line.axis)
            u = condition.start
        elif isinstance(special.condition, MultiplePoint):
            condition, u = Multiple(self.setting, frame, special.condition, line.axis), local.u
        else:
            condition = copy.copy(special.condition)
            condition.setting, condition.frame = self.setting, frame
            u = np.concatenate([special.condition.extra(special.u), local.u])
        self._queue.append((BoundaryCurve(special.kind, condition), u))
        while self._queue:
            self._follow(*self._queue.popleft())

    def _known(self, curve: BoundaryCurve, u: np.ndarray) -> bool:
        # Extra unknowns are left out: a null vector has any length and either sign.
        extra = len(curve.condition.extra(u))
        return any(
            _same_equations(old, curve) and passes_through(old, nodes, u, skip=extra)
            for old, nodes, _ in self.paths
        )

    def _follow(self, curve: BoundaryCurve, u: np.ndarray) -> None:
        if curve.kind not in self.kinds or self._known(curve, u):
            return
        if (start := curve.start(u)) is None:
            values = u[BOTH_PARAMETERS]
            # Models are often singular on a side of the box, such as where a rate is zero.
            if not ((values == self.setting.low) | (values == self.setting.high)).any():
                place = self.setting.place(values)
                self.notes.append(f"The {curve.kind} point at {place} could not be continued.")
            return
        nodes, ends = walk_both_ways(curve, start)
        nodes = [node for node in nodes if curve.condition.holds(node.u)]
        if len(nodes) < 2:
            if PARTED in ends:
                self.notes.append(
                    f"The {curve.kind} point at {self.setting.place(u[BOTH_PARAMETERS])} lies on "
                    "no curve of its multiplicity: one of the parameters breaks the symmetry."
                )
            return
        nodes, zeros = find_zeros(curve, nodes)
        self.paths.append((curve, nodes, ends))
        for zero in zeros:
            kind = curve.names[zero.test]
            if zero.exact:
                self._junction(kind, curve, zero.node)
            else:
                place = self.setting.place(zero.node.u[BOTH_PARAMETERS])
                self.notes.append(f"A {kind} point near {place} was not located.")
        for node, reason in zip((nodes[0], nodes[-1]), ends, strict=True):
            if reason == STILL and node.data is not None and _is_takens(node.data.local):
                self._junction("bogdanov_takens", curve, node)

    def _junction(self, kind: str, curve: BoundaryCurve, node: CurvePoint) -> None:
        setting, local = self.setting, node.data.local
        scale = np.r_[setting.state_scale(local.x), setting.parameter_scale(local.values)]
        for old in self.junctions:
            apart = np.r_[old.x - local.x, np.array([*old.values.values()]) - local.values]
            if old.kind == kind and norm(apart / scale) < _SAME_JUNCTION:
                return
        values = dict(zip(setting.spans, setting.rounded(local.values).tolist(), strict=True))
        self.junctions.append(Junction(kind, values, setting.rounded_state(local.x)))
        if kind != "bogdanov_takens":
            return
        # A Hopf curve ends on a fold curve there, so each leads to the other.
        if curve.kind == "hopf":
            self._queue.append((BoundaryCurve("fold", Fold(setting, curve.frame)), local.u))
        else:
            size = _USUAL_SQUARED_FREQUENCY * np.abs(local.balanced).max() ** 2
            pair = Pair(setting, curve.frame, "hopf", size)
            self._queue.append((BoundaryCurve("hopf", pair), np.append(0, local.u)))


def _same_equations(one: BoundaryCurve, other: BoundaryCurve) -> bool:
    a, b = one.condition, other.condition
    if type(a) is not type(b) or a.frame is not b.frame or a.multiplicity != b.multiplicity:
        return False
    if isinstance(a, Invasion) and isinstance(b, Invasion):
        return a.state == b.state
    if isinstance(a, Multiple) and isinstance(b, Multiple):
        return a.invaders == b.invaders
    return one.kind == other.kind or not isinstance(a, Pair)


def _is_takens(local: LocalDerivatives) -> bool:
    """Whether a double zero eigenvalue has one eigenvector, and lies off the face's edges."""
    second_least = np.linalg.svd(local.balanced, compute_uv=False)[-2]
    off_edges = local.setting.pins(local.x, within=_SAME_JUNCTION) == local.frame.pins
    return second_least > _SINGULAR * local.parameter_rate and off_edges


def _passing(path: FollowedBranch, line: _Line, marks: list[float]) -> list[Seed]:
    """Where a branch on a line passes each of the marked values, at which other lines cross."""
    nodes, seeds = [node for node in path.nodes if node.data is not None], []
    values = np.array([node.u[PARAMETER] for node in nodes])
    for mark in marks:
        off = values - mark
        for i in np.flatnonzero((off[:-1] * off[1:] <= 0) & (off[:-1] != off[1:])):
            near = between(path.curve, nodes[i], nodes[i + 1], off[i] / (off[i] - off[i + 1]))
            if near is None:
                continue
            guess = np.append(near.u[STATE], mark)
            if (node := path.curve.solve(guess, along_parameter(len(guess)), near)) is not None:
                seeds.append((node.data.x, line.point(mark)))
    return seeds


def _boundary(curve: BoundaryCurve, nodes: list[CurvePoint], ends: tuple[str, str]) -> Boundary:
    setting, frame = curve.setting, curve.frame
    points = [n.data.local if n.data else LocalDerivatives.at(setting, frame, n.u) for n in nodes]
    values = setting.rounded(np.array([point.values for point in points])).T
    eigenvalues = np.array([point.all_eigenvalues for point in points])
    critical = _CRITICAL.get(curve.kind, 0) * curve.condition.multiplicity
    stable = is_stable(eigenvalues, critical=critical)
    if setting.field.has_diffusion:
        stable[stable] = [is_onset(points[row]) for row in np.flatnonzero(stable)]
    l1 = frequency = wavenumber = None
    if isinstance(onset := curve.condition, Onset):
        wavenumber = np.array([onset.wavenumber(node.u) for node in nodes])
        if onset.oscillates:
            frequency = np.array([onset.frequency(node.u) for node in nodes])
    if curve.kind == "hopf":
        frequency = np.sqrt(np.maximum([node.u[SQUARED_FREQUENCY] for node in nodes], 0))
        l1 = np.array([_lyapunov(*pair) for pair in zip(nodes, frequency, strict=True)])
    return Boundary(
        kind=curve.kind,
        values=dict(zip(setting.spans, values, strict=True)),
        x=setting.tidy(np.array([point.x for point in points])),
        stable=stable,
        ends=ends,
        l1=l1,
        frequency=frequency,
        multiplicity=curve.condition.multiplicity,
        wavenumber=wavenumber,
    )


def _lyapunov(node: CurvePoint, frequency: float) -> float:
    """l1 at a node of a Hopf curve: NaN where it has no value, and 0 if its sign is in doubt."""
    if node.tests is None or not len(node.tests[0]):
        return np.nan
    (test,), (noise,) = node.tests
    if not np.isfinite(test):
        return np.nan
    return first_lyapunov(node.data.local, frequency)[0] if abs(test) > noise else 0.0
