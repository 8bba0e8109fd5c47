"""Where the mixed state, pure Hawk or both are stable at ecological equilibrium (theorem 2)."""

import numpy as np

import jaxgame as jg
from experiments.report import Report, Value


def main(quick):
    game = jg.HawkDove(benefit=10, danger=0.5, background=0.1, reduced=True)
    centres = (np.arange(n := 40 if quick else 500) + 0.5) / n
    axes = {"d": 0.82 * centres, "b": 0.6 + 0.4 * centres}  # Even pure Hawks nearly all persist.
    ds = jg.sweep(game, axes, measure=jg.Stability())
    ax = jg.plot.phase_diagram(ds, labels={"q=1": "pure Hawk", "q": "mixed"})

    d, b, ratio = ds.d, ds.b, 1 + 2 * 0.1 / 10
    only_mixed = ratio > b + (1 - b) / d
    both = ~only_mixed & (2 * np.sqrt(b * (1 - b) / d) < ratio) & (ratio < 2 * b)
    stable = ds.leading_eigenvalue < 0
    mixed, hawks = stable.sel(equilibrium="q"), stable.sel(equilibrium="q=1")
    wrong = (mixed != (only_mixed | both)) | (hawks == only_mixed)
    value = Value("grid points that break the theorem, as corrected (A2)", wrong.sum(), "0")
    return Report(ax.figure, [value], "W and W_b of figure 3")
