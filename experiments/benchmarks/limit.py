"""How near the fused `FinalState` comes to what the core's arithmetic allows for its method.

    python -m experiments.benchmarks.limit

The limit counts the products and the divisions in the steps taken, at the rates that one core
reaches on independent ones in this same run. Sums, choices, memory and refills count as free.
"""

import collections
import dataclasses
import time
from collections.abc import Callable

import diffrax
import jax
import numpy as np

import jaxgame as jg
from experiments.benchmarks._ode_cases import CASES, T1
from jaxgame.dynamics._final_loops import FinalLoop
from jaxgame.dynamics._integrator import Integrator
from jaxgame.dynamics._step_control import InitialValueProblem
from jaxgame.dynamics._steppers import Explicit
from jaxgame.lanes._cpu import CpuKernel
from jaxgame.lanes._graph import needed
from jaxgame.lanes._machine import host
from jaxgame.lanes._points import point_at
from jaxgame.lanes._program import schedule, translate
from jaxgame.models._tracing import depends_on_time

RTOL, CHAINS, DEPTH, TURNS = 1e-6, 12, 32, 200


@dataclasses.dataclass(frozen=True)
class Chains:
    """Independent chains of one operation."""

    operation: Callable

    def start(self, point):
        return 0.0, point + np.arange(CHAINS)

    def step(self, point, state):
        return state[0] + 1, jax.lax.fori_loop(
            0, DEPTH, lambda _, x: self.operation(x, point), state[1]
        )

    def done(self, point, state):
        return state[0] >= TURNS

    def finish(self, point, state):
        return state[1].sum()


class CountedLoop(FinalLoop):
    def finish(self, problem, path):
        return super().finish(problem, path) | {"steps": path.steps}


def fastest(kernel, points):
    seconds = []
    for _ in range(15):
        began = time.perf_counter()
        result = kernel(points, threads=1)
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def peak(operation):
    """Seconds for one operation on one lane."""
    points = np.full(8192, 1.000001)
    kernel = CpuKernel(translate(Chains(operation), points[0]), copies=1)
    return fastest(kernel, points)[0] / (len(points) * CHAINS * DEPTH * TURNS)


def row(case, product, division):
    model, grid = case.model(jg), case.points(128)
    models = jax.vmap(lambda p: model.with_parameters(dict(zip(case.axes, p, strict=True))))(grid)
    shared = (case.x0, T1, RTOL, np.nan, 1e6, False)
    points = InitialValueProblem(
        models, *(np.broadcast_to(v, (len(grid), *np.shape(v))) for v in shared)
    )
    points = jax.tree.map(np.asarray, points)
    integrator = Integrator(Explicit(diffrax.Dopri8), depends_on_time(model), root=True)
    program = translate(CountedLoop(integrator, False), point_at(points, 0))
    plan = schedule(program)
    nodes = set(needed(plan.moving.values(), set(plan.hoisted))) - set(plan.hoisted)
    counts = collections.Counter(node.op for node in nodes)
    products, divisions = counts["mul"] + counts["fma"], counts["div"]
    seconds, result = fastest(CpuKernel(program), points)
    steps = result["steps"].sum()
    limit, taken = 1e9 * max(products * product, divisions * division), 1e9 * seconds / steps
    cells = f"{steps / len(grid):.0f} | {products} | {divisions} | {taken:.1f} | {limit:.1f}"
    return f"| {case.title} | {cells} | {limit / taken:.0%} |"


def main():
    product, division = peak(lambda x, c: x * c + c), peak(lambda x, c: c / x)
    print(f"One core with {host().name} does {1e-9 / product:.0f} billion products a second,")
    print(f"or {1e-9 / division:.1f} billion divisions. `rtol` is {RTOL:g}.\n")
    print("| model | steps a point | products a step | divisions | ns a step | limit | reached |")
    print("|---" * 7 + "|")
    for case in CASES.values():
        print(row(case, product, division), flush=True)


if __name__ == "__main__":
    main()
