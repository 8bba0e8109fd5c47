"""Cycles as solutions of a periodic boundary-value problem, by orthogonal collocation.

The unknowns are u = (values on the mesh, log period, the parameter if one varies). Nothing is
integrated forwards, so an unstable cycle is as easy as a stable one.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxgame.analysis.continuation._arclength import newton
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._mesh import DEGREE
from jaxgame.analysis.cycles._orbit_chart import OrbitChart

_DENSE_UP_TO = 99
_MOST_FOR_RATES = 120


class PeriodicOrbit:
    """A closed curve on a mesh, with the collocation equations linearised about it on demand."""

    def __init__(
        self, chart: OrbitChart, mesh: np.ndarray, u: np.ndarray, theta: np.ndarray | None = None
    ):
        self.chart, self.mesh, self.u = chart, mesh, u
        self.widths = mesh[1:] - mesh[:-1]
        self.tail = 1 + len(chart.setting.varied)
        self.values = self.shaped(u)
        self.period = float(np.exp(u[-self.tail]))
        self.theta = chart.setting.theta(u[len(u) + 1 - self.tail :]) if theta is None else theta

    def shaped(self, u: np.ndarray) -> np.ndarray:
        return u[: -self.tail].reshape(len(self.widths), DEGREE, -1)

    def moved(self, u: np.ndarray) -> "PeriodicOrbit":
        return PeriodicOrbit(self.chart, self.mesh, u)

    def at(self, times: np.ndarray) -> np.ndarray:
        """The coordinates at these fractions of the period."""
        return _mesh.evaluate(self.mesh, self.values, times)

    def on(self, mesh: np.ndarray, u: np.ndarray) -> np.ndarray:
        """A vector of this orbit's unknowns, carried to another mesh."""
        values = _mesh.evaluate(self.mesh, self.shaped(u), _mesh.node_times(mesh))
        return np.concatenate([values.ravel(), u[-self.tail :]])

    @functools.cached_property
    def extent(self) -> np.ndarray:
        """Each coordinate's range; for one that hardly moves, a share of the largest."""
        extent = np.ptp(self.values, axis=(0, 1))
        return np.maximum(extent, 0.01 * min(extent.max(), 1))

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """With this scale, length is the root mean square over the period."""
        values = 2.5 * self.extent * np.sqrt(DEGREE / self.widths)[:, None]
        parameter = self.chart.setting.parameter_scale(self.u[len(self.u) + 1 - self.tail :])
        return np.concatenate([np.repeat(values, DEGREE, axis=0).ravel(), [5], parameter])

    @functools.cached_property
    def errors(self) -> np.ndarray:
        sizes = np.where(self.chart.curved, np.minimum(self.extent, 1), self.extent)
        return _mesh.errors(self.values, np.maximum(sizes, 1e-5 * np.abs(self.values).max()))

    @functools.cached_property
    def x(self) -> np.ndarray:
        """The states at the collocation points, one a row."""
        points = _mesh.AT_POINTS @ _mesh.closed(self.values)
        return self.chart.states(points.reshape(-1, points.shape[-1]))

    @functools.cached_property
    def field(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.chart.setting.field.linear(self.x, self.theta, self.chart.setting.varied)

    @functools.cached_property
    def velocity(self) -> np.ndarray:
        return self.chart.velocity(self.x, self.field[0])

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        return self.chart.jacobian(self.x, *self.field[:2])

    def integral(self, samples: np.ndarray) -> np.ndarray:
        """The integral over the period of what is sampled at the collocation points."""
        return self.period * np.outer(self.widths, _mesh.WEIGHTS).ravel() @ samples

    def needs(self, tolerance: float) -> np.ndarray:
        """How many intervals each should become, for the curve and for flows near it."""
        rates = np.linalg.norm(self.jacobian @ self.jacobian, axis=(1, 2)) ** 0.5
        for_rates = rates.reshape(-1, DEGREE).max(axis=1) * self.widths * self.period / 3
        for_rates *= min(1, _MOST_FOR_RATES / for_rates.sum())
        return np.maximum((self.errors / tolerance) ** (1 / DEGREE), for_rates)

    def _per_interval(self, rates: np.ndarray) -> np.ndarray:
        return rates.reshape(len(self.widths), -1) * (self.period * self.widths[:, None])

    def local_solutions(self, forcing: np.ndarray) -> np.ndarray:
        """The change at each interval's later nodes, as (interval, node, coordinate, column).

        The columns are the responses to a change at its start, in log period, in the parameter,
        and to `forcing`.
        """
        count, _, k = self.values.shape
        rates = self._per_interval(self.jacobian).reshape(count, DEGREE, k, 1, k)
        block = _mesh.SLOPE_AT_POINTS[:, None, :, None] * np.eye(k)[:, None, :]
        block = block - rates * _mesh.AT_POINTS[:, None, :, None]
        block = block.reshape(count, DEGREE * k, -1)
        pushes = [self.chart.velocity(self.x, f) for f in self.field[2].transpose(2, 0, 1)]
        columns = [self._per_interval(rate) for rate in (self.velocity, *pushes)]
        right = np.concatenate([-block[..., :k], np.stack([*columns, forcing], axis=-1)], axis=-1)
        return np.linalg.solve(block[..., k:], right).reshape(count, DEGREE, k, -1)

    @functools.cached_property
    def solutions(self) -> np.ndarray:
        """The local solutions that are forced by the residual."""
        slopes = (_mesh.SLOPE_AT_POINTS @ _mesh.closed(self.values)).reshape(len(self.widths), -1)
        return self.local_solutions(self._per_interval(self.velocity) - slopes)

    def phase_row(self) -> np.ndarray:
        """A change that is orthogonal to this row does not slide the orbit along itself."""
        row = _mesh.SLOPE_AT_NODES @ _mesh.closed(self.values) / self.extent**2
        return np.concatenate([row.ravel(), np.zeros(self.tail)])

    def joined(self, solutions: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Join local solutions into periodic ones.

        The first is forced, with `rows @ change = 0`. The second is not, and its last row gives 1.
        """
        count, _, k = self.values.shape
        size = count * k
        units = np.r_[self.extent, self.scale[-self.tail :], 1]
        solutions = solutions * units
        weights = rows[:, : -self.tail].reshape(len(rows), count, DEGREE * k)
        inner = solutions[:, :-1].reshape(count, (DEGREE - 1) * k, -1)
        through = (weights[:, :, None, k:] @ inner)[:, :, 0]
        on_starts = (weights[..., :k] * units[:k] + through[..., :k]).reshape(len(rows), -1)
        on_tail = rows[:, -self.tail :] * units[k:-1] + through[..., k:-1].sum(axis=1)
        border = np.hstack([on_starts, on_tail])
        lengths = np.abs(border).max(axis=1)
        ends = solutions[:, -1] / units[:k, None]
        right = np.zeros((size + self.tail, 2))
        right[:, 0] = -np.concatenate([ends[..., -1].ravel(), through[..., -1].sum(1) / lengths])
        right[-1, 1] = 1 / lengths[-1]
        entries = [ends[..., :-1].ravel(), -np.ones(size), (border / lengths[:, None]).ravel()]
        starts = _solve_cyclic(np.concatenate(entries), right, count, k)
        changes = []
        for column, forced in zip(starts.T, (1, 0), strict=True):
            known = np.empty((count, len(units)))
            known[:, :k], known[:, k:-1] = column[:size].reshape(count, k), column[size:]
            known[:, -1] = forced
            later = (inner @ known[..., None])[..., 0]
            values = np.concatenate([known[:, :k] * units[:k], later], axis=1)
            changes.append(np.concatenate([values.ravel(), column[size:] * units[k:-1]]))
        return changes[0], changes[1]

    def sensitivity(self, index: int, rows: np.ndarray) -> np.ndarray:
        """The derivative of the unknowns with respect to one parameter, at fixed `rows @ u`."""
        push = self.chart.setting.field.linear(self.x, self.theta, [index])[2][..., 0]
        forcing = self._per_interval(self.chart.velocity(self.x, push))
        return self.joined(self.local_solutions(forcing), rows)[0]


@functools.lru_cache(maxsize=64)
def _pattern(count: int, k: int, tail: int) -> tuple[np.ndarray, np.ndarray]:
    size = count * k
    own = np.arange(size)
    first = np.hstack(
        [own[:, None] // k * k + np.arange(k), np.tile(size + np.arange(tail), (size, 1))]
    )
    rows = [np.repeat(own, k + tail), own, np.repeat(size + np.arange(tail), size + tail)]
    columns = [first.ravel(), (own + k) % size, np.tile(np.arange(size + tail), tail)]
    return np.concatenate(rows), np.concatenate(columns)


def _solve_cyclic(entries: np.ndarray, right: np.ndarray, count: int, k: int) -> np.ndarray:
    size = len(right)
    places = _pattern(count, k, size - count * k)
    if not np.isfinite(entries).all():
        raise np.linalg.LinAlgError
    if size <= _DENSE_UP_TO:
        matrix = np.zeros((size, size))
        matrix[places] = entries
        return np.linalg.solve(matrix, right)
    try:
        sparse = scipy.sparse.csc_array((entries, places), shape=(size, size))
        return scipy.sparse.linalg.splu(sparse).solve(right)
    except RuntimeError:
        raise np.linalg.LinAlgError from None


def converge(
    guess: PeriodicOrbit, normal: np.ndarray | None = None, enough: float = 1e-11
) -> tuple[PeriodicOrbit, np.ndarray, float] | None:
    """The cycle near `guess`, its tangent and its error. `normal` goes with a free parameter."""
    rows = np.array([guess.phase_row(), *([] if normal is None else [normal])])
    moving = normal is None or np.count_nonzero(normal) > 1 or normal == 0
    last: list = []

    def correction(u: np.ndarray) -> np.ndarray:
        orbit = guess.moved(u) if last else guess
        step, tangent = orbit.joined(orbit.solutions, rows)
        last[:] = orbit, tangent
        return step * moving

    found = newton(correction, guess.u, guess.scale, enough)
    return None if found is None else (last[0], last[1], found[1])


def resolved(guess: PeriodicOrbit, tolerance: float) -> PeriodicOrbit | None:
    """The cycle near `guess` at fixed parameters, on a mesh that meets the tolerance."""
    for _ in range(8):
        fixed = np.eye(1, len(guess.u), len(guess.u) - 1)[0] if guess.tail > 1 else None
        found = converge(guess, fixed)
        if found is None or found[0].extent.max() < 0.01 * guess.extent.max():
            return None
        orbit = found[0]
        if (needs := orbit.needs(tolerance)).max() < 1.3:
            return orbit
        mesh = _mesh.equidistributed(orbit.mesh, 1.1 * needs)
        guess = PeriodicOrbit(orbit.chart, mesh, orbit.on(mesh, orbit.u))
    return orbit if orbit.errors.max() < 1e-6 else None


def extremes(orbit: PeriodicOrbit) -> tuple[np.ndarray, np.ndarray]:
    """The phases and the values of each state's minimum (row 0) and maximum (row 1)."""
    times = _mesh.subdivided(orbit.mesh, 8)
    x = orbit.chart.states(orbit.at(times[:-1]))
    best = np.array([x.argmin(axis=0), x.argmax(axis=0)])
    gaps, n = np.diff(times), x.shape[1]
    centre, reach = times[best], np.maximum(gaps[best], gaps[best - 1])
    for _ in range(3):
        near = centre[..., None] + reach[..., None] * np.linspace(-1, 1, 25)
        x = np.einsum("sjtj->sjt", orbit.chart.states(orbit.at(near)))
        pick = np.ogrid[:2, :n]
        pick = (*pick, np.array([x[0].argmin(axis=1), x[1].argmax(axis=1)]))
        centre, reach = near[pick], reach / 12
    return centre % 1, x[pick]
