"""The checks. Each takes a `Study` and returns a `Verdict`, or None if it does not apply.

| file | holds to account |
|---|---|
| `attractors.py` | `Attractor` and `Lyapunov` |
| `equilibria.py` | `Stability`, `equilibria`, `bifurcations` and `cycle` |
| `runs.py` | `FinalState`, `simulate` and its derivatives |
| `chance.py` | `distribution`, `sample`, `stationary` and `fixation` |
"""

from collections.abc import Callable

from experiments.collection.checks import attractors, chance, equilibria, runs
from experiments.collection.entry import Published
from experiments.collection.study import Study
from experiments.collection.verdict import Verdict

Check = Callable[[Study], Verdict | None]

DETERMINISTIC: dict[str, Check] = {
    "theory": attractors.theory,
    "rest": attractors.rest,
    "long_run": attractors.long_run,
    "twin": attractors.twin,
    "lyapunov": attractors.lyapunov,
    "stability": equilibria.stability,
    "twin_stability": equilibria.twin_stability,
    "equilibria": equilibria.equilibria,
    "bifurcations": equilibria.bifurcations,
    "branches": equilibria.branches,
    "cycle": equilibria.cycle,
    "final_state": runs.final_state,
    "gradient": runs.gradient,
}
STOCHASTIC: dict[str, Check] = {
    "distribution": chance.distribution,
    "sample": chance.sample,
    "ending": chance.ending,
}


def checks_of(entry: Published) -> dict[str, Check]:
    return STOCHASTIC if entry.kind == "reactions" else DETERMINISTIC
