"""Defectors alone and cooperators alone, against the death rate."""

import jaxgame as jg
from experiments.papers.public_goods import values_of
from experiments.report import Report, Value, panels


def main(quick):
    game = jg.PublicGoods(group_size=8, multiplier=4, birth=1, death=0.5)
    figure, axes = panels(1, 2, figsize=(11, 3.8))
    diagrams = {}
    for ax, state in zip(axes, ("defectors", "cooperators"), strict=True):
        diagrams[state] = jg.bifurcations(game, "d", (0.05, 3), faces=[[state]], cycles=False)
        jg.plot.bifurcation_diagram(diagrams[state], ax, state=state, legend=ax is axes[1])
    (last,) = [p.value for p in diagrams["defectors"].points if not p.x.any()][:1]
    (fold,) = values_of(diagrams["cooperators"], "fold")
    formula = 7 / 8 * 4 * (4 / (8 * 3)) ** (1 / 7)
    values = [
        Value("defectors alone die out at d", last, "1"),
        Value("cooperators alone at d (the paper's formula)", fold, f"{formula:.6f}"),
    ]
    return Report(figure, values)
