"""Data, predictions and residuals side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxgame.data._layout import is_label_name
from jaxgame.data._replicates import VALUE
from jaxgame.data._values import as_text
from jaxgame.fitting.problem._problem import FitProblem
from jaxgame.fitting.uncertainty._optimum import Optimum

VARIABLES = ("observed", "predicted", "residual")


def as_fitted(
    series: list[str],
    columns: list[str],
    times: Any,
    time_label: str,
    labels: Mapping[str, Any],
    value_label: str | None = None,
    **values: Any,
) -> xr.Dataset:
    """The variables over (series, row, column). Each series has its own times."""
    time = ("series", "row"), np.asarray(times, float), {"long_name": time_label}
    return xr.Dataset(
        {k: (("series", "row", "column"), np.asarray(values[k], float)) for k in VARIABLES},
        {"series": series, "column": columns, "time": time}
        | {
            name: ("series", np.asarray(v, None if _is_text(v) else float))
            for name, v in labels.items()
        },
        {} if value_label is None else {"value_label": value_label},
    )


def _value_label(problem: FitProblem) -> str | None:
    """What was measured, with its unit, if that says more than the columns' names."""
    columns = problem.series.columns
    name = columns[0] if len(columns) == 1 else "measured value"
    label = name
    if name == VALUE and problem.kind == "counts":  # The file did not say what the wells hold.
        label = problem.family.example.states[problem.series.outputs[0]]
    units = {problem.data[column].attrs.get("units") for column in columns}
    if problem.kind != "frequencies" and len(units) == 1 and None not in units:
        label += f" ({units.pop()})"
    return None if label == name else label


def _is_text(values: Any) -> bool:
    return isinstance(values[0], str)


def fitted_values(optimum: Optimum, labels: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The fit at the data's times. A residual is the data less the model, as the loss weighs it."""
    problem, series = optimum.problem, optimum.problem.series
    real = np.arange(series.times.shape[1]) <= series.lengths[:, None]
    observed = series.values
    if problem.options.loss == "multinomial":
        observed = observed / np.maximum(np.nansum(observed, axis=-1, keepdims=True), 1)
    with np.errstate(all="ignore"):
        residual = -problem.noise.working(optimum.predicted, problem.targets)[0]
    residual[~problem.noise.measured(problem.targets)] = np.nan
    # A replicate's label that only repeats the series' names adds nothing.
    kept = {
        name: values
        for name, values in labels.items()
        if name not in (*VARIABLES, "row", "column")
        and not (is_label_name(name) and list(map(as_text, values.tolist())) == series.labels)
    }
    attrs = problem.data["time"].attrs
    label = str(attrs.get("long_name", "time"))
    if "origin" in attrs:
        label = f"days since {str(attrs['origin']).removesuffix('T00:00:00')}"
    elif "units" in attrs:
        label += f" ({attrs['units']})"
    return as_fitted(
        series.labels,
        series.columns,
        np.where(real, series.times, np.nan),
        label,
        kept,
        _value_label(problem),
        observed=observed,
        predicted=np.where(real[..., None], optimum.predicted, np.nan),
        residual=residual,
    )
