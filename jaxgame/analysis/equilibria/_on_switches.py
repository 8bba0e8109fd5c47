"""Equilibria on the switches of a field that jumps, where no one piece of it vanishes.

By Filippov's rule, the population rests on a `Tie` if a mixture of the pieces round it vanishes:

    f₀ + Σ w_k (f_k - f₀) = 0,    g_k = 0 for each of its surfaces,    0 ≤ w_k ≤ 1.

`Mixture` makes the weights w into states, so that the ordinary search solves this. `Piece` in
`dynamics/_sliding.py` has the same field, but solves for the weights first. It cannot where a jump
runs along its surface, as when the number infected switches vaccination on.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxgame.analysis.equilibria import _doubts
from jaxgame.analysis.equilibria._face_search import CONTINUUM, REGULAR, FaceSearch, Task, same_root
from jaxgame.analysis.equilibria._faces import Face, dimension
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._kinks import just_inside
from jaxgame.analysis.equilibria._newton_step import FROM_ABSENT, sizes
from jaxgame.analysis.equilibria._spectrum import RootKind
from jaxgame.analysis.equilibria._steep_limit import Feedback, judge_feedback
from jaxgame.analysis.equilibria._ties import Tie, ties_of
from jaxgame.analysis.equilibria._verdict import Judge, Stack, Verdicts
from jaxgame.common._types import Scalar, State
from jaxgame.lanes._loop import Direct, unpacked
from jaxgame.lanes._points import point_at, repeated, rows_of
from jaxgame.models._declarations import Aspect
from jaxgame.models._model import Model, Wrapper, has_per_capita, space_of
from jaxgame.models._space import Space
from jaxgame.models._switches import switches_of
from jaxgame.models._traits import rest_conditions_of

# A weight w is held as the state u = (w + 1) / 3 in [0, 1]. So w = 0 and w = 1, where the root is
# also that of one piece, are no edges to the search.
_SPAN = 3
_BOX = np.array([1, 2]) / _SPAN
# A weight that is this near to 0 or 1 is on that limit.
_ON_A_LIMIT = 1e-8
# The most roots that one tie may have on one face.
_SLOTS = 4
# The jumps add up if they do so to this part of their size.
_ADDITIVE = 1e-8


class _Pieces(NamedTuple):
    field: Float[Array, " state"]
    """That of the mixture."""
    margins: Float[Array, " slot"]
    jumps: Float[Array, "slot state"]
    holds: Bool[Array, ""]
    """Whether no option outside the tie beats those in it."""


class Mixture(Wrapper):
    """A model on one tie, with one more state for each slot, which is at rest on its surface."""

    tie: Tie
    _alters: ClassVar[Aspect] = Aspect.EITHER

    @property
    def states(self) -> tuple[str, ...]:
        return (*self.model.states, *(f"weight {k}" for k in range(self.tie.rivals.shape[-1])))

    @property
    def space(self) -> Space:
        return space_of(self.model) * Space.unit(self.tie.rivals.shape[-1])

    def read(self, x: Array, sides: ArrayLike) -> tuple[Array, Array]:
        """The field and the margins, with the tie's switches held to `sides`."""
        switches = switches_of(self.model, x.dtype)
        assert switches is not None
        held = jnp.where(self.tie.held, sides, jnp.nan)
        found = switches.branches.read(switches.parameters, jnp.zeros((), x.dtype), x, held)
        return x * found.value if switches.per_capita else found.value, found.margins

    def pieces(self, x: Array, weights: Array) -> _Pieces:
        fields, margins = jax.vmap(self.read, (None, 0))(x, self.tie.sides)
        jumps, own = fields[1:] - fields[0], margins[0]
        return _Pieces(
            field=fields[0] + weights @ jumps,
            margins=jnp.sum(jnp.where(self.tie.surface, own, 0), axis=1),
            jumps=jumps,
            holds=~jnp.any((own < 0) & ~self.tie.tied),
        )

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        x, u = jnp.split(jnp.asarray(x), [len(self.model.states)])
        found = self.pieces(x, _SPAN * u - 1)
        return jnp.concatenate([found.field, u * (1 - u) * found.margins])


def _examine(mixture: Mixture, x: Array, weights: Array) -> tuple[Feedback, Array, Array]:
    """A root's linearisation, whether it is real, and whether its jumps add up."""
    slopes = jax.jacfwd(lambda y: mixture.pieces(y, weights)[:2])(x)
    tie, found = mixture.tie, mixture.pieces(x, weights)
    # Cross one surface of each choice at once. Where thresholds multiply, that makes a new field.
    first = jnp.diagonal(tie.rivals) & ~jnp.any(jnp.tril(tie.rivals, -1), axis=1)
    beyond_all = tie.sides[0] + (first * 1.0) @ (tie.sides[1:] - tie.sides[0])
    jump = mixture.read(x, beyond_all)[0] - mixture.read(x, tie.sides[0])[0]
    excess = jnp.abs(jump - (first * 1.0) @ found.jumps)
    additive = jnp.all(excess <= _ADDITIVE * jnp.sum(jnp.abs(found.jumps), axis=0))
    return Feedback(slopes[0], found.jumps, slopes[1], weights), found.holds, additive


class Located(NamedTuple):
    """Roots on one face. `rows` says whose point each is."""

    rows: Int[np.ndarray, " root"]
    x: Float[np.ndarray, "root state"]
    error: Float[np.ndarray, "root state"]


class Rests(NamedTuple):
    """Equilibria on the switches of one face. `rows` says whose point each is, and never falls."""

    rows: Int[np.ndarray, " root"]
    x: Float[np.ndarray, "root state"]
    error: Float[np.ndarray, "root state"]
    verdicts: Verdicts
    """They are final."""
    sign: Float[np.ndarray, " root"]
    """What each adds to the sum in the index test."""
    tie: Int[np.ndarray, " root"]
    u: Float[np.ndarray, "root slot"]
    """The states that hold the weights."""


@dataclasses.dataclass(frozen=True)
class SwitchSearch:
    """The search of every tie of one model's equations."""

    judge: Judge
    box: Float[np.ndarray, "state 2"]
    ties: list[Tie]
    complete: bool
    """Whether no equilibrium can lie on a tie that is not listed, and so be missed."""
    only_judges: bool
    """Whether the ordinary search finds them all, by the model's `rest_conditions`."""

    @classmethod
    def of(cls, model: Model, judge: Judge, box: np.ndarray) -> "SwitchSearch | None":
        """None for a model whose field is continuous."""
        if not judge.kinked or (switches := switches_of(model)) is None:
            return None
        ties, complete = ties_of(switches, judge.coords)
        only_judges = rest_conditions_of(model) is not None
        return cls(judge, box, ties, complete or only_judges, only_judges)

    def widened(self, face: Face, tie: int) -> tuple[Coordinates, Face, np.ndarray]:
        """The coordinates, the face and the box of a tie's `Mixture`."""
        coords, used = self.judge.coords, self.ties[tie].rivals.diagonal()
        laws = tuple(law + (0.0,) * len(used) for law in coords.laws)
        return (
            Coordinates(coords.space * Space.unit(len(used)), laws),
            Face(np.append(face.free, used), np.append(face.full, np.zeros_like(used))),
            np.vstack([self.box, np.where(used[:, None], _BOX, [-np.inf, np.inf])]),
        )

    def on_face(
        self,
        face: Face,
        model: Model,
        totals: np.ndarray,
        scale: np.ndarray,
        starts: int,
        regular: Located,
    ) -> tuple[Rests | None, Bool[np.ndarray, " point"]]:
        """The distinct equilibria of a stack of points, if any, and which points had too many.

        `regular` are the regular roots that the ordinary search found on this face.
        """
        parts, overflow = [], np.zeros(len(scale), bool)
        if self.only_judges and not len(regular.rows):
            return None, overflow
        single, n = point_at(model, 0), scale.shape[1]
        for number, tie in enumerate(self.ties):
            if tie.rivals.diagonal().sum() > dimension(self.judge.coords.space, face):
                continue
            coords, wide, box = self.widened(face, number)
            same = (Mixture(single, tie), wide, box, np.zeros(()), np.float64(starts))
            mixture, faces, boxes, first, tries = repeated(same, len(scale))
            mixture = eqx.tree_at(lambda m: m.model, mixture, model)
            scales = np.pad(scale, ((0, 0), (0, len(tie.rivals))))
            search = FaceSearch(coords, _SLOTS, no_inflow=has_per_capita(single))
            found = self.judge.run(
                search, Task(mixture, faces, totals, boxes, scales, first, tries)
            )
            overflow |= found.overflow & (not self.only_judges)
            rows, slots = np.nonzero(found.code)
            if len(rows):
                x, u = np.hsplit(found.x[rows, slots], [n])
                roots = Stack(rows_of(mixture, rows), x, found.error[rows, slots, :n], scale[rows])
                parts += self._judged(face, number, rows, roots, u, found.code[rows, slots])
        if not parts:
            return None, overflow
        every = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        # A root at which a weight is zero is also that of a smaller tie, which comes later.
        every = rows_of(every, np.argsort(every.rows, kind="stable"))
        space = self.judge.coords.space
        if self.only_judges:
            is_known = ~is_apart(space, regular, *every[:3])
            if not (is_known := is_known & (every.verdicts.kind != RootKind.CONTINUUM)).any():
                return None, overflow
            every = rows_of(every, is_known)
        return rows_of(every, ~_repeats(space, *every[:3])), overflow

    def _judged(
        self,
        face: Face,
        number: int,
        rows: np.ndarray,
        roots: Stack,
        u: np.ndarray,
        code: np.ndarray,
    ) -> list[Rests]:
        """Those roots of one tie's mixture that are equilibria of the model, if any are."""
        rivals = self.ties[number].rivals
        used = rivals.diagonal()
        point = (roots.model, just_inside(face, roots.x), (_SPAN * u - 1) * used)
        found, holds, additive = self.judge.run(Direct(unpacked, (_examine,)), point)
        jacobian, jumps, normals = (np.where(np.abs(m) < FROM_ABSENT, 0, m) for m in found[:3])
        found = Feedback(jacobian, jumps[:, used], normals[:, used], found.weights[:, used])
        rivals = rivals[np.ix_(used, used)]
        least = np.minimum(found.weights, 1 - found.weights @ rivals).min(1)
        # Where a surface makes no jump, the root is an ordinary one or that of a smaller tie.
        real = holds & (least > -_ON_A_LIMIT) & found.jumps[..., face.free].any(2).all(1)
        if not real.any():
            return []
        rows, roots, u, code, found, least, additive = rows_of(
            (rows, roots, u, code, found, least, additive), real
        )
        units, on_a_limit = self.judge.units(roots, found.jacobian), least < _ON_A_LIMIT
        values, kind = judge_feedback(self.judge.coords, face, found, rivals, units, on_a_limit)
        kind[(code != REGULAR) | ~additive] = RootKind.UNDECIDED
        kind[code == CONTINUUM] = RootKind.CONTINUUM
        verdicts = Verdicts(values, kind, found.jacobian)
        signed = np.isin(kind, (RootKind.NON_SMOOTH, RootKind.STABLE_NON_SMOOTH)) & ~on_a_limit
        index = _doubts.index(face, verdicts, signed)
        return [Rests(rows, roots.x, roots.error, verdicts, index, np.full(len(u), number), u)]


def is_apart(
    space: Space,
    known: Located | Rests,
    rows: Int[np.ndarray, " root"],
    x: np.ndarray,
    error: np.ndarray,
) -> Bool[np.ndarray, " root"]:
    """Which of these roots are not among the `known`, whose rows must never fall."""
    first, last = (np.searchsorted(known.rows, rows, side) for side in ("left", "right"))
    apart = np.ones(len(rows), bool)
    for offset in range((last - first).max(initial=0)):
        other = np.minimum(first + offset, len(known.rows) - 1)
        same = same_root(sizes(space, x), x, error, known.x[other], known.error[other])
        apart &= ~(same & (first + offset < last))
    return apart


def _repeats(
    space: Space, rows: Int[np.ndarray, " root"], x: np.ndarray, error: np.ndarray
) -> Bool[np.ndarray, " root"]:
    """Which roots are the same as an earlier one of the same point."""
    order = np.argsort(rows, kind="stable")
    rows, x, error, again = rows[order], x[order], error[order], np.zeros(len(rows), bool)
    for gap in range(1, np.bincount(rows).max()):
        same = same_root(sizes(space, x[gap:]), x[gap:], error[gap:], x[:-gap], error[:-gap])
        again[order[gap:]] |= same & (rows[gap:] == rows[:-gap])
    return again
