"""The orders that the two capacities and the two coexisting densities can take."""

import numpy as np

import jaxgame as jg
from experiments.papers.competition import COEXISTENCE, game
from experiments.report import Report, Value, panels


def main(quick):
    payoff = np.random.default_rng(0).uniform(0.05, 2, (4000 if quick else 400_000, 2, 2))
    ds = jg.sweep(game(COEXISTENCE, 2000), {"payoff": payoff}, measure=jg.Stability())
    coexist = ds.leading_eigenvalue.sel(equilibrium="X+Y").values < 0
    x, y, both = (ds.equilibrium_x.sel(equilibrium=f).values[coexist] for f in ("X", "Y", "X+Y"))
    sizes, names = np.column_stack([x[:, 0], y[:, 1], both]), np.array(["Kx", "Ky", "x*", "y*"])
    orders, counts = np.unique(np.argsort(-sizes), axis=0, return_counts=True)
    figure, ax = panels(1, 1)
    ax.barh([" > ".join(names[order]) for order in orders], counts / counts.sum())
    ax.set_xlabel("share of coexistence games")

    larger, b_above_a = both.sum(1) > x[:, 0], payoff[coexist, 0, 1] > payoff[coexist, 0, 0]
    values = [
        Value("orders found", len(orders), "6"),
        Value("x* + y* > Kx exactly when b > a", (larger == b_above_a).all(), "no", ("H2", "yes")),
        Value("b > a in every coexistence game", b_above_a.all(), "yes", ("H2", "no")),
    ]
    return Report(figure, values, "payoffs uniform on (0.05, 2)")
