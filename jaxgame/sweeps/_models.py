"""The model at each point of a grid: new values in a model, or a builder function's result."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxgame.common._errors import InputError
from jaxgame.lanes._points import map_arrays, repeated
from jaxgame.measures._draws import EXAMPLE_TICKET, Stream, key_of, takes_key
from jaxgame.measures._vectorised import Vectorised
from jaxgame.models._checks import checked
from jaxgame.models._model import Model, state_shape
from jaxgame.models._parameters import Ref, parameters, ranges, resolve, with_whole
from jaxgame.models._tracing import closes_over_traced
from jaxgame.models._traits import environment_of
from jaxgame.models.games._group_sizes import (
    UnboundedGroups,
    groups_of_up_to,
    largest_built,
    with_room_for,
)
from jaxgame.models.wrappers._builder import built, check_arguments, is_builder

Columns = Mapping[str, np.ndarray]


def ordered_refs(refs: Mapping[str, Ref], columns: Columns) -> dict[str, Ref]:
    """The parts that axes set, checked, with a whole array before its own entries."""
    seen: dict[Ref, str] = {}
    for name, ref in refs.items():
        if (other := seen.setdefault(ref, name)) != name:
            raise InputError(f"The axes {other!r} and {name!r} are the same parameter. Keep one.")
        given = columns[name].shape
        one_for_all = len(ref.shape) == 1 and (ref.name != "x0" or ref.shape == (1,))
        if given[1:] != ref.shape and not (len(given) == 1 and one_for_all):
            wanted = ", ".join(["points", *map(str, ref.shape)])
            raise InputError(
                f"The axis {name!r} has shape {given}, but the parameter has shape {ref.shape}. "
                f"Give values of shape ({wanted})."
            )
    return dict(sorted(refs.items(), key=lambda item: len(item[1].index)))


def assign(target: np.ndarray, ref: Ref, values: np.ndarray) -> None:
    """Set one part of a parameter at every point."""
    spread = values.ndim == 1 and ref.shape
    part: Any = (slice(None), *ref.index)
    target[part] = values[:, None] if spread else values


class Varied:
    """One model, some of whose parameters take their values from the axes."""

    def __init__(self, model: Model, columns: Columns):
        model = checked(model, chance=True)
        if "group_size" in columns:
            model = with_room_for(model, columns["group_size"])
        self.template = map_arrays(np.asarray, model)
        self._whole = {name: np.asarray(value) for name, value in parameters(model).items()}
        extra = {"x0": state_shape(model)}
        self._refs = ordered_refs({name: resolve(model, name, extra) for name in columns}, columns)
        self.code: dict[str, str] = {}
        self.random = False
        limits, environment = ranges(model), environment_of(model)
        for name, ref in self._refs.items():
            if environment is not None:
                environment.check_free(name, ref)
            values = columns[name].reshape(len(columns[name]), -1)
            inside = limits[ref.name].contains(values)
            if not inside.all(axis=1).any():
                raise InputError(
                    f"No value of the axis {name!r} is valid: it has {values[~inside][0]:g}, "
                    f"but `{ref.name}` must be {limits[ref.name]}."
                )

    def __call__(self, values: Columns, count: int, tickets: np.ndarray | None) -> Model:
        varied: dict[str, np.ndarray] = {}
        for name, ref in self._refs.items():
            whole = self._whole[ref.name]
            if values[name].shape == (count, *whole.shape) and not ref.index:
                # The grid gives a copy already, and a second would cost a large matrix dearly.
                varied[ref.name] = values[name].astype(whole.dtype, copy=False)
                continue
            if ref.name not in varied:
                varied[ref.name] = np.repeat(whole[None], count, axis=0)
            assign(varied[ref.name], ref, values[name])
        return with_whole(repeated(self.template, count), varied)


class Built:
    """The models that a user's function builds from the axes' values."""

    def __init__(self, builder: Callable[..., Model], columns: Columns, has_draws: bool):
        # An axis named `key` is an argument like any other.
        self.random = "key" not in columns and takes_key(
            "The builder function", builder, 0, has_draws
        )
        check_arguments(builder, [*columns, "key"] if self.random else columns)
        self._names = list(columns)
        example = {
            name: np.zeros(v.shape[1:], jax.dtypes.canonicalize_dtype(float))
            for name, v in columns.items()
        }
        if self.random:
            example["key"] = EXAMPLE_TICKET

        def build(values: dict[str, Any]) -> Model:
            if self.random:
                values = values | {"key": key_of(values["key"], Stream.MODEL)}
            model = built(builder, values)
            if closes_over_traced(model):
                raise InputError(
                    "The model's equations use an argument of the builder function directly. "
                    "Pass it as a parameter, as in `lambda k: jg.ODE(f, states, {'k': k})`, "
                    "and read `p['k']` in `f`."
                )
            return model

        try:
            self._build = Vectorised("The builder function", build, example)
        except UnboundedGroups:
            # It sets the size of a game's groups. Models with the least table show how large.
            with groups_of_up_to(2):
                self._build = Vectorised("The builder function", build, example)
            with groups_of_up_to(self._largest_group(columns)):
                self._build = Vectorised("The builder function", build, example)
        self.template = self._build.example
        self.code = {"builder function": self._build.code}

    def _largest_group(self, columns: Columns) -> int:
        """Among points that take each value of each axis, and all their greatest at once.

        A point with a larger group still, which only several axes together can make, is invalid.
        """
        rows = np.arange(max(map(len, columns.values()), default=0))
        values = {k: np.concatenate([v[rows % len(v)], [v.max(0)]]) for k, v in columns.items()}
        count = len(rows) + 1
        return largest_built(self(values, count, np.tile(EXAMPLE_TICKET, (count, 1))))

    def __call__(self, values: Columns, count: int, tickets: np.ndarray | None) -> Model:
        arguments: dict[str, Any] = {name: values[name] for name in self._names}
        return self._build(arguments | {"key": tickets} if self.random else arguments, count)


def as_models(model: Any, columns: Columns, has_draws: bool) -> Varied | Built:
    """What makes the models, from a model or from a function in its place."""
    return Built(model, columns, has_draws) if is_builder(model) else Varied(model, columns)
