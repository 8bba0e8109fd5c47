"""Every zero of the selection gradient in a span, and its kind, for many models at once.

The span is cut into *steps*, and the gradient and its slope are taken at their ends, the *nodes*. A
step is halved until those show that it holds no zero, or that the gradient is monotonic on it. So a
close pair is parted, and a double zero is closed in on until the gradient is lost in its rounding.

`continuation/_zeros.py` does the like along one curve, from values alone and a node at a time. Here
slopes are exact and cheap, and each round takes the steps of all the models in one call.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxgame.analysis.strategies._derivatives import Slopes
from jaxgame.lanes._points import rows_of

Evaluate = Callable[[Int[np.ndarray, " node"], Float[np.ndarray, " node"]], Slopes]
"""From the number of each node's model, and its trait."""

# No step is halved below this part of the span, or of the largest trait.
_FINEST, _FINEST_OF_TRAIT = 1e-11, 1e-14
# A gradient that needs so many times the first steps in one round is too rough to go on with.
_MOST_STEPS = 16
# Beside a bifurcation a resident may never settle. One step may bridge this part of the span.
_WIDEST_BRIDGE = 0.04
# A sign at a zero counts if the value changes by under half within so many of the zero's errors.
_SAFETY = 4
# An error is about fifty times the likely one, so a zero can be narrowed to this part of it.
_LIKELY = 0.02
# A gradient that is zero over more than this part of the span is flat, and has no double zero.
_WIDEST_DOUBLE = 1e-3


class SingularKind(enum.IntEnum):
    """Stored by sweeps, so a value never changes."""

    NONE = 0
    CSS = 1
    BRANCHING = 2
    GARDEN_OF_EDEN = 3
    REPELLER = 4
    DEGENERATE = 5


class Zeros(NamedTuple):
    """The singular strategies, in order of model and then of trait."""

    model: Int[np.ndarray, " zero"]
    x: Float[np.ndarray, " zero"]
    low: Float[np.ndarray, " zero"]
    high: Float[np.ndarray, " zero"]
    """From `low` to here, the gradient cannot be told from zero."""
    kind: Int[np.ndarray, " zero"]
    slopes: Slopes


class Survey(NamedTuple):
    """What a search found."""

    zeros: Zeros
    nodes: Float[np.ndarray, " node"]
    gradient: Float[np.ndarray, "model node"]
    """At the first nodes, or NaN."""
    in_doubt: Bool[np.ndarray, " model"]
    """Whether a zero may be missing."""


class _Steps(NamedTuple):
    model: Int[np.ndarray, " step"]
    low: Float[np.ndarray, " step"]
    high: Float[np.ndarray, " step"]
    left: Slopes
    right: Slopes


class _Spans(NamedTuple):
    model: Int[np.ndarray, " span"]
    low: Float[np.ndarray, " span"]
    high: Float[np.ndarray, " span"]


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _spans(steps: _Steps, among: np.ndarray) -> _Spans:
    return _Spans(steps.model[among], steps.low[among], steps.high[among])


def _signs(slopes: Slopes) -> np.ndarray:
    """The gradient's: 0 within its error, and NaN where it has no finite value."""
    size = np.abs(slopes.gradient)
    return np.where(
        size < np.inf, np.sign(slopes.gradient) * (size > slopes.gradient_error), np.nan
    )


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def search(
    evaluate: Evaluate,
    models: int,
    span: tuple[float, float],
    steps: int,
    finest_at_edge: float = 0,
) -> Survey:
    """Where the fitness ceases to have a value, steps stop at the part `finest_at_edge`."""
    nodes, width = np.linspace(*span, steps + 1), span[1] - span[0]
    finest = max(_FINEST * width, _FINEST_OF_TRAIT * np.abs(span).max())
    flat: list[_Spans] = []  # Where the gradient is zero, as far as can be told.
    crossings: list[_Spans] = []

    def visit(model: np.ndarray, x: np.ndarray) -> Slopes:
        slopes = evaluate(model, x)
        zero = np.flatnonzero(np.abs(slopes.gradient) <= slopes.gradient_error)
        flat.append(_Spans(model[zero], x[zero], x[zero]))
        return slopes

    model, x = np.repeat(np.arange(models), steps + 1), np.tile(nodes, models)
    first = visit(model, x)
    live, in_doubt = _first_steps(model, x, first, _WIDEST_BRIDGE * width + width / steps)
    length = width / steps
    while True:
        before, after = _signs(live.left), _signs(live.right)
        product, both_zero = before * after, (before == 0) & (after == 0)
        settled = _is_settled(live, both_zero)
        crossings.append(_spans(live, settled & (product < 0)))
        flat.append(_spans(live, both_zero & (settled | (length <= finest))))
        halved = ~settled & np.isfinite(product)
        if length <= finest:
            flat.append(_spans(live, ~settled & _meets_zero(live, before, after)))
            break
        if length > finest_at_edge * width:  # A zero may lie just short of where values end.
            known = np.isfinite(live.left.gradient_error + live.right.gradient_error)
            halved |= known & (np.isnan(before) != np.isnan(after))
        rough = np.bincount(live.model[halved], minlength=models) > _MOST_STEPS * steps
        in_doubt |= rough
        if not len(rows := np.flatnonzero(halved & ~rough[live.model])):
            break
        model, low, high, left, right = rows_of(live, rows)
        middle = low + (high - low) / 2
        between = visit(model, middle)
        # At an edge, a resident that barely persists is slow to settle, and that hides nothing.
        in_doubt[model[np.isinf(between.gradient_error) & np.isfinite(product[rows])]] = True
        halves = [
            _Steps(model, low, middle, left, between),
            _Steps(model, middle, high, between, right),
        ]
        live, length = _joined(halves), length / 2

    brackets = _joined(crossings)
    model, x = brackets.model, _located(evaluate, brackets, "gradient", finest)
    in_doubt[model[np.isnan(x)]] = True
    found = _merged(_joined([*flat, rows_of(_Spans(model, x, x), ~np.isnan(x))]))
    gradient = np.where(np.isinf(first.gradient), np.nan, first.gradient).reshape(models, -1)
    return Survey(_classified(evaluate, found, span, finest), nodes, gradient, in_doubt)


def _first_steps(
    model: np.ndarray, x: np.ndarray, slopes: Slopes, longest: float
) -> tuple[_Steps, Bool[np.ndarray, " model"]]:
    """The steps between known nodes that may hold a zero, and the models that have a long gap."""
    unknown, in_doubt = np.isinf(slopes.gradient_error), np.zeros(model[-1] + 1, bool)
    if unknown.any():
        in_doubt[model[unknown & ((x == x[0]) | (x == x[-1]))]] = True
        model, x, slopes = rows_of((model, x, slopes), ~unknown)
    within = model[1:] == model[:-1]
    kept = within & (np.diff(x) <= longest)
    in_doubt[model[1:][within & ~kept]] = True
    left, right = rows_of(slopes, slice(-1)), rows_of(slopes, slice(1, None))
    steps = _Steps(model[1:], x[:-1], x[1:], left, right)
    return rows_of(steps, np.flatnonzero(kept & ~_is_empty(steps))), in_doubt


def _bulge(steps: _Steps) -> Float[np.ndarray, " step"]:
    """How far a tangent at one end passes from the value at the other.

    A cubic strays from its chord by a quarter of that at most, which leaves room for the gradient
    to be no cubic.
    """
    left, right, length = steps.left, steps.right, steps.high - steps.low
    rise = right.gradient - left.gradient
    return np.maximum(np.abs(length * left.slope - rise), np.abs(length * right.slope - rise))


def _is_empty(steps: _Steps) -> Bool[np.ndarray, " step"]:
    """Whether the gradient stays clear of zero, as it does on most steps."""
    left, right = steps.left, steps.right
    margin = _bulge(steps) + np.maximum(left.gradient_error, right.gradient_error)
    above = np.minimum(left.gradient, right.gradient) > margin
    return above | (np.maximum(left.gradient, right.gradient) < -margin)


def _is_settled(steps: _Steps, both_zero: np.ndarray) -> Bool[np.ndarray, " step"]:
    """Whether the ends tell all: the step is empty, monotonic, or straight but for rounding."""
    left, right, bulge = steps.left, steps.right, _bulge(steps)
    error = left.gradient_error + right.gradient_error
    error += both_zero * (steps.high - steps.low) * np.maximum(left.slope_error, right.slope_error)
    is_monotonic = 2 * bulge < np.abs(right.gradient - left.gradient)
    return _is_empty(steps) | is_monotonic | (bulge <= error)


def _meets_zero(steps: _Steps, before: np.ndarray, after: np.ndarray) -> Bool[np.ndarray, " step"]:
    """For the shortest steps: whether the gradient touches zero, or passes it but at a pole."""
    left, right, length = steps.left, steps.right, steps.high - steps.low
    is_steep = np.zeros(len(length), bool)
    for end in (left, right):
        is_steep |= np.abs(end.gradient) <= length * np.abs(end.slope)
    # An end with no value does not speak against it.
    touches = is_steep & ~(before * left.slope >= 0) & ~(after * right.slope <= 0)
    is_pole = is_steep & (before * left.slope > 0) & (after * right.slope < 0)
    return touches | ((before * after < 0) & ~is_pole)


def _located(evaluate: Evaluate, steps: _Spans, name: str, finest: float) -> np.ndarray:
    """Where the gradient, or its slope, is zero in each step. NaN if no zero is found there."""
    if not len(steps.model):
        return steps.low
    from scipy.optimize.elementwise import find_root

    def value(x: np.ndarray, model: np.ndarray) -> np.ndarray:
        slopes = evaluate(model.astype(int), x)._asdict()
        return np.where(np.abs(slopes[name]) <= _LIKELY * slopes[f"{name}_error"], 0, slopes[name])

    tolerances = {"xatol": np.finfo(float).eps * finest, "fatol": 0}
    found = find_root(value, (steps.low, steps.high), args=(steps.model,), tolerances=tolerances)
    return np.where(found.success, found.x, np.nan)


def _merged(spans: _Spans) -> _Spans:
    """In order, with those that touch as one. No two overlap by more than an end."""
    model, low, high = rows_of(spans, np.lexsort((spans.high, spans.low, spans.model)))
    begins = np.ones(len(model) + 1, bool)
    begins[1:-1] = (model[1:] != model[:-1]) | (low[1:] > high[:-1])
    return _Spans(model[begins[:-1]], low[begins[:-1]], high[begins[1:]])


def _classified(
    evaluate: Evaluate, spans: _Spans, span: tuple[float, float], finest: float
) -> Zeros:
    model, low, high = spans
    x = low + (high - low) / 2
    if not len(x):
        return Zeros(model, x, low, high, model, Slopes(*[x] * len(Slopes._fields)))
    here = evaluate(model, x)
    off = _SAFETY * np.nan_to_num(here.gradient_error / np.abs(here.slope))
    clear = (low == high) & (np.abs(here.slope) > here.slope_error)
    clear &= np.abs(here.curvature) > here.curvature_error
    for side in (-1, 1):
        near = evaluate(model, np.clip(x + side * off, *span))
        for value, other in ((here.slope, near.slope), (here.curvature, near.curvature)):
            clear &= ~(np.abs(other - value) > np.abs(value) / 2)
    attracting = np.where(here.curvature < 0, SingularKind.CSS, SingularKind.BRANCHING)
    repelling = np.where(here.curvature < 0, SingularKind.GARDEN_OF_EDEN, SingularKind.REPELLER)
    kind = np.where(clear, np.where(here.slope < 0, attracting, repelling), SingularKind.DEGENERATE)
    # The gradient places a double zero only to the root of its error, and its slope does better.
    rows = np.flatnonzero((kind == SingularKind.DEGENERATE) & (here.slope != 0))
    reach = np.maximum(high - low, off)[rows]
    around = np.clip([x[rows] - reach, x[rows] + reach], *span)
    turns = _located(evaluate, _Spans(model[rows], *around), "slope", finest)
    double = np.isfinite(turns) & (reach < _WIDEST_DOUBLE * (span[1] - span[0]))
    x[rows[double]] = turns[double]
    return Zeros(model, x, np.minimum(low, x), np.maximum(high, x), kind, here)
