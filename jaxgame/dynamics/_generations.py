"""One generation of a map: in the chart, outside it, and for a displacement.

A map's bounded states are wide numbers (see `rare/`), so that a dip below 1e-308 is no extinction.
A type is extinct just if the map makes it exactly zero.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.dynamics import _failures
from jaxgame.dynamics._chart import Chart, enter, limits, pick
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics.rare._equations import Equations
from jaxgame.dynamics.rare._wide import LN2, Wide
from jaxgame.lanes._loop import choose
from jaxgame.models._model import Model
from jaxgame.models._traits import next_state

if TYPE_CHECKING:
    from jaxgame.dynamics._integrator import SolverState


class Generation(NamedTuple):
    """A map's state outside the chart, where it has the digits that the user's own loop would."""

    t: Array
    x: Array
    types: Wide | None = None
    """The extended state, of which `x` shows what floats can. None for a map run as written."""

    @classmethod
    def at(cls, model: Model, t: Array, x: Array) -> "Generation":
        chart = Chart(model)
        if chart.equations(x) is None:
            return cls(t, x)
        y = chart.extend(x)
        mantissa, exponent = Wide(y, jnp.zeros_like(y)).normalised()
        return cls(t, x, Wide(pick(chart.real, y, mantissa), pick(chart.real, 0.0, exponent)))

    def following(self, model: Model) -> "Generation":
        if self.types is None:
            return Generation(self.t + 1, next_state(model, self.t, self.x))
        chart = Chart(model)
        types = _equations(chart, self.x).generation(self.t, self.types)
        return Generation(self.t + 1, _shown(chart, types), types)


def _equations(chart: Chart, like: Array) -> Equations:
    equations = chart.equations(like)
    assert equations is not None, "only a map that is rewritten has wide numbers"
    return equations


def _shown(chart: Chart, types: Wide) -> Array:
    """The model's state. A type that is negative shows as such, however small it is."""
    y = types.narrowed()
    negative = chart.bounded & (types.mantissa < 0)
    return jnp.where(negative, y - limits(y).tiny, y)[: chart.n]


def _next_coordinates(
    chart: Chart, problem: InitialValueProblem, t: Array, u: Array
) -> tuple[Array, Array, Array]:
    """The next coordinates, which of them are plain, and the model's state."""
    if chart.equations(u) is None:
        # The map sees a rare type at the chart's floor, and its depth below that is added back.
        x = next_state(problem.model, t, chart.values(u, floor=True)[: chart.n])
        new, plain = enter(problem.model, x, problem.all_plain)
        depth = jnp.minimum(u - limits(u).floor, 0)
        return new + jnp.where(chart.curved & ~plain, depth, 0), plain, x
    types = _equations(chart, u).generation(t, chart.wide_values(u)[0])
    plain = (types.mantissa == 0) | problem.all_plain
    curved = chart.bounded & ~plain
    logarithm = types._replace(mantissa=jnp.where(curved, types.mantissa, 1)).log()
    return jnp.where(curved, logarithm, types.narrowed()), plain, _shown(chart, types)


def step(chart: Chart, problem: InitialValueProblem, path: "SolverState") -> "SolverState":
    """The integrator's step for a map."""
    u, plain, x = _next_coordinates(chart, problem, path.t, path.u)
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


def displaced(chart: Chart, path: "SolverState", v: Wide) -> tuple[Wide, Array]:
    """A displacement of a rewritten map's types, one generation on, as length 1 and its logarithm.

    Each entry has its own exponent. A type may shrink by more than floats can hold, and its
    displacement with it, and both may come back. The slacks have entries too, since that of a state
    beside its upper edge is lost in rounding.
    """
    equations, types, old = _equations(chart, path.u), chart.wide_values(path.u)[0], v

    def following(mantissa: Array) -> tuple[Array, Array]:
        # Dividing by the totals takes away any displacement that leads off a simplex.
        total = chart.totals(types._replace(mantissa=mantissa).narrowed())
        new = equations.generation(path.t, types._replace(mantissa=mantissa / total))
        return new.mantissa, new.exponent

    _, along, exponent = jax.linearize(following, types.mantissa, has_aux=True)
    # Relative to its own size, a dying type's displacement can outgrow the others' without limit.
    # So the types below the floor go through the derivative apart from the rest.
    images = []
    deep = types.exponent * LN2 < limits(path.u).floor
    for group in (deep, ~deep):
        relative = Wide(jnp.where(group, v.mantissa, 0), v.exponent - types.exponent)
        mantissa, scale = relative.aligned()
        images.append(Wide(along(mantissa), exponent + scale).normalised())
    new = jax.vmap(Wide.sum, 1)(Wide(*map(jnp.stack, zip(*images, strict=True))))
    new = new.normalised()

    mantissa, scale = new.aligned()
    length = jnp.linalg.norm(mantissa)
    # A displacement that the map crushes has a logarithm of minus infinity, and stays as it was.
    new = choose(length > 0, Wide(new.mantissa / length, new.exponent - scale), old)
    return new, jnp.log(length) + scale * LN2
