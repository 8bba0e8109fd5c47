"""Where chance reverses the deterministic winner.

X earns 1 + s against everyone and Y earns 1, so X always wins the deterministic game. Both grow
at the rate 0.5, but X lives faster: `turnover` is added to both its birth and its death rate.
Above the black line X more often loses, in a population that rests at about M / 2.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import jaxgame as jg
from experiments.report import Report, Value


def model(scale):
    def build(s, turnover):
        payoff, extra = jnp.array([[1 + s, 1 + s], [1, 1]]), jnp.array([turnover, 0])
        return jg.CompetitionGame(payoff, 0.6 + extra, 0.1 + extra, scale, states=("X", "Y"))

    return build


@plt.style.context("jaxgame.plot.journal")
def main(quick):
    n, scales = (4, [20]) if quick else (20, [20, 40, 80])
    axes = {"s": np.geomspace(0.005, 0.5, n), "turnover": np.linspace(0, 2, n)}
    values, maps = [], []
    for scale in scales:
        ds = jg.sweep(model(scale), axes, x0=[scale // 4] * 2, measure=jg.Fixation(rtol=1e-4))
        wins = ds.probability.sel(state="X", drop=True)
        maps.append(wins.assign_coords(M=scale))
        even = np.exp(np.interp(0.5, wins[:, -1], np.log(ds.s), right=np.nan))
        values += [
            Value(f"M = {scale}: the least chance of X", wins.min()),
            Value(
                "s that gives X an even chance at turnover 2",
                f"{even:.2g}" if even > 0 else "over 0.5",
            ),
        ]
    labels = {"s": "advantage $s$", "turnover": "extra turnover of X", "M": "$M$"}
    chance = xr.concat(maps, "M").rename("chance that X fixes")
    shading = {"cmap": "RdBu", "vmin": 0, "vmax": 1, "contours": [0.5]}
    panels = jg.plot.heatmap(chance, col="M", labels=labels, **shading)
    stable = jg.sweep(model(scale), axes, measure=jg.Stability()).leading_eigenvalue < 0
    only = bool((stable == (stable.equilibrium == "X")).all())
    return Report(
        panels[0].figure, [Value("X alone is the only stable state everywhere", only), *values]
    )
