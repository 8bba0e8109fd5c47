"""Bifurcation diagrams in one parameter."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgame.analysis.bifurcations._along_kinks import judged_by_runs
from jaxgame.analysis.bifurcations._branch_network import (
    FollowedBranch,
    Network,
    keeps_to_uninvadable,
)
from jaxgame.analysis.bifurcations._cycle_branches import CycleNetwork, CyclePath, CycleSpecial
from jaxgame.analysis.bifurcations._diagram import Bifurcation, Bifurcations, Branch, Diagram
from jaxgame.analysis.bifurcations._normal_forms import first_lyapunov
from jaxgame.analysis.bifurcations._onsets import Onset, resists_waves
from jaxgame.analysis.bifurcations._special import Special
from jaxgame.analysis.continuation._gradient import Gradient, without_own
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._request import checked_request, require_plain
from jaxgame.analysis.continuation._seeds import nearest, search, values_for_guess, values_to_search
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.continuation._unknowns import PARAMETER
from jaxgame.analysis.cycles._collocation import PeriodicOrbit, extremes
from jaxgame.analysis.cycles._cycle import Cycle, as_cycle, given_cycles, with_trivial
from jaxgame.analysis.cycles._floquet import LARGEST_LOG, multipliers
from jaxgame.analysis.cycles._from_a_run import NoCycle
from jaxgame.analysis.equilibria._faces import Bounds, Faces
from jaxgame.analysis.equilibria._spectrum import is_stable
from jaxgame.common._errors import InputError, SolveError
from jaxgame.common._types import State, Vector
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model
from jaxgame.models._notation import notation_of

# The error of a node's eigenvalues, as a share of the largest. It is wide enough that the node of
# a located bifurcation is never called stable. A node where they all vanish, and an end that was
# extrapolated, take theirs as a share of the largest on the whole branch.
_ERROR_AT_NODE, _ERROR_ON_BRANCH, _ERROR_AT_END = 1e-10, 1e-14, 1e-9
# A Hopf point's parameter is uncertain by this share of its scale, and l1 by what that moves it.
_ERROR_OF_HOPF = 1e-13
_UNIFORM_CYCLES = (
    "The cycles are uniform ones. They are `stable` if they attract when well mixed, though "
    "diffusion may yet break them up; `jg.Pattern` tells."
)


@fork_guard
def bifurcations(
    model: Model | Callable[..., Model],
    parameter: str,
    span: Vector,
    *,
    x0: State | None = None,
    cycles: bool | Cycle | Sequence[Cycle] = True,
    bounds: Bounds | None = None,
    faces: Faces | None = None,
) -> Diagram:
    """Follow equilibria and cycles through a parameter's range, and locate their bifurcations.

    Branches are continued round folds, and on to every branch that crosses them. Points of
    equilibria are located to about 1e-10 of the range, and those of cycles to about 1e-8.

    For a `Spatial` model the branches are its uniform states, on an unbounded domain. They are
    stable only if every wave decays, and their points include those at which patterns begin.

    Args:
        model: Any model with a vector field that does not depend on time, or a function that
            builds one from its arguments.
        parameter: The name, path or alias of one number.
        span: Its range, `(start, stop)`.
        x0: A guess at the equilibrium to follow, at the model's own parameter value or at
            either end of the range. Without it, all equilibria are followed.
        cycles: Whether to follow cycles. A list of `jg.cycle` results for this model adds
            their branches to those that are found anyway.
        bounds: Without `x0`, the box in which to look for equilibria, as for `jg.equilibria`.
        faces: Without `x0`, the faces on which to look, as for `jg.equilibria`. With
            "uninvadable", branches are followed only while no absent type can invade. That is the
            default past 1,024 faces, or with `x0` past 32 states.

    Returns:
        A `Diagram` with `.branches` and `.points`, which prints as a table.

    Examples:
        Each of two competitors can invade the other once it has half the other's growth rate.

        >>> model = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])
        >>> diagram = jg.bifurcations(model, "r1", (0.2, 3))
        >>> [(point.kind, round(point.value, 6), point.invader) for point in diagram.points]
        [('transcritical', 0.5, 'x1'), ('transcritical', 2.0, 'x2')]
    """
    model, spans = checked_request(model, {parameter: span})
    require_plain("bifurcations", model, spans, x0)
    given = given_cycles(model, cycles)
    guess = None if x0 is None else np.asarray(checked_state(model, x0))
    setting = Setting(model, spans, guess)
    own = setting.field.theta[setting.varied]
    if given and not setting.low[0] <= own[0] <= setting.high[0]:
        raise InputError(
            f"The cycles given belong to the model's own {parameter} = {own[0]:g}, which is "
            "outside the range. Widen the range, or find a cycle within it."
        )
    with np.errstate(all="ignore"):
        network = _equilibrium_network(setting, guess, bounds, faces)
        branches = [_judged_branch(network, path) for path in network.paths]
        points = [_equilibrium_point(setting, special) for special in network.specials]
        notes = network.notes
        if given is not None:
            try:
                found = CycleNetwork(network).explore([(c.x[0], own) for c in given])
            except NoCycle as reason:
                raise SolveError(f"A cycle given is not one of this model: it {reason}.") from None
            branches += [_cycle_branch(setting, path) for path in found.paths]
            points += [_cycle_point(setting, special) for special in found.specials]
            notes = notes + found.notes
            if found.paths and setting.field.has_diffusion:
                notes.append(_UNIFORM_CYCLES)
    start, _ = spans[parameter]
    points.sort(key=lambda point: abs(point.value - start))
    return Diagram(
        parameter=parameter,
        span=spans[parameter],
        states=tuple(model.states),
        branches=tuple(branches),
        points=Bifurcations(points),
        notes=tuple(dict.fromkeys(notes)),
        _notation=notation_of(model, spans),
    )


def _equilibrium_network(
    setting: Setting, x0: np.ndarray | None, bounds: Bounds | None, faces: Faces | None
) -> Network:
    """The equilibria that are joined to `x0`, or to any that a search finds."""
    (span,) = map(np.array, setting.spans.values())
    network = Network(setting, uninvadable=keeps_to_uninvadable(setting.coords.space, x0, faces))
    if x0 is None:
        seeds, network.notes = search(setting, values_to_search(span)[:, None], bounds, faces)
    else:
        own = setting.field.theta[setting.varied]
        seeds = [nearest(setting, x0, values_for_guess(own, span)[:, None])]
    setting.learn_units(np.array([x for x, _ in seeds]))
    return network.explore([(x, value) for x, (value,) in seeds])


def _judged_branch(network: Network, path: FollowedBranch) -> Branch:
    """Where it lies along a kink, that is noted, and the network loses its points there."""
    branch = _equilibrium_branch(network.setting, path)
    if not network.setting.field.has_kinks:
        return branch
    branch, kink = judged_by_runs(network.setting, branch)
    if kink is not None:
        low, high = kink
        own = {id(node.data) for node in path.nodes if low <= node.u[PARAMETER] <= high}
        network.specials = [point for point in network.specials if id(point.local) not in own]
        network.notes.append(
            f"From {network.setting.place(np.array([low]))} to {high:.9g} a branch lies on a kink "
            "of the equations. It is `stable` where runs return to it, as in `jg.equilibria`, and "
            "its changes of stability are not among the points."
        )
    return branch


def _equilibrium_branch(setting: Setting, path: FollowedBranch) -> Branch:
    nodes, ends = path.nodes, path.ends
    if nodes[0].u[PARAMETER] > nodes[-1].u[PARAMETER]:
        nodes, ends = nodes[::-1], ends[::-1]
    points = [node.data or LocalDerivatives.at(setting, path.curve.frame, node.u) for node in nodes]
    eigenvalues = np.array([point.all_eigenvalues for point in points])
    largest = np.abs(eigenvalues).max(axis=1, initial=0)
    floor = np.where([node.data is None for node in nodes], _ERROR_AT_END, _ERROR_ON_BRANCH)
    error = np.fmax(_ERROR_AT_NODE * largest, floor * largest.max())
    stable = is_stable(eigenvalues, error[:, None])
    if setting.field.has_diffusion:
        stable[stable] = [resists_waves(points[row]) for row in np.flatnonzero(stable)]
    x = setting.tidy(np.array([point.x for point in points]))
    return Branch(
        kind="equilibrium",
        values=np.array([node.u[PARAMETER] for node in nodes]),
        x=x,
        stable=stable,
        x_min=x,
        x_max=x,
        ends=ends,
        eigenvalues=eigenvalues,
    )


def _equilibrium_point(setting: Setting, special: Special) -> Bifurcation:
    local, frequency = special.local, special.frequency
    point = Bifurcation(
        kind=special.kind,
        value=float(setting.rounded(local.values)[0]),
        x=setting.rounded_state(local.x),
        gradient=Gradient(setting.model, lambda: without_own(special.gradient(), setting.varied)),
        invader=special.invader_names,
        multiplicity=special.multiplicity,
    )
    if isinstance(special.condition, Onset):
        point = dataclasses.replace(point, wavenumber=special.condition.wavenumber(special.u))
    if frequency is None:
        return point
    point = dataclasses.replace(
        point, frequency=float(frequency), period=2 * math.pi / float(frequency)
    )
    if special.kind == "wave":
        return point
    # Several pairs give birth to several kinds of cycle, and no one coefficient describes them.
    l1 = _clear_lyapunov(local, frequency) if special.multiplicity == 1 else np.nan
    return dataclasses.replace(point, l1=l1)


def _clear_lyapunov(local: LocalDerivatives, frequency: float) -> float:
    """The first Lyapunov coefficient, or 0 if its sign is in doubt."""
    l1, noise = first_lyapunov(local, frequency)
    values = local.values + _ERROR_OF_HOPF * local.u_scale[PARAMETER]
    noise += abs(first_lyapunov(dataclasses.replace(local, values=values), frequency)[0] - l1)
    return 0.0 if abs(l1) <= noise else float(l1)


def _cycle_branch(setting: Setting, path: CyclePath) -> Branch:
    rows = [_cycle_row(setting, path, node.data) for node in path.nodes]
    first, last = path.hopf
    if first is not None:
        rows.insert(0, _hopf_row(setting, first))
    if last is not None:
        rows.append(_hopf_row(setting, last))
    columns: dict[str, Any] = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Branch(kind="cycle", ends=path.ends, **columns)


def _cycle_row(setting: Setting, path: CyclePath, orbit: PeriodicOrbit) -> dict[str, object]:
    others, stable = multipliers(orbit, path.curve.logs(orbit))
    low, high = setting.tidy(extremes(orbit)[1])
    return {
        "values": orbit.u[PARAMETER],
        "x": orbit.x[-1],
        "stable": stable,
        "x_min": low,
        "x_max": high,
        "period": orbit.period,
        "multipliers": with_trivial(others),
    }


def _hopf_row(setting: Setting, hopf: Special) -> dict[str, object]:
    """A Hopf point as a cycle of no size, whose multipliers are exp(period * eigenvalue)."""
    assert hopf.frequency is not None
    period, x = 2 * np.pi / hopf.frequency, setting.tidy(hopf.local.x)
    logs = period * hopf.local.all_eigenvalues
    factors = np.exp(np.minimum(logs.real, LARGEST_LOG) + 1j * logs.imag)
    return {
        "values": setting.rounded(hopf.local.values)[0],
        "x": x,
        "stable": False,
        "x_min": x,
        "x_max": x,
        "period": period,
        "multipliers": factors[np.argsort(-np.abs(factors))],
    }


def _cycle_point(setting: Setting, special: CycleSpecial) -> Bifurcation:
    cycle = as_cycle(special.node.data)
    return Bifurcation(
        kind=special.kind,
        value=float(special.node.u[PARAMETER]),
        x=cycle.x[0],
        gradient=Gradient(setting.model, lambda: without_own(special.gradient(), setting.varied)),
        period=float(cycle.period),
        cycle=cycle,
        multiplicity=special.multiplicity,
    )
