"""The game between parental and resistant lung cancer cells, in each of four conditions.

    python experiments/fitting/game_assay.py kaznatcheev_nsclc.csv

The data are those of Kaznatcheev, Peacock, Basanta, Marusyk and Scott, Nat. Ecol. Evol. 3 (2019),
with the columns well, alectinib, fibroblasts, seeded_parental, hour, parental and resistant.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

game = jg.ODE(
    lambda t, x, p: x * (p["A"] @ x) / x.sum(),
    ["parental", "resistant"],
    {"A": np.eye(2) / 100},
    population=True,
)
mixed = ["seeded_parental > 0", "seeded_parental < 1", "hour <= 116"]
fits = jg.fit(
    game, sys.argv[1], by=["alectinib", "fibroblasts"], where=mixed, loss="log_squares", starts=8
)
print(fits)

figure, ax = plt.subplots(layout="constrained")
for (drug, fibroblasts), fit in fits.items():
    wells = fit.bootstrap(200, resample="series")
    print(drug, fibroblasts, "errors over the table's:", (wells.std() / fit.table.std_error).values)
    # Each type's advantage when it is rare. Both are positive where the two coexist.
    resistant, parental = wells["A[1,0]"] - wells["A[0,0]"], wells["A[0,1]"] - wells["A[1,1]"]
    ax.plot(resistant, parental, ".", label=f"alectinib {drug}, fibroblasts {fibroblasts}")
ax.axhline(0, color="grey", linewidth=0.8)
ax.axvline(0, color="grey", linewidth=0.8)
ax.set_xlabel("advantage of rare resistant cells, per hour")
ax.set_ylabel("advantage of rare parental cells, per hour")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
figure.savefig("game_assay.png")
