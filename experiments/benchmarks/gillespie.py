"""Exact stochastic events a second on the two-type competition game, beside rebop.

Run with `python experiments/benchmarks/gillespie.py`; it needs the `benchmark` extra.

rebop's fast path is mass action, which counts pairs as x (x - 1), so both simulate
`pairs="distinct"`. rebop does not count events unless it saves them all, which would slow it.
Both simulate one process exactly, so its events are jaxgame's mean number for each run. The mean
final counts are shown to confirm that.
"""

import time

import numpy as np
import rebop

import jaxgame as jg

PAYOFF = np.array([[1, 0.75], [1.25, 0.5]])
BIRTH, DEATH, SCALE = 0.6, 0.1, 2000
START, END = (714, 214), 100.0
RUNS, PEER_RUNS, REPEATS = 8192, 256, 5


def fastest(function):
    """The least time of a few calls, and the last result."""
    seconds = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def peer():
    system = rebop.Gillespie()
    for i, name in enumerate("XY"):
        system.add_reaction(BIRTH, [name], [name, name])
        system.add_reaction(DEATH, [name], [])
        for j, rival in enumerate("XY"):
            system.add_reaction(1 / (PAYOFF[i, j] * SCALE), [name, rival], [rival])
    system.gillespie.set_init(dict(zip("XY", START, strict=True)))

    def run(seed):  # Below its wrapper, so that building a Dataset is not counted against it.
        counts = system.gillespie.run(END, 1, params={}, seed=seed, sparse=None, var_names=None)[1]
        return counts["X"][-1], counts["Y"][-1]

    return fastest(lambda: np.array([run(seed) for seed in range(PEER_RUNS)]))


def ours(threads):
    game = jg.CompetitionGame(PAYOFF, BIRTH, DEATH, SCALE, pairs="distinct")
    return fastest(lambda: jg.sample(game, START, END, runs=RUNS, ts=[END], threads=threads))


def main():
    one, two = ours(1), ours(2)
    events = one[1].events.mean()
    rows = [
        ("rebop, 1 core", *peer()),
        ("jaxgame, 1 core", one[0], one[1].x[:, -1]),
        ("jaxgame, 2 cores", two[0], two[1].x[:, -1]),
    ]
    print(
        "| simulator | ns an event | million events a second | against rebop | mean final counts |"
    )
    print("|---|---|---|---|---|")
    costs = [1e9 * seconds / (events * len(final)) for _, seconds, final in rows]
    for (name, _, final), cost in zip(rows, costs, strict=True):
        errors = final.std(0, ddof=1) / np.sqrt(len(final))
        means = ", ".join(f"{m:.0f} ± {e:.0f}" for m, e in zip(final.mean(0), errors, strict=True))
        print(f"| {name} | {cost:.2f} | {1e3 / cost:.0f} | {costs[0] / cost:.1f} x | {means} |")
    print(f"\nThe second core gives {costs[1] / costs[2]:.2f} times the speed of one.")


if __name__ == "__main__":
    main()
