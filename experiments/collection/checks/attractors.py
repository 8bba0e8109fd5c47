"""`Attractor` against theory, the equations, SciPy, the model's twin and `Lyapunov`."""

import numpy as np

import jaxgame as jg
from experiments.collection import local
from experiments.collection.entry import Entry
from experiments.collection.study import Answer, Study
from experiments.collection.verdict import Verdict, differs, judge
from jaxgame import Outcome

# The relative error allowed in a rest, a mean or a period. `Attractor` promises about 1e-6, and
# less beside a bifurcation.
ACCURACY = 1e-4
# Theory is not applied within this part of the range from a border, where rounding picks the side.
BORDER = 1e-9
# Parts of an orbit's range by which two runs may differ, as in the manual's "The same attractor".
_SAMPLED, _IRREGULAR = 0.02, 0.25
# In chaos, rounding may decide between attractors. So many starts, this close, show if it does.
# A flow's must differ by the solver's error, which is ten times `rtol`, or they all share it.
_NUDGES, _NUDGE_OF_A_MAP, _NUDGE_OF_A_FLOW = 16, 1e-9, 1e-6
# Chaos that ends within this many times the usual steps was a transient.
_PATIENCE = 32
_CLOSED = [Outcome.CYCLE, Outcome.NEUTRAL]


def take(answer: Answer, at: np.ndarray) -> Answer:
    return Answer(**{name: array[at] for name, array in vars(answer).items()})


def allowance(entry: Entry, x: np.ndarray) -> np.ndarray:
    """The error allowed in a state. One that cannot cross zero keeps its relative accuracy."""
    return ACCURACY * (abs(x) + entry.sizes * np.where(entry.bounded, 1e-6, 1))


def starts_on_a_tie(study: Study, at: np.ndarray) -> np.ndarray:
    """A symmetric model keeps equal states equal, so such a run may end on a saddle."""
    return (np.ptp(study.starts[at], axis=1) == 0) & (len(study.entry.states) > 1)


def theory(study: Study) -> Verdict | None:
    """The label, survivors, mean and period against closed forms."""
    entry, got, at = study.entry, study.attractor, np.arange(len(study.values))
    if entry.fates is None:
        return None
    outcome, period = np.zeros(len(at)), np.full(len(at), np.nan)
    mean = np.full(got.x_mean.shape, np.nan)
    regimes = [study.theory(entry.fates, at, shift) for shift in (0, -BORDER, BORDER)]
    for regime, below, above in zip(*regimes, strict=True):
        where = np.broadcast_to(regime.where & below.where & above.where, at.shape)
        outcome[where] = regime.outcome
        if regime.period is not None:
            period[where] = np.broadcast_to(regime.period, at.shape)[where]
        for i, known in enumerate(regime.mean or ()):
            # A formula that jumps here is on a border too.
            steady = abs(np.subtract(below.mean[i], above.mean[i])) < 1e-3 * entry.sizes[i]
            lost = np.equal(below.mean[i], 0) == np.equal(above.mean[i], 0)
            mean[where, i] = np.broadcast_to(np.where(steady & lost, known, np.nan), at.shape)[
                where
            ]
    faults = {
        "label": got.outcome != outcome,
        "survivors": ((got.survives != (mean > 0)) & entry.bounded & ~np.isnan(mean)).any(1),
        "mean": differs(got.x_mean, mean, allowance(entry, mean)),
        "period": differs(got.period, period, ACCURACY * period),
    }
    return judge(study, at, got.decided, faults, checked=outcome > 0)


def rest(study: Study) -> Verdict:
    """Every point: no survivor declines, and no lost type can invade.

    A rest must also be one in NumPy's equations, must not repel, and must give its invasion rates.
    """
    entry, got, at = study.entry, study.attractor, np.arange(len(study.values))
    slow = 1e-5 / entry.time
    lost = ~got.survives & entry.bounded
    rate = got.invasion_rate
    faults = {
        "a lost type invades": (lost & (rate > slow)).any(1),
        "a survivor declines": (got.survives & (rate < -slow)).any(1),
    }
    if not (entry.forcing_period or any(jump.every for jump in entry.jumps)):
        rests, x = got.outcome == Outcome.EQUILIBRIUM, got.x_mean.T
        slopes = local.jacobian(entry, x, study.values)
        repels = local.leading_rate(entry, slopes) > 100 * slow
        # Survivors get rows that decay at once, so that the lost types' own block leads.
        among_lost = np.where(lost[:, :, None] & lost[:, None, :], slopes, 0)
        if entry.kind != "map":
            among_lost -= 1e9 * ~lost[:, :, None] * np.eye(len(x))
        invasion = local.leading_rate(entry, among_lost, whole=False)
        invasion[~lost.any(1) | np.isnan(slopes).any((1, 2))] = np.nan
        leading = np.where(lost, rate, -np.inf).max(1)
        faults |= {
            "not at rest": rests & ~local.is_at_rest(entry, x, study.values, ACCURACY),
            "the rest repels": rests & repels & ~starts_on_a_tie(study, at),
            "invasion rate": rests & differs(leading, invasion, 1e-3 * abs(invasion) + slow),
        }
    tested = (got.outcome == Outcome.EQUILIBRIUM) & ("not at rest" in faults) | lost.any(1)
    return judge(study, at, got.decided, faults, checked=tested | np.any([*faults.values()], 0))


def _nudged(study: Study, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.repeat(study.starts[at], _NUDGES, 0)
    size = _NUDGE_OF_A_MAP if study.entry.kind == "map" else _NUDGE_OF_A_FLOW
    starts *= 1 + size * np.random.default_rng(0).uniform(-1, 1, starts.shape)
    return np.repeat(study.values[at], _NUDGES), starts


def _disagreement(study: Study, got: Answer, compare) -> tuple[dict, np.ndarray]:
    """The faults that `compare(answer, at)` finds, and the points at which rounding decides.

    Those are points of a chaotic model where a start beside this one gives the other answer.
    """
    faults = compare(got, np.arange(len(got.outcome)))
    (at,) = np.nonzero(np.any([*faults.values()], 0) & got.decided)
    sensitive = np.zeros(len(got.outcome), bool)
    if study.entry.chaotic and len(at):
        beside = study.sweep(jg.Attractor(), *_nudged(study, at))
        off = np.any([*compare(beside, np.repeat(at, _NUDGES)).values()], 0) | ~beside.decided
        sensitive[at] = ~off.reshape(-1, _NUDGES).all(1)
    return faults, sensitive


def _is_transient(study: Study, faults: dict, checked: np.ndarray, twin: bool = False):
    """The faulty points that are `IRREGULAR` but settle in a longer run. They count as wrong."""
    got = study.twin_attractor if twin else study.attractor
    found = np.any([*faults.values()], 0) & checked
    found &= got.outcome[: len(found)] == Outcome.IRREGULAR
    if len(at := np.flatnonzero(found)):
        patient = jg.Attractor(max_steps=_PATIENCE * jg.Attractor().max_steps)
        later = study.sweep(patient, study.values[at], study.starts[at], twin)
        found[at] = np.isin(later.outcome, [Outcome.EQUILIBRIUM, Outcome.CYCLE])
    return found


def twin(study: Study) -> Verdict:
    """The same answer with the states permuted, the units changed and the equations rewritten."""
    entry, got, other = study.entry, study.attractor, study.twin_attractor

    def compare(a: Answer, at: np.ndarray) -> dict[str, np.ndarray]:
        b = take(other, at)
        part = np.where(b.outcome == Outcome.IRREGULAR, _IRREGULAR, 10 * ACCURACY)
        slack = part[:, None] * (b.x_max - b.x_min)
        numbers = [
            differs(getattr(a, name), x, 2 * allowance(entry, x) + slack)
            for name, x in vars(b).items()
            if name in ("x_min", "x_max", "x_mean")
        ]
        faults = {
            "label": a.outcome != b.outcome,
            "survivors": ((a.survives != b.survives) & entry.bounded).any(1),
            "range or mean": np.any(numbers, 0) & (b.outcome != Outcome.HETEROCLINIC),
            "period": differs(a.period, b.period, 2 * ACCURACY * b.period),
        }
        return {reason: where & b.decided for reason, where in faults.items()}

    faults, sensitive = _disagreement(study, got, compare)
    at = np.arange(len(study.values))
    # The twin's units break a tie by rounding.
    checked = ~sensitive & ~starts_on_a_tie(study, at)
    transient = _is_transient(study, faults, checked) | _is_transient(study, faults, checked, True)
    return judge(study, at, got.decided & other.decided, faults, checked, transient)


def _settled(entry: Entry, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the referee's runs keep one range throughout, and which types are dying."""
    quarters = np.array_split(x, 4, axis=1)
    high, low = np.array([q.max(1) for q in quarters]), np.array([q.min(1) for q in quarters])
    # The referee compresses the deepest values, so there any fall counts.
    falls = high[1:] <= np.where(high[1:] < 1e-130, 1, 0.9) * high[:-1]
    dying = entry.bounded & falls.all(0) & (high[-1] < 1e-9 * entry.sizes)
    slack = 0.002 * (high - low)[-1] + 1e-7 * np.where(entry.bounded, high[-1], entry.sizes)
    steady = (np.ptp(high, axis=0) <= slack) & (np.ptp(low, axis=0) <= slack)
    # A trough that deepens, or a state that rounds to 1, may belong to a heteroclinic cycle.
    steady &= ~entry.bounded | (low.max(0) < 1.1 * low.min(0))
    steady &= (np.array(entry.spaces) != "unit") | (high[-1] < 1 - 1e-9)
    return (steady | dying).all(1), dying


def _misses_period(entry: Entry, ts: np.ndarray, x: np.ndarray, period: float) -> bool:
    """Whether the run fails to repeat after many such periods, or repeats within one."""

    def gap(shift: float) -> float:
        early = ts[ts + shift <= ts[-1]]
        gaps = [abs(np.interp(early + shift, ts, y) - y[: len(early)]).mean() for y in x.T]
        return (gaps / (np.ptp(x, axis=0) + 1e-9 * entry.sizes)).max()

    parts = [period / k for k in (2, 3) if entry.kind != "map" or period % k == 0]
    exact = 1e-12 if entry.kind == "map" else 1e-5
    many = max(1, np.ptp(ts) / 2 // period) * period
    return many < np.ptp(ts) and (gap(many) > _SAMPLED or any(gap(p) < exact for p in parts))


def long_run(study: Study) -> Verdict:
    """The label, survivors, range and period against a long run by SciPy, where that settles."""
    entry, (ts, runs) = study.entry, study.long_runs
    settled, dying = _settled(entry, runs)
    runs = np.where(dying[:, None], 0, runs)
    low, high, mean = runs.min(1), runs.max(1), runs.mean(1)

    def compare(got: Answer, at: np.ndarray) -> dict[str, np.ndarray]:
        part = np.where(got.outcome == Outcome.IRREGULAR, _IRREGULAR, _SAMPLED)
        slack = part[:, None] * (high - low)[at] + allowance(entry, high[at])
        moves = ((high - low)[at] > allowance(entry, high[at])).any(1)
        still = ((high - low)[at] < 1e-3 * allowance(entry, high[at])).all(1)
        closed = np.isin(got.outcome, _CLOSED) & settled[at] & moves
        faults = {
            "label": np.where(got.outcome == Outcome.EQUILIBRIUM, moves, still)
            | np.isin(got.outcome, [Outcome.HETEROCLINIC, Outcome.DIVERGED]),
            "survivors": ((got.survives == dying[at]) & entry.bounded).any(1),
            "range": differs(got.x_min, low[at], slack) | differs(got.x_max, high[at], slack),
            "mean": differs(got.x_mean, mean[at], slack),
            "period": [
                closed[k] and _misses_period(entry, ts, runs[i], got.period[k])
                for k, i in enumerate(at)
            ],
        }
        return {reason: where & settled[at] for reason, where in faults.items()}

    at = np.arange(len(runs))
    got = take(study.attractor, at)
    faults, sensitive = _disagreement(study, got, compare)
    checked = settled & ~sensitive & ~starts_on_a_tie(study, at)
    return judge(study, at, got.decided, faults, checked, _is_transient(study, faults, checked))


def _exponent_limits(study: Study, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest exponent that the label, the equations and theory allow."""
    entry, got = study.entry, take(study.attractor, at)
    low, high = np.full(len(at), -np.inf), np.zeros(len(at))
    closed = np.isin(got.outcome, _CLOSED) & entry.is_autonomous_flow
    low[closed | (got.outcome == Outcome.IRREGULAR)] = 0
    high[got.outcome == Outcome.IRREGULAR] = np.inf
    known = local.leading_rate(entry, local.jacobian(entry, got.x_mean.T, study.values[at]))
    known[(got.outcome != Outcome.EQUILIBRIUM) | bool(entry.forcing_period)] = np.nan
    if entry.exponent:
        formula = study.theory(entry.exponent, at)
        known = np.where(np.isnan(formula), known, formula)
    if entry.kind == "map":  # Differences cannot tell one tiny multiplier from another.
        high[known < -10], known[known < -10] = -9, np.nan
    # A run of finite length is off by a few e-folds in all, and is slow to tell close rates apart.
    slack = 0.03 / entry.time + 0.02 * np.nan_to_num(abs(known))
    low, high = (np.where(np.isnan(known), limit, known) for limit in (low, high))
    return low - slack, high + slack


def lyapunov(study: Study) -> Verdict | None:
    """`Lyapunov` against the label, the leading eigenvalue and closed forms.

    A point that disagrees may be in a transient, so it is judged by a run 32 times as long.
    """
    if study.entry.jumps:
        return None
    got = study.lyapunov
    at = np.arange(len(got.decided))
    label = take(study.attractor, at)
    low, high = _exponent_limits(study, at)
    decided = got.decided & label.decided
    checked = ~np.isin(label.outcome, [Outcome.HETEROCLINIC, Outcome.DIVERGED])
    checked &= ~starts_on_a_tie(study, at)

    def is_off(answer: Answer, at: np.ndarray) -> np.ndarray:
        return ~((low[at] <= answer.lyapunov) & (answer.lyapunov <= high[at]))

    off = is_off(got, at) & decided & checked
    if len(again := np.flatnonzero(off)):
        longer = study.exponents(study.values[again], study.starts[again], longer=32)
        off[again], decided[again] = is_off(longer, again), longer.decided
    if study.entry.chaotic and len(again := np.flatnonzero(off)):
        beside = study.exponents(*_nudged(study, again), longer=32)
        checked[again] = is_off(beside, np.repeat(again, _NUDGES)).reshape(-1, _NUDGES).all(1)
    faults = {f"exponent of {o.name}": off & (label.outcome == o) for o in Outcome}
    return judge(study, at, decided, faults, checked, _is_transient(study, faults, checked))
