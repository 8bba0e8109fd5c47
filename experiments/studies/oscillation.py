"""Which two-strategy density games can oscillate, and which payoff moves the boundary most.

Only games with a < c and d < b can. Swapping the types' names covers the other half, so each
game is searched for a Hopf point with r1 = 1 and r2 from 1/100 to 100.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import jaxgame as jg
from experiments.report import Report, Value, panels

GAME = jg.DensityGame([[0.8, 10], [1, 9]], growth=[1, 1])


def boundary(payoff):
    """The logarithm of r2 at the Hopf point, or NaN."""
    game = GAME.with_parameters({"payoff": payoff})
    return jnp.log(jg.threshold(game, "r2", (0.01, 100), faces="interior"))


@plt.style.context("jaxgame.plot.journal")
def main(quick):
    count, n = (128, 8) if quick else (20_000, 100)
    (a, c), (d, b) = np.sort(10 ** np.random.default_rng(0).uniform(-1, 1, (2, 2, count)), axis=1)
    random = np.stack([a, b, c, d], -1).reshape(-1, 2, 2)
    ratio = (np.arange(n) + 0.5) / n
    grid = np.array([[[across, 10], [1, 10 * up]] for up in ratio for across in ratio])
    payoff = np.concatenate([random, grid])
    value, slope = jax.lax.map(jax.value_and_grad(boundary), payoff, batch_size=64)
    found = np.isfinite(value[:count])
    elasticity = np.asarray(slope * payoff)[:count][found].reshape(-1, 4)
    # Rename the types so that the second is the faster: a, b, c, d then mean the same in all.
    elasticity = np.where(value[:count][found][:, None] > 0, elasticity, -elasticity[:, ::-1])
    need = np.exp(np.abs(value[:count][found]))  # The faster type's rate over the slower's.

    figure, (left, middle, right) = panels(1, 3, figsize=(6.9, 2.5), width_ratios=[5, 4, 4])
    hopf = xr.DataArray(np.exp(value[count:]).reshape(n, n).T, {"a": ratio, "d": ratio}, name="r")
    labels = {"a": "$a / c$", "d": "$d / b$", "r": "$r_2 / r_1$ at the Hopf point"}
    labels["no value"] = "no Hopf point up to 100"
    looks = {"labels": labels, "colors": {"no value": "0.9"}, "title": "$b = 10 c$"}
    jg.plot.heatmap(hopf, ax=left, log=True, **looks)
    # These two show numbers of this script's own, so they are plain matplotlib.
    middle.loglog((b / c)[found], need, ".", ms=1.5, rasterized=True)
    middle.set(xlabel="$b / c$", ylabel="least ratio of growth rates", title="random games")
    right.boxplot(elasticity, tick_labels=[f"${k}$" for k in "abcd"], showfliers=False)
    right.axhline(0, color="grey", lw=0.6)
    right.set(xlabel="payoff", ylabel="elasticity of the Hopf point", title="type 2 the faster")

    strongest = np.bincount(np.abs(elasticity).argmax(1), minlength=4) / len(elasticity)
    delta = a * d - b * c
    critical = -(d - b) * (delta + (a - c) * (b - a)) / ((a - c) * (delta + (d - b) * (c - d)))
    values = [
        Value("random coexistence games", count),
        Value("share with a Hopf point", found.mean()),
        Value(
            "games where the closed form says otherwise",
            (found != ((critical > 0.01) & (critical < 100))).sum(),
        ),
        Value("least ratio of growth rates at one", need.min()),
        Value("median ratio", np.median(need)),
        *(
            Value(f"share where {k} moves it most", s)
            for k, s in zip("abcd", strongest, strict=True)
        ),
    ]
    return Report(figure, values)
