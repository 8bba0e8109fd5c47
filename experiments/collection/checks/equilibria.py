"""The tools for equilibria and cycles, against theory, the equations and each other."""

import functools
from collections.abc import Callable

import numpy as np

import jaxgame as jg
from experiments.collection import local
from experiments.collection.checks.attractors import ACCURACY, BORDER, allowance, take
from experiments.collection.study import Answer, Study
from experiments.collection.verdict import Verdict, differs, judge

# A root is found to rounding, and a bifurcation to about 1e-10 of the range.
_ROOT, _LOCATION = 1e-6, 1e-6
# `Attractor`'s `rtol`. Its run is exact for a parameter off by about this part of the range.
_SOLVERS_ERROR = 1e-7
# A rate, times the entry's `time`, that differences can tell from zero.
_CLEAR = 1e-4


def _of_flows(check: Callable[[Study], Verdict | None]) -> Callable[[Study], Verdict | None]:
    @functools.wraps(check)
    def where_it_applies(study: Study) -> Verdict | None:
        return check(study) if study.entry.is_autonomous_flow else None

    return where_it_applies


def _is_stable(found: Answer) -> np.ndarray:
    return np.char.startswith(found.kind, "STABLE")


def _is_on_a_border(study: Study, at: np.ndarray) -> np.ndarray:
    gaps = [abs(study.values[at] - value) for _, value in study.entry.bifurcations]
    return np.min([np.full(len(at), np.inf), *gaps], 0) < BORDER * study.entry.width


@_of_flows
def stability(study: Study) -> Verdict:
    """`Stability`'s count against theory, its roots against NumPy, and its list against runs."""
    entry, got = study.entry, study.stability
    at = np.arange(len(got.decided))
    rows, places = np.nonzero(got.kind != "NONE")
    x, values = got.equilibrium_x[rows, places].T, study.values[rows]
    rate = local.leading_rate(entry, local.jacobian(entry, x, values))
    clear = _CLEAR / entry.time
    hyperbolic = np.isin(np.char.partition(got.kind, "_")[..., 2], ["NODE", "FOCUS"])
    hyperbolic = (hyperbolic | (got.kind == "SADDLE"))[rows, places]
    eigenvalue = differs(got.leading_eigenvalue[rows, places], rate, 1e-3 * abs(rate) + clear)
    stable = _is_stable(got)[rows, places]
    of_roots = {
        "a root is none": ~local.is_at_rest(entry, x, values, _ROOT),
        "eigenvalue": hyperbolic & eigenvalue,
        "stable or not": np.where(stable, rate > clear, rate < -clear),
    }
    faults = {reason: np.isin(at, rows[where]) for reason, where in of_roots.items()}

    run = take(study.attractor, at)
    rate = local.leading_rate(entry, local.jacobian(entry, run.x_mean.T, study.values[at]))
    gap = abs(got.equilibrium_x - run.x_mean[:, None])
    listed = (gap <= allowance(entry, run.x_mean)[:, None]).all(2)
    # Where a run's rest has a zero eigenvalue, it may be on a line, of which one point is listed.
    on_a_line = (got.kind == "CONTINUUM").any(1) | (abs(rate) < clear)
    rests = (run.outcome == jg.Outcome.EQUILIBRIUM) & ~on_a_line
    faults["a run's rest is not listed"] = rests & ~listed.any(1)
    if entry.stable:
        counts = [study.theory(entry.stable, at, shift) for shift in (-BORDER, BORDER)]
        known = np.equal(*counts) & ~_is_on_a_border(study, at)
        faults["count"] = known & (got.stable_equilibria != counts[0])
    return judge(study, at, got.decided, faults)


@_of_flows
def twin_stability(study: Study) -> Verdict:
    """The twin has the same stable equilibria."""
    got, other = study.stability, study.twin_stability
    at = np.arange(len(got.decided))
    x = got.equilibrium_x[:, :, None]
    same = (abs(other.equilibrium_x[:, None] - x) <= allowance(study.entry, x)).all(3)
    matched = (same & _is_stable(other)[:, None]).any(2)
    faults = {
        "count": got.stable_equilibria != other.stable_equilibria,
        "a stable root differs": (_is_stable(got) & ~matched).any(1),
    }
    return judge(study, at, got.decided & other.decided, faults, ~_is_on_a_border(study, at))


@_of_flows
def equilibria(study: Study) -> Verdict:
    """`equilibria` finds as many stable ones as `Stability`, and nothing that is not at rest."""
    found, at = study.equilibria, np.arange(len(study.equilibria))
    counts = [sum(bool(point.stable) for point in points or ()) for points in found]
    false = [
        any(
            not local.is_at_rest(study.entry, point.x[:, None], study.values[i], _ROOT)[0]
            for point in found[i] or ()
        )
        for i in at
    ]
    faults = {"count": counts != study.stability.stable_equilibria[at], "a root is none": false}
    decided = [points is not None for points in found] & study.stability.decided[at]
    return judge(study, at, decided, faults)


@_of_flows
def bifurcations(study: Study) -> Verdict | None:
    """Each published point is found, and each point found has an eigenvalue on the axis."""
    entry, diagram = study.entry, study.diagram
    names = [f"{kind} at {value}" for kind, value in entry.bifurcations]
    if diagram is None:
        return judge(study, names or ["the diagram"], False, {})
    faults = [
        not any(
            p.kind == kind and abs(p.value - value) < _LOCATION * entry.width
            for p in diagram.points
        )
        for kind, value in entry.bifurcations
    ]
    # A note says that something could not be followed, so a miss is then not silent.
    decided = [not (missed and diagram.notes) for missed in faults]
    checked = [True] * len(names)
    for point in diagram.points:
        if point.kind in ("hopf", "fold", "transcritical", "pitchfork"):
            (slopes,) = local.jacobian(entry, point.x[:, None], point.value)
            smooth = np.isfinite(slopes).all()
            if entry.space == "simplex":
                slopes = slopes[:-1, :-1] - slopes[:-1, -1:]
            # Two that vanish together are only known to the root of the Jacobian's error.
            least = abs(np.linalg.eigvals(np.nan_to_num(slopes)).real).min()
            names.append(f"{point.kind} reported at {point.value}")
            faults.append(least > np.sqrt(_CLEAR) / entry.time)
            decided.append(True)
            checked.append(smooth)
    return judge(study, names, decided, {"missed or false": faults}, checked) if names else None


@_of_flows
def branches(study: Study) -> Verdict:
    """As many stable branches pass each value as `Stability` counts there.

    A value is left out if it lies within a step over which a branch changes its stability.
    """
    got, diagram = study.stability, study.diagram
    at = np.arange(len(got.decided))
    if diagram is None:
        return judge(study, at, False, {})
    values = study.values[at, None]
    count, unsure = np.zeros(len(at)), _is_on_a_border(study, at)
    unsure |= np.isin(values[:, 0], study.entry.vary[1:])
    for branch in diagram.branches:
        if branch.kind == "equilibrium":
            a, b, stable = branch.values[:-1], branch.values[1:], branch.stable.astype(bool)
            within = (np.minimum(a, b) <= values) & (values < np.maximum(a, b))
            count += (within & stable[:-1] & stable[1:]).sum(1)
            unsure |= (within & (stable[:-1] != stable[1:])).any(1)
    off = (count != got.stable_equilibria) & ~unsure
    decided = got.decided & ~(off & bool(diagram.notes))
    return judge(study, at, decided, {"count": off}, ~unsure)


@_of_flows
def cycle(study: Study) -> Verdict | None:
    """`cycle`, and the stable cycles of `bifurcations`, against `Attractor`."""
    entry = study.entry
    if not study.cycles:
        return None
    at = np.array(list(study.cycles))
    orbits, runs = list(study.cycles.values()), take(study.attractor, at)
    names = [f"{entry.parameter}={study.values[i]}, x0={study.starts[i].tolist()}" for i in at]
    decided = [orbit is not None for orbit in orbits]
    off = [
        # From a start beside an unstable cycle, `cycle` returns that one.
        bool(orbit and orbit.stable)
        and bool(
            abs(orbit.period - period) > ACCURACY * period
            or (abs(orbit.x_mean - mean) > allowance(entry, mean)).any()
        )
        for orbit, period, mean in zip(orbits, runs.period, runs.x_mean, strict=True)
    ]
    checked = [bool(orbit and orbit.stable) for orbit in orbits]
    for branch in study.diagram.branches if study.diagram else ():
        if branch.kind == "cycle" and (stable := branch.stable.astype(bool)).any():
            values, period = branch.values[stable], branch.period[stable]
            runs = study.sweep(jg.Attractor(), values, branch.x[stable])
            names += [f"the branch of cycles at {entry.parameter}={value}" for value in values]
            decided += [True] * len(values)
            off += list(differs(runs.period, period, ACCURACY * period))
            # On a canard the period changes within less than a run's error in the parameter.
            near = abs(values[:, None] - branch.values) < _SOLVERS_ERROR * entry.width
            steep = (near & (abs(period[:, None] - branch.period) > ACCURACY * branch.period)).any(
                1
            )
            checked += list(runs.decided & ~steep)
    return judge(study, names, decided, {"period or mean": off}, checked)
