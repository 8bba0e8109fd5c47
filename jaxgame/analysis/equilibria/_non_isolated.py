"""Lines and surfaces of equilibria: tell them from isolated points, and trace the lines.

A line is traced by a predictor and a corrector, but not by `continuation/`. That follows m
independent equations in m + 1 unknowns. Here there is no parameter: there are at least as many
equations as unknowns, and which are redundant is unknown and may change along the line. So the
corrector is Gauss-Newton with a pseudo-inverse, which also serves on a surface. No special points
are sought. A test holds the two against each other on curves that both can follow.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.equilibria._face_search import in_box
from jaxgame.analysis.equilibria._faces import Face
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._newton_step import Linearised
from jaxgame.models._space import Kind, contains, kinds

# The step along a line, in units of the scale: fifty to a unit is enough to draw it.
_STRIDE = 0.02
# A step that fails is tried at a quarter of the length, down to this. So near is an end found.
_SHORTEST_STRIDE = 1e-5
# A predicted point may be corrected by this part of the step. More, and it may have slid back to
# an isolated root or over to another line.
_LARGEST_CORRECTION = 0.3
# A line is followed for this many points each way, or until a state is so many times its scale.
_MOST_POINTS, _FAR_OUT = 400, 4
# It has closed if, after some points, it comes within this part of a step of its start. Over a
# half is needed, or it could step across.
_FEWEST_IN_A_LOOP, _CLOSING = 8, 0.75
# A singular value below this, with each row of length 1, gives a direction worth trying.
_NULL = 1e-9
# The corrector ends when each residual is within so many of its rounding errors.
_MOST_ITERATIONS, _SOLVED = 12, 100
# Just off a continuum the matrix is only nearly singular, by about the residual. Singular values
# below so many residuals are cut off, but never those above the second number.
_CUT_IN_RESIDUALS, _LARGEST_CUT = 10, 0.1
# How far to move off an edge into the face, to ask whether a continuum is there.
_NUDGE = 1e-3


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The equilibria of one face near its singular roots. Lengths are in units of `scale`."""

    linearise: Callable[[Face, np.ndarray], Linearised]
    coords: Coordinates
    face: Face
    box: Float[np.ndarray, "state 2"]
    scale: Float[np.ndarray, " state"]

    def _equations(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """The scaled residual, its derivatives in the free states, and whether `x` is a root."""
        system = self.linearise(self.face, x)
        residual, matrix, noise, at_rest = map(np.asarray, system)
        matrix = (matrix * self._units(x))[:, self.face.free]
        norm = np.abs(matrix).sum(1)
        norm = np.where(norm > 0, norm, 1)
        solved = bool(at_rest and (np.abs(residual) <= _SOLVED * noise).all())
        return residual / norm, matrix / norm[:, None], solved

    def _units(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(self.scale, np.abs(x))

    def _move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        x = x.copy()
        x[self.face.free] += step * self._units(x)[self.face.free]
        return x

    def _inside(self, x: np.ndarray) -> bool:
        bounded = self.face.free & (kinds(self.coords.space) != Kind.REAL)
        inside = contains(self.coords.space, x) and in_box(self.box, np.abs(x), x)
        return bool(inside and (x[bounded] > 0).all())

    def _distance(self, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm((points - x) / self._units(x), axis=-1)

    def project(self, x: np.ndarray) -> np.ndarray | None:
        """The nearest equilibrium in the face, by Gauss-Newton steps of least norm."""
        for _ in range(_MOST_ITERATIONS):
            residual, matrix, solved = self._equations(x)
            if solved:
                return x if self._inside(x) else None
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                break
            cut = min(max(_CUT_IN_RESIDUALS * np.abs(residual).max(), _NULL), _LARGEST_CUT)
            x = self._move(x, -np.linalg.lstsq(matrix, residual, rcond=cut)[0])
        return None

    def tangents(self, x: np.ndarray) -> Float[np.ndarray, "direction free"]:
        """The directions in which equilibria carry on from the root `x`."""
        matrix = self._equations(x)[1]
        if not np.isfinite(matrix).all():
            return matrix[:0]
        _, singular, directions = np.linalg.svd(matrix)
        null = directions[singular < _NULL]
        # A fold has a null direction too, but no root a step away along it.
        return null[
            [self._stride(x, v) is not None or self._stride(x, -v) is not None for v in null]
        ]

    def _stride(self, x: np.ndarray, way: np.ndarray, length: float = _STRIDE) -> np.ndarray | None:
        guess = self._move(x, length * way)
        root = self.project(guess)
        return (
            root
            if root is not None and self._distance(root, guess) < _LARGEST_CORRECTION * length
            else None
        )

    def trace(self, x: np.ndarray, tangent: np.ndarray) -> Float[np.ndarray, "point state"]:
        """Points in order along the line through `x`, to its ends or far out."""
        halves = []
        for way in (-tangent, tangent):
            points, length = [x], _STRIDE
            while length > _SHORTEST_STRIDE and len(points) < _MOST_POINTS:
                root = self._stride(points[-1], way, length)
                if root is None:
                    length /= 4
                    continue
                way = ((root - points[-1]) / self._units(root))[self.face.free]
                way /= np.linalg.norm(way)
                points.append(root)
                under_way = len(points) > _FEWEST_IN_A_LOOP and length == _STRIDE
                if under_way and self._distance(x, root) < _CLOSING * length:
                    return np.array([*points, x])
                if (np.abs(root) > _FAR_OUT * self._units(x)).any():
                    break
            halves.append(points)
        return np.array(halves[0][:0:-1] + halves[1])

    def on_line(self, points: np.ndarray, x: np.ndarray) -> bool:
        """Whether the root `x` lies on a traced line, or beyond where its tracing stopped."""
        ends = np.abs(points[[0, -1]]) > _FAR_OUT * self.scale
        beyond = (ends & (np.abs(x) >= np.abs(points[[0, -1]]))).any()
        return bool(beyond or self._distance(points, x).min() < _STRIDE)

    def touches(self, x: np.ndarray, inner: np.ndarray) -> bool:
        """Whether the continuum through `inner` runs up to `x`, a root on the face's edge."""
        nudged = x + _NUDGE * (inner - x) / max(1, self._distance(inner, x))
        root = self.project(nudged)
        return root is not None and bool(self._distance(root, x) < _STRIDE)
