"""S. Gauthameshwar's term paper: replicator and density portraits side by side, as c varies.

To move c with a slider, run `python -m experiments.papers.density_games.term_paper`.
"""

import matplotlib.pyplot as plt

import jaxgame as jg
from experiments.papers.density_games import CLASSICS
from experiments.report import Report, Value, one_legend, panels

GAMES = {"c = 1": [[2, 1], [1, 2]], "c = 4": [[2, 1], [4, 2]], "Hawk-Dove": CLASSICS["Hawk-Dove"]}


def stable_shares(model):
    return sorted(round(p.x[0] / p.x.sum(), 9) for p in jg.equilibria(model) if p.stable)


def main(quick):
    figure, axes = panels(2, 3)
    values = []
    for column, (name, payoff) in zip(axes.T, GAMES.items(), strict=True):
        models = jg.Replicator(payoff), jg.DensityGame(payoff, growth=1)
        for ax, model in zip(column, models, strict=True):
            jg.plot.portrait(model, ax, legend=False).set_title(f"{type(model).__name__}, {name}")
        same = stable_shares(models[0]) == stable_shares(models[1])
        values.append(Value(f"{name}: both have the same stable frequencies", same, "yes"))
    one_legend(figure)
    (pure,) = jg.equilibria(jg.DensityGame(GAMES["c = 4"], growth=1), faces=[["x2"]])
    values.append(Value("c = 4: type 2 alone rests at", pure.x[1], "4", erratum=("D2", "2")))
    return Report(figure, values, "the two values of c")


if __name__ == "__main__":
    jg.plot.explore(jg.DensityGame(GAMES["c = 4"], 1), {"c": (0.01, 5)}, x0=[1, 0.1], t1=20)
    plt.show()
