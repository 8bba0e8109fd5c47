"""Populations in many places: the shape of their state, and how the places are joined.

A *cell* is a place of either kind: a patch of a network, or a square of a grid. Users see a state
as (*cells, state). Inside the package it is that array flattened, so a solver sees one vector, and
the states of one cell lie together. `model.states` names those of one cell, which are the *types*.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array

if TYPE_CHECKING:
    from jaxgame.models._model import Model


class Cells(NamedTuple):
    """How the cells are laid out."""

    shape: tuple[int, ...]
    is_grid: bool
    """Whether they are a line or a plane, and not a network."""
    periodic: bool = False

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes in a dataset."""
        if not self.is_grid:
            return ("patch",)
        return ("cell",) if len(self.shape) == 1 else ("row", "column")


class Coupling(NamedTuple):
    """The two parts of the equations: x_i' = f_i(x) + coefficients_i exchange(x_i)."""

    model: "Model"
    """The model within a cell, which gives f. Its `local` parameters are the first cell's."""
    local: Mapping[str, Array]
    """The whole parameters that differ between patches, with the patch as their last axis."""
    coefficients: Array
    """For each type, its rate of diffusion or of migration."""
    spacing: Array | None
    """The side of a cell, or None for a network."""
    exchange: Callable[[Array, Any], Array]
    """From one type's values in the cells' shape, and its coefficient: its rate of change."""
