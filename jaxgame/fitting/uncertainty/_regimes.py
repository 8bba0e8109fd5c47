"""Name the long-run regime of the model at many values of its parameters."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from jaxgame.common._status import Outcome, Status
from jaxgame.common._user_code import user_code
from jaxgame.fitting.problem._observe import on_simplex
from jaxgame.fitting.uncertainty._optimum import Optimum
from jaxgame.measures._attractor import Attractor
from jaxgame.measures._stability import Stability
from jaxgame.models._checks import checked
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import Kind, kinds
from jaxgame.sweeps._sweep import sweep

UNDECIDED = "undecided"
_MOVING = {
    Outcome.CYCLE: "cycles",
    Outcome.NEUTRAL: "cycles",
    Outcome.HETEROCLINIC: "cycles",
    Outcome.IRREGULAR: "irregular",
}


def usual_regimes(model: Model) -> list[str]:
    """The regimes that are listed even when no fit falls in them."""
    winners = [f"dominance of {state}" for state in model.states] if len(model.states) > 1 else []
    return ["coexistence", *winners, "bistability", "cycles"]


def regimes(
    optimum: Optimum,
    values: np.ndarray,
    series: np.ndarray,
    of: Callable[[Any], Model] | None = None,
) -> tuple[list[str], Model]:
    """The regime at each row of estimates, in these series' condition; and the model judged."""
    problem, size = optimum.problem, optimum.problem.family.size
    view = of or (lambda model: model)
    with user_code("The function `of(model)`"):
        model = checked(view(problem.model(optimum.z, series[0])))
    starts = problem.starts(optimum.z)[series]
    # A start with every type present, since one that is absent could never invade.
    x0 = starts[(starts != 0).sum(axis=1).argmax()] if starts.all(axis=1).any() else starts.mean(0)
    x0 = x0 / x0.sum() if on_simplex(model) else x0

    names = [f"p{i}" for i in range(size)]

    def build(**slots: Any) -> Model:
        return view(problem.family.traced(jnp.stack([slots[name] for name in names])))

    good = np.isfinite(values).all(axis=1)
    labels = np.full(len(values), UNDECIDED, object)
    if good.any():
        points = pd.DataFrame(
            problem.unknowns.vectors(values[good])[:, series[0], :size], columns=names
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*points have no good result")
            rest, path = (
                sweep(build, points, x0=x0, measure=measure, progress=False)
                for measure in (Stability(), Attractor())
            )
        labels[good] = _labels(model, rest, path)
    return list(labels), model


def _labels(model: Model, rest: xr.Dataset, path: xr.Dataset) -> list[str]:
    """Name the attractor that the data's start leads to, or "bistability" if there is another.

    `rest` counts the stable equilibria in the whole space, and `path` is the run from that start.
    A cycle that the start does not lead to is not seen.
    """
    states, real = np.array(model.states), kinds(space_of(model)) == Kind.REAL
    stable = rest["stable_equilibria"].values
    labels = []
    for count, status, outcome, survives in zip(
        stable, rest["status"].values, path["outcome"].values, path["survives"].values, strict=True
    ):
        present = states[survives.astype(bool) | real]
        attractors = count + 1 if outcome in _MOVING else count
        if outcome == Outcome.DIVERGED:
            labels.append("unbounded growth")
        elif attractors > 1:
            labels.append("bistability")
        elif outcome in _MOVING:
            labels.append(_MOVING[outcome])
        elif outcome == Outcome.EXTINCT:
            labels.append("extinction")
        elif outcome != Outcome.EQUILIBRIUM or status != Status.OK or not count:
            labels.append(UNDECIDED)
        elif len(present) == len(states):
            labels.append("coexistence")
        else:
            word = "dominance" if len(present) == 1 else "coexistence"
            labels.append(f"{word} of {' and '.join(present)}")
    return labels
