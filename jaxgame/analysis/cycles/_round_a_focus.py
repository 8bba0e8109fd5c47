"""Look for cycles round an equilibrium, where a user has given no start.

In a plane every cycle encloses a node, a focus or a centre (Poincaré's index theorem), so runs
from beside those are where to look. Both searches here hand their starts to `find_cycle`. They
differ in effort: a bifurcation diagram tries once on each branch, in any dimension, since
continuation finds the rest; a portrait has nothing to continue from, so it tries near and far.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxgame.analysis.attractors._matching import same_cycle
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.cycles._collocation import PeriodicOrbit
from jaxgame.analysis.cycles._cycle import Cycle, cycle
from jaxgame.analysis.cycles._from_a_run import AcrossSwitch, NoCycle, find_cycle
from jaxgame.analysis.cycles._orbit_chart import OrbitChart
from jaxgame.analysis.equilibria._independent_coordinates import Coordinates
from jaxgame.analysis.equilibria._result import Equilibrium
from jaxgame.analysis.equilibria._spectrum import LEAST_ROTATION
from jaxgame.common._errors import SolveError
from jaxgame.models._model import Model
from jaxgame.models._space import Kind, contains, kinds

# Growth for each radian turned. Slower than this, a run would not visibly leave the focus.
_LEAST_GROWTH = 1e-6
# In the chart, so about 10% of a density. Nearer, the run spends its steps on spiralling out.
_NUDGE = 0.1
# Many foci have no cycle, and each of those costs a diagram this many solver steps.
_QUICK_STEPS = 1500
# Parts of the way to the farthest equilibrium: one start inside most cycles, and one outside.
_NEAR, _FAR = 0.02, 0.9


def spirals_out(local: LocalDerivatives) -> bool:
    """Whether the equilibrium's leading eigenvalues are a complex pair that repels."""
    leading = local.eigenvalues[0]
    turns = abs(leading.imag) > LEAST_ROTATION * abs(leading.real)
    return bool(turns and leading.real > _LEAST_GROWTH * abs(leading.imag))


def cycle_round_focus(local: LocalDerivatives, tolerance: float) -> PeriodicOrbit | None:
    """The stable cycle that a run soon reaches from beside a focus that `spirals_out`, if any."""
    chart = OrbitChart(local.setting, local.frame, local.x)
    values, vectors = np.linalg.eig(local.jacobian)
    mode = vectors[:, np.abs(values - local.eigenvalues[0]).argmin()]
    way = chart.velocity(local.x, local.frame.basis @ mode).real
    start = chart.states(chart.coordinates(local.x) + _NUDGE * way / np.abs(way).max())
    try:
        return find_cycle(
            local.setting, local.values, start, stable=True, steps=_QUICK_STEPS, tolerance=tolerance
        )
    except NoCycle:
        return None


def cycles_in_plane(model: Model, coords: Coordinates, found: Sequence[Equilibrium]) -> list[Cycle]:
    """The distinct cycles reached from near and far round each interior focus or unstable node."""
    cycles: list[Cycle] = []
    across = False
    for centre in found:
        turning = centre.kind == "focus" or (centre.kind == "node" and not centre.stable)
        if not turning or centre.invasion_rates.any():  # Only a point on an edge has invaders.
            continue
        way = _outward(coords, centre.x, [p.x for p in found if p is not centre])
        # The innermost cycle attracts if the equilibrium repels, and the other way round.
        for distance, stable in ((_NEAR, not centre.stable), (_FAR, True)):
            start = centre.x + distance * way
            if not contains(coords.space, start):
                continue
            try:
                orbit = cycle(model, start, stable=stable)
            except SolveError as error:  # No cycle lies that way, or none that can be solved for.
                across |= isinstance(error.__cause__, AcrossSwitch)
                continue
            if not any(same_cycle(orbit, other) for other in cycles):
                cycles.append(orbit)
    repelling_switch = any(p.verdict == "unstable" and np.isinf(p.eigenvalues).any() for p in found)
    if (across or repelling_switch) and not any(p.stable for p in found) and not cycles:
        warnings.warn(
            "A cycle that crosses a switch is not drawn. Give `x0=` to see a trajectory reach it.",
            stacklevel=2,
        )
    return cycles


def _outward(
    coords: Coordinates, x: Float[np.ndarray, " state"], others: list[np.ndarray]
) -> Float[np.ndarray, " state"]:
    """The way to the farthest equilibrium; with none, along the first axis, to its edge if any."""
    if others:
        return max((other - x for other in others), key=np.linalg.norm)
    kept, basis, _ = coords.split()
    real = kinds(coords.space)[kept[0]] == Kind.REAL
    return basis[:, 0] * (np.abs(x).max() + 1 if real else -x[kept[0]])
