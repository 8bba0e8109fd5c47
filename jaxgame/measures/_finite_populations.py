"""What the measures of finite populations share."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.common._errors import SolveError
from jaxgame.common._status import Status
from jaxgame.lanes._loop import Loop
from jaxgame.lanes._points import cast, rows_of
from jaxgame.measures._engines import loop_kernel
from jaxgame.measures._measure import Batch, Results, Settings, Variable, blank
from jaxgame.measures._ways import LANES, WHOLE
from jaxgame.models._jump import JumpModel, as_counts
from jaxgame.models._model import Model
from jaxgame.models._tracing import fingerprint
from jaxgame.stochastic._invalid_rates import InvalidRate
from jaxgame.stochastic._stationary import NoLongRun, Unfinished
from jaxgame.stochastic.exact._markov_chain import TooLarge
from jaxgame.stochastic.runs._batches import example_run
from jaxgame.stochastic.runs._processes import process_of

EXACT = ("master equation", "it is exact, and needs no runs")
# Lanes write out every pair of strategies and every step of the elimination. Past so many
# strategies, whole arrays fill the vectors as well, and compile sooner.
_MOST_IN_LANES = 4


def line_kernel(
    loop: Loop, model: JumpModel, example: Any, settings: Settings
) -> tuple[Callable[[Any], Any], str, str]:
    """What runs a loop along a line as the sweep asks, the engine's name, and why that one."""
    ways = (LANES, WHOLE) if len(model.states) <= _MOST_IN_LANES else (WHOLE,)
    kernel, engine, reason = loop_kernel(
        loop, cast(example), dataclasses.replace(settings, ways=ways), code=fingerprint(model)
    )
    return lambda points: kernel(points, threads=settings.threads), engine, reason


def fill(results: Results, rows: np.ndarray, found: Mapping[str, Any]) -> None:
    """Set some points of each variable that `results` has."""
    for name, values in results.items():
        values[rows] = found[name]


def gillespie(
    model: Model, settings: Settings, records: int | None = None
) -> tuple[Callable[..., Any], str, str]:
    """What runs Gillespie's method as the sweep asks, the engine's name, and why that one."""
    loop = process_of(model).loop(records)
    kernel, engine, reason = loop_kernel(
        loop, example_run(model), settings, code=fingerprint(model)
    )
    return lambda runs: kernel(runs, threads=settings.threads), engine, reason


def countable(batch: Batch) -> tuple[np.ndarray, Any, Any]:
    """The rows whose start is whole counts; and their models and counts, in float64."""
    models = cast(batch.model)
    if batch.x0 is None:
        return np.arange(len(batch)), models, None
    counts, valid = as_counts(models, batch.x0)
    return np.flatnonzero(valid), rows_of(models, valid), counts[valid]


def point_by_point(
    variables: Mapping[str, Variable],
    solve: Callable[[JumpModel, Any, int], Mapping[str, Any]],
    seed: int = 0,
) -> Callable[[Batch], Results]:
    """Run `solve(model, counts, seed)` at each point, and turn its errors into a status there."""

    def run(batch: Batch) -> Results:
        results, (rows, models, starts) = blank(variables, len(batch)), countable(batch)
        leaves, structure = jax.tree.flatten(models)
        seeds = batch.seeds(seed).tolist()
        for i, row in enumerate(rows):
            here = [leaf[i, ...] if eqx.is_array(leaf) else leaf for leaf in leaves]
            model = jax.tree.unflatten(structure, here)
            start = None if starts is None else starts[i]
            try:
                found, status = solve(model, start, seeds[row]), Status.OK
            except TooLarge:
                found, status = {}, Status.TOO_LARGE
            except InvalidRate:
                found, status = {}, Status.INVALID_RATE
            except NoLongRun:
                found, status = {}, Status.INVALID
            except Unfinished as error:
                found, status = {}, error.status
            except SolveError:  # An exact method left the range of floats.
                found, status = {}, Status.NOT_FINITE
            results["status"][row] = status
            for name in found.keys() & variables.keys():
                results[name][row] = found[name]
        return results

    return run
