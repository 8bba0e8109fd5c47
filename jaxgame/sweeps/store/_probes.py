"""The values of a sweep's code at fixed points, which are part of the store's format.

Stores hold these values, so no number here may change. That is why this file spreads states over
a space in its own way, and not by `models/_space.from_unit_cube`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.measures._vectorised import Vectorised
from jaxgame.models._model import Model, size_of, space_of
from jaxgame.models._parameters import parameters
from jaxgame.models._space import Space, blocks
from jaxgame.models._traits import defining_values
from jaxgame.sweeps._job import Job

_PROBES = 256
_PROBE_COLUMNS = 16
_TIMING = ("forcing_period", "max_step", "settle_after")


def spread(rows: int, columns: int) -> np.ndarray:
    """Numbers spread over [0, 1). Unlike NumPy's generators, they are the same in every release."""
    return np.arange(1, rows + 1)[:, None] * np.sqrt(np.arange(columns) + 1.7) % 1


def _states(space: Space, numbers: np.ndarray, x0: np.ndarray | None) -> np.ndarray:
    """States over six decades, and every other one within a decade of the start."""
    x = 10 ** (6 * numbers - 3)
    if x0 is not None:
        x[::2] = np.where(x0[::2] == 0, 1, np.abs(x0[::2])) * 10 ** (2 * numbers[::2] - 1)
    for kind, part in blocks(space):
        if kind == "real":
            x[:, part] *= np.where(numbers[:, part] * 1000 % 1 < 0.3, -1, 1)
        elif kind != "nonnegative":
            x[:, part] /= x[:, part].sum(axis=1, keepdims=True) + (kind != "simplex")
    return x


def _columns(arrays: list[Any]) -> np.ndarray:
    """Each probe's numbers as a row, with a wide row folded by weights into a few columns."""
    rows = [np.asarray(a, float).reshape(_PROBES, -1) for a in arrays if eqx.is_array(a)]
    table = np.hstack([np.zeros((_PROBES, 0)), *rows])
    if table.shape[1] <= _PROBE_COLUMNS:
        return table
    weighted = np.nan_to_num(table) * (1 + spread(table.shape[1], 1).T)
    return np.stack([weighted[:, i::_PROBE_COLUMNS].sum(1) for i in range(_PROBE_COLUMNS)], 1)


def probe_values(job: Job) -> dict[str, np.ndarray]:
    """The values of the model's equations, and of any builder and `x0` function."""
    numbers = spread(_PROBES, size_of(job.points.model) + 2)
    batch = job.points.batch((numbers[:, 0] * job.grid.size).astype(np.int64))
    t = 10 ** (4 * numbers[:, 1] - 1)
    x = _states(space_of(job.points.model), numbers[:, 2:], batch.x0)

    def equations(point: tuple[Model, Any, Any]) -> list[Any]:
        model, t, x = point
        values = defining_values(model, t, x)
        timing = [getattr(model, name, None) for name in _TIMING]
        return [jnp.asarray(leaf, float) for leaf in jax.tree.leaves([values, timing])]

    compiled = Vectorised("The model", equations, (job.points.model, t[0, ...], x[0]))
    probes = {"model": _columns(compiled((batch.model, t, x), _PROBES))}
    if not isinstance(job.model, Model):
        probes["builder function"] = _columns(list(parameters(batch.model).values()))
    if callable(job.x0):
        probes["function x0"] = _columns([batch.x0])
    return probes
