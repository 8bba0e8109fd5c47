"""What a model declares about itself. Tools ask this, and never what class a model is."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxgame.models._jump import JumpModel
from jaxgame.models._model import Model
from jaxgame.models.user._map import Map
from jaxgame.models.wrappers._events import Event, Hybrid


def is_discrete(model: Model) -> bool:
    """Whether time counts generations, so that `next_state` stands in the vector field's place."""
    return isinstance(model, Map)


def next_state(model: Any, t: ArrayLike, x: Array) -> Array:
    """The state of a model in discrete time, one generation on."""
    return model._dynamics(t, x)


def events_of(model: Model) -> tuple[Event, ...]:
    """The events that make the state jump or stop the run."""
    return model.events if isinstance(model, Hybrid) else ()


def counts_individuals(model: Model) -> bool:
    """Whether the model gives reactions and their rates, for the stochastic tools."""
    return isinstance(model, JumpModel)


def has_one_root_per_face(model: Model) -> bool:
    """Whether no face of the space has two isolated equilibria, as in matrix games."""
    return getattr(model, "_one_root_a_face", False)


def lingers_when_full(model: Model) -> bool:
    """Whether shares can stay near a sum of 1, where the free space needs relative accuracy."""
    return getattr(model, "_lingers_when_full", True)


def takes_counts(model: Model) -> bool:
    """Whether a start may be given in individuals although the state is in shares."""
    return hasattr(model, "_as_state")


def as_state(model: Any, x0: Any) -> Any:
    """A start in the units of the state. The model and `x0` may have leading axes."""
    return model._as_state(x0) if takes_counts(model) else x0
