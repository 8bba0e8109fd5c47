"""Whether each of a stack of roots is stable, also where its eigenvalues cannot say.

| the root has | what decides |
|---|---|
| no eigenvalue on the imaginary axis, or one that is clearly positive | `_spectrum` |
| one imaginary pair, and the rest negative | one turn round it: `Turns` |
| zero eigenvalues and the rest negative; a kink; no Jacobian | runs from all sides: `Excursion` |
| several imaginary pairs, or a pair and a zero | nothing: it is `UNDECIDED` |

Runs are evidence and not proof. Where they neither all come home nor show one leaving, the root is
`UNDECIDED` too. `jg.equilibria` and `jg.Stability` both judge by this module.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._kinks import just_inside, on_a_kink
from jaxgame.analysis.equilibria._nearby_runs import (
    Circuit,
    Departure,
    End,
    Excursion,
    Neighbourhood,
    Path,
    Turns,
)
from jaxgame.analysis.equilibria._newton_step import FROM_ABSENT, ROUNDING
from jaxgame.analysis.equilibria._spectrum import RootKind, Slopes, classify, slopes, tally
from jaxgame.analysis.equilibria._starts import ordinary_sizes
from jaxgame.lanes._loop import Direct, Loop, unpacked
from jaxgame.lanes._points import repeated, rows_of, shared
from jaxgame.models._model import Model, has_per_capita
from jaxgame.models._space import Kind, Space, blocks, bounded_above, kinds, limits

Run = Callable[[Loop, Any], Any]
"""Compiles a loop if need be, and runs it on a stack of points."""

# Distances are in units of each state's size.
# Runs first start here, where a quadratic term is still far above rounding. One has left if it
# gets as far as the second, or rests or circles beyond the third: no passing swing is that large.
_NEAR, _FAR, _AWAY = 1e-5, 0.1, 1e-2
# If they all rest, the slowest term is too flat to show, and they start again here; or nearer, so
# that the largest swing seen stays within the second. One has then left at so many such swings.
_FURTHER, _WIDEST_SWING, _SWINGS = 3e-3, 3e-2, 10
# A run that is out of steps has a trend if its distance changed by this factor in half of them.
_TREND = 1.2
# A smaller factor decides nothing, but this one is still too large for the solver's error.
_CREEP = 1.001
# Runs start along each axis, both ways, and in this many other directions.
_OTHER_DIRECTIONS = 8
# An invasion rate below this part of the fastest terms is zero.
_NO_INVASION = 1e-12
# Estimates of what rounding could do to a run are multiplied by this.
_SAFETY = 10
# So many runs are held in memory at a time.
_RUNS_AT_ONCE = 2**17
# The work of runs along every axis grows with the fourth power of the states. Past this many, none
# are made.
_MOST_COORDINATES = 64

# The radii of a turn, as parts of the way to the nearest edge. The larger shows high orders, and
# the smaller overrules it, since a cycle may lie between them.
_WIDE_TURN, _TIGHT_TURN = 0.1, 0.01
# An orbit has closed if its radius changes by less than this part in a turn.
_CLOSED = 1e-8
_STEPS_IN_A_TURN, _MOST_STEPS_OF_TURNS = 48, 50_000
# The other modes are given this many e-folds to die away.
_E_FOLDS = 20

# A state below this part of its ordinary size is measured against that size, as if it were absent.
_RARE = 1e-6
# So is one below this many times its error.
_CLEAR_OF_ZERO = 100
# That size may be another state's. It is in other units if it is this many times too long.
_OTHER_UNITS = 1e3
# A real state may be near zero by chance, so its unit is at least this part of the largest state.
_LEAST_REAL_UNIT = 1e-2
# A sum is solved for a state above this part of its unit, which runs will not take below zero.
_COMMON = 1e-2


class Fate(enum.IntEnum):
    """What runs show."""

    UNDECIDED = 0
    STABLE = 1
    UNSTABLE = 2
    CLOSED = 3


# The kind for each `Fate`.
_OF_SMOOTH = np.array(
    [RootKind.UNDECIDED, RootKind.STABLE_NON_HYPERBOLIC, RootKind.NON_HYPERBOLIC, RootKind.CENTRE]
)
OF_NON_SMOOTH = np.array([RootKind.UNDECIDED, RootKind.STABLE_NON_SMOOTH, RootKind.NON_SMOOTH])


class Stack(NamedTuple):
    """Roots on one face. Every array, the model's too, has the root as its leading axis."""

    model: Model
    x: Float[np.ndarray, "root state"]
    error: Float[np.ndarray, "root state"]
    scale: Float[np.ndarray, "root state"]
    """The size of each state among the same model's equilibria, or 0."""


class Verdicts(NamedTuple):
    """For each root of a stack."""

    eigenvalues: Complex[np.ndarray, "root eigenvalue"]
    """By falling real part. They are NaN on a kink."""
    kind: Int[np.ndarray, " root"]
    jacobian: Float[np.ndarray, "root state state"]


class Root(NamedTuple):
    """One solution on a face."""

    x: Float[np.ndarray, " state"]
    error: Float[np.ndarray, " state"]
    singular: bool
    slopes: Slopes
    verdict: Verdicts
    """By its eigenvalues alone."""


@dataclasses.dataclass(frozen=True)
class Judge:
    """Judges the roots of one model's equations."""

    coords: Coordinates
    run: Run
    kinked: bool
    """Whether the field may have kinks or jumps."""

    def slopes(self, model: Model, x: np.ndarray, error: np.ndarray) -> Slopes:
        return self.run(Direct(unpacked, (slopes,)), (model, x, error))

    def by_eigenvalues(self, face: Face, roots: Stack) -> tuple[Slopes, Verdicts]:
        """The cheap part, which leaves `NON_HYPERBOLIC` and `NON_SMOOTH` roots for `by_runs`."""
        found = self.slopes(*roots[:3])
        if self.kinked and not face.free.all():
            inside = self.slopes(roots.model, just_inside(face, roots.x), roots.error)
            matrix, shifted = np.where(np.abs(inside[:2]) < FROM_ABSENT, 0, inside[:2])
            found = Slopes(matrix, shifted, inside.noise, found.velocity)
        values, kind = classify(self.coords, face.free, found)
        if self.kinked and self.coords.size:
            point = (
                roots.model,
                repeated(face, len(kind)),
                roots.x,
                roots.error,
                self.units(roots, found.jacobian),
            )
            bent = self.run(Direct(unpacked, (on_a_kink,)), point)
            values[bent], kind[bent] = np.nan, RootKind.NON_SMOOTH
        return found, Verdicts(values, kind, np.asarray(found.jacobian))

    def by_runs(
        self, face: Face, roots: Stack, found: Slopes, kind: Int[np.ndarray, " root"]
    ) -> Int[np.ndarray, " root"]:
        """The final kinds of roots that are all `NON_HYPERBOLIC` or `NON_SMOOTH`."""
        smooth, sorts = kind == RootKind.NON_HYPERBOLIC, tally(self.coords, face.free, found)
        fate = np.where(smooth & (sorts.growing > 0), Fate.UNSTABLE, Fate.UNDECIDED)
        critical = smooth & (sorts.growing == 0)
        for rows, follow in (
            (critical & (sorts.imaginary == 2) & (sorts.zero == 0), self._by_turns),
            (critical & (sorts.imaginary == 0) | ~smooth, self.by_excursions),
        ):
            if rows.any() and self.coords.size <= _MOST_COORDINATES:
                fate[rows] = follow(face, *rows_of((roots, found), rows))
        return np.where(smooth, _OF_SMOOTH[fate], OF_NON_SMOOTH[fate * ~smooth]).astype(np.int8)

    # Coordinates round a root.

    def units(self, roots: Stack, jacobian: Any) -> Float[np.ndarray, "root state"]:
        """A natural length for each state: its own value, unless that is next to nothing."""
        space, own = self.coords.space, np.abs(roots.x)
        own = np.where(own > _CLEAR_OF_ZERO * np.abs(roots.error), own, 0)
        ordinary = ordinary_sizes(space, np.maximum(roots.scale, own))
        unit = np.where((own > _RARE * ordinary) & ~bounded_above(space), own, ordinary)
        if self.kinked:  # Too long a unit would reach a kink that is nowhere near the root.
            guessed = (kinds(space) == Kind.NONNEGATIVE) & (unit > own)
            unit = np.maximum(own * guessed, _balanced(unit, guessed, np.asarray(jacobian)))
        least = _LEAST_REAL_UNIT * ordinary.max(1, keepdims=True)
        return np.where(kinds(space) == Kind.REAL, np.maximum(unit, least), unit)

    def _neighbourhoods(self, roots: Stack, unit: np.ndarray, common: np.ndarray) -> Neighbourhood:
        """Each sum is solved for one of the states marked `common`."""
        count, n = roots.x.shape
        basis, dual = np.empty((count, n, self.coords.size)), np.empty((count, self.coords.size, n))
        patterns = np.unique(common, axis=0) if self.coords.size < n else [None]
        for pattern in patterns:
            rows = slice(None) if pattern is None else (common == pattern).all(1)
            kept, along, _ = self.coords.split(pattern)
            lengths = unit[rows][:, kept]
            basis[rows], dual[rows] = along * lengths[:, None], np.eye(n)[kept] / lengths[..., None]
        return Neighbourhood(roots.model, roots.x, basis, dual)

    # Runs from all sides.

    def by_excursions(self, face: Face, roots: Stack, found: Slopes) -> Int[np.ndarray, " root"]:
        """The `Fate` of each root."""
        unit = self.units(roots, found.jacobian)
        around = self._neighbourhoods(roots, unit, roots.x > _COMMON * unit)
        with np.errstate(invalid="ignore"):
            terms = np.abs(around.dual @ found.jacobian @ around.basis).sum(2).max(1)
        rate = np.nan_to_num(terms + found.noise / ROUNDING, nan=0, posinf=0)
        # A slope that is infinite on an edge says nothing of the rounding beside it.
        rate = np.where(rate < 1 / FROM_ABSENT**0.5, rate, 0)
        # Where only absent types are neutral, per-capita rates round in proportion to them.
        invasion = np.abs(found.jacobian.diagonal(0, 1, 2)[:, ~face.free])
        neutral = (invasion <= _NO_INVASION * rate[:, None]).sum(1)
        zero = tally(self.coords, face.free, found).zero
        rare = has_per_capita(roots.model) & (neutral > 0) & (neutral == zero)

        near = self._excursions(around, rate, rare, *np.outer([_NEAR, _FAR], np.ones(len(rate))))
        rests_away = (near.end == End.AT_REST) & (np.abs(near.u).max(-1) > _AWAY)
        circles = (near.end == End.OUT_OF_STEPS) & (_TREND * near.later >= near.earlier)
        stays_away = rests_away | circles & (near.later > _AWAY)
        fate = np.where(stays_away.any(1), Fate.UNSTABLE, _fate(near))
        swing = near.farthest.max(1) / _NEAR
        further = np.minimum(_FURTHER, _WIDEST_SWING / swing)
        if (again := (fate == Fate.UNDECIDED) & (further > _NEAR)).any():
            some = rows_of((around, rate, rare, further, _SWINGS * swing * further), again)
            fate[again] = _fate(self._excursions(*some))
            # Runs that creep outwards near by, and inwards further off, meet on a small cycle.
            creeps = (near.end == End.OUT_OF_STEPS) & (near.later > _CREEP * near.earlier)
            fate[again & creeps.all(1) & (fate == Fate.STABLE)] = Fate.UNDECIDED
        return fate

    def _excursions(
        self,
        around: Neighbourhood,
        rate: np.ndarray,
        rare: np.ndarray,
        distance: np.ndarray,
        far: np.ndarray,
    ) -> Path:
        """A run in each direction from each root. The leading axes are (root, direction)."""
        directions, ends = _directions(self.coords.size), limits(self.coords.space)
        # Each coordinate is a state in its unit, so it has that state's limits.
        states = np.abs(around.dual).argmax(2)
        room = np.take_along_axis(ends - around.x[..., None], states[..., None], 1)
        room = (room * around.dual.max(2)[..., None]).swapaxes(1, 2)
        starts = _within(self.coords.space, around, distance[:, None, None] * directions)
        exposure = np.where(rare, _SAFETY * distance, 1)

        pieces, step = [], max(1, _RUNS_AT_ONCE // len(directions))
        for begin in range(0, len(rate), step):
            u = starts[begin : begin + step].reshape(-1, self.coords.size)
            rows = begin + np.arange(len(u)) // len(directions)
            point = Departure(
                rows_of(around, rows), u, room[rows], far[rows], rate[rows], exposure[rows]
            )
            pieces.append(self.run(Excursion(), point))
        parts = (np.concatenate(part) for part in zip(*pieces, strict=True))
        return Path(*(a.reshape(len(rate), len(directions), *a.shape[1:]) for a in parts))

    # A turn round a centre.

    def _by_turns(self, face: Face, roots: Stack, found: Slopes) -> Int[np.ndarray, " root"]:
        """The `Fate` of each root. The turns stay on its face, which no other type invades."""
        space, count, unit = self.coords.space, len(roots.x), self.units(roots, found.jacobian)
        around = self._neighbourhoods(roots, unit, shared(face.free, count))
        moving = face.free[self.coords.split(face.free)[0]]
        around = around._replace(basis=around.basis[..., moving], dual=around.dual[:, moving])
        values, vectors = np.linalg.eig(around.dual @ found.jacobian @ around.basis)
        values, vectors = values.astype(complex), vectors.astype(complex)

        each = np.arange(count)
        pair = np.where(values.imag > 0, np.abs(values.real), np.inf).argmin(1)
        right, left = vectors[each, :, pair], 2 * np.linalg.pinv(vectors)[each, pair]
        ends = limits(space)
        room = np.minimum(np.minimum(roots.x - ends[:, 0], ends[:, 1] - roots.x), unit)
        sway = np.abs(around.basis @ right[..., None])[..., 0][:, face.free] / room[:, face.free]
        right, left = right / sway.max(1)[:, None], left * sway.max(1)[:, None]

        # The e-folds of each mode in a turn. The steps are explicit, so the fastest limits them.
        with np.errstate(all="ignore"):
            in_a_turn = 2 * np.pi * values / values[each, pair].imag[:, None]
            steps = np.maximum(_STEPS_IN_A_TURN, np.ceil(np.abs(in_a_turn).max(1)))
            slowest = np.sort(np.abs(in_a_turn.real))[:, 2:].min(1, initial=np.inf)
            turns = 1 + np.ceil(_E_FOLDS / slowest)
        feasible = steps * turns <= _MOST_STEPS_OF_TURNS
        closed = _CLOSED + _SAFETY * np.abs(in_a_turn[each, pair].real)

        def growth(rows: np.ndarray, radius: float) -> np.ndarray:
            change = np.full(count, np.nan)
            if rows.any():
                parts = (Circuit.parts(right), Circuit.parts(left))
                point = Circuit(around, *parts, shared(radius, count), steps, turns)
                change[rows] = self.run(Turns(), rows_of(point, rows))
            return change

        wide = growth(feasible, _WIDE_TURN)
        tight = growth(feasible & ~(np.abs(wide) < closed), _TIGHT_TURN)
        change = np.where((np.abs(tight) > closed) | np.isnan(wide), tight, wide)
        cases = [np.abs(change) < closed, change < 0, change > 0]
        return np.select(cases, [Fate.CLOSED, Fate.STABLE, Fate.UNSTABLE], Fate.UNDECIDED)


@np.errstate(all="ignore")
def _balanced(
    unit: Float[np.ndarray, "root state"], guessed: np.ndarray, jacobian: np.ndarray
) -> Float[np.ndarray, "root state"]:
    """The units, with each guess shortened that would move another state far too fast.

    The Jacobian's diagonal is free of the states' units, so it says how fast is ordinary.
    """
    slopes = np.abs(jacobian)
    rate = slopes.diagonal(0, 1, 2).max(1, keepdims=True)
    # A slope that is infinite on an edge says nothing of units.
    telling = ~guessed[:, :, None] & (slopes < 1 / FROM_ABSENT**0.5)
    fitting = rate / np.where(telling, slopes / unit[:, :, None], 0).max(1)
    return np.where(guessed & (fitting > 0) & (_OTHER_UNITS * fitting < unit), fitting, unit)


def _directions(size: int) -> Float[np.ndarray, "direction coordinate"]:
    """Each with a largest coordinate of 1."""
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    if size == 1:
        return axes
    others = np.random.default_rng(0).uniform(-1, 1, (_OTHER_DIRECTIONS, size))
    others[0] = 1  # Where types are alike, an escape may lie exactly between them.
    return np.concatenate([axes, others / np.abs(others).max(1, keepdims=True)])


def _within(
    space: Space, around: Neighbourhood, u: Float[np.ndarray, "root direction coordinate"]
) -> Float[np.ndarray, "root direction coordinate"]:
    """The starts round each root, kept in the space."""

    def outside(u: np.ndarray) -> np.ndarray:
        x = around.x[:, None] + u @ around.basis.swapaxes(1, 2)
        beyond = (x < limits(space)[:, 0]) | (x > limits(space)[:, 1])
        for kind, part in blocks(space):
            if kind == Kind.SHARES:
                beyond[..., part] |= x[..., part].sum(-1, keepdims=True) > 1 + ROUNDING
        return beyond

    # A coordinate that leaves is turned back. If a sum is still broken, another start stands in.
    u = np.where(np.take_along_axis(outside(u), np.abs(around.dual).argmax(2)[:, None], 2), -u, u)
    bad = outside(u).any(2, keepdims=True)
    return np.where(bad, np.take_along_axis(u, bad.argmin(1)[:, None], 1), u)


def _fate(paths: Path) -> Int[np.ndarray, " root"]:
    spent = paths.end == End.OUT_OF_STEPS
    leaves = (paths.end == End.FAR) | spent & (paths.later > _TREND * paths.earlier)
    returns = (paths.end == End.HOME) | spent & (_TREND * paths.later < paths.earlier)
    return np.select([leaves.any(1), returns.all(1)], [Fate.UNSTABLE, Fate.STABLE], Fate.UNDECIDED)
