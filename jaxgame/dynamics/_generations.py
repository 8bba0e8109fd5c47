"""One generation of a map, in the chart."""

from typing import TYPE_CHECKING

import jax.numpy as jnp

from jaxgame.dynamics import _failures
from jaxgame.dynamics._chart import Chart, enter, limits
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.models._traits import next_state

if TYPE_CHECKING:
    from jaxgame.dynamics._integrator import SolverState


def step(chart: Chart, problem: InitialValueProblem, path: "SolverState") -> "SolverState":
    """The map sees a rare type at the chart's floor, and its depth below that is added back."""
    x = next_state(problem.model, path.t, chart.values(path.u, floor=True)[: chart.n])
    u, plain = enter(problem.model, x, problem.all_plain)
    depth = jnp.minimum(path.u - limits(u).floor, 0)
    u += jnp.where(chart.curved & ~plain, depth, 0)
    size = jnp.where(chart.bounded & ~plain, u, jnp.abs(u))
    return path._replace(
        t=path.t + 1,
        u=u,
        f=u - path.u,
        plain=plain,
        reach=jnp.where(plain == path.plain, jnp.maximum(path.reach, size), size),
        steps=path.steps + 1,
        status=_failures.iterate_status(problem.model, x, otherwise=path.status),
    )
