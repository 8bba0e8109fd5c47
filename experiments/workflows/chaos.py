"""How common is chaos? Four competitors, with the parameters of Vano and others (2006)."""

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

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
jg.plot.orbit_diagram(ds, top).set(xlabel="", ylabel="maxima of x1")
jg.plot.heatmap(ds, "lyapunov", bottom)
top.set_title(f"At s = 1 with 1% noise, {share:.0%} keep an exponent above 0.005")
figure.savefig("chaos.png")
