"""Serial transfer: who survives when a culture is diluted at fixed intervals."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

game = jg.DensityGame(payoff=[[2, 3], [4, 2.5]], growth=[1, 0.6])
transfer = jg.Event("transfer", every="interval", do=lambda t, x, p: x / p["dilution"])
culture = jg.Hybrid(game, [transfer], {"dilution": 10, "interval": 5})

axes = {"dilution": np.geomspace(1.5, 1000, 128), "interval": np.linspace(1, 12, 128)}
ds = jg.sweep(culture, axes, x0=[0.5, 0.5])
run = jg.simulate(culture, [0.5, 0.5], 100, ts=np.linspace(0, 100, 2001))

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
jg.plot.phase_diagram(ds, left)
jg.plot.trajectory(run, right, log=True).set_title("tenfold, every 5")
figure.savefig("serial_transfer.png")
