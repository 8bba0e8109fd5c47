"""`FinalState(100)` through `jg.sweep`, beside heyoka, chunked diffrax and a SciPy loop.

    python -m experiments.benchmarks.ode [equal] [headline] [labels] [growth] [--plot FILE]
    python -m experiments.benchmarks.ode equal --models density2 --peers heyoka --errors 1e-6

A point's error is its largest over the states, relative to its largest state if that is above 1.
The measured error is the 99th percentile on a 64 x 64 subgrid (16 x 16 for SciPy), against a Taylor
solve at rounding level. Each solver runs down a ladder of tolerances with each of its best methods,
and its time at a stated error is read off the best of those curves.

The part `labels` holds `Attractor()`, which users mostly run, against heyoka's plain solve.
"""

import argparse
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks._ode_cases import CASES, T1
from experiments.benchmarks._ode_solvers import THREADS, Run, Runner, running

PARTS = ("equal", "headline", "labels", "growth")
PEERS = ("heyoka", "diffrax", "scipy")
VARIANTS = {
    "jaxgame": ("default",),
    "heyoka": ("batch 4", "batch 8", "batch 16", "batch 32"),
    "diffrax": ("Tsit5", "Dopri8"),
    "scipy": ("dop853", "lsoda"),
}
# The slow peers are timed on the subgrid alone.
SIDES = {"diffrax": 64, "scipy": 16}


class Sample(NamedTuple):
    tolerance: float
    error: float
    cost: float
    """Seconds a point."""


class Result(NamedTuple):
    curves: dict[str, list[Sample]]
    cold: float
    """What the first call takes beyond a later one."""
    peak: float


@functools.cache
def reference(name: str) -> np.ndarray:
    with running("heyoka", name, THREADS) as run:
        return run("batch 8 compact", 1e-18, 64).x


def error_of(name: str, run: Run) -> float:
    side = min(len(run.x), 64)
    x, exact = (a[:: len(a) // side, :: len(a) // side] for a in (run.x, reference(name)))
    errors = np.abs(x - exact).max(-1) / np.maximum(np.abs(exact).max(-1), 1)
    return float(np.quantile(np.where(np.isnan(errors), np.inf, errors), 0.99, method="higher"))


def ladder(solver: str) -> Iterable[float]:
    if solver == "heyoka":  # A tolerance only sets its order, so this is every order.
        return [math.exp(3 - 2 * order) for order in range(4, 20)]
    return 10.0 ** -(np.arange(4.5, 14, 1.5) if solver in SIDES else np.arange(3.0, 15))


def curve(
    run: Runner, solver: str, name: str, variant: str, errors: Sequence[float]
) -> list[Sample]:
    """Samples that span `errors`. The fast solvers are then timed on the whole grid."""
    side, found = SIDES.get(solver, CASES[name].side), []
    subgrid = min(side, 64)
    run(variant, 1e-7, subgrid)
    for tolerance in ladder(solver):
        trial = run(variant, tolerance, subgrid)
        found.append(Sample(tolerance, error_of(name, trial), trial.seconds / subgrid**2))
        if found[-1].error <= min(errors):
            break
    found = found[: 1 + np.argmin([s.error for s in found])]  # Then it runs out of steps.
    found = found[max([0, *(i for i, s in enumerate(found) if s.error > max(errors))]) :]
    if solver in SIDES:
        return found
    return [
        s._replace(cost=min(run(variant, s.tolerance, side).seconds for _ in range(2)) / side**2)
        for s in found
    ]


def measure(solver: str, name: str, errors: Sequence[float], options: Any) -> Result:
    side, variants = SIDES.get(solver, CASES[name].side), VARIANTS[solver]
    with running(solver, name, options.threads, options.cpu) as run:
        first, again = (run(variants[0], 1e-7, min(side, 64)) for _ in range(2))
        peak = run(variants[0], 1e-7, side).peak
        if solver == "heyoka":
            variants = (min(variants, key=lambda v: min(run(v, 1e-7, 128)[1] for _ in range(3))),)
        curves = {variant: curve(run, solver, name, variant, errors) for variant in variants}
    return Result(curves, max(first.seconds - again.seconds, 0), peak)


def at_error(samples: Sequence[Sample], error: float) -> Sample | None:
    """The cheapest sample that is as accurate, or a point between it and the one before."""
    options = [sample for sample in samples if sample.error <= error]
    for loose, tight in zip(samples, samples[1:], strict=False):  # noqa: RUF007
        if tight.error < error < loose.error < math.inf:
            share = math.log(loose.error / error) / math.log(loose.error / tight.error)
            options.append(Sample(*np.power(loose, 1 - share) * np.power(tight, share)))
    return min(options, key=lambda sample: sample.cost, default=None)


def best(result: Result, error: float) -> tuple[str, Sample]:
    options = [(v, s) for v, samples in result.curves.items() if (s := at_error(samples, error))]
    return min(options, key=lambda o: o[1].cost, default=("never", Sample(*[math.nan] * 3)))


def figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for row in rows:
        print("|", " | ".join(row), "|", flush=True)
    print()


def equal(results: dict[tuple[str, str], Result], options: Any) -> None:
    def rows() -> Iterator[list[str]]:
        for name in options.models:
            for solver in ("jaxgame", *options.peers):
                result = results[name, solver] = measure(solver, name, options.errors, options)
                chosen = [best(result, error) for error in options.errors]
                costs = [
                    f"{figure(s.cost * 1e6)} ({v})".removesuffix(" (default)") for v, s in chosen
                ]
                cold, peak = f"{result.cold:.1f}", f"{result.peak / 1e6:.0f}"
                yield [CASES[name].title, solver, *costs, cold, peak]

    def ratios(names: Sequence[str]) -> Iterator[str]:
        for peer, error in columns:
            costs = [[best(results[n, s], error)[1].cost for s in (peer, "jaxgame")] for n in names]
            ratio = np.exp(np.mean([np.log(theirs / ours) for theirs, ours in costs]))
            yield f"**{figure(ratio)}**" if ratio < 1 else figure(ratio)

    print(f"Warm microseconds a point on {options.threads} cores, at each measured error.\n")
    errors = [f"{error:.0e}" for error in options.errors]
    table(["model", "solver", *errors, "first call's extra s", "peak MB a process"], rows())
    if columns := [(peer, error) for peer in options.peers for error in options.errors]:
        print("How many times as fast jaxgame is. It loses where the figure is bold.\n")
        each = [[CASES[name].title, *ratios([name])] for name in options.models]
        header = ["model", *(f"{peer}, {error:.0e}" for peer, error in columns)]
        table(header, [*each, ["geometric mean", *ratios(options.models)]])


def headline(results: dict[tuple[str, str], Result], options: Any) -> None:
    """The whole grid on every solver, at the error of heyoka's order that comes nearest to 1e-6."""
    name, solvers = "density2", ("jaxgame", "heyoka", "diffrax")
    found = {s: results.get((name, s)) or measure(s, name, [1e-5, 1e-7], options) for s in solvers}
    (orders,) = found["heyoka"].curves.values()
    nearest = min(orders, key=lambda sample: abs(math.log(sample.error / 1e-6)))
    rows, times = [], []
    for solver, variant in [(s, v) for s in solvers for v in found[s].curves]:
        curve = found[solver].curves[variant]
        sample = nearest if solver == "heyoka" else at_error(curve, nearest.error)
        with running(solver, name, options.threads, options.cpu) as run:
            cold = run(variant, sample.tolerance, 512)
            warm = [run(variant, sample.tolerance, 512) for _ in range(1 if solver in SIDES else 5)]
        times.append(min(r.seconds for r in warm))
        numbers = (cold.seconds, times[-1], cold.peak / 1e6, times[-1] / times[0])
        rows.append([f"{solver} ({variant})", f"{error_of(name, cold):.1e}", *map(figure, numbers)])
    print("The two-strategy density game at 512 x 512.\n")
    table(["solver", "error", "cold s", "warm s", "peak MB a process", "times as long"], rows)


def labels(options: Any) -> None:
    """`Attractor()` and heyoka's solve at an error of 1e-6, by turns, on one core and one grid.

    Heyoka has only whole orders, so its time is read off between the two on either side.
    """
    name, error = "density2", 1e-6
    side, alone = CASES[name].side, argparse.Namespace(threads=1, cpu=options.cpu)
    ((variant, orders),) = measure("heyoka", name, [error], alone).curves.items()
    with (
        running("jaxgame", name, 1, alone.cpu) as ours,
        running("heyoka", name, 1, alone.cpu) as theirs,
    ):
        jobs = [(ours, "labels", 1e-7), *((theirs, variant, s.tolerance) for s in orders)]
        # The first round compiles.
        rounds = [[run(*setting, side) for run, *setting in jobs] for _ in range(4)][1:]
    label, *costs = np.min([[run.seconds for run in runs] for runs in rounds], 0) / side**2
    solve = at_error([s._replace(cost=c) for s, c in zip(orders, costs, strict=True)], error)
    assert solve is not None
    undecided = np.isnan(rounds[0][0].x).any(-1).sum()
    axes = " and ".join(f"{k} from {a:g} to {b:g}" for k, (a, b) in CASES[name].axes.items())
    print(f"The two-strategy density game at {side} x {side}, with {axes}, on one core.\n")
    rows = [
        [f"jaxgame: `Attractor()`, {undecided} points undecided", label],
        [f"heyoka ({variant}): the state at t = {T1:g}, to {error:.0e}", solve.cost],
    ]
    table(
        ["job", "warm µs a point", "times as long as heyoka"],
        ([job, figure(cost * 1e6), figure(cost / solve.cost)] for job, cost in rows),
    )


def growth(options: Any) -> None:
    def cells(name: str, engine: str) -> list[str]:
        side = 32 if engine == "diffrax" else 64
        with running("jaxgame", name, options.threads, options.cpu) as run:
            cold, warm = (run(engine, 1e-8, side) for _ in range(2))
        note = "" if warm.engine == engine else f" (ran on {warm.engine})"
        return [figure(warm.seconds / side**2 * 1e6) + note, f"{cold.seconds - warm.seconds:.1f}"]

    print("Random density games at the default tolerance, on each of jaxgame's engines.\n")
    header = [
        f"{e}, {what}" for e in ("fused", "diffrax") for what in ("µs a point", "compiling s")
    ]
    rows = (
        [str(n), *cells(f"density{n}", "fused"), *cells(f"density{n}", "diffrax")]
        for n in options.sizes
    )
    table(["strategies", *header], rows)


def draw(results: dict[tuple[str, str], Result], path: Path) -> None:
    from matplotlib.figure import Figure

    colours = {"jaxgame": "#0072B2", "heyoka": "#D55E00", "diffrax": "#009E73", "scipy": "#777777"}
    names = list(dict.fromkeys(name for name, _ in results))
    shape = (-(-len(names) // 3), min(len(names), 3))
    picture = Figure(figsize=(1.6 + 3.3 * shape[1], 0.4 + 3 * shape[0]), layout="constrained")
    panels = picture.subplots(*shape, sharex=True, sharey=True, squeeze=False).flat
    lines = {}
    for (name, solver), result in results.items():
        panel = panels[names.index(name)]
        panel.set_title(CASES[name].title, fontsize=10)
        panel.grid(True, color="0.9")
        for style, (variant, samples) in zip(("o-", "s--"), result.curves.items(), strict=False):
            _, errors, costs = np.array(samples).T
            label = solver if solver == "heyoka" else f"{solver}, {variant}"
            (lines[label],) = panel.loglog(errors, costs * 1e6, style, color=colours[solver], ms=3)
    picture.supxlabel("measured error (99th percentile)", fontsize=10)
    picture.supylabel("microseconds a point", fontsize=10)
    picture.legend(lines.values(), lines, loc="outside right upper", frameon=False, fontsize=9)
    picture.savefig(path, dpi=120)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; the default is all")
    parser.add_argument("--models", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--errors", nargs="+", type=float, default=[1e-4, 1e-6, 1e-9])
    parser.add_argument("--sizes", nargs="+", type=int, default=[2, 4, 8, 16, 32, 64])
    parser.add_argument("--threads", type=int, choices=range(1, THREADS + 1), default=THREADS)
    parser.add_argument("--cpu", action="store_true", help="time by CPU seconds, on a busy machine")
    parser.add_argument("--plot", type=Path, help="where to save the work-precision plot")
    options = parser.parse_args(arguments)
    parts = options.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    results: dict[tuple[str, str], Result] = {}
    if "equal" in parts:
        equal(results, options)
        if options.plot:
            draw(results, options.plot)
    if "headline" in parts:
        headline(results, options)
    if "labels" in parts:
        labels(options)
    if "growth" in parts:
        growth(options)


if __name__ == "__main__":
    main()
