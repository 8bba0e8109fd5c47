"""The points of a sweep: a spec's [axes] table, or a file that it names."""

import math
from typing import TYPE_CHECKING, Any

from jaxgame.cli._spec import Spec, check_keys
from jaxgame.common._errors import InputError, unknown

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

# A mistyped `points` must not fill the memory. These bound the axes, not their product.
MAX_AXES = 16
MAX_VALUES = 10**7
_SCALES = ("linear", "log")


def read_axes(spec: Spec) -> dict[str, "np.ndarray"]:
    """Each axis's values, in the order written."""
    table = spec.table("axes")
    if not table:
        raise InputError(
            f"{spec.path} needs an [axes] table, with a line such as "
            "r2 = { start = 1, stop = 8, points = 100 }."
        )
    if len(table) > MAX_AXES:
        raise InputError(f"[axes] has {len(table):,} axes; a spec may have {MAX_AXES}.")
    axes: dict[str, np.ndarray] = {}
    for name, value in table.items():
        room = MAX_VALUES - sum(map(len, axes.values()))
        axes[name] = read_values(f"the axis {name!r:.80}", value, room)
    return axes


def read_points(spec: Spec, name: Any) -> "pd.DataFrame":
    """A CSV file with a column for each parameter and a row for each point."""
    import pandas as pd

    if spec.table("axes"):
        raise InputError("Give either [axes] or a file of `points`, not both.")
    path = spec.file(name)
    try:
        # The names are read apart, since pandas would rename one that is repeated.
        names = pd.read_csv(path, header=None, nrows=1, dtype=str, keep_default_na=False).iloc[0]
        points = pd.read_csv(path, header=None, skiprows=1, float_precision="round_trip")
        points.columns = [name.strip() for name in names]
    except ValueError as error:
        raise InputError(
            f"{path} must be CSV with the parameters' names in its first row, and then a value "
            f"for each in every row: {str(error).strip():.200}."
        ) from None
    return points


def read_values(where: str, value: Any, room: int = MAX_VALUES) -> "np.ndarray":
    """The numbers that a list, or a table of `start`, `stop`, `points` and `scale`, stands for."""
    import numpy as np

    if isinstance(value, list) and _all_numbers(value):
        try:
            return np.array(value)
        except ValueError:
            raise InputError(f"The arrays in {where} must all have one shape.") from None
    if not isinstance(value, dict):
        raise InputError(
            f"Give {where} as a list of numbers, or as {{ start = 1, stop = 8, points = 100 }}; "
            f"got {value!r:.80}."
        )
    check_keys(where, value, ("start", "stop", "points"), ("scale",))
    start, stop, points = (_number(where, key, value[key]) for key in ("start", "stop", "points"))
    if points % 1 or points < 1:
        raise InputError(f"`points` of {where} must be a whole number from 1 up; got {points:g}.")
    if points > room:
        raise InputError(
            f"`points` of {where} is too large: a spec's axes may hold {MAX_VALUES:,} values "
            "between them."
        )
    scale = value.get("scale", "linear")
    if scale not in _SCALES:
        raise unknown("scale", str(scale)[:80], _SCALES)
    if scale == "log" and min(start, stop) <= 0:
        raise InputError(f"On a log scale, `start` and `stop` of {where} must be above 0.")
    with np.errstate(all="ignore"):
        values = (np.geomspace if scale == "log" else np.linspace)(start, stop, int(points))
    if not np.isfinite(values).all():
        raise InputError(f"The range of {where} is too wide to compute with.")
    return values


def _all_numbers(value: Any) -> bool:
    """Whether nested lists hold only numbers. `isinstance` would let `true` pass as an integer."""
    return all(map(_all_numbers, value)) if isinstance(value, list) else type(value) in (int, float)


def _number(where: str, key: str, value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise InputError(f"`{key}` of {where} must be a finite number; got {value!r:.80}.")
    return float(value)
