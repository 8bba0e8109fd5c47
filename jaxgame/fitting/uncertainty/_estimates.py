"""What the data determine: the table of estimates, and notes on what not to trust."""

import numpy as np
import pandas as pd
import scipy.special

from jaxgame.fitting._levenberg_marquardt import Descent, descend
from jaxgame.fitting.uncertainty._optimum import Optimum

# An interval stands if the loss at each end has risen this far toward what it claims.
_HONEST = 0.6
_STARTS_PROBED = 24


def estimates(optimum: Optimum, others: Descent) -> tuple[pd.DataFrame, list[str]]:
    """The table, and a note for each parameter that gets no interval."""
    unknowns, value = optimum.problem.unknowns, optimum.values
    names = unknowns.names
    quantile = optimum.quantile(optimum.problem.options.level)
    error = np.sqrt(optimum.covariance.diagonal()) * optimum.slope
    low, high = value - quantile * error, value + quantile * error
    status = np.full(len(names), "ok", object)
    notes = [
        flat_note(direction, dict(zip(names, value, strict=True)))
        for direction in flat_directions(optimum)
    ]
    status[optimum.flat.any(axis=0)] = "flat"

    def mark(mask: np.ndarray, word: str, reason: str) -> None:
        for i in np.flatnonzero(mask & (status == "ok")).tolist():
            status[i] = word
            notes.append(f"{names[i]} {reason}{_partners(optimum, i)}")

    for end, bound in zip(unknowns.box, (unknowns.low, unknowns.high), strict=True):
        at_end = (abs(optimum.z - end) < 1e-7) & np.isfinite(bound)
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
        mark(
            _too_shallow(optimum, status == "ok", low, high) < _HONEST * quantile,
            "weak",
            f"{poorly} the loss rises much less than its standard error implies.",
        )
    rivals = others.z[optimum.distance(others.loss) < quantile]
    apart = abs(unknowns.value(rivals) - value) > np.maximum(
        2 * (high - value), 0.01 * optimum.slope
    )
    mark(
        apart.any(axis=0),
        "weak",
        f"{poorly} another start fits about as well with a very different value.",
    )

    table = pd.DataFrame(
        {
            "estimate": value,
            "std_error": np.where(np.isin(status, ("ok", "weak")), error, np.nan),
            "low": np.where(status == "ok", low, np.nan),
            "high": np.where(status == "ok", high, np.nan),
            "status": status,
        },
        index=pd.Index(names, name="parameter"),
    )
    return table, notes


def _partners(optimum: Optimum, i: int) -> str:
    """The parameters that make up for a change in this one."""
    spread = np.sqrt(optimum.inverse.diagonal()) + 1e-300
    close = abs(optimum.inverse[i] / spread / spread[i]) > 0.9
    lean = optimum.inverse[i] * optimum.slope / (optimum.inverse[i, i] * optimum.slope[i])
    names = optimum.problem.unknowns.names
    moves = [f"{names[j]} by {lean[j]:+.3g}" for j in np.flatnonzero(close) if j != i]
    return f" Raising it by 1 is nearly offset by changing {_listed(moves)}." if moves else ""


def _too_shallow(
    optimum: Optimum, ask: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The profile's height at the lower of each interval's two ends, in standard errors."""
    problem, unknowns = optimum.problem, optimum.problem.unknowns
    heights = np.full(len(ask), np.inf)
    count = len(ask) if len(ask) - unknowns.shared <= _STARTS_PROBED else unknowns.shared
    which = np.flatnonzero(ask[:count])
    if len(which):
        ends = [(unknowns.position(end) - optimum.z)[which] for end in (low, high)]
        both = np.tile(which, 2)
        z = optimum.along(both, np.concatenate(ends))
        pinned = both[:, None] == np.arange(len(ask))
        found = descend(
            problem,
            z,
            optimum.effort._replace(patience=30),
            12,
            0.02 / problem.count,
            pinned=pinned,
        )
        heights[which] = optimum.distance(found.loss).reshape(2, -1).min(axis=0)
    return heights


def flat_directions(optimum: Optimum) -> list[dict[str, float]]:
    """Each change of the parameters that changes no prediction, scaled to a largest entry of 1."""
    names, found = optimum.problem.unknowns.names, []
    for row in optimum.flat * optimum.slope:
        row = row / row[np.argmax(abs(row) >= (1 - 1e-6) * abs(row).max())]  # The first of a tie.
        found.append({names[i]: float(row[i]) for i in np.flatnonzero(row)})
    return found


def flat_note(direction: dict[str, float], values: dict[str, float]) -> str:
    """A flat direction in words."""
    names, change = list(direction), np.array(list(direction.values()))
    if len(names) == 1:
        return f"{names[0]} has no effect on the fit, so its value means nothing. Fix it."
    value = np.array([values[name] for name in names])
    if np.allclose(change, 1, rtol=1e-4):
        what = f"Adding the same constant to {_listed(names)}"
    elif np.allclose(change * value[change.argmax()], value, rtol=1e-4, atol=0):
        what = f"Multiplying {_listed(names)} by the same factor"
    else:
        what = "A small change of " + _listed([f"{n} by {c:+.3g}" for n, c in direction.items()])
    return f"{what} changes nothing, so the data do not determine them. Fix one of them."


def _listed(items: list[str]) -> str:
    if len(items) > 8:
        items = [*items[:7], f"{len(items) - 7} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def residual_notes(optimum: Optimum, residuals: np.ndarray) -> list[str]:
    """Signs in the residuals (series, time, column) that the intervals are too narrow."""
    notes: list[str] = []
    total, dof = float(np.nansum(residuals**2)), optimum.dof
    if optimum.is_exact or dof < 5:
        return notes
    if (
        optimum.problem.noise.counts
        and total > 1.3 * dof
        and scipy.special.chdtrc(dof, total) < 1e-3
    ):
        other = "'negative_binomial'" if optimum.problem.options.loss == "poisson" else "'squares'"
        notes.append(
            f"The counts vary {total / dof:.3g} times as much as this loss assumes, so the "
            f"intervals are too narrow. Try `loss={other}`."
        )
    runs = [r[np.isfinite(r)] for series in residuals for r in series.T]
    correlation = sum(r[1:] @ r[:-1] for r in runs) / total
    if correlation > max(0.3, 2.33 / np.sqrt(dof)):  # Chance passes this once in a hundred.
        notes.append(
            f"Successive residuals are correlated ({correlation:.2f}): the model misses something, "
            "or the noise is not independent. The intervals are likely too narrow."
        )
    return notes
