"""`_rodas` behind diffrax's interface. It stands apart so that a fused sweep loads no diffrax."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.dynamics._both_modes import ignored_if_unused
from jaxgame.dynamics._rodas import DENSE, ORDER, combine, step
from jaxgame.dynamics._step_control import Accuracy, excess


class _RodasInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    terms: Any

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Any:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)

        def between(terms: Array) -> Array:
            start, end, second, third = terms
            return (1 - s) * start + s * (end + (1 - s) * (second + s * third))

        return jax.tree.map(between, self.terms)


class Rodas(diffrax.AbstractAdaptiveSolver):
    """RODAS as a diffrax solver, for the stiff runs of the diffrax engine and of `simulate`.

    The Newton iteration of diffrax's own implicit solvers often fails in logarithms, which makes
    them many times slower. In `diffeqsolve` its tolerance also depends on the unit of time.

    Its state is u, or u with the displacement that `_diffeqsolve` adds for derivatives.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _RodasInterpolation

    accuracy: Callable[[Array], Accuracy] | None = None
    """At a point, for stages that are found by iteration. The driver fills it in."""
    reverse_only: bool = False
    """Whether to keep a rejected step's overflow out of a gradient, which bars forward mode."""

    def order(self, terms: Any) -> int:
        return ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        take = functools.partial(self._step, terms, args)
        y1, error, dense = (ignored_if_unused(take) if self.reverse_only else take)(t0, t1, y0)
        return y1, error, {"terms": dense}, None, diffrax.RESULTS.successful

    def _step(self, terms: Any, args: Any, t0: Any, t1: Any, y0: Any) -> Any:
        """The new state, its error, and the terms of the interpolant."""
        u, v = y0 if isinstance(y0, tuple) else (y0, None)
        accuracy = Accuracy if self.accuracy is None else functools.partial(self.accuracy, u)

        def velocity(t: Array, u: Array) -> Array:
            return terms.vf(t, u, args) if v is None else terms.vf(t, (u, v), args)[0]

        def from_(u: Array) -> tuple[Array, Array, Array]:
            new, stages = step(velocity, t0, u, t1 - t0, accuracy, eliminate=v is not None)
            return new, stages[-1], jnp.stack([u, new, *(combine(row, stages) for row in DENSE)])

        if v is None:
            return from_(u)
        # A displacement moves as the step's derivative, and so needs no matrix of its own.
        own, moved = jax.jvp(from_, (u,), (v / (1 + excess(v)),))
        moved = jax.lax.stop_gradient([jnp.where(jnp.isfinite(a), a, 0) for a in moved])
        return tuple(zip(own, moved, strict=True))
