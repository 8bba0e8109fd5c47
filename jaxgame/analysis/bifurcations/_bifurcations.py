"""Bifurcation diagrams in one parameter."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgame.analysis.bifurcations._branch_network import FollowedBranch, Network, Special
from jaxgame.analysis.bifurcations._cycle_branches import CycleNetwork, CyclePath, CycleSpecial
from jaxgame.analysis.bifurcations._diagram import Bifurcation, Branch, Diagram
from jaxgame.analysis.bifurcations._normal_forms import first_lyapunov
from jaxgame.analysis.continuation._gradient import Gradient, without_own
from jaxgame.analysis.continuation._local_derivatives import LocalDerivatives
from jaxgame.analysis.continuation._request import checked_request, require_plain
from jaxgame.analysis.continuation._seeds import nearest, search, spread
from jaxgame.analysis.continuation._setting import Setting
from jaxgame.analysis.cycles._collocation import extremes
from jaxgame.analysis.cycles._cycle import Cycle, as_cycle, given_cycles, with_trivial
from jaxgame.analysis.cycles._floquet import multipliers
from jaxgame.analysis.cycles._from_a_run import NoCycle
from jaxgame.common._errors import InputError, SolveError
from jaxgame.models._checks import checked_state
from jaxgame.models._model import Model


def bifurcations(
    model: Model | Callable[..., Model],
    parameter: str,
    span: tuple[float, float],
    *,
    x0: Any = None,
    cycles: bool | Sequence[Cycle] = True,
    bounds: Any = None,
    faces: Any = None,
) -> Diagram:
    """Follow equilibria and cycles through a parameter's range, and locate their bifurcations.

    Branches are continued round folds, and on to every branch that crosses them. Points of
    equilibria are located to about 1e-10 of the range, and those of cycles to about 1e-8.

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
        faces: Without `x0`, the faces on which to look, as for `jg.equilibria`.

    Returns:
        A `Diagram` with `.branches` and `.points`, which prints as a table.
    """
    model, spans = checked_request(model, {parameter: span})
    require_plain("bifurcations", model, spans, x0)
    given = given_cycles(model, cycles)
    x0 = None if x0 is None else np.asarray(checked_state(model, x0))
    setting = Setting(model, spans, x0)
    own = setting.field.theta[setting.varied]
    if given and not setting.low[0] <= own[0] <= setting.high[0]:
        raise InputError(
            f"The cycles given belong to the model's own {parameter} = {own[0]:g}, which is "
            "outside the range. Widen the range, or find a cycle within it."
        )
    with np.errstate(all="ignore"):
        network = _equilibrium_network(setting, x0, bounds, faces)
        branches = [_equilibrium_branch(setting, path) for path in network.paths]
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
    points.sort(key=lambda point: abs(point.value - spans[parameter][0]))
    states = tuple(model.states)
    return Diagram(parameter, spans[parameter], states, (*branches,), (*points,), (*notes,))


def _equilibrium_network(
    setting: Setting, x0: np.ndarray | None, bounds: Any, faces: Any
) -> Network:
    """The equilibria that are joined to `x0`, or to any found at nine values in the range."""
    (ends,), low, high = setting.spans.values(), setting.low[0], setting.high[0]
    network = Network(setting)
    if x0 is None:
        seeds, network.notes = search(
            setting, np.r_[spread(low, high, 7), ends][:, None], bounds, faces
        )
    else:
        own = np.clip(setting.field.theta[setting.varied], low, high)
        seeds = [nearest(setting, x0, np.r_[own, ends][:, None])]
    setting.learn_units(np.array([x for x, _ in seeds]))
    return network.explore([(x, values[0]) for x, values in seeds])


def _equilibrium_branch(setting: Setting, path: FollowedBranch) -> Branch:
    frame, forward = path.curve.frame, path.nodes[0].u[-1] <= path.nodes[-1].u[-1]
    nodes = path.nodes if forward else path.nodes[::-1]
    points = [node.data or LocalDerivatives.at(setting, frame, node.u) for node in nodes]
    eigenvalues = np.array([point.all_eigenvalues for point in points])
    least = [1e-9 * np.abs(eigenvalues).max() if n.data is None else 0 for n in nodes]
    least = np.fmax(least, 1e-10 * np.abs(eigenvalues).max(axis=1, initial=0))
    stable = (eigenvalues.real < -np.fmax(least, 1e-14 * np.abs(eigenvalues).max())[:, None]).all(1)
    x, values = setting.tidy(np.array([p.x for p in points])), np.array([n.u[-1] for n in nodes])
    ends = path.ends if forward else path.ends[::-1]
    return Branch("equilibrium", values, x, stable, x, x, ends, eigenvalues=eigenvalues)


def _equilibrium_point(setting: Setting, special: Special) -> Bifurcation:
    local, details = special.local, {}

    def gradient() -> np.ndarray:
        if special.condition is None:
            return np.full(len(local.theta), np.nan)
        return without_own(special.condition.gradient(special.u), setting.varied)

    if special.frequency is not None:
        l1, noise = first_lyapunov(local, special.frequency)
        beside = LocalDerivatives(
            setting, local.frame, local.x, local.values + 1e-13 * local.u_scale[-1]
        )
        noise += abs(first_lyapunov(beside, special.frequency)[0] - l1)
        details = {
            "l1": 0.0 if abs(l1) <= noise else float(l1),
            "frequency": float(special.frequency),
            "period": float(2 * np.pi / special.frequency),
        }
    return Bifurcation(
        special.kind,
        float(setting.rounded(local.values)[0]),
        setting.rounded_state(local.x),
        Gradient(setting.model, gradient),
        invader=special.invader_name,
        **details,  # type: ignore[arg-type]
    )


def _cycle_branch(setting: Setting, path: CyclePath) -> Branch:
    rows = []
    for node in path.nodes:
        orbit = node.data
        others, stable = multipliers(orbit, path.curve.logs(orbit))
        low, high = setting.tidy(extremes(orbit)[1])
        rows.append(
            (node.u[-1], orbit.x[-1], stable, low, high, orbit.period, with_trivial(others))
        )
    for place, hopf in zip((0, len(rows) + 1), path.hopf, strict=True):
        if hopf is not None and hopf.frequency is not None:
            local, period = hopf.local, 2 * np.pi / hopf.frequency
            rates = local.all_eigenvalues
            values = np.exp(np.minimum(period * rates.real, 700) + 1j * period * rates.imag)
            values, x = values[np.argsort(-np.abs(values))], setting.tidy(local.x)
            rows.insert(place, (setting.rounded(local.values)[0], x, False, x, x, period, values))
    values, x, attracts, low, high, periods, factors = map(np.array, zip(*rows, strict=True))
    return Branch("cycle", values, x, attracts, low, high, path.ends, None, periods, factors)


def _cycle_point(setting: Setting, special: CycleSpecial) -> Bifurcation:
    cycle = as_cycle(special.node.data)
    gradient = Gradient(setting.model, lambda: without_own(special.gradient(), setting.varied))
    value = float(special.node.u[-1])
    return Bifurcation(special.kind, value, cycle.x[0], gradient, period=cycle.period, cycle=cycle)
