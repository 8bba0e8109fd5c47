"""What a model may declare about itself, and which declarations survive a wrapper.

To add a declaration, give `Traits` a field that says what it is `about`, and `_traits.py` a
function that asks for it. Every wrapper then passes it on, drops it or refuses it, as is right.
"""

# `_trait` makes a dataclass field, and not a shared default.
# ruff: noqa: RUF009

import dataclasses
import enum
import functools
import types
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.common._arguments import by_name, flag, one_of
from jaxgame.common._errors import InputError
from jaxgame.common._user_code import user_code
from jaxgame.models._cells import Cells, Coupling

if TYPE_CHECKING:
    from jaxgame.models._game import Game
    from jaxgame.models._model import Model
    from jaxgame.models._parameters import Ref


class Aspect(enum.Flag):
    """What a wrapper can change, and so what a declaration can cease to be true of."""

    NOTHING = 0
    STATE = enum.auto()
    """What the numbers in a state mean: their coordinates, units or shape."""
    EQUATIONS = enum.auto()
    """How the state moves."""
    EITHER = STATE | EQUATIONS


class Constraint(NamedTuple):
    """A limit on parameters that their separate ranges cannot express."""

    holds: Any
    """A NumPy or JAX boolean, with the parameters' leading axes."""
    message: str | Callable[[], str]
    """What to say if it fails. A function may read the values, since it is called for one point."""


Constraints = Callable[[int], list[Constraint]]
"""A model's constraints, given how many leading axes its parameters have."""


class Shortcut(NamedTuple):
    """A cheaper formula for the same per-capita rates, which is valid for some parameters."""

    holds: Any
    per_capita: Callable[[Any, Array], Array]


class Replacement(NamedTuple):
    """A population of fixed size, in which each event turns one individual into another type."""

    size: Any
    mutation: Any
    """The chance that an event is a mutation."""
    pair_log_fitness: Callable[[Any, Any, Array], tuple[Array, Array]]
    """From (i, j, k), the logarithm of the fitness of `i` and of `j`, when `k` play `i` and the
    rest `j`. The ratio of the fitnesses is that of the rates at which each gains a player."""
    pair_log_rates: Callable[[Any, Any, Array], tuple[Array, Array]]
    """Likewise, the logarithms of the rates at which `i` gains a player, and loses one,
    without mutation. No selection makes them underflow."""
    can_stall: bool
    """Whether a rate between two types that are present can truly be zero."""


class Notation(NamedTuple):
    """How a figure names a whole parameter, or a state. A class lists its own in `__notation__`."""

    parameter: str
    symbol: str
    """In TeX, without dollar signs. It is empty if the model's equations give none."""
    meaning: str


CALCULI = ("ito", "stratonovich")


class Noise(NamedTuple):
    """White noise in the equations, whose vector field is then the drift."""

    size: Callable[[Any, Array], Array]
    """From (t, x), a number for each state, or a matrix with a column for each Wiener process."""
    stratonovich: bool
    per_capita: bool = False
    """Whether `size` multiplies the state. It is then a vector, and does not depend on x."""
    mix: Callable[[Any, Array], Array] = lambda t, z: z
    """For `per_capita` noise, from (t, independent increments), the correlated ones."""


class Environment(NamedTuple):
    """A Markov chain that sets some of the parameters."""

    count: int  # type: ignore[assignment]
    at: Callable[[Any], "Model"]
    """The model in the environment of that number."""
    rates: Callable[[], Any]
    """The rates of its jumps, from row to column, with zeros on the diagonal."""
    start: int | None
    """The first environment, unless it is drawn from the stationary distribution."""
    check_free: Callable[[str, "Ref"], None]
    """Refuses a parameter that it sets, whose own value is never read."""


NO_FIELD_IN_DISCRETE_TIME = (
    "A model in discrete time, such as a `Map`, has no vector field, which this needs. It works "
    "with `simulate`, `FinalState`, `Attractor`, `Basins`, `Orbit` and `Lyapunov`. A sweep with "
    "`Attractor` finds its fixed points and cycles, and brackets where their period changes."
)
NO_FIELD_WITH_EVENTS = (
    "This does not take a model with events, which works with `simulate`, `FinalState`, "
    "`Attractor` and `Basins`. Pass `hybrid.model` to leave the events out."
)
NO_DRIFT_WHEN_SWITCHING = (
    "This does not take a model in a random environment, which has other equations in each. Run it "
    "with `jg.sample` or `jg.Ensemble`, or study one environment: "
    "`switching.model.with_parameters(...)`."
)
CHANCE_OUTERMOST = (
    "This wrapper would lose the model's noise or random environment. Put `jg.Noisy` or "
    "`jg.Switching` round the result instead, or write it all as one `jg.SDE`."
)
NEEDS_WELL_MIXED = (
    "This takes a well-mixed model. Put `jg.Patches` or `jg.Spatial` round the result instead."
)


def _trait(default: Any, about: Aspect, *, if_lost: str = "") -> Any:
    """A field of `Traits`, which goes back to `default` when what it is `about` is changed.

    Most are hints, and without one a tool is only slower or does not apply. Where the loss would
    make a different model, `if_lost` is the message with which every tool refuses the wrapper.
    """
    return dataclasses.field(default=default, metadata={"about": about, "if_lost": if_lost})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """Everything that a model declares. The defaults describe a plain differential equation.

    Each function in here is bound to the model, whose parameters may have leading axes.
    """

    per_capita: bool = _trait(False, Aspect.STATE)
    """Whether `per_capita` may be called."""
    next_state: Callable[[Any, Array], Any] | None = _trait(
        None, Aspect.EITHER, if_lost=NO_FIELD_IN_DISCRETE_TIME
    )
    """In discrete time, the state one generation on, from (t, x)."""
    events: tuple[Any, ...] = _trait((), Aspect.EITHER, if_lost=NO_FIELD_WITH_EVENTS)
    """Each `Event`. The model that has them holds the flow between them as `.model`."""
    equations: Callable[[Any, Array], Any] | None = _trait(None, Aspect.EITHER)
    """From (t, x), all that defines a model with more than a field or a map. It is hashed."""

    game: Callable[[], "Game"] | None = _trait(None, Aspect.EITHER)
    """Gives the game that the model plays, whose strategies are its states."""

    cells: Cells | None = _trait(None, Aspect.STATE, if_lost=NEEDS_WELL_MIXED)
    """The patches or the grid, if the state is (*cells, state)."""
    unflattened: tuple[int, ...] | None = _trait(None, Aspect.STATE)
    """A shape in which a start may be given too, although the state is flat."""
    coupling: Callable[[Any], Coupling] | None = _trait(None, Aspect.EITHER)
    """From the time, the model within a cell and the movement between cells."""
    diffusion: Callable[[], Array] | None = _trait(None, Aspect.STATE)
    """Each state's coefficient, if the model stands for the uniform states of a `Spatial` one."""

    noise: Noise | None = _trait(None, Aspect.EITHER, if_lost=CHANCE_OUTERMOST)
    environment: Environment | None = _trait(None, Aspect.EITHER, if_lost=CHANCE_OUTERMOST)
    """Counts and noise are then declared by the model in each environment, and not by this one."""
    counts: bool = _trait(False, Aspect.EITHER)
    """Whether it has the methods of a `JumpModel`. A wrapper keeps the deterministic limit."""
    replacement: Replacement | None = _trait(None, Aspect.EITHER)
    as_state: Callable[[Any], Any] | None = _trait(None, Aspect.STATE)
    """Turns a start that is given in individuals into the state's own units."""
    vital_rates: Callable[[Any, Array], tuple[Any, Any]] | None = _trait(None, Aspect.EITHER)
    """From (t, x), the per-capita rates of birth and of death, for `Individuals`."""
    vital_rates_valid: Callable[[], list[Constraint]] | None = _trait(None, Aspect.EITHER)
    """Constraints under which no vital rate is negative. Without them, runs test every event."""

    shortcut: Callable[[], Shortcut] | None = _trait(None, Aspect.EITHER)
    """For many cells at once, where a choice of formula costs nothing beside the work."""
    one_root_per_face: bool = _trait(False, Aspect.EITHER)
    """Whether the search of a face may stop at its first isolated equilibrium."""
    rest_conditions: Callable[[Array, Array], Array] | None = _trait(None, Aspect.EITHER)
    """From which types are present and x, a value for each type. All are zero just where the model
    rests, and those of the types present are smooth, so Newton's method prefers them."""
    lingers_when_full: bool = _trait(True, Aspect.STATE)
    """Whether shares can stay near a sum of 1, so that the free space needs relative accuracy."""

    has_corners: bool = _trait(False, Aspect.NOTHING)
    """Whether built-in equations have kinks or jumps. A user's are always searched for them."""

    constraints: tuple[Constraints, ...] = _trait((), Aspect.NOTHING)
    notation: tuple[Notation, ...] = _trait((), Aspect.NOTHING)
    claims: tuple[str, ...] = _trait((), Aspect.NOTHING)
    """Which declarations a user made. The class's name does not tell, so cache keys hold these."""
    refusal: str = _trait("", Aspect.NOTHING)
    """Why no tool can take the model, if a wrapper lost something that it could not do without."""

    def but(self, **changes: Any) -> "Traits":
        """A copy with these changes."""
        return type(self)(**vars(self) | changes)

    def constrained(self, constraints: Constraints) -> "Traits":
        """With these constraints as well as those that it has."""
        return self.but(constraints=(*self.constraints, constraints))

    def passed_on(self, changed: Aspect) -> "Traits":
        """What is still true once a wrapper has `changed` these aspects."""
        lost = {}
        for trait in _traits_about(changed):
            if getattr(self, trait.name) is not trait.default:
                lost[trait.name] = trait.default
                if trait.metadata["if_lost"]:
                    lost["refusal"] = trait.metadata["if_lost"]
        return self.but(**lost)


@functools.cache  # A sweep asks a wrapper for its traits dozens of times.
def _traits_about(aspects: Aspect) -> list[dataclasses.Field[Any]]:
    return [trait for trait in dataclasses.fields(Traits) if trait.metadata["about"] & aspects]


def bound(method: Callable[..., Any], model: "Model") -> Callable[..., Any]:
    """The method of this model. equinox would bind it as a pytree, which takes far longer."""
    return types.MethodType(method, model)


_PUBLIC_FLAGS = ("one_root_per_face", "lingers_when_full")
_PUBLIC_FUNCTIONS = ("constraints", "vital_rates", "next_state")


def declared(model: "Model") -> Traits:
    """What the model's class says in `__traits__`, with what a user says in `__declare__`."""
    traits = model.__traits__()
    if model.__notation__:
        traits = traits.but(notation=(*traits.notation, *model.__notation__))
    for name, value in _users_declarations(model).items():
        if name == "constraints":
            traits = traits.constrained(functools.partial(_users_constraints, model))
        elif value is getattr(traits, name):
            continue
        elif name == "vital_rates":  # What a parent class knew of its own rates is void.
            traits = traits.but(vital_rates=value, vital_rates_valid=None)
        else:
            traits = traits.but(**{name: value})
        traits = traits.but(claims=(*traits.claims, name))
    return traits


def checked_declarations(given: Mapping[str, Any]) -> dict[str, Any]:
    """A user's declarations in a fixed order, without the functions that are None."""
    found: dict[str, Any] = {}
    for name, value in sorted(given.items()):
        if one_of("__declare__", name, _PUBLIC_FLAGS + _PUBLIC_FUNCTIONS) in _PUBLIC_FLAGS:
            found[name] = flag(name, value)
        elif callable(value):
            found[name] = value
        elif value is not None:
            raise InputError(f"`{name}` must be a function, not its result; got {value!r:.80}.")
    return found


def _users_declarations(model: "Model") -> dict[str, Any]:
    if not callable(model.__declare__):
        raise InputError("`__declare__` must be a method, which returns a dict of declarations.")
    given = model.__declare__()
    return checked_declarations(by_name("__declare__()", given)) if given != {} else {}


def _users_constraints(model: "Model", leading_axes: int) -> list[Constraint]:
    """A user's constraints, which are written for one point, at each of any number of points."""
    messages: list[str] = []

    def at_one_point(model: "Model") -> list[Array]:
        with user_code("`constraints`"):
            found = by_name("constraints()", _users_declarations(model)["constraints"]())
        messages[:] = found
        return [_truth(message, holds) for message, holds in found.items()]

    evaluate = at_one_point
    if any(map(eqx.is_array, jax.tree.leaves(model))):
        for _ in range(leading_axes):
            evaluate = eqx.filter_vmap(evaluate)
    # Under `jit`, plain parameters must still give a plain answer, which can raise an error.
    with jax.ensure_compile_time_eval():
        truths = evaluate(model)
    return [
        Constraint(holds, f"The parameters break a constraint: {message}")
        for holds, message in zip(truths, messages, strict=True)
    ]


def _truth(message: str, holds: Any) -> Array:
    holds = jnp.asarray(holds)
    if holds.dtype != bool:
        raise InputError(
            f"The constraint {message!r} must be a comparison, such as `birth > death`; "
            f"got {holds.dtype} values."
        )
    return holds.all()
