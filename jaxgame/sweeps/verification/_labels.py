"""Hold what `Attractor` claims at a point against the fate of the reference run."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxgame.common._status import Outcome
from jaxgame.models._space import Kind, kinds
from jaxgame.sweeps.verification import _motion as motion
from jaxgame.sweeps.verification._equations import Equations
from jaxgame.sweeps.verification._fate import Fate, at_the_start, attracts, fates
from jaxgame.sweeps.verification._findings import TOLERANCE, TWINS, Claim, Finding
from jaxgame.sweeps.verification._invasion import invasion
from jaxgame.sweeps.verification._run import Run

# The reference run's steps: about 700 laps of a smooth cycle.
STEPS = 2**17
# Means over irregular motion are rough. They may differ by this part of the range.
_IRREGULAR_MEANS = 0.1
# A run along a switch is compared to this part.
_ROUGH_TOLERANCE = 3e-2
# An invasion rate is also allowed this part of one e-fold in a lap, for rates near zero.
_LEAST_RATE = 1e-4
# A claimed orbit whose range is below this part of its size cannot be told from rest.
_TOO_SMALL = 1e-4
# A claimed cycle that dips below this cannot be told from a heteroclinic one.
_TOO_DEEP = 1e-200
# Two runs have parted if they are apart by the first part of their peaks, for the second part of
# their steps. A lag of the third part of the time is forgiven.
_APART, _PARTED, _MOMENT = 1e-2, 0.02, 1e-5

NO_LABEL = "the sweep gave no label"
UNSETTLED = "the reference run did not settle"
SENSITIVE = "the fate turns on the last digits"
UNCLEAR = "the reference run cannot tell the two apart"

_CLOSED = (Outcome.CYCLE, Outcome.NEUTRAL)
Observe = Callable[[Any, Any], Mapping[str, Any]]


def check_label(
    equations: Equations,
    x0: np.ndarray,
    claim: Claim,
    *,
    extinct_below: float | None = None,
    observe: Observe | None = None,
    steps: int = STEPS,
) -> Finding:
    """Check `Attractor`'s variables at one point. A number that is NaN claims nothing."""
    if claim["outcome"] == Outcome.UNRESOLVED:
        return Finding(doubt=NO_LABEL)
    judge = _Judge(equations, claim, extinct_below, observe, steps)
    run = Run(equations, x0)
    # Rounding decides whether a run leaves the equilibrium that it starts on.
    if start := at_the_start(run):
        finding = judge.compare(run, start)
        if claim["outcome"] in (Outcome.EQUILIBRIUM, Outcome.EXTINCT) and not finding.wrong:
            return finding
    finding, fate = judge.follow(run)
    if fate is None or not finding.wrong:
        return finding
    for part in TWINS:
        twin = Run(equations, motion.nudged(run, run.x0, part))
        other, _ = judge.follow(twin)
        # Where runs part before they settle, the sweep's may have reached another attractor.
        settles = Outcome.IRREGULAR not in (fate.outcome, claim["outcome"])
        if not set(other.wrong) & set(finding.wrong) or (settles and _parted(run, twin)):
            return Finding(doubt=SENSITIVE, found=finding.found)
    return finding


def _parted(run: Run, twin: Run) -> bool:
    """Whether the two went different ways. One may be a moment late for a jump."""
    path, other = run.path(), twin.path()
    t, x = (a[path.t * (1 + _MOMENT) <= twin.t] for a in path[:2])
    gaps = [np.abs(other.at(t * (1 + late * _MOMENT)) - x) for late in (-1, 0, 1)]
    apart = (np.min(gaps, axis=0) > _APART * (run.peak + twin.peak)).any(1)
    return bool(apart.mean() > _PARTED)


@dataclasses.dataclass(frozen=True)
class _Judge:
    equations: Equations
    claim: Claim
    extinct_below: float | None
    observe: Observe | None
    steps: int

    @property
    def clock(self) -> float | None:
        """The model's, unless the claim is of a cycle that is not locked to it."""
        clock = self.equations.clock
        if clock is None or self.equations.discrete:
            return clock
        multiple = self.claim["period"] / clock
        return None if abs(multiple - np.round(multiple)) > TOLERANCE else clock

    def follow(self, run: Run) -> tuple[Finding, Fate | None]:
        """Run until the claim is confirmed. To refute it, run as far as could change the fate."""
        finding, fate, passed = Finding(doubt=UNSETTLED), None, False
        for fate in fates(run, self.steps, self.clock):
            if fate is None:
                finding = Finding(doubt=UNSETTLED)
                continue
            finding = self.compare(run, fate)
            if fate.outcome == Outcome.EQUILIBRIUM and not fate.sure and not finding.wrong:
                passed = True  # The claim is of an unstable state. See whether the run stays.
            elif fate.final or not finding.wrong:
                break
        if fate is not None and finding.wrong and (passed or not fate.sure):
            return Finding(doubt=SENSITIVE if passed else UNCLEAR, found=finding.found), fate
        return finding, fate

    def compare(self, run: Run, fate: Fate) -> Finding:
        """The claim against one fate."""
        claimed, bounded = Outcome(int(self.claim["outcome"])), self.equations.bounded
        if fate.outcome == Outcome.DIVERGED:
            return Finding(("outcome",) * (claimed != fate.outcome), found=fate.outcome.name)
        if fate.outcome == Outcome.HETEROCLINIC:
            return self._against_heteroclinic(claimed, fate)

        values, allowed = self._numbers(run, fate)
        survives = fate.living & bounded
        if (least := self.extinct_below) is not None:
            if (survives & (np.abs(values["x_min"] / least - 1) < _ROUGH_TOLERANCE)).any():
                return Finding(doubt=UNCLEAR)
            survives &= values["x_min"] >= least
        abundances = np.isin(kinds(self.equations.space), (Kind.NONNEGATIVE, Kind.SHARES))
        extinct = abundances.any() and not survives[abundances].any()
        outcome = Outcome.EXTINCT if extinct else fate.outcome
        found = f"{outcome.name} with means {values['x_mean']} and period {values['period']}"
        if self._cannot_tell(claimed, outcome):
            return Finding(doubt=UNCLEAR, found=found)

        wrong = ["survives"] * bool((self.claim["survives"] != survives)[bounded].any())
        if claimed != outcome and not (claimed in _CLOSED and outcome in _CLOSED):
            return Finding(("outcome", *wrong), found=found)
        if not wrong:
            values["invasion_rate"], allowed["invasion_rate"] = self._invasion_rates(run, fate)
        errors = {}
        for name, limit in allowed.items():
            error = np.abs(self.claim[name] - values[name])
            errors[name] = float(np.max(error, initial=0, where=np.isfinite(error)))
            wrong += [name] * bool(np.any(np.isfinite(error) & (error > limit)))
        if claimed in _CLOSED and not wrong:
            if (attracting := attracts(run, fate, self.clock)) is None:
                return Finding(doubt=UNCLEAR, errors=errors, found=found)
            if attracting != (claimed == Outcome.CYCLE):
                kind = "an attracting" if attracting else "a neutral"
                wrong, found = ["outcome"], f"{kind} {found}"
        return Finding(tuple(wrong), errors=errors, found=found)

    def _against_heteroclinic(self, claimed: Outcome, fate: Fate) -> Finding:
        found = fate.outcome.name
        if claimed == fate.outcome:
            lost = self.extinct_below is None and not self.claim["survives"][fate.living].all()
            return Finding(("survives",) * lost, found=found)
        lowest = self.claim["x_min"][fate.living].min()
        deep = claimed in (*_CLOSED, Outcome.IRREGULAR) and not lowest > _TOO_DEEP
        if deep or (claimed == Outcome.EXTINCT and self.extinct_below is not None):
            return Finding(doubt=UNCLEAR, found=found)
        return Finding(("outcome",), found=found)

    def _cannot_tell(self, claimed: Outcome, outcome: Outcome) -> bool:
        """Whether a true claim could look to the reference run as this does."""
        if outcome == Outcome.IRREGULAR:  # Near saddles, rounding makes the laps irregular.
            return claimed == Outcome.HETEROCLINIC
        low, high = self.claim["x_min"], self.claim["x_max"]
        tiny = (high - low <= _TOO_SMALL * np.abs(high)).all() and (high > low).any()
        return outcome == Outcome.EQUILIBRIUM and claimed in _CLOSED and bool(tiny)

    def _numbers(self, run: Run, fate: Fate) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fate's ranges, means and period, and by how much a claim may differ in each."""
        path, irregular = fate.path, fate.outcome == Outcome.IRREGULAR
        t, x = path.fine()
        x, size = x * fate.living, motion.size_of(run, path)
        values = {"x_mean": path.mean() * fate.living, "x_min": x.min(0), "x_max": x.max(0)}
        part = _ROUGH_TOLERANCE if run.rough else TOLERANCE
        allowed = dict.fromkeys(values, part * np.where(fate.living, size, run.peak))
        if irregular:  # The extremes of a long run are no test of those of another.
            early, late = (half.mean() for half in path.halves())
            spread = _IRREGULAR_MEANS * np.ptp(x, axis=0) + 2 * np.abs(early - late)
            allowed = {"x_mean": allowed["x_mean"] + spread}
        values["period"] = fate.lap if fate.outcome == Outcome.CYCLE else np.nan
        allowed["period"] = part * values["period"]

        if self.observe is not None and not (irregular or run.rough):
            observe, model = self.observe, self.equations.model
            # Padded to a power of two, since JAX compiles each operation for each length.
            padded = np.pad(x, [(0, 2 ** len(x).bit_length() - len(x)), (0, 0)], "edge")
            weights = np.diff(t) / path.duration
            for name, series in jax.vmap(lambda y: dict(observe(model, y)))(padded).items():
                series = np.moveaxis(np.asarray(series, float), 0, -1)[..., : len(x)]
                values[name] = (series[..., 1:] + series[..., :-1]) / 2 @ weights
                # The trapezoidal rule's worst error, which it makes where the function jumps.
                worst = np.abs(np.diff(series)) / 2 @ weights * (path.rates is not None)
                # A function of states that are as good as zero, such as their ratio, is unsteady.
                near_zero = motion.SETTLED * max(1, run.peak.max())
                allowed[name] = part * np.abs(series).max(-1) + worst + near_zero
        return values, allowed

    def _invasion_rates(self, run: Run, fate: Fate) -> tuple[np.ndarray, np.ndarray]:
        """Zero for a survivor, and NaN where there is no precise rate; and what is allowed."""
        rates = np.where(self.equations.bounded & fate.living, 0.0, np.nan)
        dying, never = ~fate.living & run.seen, ~fate.living & ~run.seen
        # Where all die out, a newcomer's rate depends on its share among them.
        if dying.any() and not fate.living.any():
            never[:] = False
        for wanted, seeded in ((dying, dying), (never, ~fate.living)):
            if wanted.any() and fate.outcome != Outcome.IRREGULAR and not run.rough:
                rate, precise = invasion(run, seeded, fate.lap)
                rates = np.where(wanted & precise, rate, rates)
        return rates, TOLERANCE * np.abs(rates) + _LEAST_RATE / fate.lap
