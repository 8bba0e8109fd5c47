"""How often 95% intervals for a lag and its growth rate hold the truth.

    python experiments/fitting/lags.py [WELLS]

The wells come from the logistic's closed form. The run fails if a parameter is covered less than
90% or more than 99% of the time. A fit that gives no interval is counted apart.
"""

import sys

import numpy as np
import xarray as xr

import jaxgame as jg

HOURS, TRUTH = np.arange(0, 24.1, 0.5), {"r": 0.6, "lag": 5.0, "K": 1.1}
MODEL = jg.Equations("n' = r * n * (1 - n / K) * (t > lag)", {"r": 1, "K": 1, "lag": 1})
# name: (the start, the size of the noise, options)
STUDIES = {
    "start given, values below zero": (0.01, 0.01, {"x0": [0.01]}),
    "no options": (0.1, 0.01, {}),
    "no options, values below zero": (0.01, 0.005, {}),
    "log-normal noise": (0.01, 0.08, {"loss": "log_squares"}),
}


def main(count=400):
    print("| data | % given, for r, lag and K | % covered | % converged |\n|---|---|---|---|")
    held, rng = True, np.random.default_rng(0)
    r, lag, K = TRUTH.values()
    for name, (start, size, options) in STUDIES.items():
        x = K / (1 + (K / start - 1) * np.exp(-r * np.maximum(HOURS - lag, 0)))
        noise = rng.normal(0, size, (count, HOURS.size))
        y = x * np.exp(noise) if "loss" in options else x + noise
        data = xr.Dataset({"n": (("series", "time"), y)}, {"time": HOURS})
        found = jg.fit(MODEL, data, by="series", starts=16, **options).to_xarray()
        found = found.sel(parameter=list(TRUTH))
        truth = xr.DataArray(list(TRUTH.values()), dims="parameter")
        given = (found.status == "ok").mean("series")
        covered = ((found.low <= truth) & (truth <= found.high)).mean("series") / given
        held &= bool(((covered >= 0.9) & (covered <= 0.99)).all())
        cells = [", ".join(f"{100 * v:.1f}" for v in row.values) for row in (given, covered)]
        print(f"| {name} | {' | '.join(cells)} | {100 * found.converged.mean():.1f} |", flush=True)
    return held


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:2])))
