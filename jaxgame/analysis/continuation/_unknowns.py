"""Names for the parts of a vector of unknowns `u`. They serve its tangents and scales too.

    a branch of equilibria      u = (y, p)
    a bifurcation point         u = (extra, y, p)
    a curve of bifurcations     u = (extra, y, p, q)
    a branch of cycles          u = (values on the mesh, log period, p)

Here y is the independent coordinates of the state, p and q are the parameters that vary, and
`extra` is whatever else a bifurcation's defining equations solve for. The parameters always come
last, so one wall bounds them on any curve.
"""

from typing import Any, NamedTuple

import numpy as np

PARAMETER = -1
BOTH_PARAMETERS = slice(-2, None)
STATE = slice(None, -1)
"""The y of a branch of equilibria."""
ON_MESH = slice(None, -2)
LOG_PERIOD = -2


class Parts(NamedTuple):
    """The unknowns of an equilibrium, or of a bifurcation of one."""

    extra: Any
    y: Any
    values: Any
    """The parameters that vary."""


def split(u: Any, *, coordinates: int, parameters: int) -> Parts:
    """Cut a NumPy or JAX vector into its parts."""
    first = len(u) - coordinates - parameters
    return Parts(u[:first], u[first : first + coordinates], u[first + coordinates :])


def along_parameter(size: int) -> np.ndarray:
    """The unit vector in which the parameter alone moves."""
    direction = np.zeros(size)
    direction[PARAMETER] = 1
    return direction
