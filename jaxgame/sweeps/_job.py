"""A sweep made ready: the results at any points of its grid."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.common._placement import Workload, on_host
from jaxgame.common._status import Status
from jaxgame.lanes._devices import out_of_memory
from jaxgame.measures._combined import Part, combined_plan, status_names
from jaxgame.measures._measure import Batch, Results, Settings, Variable, blank, in_pieces
from jaxgame.measures._ways import ways_for
from jaxgame.sweeps._grid import Grid
from jaxgame.sweeps._points import Points, why_invalid
from jaxgame.sweeps._trials import tried

_COMPUTED = Variable(dtype=bool, missing=False)


class Job:
    """Model, grid and measure together. `strides` are those of a refined sweep's coarse grid."""

    def __init__(
        self,
        model: Any,
        grid: Grid,
        x0: Any,
        parts: list[Part],
        settings: Settings,
        strides: tuple[int, ...] | None = None,
        *,
        for_store: bool = False,
    ):
        self.model, self.grid, self.x0 = model, grid, x0
        with on_host():  # A cluster's worker comes here through no public function.
            self.points = Points(model, grid, x0, settings.seed)
            settings = dataclasses.replace(settings, ways=ways_for(self.points.model, grid.size))
            self.parts = [tried(part, self.points, settings, for_store) for part in parts]
            self.plan = combined_plan(self.parts, self.points.model, self.points.x0, settings)
        self.settings, self.strides = settings, strides
        self.workload = Workload(grid.size, used=self.plan.log.devices)
        self.variables = dict(self.plan.variables)
        if strides and self.variables.setdefault("computed", _COMPUTED) is not _COMPUTED:
            raise InputError("`refine` adds a result named 'computed'. Rename the measure's.")
        self.width = sum(
            math.prod(v.shape) * np.dtype(v.dtype).itemsize for v in self.variables.values()
        )
        """The bytes that one point's results take."""
        self._fits: int | None = None

    @property
    def random(self) -> list[str]:
        """Which of "model", "x0" and "measure" differ from draw to draw."""
        return [*self.points.random, "measure"] if self.plan.random else self.points.random

    def empty(self, count: int) -> Results:
        """Room for the results of `count` points."""
        return {name: np.empty((count, *v.shape), v.dtype) for name, v in self.variables.items()}

    def compute(self, index: np.ndarray) -> Results:
        """Every variable at the given places in the flattened grid."""
        with on_host():
            results = self._measured(self.points.batch(index))
        return results | {"computed": np.ones(len(index), bool)} if self.strides else results

    def _measured(self, batch: Batch) -> Results:
        valid = self.points.valid(batch)
        if valid.all():
            return self._run(batch)
        first = batch.take(np.flatnonzero(~valid)[:1])
        self.plan.log.fault(Status.INVALID.name, int(first.index[0]), why_invalid(first))
        results = blank(self.variables, len(batch))
        for name in status_names(self.parts):
            results[name][...] = Status.INVALID
        if len(rows := np.flatnonzero(valid)):
            for name, values in self._run(batch.take(rows)).items():
                results[name][rows] = values
        return results

    def _run(self, batch: Batch) -> Results:
        """Run valid points, fewer at a time from the moment that memory runs out."""
        while self._fits is None or len(batch) <= self._fits:
            try:
                self.workload.in_hand = len(batch)
                with on_host(self.workload):
                    results = self.plan.run(batch)
                self.workload.done += len(batch)
                return {
                    name: np.asarray(results[name], v.dtype)
                    for name, v in self.plan.variables.items()
                }
            except (MemoryError, RuntimeError) as error:
                if len(batch) == 1 or not out_of_memory(error):
                    raise
                self._fits = len(batch) // 2
        return in_pieces(self._run, batch, self._fits)
