"""A model's equations as it states them, compiled, and one leg of a run."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._cache import cached
from jaxgame.lanes._points import cast, split
from jaxgame.models._model import Model, field, space_of, timing_of
from jaxgame.models._space import Kind, blocks, kinds
from jaxgame.models._tracing import depends_on_time, fingerprint, is_built_in
from jaxgame.models._traits import events_of, is_discrete, next_state
from jaxgame.models.wrappers._events import flow_of

# A thousandth of `Attractor`'s default, and a hundredth of `FinalState`'s.
RTOL = 1e-10
# A leg's steps. Those after an event are wasted, and each leg costs a call into XLA.
LEG_STEPS, LEG_GENERATIONS = 256, 1024
# The manual's defaults for a model that depends on time and says nothing of how.
_SETTLE_AFTER, _MAX_STEP, _STEPS_PER_PERIOD = 1000.0, 1.0, 8
# Below this part of the largest state, the rounding in `1 - exp(-x)` would come near `RTOL`.
_RARE = 1e-5
# A rate is linear in the rare types if its slopes at two places agree to this part.
_LINEAR = 1e-3
# What rounding can add to a rate, as a part of the largest state.
_ROUNDING = 1e-13
_GAUSS_NODES = 0.5 + np.array([-1, 1]) / 12**0.5


class Control(NamedTuple):
    """How a leg chooses its steps."""

    atol: np.ndarray
    first: float
    least: float
    """A step of this length is taken whatever its error."""
    most: float


class Equations:
    """The model at one point, in float64. For a map, a *rate* is the next generation's state."""

    def __init__(self, model: Model, compiled: "Compiled | None" = None):
        """`compiled` may be that of another point of the same sweep."""
        self.model = cast(model)
        self.compiled = compiled or _compiled(self.model)
        self._leaves = split(self.model)[0]
        self.discrete, self.events = is_discrete(model), events_of(model)
        self.space, self.timed = space_of(model), self.compiled.timed
        self.bounded = kinds(self.space) != Kind.REAL
        self.capped = [p for kind, p in blocks(self.space) if kind in (Kind.UNIT, Kind.SHARES)]
        """The sets of states whose sum is at most 1."""
        self.every, self.at = self._times("every"), self._times("at")

        period, step, after = (None if v is None else float(v) for v in timing_of(self.model))
        periods = [float(v) for v in self.every.values()] + ([period] if period else [])
        self.clock = max(periods, default=1.0 if self.discrete else None)
        """The time between returns, for a map or a model that is driven periodically."""
        self.max_step = step or (period / _STEPS_PER_PERIOD if period else np.inf)
        """What the model asks for."""
        aperiodic = self.timed and period is None
        self.endless_step = _MAX_STEP if aperiodic and step is None else self.max_step
        """The largest step of a run that has no end time."""
        last = [times.max(initial=0) for times in self.at.values()]
        self.settled = max([_SETTLE_AFTER * aperiodic if after is None else after, *last])
        """The time by which all that happens only once is past."""

    def _times(self, trigger: str) -> dict[int, np.ndarray]:
        given = {i: getattr(event, trigger) for i, event in enumerate(self.events)}
        return {
            i: np.asarray(self.model.parameter(v) if isinstance(v, str) else v, float)
            for i, v in given.items()
            if v is not None
        }

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        return jax.tree.map(np.asarray, function(self._leaves, *args))

    def linearised(self, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobian."""
        return self._call(self.compiled.linearised, float(t), x)

    def conditions(self, t: float, x: np.ndarray) -> np.ndarray:
        """Each event's condition."""
        return self._call(self.compiled.conditions, float(t), x)

    def after(self, event: int, t: float, x: np.ndarray) -> np.ndarray:
        """The state just after an event."""
        return self._call(self.compiled.jumps, float(t), x)[event]

    def generations(self, t: float, x: np.ndarray) -> np.ndarray:
        """A map's next `LEG_GENERATIONS` states."""
        return self._call(self.compiled.generations, float(t), x)

    def leg(self, t: float, x: np.ndarray, span: float, control: Control) -> tuple[np.ndarray, ...]:
        """At the start and after each step: the time since `t`, state, rates and conditions."""
        control = Control(control.atol, *map(float, control[1:]))
        found = self._call(self.compiled.leg, float(t), x, float(span), control)
        return tuple(a[np.isfinite(found[0])] for a in found)

    def stiff_leg(
        self, t: float, x: np.ndarray, span: float, control: Control
    ) -> tuple[np.ndarray, ...]:
        """The same by LSODA.

        diffrax's implicit solvers iterate to a tolerance on the rates, which without an absolute
        part they cannot meet where a rate is near zero.
        """
        from scipy.integrate import LSODA  # Slow to load.

        leaves = jax.device_put(self._leaves)
        solver = LSODA(
            lambda s, y: np.asarray(self.compiled.rates(leaves, float(t + s), y)),
            0.0,
            x,
            span,
            first_step=control.first,
            max_step=control.most,
            rtol=RTOL,
            atol=control.atol,
            jac=lambda s, y: np.nan_to_num(self.linearised(t + s, y)[1], posinf=0, neginf=0),
        )
        s, states = np.zeros(LEG_STEPS + 1), np.tile(x, (LEG_STEPS + 1, 1))
        count = 1
        with warnings.catch_warnings(action="ignore"):  # A failure shows as a short leg.
            while count <= LEG_STEPS and solver.status == "running" and solver.step() is None:
                s[count], states[count] = solver.t, solver.y
                count += 1
        found = self._call(self.compiled.along, t + s, states)
        return tuple(a[:count] for a in (s, states, *found))


class Compiled:
    """Functions of a model's arrays and then of (t, x). Each compiles when it is first called."""

    def __init__(self, model: Model):
        rebuild = split(model)[1]

        def jit(function: Callable[..., Any]) -> Callable[..., Any]:
            return jax.jit(lambda leaves, *args: function(rebuild(leaves), *args))

        self.timed = depends_on_time(flow_of(model))
        self.linearised = jit(_linearised)
        self.conditions = jit(_conditions)
        self.jumps = jit(lambda m, t, x: jnp.stack([m._after(e, t, x) for e in events_of(m)]))
        self.generations = jit(_generations)
        self.rates, self.along, self.leg = jit(_rates), jit(_along), jit(_leg)


@cached(16, lambda model: (fingerprint(model), jax.tree.structure(model)))
def _compiled(model: Model) -> Compiled:
    return Compiled(model)


def inside(model: Model, x: Any) -> Array:
    """The state without what a solver's error took outside the space."""
    space = space_of(model)
    x = jnp.where((kinds(space) != Kind.REAL) & (x < 0), 0, x)
    parts = [x[p] / x[p].sum() if kind == Kind.SIMPLEX else x[p] for kind, p in blocks(space)]
    return jnp.concatenate(parts)


def _written(model: Model, t: Array, x: Array) -> Array:
    return next_state(model, t, x) if is_discrete(model) else field(flow_of(model), t, x)


def _rates(model: Model, t: Array, x: Array) -> Array:
    """The rates as they are written, less the rounding that would swamp those of rare types.

    `1 - exp(-x)` has no correct digit at x = 1e-17, but its derivative has them all. So a rare
    type's rate is that on the face where the rare types are absent, plus the integral of its slope
    from there. That stands in only where it changes the written rate by no more than rounding.
    """
    x = inside(model, x)
    written, bounded = _written(model, t, x), kinds(space_of(model)) != Kind.REAL
    if is_built_in(model) or not bounded.any():
        return written
    size = jnp.maximum(1, jnp.abs(x).max())
    rare = jnp.where(bounded & (x < _RARE * size), x, 0)

    def along(part: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y: _written(model, t, y), (x - rare + part * rare,), (rare,))

    values, (_, near, far) = jax.vmap(along)(jnp.array([0, *_GAUSS_NODES]))
    integrated = values[0] + (near + far) / 2
    linear = jnp.abs(near - far) <= _LINEAR * jnp.abs(near)
    same = jnp.abs(integrated - written) <= _ROUNDING * size
    return jnp.where((rare > 0) & linear & same, integrated, written)


def _linearised(model: Model, t: Array, x: Array) -> tuple[Array, Array]:
    def rates(y: Array) -> tuple[Array, Array]:
        value = _written(model, t, inside(model, y))
        return value, value

    return jax.jacfwd(rates, has_aux=True)(x)[::-1]


def _conditions(model: Any, t: Array, x: Array) -> Array:
    return model._conditions(t, x) if events_of(model) else jnp.zeros(0)


def _generations(model: Model, t: Array, x: Array) -> Array:
    def step(x: Array, t: Array) -> tuple[Array, Array]:
        return (new := _rates(model, t, x)), new

    return jax.lax.scan(step, x, t + np.arange(LEG_GENERATIONS))[1]


def _along(model: Model, t: Array, x: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda t, x: (_rates(model, t, x), _conditions(model, t, x)))(t, x)


def _leg(model: Model, t: Array, x: Array, span: Array, control: Control) -> tuple[Array, ...]:
    # The leg keeps its own time from zero, so that a short step is resolved however late it comes.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: _rates(model, t + s, y)),
        diffrax.Dopri5(),  # No sweep uses it by default.
        0.0,
        span,
        control.first,
        x,
        stepsize_controller=diffrax.PIDController(
            RTOL,
            control.atol,
            dtmin=control.least,
            dtmax=control.most,
            # Steps that grow slowly do not leap over a short flight between two events.
            factormax=2.0 if events_of(model) else 10.0,
        ),
        saveat=diffrax.SaveAt(t0=True, steps=True),
        max_steps=LEG_STEPS,
        throw=False,
        adjoint=diffrax.ForwardMode(),  # It has the simplest loop, which compiles soonest.
    )
    s, states = solution.ts, solution.ys
    assert s is not None and states is not None
    return s, states, *_along(model, t + s, states)
