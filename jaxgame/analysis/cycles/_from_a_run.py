"""Find a cycle from one state: follow the flow until it nearly closes, then solve for the loop."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import LSODA, solve_ivp
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._collocation import PeriodicOrbit, resolved
from jaxgame.analysis.cycles._floquet import invasion_logs, log_error, log_multipliers
from jaxgame.analysis.cycles._orbit_chart import DEEPEST, OrbitChart

_NEAR = 0.05
"""A state is on a cycle, as far as a guess can tell, within this share of the cycle's extent."""


class NoCycle(Exception):
    """The message says what the trajectory did instead."""


class _Flow:
    """A trajectory in a chart, kept step by step. `way` is -1 for backwards in time."""

    def __init__(self, chart: OrbitChart, values: np.ndarray, x0: np.ndarray, way: int):
        self.chart, self.values, self.way = chart, values, way
        self._theta = chart.setting.theta(values)
        start = chart.coordinates(x0)
        self.rows = [np.concatenate([[0], start, self.rate(0, start)])]
        if not np.isfinite(self.rows[0]).all():
            raise NoCycle("starts where the model is not finite")
        if not self.rate(0, start).any():
            raise NoCycle("starts at an equilibrium")
        relative = np.where(chart.curved, 1e-10, 1e-8)
        self._solver = LSODA(self.rate, 0, start, 1e200, rtol=relative, atol=1e-9, jac=self.slope)

    def rate(self, t: float, u: np.ndarray) -> np.ndarray:
        x = self.chart.states(u)
        return self.way * self.chart.velocity(x, self.chart.setting.field.linear(x, self._theta)[0])

    def slope(self, t: float, u: np.ndarray) -> np.ndarray:
        x = self.chart.states(u)
        f, full, _ = self.chart.setting.field.linear(x, self._theta)
        return self.way * self.chart.jacobian(x[None], f[None], full[None])[0]

    def extend(self, count: int) -> str | None:
        """Step until there are `count` rows. Gives the reason if it cannot."""
        solver, limits = self._solver, np.where(self.chart.curved, DEEPEST, 1e30)
        while len(self.rows) < count:
            solver.step()
            if solver.status == "finished":
                return "comes to rest"
            if (self.chart.curved & ~(solver.y > -limits)).any():
                return "tends to an edge: a type dies out, or the orbit is heteroclinic"
            row = np.concatenate([[solver.t], solver.y, self.rate(0, solver.y)])
            sound = (np.abs(solver.y) < limits).all() and np.isfinite(row).all()
            if not sound or solver.t <= self.rows[-1][0]:
                return "diverges or meets a singularity"
            self.rows.append(row)
        recent = self.arrays()[1]
        spans = np.ptp(recent[-len(recent) // 4 :], axis=0)
        return "comes to rest" if (spans < 1e-7 * np.ptp(recent, axis=0).max()).all() else None

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = np.array(self.rows)
        return rows[:, 0], *np.hsplit(rows[:, 1:], 2)  # type: ignore[return-value]

    def loops(self, from_start: bool) -> Iterator[tuple[PeriodicOrbit, float]]:
        """Ever better near returns to the first or the last state, and the gap that each leaves."""
        t, u, rate = self.arrays()
        spline = CubicHermiteSpline(t, u, rate)
        if not from_start:
            t, u, rate = t[::-1], u[::-1], -rate[::-1]
        spans = np.maximum.accumulate(u) - np.minimum.accumulate(u)
        spans = np.maximum(spans, 0.01 * np.minimum(spans.max(axis=1, keepdims=True), 1))
        normal = rate[0] / spans[len(u) // 4] ** 2
        side, best = (u - u[0]) @ normal, 0.6
        for i in np.flatnonzero((side[1:-1] < 0) & (side[2:] >= 0))[:16] + 1:
            ends = [(spline(s) - u[0]) @ normal for s in t[i : i + 2]]
            if not ends[0] < 0 < ends[1]:
                continue
            end = brentq(lambda s: (spline(s) - u[0]) @ normal, t[i], t[i + 1], rtol=1e-14)
            if (gap := np.abs((spline(end) - u[0]) / spans[i]).max()) < best / 2:
                best = gap
                yield self.loop(spline, np.sort([*t[: i + 1], end])[:: self.way]), gap

    def loop(self, path: Callable[[np.ndarray], np.ndarray], steps: np.ndarray) -> PeriodicOrbit:
        """The stretch of `path` over these solver steps, bent shut."""
        period = steps[-1] - steps[0]
        count = int(np.clip(len(steps) // 6, 8, 300))
        places = np.linspace(0, len(steps) - 1, count + 1)
        mesh = np.interp(places, np.arange(len(steps)), (steps - steps[0]) / period)
        mesh = _mesh.equidistributed(mesh, np.minimum(1, 300 * count * np.diff(mesh)))
        times = _mesh.node_times(mesh).ravel()
        values = (
            path(steps[0] + period * times) - times[:, None] * np.diff(path(steps[[0, -1]]).T).T
        )
        return PeriodicOrbit(
            self.chart, mesh, np.r_[values.ravel(), np.log(abs(period)), self.values]
        )

    def neutral(self, loop: PeriodicOrbit) -> PeriodicOrbit | None:
        """The orbit through the start, if it is one of a family, where Newton's method fails."""
        if self.way < 0 or not np.abs(log_multipliers(loop)).min() < 1e-3:
            return None
        start = self.arrays()[1][0]
        run = solve_ivp(
            self.rate,
            (0, 1.01 * loop.period),
            start,
            "DOP853",
            dense_output=True,
            rtol=1e-12,
            atol=1e-13,
        )
        normal, period = self.rate(0, start) / loop.extent**2, loop.period
        for _ in range(4):
            period -= (run.sol(period) - start) @ normal / (self.rate(0, start) @ normal)
        if not np.abs((run.sol(period) - start) / loop.extent).max() < 1e-9:
            return None
        steps = _mesh.subdivided(np.append(run.t[run.t < period], period), 6)
        orbit = self.loop(lambda t: run.sol(t).T, steps)
        return orbit if np.abs(log_multipliers(orbit)).min() < 1e-7 else None


def _once_round(guess: PeriodicOrbit, tolerance: float) -> PeriodicOrbit | None:
    """The cycle near `guess`, with its least period."""
    if (orbit := resolved(guess, tolerance)) is None:
        return None
    for turns in range(16, 1, -1):
        shifted = orbit.at(orbit.mesh + 1 / turns) - orbit.at(orbit.mesh)
        if np.abs(shifted / orbit.extent).max() < 1e-5:
            mesh = np.append(orbit.mesh[orbit.mesh < 0.99 / turns] * turns, 1)
            values, tail = orbit.at(_mesh.node_times(mesh) / turns), orbit.u[-orbit.tail :].copy()
            tail[0] -= np.log(turns)
            return resolved(
                PeriodicOrbit(orbit.chart, mesh, np.r_[values.ravel(), tail]), tolerance
            )
    return orbit


def distance(orbit: PeriodicOrbit, u: np.ndarray) -> float:
    """How far the coordinates `u` are from the cycle, as a share of its extent."""
    offsets = (orbit.at(_mesh.subdivided(orbit.mesh, 32)) - u) / orbit.extent
    return float(np.linalg.norm(offsets, axis=1).min())


def _attracts(orbit: PeriodicOrbit) -> bool:
    return bool(log_multipliers(orbit)[0].real < -log_error(orbit))


def find_cycle(
    setting: Setting,
    values: np.ndarray,
    x0: np.ndarray,
    stable: bool | None,
    steps: int,
    tolerance: float,
) -> PeriodicOrbit:
    """The cycle at `x0`, or else the one that `x0` leads to. `stable` asks for one sort only."""
    frame = setting.frame(setting.pins(x0, within=0))
    if len(frame.free) < 2:
        raise NoCycle("is confined to a line or a point")
    chart = OrbitChart(setting, frame, x0)
    flow = _Flow(chart, values, x0, -1 if stable is False and len(frame.free) == 2 else 1)
    count, tried, last = 100, 0, (np.nan, np.inf)
    while True:
        stopped = flow.extend(count := min(int(1.5 * count), steps))
        if len(flow.rows) < 8:
            raise NoCycle(stopped)
        u = flow.arrays()[1]
        for loop, gap in list(flow.loops(from_start=True))[tried:]:
            tried += 1
            if stable is None and gap < 1e-4 and (orbit := flow.neutral(loop)):
                return orbit
            orbit = _once_round(loop, tolerance) if gap < 0.1 or stable is False else None
            suits = orbit and stable in (None, _attracts(orbit))
            if orbit and suits and (stable is False or distance(orbit, u[0]) < _NEAR):
                return orbit
        for loop, _ in flow.loops(from_start=False):
            orbit = _once_round(loop, tolerance)
            if orbit is None or _attracts(orbit) == (stable is False):
                continue
            away = distance(orbit, u[-1])
            closing = abs(orbit.period / last[0] - 1) < 1e-6 and away < last[1]
            if away < _NEAR or closing or stable is False:
                return orbit
            last = (orbit.period, away)
            break
        if stable is not False and (orbit := _without_the_dying(flow, steps, tolerance)):
            return orbit
        if stopped or count == steps:
            slow = f"had not closed after {steps} steps: it is irregular, or settles very slowly"
            raise NoCycle(stopped or slow)


def _without_the_dying(flow: _Flow, steps: int, tolerance: float) -> PeriodicOrbit | None:
    """A cycle on a smaller face, which the types that have stayed rare cannot invade."""
    setting, x = flow.chart.setting, flow.chart.states(flow.arrays()[1])
    recent = np.abs(x[len(x) // 2 :]).max(axis=0)
    rare = (recent > 0) & (recent < 1e-6 * np.abs(x).max(axis=0))
    pins = setting.pins(np.where(rare, 0, x[-1]), within=0)
    if pins == flow.chart.frame.pins:
        return None
    frame = setting.frame(pins)
    try:
        orbit = find_cycle(
            setting,
            flow.values,
            frame.state(x[-1, frame.free]),
            True,
            min(steps, len(x)),
            tolerance,
        )
    except NoCycle:
        return None
    return orbit if (invasion_logs(orbit)[rare[frame.pinned]] < 0).all() else None
