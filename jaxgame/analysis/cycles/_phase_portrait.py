"""What a phase portrait shows: equilibria, cycles, some trajectories, and the field."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.cycles._cycle import Cycle, given_cycles
from jaxgame.analysis.cycles._round_a_focus import cycles_in_plane
from jaxgame.analysis.equilibria._equilibria import equilibria
from jaxgame.analysis.equilibria._faces import Bounds
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._result import NEGLIGIBLE_RATE, Equilibrium
from jaxgame.common._arguments import positive
from jaxgame.dynamics._simulate import as_far_as_it_goes
from jaxgame.models._model import Model, field
from jaxgame.models._tracing import model_jit

# A trajectory runs for this many of the equilibria's time scales, so it visibly arrives.
_TIME_SCALES = 30
_TIME_WITHOUT_A_SCALE = 50.0
# Parts of the run's length at which it is saved: closer at first, where transients are fast.
_SAVED = np.linspace(0, 1, 1500) ** 1.5


class PhasePortrait(NamedTuple):
    equilibria: Sequence[Equilibrium]
    trajectories: list[Float[np.ndarray, "time state"]]
    cycles: list[Cycle]


def phase_portrait(
    model: Model,
    coords: Coordinates,
    starts: Float[np.ndarray, "start state"],
    *,
    t1: float | None,
    cycles: bool | Cycle | Sequence[Cycle],
    bounds: Bounds | None = None,
) -> PhasePortrait:
    """The contents of a checked model's portrait. The options are those of `plot.portrait`."""
    sets_totals = starts[0] if len(starts) and coords.laws else None
    found = equilibria(model, bounds=bounds, x0=sets_totals)
    if coords.size == 1:  # On a line, the equilibria and the field tell everything.
        return PhasePortrait(found, [], [])
    paths = []
    if len(starts):
        end = positive("t1", _long_time(found) if t1 is None else t1)
        paths = [np.asarray(as_far_as_it_goes(model, x0, end, end * _SAVED).x) for x0 in starts]
    if isinstance(cycles, bool | np.bool_) and cycles:
        return PhasePortrait(found, paths, cycles_in_plane(model, coords, found))
    return PhasePortrait(found, paths, given_cycles(model, cycles) or [])


def _long_time(found: Sequence[Equilibrium]) -> float:
    """A time that is long beside that of the slowest mode at a typical equilibrium."""
    rates = [np.abs(p.eigenvalues).min(initial=np.inf) for p in found if p.kind != "line"]
    rates = [rate for rate in rates if rate < np.inf]  # There is none on a kink or a switch.
    rates = [rate for rate in rates if rate > NEGLIGIBLE_RATE * max(rates)]
    return float(_TIME_SCALES / np.median(rates)) if rates else _TIME_WITHOUT_A_SCALE


@model_jit
def velocities(model: Model, x: Float[np.ndarray, "point state"]) -> Float[Array, "point state"]:
    """The field at a stack of states."""
    return jax.vmap(lambda y: field(model, 0.0, y))(x)
