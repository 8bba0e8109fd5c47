"""The starting size decides between pure Hawk and the mixed state."""

import jaxgame as jg
from experiments.papers.fertility import draw
from experiments.report import Report, Value, one_legend, panels


def main(quick):
    game = jg.HawkDove(benefit=10, danger=0.5, breeding_survival=0.9, background=0.1)
    figure, axes = panels(2, 3)
    q_a, n_a = draw(game, [0.05, 20], axes[0])
    q_b, n_b = draw(game, [0.05, 9763], axes[1])
    one_legend(figure)
    _, barrier = jg.equilibria(game, faces="interior")
    values = [
        Value("(a) final q", q_a[-1], "1"),
        Value("(a) final n", n_a[-1], "7,843", truncated=True),
        Value("(b) final q", q_b[-1], "0.2616", erratum=("A3", "0.2522")),
        Value("(b) final n", n_b[-1], "9,734", erratum=("A3", "9,740")),
        Value("invasion barrier", barrier.x[0], "0.8709", erratum=("A3", "0.8811")),
        Value("resting size at q = 0.05", game.resting_size(0.05), "9,763", ("A4", "9,801")),
    ]
    return Report(figure, values)
