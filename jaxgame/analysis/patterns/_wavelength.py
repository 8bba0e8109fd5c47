"""The leading wavelength of one state on a grid, and whether its cells resolve it."""

import numpy as np
from jaxtyping import Float

# Waves within this factor of one another count as one peak, as on a ring in the plane.
_PEAK_WIDTH = 1.15
FEWEST_CELLS = 4
"""With no more cells to a wavelength, diffusion is a fifth too weak for that wave."""
# Neighbours that differ by this share of their type's range have a front between them that no cell
# resolves. It may be held in place by the cells alone. A wave of four cells has 0.71 to 1.
_STEEPEST = 0.75


def leading_wavelength(x: Float[np.ndarray, "*cell state"], *, periodic: bool) -> float:
    """In cells: that of the band of waves with the most variance, over all types as they are given.

    The waves are the grid's own: cosines between closed edges, and otherwise Fourier's.
    """
    from scipy import fft  # It is slow to import.

    shape, axes = x.shape[:-1], tuple(range(x.ndim - 1))
    waves = fft.fftn(x, axes=axes) if periodic else fft.dctn(x, axes=axes, norm="ortho")
    along = [fft.fftfreq(n) if periodic else np.arange(n) / (2 * n) for n in shape]
    frequency = np.sqrt(sum(f**2 for f in np.meshgrid(*along, indexing="ij"))).ravel()
    order = np.argsort(frequency)[1:]  # The first is the mean.
    frequency, power = frequency[order], (np.abs(waves) ** 2).sum(-1).ravel()[order]
    if not power.any():
        return np.nan
    first = np.searchsorted(frequency, frequency / _PEAK_WIDTH)
    last = np.searchsorted(frequency, frequency * _PEAK_WIDTH)
    totals = np.append(0, power.cumsum())
    best = (totals[last] - totals[first]).argmax()
    band = slice(first[best], last[best])
    return float(1 / np.average(frequency[band], weights=power[band]))


def has_sharp_front(x: Float[np.ndarray, "*cell state"]) -> bool:
    """Whether some type crosses most of its range from one cell to the next."""
    cells = tuple(range(x.ndim - 1))
    steps = [np.abs(np.diff(x, axis=axis)).max(cells, initial=0) for axis in cells]
    return bool((np.max(steps, axis=0) > _STEEPEST * np.ptp(x, cells)).any())
