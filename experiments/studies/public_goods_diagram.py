"""The public goods game over (r, d): what one start reaches, under every boundary curve.

Beside the Hopf curve and the fold, that start dies out although a living state is stable.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg
from experiments.report import Report, Value


@plt.style.context("jaxgame.plot.journal")
def main(quick):
    game = jg.PublicGoods(group_size=8, multiplier=3, birth=1, death=1.2)
    spans, n = {"r": (1.2, 7.8), "d": (0.1, 4)}, 16 if quick else 400
    axes = {name: np.linspace(*span, n) for name, span in spans.items()}
    with warnings.catch_warnings(action="ignore"):  # Unresolved points are counted below.
        ds = jg.sweep(game, axes, x0=[0.3, 0.1], measure=[jg.Attractor(), jg.Stability()])
    found = jg.boundaries(game, spans, lines=1 if quick else 3)
    ax = jg.plot.phase_diagram(ds, boundaries=found, title="$N = 8$, $b = 1$, from (0.3, 0.1)")

    living = (ds.leading_eigenvalue.drop_sel(equilibrium="empty") < 0).any("equilibrium")
    dead = ds.outcome == jg.Outcome.EXTINCT
    kinds = sorted({curve.kind for curve in found.curves})
    values = [
        Value("kinds of curve", ", ".join(kinds)),
        *(
            Value(f"{p.kind} point (r, d)", "{r:.5g}, {d:.5g}".format(**p.values))
            for p in found.points
        ),
        Value("grid points", n * n),
        Value("of them on a cycle", (ds.outcome == jg.Outcome.CYCLE).sum()),
        Value("extinct", dead.sum()),
        Value("extinct although a living state is stable", (dead & living).sum()),
        Value("unresolved", (ds.outcome == jg.Outcome.UNRESOLVED).sum()),
    ]
    return Report(ax.figure, values)
