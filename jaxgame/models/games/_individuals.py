"""Stochastic forms of the models that are written in densities."""

from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgame.common._arrays import is_traced, scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Scalar, State
from jaxgame.common._user_code import user_code
from jaxgame.models._checks import checked
from jaxgame.models._declarations import Aspect, Constraint, Notation, Traits, bound, declared
from jaxgame.models._jump import JumpModel, births_and_deaths
from jaxgame.models._model import Model, Wrapper, field, has_per_capita, rates, space_of
from jaxgame.models._parameters import aliases, parameters, ranges
from jaxgame.models._ranges import POSITIVE, Range
from jaxgame.models._space import Space, from_unit_cube
from jaxgame.models._tracing import closes_over_traced

# A user's vital rates are held against the equations at this many states. They must agree to this
# share of the turnover, which is far above rounding and far below a mistake in a formula.
_TRIAL_STATES = 4
_AGREEMENT = 1e-4


@final
class Individuals(JumpModel, Wrapper):
    """A density model played by individuals, `scale` of whom make a density of 1.

    A growth rate can be split into birth and death in many ways, each with its own noise. These
    are the rates for one individual, at the densities x / scale:

    | model | birth | death |
    |---|---|---|
    | `DensityGame` | r_i | r_i T / K_i |
    | `BirthRateGame` | β_i / (1 + (β_i - 1) T / K_i) | 1 |
    | `PublicGoods` | z (f_i + b) | d |

    A model of your own gives its split as `vital_rates`: see `ODE` and `Model`. If its states
    are shares, an offspring needs a free site. Give the birth rate for an empty habitat, and it is
    multiplied by the share of sites that are free, as z is above.

    The vector field is the wrapped model's, in counts. The parameters are the wrapped model's and
    `scale`, whose alias is `M`.

    Args:
        model: A `DensityGame`, a `BirthRateGame`, `PublicGoods` with b ≥ 1 - r / N (below which a
            birth rate would be negative), or a model of abundances or shares with `vital_rates`.
        scale: M, positive. For shares it is the number of sites, a whole number.

    Examples:
        20 individuals at half their capacity give birth at the rate 20, and die at 10:

        >>> few = jg.Individuals(jg.DensityGame([[4]], growth=1), scale=10)
        >>> print(few.rates(0, [20]))
        [20. 10.]
    """

    scale: Float[Array, ""]
    _alters: ClassVar[Aspect] = Aspect.STATE

    __notation__ = (Notation("scale", "M", "population scale"),)

    def __init__(self, model: Model, scale: Scalar):
        if not isinstance(model, Model) or declared(model).vital_rates is None:
            raise InputError(
                "`Individuals` takes a DensityGame, a BirthRateGame, PublicGoods, or a model of "
                f"your own that has `vital_rates`; got {type(model).__name__}. Give another "
                "model's rates to `jg.Reactions`."
            )
        self.model = model
        self.scale = scalar("scale", scale)
        if declared(model).vital_rates_valid is None:
            self.model = checked(model)
            _check_suits(self.model)

    def __traits__(self) -> Traits:
        # Counts are the densities in other units, which moves no root to another face.
        inner = declared(self.model)
        traits = super().__traits__().constrained(bound(type(self)._constraints, self))
        return traits.but(per_capita=inner.per_capita, one_root_per_face=inner.one_root_per_face)

    def _constraints(self, leading_axes: int) -> list[Constraint]:
        valid = declared(self.model).vital_rates_valid
        constraints = [] if valid is None else valid()
        if _has_sites(self.model):
            message = "`scale` is the number of sites, so must be whole."
            constraints.append(Constraint(self.scale == self.scale.round(), message))
        return constraints

    @property
    def _rates_always_valid(self) -> bool:
        return declared(self.model).vital_rates_valid is not None

    @property
    def space(self) -> Space:
        return Space.nonnegative(len(self.states))

    @property
    def aliases(self) -> dict[str, str]:
        inner = aliases(self.model)
        return inner if "M" in inner else inner | {"M": "scale"}

    @property
    def ranges(self) -> dict[str, Range]:
        return ranges(self.model) | {"scale": POSITIVE}

    @property
    def changes(self) -> Int[np.ndarray, "reaction state"]:
        return births_and_deaths(len(self.states))

    def rates(self, t: Scalar, x: State) -> Float[Array, " reaction"]:
        x = jnp.asarray(x) * 1.0
        density = x * (1 / self.scale)
        if _has_sites(self.model):
            # From the counts, so that it is exactly zero when every site is taken.
            free = jnp.maximum(self.scale - jnp.sum(x), 0) * (1 / self.scale)
            birth, death = _vital_rates(self.model, t, density)
            birth = free * birth
        else:
            birth, death = _vital_rates(self.model, t, density)
        return jnp.concatenate([x * birth, x * death])

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return rates(self.model, t, x / self.scale)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        if has_per_capita(self.model):
            return super().vector_field(t, x)
        return self.scale * field(self.model, t, jnp.asarray(x) / self.scale)

    def _holds(self, counts: np.ndarray) -> Any:
        return not _has_sites(self.model) or counts.sum(-1) <= np.asarray(self.scale)

    def _room(self) -> str:
        if not _has_sites(self.model):
            return ""
        return f"sum to at most the number of sites, {float(self.scale):.0f}"


def _has_sites(model: Model) -> bool:
    """Whether the states are shares of a habitat, which holds a limited number of individuals."""
    n = len(model.states)
    return space_of(model) == Space.shares(n) or (n == 1 and space_of(model) == Space.unit())


def _vital_rates(model: Model, t: Scalar, x: Array) -> tuple[Array, Array]:
    """The per-capita rates of birth and of death. Each is one number, or one for each type."""
    function = declared(model).vital_rates
    assert function is not None
    pair = function(t, x)
    if isinstance(pair, tuple | list) and len(pair) == 2:
        birth, death = map(jnp.asarray, pair)
        if {birth.shape, death.shape} <= {(), x.shape}:
            return birth, death
    raise InputError(
        "`vital_rates` must return a pair (birth, death), each one number or one for each of "
        f"the {len(x)} states."
    )


def _check_suits(model: Model) -> None:
    """Refuse a user's model whose runs would not have its equations as their limit."""
    n, space = len(model.states), space_of(model)
    if space != Space.nonnegative(n) and not _has_sites(model):
        raise InputError(
            "`Individuals` needs states that are all abundances or all shares, but the model's "
            f"space is {space}. For a `jg.ODE`, pass `population=True`."
        )
    if "scale" in {*parameters(model), *aliases(model)}:
        raise InputError("The model already has a parameter 'scale'. Use another name.")
    if is_traced(model) or closes_over_traced(model):
        return

    for state in from_unit_cube(space, np.random.default_rng(0).random((_TRIAL_STATES, n))):
        with jax.ensure_compile_time_eval(), user_code("`vital_rates`"):
            x = jnp.asarray(state)
            birth, death = _vital_rates(model, 0.0, x)
            if _has_sites(model):
                birth = birth * (1 - jnp.sum(x))
            growth = field(model, 0.0, x) / x
            wrong = jnp.abs(birth - death - growth) > _AGREEMENT * (abs(birth) + abs(death))
            if is_traced(wrong) or not wrong.any():
                continue
            net = np.broadcast_to(birth - death, n)
        sites = ", with births multiplied by the free share," if _has_sites(model) else ""
        raise InputError(
            f"At x = {state}, `vital_rates`{sites} gives birth - death = {net}, but the "
            f"equations give the growth rates {np.asarray(growth)}. Make them agree."
        )
