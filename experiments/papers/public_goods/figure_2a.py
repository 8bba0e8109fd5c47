"""The interior point against r where death exceeds birth, and a portrait of each regime."""

import matplotlib.pyplot as plt

import jaxgame as jg
from experiments.papers.public_goods import game, values_of
from experiments.report import Report, Value, one_legend


def main(quick):
    diagram = jg.bifurcations(game(), "r", (1.9, 7.5), x0=[0.4, 0.7], cycles=not quick)
    figure, axes = plt.subplot_mosaic("AAA;BCD;EFG", figsize=(12.5, 10), layout="constrained")
    jg.plot.bifurcation_diagram(diagram, axes.pop("A"), legend=False)
    for ax, r in zip(axes.values(), (2.04, 2.12, 2.3, 3, 5, 7), strict=True):
        jg.plot.portrait(game(r=r), ax, cycles=not quick, legend=False).set_title(f"r = {r}")
    one_legend(figure)

    enters, leaves = values_of(diagram, "transcritical")
    focus, node = values_of(diagram, "node_focus")
    (hopf,) = values_of(diagram, "hopf")
    values = [
        Value("the interior point enters at r", enters, "2.077"),
        Value("a focus from", focus, "2.166"),
        Value("Hopf point", hopf, "2.366"),
        Value("a node from", node, "3.52"),
        Value("it leaves at", leaves, "6.530"),
    ]
    return Report(figure, values, "r in the portraits")
