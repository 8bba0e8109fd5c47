"""What the data determine: the table of estimates, and notes on what not to trust."""

import numpy as np
import pandas as pd
import scipy.special

from jaxgame.fitting._levenberg_marquardt import Descent, descend
from jaxgame.fitting.problem._effort import PERSISTENT
from jaxgame.fitting.uncertainty._bootstrap import FEW_SERIES
from jaxgame.fitting.uncertainty._flat import Effects, effects
from jaxgame.fitting.uncertainty._optimum import Optimum

# A Wald interval assumes a quadratic loss. It stands if the profile at each of its ends has risen
# this share of the standard errors that it claims. Higher, and more sound intervals are withheld.
_LEAST_RISE = 0.6
# That test refits twice for each unknown. With more estimated starts than this, they are skipped.
_MOST_STARTS_TESTED = 24
# Those refits stop when the loss could fall by less than this many variances of the noise.
_CONVERGED = 0.02
# Within this distance in z, an estimate is on its bound.
_ON_BOUND = 1e-7
# Another start disagrees if it is two half-widths of the interval away, and this far in z: more
# than the search, which polishes only the best, leaves between two that agree.
_LEAST_DISAGREEMENT = 0.01
# A parameter is named as offsetting another if their estimates correlate more than this.
_CORRELATED = 0.9
# Entries of a flat direction are the same if they agree to this share, and tie for the largest
# if to the second.
_SAME, _TIED = 1e-4, 1e-6
# The most names in one sentence.
_MOST_LISTED = 8

# With fewer degrees of freedom the residuals show nothing.
_LEAST_DOF = 5
# A note on the residuals needs an effect that is both large and unlikely by chance.
_OVERDISPERSED, _OVERDISPERSED_CHANCE = 1.3, 1e-3
_AUTOCORRELATED = 0.3
_ONE_IN_A_HUNDRED = 2.33  # The normal distribution's 99th percentile.


def estimates(
    optimum: Optimum, others: Descent
) -> tuple[pd.DataFrame, list[dict[str, float]], list[str]]:
    """The table, the flat directions, and a note for each parameter that gets no interval."""
    unknowns, value = optimum.problem.unknowns, optimum.values
    names = unknowns.names
    quantile = optimum.quantile(optimum.problem.options.level)
    error = np.sqrt(optimum.covariance.diagonal()) * optimum.slope
    low, high = value - quantile * error, value + quantile * error
    status = np.full(len(names), "ok", object)
    tried, directions = effects(optimum), flat_directions(optimum)
    flat = [
        direction for direction, is_flat in zip(directions, tried.is_flat, strict=True) if is_flat
    ]
    notes = [flat_note(direction, dict(zip(names, value, strict=True))) for direction in flat]
    notes += [_plateau_note(optimum, tried, k) for k in np.flatnonzero(~tried.is_flat).tolist()]
    has_no_slope = optimum.flat.any(axis=0)
    status[has_no_slope] = "weak"
    status[optimum.flat[tried.is_flat].any(axis=0)] = "flat"
    least = min((refit.loss.min() for refit in tried.refits), default=np.inf)
    if least < optimum.loss - optimum.variance and not optimum.is_exact:
        status[status == "ok"] = "weak"
        notes.append(
            f"Such a change lowers the loss to {least:.6g}, so this is not the best fit "
            "and no interval holds. Write the model so that it varies smoothly with its "
            "parameters, or compare fits with that one `fixed` at several values."
        )

    def mark(mask: np.ndarray, word: str, reason: str) -> None:
        for i in np.flatnonzero(mask & (status == "ok")).tolist():
            status[i] = word
            notes.append(f"{names[i]} {reason}{_partners(optimum, i)}")

    for end, bound in zip(unknowns.box, (unknowns.low, unknowns.high), strict=True):
        at_end = (abs(optimum.z - end) < _ON_BOUND) & np.isfinite(bound)
        for i in np.flatnonzero(at_end & (status == "ok")):
            status[i] = "bound"
            notes.append(
                f"{names[i]} ran to its bound, {bound[i]:g}. That is not an estimate: the data "
                "would take it further, so the model may not suit them."
            )
    if np.isnan(quantile):
        status[status == "ok"] = "weak"
        notes.append("There are no more values than parameters, so no error can be estimated.")
    poorly = "is not determined by these data:"
    mark(
        (low < unknowns.low) | (high > unknowns.high),
        "weak",
        f"{poorly} its interval would pass its bound.",
    )
    if not optimum.is_exact:
        rise = _rise_at_ends(optimum, status == "ok", low, high)
        mark(
            rise.min(axis=0) < _LEAST_RISE * quantile,
            "weak",
            f"{poorly} the loss rises much less than its standard error implies.",
        )
        mark(
            np.isinf(rise).any(axis=0),
            "weak",
            f"{poorly} the model cannot be solved at an end of its interval.",
        )
    # Other starts that a likelihood-ratio test cannot tell from the best.
    rivals = np.vstack([f.z[optimum.distance(f.loss) < quantile] for f in (others, *tried.refits)])
    apart = abs(unknowns.value(rivals) - value) > np.maximum(
        2 * (high - value), _LEAST_DISAGREEMENT * optimum.slope
    )
    mark(
        apart.any(axis=0),
        "weak",
        f"{poorly} another start fits about as well with a very different value.",
    )

    table = pd.DataFrame(
        {
            "estimate": value,
            "std_error": np.where(np.isin(status, ("ok", "weak")) & ~has_no_slope, error, np.nan),
            "low": np.where(status == "ok", low, np.nan),
            "high": np.where(status == "ok", high, np.nan),
            "status": status,
        },
        index=pd.Index(names, name="parameter"),
    )
    return table, flat, notes


def _plateau_note(optimum: Optimum, tried: Effects, k: int) -> str:
    """In words, a direction that has no slope here but is not flat."""
    unknowns, which = optimum.problem.unknowns, np.flatnonzero(optimum.flat[k])
    names = _listed([unknowns.names[i] for i in which])
    if len(which) > 1:
        return (
            f"{names} offset each other in a small change but not in a larger one, so they have "
            "no standard errors. `profile` may give their intervals."
        )
    return (
        f"{names} is not determined by these data: a small change of it has no effect, though one "
        f"to {unknowns.value(tried.nearest[k])[which[0]]:.4g} has. The other intervals take it as "
        "known, so may be too narrow."
    )


def _partners(optimum: Optimum, i: int) -> str:
    """The parameters that make up for a change in this one."""
    spread = np.sqrt(optimum.inverse.diagonal()) + 1e-300
    close = abs(optimum.inverse[i] / spread / spread[i]) > _CORRELATED
    # The regression of each estimate on this one.
    offset = optimum.inverse[i] * optimum.slope / (optimum.inverse[i, i] * optimum.slope[i])
    names = optimum.problem.unknowns.names
    moves = [f"{names[j]} by {offset[j]:+.3g}" for j in np.flatnonzero(close) if j != i]
    return f" Raising it by 1 is nearly offset by changing {_listed(moves)}." if moves else ""


def _rise_at_ends(
    optimum: Optimum, ask: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The profile's height at each interval's two ends, in standard errors.

    It is infinite where the model cannot be solved, and NaN where it was not tried.
    """
    problem, unknowns = optimum.problem, optimum.problem.unknowns
    heights = np.full((2, len(ask)), np.nan)
    count = len(ask) if len(ask) - unknowns.shared <= _MOST_STARTS_TESTED else unknowns.shared
    which = np.flatnonzero(ask[:count])
    if len(which):
        ends = [(unknowns.position(end) - optimum.z)[which] for end in (low, high)]
        both = np.tile(which, 2)
        z = optimum.along(both, np.concatenate(ends))
        pinned = both[:, None] == np.arange(len(ask))
        found = descend(
            problem,
            z,
            optimum.effort._replace(step_factor=PERSISTENT),
            iterations=12,
            enough=_CONVERGED / problem.count,
            pinned=pinned,
        )
        heights[:, which] = optimum.distance(found.loss).reshape(2, -1)
    return heights


def flat_directions(optimum: Optimum) -> list[dict[str, float]]:
    """Each direction of `optimum.flat` by the parameters' names, scaled to a largest entry of 1."""
    names, found = optimum.problem.unknowns.names, []
    for row in optimum.flat * optimum.slope:
        row = row / row[np.argmax(abs(row) >= (1 - _TIED) * abs(row).max())]  # The first of a tie.
        found.append({names[i]: float(row[i]) for i in np.flatnonzero(row)})
    return found


def flat_note(direction: dict[str, float], values: dict[str, float]) -> str:
    """A flat direction in words."""
    names, change = list(direction), np.array(list(direction.values()))
    if len(names) == 1:
        return f"{names[0]} has no effect on the fit, so its value means nothing. Fix it."
    value = np.array([values[name] for name in names])
    if np.allclose(change, 1, rtol=_SAME):
        what = f"Adding the same constant to {_listed(names)}"
    elif np.allclose(change * value[change.argmax()], value, rtol=_SAME, atol=0):
        what = f"Multiplying {_listed(names)} by the same factor"
    else:
        what = "A small change of " + _listed([f"{n} by {c:+.3g}" for n, c in direction.items()])
    return f"{what} changes nothing, so the data do not determine them. Fix one of them."


def _listed(items: list[str]) -> str:
    if len(items) > _MOST_LISTED:
        shown = _MOST_LISTED - 1
        items = [*items[:shown], f"{len(items) - shown} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def residual_notes(optimum: Optimum, residuals: np.ndarray) -> list[str]:
    """Signs in the residuals (series, time, column) that the intervals are too narrow."""
    notes: list[str] = []
    total, dof = float(np.nansum(residuals**2)), optimum.dof
    if optimum.is_exact or dof < _LEAST_DOF:
        return notes
    if (  # Pearson's chi-squared test.
        optimum.problem.noise.counts
        and total > _OVERDISPERSED * dof
        and scipy.special.chdtrc(dof, total) < _OVERDISPERSED_CHANCE
    ):
        other = "'negative_binomial'" if optimum.problem.options.loss == "poisson" else "'squares'"
        notes.append(
            f"The counts vary {total / dof:.3g} times as much as this loss assumes, so the "
            f"intervals are too narrow. Try `loss={other}`."
        )
    runs = [r[np.isfinite(r)] for series in residuals for r in series.T]
    correlation = sum(r[1:] @ r[:-1] for r in runs) / total
    # For independent noise, the autocorrelation at lag 1 has a variance of about 1 / dof.
    if correlation > max(_AUTOCORRELATED, _ONE_IN_A_HUNDRED / np.sqrt(dof)):
        notes.append(
            f"Successive residuals are correlated ({correlation:.2f}): the model misses something, "
            "or the noise is not independent. The intervals are likely too narrow."
        )
        if len(residuals) >= FEW_SERIES:
            notes[-1] += " `bootstrap(resample='series')` allows for that."
    return notes
