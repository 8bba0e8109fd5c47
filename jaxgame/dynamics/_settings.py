"""The settings of a solve, which `simulate` and the measures share: their checks and defaults."""

from typing import Any

import numpy as np

from jaxgame.common._arguments import check_setting
from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.models._ranges import NONNEGATIVE, Range

MAX_STEPS = 1_000_000
# The explicit solver is asked after this many steps whether the problem is stiff.
TRIAL_STEPS = 4096


def check_tolerances(rtol: Any, atol: Any, dtype: Any) -> tuple[Any, Any]:
    """The tolerances to use: the defaults for this precision, and NaN for an `atol` not given."""
    double = np.dtype(dtype) == np.float64
    allowed = Range(1e-15 if double else 5e-7, 0.1)
    rtol = check_setting("rtol", (1e-8 if double else 1e-5) if rtol is None else rtol, allowed)
    atol = floats("atol", np.nan) if atol is None else check_setting("atol", atol, NONNEGATIVE)
    return rtol, atol


def check_generations(name: str, value: Any) -> None:
    if not is_traced(value) and np.any(np.asarray(value) % 1):
        raise InputError(f"A map's time counts generations, so `{name}` must be whole.")
