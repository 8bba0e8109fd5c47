"""One bifurcation's parameter value, as a function that JAX can transform."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.analysis.bifurcations._bifurcations import bifurcations
from jaxgame.analysis.bifurcations._diagram import Bifurcation
from jaxgame.analysis.continuation._gradient import first_order
from jaxgame.analysis.continuation._request import checked_request, warn_of_total
from jaxgame.analysis.equilibria._independent_coordinates import coordinates
from jaxgame.analysis.threshold._traced_conditions import CONDITIONS
from jaxgame.analysis.threshold._traced_threshold import SAME_VALUE, traced_threshold
from jaxgame.common._arguments import one_of, whole
from jaxgame.common._arrays import is_transformed
from jaxgame.common._errors import InputError, SolveError
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model
from jaxgame.models._tracing import closes_over_traced

_OF_CYCLES = ("cycle_fold", "period_doubling", "torus")


def threshold(
    model: Model | Callable[..., Model],
    parameter: str,
    span: tuple[Any, Any],
    *,
    kind: str = "hopf",
    x0: Any = None,
    which: int = 0,
    faces: Any = None,
) -> Array:
    """The parameter value of the first bifurcation of one kind.

    For bifurcations of equilibria it works under `jit`, `vmap` and `grad`, with derivatives of
    any order in the model's other parameters. Those of cycles take `grad` alone.

    Args:
        model: Any model with a vector field that does not depend on time, or a function that
            builds one from its arguments.
        parameter: The name, path or alias of one number.
        span: Its range, `(start, stop)`. It may descend.
        kind: "hopf", "fold", "transcritical", "pitchfork", "node_focus", "cycle_fold",
            "period_doubling" or "torus".
        x0: A guess at the equilibrium to follow, as for `jg.bifurcations`. It saves the search
            for all equilibria, which is most of the work.
        which: 0 for the first value from the start of the range, 1 for the second, and so on;
            -1 for the last.
        faces: Without `x0`, the faces on which to look for equilibria, as for `jg.equilibria`.

    Returns:
        The value. Under a transformation it is NaN if there is none, or if it is not certain to
        be the one asked for; its derivatives are then zero, so they spoil no sum over a batch.

    Raises:
        SolveError: If it is called plainly and there is no such bifurcation in the range.
    """
    model, spans = checked_request(model, {parameter: span})
    span = spans[parameter]
    kind = one_of("kind", kind, (*CONDITIONS, *_OF_CYCLES))
    which = whole("which", which, -(2**62))
    x0 = None if x0 is None else checked_state(model, x0)

    def solve(model: Model) -> tuple[float, Any]:
        point = _find(model, parameter, span, kind, x0, which, faces)
        return point.value, point.gradient

    if closes_over_traced(model):
        raise InputError(
            "The model's equations use a traced value directly. Pass it as a parameter, as in "
            "`jg.ODE(f, states, {'k': k})`, and read `p['k']` in `f`."
        )
    if not is_transformed(model, span, x0):
        return jnp.asarray(solve(model)[0])
    if kind in _OF_CYCLES:
        return first_order(model, solve, f"`threshold` with kind={kind!r}")
    coords = coordinates(model)
    if x0 is None:
        warn_of_total(coords.totals())
    ends = jnp.asarray(span)
    return traced_threshold(
        model, parameter, ends, x0, coords=coords, kind=kind, which=which, faces=faces
    )


def _find(
    model: Model, name: str, span: tuple[float, float], kind: str, x0: Any, which: int, faces: Any
) -> Bifurcation:
    diagram = bifurcations(model, name, span, x0=x0, cycles=kind in _OF_CYCLES, faces=faces)
    points: list[Bifurcation] = []
    for point in diagram.points:
        apart = abs(point.value - points[-1].value) if points else np.inf
        if point.kind == kind and apart > SAME_VALUE * abs(span[1] - span[0]):
            points.append(point)
    if -len(points) <= which < len(points):
        return points[which]
    where = f"for {name} from {span[0]:g} to {span[1]:g}"
    if points:
        raise SolveError(f"`which={which}` asks for more than the {len(points)} {kind} {where}.")
    others = ", ".join(f"{p.kind} at {p.value:.6g}" for p in diagram.points[:8])
    found = f"Found: {others}." if others else "There is no other bifurcation either."
    raise SolveError(" ".join([f"There is no {kind} point {where}.", found, *diagram.notes]))
