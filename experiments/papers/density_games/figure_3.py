"""Equal payoffs give a line of equilibria, and nearly equal ones a slow manifold."""

import jaxgame as jg
from experiments.report import Report, Value, one_legend, panels


def main(quick):
    neutral = jg.DensityGame([[10, 10], [10, 10]], growth=[50, 1])
    nearly = neutral.with_parameters({"a": 9.9})
    starts = [[0.5, 4], [0.5, 0.5], [11, 8]]
    figure, axes = panels(1, 2)
    for ax, game, title in zip(axes, (neutral, nearly), ("a = 10", "a = 9.9"), strict=True):
        jg.plot.portrait(game, ax, x0=starts, t1=200, legend=False).set_title(title)
    one_legend(figure)

    (line,) = [point for point in jg.equilibria(neutral) if point.kind == "line"]
    totals = line.points.sum(1)
    end = jg.simulate(nearly, starts[0], 1e6).x[-1]
    values = [
        Value("(a) least x1 + x2 on the line of equilibria", totals.min(), "10"),
        Value("(a) greatest", totals.max(), "10"),
        Value("(b) x1 at t = 1e6", end[0], "0"),
        Value("(b) x2", end[1], "10"),
    ]
    return Report(figure, values, "the starts")
