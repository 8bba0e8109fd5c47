"""Colours for regions that are plainly unlike one another, also to the colour-blind."""

from collections.abc import Iterable, Sequence

import numpy as np
from matplotlib.colors import to_hex, to_rgb

from jaxgame.plot import _style as style

# In order of preference. Most are Paul Tol's, and none is an outcome's own.
SPARE = (
    *("#AA3377", "#44BB99", "#DDCC77", "#FFAABB", "#225522", "#BBCC33", "#EE8866", "#222255"),
    *("#997700", "#CCEEFF", "#9955DD", "#117733", "#EEEEBB", "#AA6655", "#66DD66", "#4455EE"),
)
# Distances in CIELAB. About 2 can just be seen; below the first of these, two regions that meet
# read as shades of one. A spare colour is taken without looking further if it has the second.
_ALIKE, _PLAIN = 20, 35
# Linear sRGB as seen without green cones (Machado, Oliveira and Fernandes 2009). Half the distance
# is asked of that, since such a reader is used to less.
_DEUTERANOPIA = np.array([[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]])
# Linear sRGB to CIE XYZ, relative to the white D65.
_XYZ = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]])
# Text is white on a colour whose lightness is below this, where white has the greater contrast.
_DARK = 52


def _lab(colours: Iterable[str], seen: np.ndarray | None = None) -> np.ndarray:
    rgb = np.array([to_rgb(colour) for colour in colours]).reshape(-1, 3)
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = (linear if seen is None else (linear @ seen.T).clip(0, 1)) @ _XYZ.T
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -1)


def _apart(colours: Sequence[str], taken: Sequence[str], seen: np.ndarray | None) -> np.ndarray:
    """Each colour's distance from the nearest of those taken."""
    gaps = _lab(colours, seen)[:, None] - _lab(taken, seen)
    return np.linalg.norm(gaps, axis=-1).min(1, initial=np.inf)


def unlike(taken: Sequence[str], choices: Sequence[str] = SPARE) -> str:
    """The first of the choices that is plainly unlike those taken, or else the least like."""
    apart = np.minimum(_apart(choices, taken, None), 2 * _apart(choices, taken, _DEUTERANOPIA))
    return choices[int(apart.clip(max=_PLAIN).argmax())]


def shades(colour: str) -> list[str]:
    """Lighter and darker colours of the same hue."""
    rgb = np.array(to_rgb(colour))
    mixes = [(1, 0.6), (0, 0.4), (1, 0.85), (0, 0.7), (1, 0.3), (0, 0.2)]
    return [to_hex(tuple(rgb + share * (grey - rgb))) for grey, share in mixes]


def is_free(colour: str, taken: Sequence[str]) -> bool:
    """Whether it could not be mistaken for one of those taken."""
    return bool(_apart([colour], taken, None)[0] >= _ALIKE)


def ink_on(colour: str) -> str:
    """Black or white, whichever reads better."""
    return style.WHITE if _lab([colour])[0, 0] < _DARK else style.BLACK
