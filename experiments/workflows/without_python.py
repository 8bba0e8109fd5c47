"""Two shipped specs, run by the command and read back from their stores. In the donation game
(left) cooperators take over where r b exceeds the cost, which is Hamilton's rule. A predator and
its prey (right) begin to cycle when the prey's capacity is raised.
"""

import shutil
import subprocess
import sysconfig

import matplotlib.pyplot as plt
import xarray as xr

import jaxgame as jg

jaxgame = shutil.which("jaxgame", path=sysconfig.get_path("scripts")) or "jaxgame"
plt.style.use("jaxgame.plot.journal")
figure, axes = plt.subplots(1, 2, figsize=(6.9, 2.8))
labels = {"b": "benefit $b$", "r": "assortment $r$"}
labels |= {"K": "prey's capacity $K$", "d": "predators' death rate $d$"}
for spec, ax in zip(["donation-game", "predator-prey"], axes, strict=True):
    subprocess.run([jaxgame, "sweep", spec, "--out", f"{spec}.zarr"], check=True)
    ds = xr.open_zarr(f"{spec}.zarr", chunks=None)
    jg.plot.phase_diagram(ds, ax, labels=labels, annotate=True)
figure.savefig("without_python.png")

model = jg.Model.from_recipe(ds.attrs["recipe"])  # The store gives its model back.
print(model.text)
