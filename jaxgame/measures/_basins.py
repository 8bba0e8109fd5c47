"""The distinct attractors at each point of a sweep, and the share of starts that reach each."""

import dataclasses
import functools
from typing import Any, final

import numpy as np

from jaxgame.analysis.attractors._matching import (
    DESCRIPTION,
    NO_ATTRACTOR,
    TOO_MANY,
    UNKNOWN,
    group,
    same_attractor,
)
from jaxgame.analysis.attractors._position import generic_direction
from jaxgame.analysis.equilibria._faces import Bounds, as_box
from jaxgame.common._arguments import whole
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._status import Outcome, Status
from jaxgame.common._types import States, Vector
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._solvers import SolverLike, checked_solver
from jaxgame.lanes._points import map_arrays, shared
from jaxgame.measures._attractor import Attractor
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable, in_pieces
from jaxgame.models._model import Model, cells_of, space_of
from jaxgame.models._space import check_state, contains, from_unit_cube, limits
from jaxgame.models._traits import events_of

# The runs whose results are held at once, before they are grouped.
_RUNS = 2**16
# `basin` has a number for each start at each point.
_MOST_STARTS = 2**20
# Starts are drawn so many at a time, so many times, and those outside the box are dropped.
_DRAWN, _DRAWS = 1024, 64
# A start in a basin has its neighbours in it too. They are tried at this relative distance: far
# above the solver's rounding, and far below the width of any basin that a set of starts can find.
NUDGE = 1e-6
# On a line of equilibria they end about as far apart as they began. This many times that is near.
_NUDGES_APART = 100


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Basins(Measure):
    """Runs `Attractor` from several starts at each point, and groups the results.

    Two runs share an attractor if they have the same outcome and survivors, and their ranges and
    means agree: to 0.1% for an equilibrium, to 2% of the extent (and 1% in period) for a cycle,
    and to 25% of the extent for irregular motion. Neutral orbits with the same survivors count as
    one, as do heteroclinic cycles, and all runs that diverge.

    A start on an edge, on an equilibrium or on an axis of symmetry may end on a saddle. Its end
    counts only if two starts beside it lead there too. A type that is absent from every start
    stays absent from those.

    Variables:

    - `attractors`: how many were found.
    - `share` (attractor): the part of the starts that reached each, largest first.
    - `unresolved`: the part that reached none. If any got no outcome, `status` gives the reason.
    - `attractor_outcome`, `attractor_x_mean` and so on: every variable of `Attractor`, for each.
    - `basin` (start): the attractor that each start reached. It is -1 for no outcome, -2 past
      `max_attractors`, and -3 for an end that does not attract, such as a saddle.

    Args:
        starts: The starts, one a row; or how many to spread evenly over the space.
        bounds: With a number of starts, the box to spread them in, as for `equilibria`. States
            that have no limits of their own need it.
        attractor: The `Attractor` to run, for other settings than its defaults.
        max_attractors: The length of the dimension `attractor`. A point that has more, as a
            line of equilibria does, gets the status `TOO_LARGE`.
        solver: A diffrax solver for every run, as in `Attractor`.

    Examples:
        In this coordination game the first strategy wins from any share above 1/4.

        >>> game = jg.Replicator([[3, 0], [0, 1]])
        >>> starts = [[share, 1 - share] for share in (0.1, 0.3, 0.6, 0.9)]
        >>> ds = jg.sweep(game, {"d": [1]}, measure=jg.Basins(starts, max_attractors=2))
        >>> print(ds.share.values[0], ds.basin.values[0])
        [0.75 0.25] [1 0 0 0]
    """

    starts: int | States | Vector
    _: dataclasses.KW_ONLY
    bounds: Bounds | None = None
    attractor: Attractor = dataclasses.field(default_factory=Attractor)
    max_attractors: int = 6
    solver: SolverLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_attractors", whole("max_attractors", self.max_attractors))
        if not isinstance(self.attractor, Attractor):
            raise InputError(f"`attractor` must be a `jg.Attractor()`; got {self.attractor!r:.80}.")
        object.__setattr__(self, "solver", checked_solver(self.solver))
        if self.solver is not None and self.attractor.solver is not None:
            raise InputError("Give `solver` to `Basins` or to its `attractor`, not to both.")
        if not np.iterable(self.starts):
            object.__setattr__(self, "starts", count := whole("starts", self.starts))
            if count > _MOST_STARTS:
                raise InputError(f"`starts` must be at most {_MOST_STARTS}. Sweep over `x0`.")
        elif self.bounds is not None:
            raise InputError("`bounds` is for a number of starts. Leave it out, or give a number.")
        else:
            object.__setattr__(self, "starts", np.array(floats("starts", self.starts)))

    def _needs_start(self, model: Model) -> bool:
        return False

    def _rows(self, model: Model) -> np.ndarray:
        if isinstance(self.starts, int):
            return _spread(model, self.starts, as_box(model.states, self.bounds))
        states, space = tuple(model.states), space_of(model)
        given = np.asarray(self.starts)
        rows = given[:, None] if given.ndim == len(states) == 1 else given
        if rows.ndim != 2 or rows.shape[1] != len(states) or not len(rows):
            raise InputError(
                f"`starts` has shape {given.shape}; give a row for each start, with one "
                f"number for each of the states {states}."
            )
        for k in np.flatnonzero(~contains(space, rows))[:1]:
            check_state(space, states, f"starts[{k}]", rows[k])
        return rows

    def _plan(self, model: Model, x0: np.ndarray | None, settings: Settings) -> Plan:
        if cells_of(model):
            raise InputError(
                "`Basins` takes a well-mixed model. With patches or a grid, sweep `jg.Attractor()` "
                "over an axis `x0`, or over `draws` of a function that makes the start."
            )
        starts = self._rows(model)
        attractor = self.attractor
        if self.solver is not None:
            attractor = dataclasses.replace(attractor, solver=self.solver)
        inner, attractor_runs = attractor._plan_and_runs(model, starts[0], settings)
        neighbours, slack = _neighbours(model, starts)
        count, most = len(starts), min(self.max_attractors, len(starts))
        described = {name: v for name, v in inner.variables.items() if name != "status"}
        variables = {
            "attractors": Variable(dtype=np.int32, missing=-1),
            "share": Variable(("attractor",), (most,)),
            "unresolved": Variable(),
            "basin": Variable(("start",), (count,), np.int8 if most < 128 else np.int32, UNKNOWN),
        }
        for name, v in described.items():
            dims, shape = ("attractor", *v.dims), (most, *v.shape)
            variables[f"attractor_{name}"] = dataclasses.replace(v, dims=dims, shape=shape)

        def some(batch: Batch) -> Results:
            n = len(batch)
            every = Batch(
                map_arrays(lambda a: _repeat(a, count), batch.model),
                np.tile(starts, (n, 1)),
                (batch.index[:, None] * count + np.arange(count)).ravel(),
            )
            runs = attractor_runs.run_with_confinement(every)
            repels = _repelling(inner, every, runs, neighbours, slack).reshape(n, count)
            runs = {k: v.reshape(n, count, *v.shape[1:]) for k, v in runs.items()}
            outcome = np.where(repels, Outcome.UNRESOLVED, runs["outcome"])
            number, firsts = group(runs | {"outcome": outcome}, most)
            number[repels] = NO_ATTRACTOR
            unknown, rows = number == UNKNOWN, np.arange(n)
            status = np.where((number == TOO_MANY).any(1), Status.TOO_LARGE, Status.OK)
            reason = runs["status"][rows, unknown.argmax(1)]
            reason = np.where(reason == Status.OK, Status.NOT_CONVERGED, reason)
            results = {
                "status": np.where(unknown.any(1), reason, status),
                "attractors": (firsts >= 0).sum(1),
                "share": np.stack([(number == k).mean(1) for k in range(most)], axis=1),
                "unresolved": (unknown | repels).mean(1),
                "basin": number,
            }
            for name, variable in described.items():
                values = runs[name][rows[:, None], firsts]
                values[firsts < 0] = variable.missing
                results[f"attractor_{name}"] = values
            return results

        run = functools.partial(in_pieces, some, size=max(1, _RUNS // count))
        return dataclasses.replace(inner, variables=variables, run=run)


def _neighbours(model: Model, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two starts on opposite sides of each, within the space; and how far apart they may end."""
    chart = Chart(model)
    slacks = [np.maximum(1 - starts[:, part].sum(1), 0) for part in chart.slacks]
    y = np.column_stack([starts, *slacks])
    largest = abs(y).max(0)
    scale = np.where(largest > 0, largest, largest.max() or 1)
    # What every start shares is no accident of the grid: a face that is studied, or a mode.
    fixed = chart.bounded & (largest == 0)
    if events_of(model):
        fixed |= (y == np.round(y[0])).all(0) & (len(y) > 1)
    step = NUDGE * np.where(fixed, 0, generic_direction(chart.size)) * np.where(y == 0, scale, y)
    both = np.stack([y + step, y - step])
    both = np.where(chart.bounded, abs(both), both)
    for members in chart.simplices:
        both[..., members] /= both[..., members].sum(-1, keepdims=True)
    for part in chart.capped:
        both[..., part] /= np.maximum(both[..., part].sum(-1, keepdims=True), 1)
    return both[..., : chart.n], _NUDGES_APART * NUDGE * scale[: chart.n]


def _repelling(
    plan: Plan, every: Batch, runs: Results, neighbours: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Which runs end where a neighbour does not. Only a confined run can, so only those are tried.

    A run whose neighbour gets no outcome gets none itself, in `runs`.
    """
    repels = np.zeros(len(every), bool)
    tried = runs.pop("confined") & (runs["outcome"] != Outcome.UNRESOLVED)
    if not len(rows := np.flatnonzero(tried)):
        return repels
    own, batch = {name: runs[name][rows] for name in DESCRIPTION}, every.take(tried)
    status = np.zeros(len(rows), int)
    for starts in neighbours:
        beside = plan.run(Batch(batch.model, starts[rows % len(starts)], batch.index))
        known = beside["outcome"] != Outcome.UNRESOLVED
        repels[rows] |= known & ~same_attractor(own, beside, slack)
        status = np.where(known, status, beside["status"])
    unknown = (status != Status.OK) & ~repels[rows]
    runs["outcome"][rows[unknown]] = Outcome.UNRESOLVED
    runs["status"][rows[unknown]] = status[unknown]
    return repels


def _repeat(leaf: Any, count: int) -> Any:
    """Each point's value `count` times. One that is shared stays a view."""
    if leaf.strides[0] == 0:
        return shared(leaf[0], len(leaf) * count)
    return np.repeat(leaf, count, axis=0)


def _spread(model: Model, count: int, box: np.ndarray) -> np.ndarray:
    """Starts from a Halton sequence, uniform over the part of the space within the box."""
    from scipy.stats import qmc  # Slow to load.

    space, states = space_of(model), model.states
    for state, (low, high) in zip(states, limits(space, box), strict=True):
        if not np.isfinite(high - low):
            raise InputError(
                f"{state!r} has no limits to spread starts between. Give "
                f"`bounds={{{state!r}: (low, high)}}`, or the starts themselves."
            )
    halton, starts = qmc.Halton(len(states), seed=0), np.zeros((0, len(states)))
    for _ in range(_DRAWS):
        x = from_unit_cube(space, halton.random(max(count, _DRAWN)), box=box)
        inside = ((x >= box[:, 0]) & (x <= box[:, 1])).all(1) & contains(space, x)
        starts = np.concatenate([starts, x[inside]])
        if len(starts) >= count:
            return starts[:count]
    raise InputError("`bounds` leave almost none of the space. Widen them, or give the starts.")
