"""Public goods on a plane, written by hand in Numba and for py-pde, for `space.py`.

Both write the payoffs for groups of exactly 8, as a polynomial in the free space z.
"""

import numba
import numpy as np

R, BIRTH, DEATH, DIFFUSION, SPACING = 2.4, 1.0, 1.2, (1.0, 10.0), 3.0
SHARE = "(7 + z * (6 + z * (5 + z * (4 + z * (3 + z * (2 + z)))))) / 8"
# Without these shorter steps RK4's error would be 1e-3, and not 1e-7.
_FIRST_STEPS, _FINER = 10, 8

compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def _slopes(x, y, dx, dy):
    """The arrays have a rim of ghost cells, so that the inner loop runs in vectors."""
    n = len(x) - 2
    for field in (x, y):
        for i in range(1, n + 1):
            field[0, i], field[n + 1, i] = field[1, i], field[n, i]
            field[i, 0], field[i, n + 1] = field[i, 1], field[i, n]
    first, second = DIFFUSION[0] / SPACING**2, DIFFUSION[1] / SPACING**2
    for i in range(1, n + 1):
        for j in range(n):
            u, v = x[i, j + 1], y[i, j + 1]
            z = 1 - u - v
            share = R / 8 * (7 + z * (6 + z * (5 + z * (4 + z * (3 + z * (2 + z))))))
            cooperator, defector = (R - 1) * (1 - z**7) - v * share, u * share
            round_u = x[i - 1, j + 1] + x[i + 1, j + 1] + x[i, j] + x[i, j + 2] - 4 * u
            round_v = y[i - 1, j + 1] + y[i + 1, j + 1] + y[i, j] + y[i, j + 2] - 4 * v
            dx[i, j + 1] = u * (z * (cooperator + BIRTH) - DEATH) + first * round_u
            dy[i, j + 1] = v * (z * (defector + BIRTH) - DEATH) + second * round_v


@compiled
def _integrate(state, h, steps, times, weights):
    """A Runge-Kutta method in which each stage uses only the slope before it."""
    slope, stage, total = np.zeros_like(state), state.copy(), state.copy()
    u, k, y, new = state.ravel(), slope.ravel(), stage.ravel(), total.ravel()
    for _ in range(steps):
        for s in range(len(weights)):
            _slopes(stage[0], stage[1], slope[0], slope[1])
            b = h * weights[s]
            if s < len(times):
                a = h * times[s]
                for i in range(len(u)):
                    y[i], new[i] = u[i] + a * k[i], new[i] + b * k[i]
            else:
                for i in range(len(u)):
                    u[i] = y[i] = new[i] = new[i] + b * k[i]


METHODS = {
    "Euler": ((), (1.0,)),
    "Heun": ((1.0,), (0.5, 0.5)),
    "RK4": ((0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}


def by_numba(x0: np.ndarray, t1: float, method: str, steps: int) -> np.ndarray:
    """Steps of t1 / `steps`, after some shorter ones while the roughness of the start decays."""
    state, h = np.pad(np.moveaxis(x0, -1, 0), ((0, 0), (1, 1), (1, 1))).copy(), t1 / steps
    times, weights = (np.array(row, float) for row in METHODS[method])
    _integrate(state, h / _FINER, _FINER * _FIRST_STEPS, times, weights)
    _integrate(state, h, steps - _FIRST_STEPS, times, weights)
    return np.moveaxis(state[:, 1:-1, 1:-1], 0, -1)


def py_pde_stepper(x0: np.ndarray, t1: float, steps: int):
    """A function that runs py-pde's compiled RK4 from `x0`. Its first call compiles."""
    import pde

    grid = pde.CartesianGrid([(0, SPACING * n) for n in x0.shape[:2]], x0.shape[:2])
    share = f"{R} * {SHARE}"
    payoffs = {"u": f"{R - 1} * (1 - z**7) - v * {share}", "v": f"u * {share}"}
    rates = {
        name: f"{name} * (z * ({payoff} + {BIRTH}) - {DEATH})".replace("z", "(1 - u - v)")
        + f" + {diffusion} * laplace({name})"
        for (name, payoff), diffusion in zip(payoffs.items(), DIFFUSION, strict=True)
    }
    start = pde.FieldCollection([pde.ScalarField(grid, x0[..., i]) for i in range(2)])
    solver = pde.solvers.RungeKuttaSolver(pde.PDE(rates), adaptive=False, backend="numba")
    stepper = solver.make_stepper(start, dt=t1 / steps)

    def run(until: float) -> np.ndarray:
        state = start.copy()
        stepper(state, 0.0, until)
        return np.moveaxis(state.data, 0, -1)

    return run
