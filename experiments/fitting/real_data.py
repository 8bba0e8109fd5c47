"""Fits of four published data sets, each beside the best loss that SciPy found for it.

The references come from LSODA at 1e-10 and bounded least squares from 10 or 20 random starts.
Run this file to fit each with five seeds: `python experiments/fitting/real_data.py FOLDER`.
The data are other people's, so are not part of the project:

- Gause, The Struggle for Existence (1934), as digitised in the R package gauseR;
- the Hudson's Bay Company's pelt records, 1900 to 1920;
- Kaznatcheev, Peacock, Basanta, Marusyk and Scott, Nat. Ecol. Evol. 3 (2019);
- Bruchovsky and others, Cancer 107 (2006), with the model of Strobl and others (2021).
"""

import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxgame as jg

FOLDER = Path(__file__).parents[3] / "shared" / "data"


def competition(r1, r2, K1, K2, c12, c21):
    return jg.LotkaVolterra([r1, r2], [[r1 / K1, r1 * c12 / K1], [r2 * c21 / K2, r2 / K2]])


def predation(t, x, p):
    hare, lynx = x
    return [hare * (p["alpha"] - p["beta"] * lynx), lynx * (p["delta"] * hare - p["gamma"])]


def assay(t, x, p):
    return p["payoff"] @ x / jnp.sum(x)


def tumour(t, x, p):
    room = 1 - jnp.sum(x)
    growth = jnp.array([room * (1 - 1.5 * p["dose"]), room * (1 - p["cost"])])
    return 0.027 * (growth - p["turnover"])


def paramecium(folder, model, loss, mixture=False):
    data = jg.read_series(folder / "gause_paramecium.csv")
    data = data.sel(series="mixture") if mixture else data
    if model == "competition":
        return {"model": competition, "data": data, "loss": loss}
    game = jg.DensityGame(np.ones((2, 2)), 1)
    return {"model": game, "data": data, "loss": loss, "bounds": {"payoff": (1, None)}}


def lynx_hare(folder, loss):
    names = ["alpha", "beta", "gamma", "delta"]
    model = jg.ODE(predation, ("hare", "lynx"), dict.fromkeys(names, 1.0), population=True)
    data = folder / "hudson_bay_lynx_hare.csv"
    return {"model": model, "data": data, "loss": loss, "free": [*names, "x0"]}


def lung(folder, alectinib, fibroblasts):
    data = jg.read_series(folder / "kaznatcheev_nsclc.csv").sel(time=slice(0, 116))
    mixed = (data.seeded_parental > 0) & (data.seeded_parental < 1)
    chosen = mixed & (data.alectinib == alectinib) & (data.fibroblasts == fibroblasts)
    model = jg.ODE(assay, ("parental", "resistant"), {"payoff": np.ones((2, 2))}, per_capita=True)
    return {"model": model, "data": data.sel(series=chosen), "loss": "log_squares"}


def psa(folder, patient):
    data = jg.read_series(folder / "bruchovsky_psa.csv").sel(series=str(patient))
    data["psa"] = data.psa / data.psa.dropna("time")[0].item()
    params = {"cost": 0.5, "turnover": 0.5, "N0": 0.5, "share": 0.01, "dose": 0}
    return {
        "model": jg.ODE(tumour, ("S", "R"), params, per_capita=True),
        "data": data,
        "columns": "psa",
        "schedule": {"dose": "on_treatment"},
        "x0": lambda m: m.params["N0"] * jnp.array([1 - m.params["share"], m.params["share"]]),
        "observe": lambda m, x: jnp.sum(x) / m.params["N0"],
        "bounds": {"cost": (0, 1), "turnover": (0, 1), "N0": (0.1, 1), "share": (1e-5, 0.25)},
    }


# name: (arguments of `jg.fit` from the folder, values fitted, SciPy's loss)
CASES = {
    "density game": (lambda f: paramecium(f, "game", "squares"), 96, 81780.92),
    "density game, logarithms": (lambda f: paramecium(f, "game", "log_squares"), 96, 4.34396),
    "density game, mixture": (lambda f: paramecium(f, "game", "squares", True), 48, 17963.04),
    "competition": (lambda f: paramecium(f, "competition", "squares"), 96, 72754.17),
    "competition, logarithms": (
        lambda f: paramecium(f, "competition", "log_squares"),
        96,
        4.437564,
    ),
    "lynx and hare": (lambda f: lynx_hare(f, "squares"), 42, 594.7446),
    "lynx and hare, logarithms": (lambda f: lynx_hare(f, "log_squares"), 42, 2.018661),
    "lung 0 0": (lambda f: lung(f, 0, 0), 2088, 25.24454),
    "lung 0 1": (lambda f: lung(f, 0, 1), 2088, 28.28518),
    "lung 1 0": (lambda f: lung(f, 1, 0), 2088, 25.33099),
    "lung 1 1": (lambda f: lung(f, 1, 1), 2088, 44.12589),
    "PSA 22": (lambda f: psa(f, 22), 63, 0.1484563),
    "PSA 41": (lambda f: psa(f, 41), 36, 0.05922519),
    "PSA 44": (lambda f: psa(f, 44), 63, 0.9370716),
}


def main(folder=FOLDER, seeds=5):
    print("| fit | SciPy's loss | worst of ours | ratio | starts at the best | CPU s a fit |")
    print("|---|---|---|---|---|---|")
    matched = True
    for name, (arguments, _, reference) in CASES.items():
        began = time.process_time()
        fits = [jg.fit(**arguments(Path(folder)), seed=seed) for seed in range(seeds)]
        seconds = (time.process_time() - began) / seeds
        worst, reached = max(f.loss for f in fits), [f.reached for f in fits]
        matched &= worst <= reference * 1.001 and all(f.converged for f in fits)
        row = f"{reference:.7g} | {worst:.7g} | {worst / reference:.6f} | {reached} | {seconds:.1f}"
        print(f"| {name} | {row} |", flush=True)
    return matched


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:2]))
