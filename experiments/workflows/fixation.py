"""One mutant's exact chance to take over a Moran process, after Traulsen, Nowak and Pacheco (2006).
Under weak selection it is the neutral 1/N. Under strong selection the mutant's advantage when rare
decides, and the size of the population hardly matters.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

moran = jg.Moran([[1, 4], [2, 3]], size=100, selection=0.5, states=["mutant", "resident"])
axes = {"N": np.arange(4, 200, 4), "beta": np.geomspace(0.001, 10, 48)}
ds = jg.sweep(moran, axes, measure=jg.Fixation())

plt.style.use("jaxgame.plot.journal")
jg.plot.fixation(ds, log=True, labels={"mutant": "one mutant"}).figure.savefig("fixation.png")
