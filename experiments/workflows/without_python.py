"""Two shipped specs, a game in named parameters and a pair of equations, run by the command."""

import shutil
import subprocess
import sysconfig

import matplotlib.pyplot as plt
import xarray as xr

import jaxgame as jg

jaxgame = shutil.which("jaxgame", path=sysconfig.get_path("scripts")) or "jaxgame"
figure, axes = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
for spec, ax in zip(["donation-game", "predator-prey"], axes, strict=True):
    subprocess.run([jaxgame, "sweep", spec, "--out", f"{spec}.zarr"], check=True)
    ds = xr.open_zarr(f"{spec}.zarr", chunks=None)
    jg.plot.phase_diagram(ds, ax)
figure.savefig("without_python.png")

model = jg.Model.from_recipe(ds.attrs["recipe"])  # The store gives its model back.
print(model.text)
