"""Greedy colouring of a graph. Columns of one colour are differentiated together.

Two columns that share no row can be told apart in the derivative along their sum (Curtis, Powell
and Reid, 1974). A stencil thus needs a number of derivatives that does not grow with its grid.
"""

import hashlib
import itertools
from collections.abc import Hashable

import numpy as np

from jaxgame.common._cache import cached
from jaxgame.dynamics.sparse._pattern import Pattern

REMEMBERED = 16
"""The patterns whose analysis is kept. Each trace of a model asks for it again."""


def pattern_key(pattern: Pattern) -> Hashable:
    pattern.sort_indices()
    return hashlib.sha256(pattern.indptr.tobytes() + pattern.indices.tobytes()).digest()


@cached(REMEMBERED, pattern_key)
def colours(linked: Pattern) -> np.ndarray:
    """For each row of a square pattern a number from 0 up, which no row linked to it has."""
    graph = (linked + linked.T).tocsr()
    neighbours, found = graph.indices.tolist(), [-1] * graph.shape[0]
    for row, (start, end) in enumerate(itertools.pairwise(graph.indptr.tolist())):
        taken = {found[other] for other in neighbours[start:end]}
        found[row] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(found)
