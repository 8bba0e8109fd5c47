"""The interior point's eigenvalues as the second growth rate rises."""

import jaxgame as jg
from experiments.papers.density_games import CYCLING
from experiments.report import Report, Value, panels


def main(quick):
    diagram = jg.bifurcations(CYCLING, "r2", (1, 5), x0=[2, 0.4], cycles=not quick)
    points = {point.kind: point for point in diagram.points}
    branch = diagram.branches[0]
    figure, (left, right) = panels(1, 2, figsize=(10.5, 3.8))
    left.plot(branch.values, branch.eigenvalues.real, "C0", label=["real part", "_"])
    left.plot(branch.values, branch.eigenvalues.imag, "C1--", label=["imaginary part", "_"])
    left.axhline(0, color="grey", lw=0.6)
    left.set(xlabel="r2", ylabel="eigenvalues")
    left.legend(frameon=False)
    jg.plot.bifurcation_diagram(diagram, right)
    values = [
        Value("complex from r2", points["node_focus"].value, "2.01"),
        Value("Hopf point", points["hopf"].value, "4.46"),
        Value("it is supercritical", points["hopf"].l1 < 0, "yes"),
    ]
    return Report(figure, values)
