"""What an instrument does to a value: a scale, a blank and a limit of detection.

A reading is scale * value + blank. Each column has its own, in slots of the family that the model
never sees. They are applied to the solver's results, so they need no code in its kernel.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxgame.common._arguments import inside
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.data._assembly import below_name
from jaxgame.data._table import find_column
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._losses import LOSSES
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._series import Series
from jaxgame.models._ranges import FINITE, NONNEGATIVE, POSITIVE

# The first guess at a blank, as a share of the least reading: every value is then left positive.
_BLANK_GUESS = 0.9


def add_instrument(family: Family, series: Series, kind: str, options: Options) -> None:
    """Give the family slots for the blank and the scale, if the user asked for them."""
    if options.instrument and kind == "frequencies":
        raise InputError(
            "Frequencies have no blank or scale. Correct the columns first, or give `observe` a "
            "function."
        )
    values = np.ma.masked_invalid(series.values)
    least, most = (end.filled(0) for end in (values.min(axis=(0, 1)), values.max(axis=(0, 1))))
    guesses = {"blank": _BLANK_GUESS * np.maximum(least, 0), "scale": np.ones_like(least)}
    if options.x0 is not None and not callable(options.x0):
        # Units may be far apart, as are cells and optical density. A reading is at most `most`,
        # and the start is a guess at the least value.
        start = abs(np.asarray(floats("x0", options.x0))).max()
        guesses["scale"] = np.where(start * most > 0, most / 10 / (start or 1), 1)
    limits = {"blank": FINITE if options.loss == "squares" else NONNEGATIVE, "scale": POSITIVE}
    for name in options.instrument:
        known = getattr(options, name)
        value = np.asarray(guesses[name] if known is True else floats(name, known))
        if value.shape not in ((), least.shape):
            raise InputError(f"`{name}` must be True, a number, or one for each of the columns.")
        limits[name].check(name, value)
        value = np.broadcast_to(value, least.shape)
        family.extend(name, value[0] if len(value) == 1 else value, limits[name])
    family.set_values({k: v for k, v in options.given.items() if options.is_instrument(k)})


def _part(family: Family, name: str, vector: np.ndarray) -> Any:
    """The blank or the scale in each vector, over (..., time, column)."""
    if name not in family.extra:
        return float(name == "scale")
    return vector[..., None, family.slots(name)]


def in_model_units(family: Family, series: Series) -> Series:
    """The series with the blank and the scale undone, as far as they are known or guessed."""
    blank, scale = (_part(family, name, family.values) for name in ("blank", "scale"))
    return dataclasses.replace(series, values=(series.values - blank) / scale)


def readings(
    family: Family,
    vector: Float[np.ndarray, "lane slot"],
    values: Float[np.ndarray, "lane time column"],
    slopes: Float[np.ndarray, "lane time free column"],
    free: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """What the instrument reads of the model's values, and its derivatives by the `free` slots."""
    blank, scale = (_part(family, name, vector) for name in ("blank", "scale"))
    slopes = slopes * (scale[:, None] if np.ndim(scale) else scale)
    for name in family.extra:
        for column, slot in enumerate(family.slots(name)):
            slope = values[..., column, None] if name == "scale" else 1
            slopes[:, :, free == slot, column] = slope
    return scale * values + blank, slopes


def with_limits(
    data: xr.Dataset, columns: list[str], options: Options
) -> tuple[xr.Dataset, dict[str, float], list[str]]:
    """The data with a value in each cell such as "<0.1", each column's limit, and notes.

    A column has one limit, the highest that it names. That is safe, since a value under a lower
    limit is under the highest too.
    """
    given = options.detection_limit
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(columns, given)
    limits = {find_column(c, columns): inside("detection_limit", v, 0) for c, v in given.items()}
    notes = []
    for column in columns:
        marks = data.coords.get(below_name(column))
        if marks is None or marks.isnull().all():
            continue
        named = set(marks.values[np.isfinite(marks.values)])
        named |= {limits[column]} if column in limits else set()
        if not named:
            raise InputError(
                f"Column {column!r} marks values as under a limit of detection, but does not say "
                "what that is. Give it with `detection_limit=`."
            )
        limits[column] = float(max(named))
        data = data.assign({column: data[column].where(marks.isnull(), limits[column])})
        if len(named) > 1:
            notes.append(f"Column {column!r} has several limits of detection; the highest is used.")
    if limits and LOSSES[options.loss].counts:
        raise InputError(
            f"Column {min(limits)!r} has a limit of detection, which needs the loss 'squares' or "
            "'log_squares'. If it holds whole counts, write 0 where none were seen."
        )
    return data, limits, notes
