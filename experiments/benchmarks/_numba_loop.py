"""What a user would write by hand for Lotka-Volterra communities: Dormand-Prince 5(4) in Numba."""

import numba
import numpy as np
from scipy.integrate import RK45

# The last row gives the new state, whose slope is the next step's first.
WEIGHTS = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
ERROR_WEIGHTS = RK45.E


@numba.njit(fastmath=True)
def _field(matrix, x, out, blas):
    if blas:
        np.dot(matrix, x, out)
    else:
        for i in range(len(x)):
            total = 0.0
            for j in range(len(x)):
                total += matrix[i, j] * x[j]
            out[i] = total
    for i in range(len(x)):
        out[i] = x[i] * (1 - out[i])


@numba.njit(fastmath=True)
def final_states(matrices, x0, t1, rtol, blas):
    """x' = x (1 - M x) at `t1`, for each M. `atol` is a thousandth of `rtol`, as in SciPy."""
    n = len(x0)
    ends, slopes, y = np.empty((len(matrices), n)), np.empty((7, n)), np.empty(n)
    for point in range(len(matrices)):
        matrix, x, t, h = matrices[point], x0.copy(), 0.0, 0.01
        _field(matrix, x, slopes[0], blas)
        while t < t1 and h > 1e-12:
            step = min(h, t1 - t)
            for stage in range(1, 7):
                for i in range(n):
                    y[i] = x[i]
                for k in range(stage):
                    for i in range(n):
                        y[i] += step * WEIGHTS[stage, k] * slopes[k, i]
                _field(matrix, y, slopes[stage], blas)
            error = 0.0
            for i in range(n):
                change = 0.0
                for k in range(7):
                    change += ERROR_WEIGHTS[k] * slopes[k, i]
                error += (step * change / (rtol * (1e-3 + max(abs(x[i]), abs(y[i]))))) ** 2
            error = np.sqrt(error / n)
            if error <= 1:
                t += step
                for i in range(n):
                    # Subnormal numbers would slow some processors many times over.
                    x[i], slopes[0, i] = (y[i], slopes[6, i]) if abs(y[i]) > 1e-200 else (0.0, 0.0)
            h = step * min(5.0, max(0.2, 0.9 * (error + 1e-30) ** -0.2))
        ends[point] = x
    return ends
