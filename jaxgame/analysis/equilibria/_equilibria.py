"""Every equilibrium of one model, with its stability."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.equilibria._all_faces import Survey
from jaxgame.analysis.equilibria._description import continuum, isolated, on_a_switch
from jaxgame.analysis.equilibria._faces import (
    Bounds,
    Face,
    Faces,
    as_box,
    choose_faces,
    is_searched,
)
from jaxgame.analysis.equilibria._in_cells import equilibria_in_cells
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates, own_coordinates
from jaxgame.analysis.equilibria._nash_marks import plays_a_game, with_marks
from jaxgame.analysis.equilibria._non_isolated import Sheet
from jaxgame.analysis.equilibria._result import Equilibria, Equilibrium
from jaxgame.analysis.equilibria._spectrum import RootKind
from jaxgame.analysis.equilibria._starts import NEGLIGIBLE_SCALE
from jaxgame.analysis.equilibria._uninvadable import NOT_ON_SWITCHES, SEARCHED
from jaxgame.analysis.equilibria._verdict import Root
from jaxgame.common._arguments import whole
from jaxgame.common._arrays import is_traced
from jaxgame.common._errors import InputError
from jaxgame.common._types import State
from jaxgame.lanes._forks import fork_guard
from jaxgame.lanes._points import rows_of
from jaxgame.models._checks import checked, checked_state, require_autonomous
from jaxgame.models._model import Model, cells_of
from jaxgame.models._space import bounded_above
from jaxgame.models._switches import has_jumps

_WORDS = {
    RootKind.STABLE_NODE: "node",
    RootKind.UNSTABLE_NODE: "node",
    RootKind.STABLE_FOCUS: "focus",
    RootKind.UNSTABLE_FOCUS: "focus",
    RootKind.SADDLE: "saddle",
    RootKind.NON_HYPERBOLIC: "non-hyperbolic",
    RootKind.NON_SMOOTH: "non-smooth",
}
_INCOMPLETE = (
    "An equilibrium may be missing: the indices of those found do not sum to 1, or the model has "
    "more switches than are searched. Try more `starts=`, or a steep smooth function for each step."
)
_NONE_FOUND = (
    "The search found no equilibrium that nobody can invade. That does not show that there is "
    "none. Try more `starts=`, or `bounds=` of the model's own size."
)
_MORE_EXIST = (
    "Some equilibria are likely to be missing: the indices of those found do not sum to 1, or the "
    "last round still found stable ones. More `starts=` may find them."
)
# A continuum is reported by its root that lies nearest to about half of each state's scale, in
# logarithms. The offset keeps those finite.
_LOG_OF_MIDDLE, _OFFSET = -0.7, 1e-3


class _Component(NamedTuple):
    """A root, with any line or surface through it."""

    sheet: Sheet
    root: Root
    shape: str
    """One of "point", "line" or "surface"."""
    points: Float[np.ndarray, "point state"]


@fork_guard
def equilibria(
    model: Model,
    *,
    bounds: Bounds | None = None,
    faces: Faces | None = None,
    x0: State | None = None,
    starts: int | None = None,
) -> Equilibria:
    """Find the equilibria in the interior and on every face of the model's space.

    A face is the set of states in which some types are present and the rest are zero.
    Newton's method runs from many starts on each face, in rounds, until a round finds nothing
    new. That is a search, not a proof: `bounds` and more `starts` help it.

    Past 1,024 faces (ten types) or 32 real states, the faces are not listed. Runs from many starts
    then seek just the equilibria that nobody can invade, among which are all the stable ones. Some
    can be missed, and the result's `searched` is true.

    Args:
        model: Any model with a vector field that does not depend on time. With patches or a grid,
            each `x` is (*cells, state), and the bounds and faces of a type hold in every cell.
        bounds: The box to search: `(low, high)` for all states, a pair for each, or pairs by
            name. Without it, starts range over many orders of magnitude.
        faces: Which faces: "all", "interior", the largest number of types present, or lists of
            the types present; or "uninvadable", for that search at any size.
        x0: For a model that conserves a total, a state that has the total wanted.
        starts: The number of starts in each round, on each face that is listed. The default is
            256, and 64 for five states or more.

    Returns:
        A sequence of `Equilibrium`, smallest faces first, that prints as a table. For a model of
        a game, each says whether it is a Nash equilibrium, strict, or evolutionarily stable.

    Examples:
        Two competitors, which coexist at 2/3 each with the eigenvalues -1/3 and -1:

        >>> found = jg.equilibria(jg.LotkaVolterra(1, [[1, 0.5], [0.5, 1]]))
        >>> [point.kind for point in found]
        ['node', 'saddle', 'saddle', 'node']
        >>> print(found[-1].x.round(4), found[-1].eigenvalues.real.round(4))
        [0.6667 0.6667] [-0.3333 -1.    ]

        Forty such competitors coexist at 1 / (1 + 39 / 2) each:

        >>> found = jg.equilibria(jg.LotkaVolterra(1, 0.5 + 0.5 * np.eye(40)))
        >>> print(found.searched, len(found), found[0].stable, found[0].x[0].round(5))
        True 1 True 0.04878
    """
    model = checked(model)
    if is_traced((model, x0, bounds)):
        raise InputError(
            "`equilibria` returns a list of any length, so it cannot run under jit, vmap or "
            "grad. Sweep with `jg.Stability()`, or differentiate `jg.threshold`."
        )
    if cells_of(model):
        return equilibria_in_cells(equilibria, model, bounds, faces, x0=x0, starts=starts)
    require_autonomous(model)
    starts = None if starts is None else whole("starts", starts)
    box = as_box(model.states, bounds)
    coords = own_coordinates(model)
    searched = is_searched(coords.space, faces)
    listed = None if searched else choose_faces(coords.space, model.states, faces)
    totals = coords.totals(None if x0 is None else np.asarray(checked_state(model, x0)))
    note = _describe_laws(model.states, coords, totals)
    if note and x0 is None:
        warnings.warn(f"{note} Give `x0=` for another total.", stacklevel=3)

    survey = Survey(model, coords, totals, box, searched=searched)
    if listed is None:
        chosen, (roots, scale, on_switches, may_lack_some) = survey.uninvadable(starts)
        doubt = _NONE_FOUND if not roots else _MORE_EXIST if may_lack_some else ""
        doubt = f"{doubt} {NOT_ON_SWITCHES}".strip() if has_jumps(model) else doubt
        note = f"{note}\n{SEARCHED}".strip()
    else:
        chosen, (roots, scale, on_switches, may_lack_some) = listed, survey.roots(listed, starts)
        doubt = _INCOMPLETE if may_lack_some else ""
    if doubt:
        warnings.warn(doubt, stacklevel=3)
        note = f"{note}\n{doubt}".strip()
    found: list[Equilibrium] = []
    continua: list[_Component] = []
    for k in reversed(range(len(roots))):  # Large faces first: their continua hold smaller ones.
        face = Face(chosen.free[k], chosen.full[k])
        sheet = survey.sheet(face, _units(coords, scale, box, roots[k]))
        parts = [p for p in _gathered(sheet, roots[k]) if not any(_within(p, c) for c in continua)]
        continua += [part for part in parts if part.shape != "point"]
        here = [
            _isolated(survey, face, part.root, scale)
            if part.shape == "point"
            else continuum(survey, sheet, part.shape, part.points, part.root.x, scale)
            for part in parts
        ]
        if (rests := on_switches[k]) is not None:
            here += [on_a_switch(survey, sheet, rows_of(rests, j)) for j in range(len(rests.x))]
        # Rounded, so that noise in one state does not decide an order that the next should.
        found = sorted(here, key=lambda p: [float(f"{x:.8g}") for x in p.x]) + found
    if plays_a_game(model):
        found = with_marks(model, found, survey.judge.run)
    return Equilibria(model.states, found, note, searched=searched)


def _describe_laws(states: Sequence[str], coords: Coordinates, totals: np.ndarray) -> str:
    laws = []
    for law, total in zip(coords.laws, totals, strict=True):
        terms = [f"{w:.6g} {s}".removeprefix("1 ") for w, s in zip(law, states, strict=True) if w]
        laws.append(f"{' + '.join(terms).replace('+ -', '- ')} = {total:.6g}")
    return f"The model conserves a total; these equilibria have {', '.join(laws)}." if laws else ""


def _units(
    coords: Coordinates, scale: np.ndarray, box: np.ndarray, roots: list[Root]
) -> np.ndarray:
    """A natural length for each state."""
    bounded = bounded_above(coords.space)
    typical = np.median([np.abs(r.x) for r in roots], axis=0) if roots else scale
    units = np.where(scale > 0, scale, typical)
    units = np.where(units > NEGLIGIBLE_SCALE * units.max(), units, units.max() or 1)
    width = box[:, 1] - box[:, 0]
    return np.where(bounded, 1, np.where(np.isfinite(width), np.minimum(units, width), units))


def _gathered(sheet: Sheet, roots: list[Root]) -> Iterator[_Component]:
    """One face's roots, with those on each continuum gathered into one."""
    continua: list[_Component] = []

    def off_centre(root: Root) -> float:
        relative = (np.abs(root.x) / sheet.scale)[sheet.face.free]
        return np.abs(np.log(relative + _OFFSET) - _LOG_OF_MIDDLE).sum()

    for root in sorted(roots, key=lambda r: (not r.singular, off_centre(r))):
        # A real state within its error of zero is zero. Adding 0.0 turns -0.0 into that.
        x = np.where(sheet.face.free & (np.abs(root.x) <= np.abs(root.error)), 0, root.x) + 0.0
        shape, points = "point", x[None]
        if root.singular or root.verdict.kind >= RootKind.NON_HYPERBOLIC:
            if any(  # It lies on a continuum that has been reported.
                root.singular if c.shape == "surface" else sheet.on_line(c.points, x)
                for c in continua
            ):
                continue
            tangents = list(sheet.tangents(x)) if root.singular else []
            if len(tangents) == 1:
                shape, points = "line", sheet.trace(x, tangents[0])
            elif tangents:
                shape, points = "surface", np.array([x] + [r.x for r in roots if r.singular])
        component = _Component(sheet, root._replace(x=x), shape, points)
        if shape != "point":
            continua.append(component)
        yield component


def _within(part: _Component, continuum: _Component) -> bool:
    """Whether `part` is only the edge of a continuum on a larger face."""
    sheet, x = continuum.sheet, part.root.x
    if part.shape == "point" and part.root.verdict.kind < RootKind.NON_HYPERBOLIC:
        return False
    if continuum.shape == "line":
        return part.shape == "point" and sheet.on_line(continuum.points, x)
    held, inner = ~sheet.face.free, continuum.root.x
    return bool((x[held] == inner[held]).all()) and sheet.touches(x, inner)


def _isolated(survey: Survey, face: Face, root: Root, scale: np.ndarray) -> Equilibrium:
    """A single root, judged by runs if its eigenvalues cannot decide."""
    verdict, first = root.verdict, RootKind(int(root.verdict.kind))
    if first >= RootKind.NON_HYPERBOLIC:
        stack = survey.stack(root.x[None], root.error[None], scale)
        kinds = survey.judge.by_runs(face, stack, rows_of(root.slopes, None), np.array([first]))
        verdict = verdict._replace(kind=kinds[0])
    return isolated(root.x, face, verdict, _WORDS[first])
