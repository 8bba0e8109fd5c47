"""The diffusion that has a model's drift and covariance, stepped by a diffrax solver."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.common._status import Status
from jaxgame.lanes._interrupt import interruptible
from jaxgame.lanes._vmapped import in_blocks
from jaxgame.models._jump import JumpModel
from jaxgame.models._tracing import model_jit
from jaxgame.stochastic.runs._philox import exponential, uniforms

# By default, the expected number of events for each individual in a step; and the fewest steps.
_TURNOVER = 0.005
_STEPS = 1000


def ito_solver(solver: Any) -> Any:
    """Check the user's solver."""
    solver = diffrax.Euler() if solver is None else solver
    if not isinstance(solver, diffrax.Euler | diffrax.ItoMilstein):
        raise InputError(
            "The diffusion is an Itô equation, so `solver` must be `diffrax.Euler()` or "
            f"`diffrax.ItoMilstein()`; got {solver!r:.80}."
        )
    return solver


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


def path(
    model: JumpModel,
    x0: Array,
    ts: Array,
    normals: Callable[[Array, int], Array],
    solver: Any,
    dt: Array | None,
    max_steps: Any,
    max_count: Any,
) -> tuple[Array, Array, Array]:
    """One run's counts at `ts`, status and steps. `normals(step, n)` gives a step's noise."""
    changes = model.changes * 1.0
    directions, members = _directions(model.changes)
    total = None if changes.sum(1).any() else jnp.sum(x0)

    def rates(t: Any, x: Any) -> Array:
        return jnp.maximum(model.rates(t, x), 0)  # Between whole counts, x (x - 1) is negative.

    def noise(t: Any, x: Any, _: Any) -> Array:
        variances = rates(t, x) @ members
        live = variances > 0  # Milstein's method differentiates the root, so keep it off zero.
        return directions.T * jnp.where(live, jnp.sqrt(jnp.where(live, variances, 1)), 0)

    def step(carried: Any) -> Any:
        t, x, steps, _, target = carried
        now = rates(t, x)
        turnover = jnp.max(now @ abs(changes) / jnp.maximum(x, 1))
        size = jnp.minimum(_TURNOVER / turnover, ts[-1] / _STEPS) if dt is None else dt
        # Stretch a step that would stop a rounding error short of the target.
        end = jnp.where(t + size * (1 + 1e-9) >= target, target, t + size)
        kick = jnp.sqrt(end - t) * normals(steps, len(directions))
        terms: Any = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, _: rates(t, x) @ changes),
            diffrax.ControlTerm(noise, lambda *_: kick),
        )
        moved = solver.step(terms, t, end, x, None, solver.init(terms, t, end, x, None), False)[0]
        valid = jnp.isfinite(moved).all() & jnp.isfinite(now).all()
        if not model._rates_always_valid:
            valid &= (model.rates(t, jnp.round(x)) >= 0).all()
        x = _absorbed(moved, (changes.T * now) @ changes, total)
        status = jnp.select(
            [~valid, jnp.sum(x) > max_count, steps >= max_steps, end == t],
            [Status.INVALID_RATE, Status.DIVERGED, Status.MAX_STEPS, Status.STEP_TOO_SMALL],
            Status.OK,
        )
        return end, x, steps + 1, status, target

    def leg(carried: Any, target: Array) -> Any:
        carried = jax.lax.while_loop(
            lambda c: (c[0] < c[4]) & (c[3] == 0), step, (*carried, target)
        )
        return carried[:4], jnp.where(carried[3] == 0, carried[1], jnp.nan)

    zero = jnp.zeros((), int)
    (_, _, steps, status), xs = jax.lax.scan(leg, (jnp.zeros(()), x0, zero, zero), ts)
    return xs, status, steps


@model_jit
def _paths(model: JumpModel, x0: Any, ts: Any, key: Any, numbers: Any, *rest: Any) -> Any:
    def one(number: Array) -> Any:
        def normals(step: Array, n: int) -> Array:
            # The Box-Muller transform.
            (u, _), (v, _) = uniforms(key, number, step * n + jnp.arange(n))
            return jnp.sqrt(2 * exponential(u)) * jnp.cos(2 * np.pi * v)

        return path(model, x0, ts, normals, *rest)

    return jax.vmap(one)(numbers)


def diffuse(
    model: JumpModel,
    x0: np.ndarray,
    ts: np.ndarray,
    key: Any,
    *,
    runs: int,
    solver: Any,
    dt: float | None,
    max_steps: int,
    max_count: float,
) -> tuple[np.ndarray, ...]:
    """`path` for many runs."""
    # As arrays, so that new values do not compile again.
    step = None if dt is None else np.asarray(dt)
    settings = (solver, step, np.asarray(max_steps), np.asarray(max_count))

    def block(numbers: np.ndarray) -> Any:
        return interruptible(
            lambda: jax.device_get(_paths(model, x0, ts, np.asarray(key), numbers, *settings))
        )

    # Two sizes bound the compilations, and a few runs do not pay for the padding of many.
    return in_blocks(block, np.arange(runs), 16 if runs <= 64 else 256)
