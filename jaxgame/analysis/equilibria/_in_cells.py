"""The equilibria of a model with cells: found entry by entry, and given in the cells' shape."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgame.analysis.equilibria._faces import as_box
from jaxgame.analysis.equilibria._result import Equilibria, Equilibrium
from jaxgame.common._display import Block
from jaxgame.models._model import Model, in_shape, size_of
from jaxgame.models.wrappers._entries import by_entry

if TYPE_CHECKING:
    import xarray as xr


class _InCells(Equilibria):
    """It prints as the table of the entries, which has a name for each column."""

    def __init__(self, model: Model, flat: Equilibria):
        super().__init__(flat._states, [_shaped(model, p) for p in flat], searched=flat.searched)
        self._flat = flat

    def _blocks(self) -> Iterator[Block]:
        return self._flat._blocks()

    def to_xarray(self) -> "xr.Dataset":
        return self._flat.to_xarray()


def equilibria_in_cells(
    search: Callable[..., Equilibria], model: Model, bounds: Any, faces: Any, **options: Any
) -> Equilibria:
    """`search` is `equilibria`. The `bounds` and the `faces` of a type hold in every cell."""
    entries, types = by_entry(model), tuple(model.states)
    if bounds is not None:
        bounds = np.tile(as_box(types, bounds), (size_of(model) // len(types), 1))
    if np.iterable(faces) and not isinstance(faces, str | Mapping):
        names = np.reshape(entries.states, (-1, len(types))).T.tolist()
        everywhere = dict(zip(types, names, strict=True)) | dict(enumerate(names))
        faces = [
            [entry for name in face for entry in everywhere.get(name, [name])]
            if isinstance(face, list | tuple)
            else face
            for face in faces
        ]
    return _InCells(model, search(entries, bounds=bounds, faces=faces, **options))


def _shaped(model: Model, point: Equilibrium) -> Equilibrium:
    """A type that is on an edge in all cells leaves it at the rate of the best group of them."""
    x, rates = (np.reshape(a, (-1, len(model.states))) for a in (point.x, point.invasion_rates))
    return dataclasses.replace(
        point,
        x=in_shape(model, point.x),
        points=in_shape(model, point.points),
        invasion_rates=np.where((x == x[0]).all(0), rates.max(0), 0),
    )
