"""A plate of growth curves: each well waits for a lag, and then grows logistically."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgame as jg

# Make the plate reader's file. A drug slows growth across the plate, and starvation delays it down.
hours, rng = np.arange(0, 24.1, 0.5), np.random.default_rng(0)
wells = [f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13)]
r, lag = np.tile(np.linspace(0.9, 0.4, 12), 8), np.repeat(np.linspace(2, 9, 8), 12)
od = 1 / (1 + 99 * np.exp(-r[:, None] * np.maximum(hours - lag[:, None], 0)))
od += rng.normal(0, 0.01, od.shape)  # The blank is subtracted, so early values may be negative.
pd.DataFrame(od.round(3), pd.Index(wells, name="well"), hours).to_csv("plate.csv")

growth = jg.Equations("OD' = r * OD * (1 - OD / K) * (t > lag)", {"r": 1, "K": 1, "lag": 1})
fits = jg.fit(growth, "plate.csv", by="well", x0=[0.01], starts=16)
print(fits.table.head(6))
fits.to_pandas().to_csv("rates_and_lags.csv")

plt.style.use("jaxgame.plot.journal")
jg.plot.fit(fits)[0, 0].figure.savefig("plate.png")
