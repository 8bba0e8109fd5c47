"""Where each series starts, and which of its values are left to fit."""

import decimal
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._user_code import user_code
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._instrument import in_model_units
from jaxgame.fitting.problem._observe import BLANK_SHARE, on_simplex
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._series import Series
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model, field, has_per_capita, space_of
from jaxgame.models._space import Kind, blocks, bounded_above, check_state, kinds
from jaxgame.models._tracing import depends_on_time
from jaxgame.models._traits import events_of, is_discrete, next_state
from jaxgame.models.wrappers._events import flow_of

REST = np.inf
"""In a start, the share of a simplex that is whatever the others leave."""
# What a parameter that is guessed to be 0 is raised to, to see whether it could feed a type.
_SWITCHED_ON = 0.5
# A first value was typed in if it has this many digits fewer than the next few. One reading in a
# hundred ends in as many zeros.
_ROUNDER, _NEXT_FEW = 2, 5


class Origins(NamedTuple):
    """The series' starts, and what follows from them."""

    x0: Float[np.ndarray, "series state"]
    """The start, or a guess where it is free. If `x0` is a function, a factor of 0 or 1."""
    free: Bool[np.ndarray, "series state"]
    """Which entries of `x0` are estimated."""
    states: Float[np.ndarray, "series time state"]
    """The states as far as the data show them, else NaN."""
    targets: Float[np.ndarray, "series time column"]
    """The values to fit."""
    notes: list[str]


def why_not_first_row(series: Series, family: Family, kind: str, options: Options) -> str | None:
    """Why the first row, though it is there, cannot be taken as the exact start; or None."""
    model = family.example
    if kind != "counts" and not (kind == "frequencies" and on_simplex(model)):
        return None
    if options.blank is True or options.scale is True:
        return "the instrument's blank or scale is not known"
    own = in_model_units(family, series)
    y, positive = own.values, _never_negative(own, family, kind)[series.outputs]
    if (negative := (y < 0) & positive).any():
        return f"{series.where(negative)}, so the first values are mostly noise"
    first = np.arange(y.shape[1])[:, None] == 0
    limits = [(options.detection_limit or {}).get(column, np.nan) for column in series.columns]
    if (under := first & (series.values == limits)).any():
        return f"{series.where(under)}, its limit of detection"
    stuck = first & (y == 0) & positive & (y > 0).any(axis=1, keepdims=True)
    for k in np.flatnonzero(stuck.any(axis=(0, 1))):
        if not _could_be_fed(family, series, series.outputs[k]):
            mask = stuck & (np.arange(y.shape[2]) == k)
            return f"{series.where(mask)}, and a start of zero could never grow"
    if _first_is_a_reading(series.values) and _waits(family, series):
        # Taken as exact, such a value made 95% intervals for a lag hold the truth 40% of the time.
        return "the model waits before it moves, so noise in the first row would pass for a lag"
    return None


def _first_is_a_reading(y: np.ndarray) -> bool:
    """Whether a first value has about as many digits as the next few, unlike a known inoculum."""

    def last_place(value: float) -> float:
        return float(decimal.Decimal(repr(value)).normalize().as_tuple().exponent)

    for first, *rest in y[:, : 1 + _NEXT_FEW].swapaxes(1, 2).reshape(y[:, 0].size, -1).tolist():
        later = [last_place(value) for value in rest if np.isfinite(value)]
        if later and 0 < abs(first) < np.inf and last_place(first) < min(later) + _ROUNDER:
            return True
    return False


def _waits(family: Family, series: Series) -> bool:
    """Whether nothing moves at the first time, though something does later, as with a lag."""
    if is_discrete(family.example) or not depends_on_time(flow_of(family.example)):
        return False
    n, times = len(family.example.states), np.unique(series.times)
    x = jnp.asarray(_generic(n))
    for flow in map(flow_of, _variants(family)):
        moves = np.asarray(jax.vmap(lambda t, flow=flow: field(flow, t, x))(times)).any(axis=1)
        if moves.any() and not moves[0]:
            return True
    return False


def _never_negative(series: Series, family: Family, kind: str) -> np.ndarray:
    """The states that are declared so, and those that cannot cross zero and only dip under it.

    A user's equations for growth seldom declare it. They are only tried where the data reach zero.
    """
    positive = kinds(space_of(family.example)) != Kind.REAL
    for k, i in enumerate(series.outputs if kind == "counts" else ()):
        y = series.values[..., k]
        if positive[i] or not (y <= 0).any():
            continue
        lies_below = ((y < 0).any(axis=1) & ~(y >= 0).any(axis=1)).any()
        if not lies_below and -np.nanmin(y) < BLANK_SHARE * np.nanmax(y):
            positive[i] = not _could_be_fed(family, series, i)
    return positive


def origins(read: Series, family: Family, kind: str, options: Options, free: np.ndarray) -> Origins:
    """Work out the starts. `free` marks the states whose start is estimated."""
    model, series = family.example, in_model_units(family, read)
    positive = _never_negative(series, family, kind)
    states = _states_seen(series, model, kind)
    absent, notes = _absent(series, model, kind)
    estimated = free & ~absent
    targets = read.values.copy()
    if callable(options.x0):
        if free.any():
            raise InputError("`x0` is a function, so free the parameters that it reads, not 'x0'.")
        with user_code("The function `x0(model)`"):
            checked_state(model, options.x0(model))
        x0 = 1.0 * ~absent
    elif options.x0 is not None:
        x0 = _given(options.x0, model, len(series.labels))
        if np.ndim(options.x0) == 2:  # A row for each series overrules an empty column.
            absent, estimated, notes = absent & (x0 == 0), free & ~(absent & (x0 == 0)), []
        x0 = np.where(absent, 0, x0)
    else:
        guess = _guess(series, states, model, kind, positive)
        x0 = np.where(absent, 0, np.where(free, guess, states[:, 0]))
        _check_known(x0, series, model, kind)
        # A value that serves as the start is met exactly, so it is no residual.
        if not free.any():
            targets[:, 0] = np.nan
            notes.append(
                "The first row was taken as the exact start. If it is as noisy as the others, the "
                "intervals are too narrow: add 'x0' to `free`."
            )
        elif kind == "counts":
            targets[:, 0, ~free[series.outputs]] = np.nan
    if options.x0 is not None and options.t0 is None and series.times[:, 0].any():
        notes.append(
            f"`x0` was taken to hold at each series' first time, such as "
            f"{series.times[:, 0].max():g}. `t0=` sets another time."
        )
    if not callable(options.x0):
        _complete(x0, estimated, model)
    if kind in ("counts", "frequencies") and options.blank is None:
        _drop_certain_zeros(targets, (x0 == 0) & ~estimated, series, model)
    states[(states < 0) & positive] = np.nan  # Such noise is no place from which to go on.
    return Origins(x0=x0, free=estimated, states=states, targets=targets, notes=notes)


def _states_seen(series: Series, model: Model, kind: str) -> np.ndarray:
    states = np.full((*series.times.shape, len(model.states)), np.nan)
    if kind == "counts" or (kind == "frequencies" and on_simplex(model)):
        states[..., series.outputs] = _shares(series, model) if kind != "counts" else series.values
    states[(states < 0) & (kinds(space_of(model)) != Kind.REAL)] = np.nan
    for name, part in blocks(space_of(model)):
        block = states[..., part]
        unseen = np.isnan(block).all(axis=1, keepdims=True)
        if name == Kind.SIMPLEX:  # One share that was not measured follows from the others.
            alone = unseen & (unseen.sum(axis=-1, keepdims=True) == 1)
            rest = 1 - np.where(unseen, 0, block).sum(axis=-1, keepdims=True)
            states[..., part] = np.where(alone, np.maximum(rest, 0), block)
    return states


def _shares(series: Series, model: Model) -> np.ndarray:
    if len(series.outputs) < len(model.states):
        return series.values
    return series.values / np.maximum(np.nansum(series.values, axis=-1, keepdims=True), 1)


def _absent(series: Series, model: Model, kind: str) -> tuple[np.ndarray, list[str]]:
    """The types that a series has none of: their column is empty there, or all zero."""
    absent = np.zeros((len(series.labels), len(model.states)), bool)
    if kind not in ("counts", "frequencies"):
        return absent, []
    blank = np.isnan(series.values).all(axis=1)
    if blank.all(axis=0).any():
        raise InputError(
            f"Column {series.columns[blank.all(axis=0).argmax()]!r} has no values. If that state "
            "was not measured, leave it out of `columns=`; if it was absent, write 0."
        )
    zero = ~blank & ~np.nan_to_num(series.values).any(axis=1)
    blank &= kinds(space_of(model))[series.outputs] != Kind.REAL
    absent[:, series.outputs] = blank | zero
    return absent, [
        f"Series {series.labels[s]!r} has no values of {series.columns[k]!r}, so it starts with "
        "none. If they were only not measured, give `x0` a row for each series."
        for s, k in np.argwhere(blank)[:1]
    ]


def _given(x0: object, model: Model, count: int) -> np.ndarray:
    array = np.asarray(floats("x0", x0))
    if array.ndim == 2 and len(array) != count:
        raise InputError(f"`x0` has {len(array)} rows for {count} series. Give one for each.")
    rows = array if array.ndim == 2 else [array] * count
    return np.array([checked_state(model, row) for row in rows])


def _guess(
    series: Series, states: np.ndarray, model: Model, kind: str, positive: np.ndarray
) -> np.ndarray:
    """A first guess at a start that is estimated: the earliest value that can serve."""
    n = len(model.states)
    if kind == "frequencies" and not on_simplex(model):
        states = states.copy()
        states[..., series.outputs] = _shares(series, model) / 2
    usable = np.isfinite(states) & ((states > 0) | ~positive)
    earliest = np.take_along_axis(states, usable.argmax(axis=1)[:, None], axis=1)[:, 0]
    size = np.nanmean(abs(series.values[:, :2])) if np.isfinite(series.values[:, :2]).any() else 1
    # A state that is never seen gets an even part of the first values, or of half its space.
    bounded = bounded_above(space_of(model))
    unseen = np.where(bounded, 0.5 / n, (size or 1) / n if kind in ("counts", "total") else 1 / n)
    return np.where(usable.any(axis=1), earliest, unseen)


def _check_known(x0: np.ndarray, series: Series, model: Model, kind: str) -> None:
    if np.isnan(x0).any():
        s, i = np.argwhere(np.isnan(x0))[0]
        raise InputError(
            f"The data do not give the start of {model.states[i]!r} at time "
            f"{series.times[s, 0]:g} in series {series.labels[s]!r}. Give `x0=`, or add 'x0' to "
            "`free` to estimate it."
        )


def _complete(x0: np.ndarray, estimated: np.ndarray, model: Model) -> None:
    """Make each simplex sum to 1, in place. One share of it follows from those estimated."""
    for row, free in zip(x0, estimated, strict=True):
        simplices = [part for name, part in blocks(space_of(model)) if name == Kind.SIMPLEX]
        for part in simplices:
            row[part] /= row[part].sum() or 1
        check_state(space_of(model), model.states, "the start", row)
        for part in simplices:
            if free[part].any():
                # A held share if there is one, else the largest, which can best take up a change.
                held = ~free[part] & (row[part] > 0)
                rest = part.start + np.argmax(row[part] * held if held.any() else row[part])
                row[rest], free[rest] = REST, False


def _drop_certain_zeros(
    targets: np.ndarray, empty: np.ndarray, series: Series, model: Model
) -> None:
    """A type that starts at zero and that nothing feeds stays there: its zeros tell nothing."""
    for k, i in enumerate(series.outputs):
        if not empty[:, i].any() or _is_fed(model, series.times[0, :1], i):
            continue
        grown = np.zeros(targets.shape, bool)
        grown[empty[:, i], :, k] = targets[empty[:, i], :, k] > 0
        if not grown.any():
            targets[empty[:, i], :, k] = np.nan
        elif (targets[empty[:, i], :, k] < 0).any():
            continue  # It is noise about a blank.
        elif has_per_capita(model) and not events_of(model):
            # Only then is it certain. `_is_fed` looks at one state, one time and the guess.
            raise InputError(
                f"{series.where(grown)}, but starts at 0, where this model keeps it. "
                "Add 'x0' to `free` to estimate the start, or give it with `x0=`."
            )


def _could_be_fed(family: Family, series: Series, i: int) -> bool:
    """Whether state `i` leaves zero at any time of the data, with no parameter switched off."""
    return any(_is_fed(model, np.unique(series.times), i) for model in _variants(family))


def _generic(n: int) -> np.ndarray:
    """A state at which no terms cancel because its entries are round or equal."""
    return 1 / np.sqrt(2 + np.arange(n)) / n


def _variants(family: Family) -> Iterator[Model]:
    """The model as guessed, and with each parameter that is guessed to be 0 switched on."""
    yield family.example
    if not family.values.all():
        yield family.traced(jnp.asarray(np.where(family.values == 0, _SWITCHED_ON, family.values)))


def _is_fed(model: Any, times: np.ndarray, i: int) -> bool:
    """Whether state `i` leaves zero at any of these times, when the others are present."""
    n, flow = len(model.states), flow_of(model)
    x = jnp.asarray(np.where(np.arange(n) == i, 0, _generic(n)))

    def moves(after: Any) -> bool:
        return bool(np.asarray(jax.vmap(after)(times))[:, i].any())

    if is_discrete(model):
        return moves(lambda t: next_state(model, t, x))
    if any(moves(lambda t, e=event: model._after(e, t, x)) for event in events_of(model)):
        return True
    return not has_per_capita(flow) and moves(lambda t: field(flow, t, x))
