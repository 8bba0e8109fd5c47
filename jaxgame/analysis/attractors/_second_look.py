"""The classifier for the few runs that need more care. It is compiled only if one does.

| the first run | this one |
|---|---|
| started with ties | holds them (`_ties`) |
| closed on an unstable orbit | is strict, and lets no orbit close until it has had time to leave |
| drifted under weak selection | is strict, and leaps along the drift (`_drift`) |
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxgame.analysis.attractors import _drift, _ties
from jaxgame.analysis.attractors._classification import (
    Classification,
    Phase,
    is_running,
    made_strict,
    without_returns,
)
from jaxgame.analysis.attractors._classifier import Classifier, Problem
from jaxgame.analysis.attractors._closure_test import Return
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._position import Flag, Metric, Number
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics._integrator import Integrator, Review
from jaxgame.lanes._loop import choose


class Search(NamedTuple):
    """One point of this loop."""

    problem: Problem
    doubted: Any
    """Whether an earlier verdict was refuted, or the run seemed to drift."""
    closes_after: Any
    """The time before which no orbit counts as closed. It is 0 unless one was unstable."""


@dataclasses.dataclass(frozen=True)
class _Careful(Classifier):
    def begun(self, search: Search) -> Classification:
        run = self._begun(search.problem)
        ties, _ = self._ties_at_start(search.problem, run.path)
        drift = None if run.trend is None else _drift.Drift.unset(run.path.u)
        if drift is not None:  # A leap of no length is never made.
            drifts = search.doubted & (search.closes_after == 0)
            drift = drift._replace(length=jnp.where(drifts, drift.length, 0))
        run = run._replace(ties=ties, drift=drift, spiral=None, closes_after=search.closes_after)
        return choose(search.doubted, made_strict(run), run)

    def step(self, problem: Problem, run: Classification) -> Classification:
        assert run.ties is not None
        stepper = _ties.Holding(self.integrator.stepper, run.ties)
        integrator = dataclasses.replace(self.integrator, stepper=stepper)
        stepped = Classifier(integrator, self.forcing).step(problem, run)
        ties, u = _ties.after_step(run.ties, integrator.chart(problem, stepped.path), stepped.path)
        return stepped._replace(ties=ties, path=stepped.path._replace(u=u))

    def _search(
        self, problem: Problem, run: Classification, latest: Return, metric: Metric
    ) -> Classification:
        """As for any run; and then a leap, if the run has not closed but drifts steadily."""
        run = super()._search(problem, run, latest, metric)
        if run.drift is None:
            return run
        drift, leap = _drift.follow(run.drift, latest, metric)
        may_leap = (run.drift.length > 0) & is_running(run)
        leaps = may_leap & leap.due & (run.phase == Phase.SEARCHING)
        fading = run.candidate.fading
        lowers = may_leap & (run.phase == Phase.CLOSED) & fading.any() & ~run.drift.lowered
        drift = choose(leaps | ~leap.due, drift, run.drift)
        run = run._replace(drift=drift._replace(lowered=drift.lowered | lowers))

        path, chart = run.path, self.integrator.chart(problem, run.path)
        u = _drift.leapt(chart, path.u, leap, metric)
        u = jnp.where(lowers, _drift.lowered(chart, path.u, fading), u)
        t = jnp.where(lowers, path.t, self._after(leap, path.t))
        moved = without_returns(self._new_lap(problem, run, path._replace(u=u, t=t, stale=1)))
        empty = run.window.emptied()  # A window with a leap in it is no stretch of a run.
        searching = jnp.array(Phase.SEARCHING)
        moved = moved._replace(phase=searching, window=empty, previous_window=empty)
        return choose(leaps | lowers, moved, run)

    def _after(self, leap: _drift.Leap, t: Number) -> Number:
        """The time after a leap. Where the model reads it, a vast one would cost it its digits."""
        if self.integrator.timed or not self.forcing.discrete:
            return t
        return t + leap.periods * leap.period  # The test for a dying type needs it.

    def finish(self, problem: Problem, run: Classification) -> dict[str, Any]:
        assert run.ties is not None
        found = super().finish(problem, run)
        remarks, verdict = found["remarks"], run.verdict
        remarks = remarks._replace(confined=remarks.confined | run.ties.holds.any())
        if remarks.across_ties is not None:
            weights = _ties.across(run.ties, verdict.lost | verdict.plain)
            remarks = remarks._replace(across_ties=weights)
        status = found["status"]
        if run.drift is not None:  # Nothing undoes a leap's error on a neutral orbit.
            off_course = run.drift.has_leapt & (verdict.outcome == Outcome.NEUTRAL)
            status = jnp.where(off_course, Status.MAX_STEPS, status)
        return found | {"remarks": remarks, "status": status}


@dataclasses.dataclass(frozen=True)
class SecondLook:
    """The loop of one `Search`. It gives what `Classifier` does."""

    integrator: Integrator
    forcing: Forcing

    @property
    def _classifier(self) -> _Careful:
        return _Careful(self.integrator, self.forcing)

    @property
    def reviews(self) -> list[Review]:
        def of_search(function: Callable[[Problem, Any], Any]) -> Callable[[Search, Any], Any]:
            return lambda search, run: function(search.problem, run)

        return [(of_search(wanted), of_search(act)) for wanted, act in self._classifier.reviews]

    def start(self, search: Search) -> Classification:
        return self._classifier.begun(search)

    def step(self, search: Search, run: Classification) -> Classification:
        return self._classifier.step(search.problem, run)

    def done(self, search: Search, run: Classification) -> Flag:
        return self._classifier.done(search.problem, run)

    def finish(self, search: Search, run: Classification) -> dict[str, Any]:
        return self._classifier.finish(search.problem, run)
