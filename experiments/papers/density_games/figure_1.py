"""Three classic games with equal growth rates: the line to the interior point is invariant."""

import numpy as np

import jaxgame as jg
from experiments.papers.density_games import CLASSICS
from experiments.report import Report, Value, one_legend, panels


def main(quick, growth=(1, 1), published="yes"):
    figure, axes = panels(1, 3)
    values = []
    for ax, (name, payoff) in zip(axes, CLASSICS.items(), strict=True):
        game = jg.DensityGame(payoff, growth)
        interior = [point.x for point in jg.equilibria(game, faces="interior")]
        starts = [0.1 * x for x in interior] or [1, 0.1]
        jg.plot.portrait(game, ax, x0=starts, t1=20, legend=False).set_title(name)
        for x in interior:
            ax.axline((0, 0), x, color="black", ls=":", label="line through the interior")
            rates = [game.per_capita(0, part * x) for part in (0.1, 0.5, 2)]
            invariant = np.ptp(rates, axis=1).max() < 1e-9
            values.append(Value(f"{name}: the line is invariant", invariant, published))
    one_legend(figure)
    return Report(figure, values, "the stag hunt; the other matrices are the term paper's")
