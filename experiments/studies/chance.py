"""Where chance reverses the deterministic winner.

X earns 1 + s against everyone and Y earns 1, so X always wins the deterministic game. Both grow
at the rate 0.5, but X lives faster: `turnover` is added to both its birth and its death rate.
"""

import jax.numpy as jnp
import numpy as np

import jaxgame as jg
from experiments.report import Report, Value, panels


def model(scale):
    def build(s, turnover):
        payoff, extra = jnp.array([[1 + s, 1 + s], [1, 1]]), jnp.array([turnover, 0])
        return jg.CompetitionGame(payoff, 0.6 + extra, 0.1 + extra, scale, states=("X", "Y"))

    return build


def main(quick):
    n, scales = (4, [20]) if quick else (20, [20, 40, 80])
    axes = {"s": np.geomspace(0.005, 0.5, n), "turnover": np.linspace(0, 2, n)}
    figure, (row,) = panels(1, len(scales), squeeze=False, figsize=(4.6 * len(scales), 3.8))
    values = []
    for ax, scale in zip(row, scales, strict=True):
        ds = jg.sweep(model(scale), axes, x0=[scale // 4] * 2, measure=jg.Fixation(rtol=1e-4))
        wins = ds.probability.sel(state="X")
        jg.plot.heatmap(wins.rename("chance that X fixes"), ax=ax, cmap="RdBu", vmin=0, vmax=1)
        ax.contour(ds.s, ds.turnover, wins.T, [0.5], colors="black")
        ax.set_title(f"M = {scale}: Y alone rests at {scale // 2}")
        even = np.exp(np.interp(0.5, wins[:, -1], np.log(ds.s), right=np.nan))
        values += [
            Value(f"M = {scale}: the least chance of X", wins.min()),
            Value(
                "s that gives X an even chance at turnover 2",
                f"{even:.2g}" if even > 0 else "over 0.5",
            ),
        ]
    stable = jg.sweep(model(scale), axes, measure=jg.Stability()).leading_eigenvalue < 0
    only = bool((stable == (stable.equilibrium == "X")).all())
    return Report(figure, [Value("X alone is the only stable state everywhere", only), *values])
