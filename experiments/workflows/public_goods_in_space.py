"""Public goods in space, after Wakano, Nowak and Hauert (2009). The parameters are ours."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

cells = 128


def goods(r, D):
    return jg.Spatial(jg.PublicGoods(8, r, 1, 1.2), [1, D], (cells, cells), spacing=3)


# Random densities, in blocks large enough for some to outlast the first collapse.
blocks = np.random.default_rng(0).uniform(0, 0.1, (cells // 8, cells // 8, 2))
start = np.kron(blocks, np.ones((8, 8, 1)))
axes = {"r": np.linspace(2.05, 2.55, 6), "D": np.geomspace(1, 32, 6)}
ds = jg.sweep(goods, axes, x0=start, measure=jg.Pattern(3000, rtol=1e-4))
curves = jg.boundaries(goods, {"r": (2, 2.6), "D": (0.7, 45)}, kinds=["turing", "hopf"])

figure, (top, strip) = plt.subplots(2, figsize=(10, 7), height_ratios=[5, 2], layout="constrained")
jg.plot.boundaries(curves, jg.plot.phase_diagram(ds, top))
jg.plot.snapshots(ds.sel(r=2.25, method="nearest"), strip, spacing=3)
figure.savefig("public_goods_in_space.png")
