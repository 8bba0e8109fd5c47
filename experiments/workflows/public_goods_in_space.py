"""Public goods in space, after Wakano, Nowak and Hauert (2009), with parameters of ours. Left of
the Hopf line a well-mixed population dies out, but it lives on in patterns if defectors diffuse
fast enough. The strip shows the cooperators at the end of the runs with r = 2.25.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

cells = 128


def goods(r, D):
    return jg.Spatial(jg.PublicGoods(8, r, 1, 1.2), [1, D], (cells, cells), spacing=3)


# Random densities, in blocks large enough for some to outlast the first collapse.
blocks = np.random.default_rng(0).uniform(0, 0.1, (cells // 8, cells // 8, 2))
start = np.kron(blocks, np.ones((8, 8, 1)))
axes = {"r": np.linspace(2.05, 2.55, 11), "D": np.geomspace(1, 32, 11)}
ds = jg.sweep(goods, axes, x0=start, measure=jg.Pattern(3000, rtol=1e-4))
curves = jg.boundaries(goods, {"r": (2, 2.6), "D": (0.7, 45)}, kinds=["turing", "hopf"])

plt.style.use("jaxgame.plot.journal")
figure, (top, strip) = plt.subplots(2, figsize=(6.9, 4.6), height_ratios=[5, 2.2])
labels = {"r": "multiplication factor $r$", "D": "defectors' diffusion $D$"}
jg.plot.phase_diagram(ds, top, by="outcome", boundaries=curves, labels=labels)
some = ds.sel(r=2.25, method="nearest").isel(D=slice(None, None, 2))
jg.plot.snapshots(some, strip, spacing=3, labels={"D": "$D$"})
figure.savefig("public_goods_in_space.png")
