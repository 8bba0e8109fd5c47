"""The boundary curves that belong over each panel of a sweep's picture."""

import functools
import inspect
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxgame.analysis.bifurcations._boundaries import boundaries
from jaxgame.analysis.bifurcations._boundary_map import BoundaryMap
from jaxgame.common._errors import InputError, unknown
from jaxgame.models._model import Model, describe
from jaxgame.models._parameters import is_start, resolve, with_arrays
from jaxgame.plot._view import View, describe_point

Boundaries: TypeAlias = (
    Model | Callable[..., Model] | Mapping[str, Any] | BoundaryMap | Sequence[BoundaryMap]
)


def boundaries_of_panels(given: Any, shown: View) -> list[BoundaryMap]:
    """From a model, by `jg.boundaries` at each panel's own values; or else those given, checked."""
    names, places = [axis.name for axis in shown.axes], list(np.ndindex(shown.shape))
    if len(names) != 2 or any(is_start(n) or f"{n}_values" in shown.data.coords for n in names):
        raise InputError(
            "Boundaries are curves in two parameters, but this diagram is over "
            f"{' and '.join(names)}. For one parameter, use `jg.bifurcations`."
        )
    options = dict(given) if isinstance(given, Mapping) else {"model": given}
    model = options.pop("model", None)
    if not isinstance(model, Model) and not callable(model):
        maps = np.array(model, object).ravel().tolist()
        if len(maps) != len(places) or not all(isinstance(each, BoundaryMap) for each in maps):
            raise InputError(
                "`boundaries` takes the model that was swept, or a result of `jg.boundaries` for "
                f"each of the {len(places)} panels; got {given!r:.80}."
            )
        if wrong := [each for each in maps if set(each.spans) != set(names)]:
            raise InputError(
                f"These boundaries are over {' and '.join(wrong[0].spans)}, but the diagram is "
                f"over {' and '.join(names)}."
            )
        return maps
    known = list(inspect.signature(boundaries).parameters)[2:]
    if strange := [option for option in options if option not in known]:
        raise unknown("option of `boundaries`:", strange[0], known)
    _check_origin(model, shown)
    spans = {a.name: (np.nanmin(a.values), np.nanmax(a.values)) for a in shown.axes}
    maps = []
    for place in places:
        panel = shown.panel(place)
        maps.append(boundaries(_held(model, panel), spans, **options))
        for note in maps[-1].notes:  # A curve that is missing must not pass for none.
            where = f"At {describe_point(panel.fixed)}: " if place else ""
            warnings.warn(where + note, stacklevel=3)
    return maps


def _swept(shown: View) -> list[str]:
    names = json.loads(shown.data.attrs.get("axes", "null")) or map(str, shown.data.coords)
    return [name for name in names if name != "state" and not is_start(name)]


def _check_origin(model: Any, shown: View) -> None:
    """Refuse a model whose curves would not be those of this sweep."""
    attrs = shown.data.attrs
    if "model" in json.loads(attrs.get("random", "[]")):
        raise InputError("This sweep's models were drawn at random, so they share no boundaries.")
    if lost := [name for name in _swept(shown) if name not in shown.data.coords]:
        raise InputError(f"This result has lost its value of {lost[0]!r}. Choose it with `at`.")
    swept = json.loads(attrs.get("model", '{"builder": null}'))
    if not isinstance(model, Model) or "builder" in swept:
        return
    # What the axes set wholly does not matter.
    varied = {ref.name for name in _swept(shown) if not (ref := resolve(model, name)).index}
    own = describe(with_arrays(model))
    for record in (own, swept):
        record["parameters"] = {k: v for k, v in record["parameters"].items() if k not in varied}
    if own != swept:
        raise InputError(f"This is a sweep of another model: {attrs['model']:.300}.")


def _held(model: Any, panel: View) -> Any:
    """The model with the values of the sweep's other axes."""
    drawn, data = [axis.name for axis in panel.axes], panel.data
    values = {}
    for name in _swept(panel):
        if name in drawn:
            continue
        value = data[f"{name}_values" if f"{name}_values" in data.coords else name]
        if "point" in value.dims:
            raise InputError(f"This table's rows also differ in {name!r}, so share no boundaries.")
        values[name] = value.values.astype(float)
    if not values:
        return model
    is_model = isinstance(model, Model)
    return model.with_parameters(values) if is_model else functools.partial(model, **values)
