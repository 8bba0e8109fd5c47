"""Hawks win, and the population shrinks. The nullcline of n is the resting size against q."""

import jaxgame as jg
from experiments.papers.fertility import draw
from experiments.report import Report, Value, one_legend, panels


def main(quick):
    game = jg.HawkDove(benefit=10, danger=0.8, breeding_survival=0.7)
    figure, axes = panels(1, 3)
    q, n = draw(game, [0.2, 20], axes)
    one_legend(figure)
    return Report(figure, [Value("final q", q[-1], "1"), Value("final n", n[-1], "1,400")])
