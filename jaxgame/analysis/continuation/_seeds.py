"""Equilibria from which to start following branches."""

from typing import Any

import numpy as np
import scipy.optimize

from jaxgame.analysis.continuation._arclength import newton, norm, solve_scaled
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._request import warn_of_total
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.equilibria._all_faces import Survey
from jaxgame.analysis.equilibria._faces import as_box, choose_faces
from jaxgame.common._errors import SolveError
from jaxgame.models._flat import with_vector

Seed = tuple[np.ndarray, np.ndarray]
"""A state, and the values of the parameters that vary."""


def spread(low: float, high: float, count: int) -> np.ndarray:
    """Values inside a range, off round numbers; by decades too if the range spans several."""
    shares = (np.arange(count) + 0.4637) / count
    values = low + shares * (high - low)
    if low * high > 0 and not 1 / 30 < high / low < 30:
        values[::2] = low * (high / low) ** shares[::2]
    return values


def search(
    setting: Setting, places: np.ndarray, bounds: Any, faces: Any
) -> tuple[list[Seed], list[str]]:
    """Every equilibrium at each row of parameter values, and a note if some search failed."""
    warn_of_total(setting.totals, depth=5)
    model, coords, seeds, failures = setting.model, setting.coords, [], []
    survey = Survey(model, coords, setting.totals, as_box(model.states, bounds))
    table = choose_faces(coords.space, model.states, faces)
    for values in places:
        here = survey.with_values(with_vector(model, setting.theta(values)))
        try:
            found = here.roots(table)[0]
        except SolveError as error:
            failures.append(f"The search for equilibria failed at {setting.place(values)}. {error}")
            continue
        for roots in found:
            # One singular root stands for all the samples of a continuum.
            kept = [r for r in roots if not r.singular] + [r for r in roots if r.singular][:1]
            seeds += [(np.where(np.abs(r.x) <= np.abs(r.error), 0, r.x), values) for r in kept]
    if len(failures) == len(places):
        raise SolveError(failures[0])
    return seeds, failures[:1]


def nearest(setting: Setting, x0: np.ndarray, places: np.ndarray) -> Seed:
    """The equilibrium that the guess `x0` is nearest to, at any row of parameter values."""
    setting.learn_units(x0)
    pins = setting.pins(x0, within=0)
    found = [
        ((setting.pins(x) != pins, round(norm((x - x0) / setting.units), 6)), x, values)
        for values in places
        for per_capita in (True, False)
        if (x := _converge(setting, x0, values, per_capita)) is not None
    ]
    if not found:
        raise SolveError(
            f"No equilibrium was found near x0 = {x0.tolist()}. Give a better guess, or leave "
            "out `x0` to follow every equilibrium."
        )
    return min(found, key=lambda entry: entry[0])[1:]


def _converge(
    setting: Setting, x0: np.ndarray, values: np.ndarray, per_capita: bool
) -> np.ndarray | None:
    """Solve on the face of `x0`. Dividing by the types present keeps away from smaller faces."""
    frame = setting.frame(setting.pins(x0, within=0))
    divide = np.array([per_capita and setting.invariant(i, 0.0) for i in frame.free], bool)
    units = setting.units[frame.free]

    def residual(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local, by = (
            LocalDerivatives(setting, frame, frame.state(y), values),
            np.where(divide, y, units),
        )
        return local.f / by, (local.jacobian - np.diag(divide * local.f / by)) / by[:, None]

    def correction(y: np.ndarray) -> np.ndarray:
        local = LocalDerivatives(setting, frame, frame.state(y), values)
        if not local.f.any():
            return local.f
        return solve_scaled(local.jacobian, -local.f[:, None], units)[:, 0]

    y = x0[frame.free]
    if len(y):
        y = scipy.optimize.root(residual, y, jac=True, options={"diag": 1 / units}).x
        if (found := newton(correction, y, np.maximum(units, np.abs(y)), 1e-13)) is None:
            return None
        y = found[0]
    return frame.state(y) if setting.inside(frame.state(y)) else None
