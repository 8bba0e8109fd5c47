"""One bifurcation's parameter value, as a function that JAX can transform."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.bifurcations._bifurcations import bifurcations
from jaxgame.analysis.bifurcations._branch_network import keeps_to_uninvadable
from jaxgame.analysis.bifurcations._criteria import CYCLE_KINDS, EQUILIBRIUM_KINDS, ONSET_KINDS
from jaxgame.analysis.bifurcations._diagram import Bifurcation
from jaxgame.analysis.continuation._gradient import Gradient, first_order
from jaxgame.analysis.continuation._request import checked_request, require_diffusion, warn_of_total
from jaxgame.analysis.equilibria._faces import Faces
from jaxgame.analysis.equilibria._independent_coordinates import coordinates
from jaxgame.analysis.threshold._traced_threshold import SAME_VALUE, traced_threshold
from jaxgame.common._arguments import one_of, whole
from jaxgame.common._arrays import is_transformed
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._types import State, Vector
from jaxgame.lanes._forks import fork_guard
from jaxgame.lanes._points import map_floats
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model
from jaxgame.models._tracing import closes_over_traced

# How many other points a message lists, and how many notes a warning does.
_LISTED, _LISTED_NOTES = 8, 3
_KINDS = (*EQUILIBRIUM_KINDS, *ONSET_KINDS, *CYCLE_KINDS)


@fork_guard
def threshold(
    model: Model | Callable[..., Model],
    parameter: str,
    span: Vector,
    *,
    kind: str = "hopf",
    x0: State | None = None,
    which: int = 0,
    faces: Faces | None = None,
) -> Float[Array, ""]:
    """The parameter value of the first bifurcation of one kind.

    For bifurcations of equilibria it works under `jit`, `vmap` and `grad`, with derivatives of
    any order in the model's other parameters. Those of cycles take `grad` alone.

    Args:
        model: Any model with a vector field that does not depend on time, or a function that
            builds one from its arguments.
        parameter: The name, path or alias of one number.
        span: Its range, `(start, stop)`. It may descend.
        kind: "hopf", "fold", "transcritical", "pitchfork", "node_focus", "cycle_fold",
            "period_doubling" or "torus". For a `Spatial` model also "turing" or "wave": where, on
            an unbounded domain, a uniform state that is stable when well mixed gives way to
            standing or to oscillating waves. `jg.bifurcations` gives their wavenumber.
        x0: A guess at the equilibrium to follow, as for `jg.bifurcations`. It saves the search
            for all equilibria, which is most of the work.
        which: 0 for the first value from the start of the range, 1 for the second, and so on;
            -1 for the last.
        faces: As for `jg.bifurcations`.

    Returns:
        The value. Under a transformation it is NaN if there is none, with derivatives of zero, so
        that they spoil no sum over a batch. Under `jit` or `vmap` the search has fixed limits. If
        it cannot be sure of the point asked for, the value and its derivatives are all NaN.

    Raises:
        SolveError: If it is called plainly and there is no such bifurcation in the range.

    Examples:
        The first species can invade the second once r1 = r2 / 2.

        >>> def onset(r2):
        ...     model = jg.LotkaVolterra([1, r2], [[1, 0.5], [0.5, 1]])
        ...     return jg.threshold(model, "r1", (0.1, 3), kind="transcritical", x0=[0, 1])
        >>> value, slope = jax.value_and_grad(onset)(1.2)
        >>> print(f"{value:.6f} {slope:.6f}")
        0.600000 0.500000
    """
    model, spans = checked_request(model, {parameter: span})
    ends = spans[parameter]
    kind = one_of("kind", kind, _KINDS)
    if kind in ONSET_KINDS:
        require_diffusion(f"A {kind} point", model)
    which = whole("which", which, -(2**62))
    guess = None if x0 is None else checked_state(model, x0)
    if closes_over_traced(model):
        raise InputError(
            "The model's equations use a traced value directly. Pass it as a parameter, as in "
            "`jg.ODE(f, states, {'k': k})`, and read `p['k']` in `f`."
        )
    find = functools.partial(_find, name=parameter, kind=kind, which=which, faces=faces)
    if not is_transformed(model, ends, guess):
        return jnp.asarray(find(model, ends, guess).value)
    what = f"`threshold` with kind={kind!r}"
    if kind in CYCLE_KINDS:
        return first_order(model, lambda m: _value_and_gradient(find(m, ends, guess)), what)

    coords = coordinates(model)
    if guess is None:
        warn_of_total(coords.totals())
    traced = functools.partial(traced_threshold, coords=coords, kind=kind, which=which, faces=faces)
    numbers = map_floats(jax.lax.stop_gradient, (model, ends, guess))
    if keeps_to_uninvadable(coords.space, guess, faces) and not is_transformed(numbers):
        value = jnp.full((), jnp.nan)  # The traced search would follow every branch.
    elif isinstance(faces, str) and faces == "uninvadable":
        raise InputError(
            "`faces='uninvadable'` works under grad, but not under jit or vmap. In a sweep, call "
            "`threshold` from `jg.Each`."
        )
    elif not _is_plainly_nan(value := traced(model, parameter, jnp.asarray(ends), guess)):
        return value

    # Under `grad` alone the numbers are at hand, so the NumPy continuer, which has no fixed
    # tables, has the last word. The defining equations then give its point its derivatives.
    try:
        point = find(*numbers)
    except (SolveError, InputError):
        return value
    known = jnp.asarray(point.x), jnp.asarray(point.value), jnp.asarray(point.multiplicity)
    value = traced(model, parameter, jnp.asarray(ends), guess, known=known)
    if _is_plainly_nan(value) and not (coords.laws and is_transformed(guess)):
        # They are singular there, as where several patches fold at once. The point's own gradient
        # will do, unless `x0` moves a conserved total: it has no derivative in that.
        return first_order(model, lambda _: _value_and_gradient(point), f"{what} at this point")
    return value


def _is_plainly_nan(value: Array) -> bool:
    """Whether the value is NaN, if that can be known: not under `jit` or `vmap`."""
    number = jax.lax.stop_gradient(value)
    return not is_transformed(number) and bool(np.isnan(number))


def _value_and_gradient(point: Bifurcation) -> tuple[float, Gradient]:
    assert isinstance(point.gradient, Gradient)
    return point.value, point.gradient


def _find(
    model: Model,
    span: tuple[float, float],
    x0: Array | None,
    *,
    name: str,
    kind: str,
    which: int,
    faces: Faces | None,
) -> Bifurcation:
    """The point asked for, among those of the whole diagram."""
    diagram = bifurcations(model, name, span, x0=x0, cycles=kind in CYCLE_KINDS, faces=faces)
    points: list[Bifurcation] = []
    for point in diagram.points:
        apart = abs(point.value - points[-1].value) if points else np.inf
        if point.kind == kind and apart > SAME_VALUE * abs(span[1] - span[0]):
            points.append(point)
    if -len(points) <= which < len(points):
        if diagram.notes:
            doubt = f"An earlier {kind} point may have been missed."
            warnings.warn(" ".join([doubt, *diagram.notes[:_LISTED_NOTES]]), stacklevel=4)
        return points[which]
    where = f"for {name} from {span[0]:g} to {span[1]:g}"
    if points:
        raise SolveError(f"`which={which}` asks for more than the {len(points)} {kind} {where}.")
    others = ", ".join(f"{p.kind} at {p.value:.6g}" for p in diagram.points[:_LISTED])
    found = f"Found: {others}." if others else "There is no other bifurcation either."
    if offered := [p.kind for p in diagram.points if p.kind in _KINDS]:
        found += f" To ask for another, pass it as in `kind={offered[0]!r}`."
    if kind in ONSET_KINDS:
        found += " Such a point needs a uniform state that is stable when well mixed."
    raise SolveError(" ".join([f"There is no {kind} point {where}.", found, *diagram.notes]))
