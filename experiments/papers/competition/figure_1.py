"""Stochastic runs over the deterministic path, for the three kinds of game and two starts."""

import jaxgame as jg
from experiments.papers.competition import COEXISTENCE, DOMINANCE, capacities, game
from experiments.report import Report, Value, panels

GAMES = {
    "dominance": DOMINANCE,
    "coexistence": COEXISTENCE,
    "coordination": [[1, 0.25], [0.75, 0.5]],
}


def main(quick):
    figure, axes = panels(2, 3, sharex=True, sharey="row")
    for column, (name, payoff) in zip(axes.T, GAMES.items(), strict=True):
        for ax, start in zip(column, ([10, 90], [1000, 1000]), strict=True):
            runs = jg.sample(game(payoff, 2000), start, 100, runs=3)
            legend = "right" if ax is axes[0, -1] else False
            jg.plot.runs(runs, ax, title=f"{name}, from {tuple(start)}", legend=legend)

    (mixed,) = jg.equilibria(game(COEXISTENCE, 2000), faces="interior")
    (replicator,) = jg.equilibria(jg.Replicator(COEXISTENCE), faces="interior")
    x, y = capacities(game(DOMINANCE, 2000))
    values = [
        Value("capacity of X", x, "1000"),
        Value("capacity of Y under dominance", y, "250"),
        Value("capacity of Y under coexistence", capacities(game(COEXISTENCE, 2000))[1], "500"),
        Value("share of X at coexistence", mixed.x[0] / mixed.x.sum(), "10/13"),
        Value("its share in the replicator equation", replicator.x[0], "1/2"),
    ]
    return Report(figure, values, "the matrices")
