"""The distinct attractors at each point of a sweep, and the share of starts that reach each."""

import dataclasses
import functools
from typing import Any, final

import numpy as np

from jaxgame.analysis.attractors._matching import TOO_MANY, UNKNOWN, group
from jaxgame.analysis.equilibria._faces import Bounds, as_box
from jaxgame.common._arguments import whole
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.common._types import States, Vector
from jaxgame.dynamics._solvers import SolverLike, checked_solver
from jaxgame.lanes._points import map_arrays, shared
from jaxgame.measures._attractor import Attractor
from jaxgame.measures._measure import Batch, Measure, Plan, Results, Settings, Variable, in_pieces
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import check_state, contains, from_unit_cube, limits

# The runs whose results are held at once, before they are grouped.
_RUNS = 2**16
# `basin` has a number for each start at each point.
_MOST_STARTS = 2**20
# Starts are drawn so many at a time, so many times, and those outside the box are dropped.
_DRAWN, _DRAWS = 1024, 64


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Basins(Measure):
    """Runs `Attractor` from several starts at each point, and groups the results.

    Two runs share an attractor if they have the same outcome and survivors, and their ranges and
    means agree: to 0.1% for an equilibrium, to 2% of the extent (and 1% in period) for a cycle,
    and to 25% of the extent for irregular motion. Neutral orbits with the same survivors count as
    one, as do heteroclinic cycles, and all runs that diverge.

    Variables:

    - `attractors`: how many were found.
    - `share` (attractor): the part of the starts that reached each, largest first.
    - `unresolved`: the part that got no outcome. If there is any, `status` gives the reason.
    - `attractor_outcome`, `attractor_x_mean` and so on: every variable of `Attractor`, for each.
    - `basin` (start): the attractor that each start reached, or a negative number.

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
        starts = self._rows(model)
        attractor = self.attractor
        if self.solver is not None:
            attractor = dataclasses.replace(attractor, solver=self.solver)
        inner = attractor._plan(model, starts[0], settings)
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
            runs = {k: v.reshape(n, count, *v.shape[1:]) for k, v in inner.run(every).items()}
            number, firsts = group(runs, most)
            unknown, rows = number == UNKNOWN, np.arange(n)
            status = np.where((number == TOO_MANY).any(1), Status.TOO_LARGE, Status.OK)
            reason = runs["status"][rows, unknown.argmax(1)]
            reason = np.where(reason == Status.OK, Status.NOT_CONVERGED, reason)
            results = {
                "status": np.where(unknown.any(1), reason, status),
                "attractors": (firsts >= 0).sum(1),
                "share": np.stack([(number == k).mean(1) for k in range(most)], axis=1),
                "unresolved": unknown.mean(1),
                "basin": number,
            }
            for name, variable in described.items():
                values = runs[name][rows[:, None], firsts]
                values[firsts < 0] = variable.missing
                results[f"attractor_{name}"] = values
            return results

        run = functools.partial(in_pieces, some, size=max(1, _RUNS // count))
        return dataclasses.replace(inner, variables=variables, run=run)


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
