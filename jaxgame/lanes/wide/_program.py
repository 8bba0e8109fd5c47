"""A loop's parts as the functions that driver.ll calls, and where their values lie."""

import dataclasses
import importlib.resources
import string
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgame.lanes._graph import BOOL
from jaxgame.lanes._traced import TracedLoop
from jaxgame.lanes._translate import supported_type
from jaxgame.lanes._vectorise import wide
from jaxgame.lanes.wide._builder import Array, Block, Builder
from jaxgame.lanes.wide._emit import Functions
from jaxgame.lanes.wide._evaluate import evaluate
from jaxgame.lanes.wide._memory import INDEX, Arena, Life, View
from jaxgame.lanes.wide._schedule import allocate
from jaxgame.lanes.wide._statements import Statement

STOP = 16
"""The stop flag's place among the shared words: a cache line away from the busy counter."""


@dataclasses.dataclass(frozen=True)
class WideProgram:
    """LLVM text, and the layout of the memory that each thread must give it."""

    arithmetic: str
    driver: str
    size: int
    margin: int
    """The bytes of memory, and those that it must have on either side, to be read in vain."""
    constants: dict[View, np.ndarray]
    inputs: list[View]
    outputs: list[View]
    record: View
    """Numbers come and go in 8 bytes. A view that no function uses has no address."""
    calls_blas: bool


def translate(loop: TracedLoop, width: int) -> WideProgram:
    """For vectors of `width` numbers. Raises `Unsupported`."""
    b, functions = Builder(width), dict[str, list[Statement]]()

    def lasting(types: Any, life: Life, convert: Any = np.dtype) -> list[View]:
        return [b.fresh(t.shape, convert(supported_type(t.dtype)), life) for t in types]

    inputs, state = (
        lasting(loop.point_types, Life.FIXED, wide),
        lasting(loop.state_types, Life.STATE),
    )
    outputs = lasting(jax.tree.leaves(loop.result_types), Life.STATE, wide)
    values = 0 if loop.record is None else loop.record.out_avals[1].size
    record = b.fresh((values,), np.float64, Life.STATE)
    shared, review, row, done = (b.fresh((), t, Life.STATE) for t in (INDEX, INDEX, INDEX, BOOL))
    point = [
        b.lasting(Array(t.shape, b.load(view).node.astype(t.dtype)))
        for view, t in zip(inputs, loop.point_types, strict=True)
    ]
    both = point + [b.load(view) for view in state]

    def define(name: str, targets: Sequence[View], compute: Any) -> None:
        with b.inside(Block()) as block:
            pairs = zip(compute(), targets, strict=True)
            b.assign(targets, [a._replace(node=a.node.astype(view.dtype)) for a, view in pairs])
        functions[name] = b.closed(block, targets)

    def examine() -> list[Array]:
        """The first review wanted or -1, the row to record or -1, and whether it is done."""
        none = first = b.graph.constant(-1, INDEX)
        for i, (wanted, _) in reversed(list(enumerate(loop.reviews))):
            first = evaluate(b, wanted, both)[0].node.astype(BOOL).where(i, first)
        if loop.record is not None:
            number = evaluate(b, loop.record, both)[0].node
            none = (number >= 0).where(number.astype(INDEX), none)
        return [Array((), first), Array((), none), *evaluate(b, loop.done, both)]

    define("start", state, lambda: evaluate(b, loop.start, point))
    define("step", state, lambda: evaluate(b, loop.step, both, hoist=True))
    define("examine", [review, row, done], examine)
    for i, (_, act) in enumerate(loop.reviews):
        define(f"review{i}", state, lambda act=act: evaluate(b, act, both))
    define("finish", outputs, lambda: evaluate(b, loop.finish, both))
    functions["record"] = []
    if loop.record is not None:
        define("record", [record], lambda: evaluate(b, loop.record, both)[1:])
    read = {buffer for block in functions.values() for s in block for buffer in s.reads}
    functions["prepare"] = b.closed(b.preparation, read)

    arena, emitted = Arena(), Functions(width)
    words = {"shared": shared, "review": review, "row": row, "done": done}
    places = {name: arena.place(view.buffer) for name, view in words.items()}
    for name, statements in functions.items():
        allocate(statements, arena)
        emitted.define(name, statements)
    return WideProgram(
        arithmetic=emitted.text,
        driver=_driver(loop, list(functions), places),
        size=arena.size,
        margin=emitted.overreach + width * INDEX.itemsize,
        constants={v: a for v, a in b.constants.items() if v.buffer.address is not None},
        inputs=inputs,
        outputs=outputs,
        record=record,
        calls_blas=b.calls_blas,
    )


def _driver(loop: TracedLoop, functions: list[str], places: dict[str, int]) -> str:
    template = importlib.resources.files("jaxgame.lanes.wide").joinpath("driver.ll")
    numbers = range(len(loop.reviews))
    return string.Template(template.read_text(encoding="utf-8")).substitute(
        places,
        stop=STOP,
        records=loop.records or 0,
        cases=" ".join(f"i64 {i}, label %review{i}" for i in numbers),
        reviews="\n".join(
            f"review{i}:\n  call void @review{i}(ptr %memory)\n  br label %look" for i in numbers
        ),
        declarations="\n".join(f"declare void @{name}(ptr)" for name in functions),
    )
