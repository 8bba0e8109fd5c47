"""Check what a user asks to have continued: the model, the parameters and their ranges."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxgame.common._arrays import floats, is_traced, is_transformed
from jaxgame.common._errors import InputError
from jaxgame.models._checks import checked, require_autonomous
from jaxgame.models._flat import position
from jaxgame.models._model import Model
from jaxgame.models._parameters import ranges, resolve
from jaxgame.models._traits import has_diffusion
from jaxgame.models.wrappers._builder import Tied, is_builder
from jaxgame.models.wrappers._entries import by_entry
from jaxgame.models.wrappers._uniform import UniformBuilder, kept_uniform

# A range narrower than this share of its ends has too few floats in it to step through.
_NARROWEST = 1e-12


def checked_request(model: Any, spans: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The checked model, and each range as a pair. Traced ranges are not checked.

    Of a model that diffuses, only the uniform states are followed. Of `Patches`, each type in
    each patch is a state.
    """
    pairs = {name: _pair(name, span) for name, span in spans.items()}
    if is_builder(model):
        starts, stops = ({name: pair[i] for name, pair in pairs.items()} for i in (0, 1))
        Tied(UniformBuilder(model), stops)  # Both ends must make a valid model.
        model = Tied(UniformBuilder(model), starts)
    model = by_entry(checked(kept_uniform(model)))
    require_autonomous(model)
    for name, pair in pairs.items():
        ref = resolve(model, name)
        if ref.shape:
            entry = ",".join(map(str, ref.index + (0,) * len(ref.shape)))
            raise InputError(
                f"{name!r} has shape {ref.shape}, but one number must vary. Name an entry, such "
                f"as '{ref.name}[{entry}]', or pass a function that builds the model."
            )
        limits = ranges(model)[ref.name]
        if not is_traced(pair) and not limits.contains(np.array(pair)).all():
            raise InputError(
                f"The range of {name!r} is ({pair[0]:g}, {pair[1]:g}), but `{ref.name}` must be "
                f"{limits}. Keep both ends within that."
            )
        if ref.name == "diffusion" and has_diffusion(model):  # Frequencies must share theirs.
            for end in pair:
                model.with_parameters({name: end})
    if len({position(model, name) for name in pairs}) < len(pairs):
        raise InputError(f"{' and '.join(map(repr, pairs))} are one parameter. Give two.")
    return model, pairs


def _pair(name: Any, span: Any) -> tuple[Any, Any]:
    if not isinstance(name, str):
        raise InputError(f"A parameter's name must be a string, such as 'r2'; got {name!r:.80}.")
    ends = floats(f"range of {name}", span)
    if ends.shape != (2,):
        raise InputError(f"The range of {name!r} must be (start, stop); got {span!r:.80}.")
    if is_traced(ends):
        return ends[0], ends[1]
    start, stop = jax.device_get(ends).tolist()
    if not _NARROWEST * max(abs(start), abs(stop)) < abs(stop - start) < np.inf:
        raise InputError(
            f"The range of {name!r} is ({start:g}, {stop:g}); give two different, finite ends."
        )
    return start, stop


def require_diffusion(what: str, model: Model) -> None:
    """Refuse a model from `checked_request` that has no waves to speak of."""
    if not has_diffusion(model):
        raise InputError(
            f"{what} needs a model that diffuses on a line or a plane: "
            "`jg.Spatial(model, diffusion, shape, spacing)`."
        )


def require_plain(what: str, *values: Any) -> None:
    """Refuse to run under a transformation."""
    if is_transformed(values):
        raise InputError(
            f"`{what}` returns lists of any length, so it cannot run under jit, vmap or grad. "
            "Use `jg.threshold`, which can."
        )


def warn_of_total(totals: np.ndarray, depth: int = 4) -> None:
    """Say which value a conserved total was given, since the user gave no state."""
    if len(totals):
        values = ", ".join(f"{total:g}" for total in totals)
        message = f"The model conserves a total, taken to be {values}. Give `x0=` for another."
        warnings.warn(message, stacklevel=depth)
