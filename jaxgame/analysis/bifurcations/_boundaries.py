"""Curves of bifurcations in two parameters, and the points where they change character."""

import collections
import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgame.analysis.bifurcations._boundary_curve import STILL, BoundaryCurve
from jaxgame.analysis.bifurcations._boundary_map import Boundary, BoundaryMap, Junction
from jaxgame.analysis.bifurcations._branch_network import Network, Special
from jaxgame.analysis.bifurcations._conditions import Condition, Crossing, Fold, Invasion, Pair
from jaxgame.analysis.bifurcations._normal_forms import first_lyapunov
from jaxgame.analysis.continuation._arclength import (
    CurvePoint,
    between,
    norm,
    passes_through,
    walk_both_ways,
)
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._request import checked_request, require_plain
from jaxgame.analysis.continuation._seeds import Seed, nearest, search, spread
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.continuation._zeros import find_zeros
from jaxgame.common._arguments import whole
from jaxgame.common._errors import InputError, unknown
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model

_KINDS = ("hopf", "fold", "transcritical", "pitchfork", "node_focus")


def boundaries(
    model: Model | Callable[..., Model],
    spans: Mapping[str, tuple[float, float]],
    *,
    x0: Any = None,
    kinds: Sequence[str] = _KINDS[:4],
    lines: int = 3,
    bounds: Any = None,
    faces: Any = None,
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
        lines: How many lines to search in each direction, besides the box's sides.
        bounds: Without `x0`, the box in which to look for equilibria, as for `jg.equilibria`.
        faces: Without `x0`, the faces on which to look, as for `jg.equilibria`.

    Returns:
        A `BoundaryMap` with `.curves` and `.points`, which prints as a table.
    """
    if not isinstance(spans, Mapping) or len(spans) != 2:
        raise InputError(
            "Give two parameters with their ranges, such as {'r2': (1, 8), 'c': (0.5, 2)}; "
            f"got {spans!r:.80}. For one parameter, use `jg.bifurcations`."
        )
    model, spans = checked_request(model, spans)
    require_plain("boundaries", model, spans, x0)
    kinds = list(kinds) if isinstance(kinds, list | tuple | set) else [str(kinds)]
    for kind in kinds:
        if kind not in _KINDS:
            raise unknown("kind of curve", kind, _KINDS)
    lines = whole("lines", lines)
    x0 = None if x0 is None else np.asarray(checked_state(model, x0))
    setting = Setting(model, spans, x0)
    with np.errstate(all="ignore"):
        atlas = _Atlas(setting, kinds)
        atlas.survey(x0, lines, bounds, faces)
        curves = tuple(_boundary(*path) for path in atlas.paths)
    notes = tuple(dict.fromkeys(atlas.notes))
    return BoundaryMap(spans, tuple(model.states), curves, tuple(atlas.junctions), notes)


class _Atlas:
    """Finds bifurcations on lines across the box, and follows each that is new."""

    def __init__(self, setting: Setting, kinds: list[str]):
        self.setting, self.kinds = setting, kinds
        self.paths: list[tuple[BoundaryCurve, list[CurvePoint], tuple[str, str]]] = []
        self.junctions: list[Junction] = []
        self.notes: list[str] = []
        self._queue: collections.deque[tuple[BoundaryCurve, np.ndarray]] = collections.deque()

    def survey(self, x0: np.ndarray | None, lines: int, bounds: Any, faces: Any) -> None:
        """Lines are joined in a lattice: each is seeded where those across it have equilibria."""
        setting = self.setting
        ranges = zip(setting.low, setting.high, strict=True)
        grid = [[*spread(low, high, lines), low, high] for low, high in ranges]
        if x0 is None:
            places = np.array([(p, q) for q in grid[1] for p in grid[0][-3:]])
            seeds, self.notes = search(setting, places, bounds, faces)
        else:
            own = np.clip(setting.field.theta[setting.varied], setting.low, setting.high)
            corners = [(p, q) for p in grid[0][-2:] for q in grid[1][-2:]]
            seeds = [nearest(setting, x0, np.array([own, *corners]))]
            grid = [
                [*{value: 0, **dict.fromkeys(g)}]
                for value, g in zip(seeds[0][1], grid, strict=True)
            ]
        setting.learn_units(np.array([x for x, _ in seeds]))
        networks = {(axis, level): None for axis in (0, 1) for level in grid[1 - axis]}
        for axis, level in [*networks] * 2:
            here = [(x, values[axis]) for x, values in seeds if values[1 - axis] == level]
            network = networks[axis, level] or Network(setting.along(axis, level))
            networks[axis, level] = network  # type: ignore[assignment]
            paths, specials = len(network.paths), len(network.specials)
            network.explore(here)
            seeds += _passing(network, paths, axis, level, grid[axis])
            for special in network.specials[specials:]:
                self._take(special, axis, np.insert(special.local.values, 1 - axis, level))

    def _take(self, special: Special, axis: int, values: np.ndarray) -> None:
        if special.kind not in self.kinds:
            return
        frame = self.setting.frame(special.local.frame.pins)
        local = LocalDerivatives(self.setting, frame, special.local.x, values)
        condition: Condition
        if special.condition is None:
            self.notes.append(f"A {special.kind} curve with several zero eigenvalues is left out.")
            return
        if isinstance(special.condition, Crossing):
            condition = Crossing(local, axis)
            u = condition.start
        else:
            condition = copy.copy(special.condition)
            condition.setting, condition.frame = self.setting, frame
            u = np.concatenate([special.condition.extra(special.u), local.u])
        self._queue.append((BoundaryCurve(special.kind, condition), u))
        while self._queue:
            self._follow(*self._queue.popleft())

    def _known(self, curve: BoundaryCurve, u: np.ndarray) -> bool:
        for old, nodes, _ in self.paths:
            same = type(old.condition) is type(curve.condition) and old.frame is curve.frame
            if isinstance(old.condition, Invasion) and isinstance(curve.condition, Invasion):
                same &= old.condition.state == curve.condition.state
            if isinstance(old.condition, Pair):
                same &= old.kind == curve.kind
            if same and passes_through(old, nodes, u, skip=len(u) - curve.shared):
                return True
        return False

    def _follow(self, curve: BoundaryCurve, u: np.ndarray) -> None:
        if curve.kind not in self.kinds or self._known(curve, u):
            return
        if (start := curve.start(u)) is None:
            sides = (u[-2:] == self.setting.low) | (u[-2:] == self.setting.high)
            return self._note(
                f"The {curve.kind} point at {{}} could not be continued.", u, sides.any()
            )
        nodes, ends = walk_both_ways(curve, start)
        if isinstance(curve.condition, Crossing):
            nodes = [node for node in nodes if curve.condition.holds(node.u)]
        if len(nodes) < 2:
            return None
        nodes, zeros = find_zeros(curve, nodes)
        self.paths.append((curve, nodes, ends))
        for zero in zeros:
            if zero.exact:
                self._junction(curve.names[zero.test], curve, zero.node)
            else:
                self._note(
                    f"A {curve.names[zero.test]} point near {{}} was not located.", zero.node.u
                )
        for node, reason in zip((nodes[0], nodes[-1]), ends, strict=True):
            if reason == STILL and node.data is not None and _is_takens(node.data.local):
                self._junction("bogdanov_takens", curve, node)
        return None

    def _note(self, text: str, u: np.ndarray, skip: Any = False) -> None:
        self.notes += [] if skip else [text.format(self.setting.place(u[-2:]))]

    def _junction(self, kind: str, curve: BoundaryCurve, node: CurvePoint) -> None:
        setting, local = self.setting, node.data.local
        scale = np.r_[setting.state_scale(local.x), local.u_scale[-2:]]
        for old in self.junctions:
            apart = np.r_[old.x - local.x, np.array([*old.values.values()]) - local.values]
            if old.kind == kind and norm(apart / scale) < 1e-6:
                return
        values = dict(zip(setting.spans, setting.rounded(local.values).tolist(), strict=True))
        self.junctions.append(Junction(kind, values, setting.rounded_state(local.x)))
        if kind == "bogdanov_takens" and curve.kind == "hopf":
            self._queue.append((BoundaryCurve("fold", Fold(setting, curve.frame)), local.u))
        elif kind == "bogdanov_takens":
            pair = Pair(setting, curve.frame, np.abs(local.balanced).max() ** 2 / 100)
            self._queue.append((BoundaryCurve("hopf", pair), np.append(0, local.u)))


def _is_takens(local: LocalDerivatives) -> bool:
    """Whether a double zero eigenvalue has one eigenvector, and lies off the face's edges."""
    setting = local.setting
    singular = np.linalg.svd(local.balanced, compute_uv=False)
    size = np.abs(local.moved * local.u_scale[-2:] / local.scale[:, None]).max()
    return singular[-2] > 1e-7 * size and setting.pins(local.x, within=1e-6) == local.frame.pins


def _passing(
    network: Network, first: int, axis: int, level: float, marks: list[float]
) -> list[Seed]:
    """Where the network's branches, from number `first` on, pass each of the marked values."""
    seeds = []
    for path in network.paths[first:]:
        nodes = [node for node in path.nodes if node.data is not None]
        values = np.array([node.u[-1] for node in nodes])
        for mark in marks:
            off = values - mark
            for i in np.flatnonzero((off[:-1] * off[1:] <= 0) & (off[:-1] != off[1:])):
                near = between(path.curve, nodes[i], nodes[i + 1], off[i] / (off[i] - off[i + 1]))
                along = np.eye(len(nodes[i].u))[-1]
                node = near and path.curve.solve(np.append(near.u[:-1], mark), along, near)
                if node is not None:
                    seeds.append((node.data.x, np.insert([mark], 1 - axis, level)))
    return seeds


def _boundary(curve: BoundaryCurve, nodes: list[CurvePoint], ends: tuple[str, str]) -> Boundary:
    setting, frame = curve.setting, curve.frame
    points = [n.data.local if n.data else LocalDerivatives.at(setting, frame, n.u) for n in nodes]
    values = setting.rounded(np.array([point.values for point in points])).T
    l1 = frequency = None
    if curve.kind == "hopf":
        frequency = np.sqrt(np.maximum([node.u[0] for node in nodes], 0))
        l1 = np.full(len(nodes), np.nan)
        for i, node in enumerate(nodes):
            if node.tests is not None and np.isfinite(node.tests[0][0]):
                clear = abs(node.tests[0][0]) > node.tests[1][0]
                l1[i] = first_lyapunov(points[i], frequency[i])[0] if clear else 0
    return Boundary(
        curve.kind,
        dict(zip(setting.spans, values, strict=True)),
        setting.tidy(np.array([point.x for point in points])),
        np.array([_decides_stability(curve, point) for point in points]),
        ends,
        l1,
        frequency,
    )


def _decides_stability(curve: BoundaryCurve, local: LocalDerivatives) -> bool:
    """Whether all eigenvalues but the critical ones are stable."""
    rates = local.all_eigenvalues.real
    critical = {"hopf": 2, "node_focus": 0}.get(curve.kind, 1)
    return bool((rates[np.argsort(np.abs(rates))[critical:]] < 0).all())
