"""Where the alternative model cycles, in the plane of its two birth rates."""

import numpy as np

import jaxgame as jg
from experiments.papers.density_games import CYCLING
from experiments.report import Report, Value


def main(quick):
    game = jg.BirthRateGame(CYCLING.payoff, birth=[1.2, 5])
    n = 40 if quick else 500
    axes = {"beta1": np.linspace(1.01, 1.35, n), "beta2": np.linspace(1.01, 12, n)}
    ds = jg.sweep(game, axes, measure=jg.Stability())
    ax = jg.plot.phase_diagram(ds)
    ax.set_title("Where nothing is stable, the game cycles")
    interior = ds.equilibrium_x.sel(equilibrium="x1+x2")
    same = np.allclose(interior, jg.equilibria(CYCLING, faces="interior")[0].x)
    values = [
        Value("the interior point is the density game's", same, "yes"),
        Value(
            "it is unstable for some birth rates", bool((ds.stable_equilibria == 0).any()), "yes"
        ),
    ]
    return Report(ax.figure, values, "the payoffs of figure 4")
