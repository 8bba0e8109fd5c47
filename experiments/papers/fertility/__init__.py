"""Argasinski and Broom, "Ecological theatre and the evolutionary game", J. Math. Biol. 67 (2013).

The paper drops digits without rounding: its 0.0126 is 0.01266, and its 9,763 is 9,763.9.
"""

import numpy as np

import jaxgame as jg


def draw(game, start, axes, t1=400):
    """Draw q and n over time, and the run among the nullclines. Returns q and n."""
    ts = np.geomspace(0.01, t1, 600)
    q, n = np.asarray(jg.simulate(game, start, t1, ts=ts).x).T
    axes[0].semilogx(ts, q, "C2")
    axes[0].set(xlabel="t", ylabel="share of Hawks, q", ylim=(0, 1.02))
    axes[1].semilogx(ts, n, "C2")
    axes[1].semilogx(ts, game.resting_size(q), "C1:", label="resting size at this q")
    axes[1].set(xlabel="t", ylabel="size, n", ylim=(0, 10_500))
    jg.plot.portrait(game, axes[2], bounds={"n": (0, 10_500)}, legend=False)
    axes[2].plot(q, n, "C2", label="the run")
    return q, n
