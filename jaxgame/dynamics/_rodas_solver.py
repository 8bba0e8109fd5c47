"""`_rodas` behind diffrax's interface. It stands apart so that a fused sweep loads no diffrax."""

from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from jax import Array

from jaxgame.dynamics._rodas import DENSE, ORDER, combine, step


class _RodasInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    terms: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        s = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        start, end, second, third = self.terms
        return (1 - s) * start + s * (end + (1 - s) * (second + s * third))


class Rodas(diffrax.AbstractAdaptiveSolver):
    """RODAS as a diffrax solver, for the stiff runs of the diffrax engine and of `simulate`.

    The Newton iteration of diffrax's own implicit solvers often fails in logarithms, which makes
    them many times slower. In `diffeqsolve` its tolerance also depends on the unit of time.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _RodasInterpolation

    def order(self, terms: Any) -> int:
        return ORDER

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        y1, stages = step(lambda t, y: terms.vf(t, y, args), t0, y0, t1 - t0)
        dense = {"terms": jnp.stack([y0, y1, *(combine(row, stages) for row in DENSE)])}
        return y1, stages[-1], dense, None, diffrax.RESULTS.successful
