"""The first Lyapunov coefficient at the Hopf point over (N, d), for three birth rates."""

import numpy as np
from matplotlib.colors import SymLogNorm

import jaxgame as jg
from experiments.papers.public_goods import game
from experiments.report import Report, Value, panels

MODELS = {
    "b = 0": lambda d: game(b=0, d=d),
    "b = 1 - r/N": lambda d: lambda N, r: game(N, r, 1 - r / N, d),
    "b = 1": lambda d: game(b=1, d=d),
}


def hopf_curves(model):
    """Rows of (N, l1), and the values of N where l1 changes sign."""
    spans = {"N": (4, 20), "r": (2.001, 3.9)}
    found = jg.boundaries(model, spans, kinds=["hopf"], faces="interior", lines=1)
    rows = [np.column_stack([curve.values["N"], curve.l1]) for curve in found.curves]
    rows = np.vstack([np.zeros((0, 2)), *rows])
    bautin = [p.values["N"] for p in found.points if p.kind == "bautin"]
    return rows[np.isfinite(rows[:, 1])], bautin


def main(quick):
    figure, axes = panels(1, 3, sharex=True, sharey=True)
    last_supercritical, bautin = {}, []
    for ax, (name, model) in zip(axes, MODELS.items(), strict=True):
        deaths = {"b = 0": [0.5], "b = 1": [1.2]}.get(name, []) if quick else np.arange(1, 20) / 10
        for d in deaths:
            rows, zeros = hopf_curves(model(d))
            size, l1 = rows.T
            dots = ax.scatter(
                size, d + 0 * size, 14, l1, cmap="coolwarm", norm=SymLogNorm(0.1, 1, -30, 30)
            )
            ax.plot(zeros, [d] * len(zeros), "kx")
            bautin += zeros if name == "b = 0" else []
            last_supercritical[name] = size[l1 < 0].max(initial=last_supercritical.get(name, 0))
        ax.set(title=name, xlabel="N", ylabel="d")
    figure.colorbar(dots, ax=axes, label="l1 (negative: supercritical)")
    values = [
        Value("b = 0: l1 changes sign at N, least over d", min(bautin), "8.493"),
        Value("greatest over d", max(bautin), "8.493"),
        Value("b = 1: always subcritical", last_supercritical["b = 1"] == 0, "yes"),
    ]
    if not quick:
        below = last_supercritical["b = 1 - r/N"] < 7
        values.append(Value("b = 1 - r/N: always subcritical from N = 7", below, "yes"))
    return Report(figure, values, "the ranges of N and d")
