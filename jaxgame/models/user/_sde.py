"""Users' own stochastic differential equations."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import one_of
from jaxgame.common._arrays import is_traced
from jaxgame.common._code import IN_FINGERPRINT
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.common._user_code import user_code
from jaxgame.models._declarations import CALCULI, Aspect, Noise, Traits, bound
from jaxgame.models._model import Wrapper, field
from jaxgame.models._space import Kind, Space, blocks, from_unit_cube
from jaxgame.models._tracing import dynamics
from jaxgame.models.user._ode import ODE
from jaxgame.models.user._user_arguments import (
    ConstraintsFunction,
    Function,
    Limits,
    Params,
    user_function,
)

# The noise on a simplex may change its sum by this share of what it does to the states. That is far
# above rounding, and far below a mistake in a formula.
_LEAK = 1e-4


@final
class SDE(Wrapper):
    """A user's stochastic differential equation dx = drift dt + noise dW, in `jax.numpy`.

    `sample` and `Ensemble` run it. Tools that know no chance use the drift, and warn. For noise in
    the growth rates of any model, `Noisy` is shorter, faster and more accurate.

    Args:
        drift: A function of (t, x, p), as for `ODE`.
        noise: Another, which returns one number for each state, each with a Wiener process of its
            own; or a matrix, with a row for each state and a column for each process.
        states: The states' names.
        params: The parameters' names and values: numbers or arrays.
        calculus: `"ito"` or `"stratonovich"`.
        space: As for `ODE`. Runs stay inside it at any step. One that the equation itself takes
            out, by noise that does not vanish on an edge, gets the status `LEFT_SPACE`.
        population: Short for `space="nonnegative"`.
        ranges: As for `ODE`.
        forcing_period: As for `ODE`.
        max_step: As for `ODE`.
        constraints: As for `ODE`.

    Examples:
        An Ornstein-Uhlenbeck process settles to the variance s² / 2:

        >>> walk = jg.SDE(lambda t, x, p: -x, lambda t, x, p: [p["s"]], ["x"], {"s": 1})
        >>> print(jg.sample(walk, [0], t1=10, runs=4000).x[:, -1].var().round(1))
        0.5
    """

    model: ODE
    noise: Function = eqx.field(static=True, metadata=IN_FINGERPRINT)
    calculus: str = eqx.field(static=True)
    _alters: ClassVar[Aspect] = Aspect.EQUATIONS

    def __init__(
        self,
        drift: Function,
        noise: Function,
        states: Sequence[str],
        params: Mapping[str, Numbers] | None = None,
        *,
        calculus: str = "ito",
        space: Space | str | Sequence[str] | None = None,
        population: bool = False,
        ranges: Limits | None = None,
        forcing_period: str | float | None = None,
        max_step: float | None = None,
        constraints: ConstraintsFunction | None = None,
    ):
        self.model = ODE(
            user_function("drift", drift),
            states,
            params,
            space=space,
            population=population,
            ranges=ranges,
            forcing_period=forcing_period,
            max_step=max_step,
            constraints=constraints,
        )
        self.noise = user_function("noise", noise)
        self.calculus = one_of("calculus", calculus, CALCULI)

    def __check_init__(self) -> None:
        """Refuse noise that would take the state off a simplex."""
        simplices = [part for kind, part in blocks(self.space) if kind == Kind.SIMPLEX]
        if not simplices:
            return
        x = from_unit_cube(self.space, np.random.default_rng(0).random(len(self.states)))
        with jax.ensure_compile_time_eval(), user_code("`noise`"):
            size = self._size(0.0, jnp.asarray(x))
        if is_traced(size):
            return
        matrix = np.asarray(size) if size.ndim == 2 else np.diag(size)
        if any((abs(matrix[s].sum(0)) > _LEAK * abs(matrix[s]).sum(0)).any() for s in simplices):
            raise InputError(
                "`noise` changes the sum of a simplex. Return a matrix each of whose columns sums "
                "to zero there, or use `jg.Noisy` for noise in the payoffs."
            )

    def __traits__(self) -> Traits:
        noise = Noise(size=bound(SDE._size, self), stratonovich=self.calculus == "stratonovich")
        return super().__traits__().but(noise=noise, equations=bound(SDE._equations, self))

    def __arguments__(self) -> dict[str, Any]:
        drift = self.model
        own = {name: getattr(drift, name) for name in ("params", "ranges", "max_step")}
        return drift.__arguments__() | own | {"drift": drift.f}

    def _size(self, t: Any, x: Array) -> Array:
        size = jnp.asarray(self.noise(t, x, Params(self.model.params)))
        if not size.ndim:
            size = jnp.broadcast_to(size, x.shape)
        if size.ndim > 2 or len(size) != len(x) or not size.size or jnp.iscomplexobj(size):
            raise InputError(
                f"`noise` returns {size.dtype} values of shape {size.shape}, but there are "
                f"{len(x)} states. Return one real number for each, or a row of them for each."
            )
        return size.astype(x.dtype)

    def _equations(self, t: Array, x: Array) -> Any:
        calculus = np.array(CALCULI.index(self.calculus))
        return dynamics(t, x, self.model), self._size(t, x), calculus

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return field(self.model, t, jnp.asarray(x) * 1.0)
