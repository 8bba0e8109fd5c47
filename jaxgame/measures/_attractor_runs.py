"""The runs behind `Attractor`, and the order in which a point goes through them.

1. The classifier gives a verdict. A point that starts with ties gets it from the second look.
2. A run over the attractor gives the averages, and may refute the verdict.
3. Beyond the plane, a closed orbit must pass its multipliers, and irregular motion have no trend.
4. A point that was refuted, or that drifts, goes through all of that again with more steps. So
   does chaos in narrow bands across a kink, and with a finer tolerance.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxgame.analysis.attractors._averages import (
    SENSITIVITY_NUDGE,
    AveragesLoop,
    End,
    Observer,
    Stepless,
    Stretch,
    is_periodic,
)
from jaxgame.analysis.attractors._classifier import LEAST_RTOL, Classifier
from jaxgame.analysis.attractors._closure_test import STRICT_RTOL
from jaxgame.analysis.attractors._drift import has_trend
from jaxgame.analysis.attractors._filling import FillingLoop, can_start_later, has_empty_cells
from jaxgame.analysis.attractors._forcing import Forcing
from jaxgame.analysis.attractors._multipliers import Finding, Solve, judge
from jaxgame.analysis.attractors._second_look import Search, SecondLook
from jaxgame.analysis.attractors._spreading import Invasion, SpreadingLoop
from jaxgame.analysis.attractors._ties import TIED
from jaxgame.analysis.attractors._verdict import Remarks, Verdict, is_planar
from jaxgame.analysis.equilibria._kinks import may_have_kinks
from jaxgame.common._code import Code
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics._chart import Chart
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.lanes._loop import Loop
from jaxgame.lanes._points import distinct, point_at, rows_of, shared
from jaxgame.measures._measure import Batch, Results, Variable, blank
from jaxgame.measures._passes import Pass, Passes, Solvers, run_passes
from jaxgame.models._model import cells_of, space_of
from jaxgame.models._space import off_edges

# A period is solved again this much more accurately, which is cheap since it is one lap. Irregular
# motion is not: its stretch is half of the whole run, and its means are rough in any case.
AVERAGES_RTOL_DIVISOR = 100
# That run may take this many times `max_steps`, so that it is not what fails.
AVERAGES_STEP_FACTOR = 8
# A refuted verdict may be a slow transient taken for chaos. With this many times the steps,
# no point is called IRREGULAR before the whole of the first `max_steps`.
RERUN_STEP_FACTOR = 8
# A step across a kink can err by far more than its estimate. That keeps a cycle from closing, and
# shifts its phase enough to pass for chaos. This much finer a tolerance tells the two apart.
KINK_RTOL_DIVISOR = 1000
# The test of sensitivity is repeated from starts that are so many more of its nudges away.
NUDGES = (1, 2, 3)
# A run beside an unstable orbit has left it once this many e-folds have magnified its distance,
# even if that was only rounding.
LEAVING_E_FOLDS = 40
# A run that starts 1e-9 off its ties, and ends within this of them, was not driven off.
TIES_KEPT = 1e-6
# The statuses of points that get a second look: for a refuted verdict, and for spent steps.
_REFUTED, _DRIFTING = TIED + 1, TIED + 2
# The status of a point whose second run has steps to take.
_MOVING = TIED + 3
# That of chaos which may be a cycle and the solver's error.
_BLURRED = TIED + 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Runs:
    """Each point's run to a verdict, and then a second over the attractor for its averages."""

    extinct_below: float | None
    solvers: Solvers
    chart: Chart
    forcing: Forcing
    observe: Observer | None
    code: Code | None
    """Tells one `observe` from another."""
    variables: Mapping[str, Variable]

    def is_interior(self, x0: np.ndarray) -> np.ndarray:
        """Which runs never touch an edge. Only an event or a map can take a state to one."""
        if self.forcing.events or self.forcing.discrete:
            return np.zeros(len(x0), bool)
        return off_edges(space_of(self.chart.model), x0)

    def classifier(self, interior: bool) -> Passes:
        return self._passes(functools.partial(Classifier, forcing=self.forcing), interior)

    def _passes(
        self, make: Callable[[Integrator], Loop], interior: bool, example: Any = None
    ) -> Passes:
        # Beside a heteroclinic cycle time grows so large that it no longer resolves a step.
        endless = not (self.solvers.timed or self.forcing.events or self.chart.real.any())
        # The tests measure in logarithms, so there is no second try in plain coordinates.
        return self.solvers.passes(
            make, example=example, plain=False, endless=endless, interior=bool(interior)
        )

    def run(self, batch: Batch) -> Results:
        results = self.run_with_confinement(batch)
        del results["confined"]
        return results

    def run_with_confinement(self, batch: Batch) -> Results:
        """The variables, and as "confined" whether each run's end is untested in some direction."""
        if cells_of(model := self.chart.model) and can_start_later(model, self.forcing):
            batch = dataclasses.replace(batch, x0=self._filled(batch))
        assert batch.x0 is not None
        # Runs in the interior have a faster kernel, so they go apart from those on an edge.
        interior = self.is_interior(distinct(batch.x0))
        if (interior == interior[0]).all():
            return self._run_alike(batch, interior[0])
        results = blank(self.variables, len(batch)) | {"confined": np.zeros(len(batch), bool)}
        for kind in (True, False):
            for name, values in self._run_alike(batch.take(interior == kind), kind).items():
                results[name][interior == kind] = values
        return results

    def _filled(self, batch: Batch) -> np.ndarray:
        """Each start, or a later state of its run. One that fails on the way will fail again."""
        x0, bounded = np.array(batch.x0), self.chart.bounded[: len(self.chart.model.states)]
        if len(rows := np.flatnonzero(has_empty_cells(x0, bounded))):
            make = functools.partial(FillingLoop, forcing=self.forcing)
            passes = self.solvers.passes(make, plain=False, linear=True)
            found = passes.run(self.solvers.problems(batch.take(rows)))
            usable = found["status"] == Status.OK
            x0[rows[usable]] = found["x"][usable]
        return x0

    def _run_alike(self, batch: Batch, interior: bool) -> Results:
        def again(searches: Search, doubted: bool = False, finer: float = 1) -> Results:
            problems = searches.problem
            longer = problems._replace(
                max_steps=RERUN_STEP_FACTOR * problems.max_steps,
                rtol=np.maximum(problems.rtol / finer, LEAST_RTOL),
            )
            if self.forcing.discrete:  # It costs a map nothing, and parts returns that lie close.
                longer = longer._replace(rtol=np.minimum(longer.rtol, STRICT_RTOL))
            return self._attempt(longer, interior, searches.closes_after if doubted else None)

        problems = self.solvers.problems(batch)
        results = self._attempt(problems, interior)
        passes = [
            Pass([Status.NOT_CONVERGED], again),
            Pass([_REFUTED, _DRIFTING], functools.partial(again, doubted=True)),
            Pass([_BLURRED], functools.partial(again, finer=KINK_RTOL_DIVISOR)),
        ]
        run_passes(Search(problems, None, results["closes_after"]), results, passes)
        del results["closes_after"]
        results["status"][results["status"] == _REFUTED] = Status.NOT_CONVERGED
        results["status"][results["status"] == _DRIFTING] = Status.MAX_STEPS
        return results

    def _classify(
        self, problems: InitialValueProblem, interior: bool, closes_after: np.ndarray | None
    ) -> Any:
        """The verdicts. With `closes_after`, these points' first verdicts were in doubt."""

        def second_look(searches: Search) -> Results:
            make = functools.partial(SecondLook, forcing=self.forcing)
            example = Search(self.solvers.example, np.array(False), np.zeros(()))
            return self._passes(make, interior, example).run(searches)

        count = len(problems.x0)
        if closes_after is not None:
            return second_look(Search(problems, shared(True, count), closes_after))
        searches = Search(problems, shared(False, count), shared(0.0, count))
        found = self.classifier(interior).run(problems)
        return run_passes(searches, found, [Pass([TIED], second_look)])

    def _attempt(
        self, problems: InitialValueProblem, interior: bool, closes_after: np.ndarray | None = None
    ) -> Results:
        found = self._classify(problems, interior, closes_after)
        verdict, remarks = found["verdict"], found["remarks"]
        rtol = float(self.solvers.values["rtol"])
        finer = max(rtol / AVERAGES_RTOL_DIVISOR, LEAST_RTOL)
        if closes_after is not None:  # A type may be losing by too little for that to show.
            finer = min(finer, STRICT_RTOL)
        problems = problems._replace(max_steps=AVERAGES_STEP_FACTOR * problems.max_steps)
        irregular = verdict.outcome == Outcome.IRREGULAR
        again = problems._replace(rtol=np.where(irregular, problems.rtol, finer))
        solve = functools.partial(self._solve, AveragesLoop, interior)
        stretches = Stretch(again, verdict)
        results: Any = self._second_run(solve, stretches, interior)
        # Chaos may end where it did before by chance, above all in narrow bands.
        parted = [
            Pass([Status.NOT_CONVERGED], functools.partial(self._nudged, solve, k)) for k in NUDGES
        ]
        if (verdict.needs_sensitivity & (results["status"] == Status.NOT_CONVERGED)).any():
            run_passes(stretches, results, parted)
        results |= results.pop("observed")
        results["status"] = np.where(
            found["status"] == Status.OK, results["status"], found["status"]
        )
        results["outcome"], results["closes_after"] = verdict.outcome, np.zeros(len(verdict.t))
        if (end := results.pop("end")) is not None:
            self._test_closed_orbits(results, solve, Stretch(problems, verdict), remarks, end)
            _test_irregular_motion(results, verdict, remarks, end)
            self._doubt_banded_chaos(results, Stretch(problems, verdict), remarks)
            if remarks.trend is not None:
                spent = found["status"] == Status.MAX_STEPS
                results["status"][spent & remarks.may_drift] = _DRIFTING

        status = results.pop("status")
        if cells_of(self.chart.model):
            self._invasions_of_cells(results, Stretch(again, verdict), status)
        results["survives"] = self._survivors(results)
        results["outcome"] = self._with_extinction(results["outcome"], results["survives"])
        for name, variable in self.variables.items():
            results[name][status != Status.OK] = variable.missing
        results["outcome"][status == Status.DIVERGED] = Outcome.DIVERGED
        return results | {"status": status, "confined": remarks.confined}

    def _solve(self, loop: type[AveragesLoop], interior: bool, stretches: Stretch) -> Results:
        make = functools.partial(loop, forcing=self.forcing, observe=self.observe, code=self.code)
        example = Stretch(self.solvers.example, point_at(stretches.verdict, 0))
        return self._passes(make, interior, example).run(stretches)

    def _second_run(self, solve: Solve, stretches: Stretch, interior: bool) -> Results:
        """The averages. Their solver is compiled only once a point is on the move.

        In the plane that solver is so small that one kernel for all the points costs less.
        """
        moving = stretches.verdict.duration > 0
        if is_planar(self.chart, self.forcing) or moving.all():
            return solve(stretches)
        results = self._solve(Stepless, interior, stretches)
        results["status"][moving] = _MOVING
        return run_passes(stretches, results, [Pass([_MOVING], solve)])

    def _nudged(self, solve: Solve, nudges: int, stretches: Stretch) -> Results:
        """The second run, with its test of sensitivity from so many more nudges away."""
        verdict = stretches.verdict
        size = np.where(self.chart.real, verdict.u, ~verdict.plain) * SENSITIVITY_NUDGE
        u = verdict.u + np.where(verdict.needs_sensitivity[:, None], nudges * size, 0)
        return solve(stretches._replace(verdict=verdict._replace(u=u)))

    def _test_closed_orbits(
        self, results: Results, solve: Solve, stretches: Stretch, remarks: Remarks, end: End
    ) -> None:
        """Refute the verdicts that the multipliers do not bear out."""
        verdict = stretches.verdict
        # Under periodic forcing an equilibrium is a closed orbit too. One that the run started on
        # stands as it is, and extinction has no orbit.
        forced_rest = (verdict.outcome == Outcome.EQUILIBRIUM) & (verdict.duration > 0)
        forced_rest &= ~remarks.unmoved & ~(verdict.plain | (verdict.lost & end.logarithmic)).all(1)
        closed = is_periodic(verdict) | forced_rest
        # The same search would close on the same orbit again, however many steps it had.
        reopened = closed & (results["status"] == Status.NOT_CONVERGED)
        results["status"][reopened] = _REFUTED
        results["closes_after"][reopened] = (verdict.t + verdict.duration)[reopened]
        rows = np.flatnonzero(closed & (results["status"] == Status.OK))
        if not len(rows):
            return
        orbits = rows_of(stretches, rows)
        logarithmic = np.asarray(end.logarithmic[rows])
        finding, radius = judge(solve, orbits, logarithmic, self.chart, self.forcing)

        unstable = finding == Finding.UNSTABLE
        # An orbit that closed under the strict tolerance was seen not to drift.
        drifts = (finding == Finding.DRIFTS) & ~np.asarray(remarks.strict)[rows]
        results["status"][rows[unstable | drifts]] = _REFUTED
        leaves = orbits.verdict.duration[unstable] * LEAVING_E_FOLDS / np.log(radius[unstable])
        results["closes_after"][rows[unstable]] = orbits.verdict.t[unstable] + leaves
        # Whether the orbit attracts is theirs to say, except where they leave both open.
        periodic = is_periodic(orbits.verdict)
        results["outcome"][rows[periodic & (finding == Finding.ATTRACTS)]] = Outcome.CYCLE
        if self.forcing.events or self.forcing.discrete:  # These may have had no other test.
            results["outcome"][rows[periodic & (finding == Finding.ALL_NEUTRAL)]] = Outcome.NEUTRAL

    def _doubt_banded_chaos(self, results: Results, stretches: Stretch, remarks: Remarks) -> None:
        """Mark it for a finer run if the flow has kinks, unless this is that run."""
        problems, verdict = stretches
        rtol = float(self.solvers.values["rtol"])
        if self.forcing.discrete or rtol <= LEAST_RTOL:
            return
        passed = verdict.needs_sensitivity & (results["status"] == Status.OK)
        banded = passed & np.asarray(remarks.banded)
        if (doubted := banded & (problems.rtol >= rtol)).any() and may_have_kinks(self.chart.model):
            results["status"][doubted] = _BLURRED

    def _invasions_of_cells(self, results: Results, stretches: Stretch, status: np.ndarray) -> None:
        """Give each type one invasion rate in all cells: 0 if it survives in any."""
        shape = (len(status), -1, len(self.chart.model.states))
        gone = ~results["survives"].reshape(shape).any(1)
        has_rate = ~np.isnan(results["invasion_rate"].reshape(shape)).all(1)
        rates = np.where(has_rate, 0.0, np.nan)
        rows, types = np.nonzero(gone & has_rate & (status == Status.OK)[:, None])
        if len(rows):
            invader = np.arange(shape[-1]) == types[:, None]
            problem, verdict, absent = rows_of((*stretches, gone & has_rate), rows)
            points = Invasion(problem, verdict, absent, invader)
            make = functools.partial(SpreadingLoop, forcing=self.forcing)
            found = self.solvers.passes(make, example=point_at(points, 0), plain=False, linear=True)
            rates[rows, types] = found.run(points)["rate"]
        results["invasion_rate"] = np.tile(rates, self.chart.n // shape[-1])

    def _survivors(self, results: Results) -> np.ndarray:
        """Those that `extinct_below` leaves."""
        if (least := self.extinct_below) is None:
            return results["survives"]
        return results["survives"] & ((results["x_min"] >= least) | self.chart.real[: self.chart.n])

    def _with_extinction(self, outcome: np.ndarray, survives: np.ndarray) -> np.ndarray:
        """The outcomes, with `EXTINCT` where there are abundances and none survives."""
        # A column at a time, as NumPy is slow to reduce along a short axis.
        if columns := [survives[:, i] for i in np.flatnonzero(self.chart.abundance)]:
            outcome = np.where(functools.reduce(np.logical_or, columns), outcome, Outcome.EXTINCT)
        return outcome.astype(np.int8)


def _test_irregular_motion(results: Results, verdict: Verdict, remarks: Remarks, end: End) -> None:
    """Refute it where the types drift, or where only ties kept the run on it."""
    rows = np.flatnonzero((verdict.outcome == Outcome.IRREGULAR) & (results["status"] == 0))
    if remarks.trend is None or not len(rows):
        return
    verdict, remarks, end = rows_of((verdict, remarks, end), rows)
    results["status"][rows[has_trend(remarks.trend, verdict.lost)]] = Status.NOT_CONVERGED
    # The second run holds no ties, and starts a little off them.
    weights = remarks.across_ties
    apart = abs(np.where(weights == 0, 0, weights * (end.u - verdict.u)).sum(1))
    results["status"][rows[apart > TIES_KEPT * (abs(weights) * end.scale).sum(1)]] = _REFUTED
