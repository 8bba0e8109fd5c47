"""Hawks spread while the population grows, and nearly vanish once it is crowded."""

import jaxgame as jg
from experiments.papers.fertility import draw
from experiments.report import Report, Value, one_legend, panels


def main(quick):
    game = jg.HawkDove(benefit=5, danger=0.8, breeding_survival=0.99)
    figure, axes = panels(1, 3)
    q, n = draw(game, [0.2, 20], axes, t1=3000)
    one_legend(figure)
    # No population could live at the barrier, so only the reduced model has it.
    reduced = jg.HawkDove(benefit=5, danger=0.8, breeding_survival=0.99, reduced=True)
    _, barrier = jg.equilibria(reduced, faces="interior")
    values = [
        Value("Hawks rise at first", q.max() > 2 * q[0], "yes"),
        Value("final q", q[-1], "0.0126", truncated=True),
        Value("final n", n[-1], "9,959", truncated=True),
        Value("invasion barrier", barrier.x[0], "0.9974", truncated=True),
    ]
    return Report(figure, values)
