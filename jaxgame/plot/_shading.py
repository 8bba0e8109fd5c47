"""One state in colour, as the pictures of cells and of networks show it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from jaxgame.common._errors import unknown
from jaxgame.plot import _style as style

# The scale spans at least this share of the values' size, so that the solver's error on a uniform
# state is not drawn as a pattern.
_LEAST_SPAN = 0.01


def state_index(state: Any, states: Sequence[str]) -> int:
    """The place of a state that is given by its name or its index."""
    if isinstance(state, str) and state in states:
        return list(states).index(state)
    if not isinstance(state, int | np.integer) or state not in range(len(states)):
        raise unknown("state", state, states)
    return int(state)


class Shading(NamedTuple):
    """A colour map on a linear scale."""

    norm: Normalize
    cmap: Colormap

    @property
    def scale(self) -> ScalarMappable:
        return ScalarMappable(*self)


def shading(values: np.ndarray, cmap: str | Colormap | None) -> Shading:
    """One scale for all the values. NaN, as after a failure, has the colour of failures."""
    if isinstance(cmap, str) and cmap not in mpl.colormaps:
        raise unknown("colour map", cmap, mpl.colormaps)
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    more = max((_LEAST_SPAN * max(-low, high) or 1) - (high - low), 0)
    below = min(more / 2, low) if low >= 0 else more / 2
    colours = mpl.colormaps.get_cmap(cmap or style.SEQUENTIAL).with_extremes(bad=style.FAILED)
    return Shading(Normalize(low - below, high + more - below), colours)
