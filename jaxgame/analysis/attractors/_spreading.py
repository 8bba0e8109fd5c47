"""The rate at which a rare type grows in a model with cells, taken over all of them.

It is no one cell's rate. The type settles into a profile that favours its best cells, and then
grows alike in all. So it is put into every cell of the attractor, too rare to affect the others,
and followed through windows that double in length. Over any window, its long-run rate is at most
that of its fastest cell (Collatz and Wielandt). Once its total grows as fast, it has settled.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._position import Flag, Mask, Number, Vector
from jaxgame.analysis.attractors._verdict import Verdict
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics._cell_chart import FLOOR_OF_ABUNDANCE
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted, of_problem
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem

# The invader is brought back to this size whenever it has strayed by the second factor, so it is
# never felt and never underflows.
_RARE, _STRAYED = 1e-60, 1e20
# Over a window, the fastest cell may outgrow the total by this many tolerances, for each e-fold.
_SETTLED = 100
# At rest the first window is this many first steps, which is about an e-fold of the fastest cell.
_FIRST_WINDOW = 20


class Invasion(NamedTuple):
    """One point of this loop."""

    problem: InitialValueProblem
    verdict: Verdict
    gone: Mask
    invader: Mask
    """For each type: whether it is not on the attractor, and whether it is the one to try."""


class Spread(NamedTuple):
    path: SolverState
    start: Number
    end: Number
    """Of the present window."""
    profile: Array
    """The invader in each cell at its start."""
    removed: Number
    """The e-folds by which the invader has been made smaller since."""
    rate: Number
    """NaN until it has settled."""


@dataclasses.dataclass(frozen=True)
class SpreadingLoop:
    """Its integrator must be `linear`."""

    integrator: Integrator
    forcing: Forcing

    @property
    def reviews(self) -> list[Review]:
        own = [(self._has_strayed, self._rescale), (self._window_has_ended, self._next_window)]
        return [*of_problem(lifted(self.forcing.reviews(self.integrator))), *own]

    def start(self, point: Invasion) -> Spread:
        problem, verdict, gone, invader = point
        x = Chart(problem.model, plain=verdict.plain).state(verdict.u).reshape(-1, len(gone))
        x = jnp.where(gone, _RARE * invader, x)
        path = self.integrator.start(problem._replace(x0=x.ravel()), verdict.t)
        if self.forcing.events:  # The classifier has fired those that were due at this time.
            path = path._replace(watch=path.watch._replace(due=jnp.zeros_like(path.watch.due)))
        if not (self.integrator.timed or self.forcing.events):  # A late time would round the steps.
            path = path._replace(t=jnp.zeros_like(path.t))
        profile, zero = self._invader(point, path.u), jnp.zeros_like(path.t)
        return Spread(path, path.t, path.t + verdict.duration, profile, zero, zero + jnp.nan)

    def step(self, point: Invasion, run: Spread) -> Spread:
        path = self.integrator.step(point.problem, run.path, run.end, aim=run.path.h)
        return run._replace(path=path)

    def done(self, point: Invasion, run: Spread) -> Flag:
        return (run.path.status != RUNNING) | ~jnp.isnan(run.rate)

    def finish(self, point: Invasion, run: Spread) -> dict[str, Array]:
        status = jnp.where(run.path.status == RUNNING, Status.OK, run.path.status)
        return {"rate": run.rate, "status": status}

    def _invader(self, point: Invasion, u: Vector) -> Array:
        return jnp.where(point.invader[:, None], u.reshape(len(point.gone), -1), 0).sum(0)

    def _has_strayed(self, point: Invasion, run: Spread) -> Flag:
        size = self._invader(point, run.path.u).max() / _RARE
        return (size > _STRAYED) | ((size < 1 / _STRAYED) & (size > 0))

    def _rescale(self, point: Invasion, run: Spread) -> Spread:
        """All that are gone get one factor, since the invader may feed them, as adults do young."""
        path = run.path
        size = self._invader(point, path.u).max() / _RARE
        factor = jnp.where(point.gone, 1 / size, 1)[:, None]
        u, f = ((v.reshape(len(factor), -1) * factor).ravel() for v in (path.u, path.f))
        return run._replace(path=path._replace(u=u, f=f), removed=run.removed + jnp.log(size))

    def _window_has_ended(self, point: Invasion, run: Spread) -> Flag:
        return ~self.done(point, run) & (run.path.t >= run.end)

    def _next_window(self, point: Invasion, run: Spread) -> Spread:
        path, length = run.path, run.end - run.start
        profile = self._invader(point, path.u)
        total = jnp.log(profile.sum() / run.profile.sum())
        counts = (profile > FLOOR_OF_ABUNDANCE * profile.max()) & (run.profile > 0)
        fastest = jnp.log(jnp.where(counts, profile / run.profile, 0).max())
        growth = total + run.removed
        settled = fastest - total <= _SETTLED * point.problem.rtol * (1 + jnp.abs(growth))
        # Irregular motion has no lap after which the profile repeats, and its means are rough.
        is_second = length > 1.5 * point.verdict.duration
        settled |= (point.verdict.outcome == Outcome.IRREGULAR) & is_second
        following = jnp.where(length > 0, 2 * length, _FIRST_WINDOW * path.h)
        rate = jnp.where(settled & (length > 0), growth / length, jnp.nan)
        rate = jnp.where(profile.max() > 0, rate, -jnp.inf)  # An event has removed it.
        return Spread(path, path.t, path.t + following, profile, jnp.zeros_like(length), rate)
