"""The settings of a solve, which `simulate` and the measures share: their checks and defaults."""

from typing import Any

import numpy as np

from jaxgame.common._arguments import check_setting
from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.models._ranges import NONNEGATIVE, Range

MAX_STEPS = 1_000_000
# The explicit solver is asked after this many steps whether the problem is stiff. A run that is not
# starts again with a larger budget, so a smaller number would repeat more ordinary runs.
TRIAL_STEPS = 4096


def check_tolerances(rtol: Any, atol: Any, dtype: Any) -> tuple[Any, Any]:
    """The tolerances to use: the defaults for this precision, and NaN for an `atol` not given."""
    # No step can meet a tolerance under about 4 eps.
    least, default = (1e-15, 1e-8) if np.dtype(dtype) == np.float64 else (5e-7, 1e-5)
    rtol = check_setting("rtol", default if rtol is None else rtol, Range(least, 0.1))
    atol = floats("atol", np.nan) if atol is None else check_setting("atol", atol, NONNEGATIVE)
    return rtol, atol


def check_generations(name: str, value: Any) -> None:
    """Refuse a time for a map that is not whole."""
    if not is_traced(value) and np.any(np.asarray(value) % 1):
        raise InputError(f"A map's time counts generations, so `{name}` must be whole.")
