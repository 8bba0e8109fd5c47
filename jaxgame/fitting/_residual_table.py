"""Data, predictions and residuals side by side."""

from typing import Any

import numpy as np
import xarray as xr

from jaxgame.fitting.uncertainty._optimum import Optimum

VARIABLES = ("observed", "predicted", "residual")


def as_fitted(
    series: list[str], columns: list[str], times: Any, time_label: str, **values: Any
) -> xr.Dataset:
    """The variables over (series, row, column). Each series has its own times."""
    time = ("series", "row"), np.asarray(times, float), {"long_name": time_label}
    return xr.Dataset(
        {k: (("series", "row", "column"), np.asarray(values[k], float)) for k in VARIABLES},
        {"series": series, "column": columns, "time": time},
    )


def fitted_values(optimum: Optimum) -> xr.Dataset:
    """The fit at the data's times. A residual is the data less the model, as the loss weighs it."""
    problem, series = optimum.problem, optimum.problem.series
    real = np.arange(series.times.shape[1]) <= series.lengths[:, None]
    observed = series.values
    if problem.options.loss == "multinomial":
        observed = observed / np.maximum(np.nansum(observed, axis=-1, keepdims=True), 1)
    with np.errstate(all="ignore"):
        residual = -problem.noise.working(optimum.predicted, problem.targets)[0]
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
        observed=observed,
        predicted=np.where(real[..., None], optimum.predicted, np.nan),
        residual=residual,
    )
