"""Who survives when a culture of two types is diluted at fixed intervals. Harsher or more frequent
dilution mostly loses the slower type, and then both. The run on the right is diluted tenfold every
five units of time.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

game = jg.DensityGame(payoff=[[2, 3], [4, 2.5]], growth=[1, 0.6])
transfer = jg.Event("transfer", every="interval", do=lambda t, x, p: x / p["dilution"])
culture = jg.Hybrid(game, [transfer], {"dilution": 10, "interval": 5})

axes = {"dilution": np.geomspace(1.5, 1000, 128), "interval": np.linspace(1, 12, 128)}
ds = jg.sweep(culture, axes, x0=[0.5, 0.5])
run = jg.simulate(culture, [0.5, 0.5], 100, ts=np.linspace(0, 100, 2001))

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 3.1))
labels = {"x1": "fast", "x2": "slow", "dilution": "factor of dilution", "state": "density"}
labels["interval"] = "time between transfers"
jg.plot.phase_diagram(ds, left, labels=labels, annotate=True)
jg.plot.trajectory(run, right, log=True, labels=labels, legend="inside")
figure.savefig("serial_transfer.png")
