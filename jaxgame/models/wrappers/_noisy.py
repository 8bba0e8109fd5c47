"""Any differential equation, with white noise in its growth rates."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import one_of
from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.common._types import Matrix, Numbers, Scalar, State
from jaxgame.models._checks import checked
from jaxgame.models._declarations import (
    CALCULI,
    Constraint,
    Noise,
    Notation,
    Traits,
    bound,
    declared,
)
from jaxgame.models._model import Model, Wrapper, field, rates, state_shape
from jaxgame.models._parameters import aliases, parameters, ranges
from jaxgame.models._ranges import NONNEGATIVE, Range
from jaxgame.models._tracing import dynamics
from jaxgame.models._traits import counts_individuals, events_of, is_discrete, noise_of, steady

# What rounding may do to a correlation matrix that was computed, and so to a variance of zero.
_ROUNDING = 1e-12


@final
class Noisy(Wrapper):
    """A model with white noise in each per-capita growth rate: dx_i = f_i dt + sigma_i x_i dW_i.

    On a simplex the noise is in the payoffs, as for Fudenberg and Harris (1992): each type's
    numbers grow by that equation, and the state is their shares. Where states are limited to a sum
    of 1, what they leave free counts as one more type, with no noise of its own.

    `sample` and `Ensemble` run it. Tools that know no chance use the wrapped model, and warn.

    Args:
        model: A model in continuous time, without events. For individuals, see `Switching`.
        sigma: Not negative: one number, or one for each state. In `Patches` and `Spatial` it
            may also have the shape of the whole state.
        correlation: Between the W_i: one number for every pair, or a matrix. The default is none.
            Cells are independent, unless the matrix has a row for each state of each cell in turn.
        calculus: `"ito"`, by which noise lowers a type's long-run growth rate by σ²/2; or
            `"stratonovich"`, by which it does not.

    Examples:
        Under noise, logistic growth keeps a mean of r - σ²/2, which is 0.5 here:

        >>> noisy = jg.Noisy(jg.LotkaVolterra([1], [[1]]), sigma=1)
        >>> runs = jg.sample(noisy, [1], t1=30, runs=2000)
        >>> print(runs.x[:, -1].mean().round(1))
        0.5
    """

    sigma: Float[Array, "..."]
    correlation: Float[Array, "..."] | None
    calculus: str = eqx.field(static=True)
    _shape: tuple[int, ...] = eqx.field(static=True)

    __notation__ = (
        Notation("sigma", r"\sigma", "noise intensity"),
        Notation("correlation", r"\rho", "correlation of the noise"),
    )

    def __init__(
        self,
        model: Model,
        sigma: Numbers,
        *,
        correlation: Matrix | Scalar | None = None,
        calculus: str = "ito",
    ):
        self.model = _suitable(model)
        self.calculus = one_of("calculus", calculus, CALCULI)
        self.sigma = floats("sigma", sigma)
        self.correlation = None if correlation is None else floats("correlation", correlation)
        self._shape = state_shape(model)
        n, size = self._shape[-1], math.prod(self._shape)
        if self.sigma.shape not in ((), (n,), self._shape):
            raise InputError(
                f"`sigma` has shape {self.sigma.shape}; give one number, or one for each of the "
                f"states {tuple(model.states)}."
            )
        shapes = [(n, n), (size, size)] + [()] * (n > 1 or size == 1)
        if self.correlation is not None and self.correlation.shape not in shapes:
            between_cells = f" Between cells it needs the shape {(size, size)}." * (size > n)
            raise InputError(
                f"`correlation` has shape {self.correlation.shape}; give a matrix of shape "
                f"{(n, n)}, or one number for every pair of states.{between_cells}"
            )
        own = {"sigma"} if correlation is None else {"sigma", "correlation"}
        for name in own & {*parameters(model), *aliases(model)}:
            raise InputError(f"The model already has a parameter {name!r}. Use another name.")

    def __traits__(self) -> Traits:
        noise = Noise(
            size=bound(Noisy._size, self),
            mix=bound(Noisy._mix, self),
            per_capita=True,
            stratonovich=self.calculus == "stratonovich",
        )
        # What the model declares stays true of the drift, which deterministic tools use.
        traits = declared(self.model).constrained(bound(Noisy._constraints, self))
        traits = traits.but(
            equations=bound(Noisy._equations, self),
            vital_rates=None,
            lingers_when_full=True,  # Noise can take shares as near to a sum of 1 as it likes.
        )
        if traits.environment is None:
            return traits.but(noise=noise)
        return traits.but(environment=traits.environment._replace(at=bound(Noisy._at, self)))

    def _at(self, now: Any) -> Model:
        """The same noise on what a wrapped `Switching` is in one environment."""
        environment: Any = declared(self.model).environment
        return eqx.tree_at(lambda noisy: noisy.model, self, environment.at(now))

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        matrix, n = self.correlation, self._shape[-1]
        if matrix is None:
            return []
        if matrix.ndim == leading_axes:
            least = -1 / max(n - 1, 1)
            message = f"A `correlation` between every two of {n} states is at least {least:.4g}."
            return [Constraint(matrix >= least - _ROUNDING, message)]
        xp: Any = jnp if is_traced(matrix) else np
        ones = (abs(matrix.diagonal(0, -1, -2) - 1) <= _ROUNDING).all(-1)
        symmetric = (abs(matrix - matrix.swapaxes(-1, -2)) <= _ROUNDING).all((-1, -2))
        least = xp.linalg.eigvalsh(xp.clip(xp.nan_to_num(matrix), -1, 1))[..., 0]
        return [
            Constraint(ones, "`correlation` must have ones on its diagonal. `sigma` sets sizes."),
            Constraint(symmetric, "`correlation` must be symmetric."),
            Constraint(
                least >= -matrix.shape[-1] * _ROUNDING,
                "`correlation` must be positive semidefinite: it has a negative eigenvalue, so no "
                "noise has these correlations.",
            ),
        ]

    @property
    def ranges(self) -> dict[str, Range]:
        own = {"sigma": NONNEGATIVE, "correlation": Range(-1, 1 + _ROUNDING)}
        return own | ranges(self.model)

    def _size(self, t: Any, x: Array) -> Array:
        return jnp.broadcast_to(self.sigma, self._shape).ravel()

    def _mix(self, t: Any, z: Array) -> Array:
        """Correlated normal numbers from independent ones."""
        if self.correlation is None:
            return z
        if self.correlation.ndim:
            return (z.reshape(-1, len(self.correlation)) @ _cholesky(self.correlation).T).ravel()
        # The matrix has one eigenvalue along (1, 1, ...), and another across it.
        n = self._shape[-1]
        z = z.reshape(-1, n)
        along = jnp.sqrt(jnp.maximum(1 + (n - 1) * self.correlation, 0))
        across = jnp.sqrt(jnp.maximum(1 - self.correlation, 0))
        return (across * z + (along - across) / n * jnp.sum(z, 1, keepdims=True)).ravel()

    def _equations(self, t: Array, x: Array) -> Any:
        calculus = np.array(CALCULI.index(self.calculus))
        return dynamics(t, x, self.model), self._size(t, x) * self._mix(t, x), calculus

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return rates(self.model, t, jnp.asarray(x) * 1.0)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return field(self.model, t, jnp.asarray(x) * 1.0)


def _suitable(model: Any) -> Model:
    """The model, if noise in its growth rates has a meaning."""
    model = checked(model, chance=True)
    if is_discrete(model) or events_of(model):
        raise InputError("`Noisy` takes a model in continuous time, without events.")
    if noise_of(steady(model)) is not None:
        raise InputError("The model has noise already. Write all of it as one `jg.SDE`.")
    if counts_individuals(steady(model)):
        raise InputError(
            "`Noisy` takes differential equations, and would lose the chance of this model's "
            "births and deaths. For individuals in a random environment, use `jg.Switching`."
        )
    return model


def _cholesky(matrix: Array) -> Array:
    """L with L Lᵀ = matrix. Unlike LAPACK's, it takes a singular one: a correlation may be 1."""

    def eliminate(rest: Array, unit: Any) -> tuple[Array, Array]:
        column = rest @ unit
        pivot = unit @ column
        column = jnp.where(pivot > _ROUNDING, column / jnp.sqrt(jnp.maximum(pivot, _ROUNDING)), 0)
        return rest - jnp.outer(column, column), column

    return jax.lax.scan(eliminate, matrix, np.eye(len(matrix), dtype=matrix.dtype))[1].T
