"""What the store, a Dask cluster and refinement cost, each beside the plain sweep.

    python -m experiments.benchmarks.store [--quick] [scale] [overhead] [cluster] [refine]

It takes several minutes, or less with the smaller grids of `--quick`. Times leave out compiling.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import jaxgame as jg
from experiments.benchmarks._memory import peak_bytes

Row = tuple[str, str, str]


def diagram(side: int, **options: Any) -> Any:
    game = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
    axes = {"r2": np.linspace(0.5, 8, side), "c": np.linspace(0.5, 2, side)}
    return jg.sweep(game, axes, x0=[1, 1], progress=False, **options)


def public_goods(side: int, **options: Any) -> Any:
    axes = {"r": np.linspace(1, 8, side), "d": np.linspace(0.1, 3, side)}
    return jg.sweep(jg.PublicGoods(8, 3, 1, 1.2), axes, x0=[0.4, 0.2], progress=False, **options)


def timed(side: int, stored: bool = False, **options: Any) -> tuple[float, float]:
    """The seconds that a sweep takes on the clock, and on this process's CPUs."""
    with tempfile.TemporaryDirectory() if stored else contextlib.nullcontext() as store:
        began = time.perf_counter(), time.process_time()
        diagram(side, store=store, **options)
        return time.perf_counter() - began[0], time.process_time() - began[1]


def one_store(side: int) -> None:
    """Run in a process of its own, so that the peak of memory is this sweep's."""
    timed(64, True, measure=jg.FinalState(100))
    wall, cpu = timed(side, True, measure=jg.FinalState(100))
    print(json.dumps([wall, cpu, peak_bytes()]))


def scale(full: bool) -> Iterator[Row]:
    costs = []
    for side in (3163, 10_000) if full else (1000, 3163):
        command = [sys.executable, "-m", __spec__.name, "--one-store", str(side)]
        wall, cpu, peak = json.loads(subprocess.check_output(command))
        costs.append(wall / side**2)
        change = f"; {costs[1] / costs[0] - 1:+.0%} a point" if len(costs) > 1 else ""
        yield (
            f"FinalState to a store, {side**2 / 1e6:.0f} million points",
            f"{costs[-1] * 1e6:.2f} µs a point ({cpu / side**2 * 1e6:.2f} of CPU)",
            f"{peak / 1e9:.2f} GB{change}",
        )


def overhead(full: bool) -> Iterator[Row]:
    side = 1024
    timed(256, True)
    runs = [[timed(side, stored) for stored in (False, True)] for _ in range(3 if full else 1)]
    memory, store = np.min(runs, axis=0)
    wall, cpu = store / memory - 1
    yield (
        f"Attractor {side} x {side}, in memory and to a store",
        f"{memory[0]:.2f} s, {store[0]:.2f} s",
        f"{wall:+.0%} ({cpu:+.0%} of CPU)",
    )


def cluster(full: bool) -> Iterator[Row]:
    from distributed import Client, LocalCluster

    side, seconds = 1024 if full else 512, [np.inf, np.inf]
    for workers in (1, 2, 1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=workers, **options) as local, Client(local) as client:
            runs = [timed(side, True, client=client)[0] for _ in range(3)]
            seconds[workers - 1] = min(seconds[workers - 1], *runs)
    yield (
        f"Attractor {side} x {side} to a store, on one and two one-thread workers",
        f"{seconds[0]:.2f} s, {seconds[1]:.2f} s",
        f"{seconds[0] / seconds[1]:.2f} times",
    )


def refine(full: bool) -> Iterator[Row]:
    for name, draw in (("density game", diagram), ("public goods", public_goods)):
        yield refined_beside_whole(name, draw, 4096 if full else 1024)


def refined_beside_whole(name: str, draw: Callable[..., Any], side: int) -> Row:
    results, seconds = [], []
    draw(512)
    for refined in (False, True):
        began = time.perf_counter()
        ds = draw(side, refine=refined)
        seconds.append(time.perf_counter() - began)
        results.append(ds[["outcome", "survives", *(["computed"] if refined else [])]])
        del ds
    whole, part = results
    differ = (whole.outcome != part.outcome) | (whole.survives != part.survives).any("state")
    return (
        f"Attractor {side} x {side}, whole and refined: {name}",
        f"{seconds[0]:.2f} s, {seconds[1]:.2f} s; {float(part['computed'].mean()):.1%} computed",
        f"{seconds[0] / seconds[1]:.1f} times; {float(differ.mean()):.4%} of labels differ",
    )


def main() -> None:
    parts: dict[str, Callable[[bool], Iterator[Row]]]
    parts = {part.__name__: part for part in (scale, overhead, cluster, refine)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--one-store", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*points have no good result")
    if arguments.one_store:
        return one_store(arguments.one_store)
    print("| sweep | time | result |\n|---|---|---|")
    for name in arguments.parts:
        for row in parts[name](not arguments.quick):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
