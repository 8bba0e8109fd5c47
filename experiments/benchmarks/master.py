"""How the exact master equation's cost grows with the size and the time, beside plain SciPy.

Run with `python experiments/benchmarks/master.py`. Times are processor seconds, after a warm-up.

The peer of `jg.fixation` is told which counts matter, and makes one `spsolve` for the first loss of
a type. jaxgame finds its caps by several solves, and follows the population on to extinction. The
peer's pivots are differences, so it loses about as many digits as the time has.

The peer of `jg.distribution` is `expm_multiply`, whose cost grows as the size squared times the
time. It is left out where it would take minutes. Both are held to a closed form: without
selection, the mean of x (1 - x) falls at the rate 2 / N.
"""

import time

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import jaxgame as jg

BIRTH, DEATH = 0.6, 0.1
COEXISTENCE = np.array([[1, 0.75], [1.25, 0.5]])
CYCLE = np.array([[1, 0.5, 2], [2, 1, 0.5], [0.5, 2, 1]])
GAMES = [(COEXISTENCE, scale) for scale in (100, 200, 600, 1200)] + [(CYCLE, 10), (CYCLE, 25)]
# The size of a Moran process, and the generations.
MORAN = [(2000, 10), (2000, 50), (2000, 1000), (2000, 100_000), (500, 1000), (20_000, 1000)]
LONGEST_FOR_PEER = 1e5  # The size times the generations.
# The peer's counts reach so many Poisson deviations past the capacity, for about 1e-9.
DEVIATIONS = 7


def timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


def peer_absorption(payoff, scale):
    """The mean time from three of each type until one is lost, and the number of states."""
    capacity = np.diag(payoff) * scale * (BIRTH - DEATH)
    sides = np.ceil(capacity + DEVIATIONS * np.sqrt(capacity * BIRTH / (BIRTH - DEATH))).astype(int)
    counts = 1 + np.indices(sides).reshape(len(sides), -1).T
    births = BIRTH * counts * (counts < sides)
    deaths = counts * (DEATH + counts @ (1 / (payoff * scale)).T)
    q = sparse.diags_array(-(births + deaths).sum(1))
    for i, stride in enumerate(np.cumprod(sides[::-1])[::-1] // sides):
        inward = deaths[:, i] * (counts[:, i] > 1)
        q += sparse.diags_array([births[:-stride, i], inward[stride:]], offsets=[stride, -stride])
    times = linalg.spsolve(-q.tocsc(), np.ones(len(counts)), permc_spec="MMD_AT_PLUS_A")
    return times[(counts == 3).all(1)][0], len(counts)


def our_absorption(payoff, scale):
    game = jg.CompetitionGame(payoff, BIRTH, DEATH, scale)
    return jg.fixation(game, [3] * len(payoff)).absorption_time


def peer_law(size, t):
    k = np.arange(size + 1.0)
    rate = k * (size - k) / size
    forward = sparse.diags_array([rate[:-1], -2 * rate, rate[1:]], offsets=[-1, 0, 1], format="csr")
    return linalg.expm_multiply(t * forward, (k == size // 2) * 1.0)


def our_law(size, t):
    return jg.distribution(jg.Moran(np.ones((2, 2)), size, 0), [0.5, 0.5], t).probability


def law_error(p, t):
    size = len(p) - 1
    x = np.arange(size + 1) / size
    return abs(p @ (x * (1 - x)) / (0.25 * np.exp(-2 * t / size)) - 1)


def main():
    our_absorption(COEXISTENCE, 2), our_absorption(CYCLE, 2), our_law(10, 1)
    print(
        "| types | scale | peer's states | time to absorption "
        "| jaxgame, s | `spsolve`, s | its relative difference |"
    )
    print("|---|---|---|---|---|---|---|")
    for payoff, scale in GAMES:
        seconds, found = timed(our_absorption, payoff, scale)
        peer_seconds, (peer, states) = timed(peer_absorption, payoff, scale)
        print(
            f"| {len(payoff)} | {scale:,} | {states:,} | {found:.3g} | {seconds:.2f} "
            f"| {peer_seconds:.2f} | {abs(peer / found - 1):.0e} |"
        )
    print(
        "\n| Moran size | generations | jaxgame, s | relative error "
        "| `expm_multiply`, s | relative error |"
    )
    print("|---|---|---|---|---|---|")
    for size, t in MORAN:
        cells = []
        for solver in (our_law, peer_law):
            if solver is peer_law and size * t > LONGEST_FOR_PEER:
                cells += ["not run", ""]
                continue
            seconds, p = timed(solver, size, t)
            cells += [f"{seconds:.2f}", f"{law_error(p, t):.0e}"]
        print(f"| {size:,} | {t:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
