"""A program as one CUDA kernel, with a point to a thread.

A thread that finishes a point takes the next. A launch ends after a given number of turns, so that
Ctrl-C and a display's watchdog get theirs, and the next launch goes on from there. Each thread has
8-byte slots in device memory for that. Only what a step needs is held in registers.

Expressions are grouped as `vectorise` groups them, so the two fuse the same products and round
alike. The kernel's arguments are:

- `shared`: the next point to take, and how many have finished.
- `inputs`: for each number of a point, where its column starts and its stride; then the columns.
- `outputs`: a row for each point in the order of finishing, with its number and then its results.
- `table` (point, row, number).
- `slots` (block, slot, thread), zero at first, so that a warp's loads and stores coalesce. Slot 0
  is the point's number plus one, or 0 for no point. Slot 1 says that the point is ready to step,
  with no review or record due.
- `count` of points so far, and `turns`.
"""

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping

import llvmlite.binding as llvm
import numpy as np

from jaxgame.lanes._emit import Emitter
from jaxgame.lanes._graph import Node, needed
from jaxgame.lanes._program import Program, schedule
from jaxgame.lanes._vectorise import wide

BLOCK = 128
"""The threads in a block."""
# The oldest card that CUDA 13 serves. A driver of CUDA 12 or 13 compiles this for any later one.
_ARCHITECTURE = "sm_75"
_I64 = np.dtype("i8")


@dataclasses.dataclass(frozen=True)
class Source:
    """The kernel `run` as LLVM text."""

    text: str
    slots: int
    inputs: list[int]
    """The numbers of the flattened point that it reads."""


class _Writer(Emitter):
    def __init__(self, held: Iterable[Node]):
        super().__init__(None, set())
        self.slots = {node: 2 + i for i, node in enumerate(dict.fromkeys(held))}

    def word(self, base: str, index: int | str) -> str:
        return self.add(f"getelementptr i64, ptr {base}, i64 {index}")

    def load(self, dtype: np.dtype, address: str) -> str:
        return self.add(f"load {self.type(dtype)}, ptr {address}")

    def store(self, dtype: np.dtype, value: str, address: str) -> None:
        self.lines.append(f"store {self.type(dtype)} {value}, ptr {address}")

    def slot(self, node: Node) -> str:
        return self.word("%own", BLOCK * self.slots[node])

    def compute(self, outputs: Iterable[Node]) -> list[str]:
        """Expressions of what the slots hold."""
        return self.evaluate(outputs, self.slots, lambda n, _: self.load(n.dtype, self.slot(n)))[0]

    def keep(self, nodes: Iterable[Node], values: Iterable[str]) -> None:
        for node, value in zip(nodes, values, strict=True):
            self.store(node.dtype, value, self.slot(node))

    def update(self, changes: Mapping[Node, Node]) -> None:
        """Give slots new values. Each is computed just before it is stored, to save registers."""
        began, old = len(self.lines), {}

        def read(node: Node, _: int) -> str:
            old[node] = self.load(node.dtype, self.slot(node))
            return old[node]

        (values,) = self.evaluate(changes.values(), self.slots, read)
        addresses = [self.slot(node) for node in changes]
        waiting = {line.partition(" ")[0]: line for line in self.lines[began:]}
        del self.lines[began:]
        for node, value, address in zip(changes, values, addresses, strict=True):
            # A later expression may need what the slot holds now.
            stack = [address, old.get(node, ""), value]
            while stack:
                if (name := stack.pop()) in waiting:
                    missing = [a for a in re.findall(r"%v\d+", waiting[name])[1:] if a in waiting]
                    if missing:
                        stack += [name, *missing[::-1]]
                    else:
                        self.lines.append(waiting.pop(name))
            self.store(node.dtype, value, address)

    def write(self, types: list[np.dtype], values: list[str], base: str, row: str) -> None:
        first = self.word(base, self.add(f"mul i64 {row}, {len(types)}"))
        for i, (dtype, value) in enumerate(zip(types, values, strict=True)):
            self.store(dtype, value, self.word(first, i))

    def branch(self, condition: str, yes: str, no: str) -> None:
        """Choose between two labels, and go on writing under the first."""
        self.lines += [f"br i1 {condition}, label %{yes}, label %{no}", f"{yes}:"]

    def jump(self, target: str, then: str) -> None:
        self.lines += [f"br label %{target}", f"{then}:"]

    def has_turn(self) -> str:
        left = self.add(f"sub i64 {self.load(_I64, '%left')}, 1")
        self.store(_I64, left, "%left")
        return self.add(f"icmp sge i64 {left}, 0")


def source(program: Program) -> Source:
    """One flat loop, in which the threads of a warp meet again before each step."""
    p = program
    recording, halt, moving, hoisted, point = schedule(p)

    w = _Writer([*point, *p.state, *hoisted])
    read = [node for node in needed([*moving.values(), halt], w.slots) if node in w.slots]
    registers = {node: f"%register{w.slots[node]}" for node in read}
    w.lines += [f"{name} = alloca {w.type(node.dtype)}" for node, name in registers.items()]
    w.lines += ["%left = alloca i64", "store i64 %turns, ptr %left"]
    block, thread = _index(w)
    layout = f"[{2 + len(w.slots)} x [{BLOCK} x i64]]"
    w.lines.append(f"%own = getelementptr {layout}, ptr %slots, i64 {block}, i64 0, i64 {thread}")
    w.lines.append(f"%ready = getelementptr i64, ptr %own, i64 {BLOCK}")
    w.jump("turn", "turn")
    w.lines.append("%halted = phi i1 [ true, %entry ], [ %halts, %next ]")
    w.branch("%halted", "look", "step")
    w.branch(w.add(f"icmp eq i64 {w.load(_I64, '%ready')}, 0"), "attend", "resume")
    _take(w, p, point, [node for node in hoisted if node.args])
    _attend(w, p, recording)

    w.jump("attend", "resume")
    for node, name in registers.items():
        w.store(node.dtype, w.load(node.dtype, w.slot(node)), name)
    w.jump("step", "step")
    _step(w, moving, halt, registers)
    w.jump("turn", "exit")

    buffers = ", ".join(f"ptr %{n}" for n in ("shared", "inputs", "outputs", "table", "slots"))
    head = f"define ptx_kernel void @run({buffers}, i64 %count, i64 %turns) {{"
    text = "\n".join([head, "entry:", *w.lines, "ret void", "}", *sorted(w.declarations)])
    return Source(text, 2 + len(w.slots), [i for i, node in enumerate(p.point) if node in w.slots])


def _index(w: _Writer) -> list[str]:
    """The thread's block, and its place in that."""
    calls = [f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()" for name in ("ctaid", "tid")]
    w.declarations.update(f"declare {call}" for call in calls)
    return [w.add(f"zext i32 {w.add(f'call {call}')} to i64") for call in calls]


def _take(w: _Writer, p: Program, point: list[Node], hoisted: list[Node]) -> None:
    """Start the next point if the thread has none."""
    w.branch(w.add(f"icmp eq i64 {w.load(_I64, '%own')}, 0"), "free", "review0")
    w.branch(w.has_turn(), "take", "exit")
    index = w.add("atomicrmw add ptr %shared, i64 1 monotonic")
    w.branch(w.add(f"icmp slt i64 {index}, %count"), "start", "exit")
    w.store(_I64, w.add(f"add i64 {index}, 1"), "%own")
    columns = {n.graph.variable("point", wide(n.dtype)): i for i, n in enumerate(point)}

    def arrive(node: Node, _: int) -> str:
        first, stride = (w.load(_I64, w.word("%inputs", 2 * columns[node] + i)) for i in (0, 1))
        place = w.add(f"add i64 {first}, {w.add(f'mul i64 {stride}, {index}')}")
        return w.load(node.dtype, w.word("%inputs", place))

    narrow = [column.astype(node.dtype) for column, node in zip(columns, point, strict=True)]
    given = dict(zip(point, w.evaluate(narrow, columns, arrive)[0], strict=True))
    w.keep(given, given.values())
    w.keep([*p.state, *hoisted], w.evaluate([*p.start, *hoisted], given, lambda n, _: given[n])[0])
    w.jump("review0", "review0")


def _attend(w: _Writer, p: Program, recording: Node) -> None:
    """Review and record; then finish the point if it is done."""
    for i, (wanted, state) in enumerate(p.reviews):
        w.branch(w.compute([wanted])[0], f"act{i}", f"review{i + 1}")
        w.update({old: new for old, new in zip(p.state, state, strict=True) if new is not old})
        w.jump("review0", f"review{i + 1}")
    index = w.add(f"sub i64 {w.load(_I64, '%own')}, 1")
    if p.records:
        w.branch(w.compute([recording])[0], "record", "recorded")
        nodes = [value.astype("f8") for value in p.values]
        row, *values = w.compute([p.row.astype(_I64), *nodes])
        first = w.add(f"mul i64 {index}, {p.records}")
        w.write([node.dtype for node in nodes], values, "%table", w.add(f"add i64 {first}, {row}"))
        w.jump("recorded", "recorded")
    w.branch(w.compute([p.done])[0], "finish", "resume")
    nodes = [node.astype(wide(node.dtype)) for node in p.finish]
    place = w.add(f"atomicrmw add ptr {w.word('%shared', 1)}, i64 1 monotonic")
    w.write([_I64, *(n.dtype for n in nodes)], [index, *w.compute(nodes)], "%outputs", place)
    w.store(_I64, "0", "%own")


def _step(w: _Writer, moving: dict[Node, Node], halt: Node, registers: Mapping[Node, str]) -> None:
    """Step in registers, and save the state when it needs attention or the launch is over."""
    outputs = [*moving.values(), halt]
    *values, halts = w.evaluate(outputs, w.slots, lambda n, _: w.load(n.dtype, registers[n]))[0]
    for node, value in zip(moving, values, strict=True):
        if node in registers:
            w.store(node.dtype, value, registers[node])
    w.lines.append(f"%halts = or i1 {halts}, false")
    more = w.has_turn()
    w.branch(w.add(f"select i1 {more}, i1 %halts, i1 true"), "save", "saved")
    w.keep(moving, values)
    w.store(_I64, w.add("select i1 %halts, i64 0, i64 1"), "%ready")
    w.jump("saved", "saved")
    w.branch(more, "next", "exit")


@functools.lru_cache(maxsize=64)
def ptx(text: str) -> str:
    """A kernel's LLVM text as PTX."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(cpu=_ARCHITECTURE, opt=2)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    return str(machine.emit_assembly(module))
