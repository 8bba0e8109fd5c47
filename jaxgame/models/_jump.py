"""The base of the models that count individuals."""

import abc
from typing import Any, cast

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgame.common._arrays import is_traced, require_float64
from jaxgame.common._errors import InputError
from jaxgame.common._types import Scalar, State
from jaxgame.models._checks import checked, shaped_state
from jaxgame.models._declarations import Traits, bound, declared
from jaxgame.models._model import Model
from jaxgame.models._parameters import check_parameters
from jaxgame.models._traits import in_each_environment, steady

# Counts are kept in floats, which hold every whole number up to here.
LARGEST_COUNT = 2.0**52


class JumpModel(Model):
    """Counts that change by reactions: reaction `r` adds `changes[r]`, at the rate `rates[r]`."""

    def __traits__(self) -> Traits:
        return super().__traits__().but(counts=True, equations=bound(type(self)._equations, self))

    @property
    def _rates_always_valid(self) -> bool:
        """Whether it is known that no rate is negative and that no count can fall below zero."""
        return True

    @property
    def _has_bound(self) -> bool:
        """Whether `_bound` gives a number."""
        return False

    @property
    @abc.abstractmethod
    def changes(self) -> Int[np.ndarray, "reaction state"]:
        """What each reaction adds to each count, with a row for each reaction."""

    @abc.abstractmethod
    def rates(self, t: Scalar, x: State) -> Float[Array, " reaction"]:
        """The rate of each reaction at the counts `x`."""

    def diffusion(
        self, t: Scalar, x: State
    ) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
        """The drift and the covariance per unit time of the Itô diffusion, at the counts `x`."""
        rates, changes = self.rates(t, x), self.changes
        return rates @ changes, (changes.T * rates) @ changes

    def _bound(self, x: Array) -> Array | None:
        """For rates that depend on time, what their sum never exceeds at the counts `x`."""
        return None

    def _equations(self, t: Array, x: Array) -> Any:
        return self.diffusion(t, x), self.vector_field(t, x)

    def _unit(self) -> Any:
        """How many individuals make one unit of the deterministic state."""
        return 1.0

    def _as_counts(self, x: np.ndarray) -> np.ndarray:
        """A start as counts. Like `_holds`, it takes leading axes."""
        return x

    def _holds(self, counts: np.ndarray) -> Any:
        """Whether the population has room for exactly these counts."""
        return True

    def _room(self) -> str:
        """What `_holds` asks, to finish the sentence "The counts must ..."."""
        return ""


def births_and_deaths(n: int) -> np.ndarray:
    """The changes of a birth of each of `n` types, and then of a death of each."""
    return np.concatenate([np.eye(n, dtype=int), -np.eye(n, dtype=int)])


def counting(model: Model) -> JumpModel:
    """The model, if it counts individuals and they can be counted exactly."""
    traits = declared(model)
    if traits.noise is not None:
        raise InputError(
            "This takes a model that counts individuals, and not one with white noise. Run that "
            "with `jg.sample`, or sweep it with `jg.Ensemble`, whose `present` is the share of "
            "runs that still have each type."
        )
    if traits.environment is not None:
        raise InputError(
            "This takes individuals in a fixed environment. Run a model in a random one with "
            "`jg.sample` or `jg.Ensemble`. For the fixation of its individuals, give a number of "
            "`runs`."
        )
    if not traits.counts:
        raise InputError(
            f"{type(model).__name__} is deterministic. Use a model that counts individuals: "
            "`CompetitionGame`, `PayoffBirthGame`, `Moran`, `Reactions`, or "
            "`Individuals(model, scale)` for a density game, public goods, or a model of your "
            "own that has `vital_rates`."
        )
    require_float64("A finite population")
    return cast(JumpModel, model)


def checked_jumps(model: Any) -> JumpModel:
    """`checked`, for the functions that need individuals."""
    model = counting(checked(model, chance=True))
    check_parameters(model)
    return model


def as_counts(model: Model, x: Any, whole: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Starts as counts, and whether each is valid. The model and `x` may have leading axes.

    Under `Switching`, the population must have room for them in every environment.
    """
    each = in_each_environment(model)
    counts = each[0]._as_counts(np.asarray(x, float))
    valid = (counts >= 0) & (counts <= LARGEST_COUNT)
    if whole:
        # A count computed as 0.07 * 100 is meant to be whole. The relative term allows a few
        # roundings in a count so large that they pass the absolute one.
        rounded = np.round(counts)
        with np.errstate(invalid="ignore"):
            valid &= np.abs(counts - rounded) <= 1e-8 + 1e-15 * rounded
        counts = rounded
    valid = valid.all(-1)
    for there in each:
        valid = valid & np.asarray(there._holds(counts))
    return counts + 0.0, valid


def checked_counts(model: Model, x0: Any, whole: bool = True) -> np.ndarray:
    """One start as counts, or an error that says what is wrong with it."""
    if is_traced(x0):
        raise InputError("`x0` counts individuals, so `jit`, `vmap` and `grad` cannot vary it.")
    given = np.asarray(shaped_state(steady(model), x0))
    counts, valid = as_counts(model, given, whole)
    if not valid:
        kind = "whole numbers" if whole else "numbers"
        rooms = dict.fromkeys(each._room() for each in in_each_environment(model))
        room = "".join(f", and {room}" for room in rooms if room)
        raise InputError(
            f"`x0` is {given.tolist()}, but it counts individuals. "
            f"The counts must be {kind} from 0 to 2**52{room}."
        )
    return counts
