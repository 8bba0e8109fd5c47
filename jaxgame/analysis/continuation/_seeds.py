"""Equilibria from which to start following branches: all that a search finds, or one near a guess.

The functions that take `xp` (`numpy` or `jax.numpy`) are those of the traced continuer too.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import scipy.optimize

from jaxgame.analysis.continuation._arclength import FULL_ACCURACY, newton, norm, solve_scaled
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._request import warn_of_total
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.equilibria._all_faces import Survey
from jaxgame.analysis.equilibria._face_search import STARTS
from jaxgame.analysis.equilibria._faces import as_box, choose_faces, is_searched
from jaxgame.analysis.equilibria._uninvadable import SEARCHED
from jaxgame.common._errors import SolveError
from jaxgame.models._flat import with_vector

Seed = tuple[np.ndarray, np.ndarray]
"""A state, and the values of the parameters that vary."""

INNER_VALUES = 7
"""At how many values inside a range equilibria are sought, besides its two ends. Each costs a
search, and a closed loop of equilibria that lies between two of them is missed."""
# Nearly a half, but off round numbers, where models often have their bifurcations.
_OFFSET = 0.4637
# With a greater ratio between its ends, a range would have no evenly spaced value in its first
# decade, so every other value is spaced by its logarithm.
_WIDE_RATIO = 30

# What Newton's method may leave of a state that is truly zero, as a share of the guess.
_LEFT_OF_ZERO = 1e-12
# Distances from a guess that agree to so many decimals are a tie, which the first candidate wins.
TIE_DECIMALS = 6


def spread(low: Any, high: Any, count: int, xp: ModuleType = np) -> Any:
    """Values inside a range, off round numbers; by decades too if the range spans several."""
    shares = (np.arange(count) + _OFFSET) / count
    one_sign = low * high > 0
    ratio = xp.where(one_sign, high, 1) / xp.where(one_sign, low, 1)
    by_decades = (np.arange(count) % 2 == 0) & ((ratio >= _WIDE_RATIO) | (ratio <= 1 / _WIDE_RATIO))
    return xp.where(by_decades, low * ratio**shares, low + shares * (high - low))


def values_to_search(span: Any, xp: ModuleType = np) -> Any:
    """The parameter values at which all equilibria are sought: some inside, then the two ends."""
    return xp.concatenate([spread(span.min(), span.max(), INNER_VALUES, xp), span])


def values_for_guess(own: Any, span: Any, xp: ModuleType = np) -> Any:
    """The parameter values at which a guess is tried: the model's own, then the two ends."""
    return xp.append(xp.clip(own, span.min(), span.max()), span)


def per_capita_jacobian(jacobian: Any, f: Any, y: Any, divided: Any, xp: ModuleType = np) -> Any:
    """The matrix of Newton's method for f_i / y_i = 0 in the rows `divided`, and f_i = 0 in others.

    Its right-hand side is still -f. Dividing by a type removes the roots at which it is absent,
    which would otherwise attract the iteration.
    """
    return jacobian - xp.diag(xp.where(divided, f / y, 0))


def with_exact_zeros(f: Callable[[Any], Any], y: Any, units: Any, xp: ModuleType = np) -> Any:
    """A root of `f`, with 0 for the states that are zero but for the iteration's error.

    That error would otherwise be taken for the state's typical size. A state that is only small
    has a rate at 0 that is not exactly zero, and stays as it is.
    """
    small = xp.abs(y) < _LEFT_OF_ZERO * units
    zeroed = xp.where(small, 0, y)
    return xp.where((~small | (f(zeroed) == 0)).all(), zeroed, y)


def search(
    setting: Setting, places: np.ndarray, bounds: Any, faces: Any
) -> tuple[list[Seed], list[str]]:
    """Every equilibrium at each row of parameter values, with notes on what may be missing."""
    warn_of_total(setting.totals, depth=6)
    model, coords, seeds, failures = setting.model, setting.coords, [], []
    searched = is_searched(coords.space, faces)
    survey = Survey(model, coords, setting.totals, as_box(model.states, bounds), searched=searched)
    table = None if searched else choose_faces(coords.space, model.states, faces)
    for values in places:
        here = survey.with_values(with_vector(model, setting.theta(values)))
        try:
            found = (here.uninvadable(STARTS)[1] if table is None else here.roots(table)).roots
        except SolveError as error:
            failures.append(f"The search for equilibria failed at {setting.place(values)}. {error}")
            continue
        for roots in found:
            # One singular root stands for all the samples of a continuum.
            kept = [r for r in roots if not r.singular] + [r for r in roots if r.singular][:1]
            seeds += [(np.where(np.abs(r.x) <= np.abs(r.error), 0, r.x), values) for r in kept]
    if len(failures) == len(places):
        raise SolveError(failures[0])
    return seeds, [SEARCHED] * searched + failures[:1]


def nearest(setting: Setting, x0: np.ndarray, places: np.ndarray) -> Seed:
    """The equilibrium that the guess `x0` is nearest to, at any row of parameter values."""
    setting.learn_units(x0)
    pins = setting.pins(x0, within=0)

    def rank(seed: Seed) -> tuple[bool, float]:
        """One with the types of the guess comes before any that has lost one."""
        x = seed[0]
        return setting.pins(x) != pins, round(norm((x - x0) / setting.units), TIE_DECIMALS)

    found = [
        (x, values)
        for values in places
        for per_capita in (True, False)
        if (x := _converge(setting, x0, values, per_capita=per_capita)) is not None
    ]
    if not found:
        raise SolveError(
            f"No equilibrium was found near x0 = {x0.tolist()}. Give a better guess, or leave "
            "out `x0` to follow every equilibrium."
        )
    return min(found, key=rank)


def _converge(
    setting: Setting, x0: np.ndarray, values: np.ndarray, *, per_capita: bool
) -> np.ndarray | None:
    """An equilibrium on the face of `x0`: by Powell's hybrid method, and then Newton's.

    The traced continuer has only damped Newton steps. From a poor guess those lose the interior
    equilibrium more often: for a sixth of random guesses in the public goods game.
    """
    frame = setting.frame(setting.pins(x0, within=0))
    divided = np.array([per_capita and setting.invariant(i, 0.0) for i in frame.free], bool)
    y, units = x0[frame.free], setting.units[frame.free]

    def at(y: np.ndarray) -> LocalDerivatives:
        return LocalDerivatives(setting, frame, frame.state(y), values)

    def residual(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local, by = at(y), np.where(divided, y, units)
        return local.f / by, per_capita_jacobian(local.jacobian, local.f, y, divided) / by[:, None]

    def correction(y: np.ndarray) -> np.ndarray:
        local = at(y)
        if not local.f.any():  # An exact root needs no step, even where the Jacobian is singular.
            return local.f
        return solve_scaled(local.jacobian, -local.f[:, None], units)[:, 0]

    if len(y):
        y = scipy.optimize.root(residual, y, jac=True, options={"diag": 1 / units}).x
        if (found := newton(correction, y, np.maximum(units, np.abs(y)), FULL_ACCURACY)) is None:
            return None
        y = with_exact_zeros(lambda y: at(y).f, found[0], units)
    return frame.state(y) if setting.inside(frame.state(y)) else None
