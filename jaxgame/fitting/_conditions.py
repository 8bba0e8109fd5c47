"""Three ways to fit several conditions: pooled, each apart, or with some parameters shared."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxgame.common._errors import InputError, SolveError
from jaxgame.fitting._fits import Fits
from jaxgame.fitting._multistart import SearchResult
from jaxgame.fitting._result import Fit, part_of
from jaxgame.fitting._selection import Key, grouped, labels_of, pooled, title
from jaxgame.fitting._summary import summarise
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._problem import FitProblem, with_free_start

Search = Callable[[Sequence[FitProblem]], list[SearchResult | SolveError]]
# Values are noise about zero unless they reach this many times as far above it as below.
_LEAST_SIGNAL = 5


def together(source: Any, data: xr.Dataset, options: Options, search: Search) -> Fit:
    """One fit to all the series."""
    problem = FitProblem(source, data, options, may_free_start=True)
    (found,) = search([problem])
    if isinstance(found, SolveError):
        raise found
    return _summary(problem, found, data)


def sharing(source: Any, data: xr.Dataset, options: Options, search: Search, by: Any) -> Fits:
    """One fit, in which each condition has its own value of all but the shared parameters."""
    by, groups = _groups(data, by)
    conditions = np.empty(data.sizes["series"], object)
    for key, rows in groups.items():
        conditions[rows] = title(by, key)
    options = dataclasses.replace(options, conditions=conditions.tolist())
    joint = together(source, data, options, search)
    return Fits(by, {key: part_of(joint, title(by, key)) for key in groups}, joint)


def apart(source: Any, data: xr.Dataset, options: Options, search: Search, by: Any) -> Fits:
    """A fit for each condition. One that fails gives its reason in place of a fit."""
    by, groups = _groups(data, by)
    parts = {key: data.isel(series=rows) for key, rows in groups.items()}
    own = {key: options.of_series(rows, data.sizes["series"]) for key, rows in groups.items()}
    problems: dict[Key, FitProblem] = {}
    errors: dict[Key, Exception] = {}

    def set_up(key: Key, options: Options) -> None:
        like = next(iter(problems.values()), None)
        try:
            problems[key] = FitProblem(source, parts[key], options, like=like, may_free_start=True)
        except InputError as error:
            problems.pop(key, None)
            errors[key] = error

    for key in groups:
        set_up(key, own[key])
    # The first rows were all measured alike. If several are too noisy to be starts, then so are
    # those that by chance are positive. One odd well does not decide for the rest, nor do blanks.
    freed = [key for key, problem in problems.items() if problem.start_note]
    if len(witnesses := [key for key in freed if not _is_blank(problems[key])]) > 1:
        first = problems[witnesses[0]]
        for key in [key for key in problems if key not in freed]:
            set_up(key, with_free_start(own[key], first.family))
        note = f"As in {title(by, witnesses[0])}, so in all: {first.start_note}"
        for problem in problems.values():
            problem.start_note = note

    fits: dict[Key, Fit] = {}
    results = search(list(problems.values())) if problems else []
    for (key, problem), found in zip(problems.items(), results, strict=True):
        try:
            if isinstance(found, SolveError):
                raise found
            fits[key] = _summary(problem, found, parts[key])
        except (InputError, SolveError, np.linalg.LinAlgError) as error:
            errors[key] = error
    if not fits:  # Then the fault is most likely the model's or an option's.
        raise next(iter(errors.values()))
    return Fits(by, {key: fits[key] if key in fits else str(errors[key]) for key in groups})


def _is_blank(problem: FitProblem) -> bool:
    values = problem.series.values
    return bool(np.nanmax(values) < -_LEAST_SIGNAL * np.nanmin(values))


def _groups(data: xr.Dataset, by: Any) -> tuple[list[str], dict[Key, np.ndarray]]:
    return grouped(labels_of(data) | {"series": data["series"].values.astype(str)}, by)


def _summary(problem: FitProblem, found: SearchResult, data: xr.Dataset) -> Fit:
    labels, options = labels_of(data), problem.options
    conditions = np.array(options.conditions or [""] * data.sizes["series"])
    mixed = {
        name: None
        for condition in np.unique(conditions)
        for name in pooled(
            {name: values[conditions == condition] for name, values in labels.items()},
            list(map(str, problem.data.data_vars)),
        )
    }
    notes = [*filter(None, [problem.start_note]), *data.attrs.get("notes", ())]
    if mixed:
        notes.append(
            f"Series that differ in {', '.join(map(repr, mixed))} were pooled, so have the same "
            f"parameters. If they should not, name such a label in `by=`, which fits each apart."
        )
    return summarise(problem, found, labels, notes)
