"""Choose how an implicit step solves its linear systems, from the model's traced code.

| the Jacobian | is solved with by |
|---|---|
| dense, or small | elimination of the whole matrix |
| in a narrow band, as on a chain | elimination in the band |
| sparse in a wide band, as on a plane | iteration, and elimination if that would end sooner |
| too large to hold either way | iteration alone |
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxgame.common._cache import cached
from jaxgame.dynamics.sparse._band import Band
from jaxgame.dynamics.sparse._colouring import REMEMBERED, pattern_key
from jaxgame.dynamics.sparse._pattern import structure_of

FEW_STATES = 32
"""Up to this many, a dense matrix costs next to nothing, and no pattern is looked for."""

# Elimination holds its matrix two or three times over, so this many entries take about 0.6 GB.
_MOST_ENTRIES = 2.5e7
# RODAS has as many stages as Tsit5 has evaluations.
_STAGES = 6
# The work of a step's own sums for each state and stage; of a multiplication in a product or a
# factorisation by LAPACK; of an entry of a matrix, which a step builds once and reads for each
# stage; and in a band, of a row and of an update. Each was measured to within a factor of 2 or so.
_PER_STATE, _PER_PRODUCT, _PER_ENTRY, _PER_ROW, _PER_UPDATE = 10, 0.5, 100, 1000, 2
# An iteration takes two products with J, and as much again for its sums.
_EVALUATIONS_PER_ITERATION = 2
# A stage seldom needs fewer iterations than the first of these, and gets no more than the second.
_LEAST_ITERATIONS, _MOST_ITERATIONS = 20, 1000
# The iterations grow as the root of the step, and an explicit method's evaluations as the step. So
# iteration wins once its step is this many times as long.
_ITERATION_PAYS = 40

_band_of = cached(REMEMBERED, pattern_key)(Band)


class Methods(NamedTuple):
    """For one model."""

    iterations: int
    """The most for one stage, or 0 if iteration is not worth a try."""
    direct: bool
    """Whether elimination is possible."""
    band: Band | None
    """Where to eliminate, if not in the whole matrix."""
    cost: float
    """Of an implicit step, in explicit steps."""


def methods_for(velocity: Callable[[Array], Array], u: Array) -> Methods:
    n = float(len(u))
    if n <= FEW_STATES:
        return Methods(iterations=0, direct=True, band=None, cost=1)
    pattern, work = structure_of(velocity, u)
    explicit = _STAGES * (work + _PER_STATE * n)

    # The n derivatives of a dense model are mostly one product of matrices.
    band, entries = None, n**2
    direct = _PER_PRODUCT * n * (work + n**2 / 3) + _PER_ENTRY * entries
    if pattern is not None:
        w = (found := _band_of(pattern)).width
        banded = n * (_PER_ROW + _PER_ENTRY * 2 * w + _PER_UPDATE * w**2)
        if banded < direct or entries > _MOST_ENTRIES:
            band, entries, direct = found, n * 2 * w, banded
    if entries > _MOST_ENTRIES:
        return Methods(_MOST_ITERATIONS, direct=False, band=None, cost=_ITERATION_PAYS)

    # Iteration may cost as much as elimination would, so the two take at most twice the better.
    # A dense model is stiff through the spread of its rates, which iteration handles badly.
    iterations = min(int(direct / (_EVALUATIONS_PER_ITERATION * explicit)), _MOST_ITERATIONS)
    if pattern is None or iterations < _LEAST_ITERATIONS:
        return Methods(iterations=0, direct=True, band=band, cost=1 + direct / explicit)
    return Methods(iterations, direct=True, band=band, cost=_ITERATION_PAYS)
