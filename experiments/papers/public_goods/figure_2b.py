"""The interior point against r where birth exceeds death: it is stable wherever it exists."""

import jaxgame as jg
from experiments.papers.public_goods import game, values_of
from experiments.report import Report, Value


def main(quick):
    diagram = jg.bifurcations(game(d=0.8), "r", (1.9, 7.5), x0=[0.1, 0.7], cycles=False)
    enters, leaves = values_of(diagram, "transcritical")
    values = [
        Value("the interior point enters at r", enters, "2.546"),
        Value("it leaves at", leaves, "7.098"),
        Value("Hopf points", len(values_of(diagram, "hopf")), "0"),
    ]
    return Report(jg.plot.bifurcation_diagram(diagram).figure, values)
