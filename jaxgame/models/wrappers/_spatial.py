"""Any model on a line or a plane of cells, with diffusion."""

from collections.abc import Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxgame.common._arguments import flag, whole
from jaxgame.common._arrays import scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Scalar, Vector
from jaxgame.models._cells import Cells
from jaxgame.models._declarations import Notation
from jaxgame.models._model import Model
from jaxgame.models._parameters import ranges
from jaxgame.models._ranges import NONNEGATIVE, POSITIVE, Range
from jaxgame.models.wrappers._coupled import Coupled, check_size, model_within, rates_of_movement


@final
class Spatial(Coupled):
    """A model on a line or a plane, on which each state diffuses: ∂x_i/∂t = f_i(x) + D_i ∇²x_i.

    The state is (*shape, state), and a start with one number for each state is the same in every
    cell. The centre of cell k lies at (k + 1/2) `spacing`. Each cell exchanges with its two or four
    neighbours, so the error is of second order in `spacing`. The model's parameters keep their
    names.

    Args:
        model: A well-mixed model in continuous time. Of one that counts individuals, the
            deterministic limit is taken.
        diffusion: D: one number, or one for each state. Frequencies that sum to 1 must share one.
        shape: The number of cells on a line, or (rows, columns) for a plane.
        spacing: The side of a cell.
        periodic: Whether opposite edges are joined. If not, nothing crosses an edge.

    Examples:
        A population fills a line from its first cell.

        >>> line = jg.Spatial(jg.LotkaVolterra([1], [[1]]), diffusion=1, shape=20, spacing=0.5)
        >>> start = np.zeros((20, 1))
        >>> start[0] = 1
        >>> end = jg.simulate(line, start, 30).x_end
        >>> end.shape, round(float(end.min()), 4)
        ((20, 1), 1.0)
    """

    diffusion: Float[Array, "*state"]
    spacing: Float[Array, ""]
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    _rate: ClassVar[str] = "diffusion"

    __notation__ = (
        Notation("diffusion", "D", "diffusion coefficient"),
        Notation("spacing", "", "side of a cell"),
    )

    def __init__(
        self,
        model: Model,
        diffusion: Scalar | Vector,
        shape: int | Sequence[int],
        spacing: Scalar,
        *,
        periodic: bool = False,
    ):
        self.model = model_within("Spatial", model, ("diffusion", "spacing"))
        lengths: Any = tuple(shape) if np.iterable(shape) else (shape,)
        if len(lengths) not in (1, 2):
            raise InputError(
                "`shape` must be the number of cells on a line, or (rows, columns) for a plane; "
                f"got {shape!r:.80}."
            )
        self.diffusion = rates_of_movement("diffusion", diffusion, self.model)
        self.spacing = scalar("spacing", spacing)
        self.shape = tuple(whole("shape", length) for length in lengths)
        self.periodic = flag("periodic", periodic)
        check_size(self._cells, self.model)

    @property
    def _cells(self) -> Cells:
        return Cells(self.shape, is_grid=True, periodic=self.periodic)

    @property
    def ranges(self) -> dict[str, Range]:
        return ranges(self.model) | {"diffusion": NONNEGATIVE, "spacing": POSITIVE}

    def _exchange(self, x: Array, coefficient: Any) -> Array:
        # As differences, so that a uniform state stays exactly so.
        total = jnp.zeros_like(x)
        for axis, length in enumerate(self.shape):
            if length > 1:
                before, after = self._neighbours(x, axis)
                total += (before - x) + (after - x)
        return coefficient / self.spacing.astype(x.dtype) ** 2 * total

    def _neighbours(self, x: Array, axis: int) -> tuple[Array, Array]:
        """Each cell's two along an axis. At a closed edge a cell is its own."""

        def part(start: int | None, end: int | None) -> Array:
            return lax.slice_in_dim(x, start, end, axis=axis)

        first, last = part(None, 1), part(-1, None)
        low, high = (last, first) if self.periodic else (first, last)
        before, after = [low, part(None, -1)], [part(1, None), high]
        return jnp.concatenate(before, axis), jnp.concatenate(after, axis)
