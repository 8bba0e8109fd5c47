"""How often random games of 3 to 6 strategies settle, cycle or turn chaotic.

Replicator games have independent standard normal payoffs. Density games have their exponentials,
and growth rates that are log-uniform from 0.1 to 10. All start from equal shares.
"""

import warnings

import numpy as np
import pandas as pd

import jaxgame as jg
from experiments.report import Report, Value, one_legend, panels


def shares(family, n, count):
    """The share of games with each outcome."""
    rng = np.random.default_rng(n)
    payoff = rng.standard_normal((count, n, n))
    if family == "replicator":
        model, games = jg.Replicator(payoff[0]), {"payoff": payoff}
    else:
        model, growth = jg.DensityGame(np.ones((n, n)), 1), 10 ** rng.uniform(-1, 1, (count, n))
        games = pd.DataFrame({"payoff": list(np.exp(payoff)), "growth": list(growth)})
    with warnings.catch_warnings(action="ignore"):  # Unresolved games are counted.
        ds = jg.sweep(model, games, x0=np.ones(n) / n)
    return np.bincount(ds.outcome, minlength=max(jg.Outcome) + 1) / count


def main(quick):
    count, sizes = (500, [3]) if quick else (131_072, [3, 4, 5, 6])
    figure, axes = panels(1, 2, sharey=True)
    values = [Value("games of each family and size", count)]
    for ax, family in zip(axes, ("replicator", "density"), strict=True):
        table = np.array([shares(family, n, count) for n in sizes])
        for outcome in jg.Outcome:
            row, name = table[:, outcome], outcome.name.lower()
            if row.any():
                shown = np.where(row > 0, row, np.nan)
                ax.semilogy(sizes, shown, "o-", color=f"C{outcome - 1}", label=name)
                quantity = f"{family}: % {name} at n = {', '.join(map(str, sizes))}"
                values.append(Value(quantity, ", ".join(f"{100 * s:.3f}" for s in row)))
        ax.set(title=f"{family} games", xlabel="strategies", xticks=sizes)
    axes[0].set_ylabel("share of games")
    one_legend(figure)
    return Report(figure, values)
