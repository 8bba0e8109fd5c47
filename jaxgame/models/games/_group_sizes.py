"""Make the size of a game's groups a parameter, for a sweep that has it as an axis.

The table of make-ups is built for the largest size, which only the sweep knows. A model keeps a
plain size until then, since that is cheaper.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.models.games._groups import Groups, can_be_listed

T = TypeVar("T")
_bound: contextvars.ContextVar[int | None] = contextvars.ContextVar("bound", default=None)


class UnboundedGroups(InputError):
    """A traced size of group came with no bound."""


def bound_on_traced_size() -> int:
    """The `max_group_size` of a game that a builder function makes without one."""
    if (largest := _bound.get()) is None:
        raise UnboundedGroups(
            "`group_size` sets the length of a table, so `jit` and `vmap` need a plain bound on "
            "it. Pass the largest that you will use as `max_group_size`."
        )
    return largest


@contextlib.contextmanager
def groups_of_up_to(largest: int) -> Iterator[None]:
    """A block within which a traced size of group has this bound."""
    token = _bound.set(largest)
    try:
        yield
    finally:
        _bound.reset(token)


def _is_groups(part: Any) -> bool:
    return isinstance(part, Groups)


def largest_valid(sizes: Any, strategies: int) -> int:
    """The bound for these sizes. One that no game can have only makes its own point invalid."""
    whole = (int(size) for size in np.unique(sizes)[::-1].tolist() if float(size).is_integer())
    return next((size for size in whole if can_be_listed(size, strategies)), 2)


def largest_built(models: Any) -> int:
    """The bound for the sizes of group in a stack of models."""
    games = filter(_is_groups, jax.tree.leaves(models, is_leaf=_is_groups))
    return max((largest_valid(game.players, len(game.states)) for game in games), default=2)


def with_room_for(model: T, sizes: Any) -> T:
    """The model with `group_size` as a parameter that can take these values, if it has groups."""

    def widened(game: Any) -> Any:
        # It may be a parameter already: by `max_group_size`, or as one of the user's own.
        if not _is_groups(game) or "group_size" in game.params:
            return game
        largest = largest_valid(sizes, len(game.states))
        params = game.params | {"group_size": np.asarray(float(largest))}
        return Groups(game.states, game.function, params, largest, varies=True)

    return jax.tree.map(widened, model, is_leaf=_is_groups)  # type: ignore[no-any-return]
