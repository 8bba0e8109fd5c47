"""From places in a grid to models and starts, and which of them are valid."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.lanes._points import distinct, point_at
from jaxgame.measures._draws import tickets
from jaxgame.measures._measure import Batch
from jaxgame.models._model import in_shape, space_of
from jaxgame.models._parameters import (
    check_parameters,
    is_start,
    meets_constraints,
    parameters,
    ranges,
)
from jaxgame.models._space import check_state, contains
from jaxgame.sweeps._grid import Grid
from jaxgame.sweeps._models import as_models
from jaxgame.sweeps._starts import Starts

# The most points to look through for a valid one (about a second's work), and how many at a time.
_SEARCH, _BLOCK = 2**20, 4096


class Points:
    """The model and the start at any point of a grid, made on demand.

    `model` and `x0` are those of one valid point.
    """

    def __init__(self, model: Any, grid: Grid, x0: Any, seed: int = 0):
        self.grid, self._seed = grid, seed
        has_draws = grid.draws is not None
        columns = {name: column.values for name, column in grid.columns.items()}
        starts = {name: columns.pop(name) for name in list(columns) if is_start(name)}
        self._models = as_models(model, columns, has_draws)
        template = self._models.template
        has_start = bool(starts) or x0 is not None
        self._starts = Starts(template, x0, starts, has_draws) if has_start else None
        makers = {"model": self._models, "x0": self._starts}
        self.random = [name for name, maker in makers.items() if maker and maker.random]
        """Which of "model" and "x0" differ from draw to draw."""
        self.code = self._models.code | (self._starts.code if self._starts else {})
        """A hash of each user's function that makes points."""
        self._space = space_of(template)
        self._ranges = ranges(template)
        example = self._example()
        self.model, self.x0 = point_at((example.model, example.x0), 0)
        self.example_index = int(example.index[0])
        self.width = sum(
            a.nbytes for a in jax.tree.leaves((self.model, self.x0)) if eqx.is_array(a)
        )
        """The bytes that one point's inputs take."""

    def batch(self, index: np.ndarray) -> Batch:
        """The given points, valid or not."""
        values, draw = self.grid.values(index), self.grid.draw(index)
        own = tickets(self._seed, draw) if self.random and draw is not None else None
        models = self._models(values, len(index), own)
        x0 = None if self._starts is None else self._starts(models, values, len(index), own)
        return Batch(models, x0, index, draw)

    def valid(self, batch: Batch) -> np.ndarray:
        """Whether each point's parameters and start lie in the model's range."""
        valid = np.ones(len(batch), bool)
        for name, value in parameters(batch.model).items():
            inside = self._ranges[name].contains(distinct(value))
            if not inside.all():  # A reduction along short axes is slow, and seldom needed.
                valid &= inside.reshape(len(inside), -1).all(axis=1)
        with np.errstate(all="ignore"):
            valid &= np.asarray(meets_constraints(batch.model, leading_axes=1))
            if batch.x0 is not None:
                valid &= contains(self._space, np.asfortranarray(distinct(batch.x0)))
        return valid

    def _example(self) -> Batch:
        """One valid point. A grid that has none is the user's mistake."""
        size = self.grid.size
        first = self.batch(np.zeros(1, np.int64))
        if self.valid(first)[0]:
            return first
        random = np.random.default_rng(0)
        for start in range(0, min(size, _SEARCH), _BLOCK):
            index = np.arange(start, min(start + _BLOCK, size))
            batch = self.batch(index if size <= _SEARCH else random.integers(size, size=_BLOCK))
            if len(rows := np.flatnonzero(self.valid(batch))):
                return batch.take(rows[:1])
        tried = "" if size <= _SEARCH else f" among {_SEARCH:,} taken at random"
        raise InputError(
            f"No point of the grid is valid{tried}. At the first, {why_invalid(first)}"
        )


def why_invalid(batch: Batch) -> str:
    """What is wrong with the first point of the batch."""
    model, x0 = point_at((batch.model, batch.x0), 0)
    try:
        check_parameters(model)
        if x0 is not None:
            check_state(space_of(model), model.states, "x0", in_shape(model, x0))
    except InputError as error:
        return str(error)
    return "the parameters do not suit each other."
