"""The diffusion that has a model's drift and covariance, as a loop of Euler's steps.

It is stepped in counts and not in the logarithms of `_heun`, since a count reaches zero.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._status import Status
from jaxgame.stochastic.runs._diffrax_steps import diffrax_step
from jaxgame.stochastic.runs._environment import model_now
from jaxgame.stochastic.runs._gillespie import is_idle
from jaxgame.stochastic.runs._philox import exponential, uniforms
from jaxgame.stochastic.runs._run import Clock, Run
from jaxgame.stochastic.runs._stepped import Stepped, step_end

# By default, the expected number of events for each individual in a step; and the fewest steps.
_TURNOVER = 0.005
_STEPS = 1000


class State(NamedTuple):
    """A run between two steps."""

    t: Array
    x: Array
    events: Array
    row: Array
    environment: Clock | None
    fired: Array
    status: Array
    before: tuple[Array, Array]
    """The time and the counts at which the last step took its rates."""


def _directions(changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct changes up to sign, each of which gets a Wiener process; and whose they are."""
    signs = np.sign(changes[np.arange(len(changes)), (changes != 0).argmax(1)])
    directions, which = np.unique(changes * signs[:, None], axis=0, return_inverse=True)
    return directions * 1.0, np.eye(len(directions))[which.ravel()]


def _absorbed(x: Array, covariance: Array, total: Array | None) -> Array:
    """Take a negative count back to zero along its noise, which keeps what is conserved."""
    for i in range(len(x)):
        variance = jnp.where(covariance[i, i] > 0, covariance[i, i], 1)
        x = jnp.where(x[i] < 0, (x - x[i] / variance * covariance[i]).at[i].set(0), x)
    x = jnp.maximum(x, 0)
    return x if total is None else x * jnp.where(total > 0, total / jnp.sum(x), 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diffusion(Stepped):
    """A `coarse` run keeps each even step's rates for the next, which doubles Euler's step."""

    solver: Any = None
    thinned: bool = False
    """Whether the rates depend on time."""

    def _x(self, run: Run, state: State) -> Array:
        return state.x

    def _failed(self, run: Run, state: State) -> Array:
        return state.status != Status.OK

    def _failure(self, run: Run, state: State) -> Array:
        return state.status

    def _idle(self, run: Run, state: State) -> Array:
        return jnp.asarray(False) if self.thinned else is_idle(run, state.t, state.x, thinned=False)

    def start(self, run: Run) -> State:
        state = State(
            t=run.t,
            x=run.x,
            events=run.events,
            row=jnp.zeros(()),
            environment=run.environment,
            fired=jnp.asarray(False),
            status=jnp.where(run.status == Status.MAX_STEPS, Status.OK, run.status) * 1.0,
            before=(run.t, run.x),
        )
        return state._replace(fired=self._fired_at_start(run, state))

    def _normals(self, run: Run, step: Array, n: int) -> Array:
        """The Box-Muller transform. `normals` wastes fewer bits, but this stream is released."""
        (u, _), (v, _) = uniforms(run.key, run.number, step * n + jnp.arange(n))
        return jnp.sqrt(2 * exponential(u)) * jnp.cos(2 * np.pi * v)

    def step(self, run: Run, state: State) -> State:
        state, stop = self._heading(run, state)
        model = model_now(run, state.environment)
        changes = model.changes * 1.0
        directions, members = _directions(model.changes)

        def rates(t: Array, x: Array) -> Array:
            return jnp.maximum(model.rates(t, x), 0)  # Between whole counts, x (x - 1) is negative.

        def drift(t: Array, x: Array) -> Array:
            return rates(t, x) @ changes

        def noise(t: Array, x: Array) -> Array:
            variances = rates(t, x) @ members
            live = variances > 0  # Milstein's method differentiates the root, so keep it off zero.
            return directions.T * jnp.where(live, jnp.sqrt(jnp.where(live, variances, 1)), 0)

        # Old rates would move a type that has just died out.
        keep = run.coarse & (state.events & 1 == 1) & ((state.x > 0) | (state.before[1] == 0)).all()
        t, x = jnp.where(keep, state.before[0], state.t), jnp.where(keep, state.before[1], state.x)
        now = rates(t, x)
        turnover = jnp.max(now @ abs(changes) / jnp.maximum(x, 1))
        size = jnp.where(
            jnp.isnan(run.dt), jnp.minimum(_TURNOVER / turnover, run.t1 / _STEPS), run.dt
        )
        end = step_end(state.t, size, stop)
        h = end - state.t
        dw = jnp.sqrt(h) * self._normals(run, state.events, len(directions))
        if self.solver is None:
            change = h * drift(t, x) + noise(t, x) @ dw
        else:
            change = diffrax_step(self.solver, drift, noise, t, x, h, dw) - x
        valid = jnp.isfinite(change).all() & jnp.isfinite(now).all()
        if not model._rates_always_valid:
            valid &= (model.rates(t, jnp.round(x)) >= 0).all()
        total = None if changes.sum(1).any() else jnp.sum(run.x)
        counts = _absorbed(state.x + change, (changes.T * now) @ changes, total)
        status = jnp.where(h == 0, Status.STEP_TOO_SMALL, Status.OK)
        status = jnp.where(jnp.sum(counts) > run.max_count, Status.DIVERGED, status)
        state = state._replace(
            t=end,
            x=counts,
            events=state.events + 1,
            status=jnp.where(valid, status, Status.INVALID_RATE),
            before=(t, x),
        )
        if self.event is None:
            return state
        kicks = jnp.sqrt(h) * noise(end, counts)
        crossed = self._crossed(run, state, lambda z: counts + kicks @ z, len(directions))
        return state._replace(fired=crossed)
