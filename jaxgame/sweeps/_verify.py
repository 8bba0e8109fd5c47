"""Compute a sample of a sweep again, off the fused engine and at a tighter tolerance, and compare.

This checks the compiler, the precision and the tolerance. The measure's method is the same.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxgame.common._progress import Progress
from jaxgame.measures._combined import Part
from jaxgame.measures._measure import Results, Settings
from jaxgame.sweeps._job import Job
from jaxgame.sweeps.runners._local import LocalRunner

# A value disagrees when it is off by this share of its own size, or of a typical one if larger.
TOLERANCE = 1e-3
# The typical size is this quantile of the sample's, so that values near 0 raise no false alarm.
_TYPICAL = 0.75
_LISTED = 20


def verification(
    job: Job, count: int, at: Callable[[np.ndarray], Results], progress: bool | None
) -> dict[str, Any]:
    """Compare `count` random points with what `at` holds for them. The report is ready for JSON."""
    grid = job.grid
    random = np.random.default_rng(job.settings.seed)
    index = np.sort(random.choice(grid.size, min(count, grid.size), replace=False))
    settings = dataclasses.replace(job.settings, engine="diffrax", dtype="float64")
    parts = [_tightened(part, job.settings) for part in job.parts]
    again = Job(job.model, grid, job.x0, parts, settings)
    with Progress(len(index), progress, unit="points verified") as bar:
        new = LocalRunner(again).compute(index, bar.advance)
    old = at(index)

    differs = np.zeros(len(index), bool)
    computed = old["computed"] if job.strides else np.ones(len(index), bool)
    variables = {}
    for name, variable in again.variables.items():
        pair = [np.reshape(results[name], (len(index), -1)) for results in (old, new)]
        if pair[1].dtype.kind in "fc":
            wrong, error = _errors(pair[0], pair[1], computed, variable.checked)
            variables[name] = {"differ": int(wrong.sum()), "largest_error": error}
        else:
            wrong = (pair[0] != pair[1]).any(axis=1)
            variables[name] = {"differ": int(wrong.sum())}
        differs |= wrong
    tightened = any(p.measure is not q.measure for p, q in zip(parts, job.parts, strict=True))
    same_precision = settings.dtype == job.settings.dtype or job.plan.engine == "python"
    same = again.plan.engine == job.plan.engine and same_precision
    return {
        "points": len(index),
        "differ": int(differs.sum()),
        "independent": tightened or not same or job.strides is not None,
        "variables": variables,
        "where": np.transpose(np.unravel_index(index[differs][:_LISTED], grid.shape)).tolist(),
    }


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


def summary(report: Mapping[str, Any]) -> str:
    """The report in a sentence."""
    if not report["independent"]:
        return (
            "`verify` could only repeat the same computation: this measure has no tolerance to "
            f"tighten and no second engine. {report['differ']:,} of {report['points']:,} differ."
        )
    counts = [f"{name}: {v['differ']:,}" for name, v in report["variables"].items() if v["differ"]]
    return (
        f"{report['differ']:,} of {report['points']:,} points differ when solved again"
        + (f" ({', '.join(counts)})" if counts else "")
        + ". The attribute `verification` has the details."
    )
