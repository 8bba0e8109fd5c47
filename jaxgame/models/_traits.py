"""What a model declares about itself. Tools ask this, and never what class a model is.

`_declarations.py` says what each declaration means, and how wrappers pass it on.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jax import Array
from jax.typing import ArrayLike

from jaxgame.models._cells import Coupling
from jaxgame.models._declarations import Environment, Noise, Replacement, Shortcut, declared
from jaxgame.models._game import Game
from jaxgame.models._model import Model, field, like_state

if TYPE_CHECKING:
    from jaxgame.models.wrappers._events import Event


def is_discrete(model: Model) -> bool:
    """Whether time counts generations, so that `next_state` stands in the vector field's place."""
    return declared(model).next_state is not None


def next_state(model: Model, t: ArrayLike, x: Array) -> Array:
    """The state of a model in discrete time, one generation on."""
    step = declared(model).next_state
    assert step is not None, "ask `is_discrete` first"
    return like_state("The map", step(t, x), x).astype(x.dtype)


def events_of(model: Model) -> tuple["Event", ...]:
    """The events that make the state jump or stop the run."""
    return declared(model).events


def game_of(model: Model) -> Game | None:
    """The game that the model plays, if its payoffs depend on the strategies' shares alone."""
    game = declared(model).game
    return None if game is None else game()


def on_a_grid(model: Model) -> bool:
    """Whether the model's states diffuse on a line or a plane."""
    cells = declared(model).cells
    return cells is not None and cells.is_grid


def coupling_of(model: Model, t: ArrayLike = 0.0) -> Coupling | None:
    """The model within a cell and the movement between cells, if the equations are their sum."""
    coupling = declared(model).coupling
    return None if coupling is None else coupling(t)


def has_diffusion(model: Model) -> bool:
    """Whether the model is one cell of a uniform state, on which waves may grow."""
    return declared(model).diffusion is not None


def diffusion_of(model: Model) -> Array:
    """Each state's coefficient of diffusion."""
    diffusion = declared(model).diffusion
    assert diffusion is not None, "ask `has_diffusion` first"
    return diffusion()


def counts_individuals(model: Model) -> bool:
    """Whether the model gives reactions and their rates, for the stochastic tools."""
    return declared(model).counts


def noise_of(model: Model) -> Noise | None:
    """The white noise in the model's equations."""
    return declared(model).noise


def environment_of(model: Model) -> Environment | None:
    """The random environment that sets some of the model's parameters."""
    return declared(model).environment


def steady(model: Model) -> Any:
    """The model without its random environment, to ask what kind it is: as in the first."""
    environment = environment_of(model)
    return model if environment is None else environment.at(0)


def in_each_environment(model: Model) -> list[Any]:
    """The model as it is in each of its environments; or just itself."""
    environment = environment_of(model)
    return [model] if environment is None else [*map(environment.at, range(environment.count))]


def has_chance(model: Model) -> bool:
    """Whether two runs can differ: by births and deaths, noise, or a random environment."""
    traits = declared(model)
    return traits.counts or traits.noise is not None or traits.environment is not None


def replacement_of(model: Model) -> Replacement | None:
    """How individuals replace one another, if their number is a parameter, as for `Moran`."""
    return declared(model).replacement


def shortcut_of(model: Model) -> Shortcut | None:
    """A cheaper formula for the per-capita rates, if there is one, and where it is valid."""
    shortcut = declared(model).shortcut
    return None if shortcut is None else shortcut()


def has_one_root_per_face(model: Model) -> bool:
    """Whether no face of the space has two isolated equilibria, as in matrix games."""
    return declared(model).one_root_per_face


def rest_conditions_of(model: Model) -> Callable[[Array, Array], Array] | None:
    """Equations for the equilibria that are easier to solve than the field, if there are any."""
    return declared(model).rest_conditions


def lingers_when_full(model: Model) -> bool:
    """Whether shares can stay near a sum of 1, where the free space needs relative accuracy."""
    return declared(model).lingers_when_full


def takes_counts(model: Model) -> bool:
    """Whether a start may be given in individuals although the state is in shares."""
    return declared(model).as_state is not None


def as_state(model: Model, x0: Any) -> Any:
    """A start in the units of the state. The model and `x0` may have leading axes."""
    convert = declared(model).as_state
    return x0 if convert is None else convert(x0)


def defining_values(model: Model, t: ArrayLike, x: Array) -> Any:
    """The values of the model's equations, whatever their kind. Stores record them."""
    traits = declared(model)
    if traits.equations is not None:
        return traits.equations(t, x)
    return field(model, t, x) if traits.next_state is None else next_state(model, t, x)
