"""An invasion fitness that a user has written as a function."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.equilibria._newton_step import ROUNDING
from jaxgame.analysis.strategies._derivatives import Slopes, slopes_of
from jaxgame.common._code import IN_FINGERPRINT
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.common._user_code import user_code
from jaxgame.lanes._kernel import kernel_for
from jaxgame.lanes._loop import Direct
from jaxgame.lanes._points import point_at
from jaxgame.models._checks import checked
from jaxgame.models._model import Model
from jaxgame.models._tracing import fingerprint
from jaxgame.models.user._user_arguments import user_params

Fitness: TypeAlias = Callable[..., Scalar]
"""A function of the resident's trait and the mutant's. Any further arguments are parameters."""

# The test for a kink: where in the span it looks, and how far to each side. The gradient has jumped
# if it changes so many times more than its curvature and its error allow.
_PLACES, _ASIDE, _JUMP = np.array([0.137, 0.419, 0.683, 0.911]), 1e-9, 1e3


@final
class InvasionFitness(Model):
    """A fitness as a model, whose code and parameters sweeps, stores and kernels can then tell.

    Its states are the two traits, and its field merely holds the fitness.
    """

    function: Fitness = eqx.field(static=True, metadata=IN_FINGERPRINT)
    params: dict[str, Array]
    states = ("resident", "mutant")

    def __init__(self, function: Fitness, params: Mapping[str, Numbers] | None = None):
        self.function, self.params = function, user_params(params)
        try:
            inspect.signature(function).bind(0, 0, **self.params)
        except TypeError as error:
            raise InputError(
                "The fitness must be a function of (resident, mutant), whose further arguments "
                f"have defaults or are axes of a sweep; but {error}."
            ) from None
        except ValueError:  # It has no signature.
            pass

    def vector_field(self, t: Scalar, x: State) -> Array:
        traits = jnp.asarray(x)
        return jnp.stack([jnp.zeros(()), _fitness(traits[0], traits[1], self)])


def _fitness(resident: Array, mutant: Array, model: InvasionFitness) -> Array:
    with user_code("The fitness"):
        value = jnp.asarray(model.function(resident, mutant, **model.params))
    if value.size != 1 or value.dtype.kind not in "fiu":
        raise InputError(
            f"The fitness must return one real number; got {value.dtype} of shape {value.shape}."
        )
    return value.reshape(()).astype(float)


def fitness_slopes(point: tuple[InvasionFitness, Array, Array]) -> Slopes:
    """From a model, a resident and a mutant."""
    model, resident, mutant = point
    with user_code("The fitness's derivative"):
        return slopes_of(_fitness, resident, mutant, model)


def advantages(fitness: Fitness, traits: np.ndarray) -> Float[np.ndarray, "mutant resident"]:
    """Each mutant's fitness less the resident's own, which in a payoff or a ratio is not 0."""
    model, (residents, mutants) = checked(InvasionFitness(fitness)), np.meshgrid(traits, traits)
    points = (model, residents.ravel(), mutants.ravel())
    kernel = kernel_for(Direct(_advantage), point_at(points, 0), "auto", code=fingerprint(model))
    return kernel(points).reshape(residents.shape)


def _advantage(point: tuple[Any, Array, Array]) -> Array:
    model, resident, mutant = point
    own = _fitness(resident, resident, model)
    gain = _fitness(resident, mutant, model) - own
    return jnp.where(jnp.abs(gain) < ROUNDING * jnp.abs(own), 0, gain)


def check_smooth(slopes: Callable[[Any, Any], Slopes], span: tuple[float, float]) -> None:
    """Refuse a fitness with a kink along the diagonal, of which autodiff would see one side."""
    low, high = span
    x, aside = low + (high - low) * _PLACES, _ASIDE * max(high - low, abs(low), abs(high))
    below, above = slopes(x, x - aside), slopes(x, x + aside)
    allowed = aside * (abs(below.curvature) + abs(above.curvature)) + above.gradient_error
    with np.errstate(invalid="ignore"):
        jumps = abs(above.gradient - below.gradient) > _JUMP * (allowed + below.gradient_error)
    if jumps.sum() > 1:
        raise InputError(
            "The fitness has a kink where the mutant equals the resident, so it has no selection "
            "gradient. Put a smooth function, such as `jnp.tanh`, in the place of `abs` or `max`."
        )
