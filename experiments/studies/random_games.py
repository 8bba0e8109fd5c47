"""How often random games of 3 to 6 strategies settle, cycle or turn chaotic.

Replicator games have independent standard normal payoffs. Density games have their exponentials,
and growth rates that are log-uniform from 0.1 to 10. All start from equal shares.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import jaxgame as jg
from experiments.report import Report, Value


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


@plt.style.context("jaxgame.plot.journal")
def main(quick):
    count, sizes = (500, [3]) if quick else (131_072, [3, 4, 5, 6])
    families = ["replicator", "density"]
    table = [[shares(family, n, count) for n in sizes] for family in families]
    coords = {"family": families, "strategies": sizes}
    table = xr.DataArray(table, coords, [*coords, "outcome"], name="share of games")
    found = [outcome for outcome in jg.Outcome if table[..., outcome].any()]
    table = table[..., found].assign_coords(outcome=[outcome.name.lower() for outcome in found])
    looks = {"labels": {f: f"{f} games" for f in families}, "colors": {"unresolved": "black"}}
    panels = jg.plot.heatmap(table.where(table > 0), col="family", hue="outcome", log=True, **looks)
    values = [Value("games of each family and size", count)]
    for family in families:
        for name in table.outcome.values:
            if (row := table.sel(family=family, outcome=name).values).any():
                quantity = f"{family}: % {name} at n = {', '.join(map(str, sizes))}"
                values.append(Value(quantity, ", ".join(f"{100 * s:.3f}" for s in row)))
    return Report(panels[0].figure, values)
