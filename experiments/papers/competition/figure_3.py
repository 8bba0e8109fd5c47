"""Chance removes one type from a coexistence game, and the other moves to its own capacity."""

import numpy as np

import jaxgame as jg
from experiments.papers.competition import COEXISTENCE, capacities, game
from experiments.report import Report, Value


def main(quick):
    model = game(COEXISTENCE, 200)
    sample = jg.sample(model, [71, 21], 600, runs=200, ts=np.arange(601))
    ax = jg.plot.runs(sample, shown=1, bands=())
    alone = (sample.x[:, :-20, 1] == 0) & (sample.x[:, :-20, 0] > 0)
    mean, capacity = sample.x[:, 20:, 0][alone].mean(), capacities(model)[0]
    values = [
        Value("share of runs that lose a type by t = 600", (sample.x[:, -1] == 0).any(1).mean()),
        Value("X then stays within 3% of its capacity", abs(mean / capacity - 1) < 0.03, "yes"),
    ]
    return Report(ax.figure, values, "all parameters")
