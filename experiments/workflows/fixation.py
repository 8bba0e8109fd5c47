"""One mutant's chance to take over a Moran process, after Traulsen, Nowak and Pacheco (2006)."""

import numpy as np

import jaxgame as jg

moran = jg.Moran([[1, 4], [2, 3]], size=100, selection=0.5, states=["mutant", "resident"])
axes = {"N": np.arange(4, 200, 4), "beta": np.geomspace(0.001, 10, 48)}
ds = jg.sweep(moran, axes, measure=jg.Fixation())
jg.plot.fixation(ds, log=True).figure.savefig("fixation.png")
