"""Search a wide model for the equilibria that nobody can invade, without listing its faces.

Every stable equilibrium is among them. Each round of the search has two parts:

| runs | start from | find |
|---|---|---|
| along the flow, then `Approach` | states where many or few types are common | stable equilibria |
| `Approach` alone, with long steps | such states, and between the roots known | unstable ones too |

Rounds go on while they find something new. An equilibrium with a small basin can be missed, so
every result says that it comes from a search. `jg.equilibria`, `jg.Stability` and the seeds of
continuation all use this one.
"""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.equilibria import _doubts
from jaxgame.analysis.equilibria._approach import Approach, Outset, Polish, flow
from jaxgame.analysis.equilibria._census import Entries
from jaxgame.analysis.equilibria._face_search import EMPTY, REGULAR, Task, same_root
from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import sums_of
from jaxgame.analysis.equilibria._newton_step import sizes
from jaxgame.analysis.equilibria._result import NEGLIGIBLE_RATE
from jaxgame.analysis.equilibria._spectrum import RootKind, invasion_rates, is_stable_kind, tally
from jaxgame.analysis.equilibria._verdict import Judge, Root, Stack
from jaxgame.lanes._loop import Direct
from jaxgame.lanes._points import repeated, rows_of
from jaxgame.models._model import Model
from jaxgame.models._space import Kind, bounded_above, from_unit_cube, kinds

SEARCHED = (
    "This is a search for the equilibria that nobody can invade, not a list of all faces. Others "
    "may exist, stable ones included."
)
"""What every result of this search says of itself."""
NOT_ON_SWITCHES = "The equations jump, and this search finds no equilibrium that rests on a switch."

_MOST_ROUNDS, _QUIET_ROUNDS_IF_SEVERAL = 8, 3
# Flows run side by side in blocks of this size, so that any number of starts compiles once.
_BLOCK = 16
CHEAP_STATES = 50
"""A run of `Approach` costs the cube of the states. Past this many, a round makes fewer in
proportion to their square, down to one."""
# There too, the end of a flow is not pursued if it is this near to a stable root in every state,
# as a part of that state plus the mean of all.
_SAME_END = 0.1
# The spans of a first implicit step: after a flow, and in place of one.
_SPAN_AFTER_FLOW, _SPAN_WITHOUT_FLOW = 30, 1e3
# In a start, the types that are not common have this part of an ordinary size.
_RARE = 1e-4
# Starts range over this factor each way round the size of the roots known, or else round 1.
_ROUND_KNOWN_SIZE, _ROUND_ONE = 3, 1e4
# A proposal's error, relative to each state. It is far more than a last Newton step leaves.
_ARRIVAL_ERROR = 1e-6
# So many samples of one face's continuum are kept.
_MOST_SINGULAR = 8
# A start is moved onto the conserved totals in so many steps, each of which keeps this part of it.
_PROJECTIONS, _LEAST_KEPT = 30, 0.1


class Located(NamedTuple):
    """A root, and the face that it lies on."""

    face: Face
    root: Root


class Outcome(NamedTuple):
    """What the search of one model gave."""

    roots: list[Located]
    scale: Float[np.ndarray, " state"]
    """The largest size of each state among them."""
    finite: bool
    """Whether the model had a finite value anywhere."""
    lacks_some: bool
    """Whether there are signs of more: none was found, or the index test fails."""
    lacks_stable: bool
    """Whether the last round allowed still found new stable ones."""


@dataclasses.dataclass(frozen=True)
class UninvadableSearch:
    """The search, for any values of one model's parameters."""

    judge: Judge
    box: Float[np.ndarray, "state 2"]
    starts: int
    """The flows in a round."""

    def __call__(self, model: Model, totals: Float[np.ndarray, " law"]) -> Outcome:
        """`model` holds NumPy arrays. The same model always gives the same outcome."""
        so_far = _Rounds(self, model, totals)
        quiet = 0  # Rounds since the last new stable root.
        for number in range(_MOST_ROUNDS):
            before = so_far.count()
            so_far.add_round()
            stable, regular = so_far.count()
            quiet = 0 if stable > before[0] else quiet + 1
            # Where several are stable, some are likely to have small basins.
            has_waited = quiet >= (_QUIET_ROUNDS_IF_SEVERAL if stable > 1 else 1)
            # The second round is the first that knows the model's scale.
            if number and has_waited and (regular == before[1] or so_far.passes_index_test()):
                break
        lacks_some = not so_far.found or not so_far.passes_index_test()
        return Outcome(
            so_far.found, so_far.scale, so_far.finite, lacks_some, lacks_stable=not quiet
        )


def judged(judge: Judge, model: Model, outcome: Outcome) -> Entries:
    """The roots with their final kinds. As in `Census`, a face's singular roots count as one."""
    by_face: dict[Hashable, list[Located]] = {}
    for number, found in enumerate(outcome.roots):
        key = found.face.free.tobytes() + found.face.full.tobytes()
        by_face.setdefault(key if found.root.singular else number, []).append(found)
    places, final_kinds, leading = [], [], []
    for group in by_face.values():
        face, root = min(group, key=lambda found: _leading(found.root).real)
        kind, value = int(root.verdict.kind), _leading(root)
        if len(group) > 1:
            repels = tally(judge.coords, face.free, rows_of(root.slopes, None)).growing[0]
            kind, value = RootKind.CONTINUUM, value if repels else 0
        elif kind >= RootKind.NON_HYPERBOLIC:
            stack = repeated(Stack(model, root.x, root.error, outcome.scale), 1)
            (kind,) = judge.by_runs(face, stack, rows_of(root.slopes, None), np.array([kind]))
        places.append(root.x)
        final_kinds.append(kind)
        leading.append(value)
    x = np.reshape(places, (-1, len(outcome.scale)))
    rows = np.zeros(len(x), int)
    return Entries(rows, x, np.array(final_kinds, np.int8), np.array(leading, complex))


def _leading(root: Root) -> complex:
    """A space of one point has no eigenvalue."""
    return next(iter(root.verdict.eigenvalues), -np.inf + 0j)


class _Rounds:
    """The search of one model, so far."""

    def __init__(self, search: UninvadableSearch, model: Model, totals: np.ndarray):
        self._judge, self._box, self._starts = search.judge, search.box, search.starts
        self._model, self._totals = model, totals
        self._coords, self._space = search.judge.coords, search.judge.coords.space
        self._rng = np.random.default_rng(0)
        self._kinds, n = kinds(self._space), len(self._space)
        self._is_costly = n > CHEAP_STATES
        fewer = int(self._starts * min(1, (CHEAP_STATES / n) ** 2))
        self._approaches = max(fewer, 1)
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []
        """Every root and its error, with those that proved invadable."""
        self.found: list[Located] = []
        self.scale, self.finite = np.zeros(n), False

    def count(self) -> tuple[int, int]:
        """How many roots are stable, and how many are regular."""
        roots = [root for _, root in self.found]
        return len(self._stable()), sum(not root.singular for root in roots)

    def passes_index_test(self) -> bool:
        """It is passed too where it does not apply."""
        if not _doubts.covers_a_population(self._space, self._box):
            return True
        signs = [_doubts.index(face, rows_of(root.verdict, None))[0] for face, root in self.found]
        return not abs(sum(signs) - 1) > 0.5

    def add_round(self) -> None:
        blocks = -(-self._starts // _BLOCK)
        starts = self._spread(blocks * _BLOCK).reshape(blocks, _BLOCK, -1)
        point = (repeated(self._model, blocks), starts)
        ends = self._judge.run(Direct(flow, (self._space,)), point).reshape(blocks * _BLOCK, -1)
        self.finite |= bool((ends != starts.reshape(ends.shape)).any())
        if self._is_costly:
            self._pursue_distinct(ends[: self._starts])
        else:
            self._pursue(ends[: self._starts], _SPAN_AFTER_FLOW)
        self._pursue(self._between(self._approaches), _SPAN_WITHOUT_FLOW)

    def _stable(self) -> list[np.ndarray]:
        return [root.x for _, root in self.found if is_stable_kind(root.verdict.kind)]

    # Starts.

    def _spread(self, count: int) -> Float[np.ndarray, "start state"]:
        """Starts in the space. In half all types are common, and in the rest from one to all."""
        rng, space, n = self._rng, self._space, len(self._space)
        is_type, unbounded = self._kinds != Kind.REAL, ~bounded_above(space)
        known = self.scale[unbounded & (self.scale > 0)]
        centre, width = (known.mean(), _ROUND_KNOWN_SIZE) if len(known) else (1, _ROUND_ONE)
        size = centre * width ** rng.uniform(-1, 1, (count, 1))
        x = from_unit_cube(space, rng.uniform(0.02, 0.98, (count, n)), box=self._box, scale=size)
        # A population that was not declared as one has no use for negative starts.
        either_sign = np.isinf(self._box).all(1)
        x[::2] = np.where(either_sign, np.abs(x[::2]), x[::2])
        share = np.where(np.arange(count) % 4 < 2, 1, float(n) ** -rng.random(count))
        ranks = rng.random((count, n)).argsort(1)
        rare = is_type & (ranks >= np.round(share * n)[:, None]) & (self._box[:, 0] <= 0)
        return self._with_totals(np.where(rare, _RARE * x, x))

    def _between(self, count: int) -> Float[np.ndarray, "start state"]:
        """Starts for saddles, which lie between the other roots. Every other is just spread."""
        x = self._spread(count)
        if len(self.found) > 1:
            known = np.array([root.x for _, root in self.found])
            for row in x[::2]:
                first, second = self._rng.choice(known, 2, replace=False)
                row += (1 - _RARE) * (first + self._rng.uniform(0.3, 0.7) * (second - first) - row)
        return x

    def _with_totals(self, x: np.ndarray) -> np.ndarray:
        """The states, with each entry moved in proportion to its size until all sums are right."""
        simplices = sums_of(self._space, Kind.SIMPLEX)
        x = x / np.where(simplices.any(0), x @ simplices.T @ simplices, 1)
        sums = np.concatenate([simplices, self._coords.weights])
        totals = np.concatenate([np.ones(len(simplices)), self._totals])
        for _ in range(_PROJECTIONS if self._coords.laws else 0):
            weighted = np.abs(x)[:, None] * sums
            pull = np.linalg.pinv(weighted @ sums.T) @ (totals - x @ sums.T)[..., None]
            moved = x + (pull * weighted).sum(1)
            x = np.where(self._kinds == Kind.REAL, moved, np.maximum(moved, _LEAST_KEPT * x))
        return x

    # Runs.

    def _pursue_distinct(self, ends: np.ndarray) -> None:
        """One at a time, since the root that one end leads to may account for the others."""
        left = 2 * self._approaches
        for end in ends[np.argsort(np.abs(ends).max(1))]:  # Those that ran away come last.
            near = (
                (np.abs(end - x) <= _SAME_END * (np.abs(x) + np.abs(x).mean())).all()
                for x in self._stable()
            )
            if left and not any(near):
                before = len(self._stable())
                self._pursue(end[None], _SPAN_AFTER_FLOW)
                left -= len(self._stable()) == before

    def _pursue(self, starts: np.ndarray, span: float) -> None:
        model, totals, spans = repeated((self._model, self._totals, np.float64(span)), len(starts))
        runs = self._judge.run(Approach(self._coords), Outset(model, totals, starts, spans))
        self.finite |= bool(np.isfinite(runs.x).all(1).any())
        for k in np.flatnonzero(runs.arrived):
            if not self._is_known(runs.x[k], _ARRIVAL_ERROR * runs.x[k]):
                self._take(rows_of(runs.face, k), runs.x[k])

    def _is_known(self, x: np.ndarray, error: np.ndarray) -> bool:
        if not self._seen:
            return False
        others, errors = map(np.array, zip(*self._seen, strict=True))
        return bool(same_root(sizes(self._space, x), x, error, others, errors).any())

    def _take(self, face: Face, near: np.ndarray) -> None:
        """Keep the root beside a proposal, if there is one, it is new, and nobody invades it."""
        on_face = [root for other, root in self.found if np.array_equal(other, face)]
        if sum(root.singular for root in on_face) >= _MOST_SINGULAR:
            return
        first, one = np.array(Polish.FIRST, float), np.ones(())
        task = Task(self._model, face, self._totals, self._box, near, first, starts=one)
        out = self._judge.run(Polish(self._coords, slots=1), repeated(task, 1))
        x, error, code = out.x[0, 0], out.error[0, 0], out.code[0, 0]
        if code == EMPTY or self._is_known(x, error):
            return
        self._seen.append((x, error))
        scale = np.maximum(self.scale, np.abs(x))
        stack = repeated(Stack(self._model, x, error, scale), 1)
        root = Root(x, error, code != REGULAR, *rows_of(self._judge.by_eigenvalues(face, stack), 0))
        jacobian = root.verdict.jacobian
        least = NEGLIGIBLE_RATE * np.abs(jacobian.diagonal()).max()
        if not (invasion_rates(jacobian, face.free) > least).any():
            self.found.append(Located(face, root))
            self.scale = scale
