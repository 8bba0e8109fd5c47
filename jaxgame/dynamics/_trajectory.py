"""The result of `simulate`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int8

from jaxgame.common._arrays import is_traced
from jaxgame.common._display import Block, Table, Verbatim
from jaxgame.common._labelled import (
    SUMMARY,
    Labelled,
    Variables,
    labelled,
    require_values,
    status_variable,
)
from jaxgame.common._status import Status

if TYPE_CHECKING:
    import xarray as xr


class Trajectory(Labelled, eqx.Module):
    """What `simulate` returns.

    Attributes:
        t: The times.
        x: The states, as (time, state), or (time, *cells, state) for `Patches` and `Spatial`. NaN
            after a failure, or after an event stopped the run.
        status: A `Status` code; 0 is success.
        states: The states' names.
        t_end: When the run ended: `t1`, unless it failed or an event stopped it.
        x_end: The state then, or NaN if it failed.
        event_time: For each event by name, when it first happened, or NaN.
        event_count: For each event by name, how often it happened.

    Examples:
        A population that doubles in each unit of time is stopped when it reaches 8.

        >>> growth = jg.ODE(lambda t, x, p: np.log(2) * x, "n", population=True)
        >>> full = jg.Event("full", when=lambda t, x, p: x[0] - 8, stop=True)
        >>> run = jg.simulate(jg.Hybrid(growth, [full]), [1], 5, ts=[1, 2, 4])
        >>> np.asarray(run.x[:, 0]).round(4).tolist()
        [2.0, 4.0, nan]
        >>> round(float(run.event_time["full"]), 4), round(float(run.x_end[0]), 4)
        (3.0, 8.0)
    """

    t: Float[Array, " time"]
    x: Float[Array, "time *cell state"]
    status: Int8[Array, ""]
    states: tuple[str, ...] = eqx.field(static=True)
    t_end: Float[Array, ""]
    x_end: Float[Array, "*cell state"]
    event_time: dict[str, Float[Array, ""]]
    event_count: dict[str, Float[Array, ""]]
    _cell_dims: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)

    def to_xarray(self) -> "xr.Dataset":
        """`x` by `time` and `state`, with the rest. Under `vmap` the first dimension is `run`.

        Runs that were kept at different times have those as `t`, and `time` counts them.
        """
        require_values(self)
        batch = np.ndim(self.status)
        runs = ["run"] if batch == 1 else [f"run{i}" for i in range(batch)]
        rows, cells = [*runs, "time", *self._cell_dims], np.shape(self.x_end)[batch:-1]
        coords: dict[str, Any] = {"state": self.states, "event": list(self.event_time)}
        coords |= dict(zip(self._cell_dims, map(range, cells), strict=True))
        times = np.reshape(np.asarray(self.t), (-1, np.shape(self.t)[-1]))
        variables: Variables = {}
        if (times == times[0]).all():
            coords["time"] = times[0]
        else:
            variables["t"] = ([*runs, "time"], self.t)
        variables |= {
            "x": ([*rows, "state"], self.x),
            "status": status_variable(runs, self.status),
            "t_end": (runs, self.t_end, SUMMARY),
            "x_end": ([*runs, *self._cell_dims, "state"], self.x_end, SUMMARY),
        }
        for name in ("event_time", "event_count") if self.event_time else ():
            values = [getattr(self, name)[event] for event in self.event_time]
            variables[name] = ([*runs, "event"], np.stack(values, -1), SUMMARY)
        return labelled("simulation", rows, variables, coords)

    def _blocks(self) -> Iterator[Block]:
        if is_traced(self) or not isinstance(self.x_end, jax.Array | np.ndarray):
            yield Verbatim(eqx.tree_pformat(self))  # There are only shapes to show.
            return
        status, end = np.asarray(self.status), np.asarray(self.x_end)
        if status.ndim:
            yield f"{status.size:,} runs at their ends{' over all cells' * bool(self._cell_dims)}"
            yield _spread(self.states, end)
            yield failures(status)
            return
        when = f"at t = {float(self.t_end):g}"
        if end.ndim == 1:
            rows = zip(self.states, end.tolist(), strict=True)
            yield Table(["state", when], list(rows)).abridged()
        else:
            yield f"{end[..., 0].size:,} cells {when}"
            yield _spread(self.states, end)
        if status:
            yield f"The run failed: {Status(int(status)).name}."
        events = [(k, int(n), float(self.event_time[k])) for k, n in self.event_count.items()]
        if events:
            yield ""
            yield Table(["event", "count", "first at"], events)


def _spread(states: tuple[str, ...], x: np.ndarray) -> Table:
    """Over cells or runs. It is NaN if a run failed, since the others need not be typical."""
    x = x.reshape(-1, len(states))
    rows = zip(states, x.mean(0).tolist(), x.min(0).tolist(), x.max(0).tolist(), strict=True)
    return Table(["state", "mean", "least", "greatest"], list(rows)).abridged()


def failures(status: np.ndarray) -> str:
    """How many runs stopped early and why, or nothing if none did."""
    codes, counts = np.unique(status[status != Status.OK], return_counts=True)
    named = [f"{count:,} {Status(code).name}" for code, count in zip(codes, counts, strict=True)]
    return f"Stopped early: {', '.join(named)}." if named else ""
