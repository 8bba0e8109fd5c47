"""Four competitors pass from rest through cycles to chaos as their competition is scaled up. Each
dot is a maximum of the first species, and the Lyapunov exponent below is positive where they smear.
At s = 1 the parameters are those of Vano and others (2006).
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

r = np.array([1, 0.72, 1.53, 1.27])
a = np.array([[0, 1.09, 1.52, 0], [0, 0, 0.44, 1.36], [2.33, 0, 0, 0.47], [1.21, 0.51, 0.35, 0]])


def community(s=1.0, noise=0.0):
    return jg.LotkaVolterra(r, r[:, None] * (np.eye(4) + s * a * (1 + noise)))


start = [0.3, 0.4, 0.2, 0.3]
measures = [jg.Orbit(10_000), jg.Lyapunov(10_000)]
ds = jg.sweep(community, {"s": np.linspace(0.8, 1.1, 600)}, x0=start, measure=measures)
noise = np.random.default_rng(0).normal(0, 0.01, (100_000, 4, 4))
near = jg.sweep(community, {"noise": noise}, x0=start, measure=jg.Lyapunov(3000))
share = float((near.lyapunov > 0.005).mean())

plt.style.use("jaxgame.plot.journal")
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(3.35, 3.9))
title = f"{share:.0%} of games near $s = 1$ pass 0.005"
jg.plot.orbit_diagram(ds, top, labels={"s": "", "x1": "maxima of $x_1$"})
labels = {"s": "strength of competition $s$", "lyapunov": "Lyapunov exponent"}
jg.plot.heatmap(ds, "lyapunov", bottom, contours=[0], labels=labels, title=title)
figure.savefig("chaos.png")
