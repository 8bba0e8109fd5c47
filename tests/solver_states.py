"""The integrator's state at a given point, for tests of what reads it."""

import jax.numpy as jnp
import numpy as np

from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics._steppers import Explicit


def chart_and_path(model, x, *, start=None, t=1.0, h=0.1):
    """A run that began at `start`, by default `x` itself, and has reached `x` at the time `t`."""
    x = jnp.asarray(x, float)
    problem = InitialValueProblem(
        model=model,
        x0=x if start is None else jnp.asarray(start, float),
        t1=np.inf,
        rtol=1e-7,
        atol=np.nan,
        max_steps=1e5,
        all_plain=False,
    )
    integrator = Integrator(Explicit(), timed=False)
    path, (u, _) = integrator.start(problem), integrator.enter(problem, x)
    chart, t = integrator.chart(problem, path), jnp.asarray(t)
    return chart, path._replace(t=t, u=u, f=chart.velocity(t, u), h=jnp.asarray(h))
