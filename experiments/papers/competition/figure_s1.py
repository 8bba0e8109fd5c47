"""Three types in a cycle: the deterministic path spirals in, while a run keeps oscillating."""

import numpy as np

import jaxgame as jg
from experiments.report import Report, Value, panels


def main(quick):
    payoff = [[1, 2, 0.75], [0.75, 1, 2], [2, 0.75, 1]]
    model = jg.CompetitionGame(payoff, birth=0.6, death=0.1, scale=10_000, states=("X", "Y", "Z"))
    start, ts = [90, 10, 10], np.arange(1001)
    sample = jg.sample(model, start, 1000, runs=1, ts=ts)
    figure, ax = panels(1, 1, figsize=(10, 4))
    jg.plot.runs(sample, ax)
    late = [np.ptp(x[800:, 0]) for x in (jg.simulate(model, start, 1000, ts=ts).x, sample.x[0])]
    values = [
        Value("the path settles: X moves by under 1 after t = 800", late[0] < 1, "yes"),
        Value("the run does not: X moves by over 300", late[1] > 300, "yes"),
    ]
    return Report(figure, values, "the matrix")
