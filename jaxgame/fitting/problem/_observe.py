"""What is seen of the state, and the checks that the data suit it and the loss."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import trace
from jaxgame.common._user_code import user_code
from jaxgame.fitting.problem._losses import LOSSES
from jaxgame.fitting.problem._options import Options
from jaxgame.fitting.problem._series import Series
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import Kind, Space, kinds

Observer = Callable[[Model, Array], Any]
# Counts that a spreadsheet has computed may be this far from whole.
_NEARLY_WHOLE = 1e-6
# Frequencies that were rounded to two decimals may miss a sum of 1 by this much.
_ROUNDED_SHARES = 0.02
# A value below zero is noise about a blank if it is within this share of the largest value, or this
# many typical steps between successive values. Beyond both, it is rather a code such as -999.
BLANK_SHARE, _NOISE_STEPS = 0.2, 6
_OBSERVERS: dict[str, Observer] = {
    "counts": lambda model, x: x,
    "frequencies": lambda model, x: x / jnp.sum(x),
    "total": lambda model, x: jnp.sum(x),
}


def on_simplex(model: Model) -> bool:
    """Whether the whole state is one set of frequencies."""
    return space_of(model) == Space.simplex(len(model.states))


def kind_observed(model: Model, options: Options) -> str:
    """One of `OBSERVATIONS`, or "function"."""
    if callable(options.observe):
        return "function"
    if options.loss == "multinomial" or (on_simplex(model) and options.observe != "total"):
        if options.loss in ("poisson", "negative_binomial"):
            raise InputError("This model has frequencies only. Use `loss='multinomial'`.")
        return "frequencies"
    if options.observe == "frequencies" and LOSSES[options.loss].counts:
        raise InputError("For counts that give only frequencies, use `loss='multinomial'`.")
    return options.observe or "counts"


def observer(kind: str, options: Options) -> Observer:
    """The function from a model and a state to a vector of outputs."""
    function = options.observe if kind == "function" else _OBSERVERS[kind]
    return lambda model, x: jnp.ravel(jnp.asarray(function(model, x), float))


def outputs(model: Model, kind: str, options: Options) -> tuple[str, ...] | int:
    """The names of the outputs, or their number if they have none."""
    if kind in ("counts", "frequencies"):
        return tuple(model.states)
    with user_code("The function `observe(model, x)`"):
        traced = trace(observer(kind, options), model, np.zeros(len(model.states)))
    return traced.out_avals[0].shape[0]


def _signed_columns(series: Series, model: Model, kind: str) -> np.ndarray:
    """Which columns measure something that the model lets fall below zero."""
    signed = (kinds(space_of(model)) == Kind.REAL) & (kind in ("counts", "total"))
    if kind == "counts":
        return signed[series.outputs]
    return np.full(len(series.columns), signed.any() or kind == "function")


def negative_notes(series: Series, model: Model, kind: str, options: Options) -> list[str]:
    """Refuse values below zero that cannot be noise about a blank, and tell of those that can."""
    y = series.values
    signed = _signed_columns(series, model, kind)
    if options.loss != "squares" and (y < 0).any():
        raise InputError(
            f"{series.where(y < 0)}, but cannot be negative under the loss {options.loss!r}. If a "
            "blank was subtracted, use `loss='squares'`, or `detection_limit=` with 'log_squares'."
        )
    if not (negative := (y < 0) & ~signed).any():
        return []
    steps = np.ma.median(np.ma.masked_invalid(abs(np.diff(y, axis=1))), axis=(0, 1)).filled(0)
    reach = np.maximum(BLANK_SHARE * np.nan_to_num(y).max(axis=(0, 1)), _NOISE_STEPS * steps)
    if (far := negative & (-y > reach)).any() and options.blank is None:
        raise InputError(
            f"{series.where(far)}, but cannot be negative by so much. Empty the cell if it stands "
            "for a missing value. If too large a blank was subtracted, pass `blank=True`."
        )
    return [
        "Values below zero were fitted as noise about a blank. If one stands for a missing value, "
        "empty its cell."
    ]


def checked_values(series: Series, model: Model, kind: str, loss: str) -> Series:
    """The series, with counts turned to frequencies if that is what is compared."""
    y = series.values
    if LOSSES[loss].counts and (broken := abs(y - y.round()) > _NEARLY_WHOLE).any():
        raise InputError(
            f"{series.where(broken)}, but the loss {loss!r} needs whole counts. For densities, "
            "frequencies or means, use 'squares' or 'log_squares'."
        )
    if kind != "frequencies":
        return series
    if len(series.outputs) < len(model.states):
        if loss == "multinomial":
            raise InputError("The multinomial loss needs a column of counts for every state.")
        if (y > 1).any():
            raise InputError(
                f"{series.where(y > 1)}, but a frequency is at most 1. Divide it by the total, or "
                "give a column for every state."
            )
        return series
    # A column that a series lacks altogether is a type that is absent from it.
    gaps = np.isnan(y) & np.isfinite(y).any(axis=1, keepdims=True)
    total = np.nansum(y, axis=-1, keepdims=True)
    whole = ~gaps.any(axis=-1, keepdims=True) & (total > 0)
    if loss == "multinomial":
        return dataclasses.replace(series, values=np.where(whole, y, np.nan))
    # A row with a gap has no total, so it counts only if the values are frequencies already.
    are_shares = np.allclose(total[whole], 1, atol=_ROUNDED_SHARES)
    shares = np.where(whole, y / np.where(whole, total, 1), y if are_shares else np.nan)
    return dataclasses.replace(series, values=shares)
