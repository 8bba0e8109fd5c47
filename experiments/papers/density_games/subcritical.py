"""A game whose Hopf point is subcritical, so that a stable cycle surrounds a stable point."""

import numpy as np

import jaxgame as jg
from experiments.report import Report, Value, panels


def main(quick):
    game = jg.DensityGame([[0.2, 10], [0.4, 5]], growth=[1, 6])
    diagram = jg.bifurcations(game, "r2", (5.5, 6.5), x0=[0.6, 0.03], cycles=not quick)
    (hopf,) = [point for point in diagram.points if point.kind == "hopf"]
    n = 12 if quick else 200
    starts = {"x0[0]": np.linspace(0.3, 1.2, n), "x0[1]": np.geomspace(0.002, 0.5, n)}
    ds = jg.sweep(game, starts)
    figure, (left, right) = panels(2, 1, figsize=(9.5, 7))
    jg.plot.bifurcation_diagram(diagram, left)
    jg.plot.basins(ds, right).set_title("r2 = 6")
    both = {jg.Outcome.EQUILIBRIUM, jg.Outcome.CYCLE} <= set(np.unique(ds.outcome))
    values = [
        Value("the Hopf point is supercritical", hopf.l1 < 0, "yes", erratum=("D1", "no")),
        Value("it lies at r2", hopf.value),
        Value("at r2 = 6 some starts settle and others cycle", both),
    ]
    return Report(figure, values, "the game, [[0.2, 10], [0.4, 5]]")
