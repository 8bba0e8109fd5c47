"""Find a cycle from one state: follow the flow until it nearly closes, then solve for the loop.

The run is stepped by SciPy, not by `dynamics/`. It is paused, examined and resumed until a loop
appears, on any face and in either direction of time. A compiled driver would need a new
compilation for each face, which takes far longer than these runs do; SciPy needs only the field
that collocation has compiled anyway. The run is only a guess, which collocation corrects, except
for a neutral orbit. A test holds it against `simulate`.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy.integrate import LSODA, solve_ivp
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.cycles import _mesh
from jaxgame.analysis.cycles._collocation import PeriodicOrbit, resolved, usable_extent
from jaxgame.analysis.cycles._floquet import NEUTRAL_LOG, attracts, invasion_logs, log_multipliers
from jaxgame.analysis.cycles._orbit_chart import DEEPEST, OrbitChart
from jaxgame.models._flat import with_vector
from jaxgame.models._model import Model
from jaxgame.models._switches import has_jumps, switches_of
from jaxgame.models._tracing import model_jit

MAX_STEPS = 50_000
"""How long to wait for a run to settle, unless the caller says otherwise."""

# The run. A logarithm needs only an absolute tolerance, so its relative one is kept out of the way.
_RTOL, _RTOL_OF_LOGARITHMS, _ATOL = 1e-8, 1e-10, 1e-9
# LSODA needs an end. Only a run at rest takes steps long enough to reach this one, and
# the cube of such a step, which the spline takes, is still a float.
_FOR_EVER = 1e100
# In units of the start's size.
_DIVERGED = 1e30
# A run has stopped if its last quarter spans less than this part of the whole.
_STOPPED = 1e-7
# The run is examined each time that it has grown by half, so that examining it stays cheap.
_FIRST_STEPS, _GROWTH = 150, 1.5
# With fewer steps than this, no loop can be made out.
_FEWEST_STEPS = 8

# Loops. Gaps and distances are parts of the extent.
_MOST_TURNS = 16
"""A cycle may cross its Poincaré section this many times before it closes."""
# A return counts if it leaves less than this gap, and less than half that of any earlier one.
_WIDEST_GAP = 0.3
# Only a loop from the start with a gap below this suggests that the start is on a cycle.
_PROMISING_GAP = 0.1
_NEAR = 0.05
"""A state is on a cycle, as far as a guess can tell, within this part of the cycle's extent."""
# A loop's first mesh follows the solver's steps, which crowd where the orbit is hard.
_STEPS_PER_INTERVAL, _FEWEST_INTERVALS, _MOST_INTERVALS = 6, 8, 300
# But no interval stays narrower than the mean over this, as at a stiff solver's first steps.
_MOST_CROWDING = 300
# A curve that repeats itself this closely after a part of its period goes round several times.
_REPEATS = 1e-5
# Two solutions whose periods agree this closely are the same cycle, found twice.
_SAME_PERIOD = 1e-6
# Samples of each interval, in measuring a distance. Their spacing must be well under `_NEAR`.
_SAMPLES_PER_INTERVAL = 32

# Neutral orbits. A loop with so small a gap, and a multiplier so near 1, is run again precisely.
_MAYBE_CLOSED, _MAYBE_NEUTRAL = 1e-4, 1e-3
_PRECISE_RTOL, _PRECISE_ATOL = 1e-12, 1e-13
# That run goes a little past the loop's period, and must close to this gap.
_OVERRUN, _CLOSED = 1.01, 1e-9
# The period is already right to about `_MAYBE_CLOSED`, and each Newton step doubles the digits.
_RETURN_TIME_STEPS = 4

# A type that stays under this part of its own peak is tried as dying. Its invasion rate decides.
_RARE = 1e-6

# A run that still crosses a switch after this many steps is taken to go on doing so.
_STEPS_ACROSS_SWITCHES = 3000
# States are tested for their sides in blocks of one size, which compile once.
_BLOCK = 1024


class NoCycle(Exception):
    """The message says what the trajectory did instead."""


class AcrossSwitch(NoCycle):
    """Collocation needs a field that is continuous along the orbit."""


@model_jit
def _sides(model: Model, x: np.ndarray) -> jax.Array:
    switches = switches_of(model)
    assert switches is not None
    return jax.vmap(lambda y: switches.sides(0.0, y))(x)


def _crosses(chart: OrbitChart, values: np.ndarray, z: np.ndarray) -> bool:
    """Whether the field jumps along a path, which is given by its coordinates."""
    if not has_jumps(chart.setting.model):
        return False
    model, x = with_vector(chart.setting.model, chart.setting.theta(values)), chart.states(z)
    blocks = np.resize(x, (-(-len(x) // _BLOCK), _BLOCK, x.shape[1]))
    return bool(np.ptp(np.concatenate([_sides(model, block) for block in blocks]), axis=0).any())


class Flow:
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
        rtol = np.where(chart.curved, _RTOL_OF_LOGARITHMS, _RTOL)
        # LSODA changes by itself between a stiff and a non-stiff method.
        self._solver = LSODA(self.rate, 0, start, _FOR_EVER, rtol=rtol, atol=_ATOL, jac=self.slope)

    def rate(self, t: float, z: np.ndarray) -> np.ndarray:
        x = self.chart.states(z)
        return self.way * self.chart.velocity(x, self.chart.setting.field.value(x, self._theta))

    def slope(self, t: float, z: np.ndarray) -> np.ndarray:
        x = self.chart.states(z)
        f, full, _ = self.chart.setting.field.linear(x, self._theta)
        return self.way * self.chart.jacobian(x[None], f[None], full[None])[0]

    def extend(self, count: int) -> str | None:
        """Step until there are `count` rows. Gives the reason if it cannot."""
        solver, limits = self._solver, np.where(self.chart.curved, DEEPEST, _DIVERGED)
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
        z = self.arrays()[1]
        spans = np.ptp(z[-len(z) // 4 :], axis=0)
        return "comes to rest" if (spans < _STOPPED * np.ptp(z, axis=0).max()).all() else None

    def arrays(
        self,
    ) -> tuple[
        Float[np.ndarray, " step"],
        Float[np.ndarray, "step coordinate"],
        Float[np.ndarray, "step coordinate"],
    ]:
        """The time, the coordinates and their rates of change."""
        rows = np.array(self.rows)
        z, rate = np.hsplit(rows[:, 1:], 2)
        return rows[:, 0], z, rate

    def loops(self, from_start: bool) -> Iterator[tuple[PeriodicOrbit, float]]:
        """Ever better near returns to the first or the last state, and the gap that each leaves.

        A return is a crossing of the Poincaré section: the plane through that state which is
        normal to the flow there, with each coordinate in units of its extent.
        """
        t, z, rate = self.arrays()
        spline = CubicHermiteSpline(t, z, rate)
        if not from_start:
            t, z, rate = t[::-1], z[::-1], -rate[::-1]
        spans = usable_extent(np.maximum.accumulate(z) - np.minimum.accumulate(z))
        normal = rate[0] / spans[len(z) // 4] ** 2

        def side(time: float) -> float:
            return (spline(time) - z[0]) @ normal

        sides, to_beat = (z - z[0]) @ normal, _WIDEST_GAP
        for i in np.flatnonzero((sides[1:-1] < 0) & (sides[2:] >= 0))[:_MOST_TURNS] + 1:
            if not side(t[i]) < 0 < side(t[i + 1]):  # The spline may round the other way.
                continue
            end = brentq(side, t[i], t[i + 1], rtol=1e-14)
            if (gap := np.abs((spline(end) - z[0]) / spans[i]).max()) < to_beat:
                to_beat = gap / 2
                yield self.loop(spline, np.sort([*t[: i + 1], end])[:: self.way]), gap

    def loop(self, path: Callable[[np.ndarray], np.ndarray], steps: np.ndarray) -> PeriodicOrbit:
        """The stretch of `path` over these solver steps, with its gap spread evenly along it."""
        period = steps[-1] - steps[0]
        count = int(np.clip(len(steps) // _STEPS_PER_INTERVAL, _FEWEST_INTERVALS, _MOST_INTERVALS))
        places = np.linspace(0, len(steps) - 1, count + 1)
        mesh = np.interp(places, np.arange(len(steps)), (steps - steps[0]) / period)
        mesh = _mesh.equidistributed(mesh, np.minimum(1, _MOST_CROWDING * count * np.diff(mesh)))
        phases = _mesh.node_times(mesh).ravel()
        first, last = path(steps[[0, -1]])
        z = path(steps[0] + period * phases) - phases[:, None] * (last - first)
        return PeriodicOrbit(self.chart, mesh, np.r_[z.ravel(), np.log(abs(period)), self.values])

    def neutral(self, loop: PeriodicOrbit) -> PeriodicOrbit | None:
        """The orbit through the start, if it is one of a family, where Newton's method fails."""
        if self.way < 0 or not np.abs(log_multipliers(loop)).min() < _MAYBE_NEUTRAL:
            return None
        if _crosses(self.chart, self.values, self.arrays()[1]):
            return None
        start = self.arrays()[1][0]
        run = solve_ivp(
            self.rate,
            (0, _OVERRUN * loop.period),
            start,
            "DOP853",
            dense_output=True,
            rtol=_PRECISE_RTOL,
            atol=_PRECISE_ATOL,
        )
        # The time of its return to the section. It crosses at the speed with which it left.
        normal, period = self.rate(0, start) / loop.extent**2, loop.period
        for _ in range(_RETURN_TIME_STEPS):
            period -= (run.sol(period) - start) @ normal / (self.rate(0, start) @ normal)
        if not np.abs((run.sol(period) - start) / loop.extent).max() < _CLOSED:
            return None
        # Nothing will refine this mesh, so each of the solver's steps gets an interval.
        steps = _mesh.subdivided(np.append(run.t[run.t < period], period), _STEPS_PER_INTERVAL)
        orbit = self.loop(lambda t: run.sol(t).T, steps)
        return orbit if np.abs(log_multipliers(orbit)).min() < NEUTRAL_LOG else None


def _once_round(guess: PeriodicOrbit, tolerance: float) -> PeriodicOrbit | None:
    """The cycle near `guess`, with its least period, unless it crosses a switch."""

    def is_smooth(orbit: PeriodicOrbit) -> bool:
        z = orbit.at(_mesh.subdivided(orbit.mesh, _SAMPLES_PER_INTERVAL))
        return not _crosses(orbit.chart, orbit.u[len(orbit.u) - orbit.tail + 1 :], z)

    orbit = resolved(guess, tolerance) if is_smooth(guess) else None
    if orbit is None or not is_smooth(orbit):
        return None
    for turns in range(_MOST_TURNS, 1, -1):
        shifted = orbit.at(orbit.mesh + 1 / turns) - orbit.at(orbit.mesh)
        if np.abs(shifted / orbit.extent).max() < _REPEATS:
            # The first turn's mesh, without a point so near its end as to leave a sliver.
            mesh = np.append(orbit.mesh[orbit.mesh < 0.99 / turns] * turns, 1)
            z, tail = orbit.at(_mesh.node_times(mesh) / turns), orbit.u[-orbit.tail :].copy()
            tail[0] -= np.log(turns)
            return resolved(PeriodicOrbit(orbit.chart, mesh, np.r_[z.ravel(), tail]), tolerance)
    return orbit


def distance(orbit: PeriodicOrbit, z: Float[np.ndarray, " coordinate"]) -> float:
    """How far the coordinates `z` are from the cycle, as a part of its extent."""
    offsets = (orbit.at(_mesh.subdivided(orbit.mesh, _SAMPLES_PER_INTERVAL)) - z) / orbit.extent
    return float(np.linalg.norm(offsets, axis=1).min())


def _attracts(orbit: PeriodicOrbit) -> bool:
    """Within its face, which a run that starts there cannot leave."""
    return attracts(orbit, log_multipliers(orbit))


def find_cycle(
    setting: Setting,
    values: np.ndarray,
    x0: Float[np.ndarray, " state"],
    stable: bool | None,
    steps: int,
    tolerance: float,
) -> PeriodicOrbit:
    """The cycle at `x0`, or else the one that `x0` leads to. `stable` asks for one sort only."""
    frame = setting.frame(setting.pins(x0, within=0))
    if len(frame.free) < 2:
        raise NoCycle("is confined to a line or a point")
    # In a plane, a cycle that repels attracts backwards in time. Beyond, it is often a saddle.
    backwards = stable is False and len(frame.free) == 2
    flow = Flow(OrbitChart(setting, frame, x0), values, x0, -1 if backwards else 1)
    count, tried = min(_FIRST_STEPS, steps), 0
    earlier_period, earlier_distance = np.nan, np.inf
    while True:
        stopped = flow.extend(count)
        if len(flow.rows) < _FEWEST_STEPS:
            raise NoCycle(stopped)
        z = flow.arrays()[1]

        # Is the start itself on a cycle?
        for loop, gap in list(flow.loops(from_start=True))[tried:]:
            tried += 1
            if orbit := _at_the_start(flow, loop, gap, stable, tolerance):
                return orbit

        # Is the run's end near one, or seen twice to be closing in on the same one?
        for loop, _ in flow.loops(from_start=False):
            orbit = _once_round(loop, tolerance)
            if orbit is None or _attracts(orbit) != (stable is not False):
                continue
            away = distance(orbit, z[-1])
            again = abs(orbit.period / earlier_period - 1) < _SAME_PERIOD
            if away < _NEAR or (again and away < earlier_distance) or stable is False:
                return orbit
            earlier_period, earlier_distance = orbit.period, away
            break

        # A run never closes while a type is dying, since its logarithm goes on falling.
        if stable is not False and (orbit := _without_the_dying(flow, steps, tolerance)):
            return orbit
        waited = stopped or count >= min(steps, _STEPS_ACROSS_SWITCHES)
        if waited and _crosses(flow.chart, values, z[len(z) // 2 :]):
            raise AcrossSwitch("keeps crossing a switch, or slides along one")
        if stopped or count == steps:
            slow = f"had not closed after {steps} steps: it is irregular, or settles very slowly"
            raise NoCycle(stopped or slow)
        count = min(int(_GROWTH * count), steps)


def _at_the_start(
    flow: Flow, loop: PeriodicOrbit, gap: float, stable: bool | None, tolerance: float
) -> PeriodicOrbit | None:
    """The cycle of the sort wanted that a loop from the run's start lies beside."""
    if stable is None and gap < _MAYBE_CLOSED and (orbit := flow.neutral(loop)):
        return orbit
    if stable is False:  # A run leaves such a cycle, so any loop is worth a try.
        orbit = _once_round(loop, tolerance)
        return orbit if orbit and not _attracts(orbit) else None
    orbit = _once_round(loop, tolerance) if gap < _PROMISING_GAP else None
    if orbit is None or (stable and not _attracts(orbit)):
        return None
    return orbit if distance(orbit, flow.arrays()[1][0]) < _NEAR else None


def _without_the_dying(flow: Flow, steps: int, tolerance: float) -> PeriodicOrbit | None:
    """A cycle on a smaller face, which the types that have stayed rare cannot invade."""
    setting, x = flow.chart.setting, flow.chart.states(flow.arrays()[1])
    recent = np.abs(x[len(x) // 2 :]).max(axis=0)
    rare = (recent > 0) & (recent < _RARE * np.abs(x).max(axis=0))
    pins = setting.pins(np.where(rare, 0, x[-1]), within=0)
    if pins == flow.chart.frame.pins:
        return None
    frame = setting.frame(pins)
    start = frame.state(x[-1, frame.free])
    try:
        orbit = find_cycle(
            setting, flow.values, start, stable=True, steps=min(steps, len(x)), tolerance=tolerance
        )
    except NoCycle:
        return None
    return orbit if (invasion_logs(orbit)[rare[frame.pinned]] < 0).all() else None
