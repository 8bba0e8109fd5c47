"""Runs from beside both pure states reach one limit cycle."""

import numpy as np

import jaxgame as jg
from experiments.papers.density_games import CYCLING
from experiments.report import Report, Value


def main(quick):
    starts = [[0.8, 0.01], [0.05, 9]]
    cycles = [jg.cycle(CYCLING, start) for start in starts]
    ax = jg.plot.portrait(CYCLING, x0=starts, t1=150, cycles=cycles[0])

    # The paper's alphas are the Jacobian's diagonal, up to these factors.
    (point,) = jg.equilibria(CYCLING, faces="interior")
    (a, b), (c, d) = CYCLING.payoff
    factors = -np.array([d - b, a - c]) * CYCLING.growth / ((a - c + d - b) * (a * d - b * c))
    alpha = np.diag(jg.jacobian(CYCLING, point.x)) / factors
    values = [
        Value("interior x1", point.x[0], "1.94"),
        Value("interior x2", point.x[1], "0.39"),
        Value("alpha 1", alpha[0], "-4.64"),
        Value("alpha 2", alpha[1], "5.2"),
        Value("both runs reach one cycle", np.allclose(*(c.x_mean for c in cycles)), "yes"),
        Value("its period", cycles[0].period),
    ]
    return Report(ax.figure, values)
