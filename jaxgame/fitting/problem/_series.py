"""The data as arrays: which column meets which output of the model, at which times."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxgame.common._errors import InputError
from jaxgame.common._text import printable
from jaxgame.data._table import find_column
from jaxgame.data._values import fold
from jaxgame.fitting.problem._options import Options


@dataclasses.dataclass(frozen=True)
class Series:
    """Each series on its own times. A short one repeats its last time, with NaN values."""

    labels: list[str]
    columns: list[str]
    outputs: list[int]
    """For each column, the model's output that it measures."""
    times: Float[np.ndarray, "series time"]
    values: Float[np.ndarray, "series time column"]
    inputs: Float[np.ndarray, "series time scheduled"]
    """Each scheduled parameter's value from each time until the next."""

    @property
    def lengths(self) -> np.ndarray:
        """Each series' number of intervals."""
        return (np.diff(self.times) > 0).sum(axis=1)

    def where(self, mask: np.ndarray) -> str:
        """The first marked value, in words."""
        s, t, k = np.argwhere(mask)[0]
        series = f" in series {self.labels[s]!r}" if len(self.labels) > 1 else ""
        value = "missing" if np.isnan(self.values[s, t, k]) else f"{self.values[s, t, k]:g}"
        return f"{self.columns[k]!r} is {value} at time {self.times[s, t]:g}{series}"


def as_dataset(data: Any) -> xr.Dataset:
    """A Dataset or a DataArray as numbers over (series, time), in order of time."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset("state") if "state" in data.dims else data.to_dataset(name=data.name)
    if "time" not in data.indexes or data["time"].dtype.kind not in "iuf":
        raise InputError("The data need a numeric coordinate `time`, as `jg.read_series` gives.")
    if extra := set(data.dims) - {"series", "time"}:
        raise InputError(f"The data have the dimensions {extra} besides `series` and `time`.")
    if not data.indexes["time"].is_unique or not np.isfinite(data["time"]).all():
        raise InputError("The data repeat a time or lack one. Give each replicate its own series.")
    data = data if "series" in data.dims else data.expand_dims("series")
    if not all(data.sizes.values()):
        raise InputError("The data are empty. Check how they were selected.")
    return data.sortby("time")


def match_columns(
    data: xr.Dataset, outputs: Sequence[str] | int, options: Options
) -> tuple[dict[int, str], list[str]]:
    """The column for each observed output, and notes. Outputs are states' names or a count."""
    names = [] if isinstance(outputs, int) else list(outputs)
    count = outputs if isinstance(outputs, int) else len(names)
    known = [str(c) for c in data.variables if c not in ("series", "time")]
    scheduled = [find_column(c, known) for c in options.schedule.values()]
    if isinstance(options.columns, Mapping):
        if not names:
            raise InputError("With this `observe`, give `columns` as a list.")
        pairs = [(find_column(s, names, "state"), c) for s, c in options.columns.items()]
        return dict(sorted((names.index(s), find_column(c, known)) for s, c in pairs)), []
    if options.columns is not None:
        columns = [find_column(c, known) for c in options.columns]
        spare = []
    else:
        columns = [str(c) for c in data.data_vars if c not in scheduled]
        spare = [c for c in known if c not in scheduled and c not in columns]

    def same(state: str) -> list[str]:
        near = [c for c in columns + spare if fold(c) == fold(state)]
        # States such as a and A differ only in case, so they must match exactly.
        twins = sum(fold(other) == fold(state) for other in names) > 1
        return [c for c in near if c == state] or ([] if twins else near)

    named = {i: same(state)[0] for i, state in enumerate(names) if len(same(state)) == 1}
    left = [c for c in columns if c not in named.values()]
    if named and (len(named) == count or not left):
        return named, [f"Columns that meet no state were left out: {left}."] if left else []
    if len(columns) == count and (not named or options.columns is not None):
        met = ", ".join(f"{s} = {c!r}" for s, c in zip(names, columns, strict=False))
        silent = options.columns is not None or len(names) < 2
        return dict(enumerate(columns)), [] if silent else [f"Columns met states in order: {met}."]
    if not names:
        raise InputError(
            f"The observation has {count} value(s), but the data have the columns {columns}. "
            "List the ones to fit, in order, in `columns=`."
        )
    hint = " If the total alone was measured, pass `observe='total'`." if len(columns) == 1 else ""
    raise InputError(
        f"Of the columns {columns!s:.300}, {left!s:.300} meet none of the states {names}. "
        f"Match them with `columns={{{names[-1]!r}: ...}}`, or name the model's states like them. "
        f"For a long table, give `jg.read_series` its `names=`.{hint}"
    )


def as_series(data: xr.Dataset, columns: Mapping[int, str], options: Options) -> Series:
    """The rows of each series, from its start to its last measurement."""
    known = [str(c) for c in data.variables]
    scheduled = [find_column(c, known) for c in options.schedule.values()]
    values, inputs = _stacked(data, list(columns.values())), _stacked(data, scheduled)
    times = data["time"].values.astype(float)
    labels = [printable(label) for label in data["series"].values]
    # A column that is constant in a series holds at any time, so tells nothing of its start.
    timed = np.array(["time" in data[c].dims for c in scheduled], bool)
    rows = []
    for label, y, u in zip(labels, values, inputs, strict=True):
        seen = np.isfinite(y).any(axis=1)
        if not seen.any():
            raise InputError(
                f"Series {label!r} has no values in {list(columns.values())}. Leave it out, as "
                f"with `data.drop_sel(series={label!r})`."
            )
        keep = (seen | np.isfinite(u[:, timed]).any(axis=1)) & (times <= times[seen][-1])
        rows.append(_from_start(label, times[keep], y[keep], u[keep], options.t0, scheduled))
    length = max(len(t) for t, _, _ in rows)

    def padded(part: int, **mode: Any) -> np.ndarray:
        arrays = [row[part] for row in rows]
        widths = [[(0, length - len(a))] + [(0, 0)] * (a.ndim - 1) for a in arrays]
        return np.stack([np.pad(a, w, **mode) for a, w in zip(arrays, widths, strict=True)])

    series = Series(
        labels=labels,
        columns=list(columns.values()),
        outputs=list(columns),
        times=padded(0, mode="edge"),
        values=padded(1, constant_values=np.nan),
        inputs=padded(2, mode="edge"),
    )
    if np.isinf(series.values).any():
        raise InputError(f"{series.where(np.isinf(series.values))}. Use NaN for a missing value.")
    return series


def _stacked(data: xr.Dataset, columns: list[str]) -> np.ndarray:
    stack = np.empty((data.sizes["series"], data.sizes["time"], len(columns)))
    for k, name in enumerate(columns):
        if data[name].dtype.kind not in "biuf":
            raise InputError(f"Column {name!r} holds text. Choose the numbers with `columns=`.")
        stack[..., k] = data[name].variable.set_dims(data.sizes).transpose("series", "time")
    return stack


def _from_start(
    label: str, t: np.ndarray, y: np.ndarray, u: np.ndarray, t0: float | None, scheduled: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One series from `t0` on, with each scheduled value held until the next."""
    if t0 is not None and np.isfinite(y[t < t0]).any():
        raise InputError(f"Series {label!r} has values before `t0`, {t0:g}. Select later times.")
    latest = np.maximum.accumulate(np.where(np.isfinite(u), np.arange(len(t))[:, None], 0))
    u = np.take_along_axis(u, latest, axis=0)
    if t0 is not None:
        at = int(np.searchsorted(t, t0))
        if t[at] > t0:
            t, y = np.insert(t, at, t0), np.insert(y, at, np.nan, axis=0)
            u = np.insert(u, at, u[max(at - 1, 0)], axis=0)
        t, y, u = t[at:], y[at:], u[at:]
    if not np.isfinite(u[0]).all():
        raise InputError(
            f"The schedule's column {scheduled[np.isfinite(u[0]).argmin()]!r} has no value at "
            f"time {t[0]:g}, where series {label!r} starts. Fill it in."
        )
    return t, y, u
