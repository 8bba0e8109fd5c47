"""A loop as scalar expressions: what every fused back end starts from."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgame.lanes._graph import Graph, Node, needed
from jaxgame.lanes._loop import Loop
from jaxgame.lanes._traced import trace_loop
from jaxgame.lanes._translate import evaluate, supported_type


@dataclasses.dataclass(frozen=True)
class Program:
    """Lists run over the flattened arrays of the point, the state or the result.

    `start` depends on `point` alone; everything else on `point` and `state`.
    """

    point: list[Node]
    state: list[Node]
    start: list[Node]
    step: list[Node]
    reviews: list[tuple[Node, list[Node]]]
    done: Node
    finish: list[Node]
    records: int | None
    row: Node
    values: list[Node]
    point_types: list[jax.ShapeDtypeStruct]
    result_types: Any
    """The result's pytree, with a `ShapeDtypeStruct` for each array."""

    def after_step(self, nodes: list[Node]) -> list[Node]:
        """The same expressions of the state that one more step gives."""
        new = dict(zip(self.state, self.step, strict=True))
        for node in needed(nodes):
            if node.args:
                args = [new.get(a, a) for a in node.args]
                if node.op == "select":
                    new[node] = node.graph.select(*args)
                elif node.op in ("convert", "view"):
                    new[node] = (args[0].view if node.op == "view" else args[0].astype)(node.dtype)
                else:
                    new[node] = node.graph.apply(node.op, *args)
        return [new.get(node, node) for node in nodes]


def count_points(leaves: list[Any], types: list[jax.ShapeDtypeStruct]) -> int:
    """How many points the arrays hold. A kernel would read past arrays of other shapes."""
    n = len(leaves[0])
    shapes = [(n, *t.shape) for t in types]
    if [a.shape for a in leaves] != shapes:
        raise ValueError(f"Expected arrays of shapes {shapes}; got {[a.shape for a in leaves]}.")
    return n


def invariants(outputs: list[Node]) -> list[Node]:
    """What `outputs` need that depends on the point but not the state, so is computed once."""
    varying: set[Node] = set()
    nodes = needed(outputs)
    for node in nodes:
        if node.op == "state" or not varying.isdisjoint(node.args):
            varying.add(node)
    used = {a for node in varying for a in node.args} | set(outputs)
    return [n for n in nodes if n in used and n not in varying and n.op != "const"]


class Schedule(NamedTuple):
    """What a back end needs to lay out the loop of steps."""

    recording: Node
    halt: Node
    """Whether the state after the next step is done, or wants a review or a record."""
    moving: dict[Node, Node]
    """The state's numbers that a step changes, with their new values."""
    hoisted: list[Node]
    point: list[Node]
    """The point's numbers that anything reads."""


def schedule(p: Program) -> Schedule:
    recording = (p.row >= 0) & (p.row < (p.records or 0))
    flags = [p.done, recording, *(wanted for wanted, _ in p.reviews)]
    (halt,) = p.after_step([functools.reduce(operator.or_, flags)])
    moving = {old: new for old, new in zip(p.state, p.step, strict=True) if new is not old}
    hoisted = invariants([*moving.values(), halt])
    reviewed = [node for _, state in p.reviews for node in state]
    used = set(needed([*p.start, *p.step, *reviewed, *p.finish, *p.values, *flags]))
    return Schedule(recording, halt, moving, hoisted, [n for n in p.point if n in used])


def _flat(arrays: list[np.ndarray]) -> list[Node]:
    return [node for array in arrays for node in array.flat]


def translate(loop: Loop, example: Any) -> Program:
    """Trace a loop for points shaped like `example`. Raises `Unsupported`."""
    traced, graph = trace_loop(loop, example), Graph()

    def unknowns(group: str, types: list[jax.ShapeDtypeStruct]) -> list[np.ndarray]:
        arrays = [np.empty(t.shape, object) for t in types]
        for array, t in zip(arrays, types, strict=True):
            array.flat[:] = [graph.variable(group, supported_type(t.dtype)) for _ in array.flat]
        return arrays

    def run(jaxpr: Any) -> list[Node]:
        return _flat(evaluate(graph, jaxpr, point + state))

    point = unknowns("point", traced.point_types)
    start = _flat(evaluate(graph, traced.start, point))
    state = unknowns("state", traced.state_types)
    finish = run(traced.finish)
    row, *values = [graph.constant(-1, int)] if traced.record is None else run(traced.record)
    return Program(
        point=_flat(point),
        state=_flat(state),
        start=start,
        step=run(traced.step),
        reviews=[(run(wanted)[0], run(act)) for wanted, act in traced.reviews],
        done=run(traced.done)[0],
        finish=finish,
        records=traced.records,
        row=row,
        values=values,
        point_types=traced.point_types,
        result_types=traced.result_types,
    )
