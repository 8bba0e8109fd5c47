"""Check a sample of a sweep, each measure in the best way that there is for it, and report.

`Attractor` and `FinalState` are held against the reference run. Any other measure is computed
again, off the fused engine and at a tighter tolerance. That checks the compiler, the precision and
the tolerance, but not the measure's method, so it is never called independent.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgame.common._progress import Progress
from jaxgame.measures._combined import Part
from jaxgame.measures._measure import Results, Settings
from jaxgame.models._model import Model, cells_of
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._local import LocalRunner

# How a variable was checked, from the best way to the worst.
INDEPENDENT, RECOMPUTED, REPEATED = "independent", "recomputed", "repeated"
# A recomputed value disagrees when it is off by this share of its own size, or of a typical one
# if that is larger.
TOLERANCE = 1e-3
# The typical size is this quantile of the sample's, so that values near 0 raise no false alarm.
_TYPICAL = 0.75
_LISTED = 20


@dataclasses.dataclass
class _Tally:
    """What the checks have found, at each point of the sample."""

    wrong: dict[str, np.ndarray]
    errors: dict[str, float]
    checks: dict[str, str]
    doubts: dict[int, str]


def verification(
    job: Job, count: int, at: Callable[[np.ndarray], Results], progress: bool | None
) -> dict[str, Any]:
    """Check what `at` holds for `count` random points. The report is ready for JSON."""
    grid, variables = job.grid, job.plan.variables
    random = np.random.default_rng(job.settings.seed)
    index = np.sort(random.choice(grid.size, min(count, grid.size), replace=False))
    old = at(index)
    tally = _Tally(
        wrong={name: np.zeros(len(index), bool) for name in variables},
        errors={name: 0.0 for name, v in variables.items() if np.dtype(v.dtype).kind in "fc"},
        checks={},
        doubts={},
    )
    checks = [(part, _independent_check(part, job.points.model)) for part in job.parts]
    others = [part for part, check in checks if check is None]
    rounds = len(checks) - len(others) + bool(others)
    with Progress(rounds * len(index), progress, unit="points verified") as bar:
        if others:
            _recompute(job, others, index, old, tally, bar.advance)
        for part, check in checks:
            if check is not None:
                _hold_against_reference(job, part, check, index, old, tally, bar.advance)

    differs = np.any(list(tally.wrong.values()), axis=0)
    doubts = collections.Counter(why for row, why in tally.doubts.items() if not differs[row])
    return {
        "points": len(index),
        "differ": int(differs.sum()),
        "undecided": doubts.total(),
        "reasons": dict(doubts.most_common()),
        "independent": not others,
        "variables": {
            name: {"differ": int(wrong.sum())}
            | ({"largest_error": tally.errors[name]} if name in tally.errors else {})
            for name, wrong in tally.wrong.items()
        },
        "checks": {name: tally.checks.get(name, INDEPENDENT) for name in variables},
        "where": np.transpose(np.unravel_index(index[differs][:_LISTED], grid.shape)).tolist(),
    }


def _independent_check(part: Part, model: Model) -> Callable[..., Any] | None:
    """The check of one point by the reference run, if the measure has one."""
    # These load diffrax, which a sweep that is not verified may have no need of.
    from jaxgame.measures._attractor import Attractor
    from jaxgame.measures._final_state import FinalState
    from jaxgame.sweeps.verification._final_states import check_final_state
    from jaxgame.sweeps.verification._labels import check_label

    if cells_of(model):  # The reference run holds a dense Jacobian, and knows no cells.
        return None
    measure = part.measure
    if isinstance(measure, Attractor):
        return functools.partial(
            check_label, extinct_below=measure.extinct_below, observe=measure.observe
        )
    # Without float64 there is no run that is more exact than the sweep's.
    exact = jnp.result_type(float) == np.float64
    if isinstance(measure, FinalState) and exact and not measure.gradient:  # The run has none.
        return functools.partial(check_final_state, t1=float(measure.t1))
    return None


def _hold_against_reference(
    job: Job,
    part: Part,
    check: Callable[..., Any],
    index: np.ndarray,
    old: Results,
    tally: _Tally,
    advance: Callable[[int], None],
) -> None:
    from jaxgame.sweeps.verification._findings import at_each_point

    names = {n.removeprefix(part.prefix): n for n in old if n.startswith(part.prefix)}
    names["status"] = part.status
    batch = job.points.batch(index)
    rows = np.flatnonzero(valid := job.points.valid(batch))
    for row in np.flatnonzero(~valid):
        tally.doubts[int(row)] = "the point is invalid"
    advance(len(index) - len(rows))
    claims = {own: np.asarray(old[name])[rows] for own, name in names.items()}
    for row, finding in zip(rows, at_each_point(check, batch.take(rows), claims), strict=True):
        for own in finding.wrong:
            tally.wrong[names[own]][row] = True
        for own, error in finding.errors.items():
            tally.errors[names[own]] = max(tally.errors[names[own]], error)
        if finding.doubt:
            tally.doubts.setdefault(int(row), finding.doubt)
        advance(1)


def _recompute(
    job: Job,
    parts: list[Part],
    index: np.ndarray,
    old: Results,
    tally: _Tally,
    advance: Callable[[int], None],
) -> None:
    settings = dataclasses.replace(job.settings, engine="diffrax", dtype="float64")
    tighter = [_tightened(part, job.settings) for part in parts]
    again = Job(job.model, job.grid, job.x0, tighter, settings)
    again.workload.points = len(index)  # So few are not worth compiling for a GPU.
    new = LocalRunner(again).compute(index, advance)

    for part, tight in zip(parts, tighter, strict=True):
        plan = part.plan(job.points.model, job.points.x0, job.settings)
        single = job.settings.dtype == "float32" and plan.engine != "python"
        differently = plan.engine == "fused" or single or tight.measure is not part.measure
        names = [part.status, *(part.prefix + name for name in plan.variables)]
        tally.checks |= dict.fromkeys(names, RECOMPUTED if differently or job.strides else REPEATED)
    own = set(tally.checks.values())
    tally.checks["status"] = REPEATED if own == {REPEATED} else RECOMPUTED

    computed = old["computed"] if job.strides else np.ones(len(index), bool)
    for name, variable in again.variables.items():
        if name == "status" and len(parts) < len(job.parts):
            continue  # It stands for the other measures too. Each has a status of its own.
        first, second = (np.reshape(results[name], (len(index), -1)) for results in (old, new))
        if second.dtype.kind in "fc":
            found = _errors(first, second, computed, variable.checked)
            tally.wrong[name], tally.errors[name] = found
        else:
            tally.wrong[name] = (first != second).any(axis=1)


def _tightened(part: Part, settings: Settings) -> Part:
    # The answers that a trial has kept must be found again too.
    trial = part.trial and dataclasses.replace(part.trial, answers={})
    return dataclasses.replace(part, measure=part.measure._tightened(settings), trial=trial)


def _errors(
    old: np.ndarray, new: np.ndarray, rows: np.ndarray, checked: bool
) -> tuple[np.ndarray, float]:
    """Which points disagree, and the largest absolute error among the finite values."""
    finite = np.isfinite(old) & np.isfinite(new) & rows[:, None]
    error = np.abs(np.where(finite, old, 0) - np.where(finite, new, 0))
    size = np.abs(np.where(finite, new, 0)).max(axis=1, keepdims=True)
    typical = np.quantile(size[size > 0], _TYPICAL) if size.any() else 0
    alike = (old == new) | (np.isnan(old) & np.isnan(new))
    wrong = np.where(finite, error > TOLERANCE * np.maximum(size, typical), ~alike)
    return wrong.any(axis=1) & rows & checked, float(error.max())


def _only_repeated(report: Mapping[str, Any]) -> bool:
    """Whether the check did nothing but the same computation again."""
    # A store of an earlier release has no `checks`, and says this by `independent`.
    checks = report.get("checks")
    return set(checks.values()) == {REPEATED} if checks else not report["independent"]


def needs_attention(report: Mapping[str, Any]) -> bool:
    """Whether a point differs, or the check has shown nothing."""
    decided_none = report["undecided"] == report["points"]
    return bool(report["differ"]) or decided_none or _only_repeated(report)


def summary(report: Mapping[str, Any]) -> str:
    """The report in a few sentences."""
    points, checks = report["points"], report.get("checks", {})
    if _only_repeated(report):
        return (
            "`verify` could only repeat the same computation: this measure has no tolerance to "
            f"tighten and no second engine. {report['differ']:,} of {points:,} differ."
        )
    counts = [f"{name}: {v['differ']:,}" for name, v in report["variables"].items() if v["differ"]]
    independent = bool(checks) and report["independent"]
    text = f"{report['differ']:,} of {points:,} points differ "
    text += "from an independent run" if independent else "when solved again"
    text += f" ({', '.join(counts)})." if counts else "."
    if undecided := report.get("undecided"):
        reasons = "; ".join(f"{why}: {count:,}" for why, count in report["reasons"].items())
        text += f" It could not tell at {undecided:,} ({reasons})."
    if not independent:
        same = [n for n, how in checks.items() if how != INDEPENDENT and not n.endswith("status")]
        which = f" for {', '.join(same)}" if INDEPENDENT in checks.values() else ""
        text += f" The method{which} was the same, so only its numerics were checked."
    return text + " The attribute `verification` has the details."
