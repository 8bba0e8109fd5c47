"""Records that repeat a time in one series: replicates, a clock that starts again, or a fault."""

import numpy as np
import pandas as pd

from jaxgame.common._errors import InputError
from jaxgame.data._findings import Findings


def replicate_numbers(
    identity: list[pd.Series], replicates: bool, rows: pd.Index, advice: str
) -> pd.Series | None:
    """Each record's number among those that agree in all of `identity`, if any do.

    Args:
        identity: The labels, the time and, in a long table, the state.
        replicates: Whether the user has said that such records are replicates.
        rows: Each record's row in the file.
        advice: For the error, what else would tell them apart.
    """
    groups = identity[0].groupby([part.to_numpy() for part in identity], sort=False)
    # A record that lacks a label has been reported for that already.
    count = groups.cumcount() * np.all([part.to_numpy() != "" for part in identity], axis=0)
    if not count.any():
        return None
    if replicates:
        return (count + 1).astype(str)
    group = groups.ngroup().to_numpy()
    at = np.flatnonzero(group == group[count > 0][0])[:2]
    first, second = rows[at]
    which = f"Rows {first} and {second} have" if first != second else f"Row {first} has twice"
    shared = ", ".join(f"{part.name} {part.iloc[at[0]]}"[:60] for part in identity)
    raise InputError(
        f"{which} the same time in one series ({shared}). {advice} "
        "If they are replicates, pass `replicates=True`."
    )


def check_clock(hours: pd.Series, series: list[pd.Series], findings: Findings) -> None:
    """A time of day that passes midnight would be sorted to the start, so refuse it."""
    if hours.max() >= 24:
        return
    steps = hours.groupby([part.to_numpy() for part in series] or np.zeros(len(hours))).diff()
    forward, back = steps[steps > 0], steps[steps < 0]
    # In rows that are merely out of order, steps back are common and of any size.
    if len(forward) >= 2 * len(back) > 0 and (back + 24 <= 2 * forward.median()).all():
        findings.faults.append(
            "The times start again after 24 hours. Write them with their dates, or as the time "
            "since the start, such as 25:30:00 (in Excel, the format [h]:mm:ss). If replicates "
            "follow one another, pass `replicates=True`."
        )
