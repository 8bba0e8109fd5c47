"""Lines and surfaces of equilibria: tell them from isolated points, and trace the lines."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxgame.analysis.equilibria._face_search import in_box
from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import Linearised
from jaxgame.models._space import contains, kinds

_STRIDE = 0.02


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The equilibria of one face near its singular roots. Lengths are in units of `scale`."""

    linearise: Callable[[Face, np.ndarray], Linearised]
    coords: Coordinates
    face: Face
    box: np.ndarray
    scale: np.ndarray

    def _equations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        system = self.linearise(self.face, x)
        residual, matrix, noise, at_rest = map(np.asarray, system)
        matrix = (matrix * self._units(x))[:, self.face.free]
        norm = np.abs(matrix).sum(1)
        norm = np.where(norm > 0, norm, 1)
        solved = bool(at_rest and (np.abs(residual) <= 100 * noise).all())
        return residual / norm, matrix / norm[:, None], solved

    def _units(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(self.scale, np.abs(x))

    def _move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[self.face.free] += step * self._units(x)[self.face.free]
        return x

    def _inside(self, x: np.ndarray) -> bool:
        bounded = self.face.free & (kinds(self.coords.space) != "real")
        inside = contains(self.coords.space, x) and in_box(self.box, np.abs(x), x)
        return bool(inside and (x[bounded] > 0).all())

    def _distance(self, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - x) / self._units(x), axis=-1)

    def project(self, x: np.ndarray) -> np.ndarray | None:
        """The nearest equilibrium in the face, by Gauss-Newton steps of least norm."""
        for _ in range(12):
            residual, matrix, solved = self._equations(x)
            if solved:
                return x if self._inside(x) else None
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                break
            # Just off a continuum the matrix is only nearly singular, so damp those directions.
            cut = min(max(10 * np.abs(residual).max(), 1e-9), 0.1)
            x = self._move(x, -np.linalg.lstsq(matrix, residual, rcond=cut)[0])
        return None

    def tangents(self, x: np.ndarray) -> np.ndarray:
        """The directions in which equilibria carry on from the root `x`."""
        matrix = self._equations(x)[1]
        if not np.isfinite(matrix).all():
            return matrix[:0]
        _, singular, directions = np.linalg.svd(matrix)
        null = directions[singular < 1e-9]
        return null[
            [self._stride(x, v) is not None or self._stride(x, -v) is not None for v in null]
        ]

    def _stride(self, x: np.ndarray, way: np.ndarray, length: float = _STRIDE) -> np.ndarray | None:
        guess = self._move(x, length * way)
        y = self.project(guess)
        return y if y is not None and self._distance(y, guess) < 0.3 * length else None

    def trace(self, x: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """Points in order along the line through `x`, to its ends or far out."""
        halves = []
        for way in (-tangent, tangent):
            points, length = [x], _STRIDE
            while length > 1e-5 and len(points) < 400:
                y = self._stride(points[-1], way, length)
                if y is None:
                    length /= 4
                    continue
                way = ((y - points[-1]) / self._units(y))[self.face.free]
                way /= np.linalg.norm(way)
                points.append(y)
                if len(points) > 8 and length == _STRIDE and self._distance(x, y) < 0.75 * length:
                    return np.array([*points, x])
                if (np.abs(y) > 4 * self._units(x)).any():
                    break
            halves.append(points)
        return np.array(halves[0][:0:-1] + halves[1])

    def on_line(self, points: np.ndarray, x: np.ndarray) -> bool:
        """Whether the root `x` lies on a traced line, or beyond where its tracing stopped."""
        ends = np.abs(points[[0, -1]]) > 4 * self.scale
        beyond = (ends & (np.abs(x) >= np.abs(points[[0, -1]]))).any()
        return bool(beyond or self._distance(points, x).min() < _STRIDE)

    def touches(self, x: np.ndarray, inner: np.ndarray) -> bool:
        """Whether the continuum through `inner` runs up to `x`, a root on the face's edge."""
        nudged = x + 1e-3 * (inner - x) / max(1, self._distance(inner, x))
        y = self.project(nudged)
        return y is not None and bool(self._distance(y, x) < _STRIDE)
