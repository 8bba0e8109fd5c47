"""How often random games of 3 to 6 strategies settle, cycle or turn chaotic.

The replicator equation, with independent standard normal payoffs, from equal frequencies.
"""

import warnings

import numpy as np

import jaxgame as jg
from experiments.report import Report, Value, panels


def main(quick):
    count, sizes = (500, [3]) if quick else (262_144, [3, 4, 5, 6])
    shares = {}
    for n in sizes:
        payoff = np.random.default_rng(n).standard_normal((count, n, n))
        with warnings.catch_warnings(action="ignore"):  # Unresolved games are counted below.
            ds = jg.sweep(jg.Replicator(payoff[0]), {"payoff": payoff}, x0=np.ones(n) / n)
        shares[n] = np.bincount(ds.outcome, minlength=max(jg.Outcome) + 1) / count

    figure, ax = panels(1, 1, figsize=(7, 4))
    values = [Value("games of each size", count)]
    for outcome in jg.Outcome:
        row, name = np.array([shares[n][outcome] for n in sizes]), outcome.name.lower()
        if row.any():
            ax.semilogy(sizes, np.where(row > 0, row, np.nan), "o-", label=name)
            listed = ", ".join(f"{100 * share:.3f}" for share in row)
            values.append(Value(f"{name}, % at n = {', '.join(map(str, sizes))}", listed))
    ax.set(xlabel="strategies", ylabel="share of games", xticks=sizes)
    figure.legend(loc="outside right upper", frameon=False)
    return Report(figure, values)
