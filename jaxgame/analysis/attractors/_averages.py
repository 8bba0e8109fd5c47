"""Ranges and means over a stretch of an attractor, which also puts the verdict to a last test."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.attractors._equilibrium_test import DROP, FALLEN
from jaxgame.analysis.attractors._forcing import Clock
from jaxgame.analysis.attractors._poincare import Box, distance
from jaxgame.analysis.attractors._verdict import (
    Fate,
    as_heights,
    in_logarithms,
    tolerance_for_motion,
)
from jaxgame.common._code import Code
from jaxgame.common._status import Outcome, Status
from jaxgame.dynamics import _event_location
from jaxgame.dynamics._chart import Chart, pick
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.models._model import Model

# An absent type is followed at this height, where it affects nothing, to measure its growth.
_GHOST = -400.0
# Lobatto's rule of four points.
_NODES = (0.0, 0.5 - 0.1 * 5**0.5, 0.5 + 0.1 * 5**0.5, 1.0)
_WEIGHTS = (1 / 12, 5 / 12, 5 / 12, 1 / 12)
Observer = Callable[[Model, Array], dict[str, Array]]
Stretch = tuple[InitialValueProblem, Fate]


class RunningAverages(NamedTuple):
    path: SolverState
    ghosts: Array
    origin: Array
    """The coordinates at the start, less what was taken from the ghosts since."""
    range: Box
    sums: tuple[Array, dict[str, Array]]


@dataclasses.dataclass(frozen=True)
class AveragesLoop:
    integrator: Integrator
    clock: Clock
    observe: Observer | None = dataclasses.field(compare=False)
    code: Code | None
    """Tells one `observe` from another."""

    @property
    def reviews(self) -> list[Review]:
        return [
            (
                lambda point, tally, wanted=wanted: (
                    (point[1].duration > 0) & wanted(point[0], tally)
                ),  # type: ignore[misc]
                lambda point, tally, act=act: act(point[0], tally),  # type: ignore[misc]
            )
            for wanted, act in lifted(self.clock.reviews(self.integrator))
        ]

    def _values(self, problem: InitialValueProblem, x: Array) -> tuple[Array, dict[str, Array]]:
        return x, self.observe(problem.model, x) if self.observe else {}

    def _end(self, fate: Fate) -> Array:
        """A period that ends with an event must take it in."""
        return fate.t + fate.duration * (1 + 1e-8 * self.clock.events)

    def start(self, point: Stretch) -> RunningAverages:
        problem, fate = point
        path = self.integrator.start(problem)
        chart = Chart(problem.model)
        ghosts = chart.bounded & fate.plain & (fate.u == 0)
        u = jnp.where(fate.dead, pick(chart.real, 0.0, fate.u - DROP), fate.u)
        nudge = jnp.where(fate.if_sensitive, 1e-9 * np.sqrt(np.arange(2, len(u) + 2)), 0)
        u += jnp.where(fate.plain, 0, nudge * pick(chart.real, u, 1.0))
        size = jnp.maximum(jnp.abs(fate.box.low), jnp.abs(fate.box.high))
        reach = pick(chart.real, jnp.where(in_logarithms(chart, path, problem.x0), u, size), u)
        path = path._replace(
            t=fate.t, u=jnp.where(ghosts, _GHOST, u), plain=fate.plain & ~ghosts, reach=reach
        )
        x = self.integrator.chart(problem, path).state(path.u)
        if self.clock.events:
            watch = _event_location.begin(problem.model, fate.t, jnp.where(ghosts[: chart.n], 0, x))
            path = path._replace(watch=watch._replace(due=jnp.zeros_like(watch.due)))
        return RunningAverages(
            path, ghosts, path.u, Box(x, x), jax.tree.map(jnp.zeros_like, self._values(problem, x))
        )

    def step(self, point: Stretch, tally: RunningAverages) -> RunningAverages:
        (problem, fate), old = point, tally.path
        chart = self.integrator.chart(problem, old)
        # Steps that suit a logarithm can be too long for the mean of the number itself.
        common = chart.curved & ~fate.dead & (old.u > fate.box.high - FALLEN) & ~tally.ghosts
        longest = 1 / (jnp.max(jnp.where(common, jnp.abs(old.f), 0)) + 16 / fate.duration)
        rtol = tolerance_for_motion(problem.rtol)
        path = self.integrator.step(problem, old, self._end(fate), aim=longest, rtol=rtol)
        h = path.t - old.t
        weights: tuple[float, ...]
        if self.clock.discrete:
            states, weights = [chart.state(old.u)], (1.0,)
            extremes = states
        else:
            a, change = h * old.f, path.u - old.u
            b, c = 3 * change - 2 * a - h * path.f, a + h * path.f - 2 * change

            def cubic(s: Any) -> Array:
                return old.u + s * (a + s * (b + s * c))

            states = [chart.state(u) for u in (old.u, *map(cubic, _NODES[1:3]), path.u)]
            weights = _WEIGHTS
            turns = old.f * path.f < 0
            s = old.f / (old.f - path.f)
            s = jnp.clip(s - (a + s * (2 * b + 3 * s * c)) / (2 * b + 6 * s * c), 0, 1)
            top = cubic(jnp.where(turns & (h > 0), s, 0))
            extremes = [
                states[0],
                states[-1],
                chart.inside(pick(chart.curved, jnp.exp(top), top)[: chart.n]),
            ]
        sums, box = tally.sums, tally.range
        for x, weight in zip(states, weights, strict=True):
            sums = jax.tree.map(
                lambda total, v, w=weight: total + (w * h) * v, sums, self._values(problem, x)
            )
        for x in extremes:
            box = box.joined(Box(x, x))
        ghosts = tally.ghosts & (old.u < 0.5 * _GHOST) & ~path.plain
        lift = jnp.where(ghosts, jnp.max(jnp.where(ghosts, path.u, -jnp.inf)) - _GHOST, 0)
        return RunningAverages(
            path._replace(u=path.u - lift), ghosts, tally.origin - lift, box, sums
        )

    def done(self, point: Stretch, tally: RunningAverages) -> Array:
        return (tally.path.status != RUNNING) | (tally.path.t >= self._end(point[1]))

    def finish(self, point: Stretch, tally: RunningAverages) -> dict[str, Any]:
        (problem, fate), path = point, tally.path
        chart = self.integrator.chart(problem, path)
        n, x, f = chart.n, chart.state(path.u), chart.velocity(path.t, path.u)
        logarithmic = in_logarithms(chart, path, problem.x0)
        moved = fate.duration > 0
        periodic = (fate.outcome == Outcome.CYCLE) | (fate.outcome == Outcome.NEUTRAL)
        gone = fate.dead | tally.ghosts

        # This lap was more accurate than those that found the period.
        target = jnp.where(chart.real & logarithmic, fate.u, fate.end)
        late = jnp.sum(jnp.where(fate.lead, (path.u - target) / f, 0))
        period, u = fate.duration - late, path.u - late * f
        miss = distance(
            as_heights(chart, logarithmic, u), fate.end, fate.scales, gone | chart.plain
        )
        confirmed = jnp.where(
            periodic, self.clock.events | (miss <= 0.01), ~fate.if_sensitive | (miss > 0.01)
        )
        growth = jnp.where(
            moved, (u - tally.origin) / period, jnp.log1p(f) if self.clock.discrete else f
        )
        confirmed &= ~(moved & fate.dead & chart.curved & (growth > 0)).any()
        status = jnp.where(
            path.status == RUNNING,
            jnp.where(confirmed, Status.OK, Status.NOT_CONVERGED),
            path.status,
        )

        heteroclinic = fate.outcome == Outcome.HETEROCLINIC
        dips = logarithmic & (fate.box.width > FALLEN)
        low, high = (jnp.where(logarithmic, jnp.exp(edge), edge) for edge in fate.box)
        mean, observed = jax.tree.map(
            lambda total, now: jnp.where(
                heteroclinic,
                jnp.nan,
                jnp.where(moved, (total - late * now) / (path.t - fate.t - late), now),
            ),
            tally.sums,
            self._values(problem, x),
        )
        ranges = {
            "x_min": jnp.where(heteroclinic, jnp.where(dips, 0, low)[:n], tally.range.low),
            "x_max": jnp.where(heteroclinic, chart.inside(high[:n]), tally.range.high),
            "x_mean": mean,
        }
        survives = ~gone[:n] & ((ranges["x_max"] != 0) | (ranges["x_min"] != 0) | chart.bounded[:n])
        growth = jnp.where(chart.real | heteroclinic, jnp.nan, jnp.where(gone, growth, 0))
        return {name: jnp.where(survives, value, 0) for name, value in ranges.items()} | {
            "survives": survives,
            "period": jnp.where(periodic, period, jnp.nan),
            "invasion_rate": growth[:n],
            "observed": observed,
            "status": status,
        }
