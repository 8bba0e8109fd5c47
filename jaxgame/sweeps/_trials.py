"""Find out what the function of an `Each` returns, which no trace can tell, by calling it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.measures import _python_code
from jaxgame.measures._combined import Part
from jaxgame.measures._dimensions import checked_dims
from jaxgame.measures._each import Each, Trial, caller, refused
from jaxgame.measures._each_results import Answer, Room, as_answer, rooms_for
from jaxgame.measures._measure import Settings
from jaxgame.sweeps._points import Points

# More trial points see more kinds of result, but on a cluster they run before any worker does.
_TRIAL_POINTS = 16
# A function that gives no result at this many points, spread over the grid, is taken to be broken.
_MOST_FAILURES = 1024
_BLOCK = 1024


def tried(part: Part, points: Points, settings: Settings, for_store: bool) -> Part:
    """The part with a trial, if it is an `Each` that has none yet. Only a store needs its hash."""
    each = part.measure
    if not isinstance(each, Each) or part.trial is not None:
        return part
    before = _python_code.contents(each.function if for_store else None)
    answers: dict[int, Answer] = {}
    has_results = bool(each.like)
    spread = _spread(points.grid.size)
    places = [np.array([points.example_index]), *np.array_split(spread, 1 + len(spread) // 32)]
    for index, answer in _calls(each, points, settings, places, answers):
        answers[index] = answer()
        has_results |= bool(answers[index].values)
        # With `like`, one call is still needed, to see what the function changes.
        if has_results and len(answers) >= (1 if each.like else _TRIAL_POINTS):
            break
    if not has_results:
        faults = [(points.grid.describe(i), a.fault[1]) for i, a in answers.items() if a.fault]
        raise InputError(
            f"The function of `Each` gave no result at any of {len(answers):,} points"
            + (". At {}: {}".format(*faults[0]) if faults else ". It must return a dict of numbers")
            + ". If it is meant to give results at only a few, pass an example of them as `like=`."
        )
    after = _python_code.contents(each.function if for_store else None)
    scratch = _python_code.changed(before, after)
    code = _python_code.digest(before, without=scratch)
    return dataclasses.replace(
        part, trial=Trial(_rooms(each, answers, points), scratch, code, answers)
    )


def tried_everywhere(
    part: Part, points: Points, settings: Settings, report: Callable[[int], None]
) -> Part:
    """The part with every point's answer in its trial, and so with room for them all."""
    if part.trial is None:
        return part
    each = part.measure
    assert isinstance(each, Each)
    size, answers = points.grid.size, dict(part.trial.answers)
    report(len(answers))
    places = (np.arange(start, min(start + _BLOCK, size)) for start in range(0, size, _BLOCK))
    for index, answer in _calls(each, points, settings, places, answers):
        try:
            answers[index] = answer()
        except InputError as error:
            answers[index] = refused(error)
        report(1)
    report(size - len(answers))  # The invalid points.
    trial = dataclasses.replace(part.trial, rooms=_rooms(each, answers, points), answers=answers)
    return dataclasses.replace(part, trial=trial)


def _calls(
    each: Each,
    points: Points,
    settings: Settings,
    places: Iterable[np.ndarray],
    known: Mapping[int, Answer],
) -> Iterator[tuple[int, Callable[[], Answer]]]:
    """Each valid point that is not yet `known`, and what computes its answer."""
    for block in places:
        batch = points.batch(block)
        at = caller(each, batch, settings)
        for row in np.flatnonzero(points.valid(batch)).tolist():
            if (index := int(block[row])) not in known:
                yield index, functools.partial(at, row)


def _spread(size: int) -> np.ndarray:
    """The grid's ends, and then places that cover it evenly however few of them are taken."""
    # Multiples of the golden ratio do that. With a stride coprime to the size, none comes twice.
    stride = max(1, round(size * (math.sqrt(5) - 1) / 2))
    while math.gcd(stride, size) > 1:
        stride += 1
    places = [0, size - 1, *(k * stride % size for k in range(1, min(size, _MOST_FAILURES + 1)))]
    return np.array(places, np.int64)


def _rooms(each: Each, answers: Mapping[int, Answer], points: Points) -> dict[str, Room]:
    found = [*answers.values()]
    if each.like:
        # Only its shapes and types count: it need not name every result, nor be finite.
        found.insert(0, dataclasses.replace(as_answer(each.like), status=Status.PENDING))
    return rooms_for(found, checked_dims(each.dims), len(points.model.states))


def records(parts: list[Part]) -> dict[str, Any]:
    """What a store keeps of the trials, by the number of the measure."""
    return {
        str(number): {
            "rooms": {name: dataclasses.asdict(room) for name, room in part.trial.rooms.items()},
            "scratch": part.trial.scratch,
        }
        for number, part in enumerate(parts, 1)
        if part.trial is not None
    }


def restored(parts: list[Part], kept: Mapping[str, Any]) -> list[Part]:
    """The parts with the trials from a store's `records`, so that resuming repeats no point."""
    parts = list(parts)
    for i, part in enumerate(parts):
        if isinstance(part.measure, Each) and (record := kept.get(str(i + 1))):
            rooms = {
                name: Room(**room | {"shape": tuple(room["shape"])})
                for name, room in record["rooms"].items()
            }
            found = _python_code.contents(part.measure.function)
            code = _python_code.digest(found, without=record["scratch"])
            parts[i] = dataclasses.replace(part, trial=Trial(rooms, record["scratch"], code, {}))
    return parts
