"""Small populations: three runs, and the chance of extinction over time for several scales."""

import numpy as np

import jaxgame as jg
from experiments.papers.competition import DOMINANCE, capacities, game
from experiments.report import Report, Value, panels


def main(quick):
    model, start, runs = game(DOMINANCE, 1000, death=0.5), [1, 9], 2000 if quick else 100_000
    figure, (left, right) = panels(1, 2, figsize=(11, 3.8))
    jg.plot.runs(jg.sample(model, start, 200, runs=3, ts=np.arange(201), seed=3), left)
    extinct = {}
    for scale in (100, 300, 1000, 3000):
        sample = jg.sample(
            model.with_parameters({"M": scale}), start, 100, runs=runs, ts=range(101)
        )
        extinct[scale] = (sample.x.sum(-1) == 0).mean(0)
        right.plot(sample.t, extinct[scale], label=f"M = {scale}")
    right.set(xlabel="t", ylabel="chance that all are dead", title=f"{runs:,} runs each")
    right.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))

    exact = jg.distribution(model, start, 100, atol=1e-6)
    chance = exact.probability[exact.counts.sum(1) == 0].sum()
    error = np.sqrt(chance * (1 - chance) / runs)
    x, y = capacities(model)
    values = [
        Value("capacity of X", x, "100"),
        Value("capacity of Y", y, "25"),
        Value("extinct by t = 100 at M = 1000, from the runs", extinct[1000][-1]),
        Value("the same from the master equation", chance),
        Value("they are within 4 standard errors", abs(extinct[1000][-1] - chance) < 4 * error),
    ]
    return Report(figure, values, "the matrix and the other scales")
