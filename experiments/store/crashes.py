"""Kill sweeps at random moments, resume them, and compare with runs that were left alone.

    python experiments/store/crashes.py [--kills 20] [CASE ...]

Each attempt is a new process. One kill in five falls just after the store's lock is taken,
while the store is being made or checked; the others fall a random time after a new chunk.
"""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import jaxgame as jg
from jaxgame.sweeps.store._folder import is_locked

CASES = ("Attractor", "FinalState", "Fixation")


def run(case: str, store: Path | None = None) -> xr.Dataset:
    options = {"store": store, "chunk_size": 32 if store else None, "progress": False}
    if case == "Fixation":
        model = jg.Moran([[1, 4], [2, 3]], 20, 0.1)
        axes = {"selection": np.linspace(0, 1, 400), "payoff[0,1]": np.linspace(2, 5, 64)}
        return jg.sweep(model, axes, x0=[1, 19], measure=jg.Fixation(runs=20), seed=3, **options)
    game = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
    axes = {"r2": np.linspace(0.5, 8, 400), "c": np.linspace(0.5, 2, 64)}
    measure = jg.Attractor() if case == "Attractor" else jg.FinalState(100)
    return jg.sweep(game, axes, x0=[1, 1], measure=measure, **options)


def chunks(store: Path) -> int:
    return len(list(store.glob("status/c.*")))


def kill_once(case: str, store: Path, early: bool, delay: float) -> None:
    sign = is_locked if early else chunks
    before = sign(store)
    command = [sys.executable, "-W", "ignore", __file__, "--child", str(store), case]
    with subprocess.Popen(command) as child:
        while sign(store) == before and child.poll() is None:
            time.sleep(0.005)
        time.sleep(delay)
        child.kill()
    if child.returncode != -signal.SIGKILL:
        sys.exit(f"{case}: the sweep ended by itself with status {child.returncode}.")


def same_bits(one: xr.Dataset, other: xr.Dataset, where: np.ndarray) -> bool:
    return all(one[v].values[where].tobytes() == other[v].values[where].tobytes() for v in one)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        run(arguments.cases[0], arguments.child)
        return
    print("| measure | chunks after each kill | partial stores right | bit for bit |")
    print("|---|---|---|---|")
    chance, passed = random.Random(0), True
    for case in arguments.cases:
        whole, counts, right = run(case), [], True
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "result.zarr")
            for kill in range(arguments.kills):
                kill_once(case, store, kill % 5 == 0, chance.uniform(0, 0.08))
                counts.append(chunks(store))
                if (store / "zarr.json").exists():
                    part = xr.open_zarr(store, chunks=None).load()
                    right &= same_bits(whole, part, part["status"].values != jg.Status.PENDING)
            same = same_bits(whole, run(case, store), np.ones(whole["status"].shape, bool))
        print(f"| {case} | {' '.join(map(str, counts))} | {right} | {same} |", flush=True)
        passed &= right and same
    sys.exit(not passed)


if __name__ == "__main__":
    main()
