"""In a snowdrift game defectors are so few that chance favours cooperators (main text)."""

import numpy as np

import jaxgame as jg
from experiments.papers.competition import game
from experiments.report import Report, Value


def main(quick):
    benefit, cost, least = 1.5, 1, 0.05
    model = game([[benefit - cost / 2, benefit - cost], [benefit, least]], 2000)
    (point,) = jg.equilibria(model, faces="interior")
    sample = jg.sample(model, np.round(point.x), 1000, runs=40 if quick else 400)
    ax = jg.plot.runs(sample, states="Y")
    ax.set_ylabel("defectors")
    lost = (sample.x[:, -1] == 0).mean(0)
    values = [
        Value("cooperators at coexistence", point.x[0], "964"),
        Value("defectors", point.x[1], "18"),
        Value("chance favours cooperators", lost[1] > lost[0], "yes"),
        Value("share of runs that lose defectors by t = 1000", lost[1]),
    ]
    return Report(ax.figure, values)
