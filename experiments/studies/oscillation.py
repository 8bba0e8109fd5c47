"""Which two-strategy density games can oscillate, and which payoff moves the boundary most.

Only games with a < c and d < b can. Swapping the types' names covers the other half, so each
game is searched for a Hopf point with r1 = 1 and r2 from 1/100 to 100.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgame as jg
from experiments.report import Report, Value, panels

GAME = jg.DensityGame([[0.8, 10], [1, 9]], growth=[1, 1])


def boundary(payoff):
    """The logarithm of r2 at the Hopf point, or NaN."""
    game = GAME.with_parameters({"payoff": payoff})
    return jnp.log(jg.threshold(game, "r2", (0.01, 100), faces="interior"))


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

    figure, (left, middle, right) = panels(1, 3, figsize=(13, 3.8))
    image = left.pcolormesh(ratio, ratio, np.exp(value[count:]).reshape(n, n), norm="log")
    figure.colorbar(image, label="r2 / r1 at the Hopf point")
    left.set(xlabel="a / c", ylabel="d / b", title="b = 10 c (white: no Hopf point)")
    middle.loglog((b / c)[found], need, ".", ms=2, rasterized=True)
    middle.set(xlabel="b / c", ylabel="least ratio of growth rates", title="random games")
    right.boxplot(elasticity, tick_labels=list("abcd"), showfliers=False)
    right.axhline(0, color="grey", lw=0.6)
    right.set(ylabel="d ln r2* / d ln payoff", title="random games, with type 2 the faster")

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
