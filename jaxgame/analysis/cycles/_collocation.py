"""Cycles as solutions of a periodic boundary-value problem, by orthogonal collocation.

The unknowns are u = (values on the mesh, log period, the parameter if one varies). Nothing is
integrated forwards, so an unstable cycle is as easy as a stable one.

A Newton step has two stages, known as condensation. `local_solutions` solves each interval alone,
for its later nodes in terms of its first. `joined` then solves for the first nodes, the period and
the parameter, from a cyclic system that is `DEGREE` times smaller.
"""

import functools
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from jaxgame.analysis.continuation._arclength import newton
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._intervals import solve_intervals
from jaxgame.analysis.cycles._mesh import DEGREE, Mesh, NodeValues
from jaxgame.analysis.cycles._orbit_chart import OrbitChart

Unknowns: TypeAlias = Float[np.ndarray, " unknown"]
"""The vector u, or a change of it."""
LocalSolutions: TypeAlias = Float[np.ndarray, "interval node coordinate column"]

# Up to this many unknowns, setting up a sparse matrix costs more than a dense solve.
_DENSE_UP_TO = 99
# No coordinate's extent counts as less than this part of the largest, or noise in one that hardly
# moves would rule every distance.
_LEAST_EXTENT = 0.01
# Nor is a mesh refined for wiggles below this part of the coordinates' own size.
_LEAST_SIZE = 1e-5
# The changes that count as length 1 in Newton's method and in continuation: so many extents in the
# curve, and so much in log period. Larger values give longer steps along a branch.
_EXTENTS_PER_LENGTH, _LOG_PERIOD_PER_LENGTH = 2.5, 5
# The multipliers need the flow beside the orbit resolved too, so an interval spans at most this
# many e-folds or radians of it. A stiff orbit would need thousands, and gets a limited number.
_E_FOLDS_PER_INTERVAL, _MOST_FOR_RATES = 3, 120
# Newton's method stops at a step this short, which is a little above its rounding error.
_CONVERGED = 1e-11

# A mesh is accepted if no interval needs to become more than `_FINE_ENOUGH` intervals, and a new
# one gets some to spare. Without that gap, refinement could go back and forth for ever.
_FINE_ENOUGH, _SPARE = 1.3, 1.1
_MOST_REFINEMENTS = 8
# An orbit whose mesh never settles is still returned if its error is below this.
_LAST_RESORT_ERROR = 1e-6
# An equilibrium solves the equations too. A curve that shrinks to this part has fallen onto one.
_COLLAPSED = 0.01

# `extremes` samples each interval, then zooms in on the best sample. Its error in the value is
# about the square of the last spacing, 1 / (8 * 12³) of an interval.
_SAMPLES_PER_INTERVAL, _ZOOM, _ZOOMS = 8, 12, 3


def usable_extent(ranges: Float[np.ndarray, "*stack coordinate"]) -> np.ndarray:
    """Each coordinate's range, but for one that hardly moves, a part of the largest."""
    return np.maximum(ranges, _LEAST_EXTENT * np.minimum(ranges.max(-1, keepdims=True), 1))


class PeriodicOrbit:
    """A closed curve on a mesh, with the collocation equations linearised about it on demand.

    `values` is u's first part as (interval, node, coordinate), and `tail` counts the rest: log
    period, and the parameter if one varies. `theta` overrides the values of all the parameters.
    """

    def __init__(self, chart: OrbitChart, mesh: Mesh, u: Unknowns, theta: np.ndarray | None = None):
        self.chart, self.mesh, self.u = chart, mesh, u
        self.widths = mesh[1:] - mesh[:-1]
        self.tail = 1 + len(chart.setting.varied)
        self.values = self.shaped(u)
        self.period = float(np.exp(u[-self.tail]))
        self.theta = chart.setting.theta(u[len(u) + 1 - self.tail :]) if theta is None else theta

    def shaped(self, u: Unknowns) -> NodeValues:
        return u[: -self.tail].reshape(len(self.widths), DEGREE, -1)

    def moved(self, u: Unknowns) -> "PeriodicOrbit":
        """Another curve on the same mesh."""
        return PeriodicOrbit(self.chart, self.mesh, u)

    def at(self, times: Float[np.ndarray, "*time"]) -> Float[np.ndarray, "*time coordinate"]:
        """The coordinates at these fractions of the period."""
        return _mesh.evaluate(self.mesh, self.values, times)

    def on(self, mesh: Mesh, u: Unknowns) -> np.ndarray:
        """A vector of this orbit's unknowns, carried to another mesh."""
        values = _mesh.evaluate(self.mesh, self.shaped(u), _mesh.node_times(mesh))
        return np.concatenate([values.ravel(), u[-self.tail :]])

    @functools.cached_property
    def extent(self) -> Float[np.ndarray, " coordinate"]:
        """Each coordinate's range, and never 0."""
        return usable_extent(np.ptp(self.values, axis=(0, 1)))

    @functools.cached_property
    def scale(self) -> Unknowns:
        """With this scale, length is the root mean square over the period."""
        values = _EXTENTS_PER_LENGTH * self.extent * np.sqrt(DEGREE / self.widths)[:, None]
        parameter = self.chart.setting.parameter_scale(self.u[len(self.u) + 1 - self.tail :])
        return np.concatenate(
            [np.repeat(values, DEGREE, axis=0).ravel(), [_LOG_PERIOD_PER_LENGTH], parameter]
        )

    @functools.cached_property
    def errors(self) -> Float[np.ndarray, " interval"]:
        """Relative to the extent. An error in a logarithm is relative already, so 1 at most."""
        sizes = np.where(self.chart.curved, np.minimum(self.extent, 1), self.extent)
        return _mesh.errors(self.values, np.maximum(sizes, _LEAST_SIZE * np.abs(self.values).max()))

    @functools.cached_property
    def x(self) -> Float[np.ndarray, "point state"]:
        """The states at the collocation points, one a row."""
        points = _mesh.AT_POINTS @ _mesh.closed(self.values)
        return self.chart.states(points.reshape(-1, points.shape[-1]))

    @functools.cached_property
    def field(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At those states: f, its Jacobian, and its derivative in the parameter that varies."""
        return self.chart.setting.field.linear(self.x, self.theta, self.chart.setting.varied)

    @functools.cached_property
    def velocity(self) -> Float[np.ndarray, "point coordinate"]:
        return self.chart.velocity(self.x, self.field[0])

    @functools.cached_property
    def jacobian(self) -> Float[np.ndarray, "point coordinate coordinate"]:
        return self.chart.jacobian(self.x, *self.field[:2])

    def integral(self, samples: Float[np.ndarray, "point ..."]) -> np.ndarray:
        """The integral over the period of what is sampled at the collocation points."""
        return self.period * np.outer(self.widths, _mesh.WEIGHTS).ravel() @ samples

    def needs(self, tolerance: float) -> Float[np.ndarray, " interval"]:
        """How many intervals each should become, for the curve and for flows near it."""
        # |J²|^½ is nearer the spectral radius than |J| is, where J is far from normal.
        rates = np.linalg.norm(self.jacobian @ self.jacobian, axis=(1, 2)) ** 0.5
        e_folds = rates.reshape(-1, DEGREE).max(axis=1) * self.widths * self.period
        for_rates = e_folds / _E_FOLDS_PER_INTERVAL
        for_rates *= min(1, _MOST_FOR_RATES / for_rates.sum())
        return np.maximum((self.errors / tolerance) ** (1 / DEGREE), for_rates)

    def _per_interval(self, rates: np.ndarray) -> np.ndarray:
        """Rates at the collocation points, a row for each interval, in units of its duration."""
        return rates.reshape(len(self.widths), -1) * (self.period * self.widths[:, None])

    def local_solutions(self, forcing: np.ndarray) -> LocalSolutions:
        """The change at each interval's later nodes, from the linearised equations there.

        The columns are the responses to a change at its start, in log period, in the parameter,
        and to `forcing`.
        """
        count, _, k = self.values.shape
        rates = self._per_interval(self.jacobian).reshape(count, DEGREE, k, k)
        pushes = [self.chart.velocity(self.x, f) for f in self.field[2].transpose(2, 0, 1)]
        columns = [self._per_interval(rate) for rate in (self.velocity, *pushes)]
        return solve_intervals(rates, np.stack([*columns, forcing], axis=-1))

    @functools.cached_property
    def solutions(self) -> LocalSolutions:
        """The local solutions that are forced by the residual."""
        slopes = (_mesh.SLOPE_AT_POINTS @ _mesh.closed(self.values)).reshape(len(self.widths), -1)
        return self.local_solutions(self._per_interval(self.velocity) - slopes)

    def phase_row(self) -> Unknowns:
        """The phase condition: a change orthogonal to this does not slide the orbit along."""
        row = _mesh.SLOPE_AT_NODES @ _mesh.closed(self.values) / self.extent**2
        return np.concatenate([row.ravel(), np.zeros(self.tail)])

    def joined(
        self, solutions: LocalSolutions, rows: Float[np.ndarray, "tail unknown"]
    ) -> tuple[Unknowns, Unknowns]:
        """Join local solutions into periodic ones.

        The first is forced, with `rows @ change = 0`. The second is not, and its last row gives 1.
        They are the Newton step, and the tangent of the branch.
        """
        count, _, k = self.values.shape
        size = count * k
        # Each column is put in its own unit, so that pivots do not depend on the model's.
        units = np.r_[self.extent, self.scale[-self.tail :], 1]
        solutions = solutions * units
        # The conditions `rows` involve the inner nodes. Write those through the local solutions.
        weights = rows[:, : -self.tail].reshape(len(rows), count, DEGREE * k)
        inner = solutions[:, :-1].reshape(count, (DEGREE - 1) * k, -1)
        through = (weights[:, :, None, k:] @ inner)[:, :, 0]
        on_starts = (weights[..., :k] * units[:k] + through[..., :k]).reshape(len(rows), -1)
        on_tail = rows[:, -self.tail :] * units[k:-1] + through[..., k:-1].sum(axis=1)
        border = np.hstack([on_starts, on_tail])
        lengths = np.abs(border).max(axis=1)
        # The other equations say that each interval ends where the next one starts.
        ends = solutions[:, -1] / units[:k, None]
        right = np.zeros((size + self.tail, 2))
        right[:, 0] = -np.concatenate([ends[..., -1].ravel(), through[..., -1].sum(1) / lengths])
        right[-1, 1] = 1 / lengths[-1]
        entries = [ends[..., :-1].ravel(), -np.ones(size), (border / lengths[:, None]).ravel()]
        starts = _solve_cyclic(np.concatenate(entries), right, count, k)
        changes = []  # With the starts known, the local solutions give the inner nodes.
        for column, forced in zip(starts.T, (1, 0), strict=True):
            known = np.empty((count, len(units)))
            known[:, :k], known[:, k:-1] = column[:size].reshape(count, k), column[size:]
            known[:, -1] = forced
            later = (inner @ known[..., None])[..., 0]
            values = np.concatenate([known[:, :k] * units[:k], later], axis=1)
            changes.append(np.concatenate([values.ravel(), column[size:] * units[k:-1]]))
        return changes[0], changes[1]

    def sensitivity(self, index: int, rows: Float[np.ndarray, "tail unknown"]) -> Unknowns:
        """The derivative of the unknowns with respect to one parameter, at fixed `rows @ u`."""
        push = self.chart.setting.field.linear(self.x, self.theta, [index])[2][..., 0]
        forcing = self._per_interval(self.chart.velocity(self.x, push))
        return self.joined(self.local_solutions(forcing), rows)[0]


@functools.lru_cache(maxsize=64)
def _pattern(count: int, k: int, tail: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the cyclic system's entries, in the order that `joined` lists them.

    They are: each interval's map, minus the identity on the next start, and the full last rows.
    """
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
    except RuntimeError:  # SuperLU's word for a singular matrix.
        raise np.linalg.LinAlgError from None


def converge(
    guess: PeriodicOrbit, normal: Unknowns | None = None, enough: float = _CONVERGED
) -> tuple[PeriodicOrbit, Unknowns, float] | None:
    """The cycle near `guess`, its tangent and its error.

    With a free parameter, the cycle is sought on the plane through `guess` that has this `normal`.
    """
    rows = np.array([guess.phase_row(), *([] if normal is None else [normal])])
    # A normal along one unknown holds that one fixed, and rounding must not move it.
    moving = normal is None or np.count_nonzero(normal) > 1 or normal == 0
    last: list = []

    def correction(u: Unknowns) -> Unknowns:
        orbit = guess.moved(u) if last else guess  # The guess may be linearised already.
        step, tangent = orbit.joined(orbit.solutions, rows)
        last[:] = orbit, tangent
        return step * moving

    found = newton(correction, guess.u, guess.scale, enough)
    return None if found is None else (last[0], last[1], found[1])


def resolved(guess: PeriodicOrbit, tolerance: float) -> PeriodicOrbit | None:
    """The cycle near `guess` at fixed parameters, on a mesh that meets the tolerance."""
    for _ in range(_MOST_REFINEMENTS):
        fixed = np.eye(1, len(guess.u), len(guess.u) - 1)[0] if guess.tail > 1 else None
        found = converge(guess, fixed)
        if found is None or found[0].extent.max() < _COLLAPSED * guess.extent.max():
            return None
        orbit = found[0]
        if (needs := orbit.needs(tolerance)).max() < _FINE_ENOUGH:
            return orbit
        mesh = _mesh.equidistributed(orbit.mesh, _SPARE * needs)
        guess = PeriodicOrbit(orbit.chart, mesh, orbit.on(mesh, orbit.u))
    return orbit if orbit.errors.max() < _LAST_RESORT_ERROR else None


def extremes(
    orbit: PeriodicOrbit,
) -> tuple[Float[np.ndarray, "2 state"], Float[np.ndarray, "2 state"]]:
    """The phases and the values of each state's minimum (row 0) and maximum (row 1)."""
    times = _mesh.subdivided(orbit.mesh, _SAMPLES_PER_INTERVAL)
    x = orbit.chart.states(orbit.at(times[:-1]))
    best = np.array([x.argmin(axis=0), x.argmax(axis=0)])
    gaps, n = np.diff(times), x.shape[1]
    centre, reach = times[best], np.maximum(gaps[best], gaps[best - 1])
    for _ in range(_ZOOMS):
        near = centre[..., None] + reach[..., None] * np.linspace(-1, 1, 2 * _ZOOM + 1)
        # Of the samples taken for state j, only state j is wanted.
        x = np.einsum("sjtj->sjt", orbit.chart.states(orbit.at(near)))
        pick = np.ogrid[:2, :n]
        pick = (*pick, np.array([x[0].argmin(axis=1), x[1].argmax(axis=1)]))
        centre, reach = near[pick], reach / _ZOOM
    return centre % 1, x[pick]
