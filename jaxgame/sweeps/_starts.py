"""The starting state at each point of a grid."""

from typing import Any

import jax
import numpy as np

from jaxgame.common._chance import warn_of_draws
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import trace
from jaxgame.lanes._points import shared
from jaxgame.measures._draws import EXAMPLE_TICKET, Stream, call, key_of, takes_key
from jaxgame.measures._vectorised import Vectorised
from jaxgame.models._checks import checked_state, shaped_state
from jaxgame.models._model import Model, size_of, space_of, state_shape
from jaxgame.models._parameters import resolve
from jaxgame.models._space import Kind, blocks
from jaxgame.models._traits import as_state, takes_counts
from jaxgame.sweeps._models import Columns, assign, ordered_refs

# A start sums to 1 in shares, and to at least 2 in counts.
_MOST_SHARES = 1.5


class Starts:
    """A fixed start or a function of the model, with the axes' values put in."""

    def __init__(self, model: Model, x0: Any, columns: Columns, has_draws: bool):
        n, self._shape = size_of(model), state_shape(model)
        refs = {name: resolve(None, name, {"x0": self._shape}) for name in columns}
        self._refs = ordered_refs(refs, columns)
        swept = np.zeros(n, bool)
        for ref in refs.values():
            swept.reshape(self._shape)[ref.index] |= bool(ref.index)
        # Where an axis sets some shares of a simplex, the others are rescaled to what is left.
        simplices = [
            np.arange(part.start, part.stop)
            for kind, part in (blocks(space_of(model)) if swept.any() else ())
            if kind == Kind.SIMPLEX and swept[part].any()
        ]
        self._shares = [(s[swept[s]], s[~swept[s]]) for s in simplices if not swept[s].all()]

        # Such a model takes counts as well as shares, and turns them into shares itself.
        self._counts = takes_counts(model)
        self._function = None
        self._fixed = np.zeros(n, jax.dtypes.canonicalize_dtype(float))
        self.random = callable(x0) and takes_key("The function `x0`", x0, 1, has_draws)
        if callable(x0):

            def start(point: tuple[Model, Any]) -> Any:
                model, ticket = point
                key = key_of(ticket, Stream.X0) if self.random else None
                return shaped_state(model, call(x0, model, key=key))

            example = (model, EXAMPLE_TICKET if self.random else None)
            self._function = Vectorised("The function `x0`", start, example)
            warn_of_draws("The function `x0`", lambda: trace(start, example))
        elif x0 is not None:
            self._fixed = np.asarray((shaped_state if self._counts else checked_state)(model, x0))
        elif "x0" not in refs:
            for _, others in self._shares:
                swept[others] = len(others) == 1 and not self._counts
            if not swept.all():
                everywhere = swept.reshape(-1, len(model.states)).all(0)
                missing = [s for s, set_ in zip(model.states, everywhere, strict=True) if not set_]
                raise InputError(f"Give `x0`: the axes do not set the start of {missing}.")
        self.code = {"function x0": self._function.code} if self._function else {}

    def __call__(self, models: Any, values: Columns, count: int, tickets: Any) -> np.ndarray:
        if self._function is not None:
            x0 = self._function((models, tickets if self.random else None), count)
        elif self._refs:
            x0 = np.repeat(self._fixed[None], count, axis=0)
        else:
            x0 = shared(self._fixed, count)
        if "x0" in self._refs:
            assign(x0.reshape(count, *self._shape), self._refs["x0"], values["x0"])
        totals: list[Any] = [1] * len(self._shares)
        if self._counts:  # Beside a start in counts, an axis is in counts too.
            sums = [x0[:, [*swept, *others]].sum(axis=1) for swept, others in self._shares]
            totals = [np.where(total > _MOST_SHARES, total, 1) for total in sums]
        for name, ref in self._refs.items():
            if ref.index:
                assign(x0.reshape(count, *self._shape), ref, values[name])
        for (swept, others), total in zip(self._shares, totals, strict=True):
            _rescale(x0, swept, others, total)
        with np.errstate(all="ignore"):
            return np.asarray(as_state(models, x0)) if self._counts else x0


def _rescale(x0: np.ndarray, swept: np.ndarray, others: np.ndarray, whole: Any) -> None:
    """Give the other shares what is left, in their proportions; equally if they are all zero."""
    left = whole - sum(x0[:, i] for i in swept)
    if len(swept) > 1:  # Rounding in 1 - 0.7 - 0.3 must not seed a type or make it negative.
        left = np.where(np.abs(left) <= len(swept) * np.finfo(x0.dtype).eps, 0, left)
    total = sum(x0[:, i] for i in others)
    for i in others:
        equal = np.full(len(x0), 1 / len(others))
        x0[:, i] = left * np.divide(x0[:, i], total, out=equal, where=total != 0)
