"""A program as LLVM functions on groups of lanes, laid out as `driver.ll` expects."""

import dataclasses
import importlib.resources
import string
from collections.abc import Iterable

import numpy as np

from jaxgame.lanes._emit import Emitter
from jaxgame.lanes._graph import BOOL, Node, needed
from jaxgame.lanes._program import Program, invariants, schedule

# Steps between two looks at the stop flag.
BURST = 1024
_I64 = np.dtype("i8")


def wide(dtype: np.dtype) -> np.dtype:
    """The 8-byte type in which a number enters or leaves a kernel."""
    return np.dtype({"f": "f8", "u": "u8"}.get(np.dtype(dtype).kind, "i8"))


@dataclasses.dataclass(frozen=True)
class Module:
    """The generated functions, the driver, and the slots through which numbers come and go."""

    arithmetic: str
    driver: str
    memory_words: int
    inputs: list[tuple[int, int]]
    """For each number of the point that is used: its place in the point, and its slot."""
    outputs: list[int]


class _Function(Emitter):
    """A function whose values live in slots behind `%memory`. Booleans are stored as masks."""

    def __init__(self, width: int, declarations: set[str], slots: int):
        super().__init__(width, declarations)
        self.slots = slots

    def _address(self, slot: int, copy: int) -> str:
        place = copy * self.slots + slot
        return self.add(f"getelementptr [{self.width} x i64], ptr %memory, i64 {place}")

    def load(self, dtype: np.dtype, slot: int, copy: int = 0) -> str:
        kind = self.type(_I64 if dtype == BOOL else dtype)
        value = self.add(f"load {kind}, ptr {self._address(slot, copy)}")
        return self.add(f"icmp slt {kind} {value}, zeroinitializer") if dtype == BOOL else value

    def store(self, dtype: np.dtype, value: str, slot: int, copy: int = 0) -> None:
        if dtype == BOOL:
            dtype, value = _I64, self.add(f"sext {self.type(BOOL)} {value} to {self.type(_I64)}")
        address = self._address(slot, copy)
        # LLVM turns a blend with the old value into a masked store, unless the store is volatile.
        # Before AVX-512, AMD's cores run those as slow microcode.
        store = "store" if self.width == 8 else "store volatile"
        self.lines.append(f"{store} {self.type(dtype)} {value}, ptr {address}")

    def compute(
        self, outputs: Iterable[Node], known: dict[Node, int], copies: int = 1
    ) -> list[list[str]]:
        return self.evaluate(
            outputs, known, lambda node, copy: self.load(node.dtype, known[node], copy), copies
        )

    def mask(self, flags: str) -> str:
        bits = self.add(f"bitcast {self.type(BOOL)} {flags} to i{self.width}")
        return self.add(f"zext i{self.width} {bits} to i64")

    def update(self, new: dict[int, Node], known: dict[Node, int]) -> None:
        """Store new values in the lanes of `%lanes`, and leave the others as they are."""
        bits = self.add(f"trunc i64 %lanes to i{self.width}")
        flags = self.add(f"bitcast i{self.width} {bits} to {self.type(BOOL)}")
        (values,) = self.compute(new.values(), known)
        for (slot, node), value in zip(new.items(), values, strict=True):
            kind, old = self.type(node.dtype), self.load(node.dtype, slot)
            blend = self.add(f"select {self.type(BOOL)} {flags}, {kind} {value}, {kind} {old}")
            self.store(node.dtype, blend, slot)

    def write(self, nodes: list[Node], first: int, known: dict[Node, int]) -> None:
        nodes = [node.astype(wide(node.dtype)) for node in nodes]
        for i, value in enumerate(self.compute(nodes, known)[0]):
            self.store(nodes[i].dtype, value, first + i)

    def define(self, name: str, result: str | None = None, lanes: bool = False) -> str:
        head = f"define {'i64' if result else 'void'} @{name}(ptr noalias %memory"
        end = f"ret i64 {result}" if result else "ret void"
        body = "\n".join([*self.lines, end])
        return f"{head}{', i64 %lanes' if lanes else ''}) #0 {{\nentry:\n{body}\n}}\n"


def step_size(program: Program) -> int:
    """How many operations a step takes."""
    return len(needed(program.step, set(invariants(program.step))))


def vectorise(program: Program, width: int, copies: int) -> Module:
    """Emit `copies` vectors of `width` lanes side by side, which hides the CPU's latency."""
    p = program
    recording, halt, moving, hoisted, point = schedule(p)

    # Slot 0 holds the point's number. Records and results share the slots that follow.
    first = 1 + max(1 + len(p.values), len(p.finish))
    # A narrow number arrives in 8 bytes, and is narrowed at the start.
    arriving = {
        n: n if n.dtype.itemsize == 8 else n.graph.variable("point", wide(n.dtype)) for n in point
    }
    order = dict.fromkeys([*arriving.values(), *point, *p.state, *hoisted])
    slots = {node: first + i for i, node in enumerate(order)}
    declarations: set[str] = set()
    functions = []

    def function() -> _Function:
        return _Function(width, declarations, first + len(slots))

    f = function()
    narrow = {slots[n]: source.astype(n.dtype) for n, source in arriving.items() if source is not n}
    f.update(narrow, slots)
    initial = {slots[old]: new for old, new in zip(p.state, p.start, strict=True)}
    f.update(initial | {slots[n]: n for n in hoisted if n.args}, {n: slots[n] for n in point})
    functions.append(f.define("start", lanes=True))

    f = function()
    f.lines += ["br label %test0", "test0:"]
    for i, (wanted, state) in enumerate(p.reviews):
        act = function()
        changes = zip(p.state, state, strict=True)
        act.update({slots[old]: new for old, new in changes if new is not old}, slots)
        functions.append(act.define(f"act{i}", lanes=True))
        lanes = f.add(f"and i64 {f.mask(f.compute([wanted], slots)[0][0])}, %lanes")
        some = f.add(f"icmp ne i64 {lanes}, 0")
        f.lines += [
            f"br i1 {some}, label %act{i}, label %test{i + 1}",
            f"act{i}:",
            f"call void @act{i}(ptr %memory, i64 {lanes})",
            "br label %test0",
            f"test{i + 1}:",
        ]
    functions.append(f.define("review", lanes=True))

    for name, flag in (("done", p.done), ("record", recording)):
        f = function()
        if name == "record" and p.records:
            f.write([p.row.astype(_I64), *(v.astype("f8") for v in p.values)], 1, slots)
        functions.append(f.define(name, f.mask(f.compute([flag], slots)[0][0])))

    f = function()
    f.write(p.finish, 1, slots)
    functions.append(f.define("finish"))

    f = function()
    f.lines += ["br label %again", "again:", "%count = phi i64 [ 0, %entry ], [ %next, %again ]"]
    # Without this fence LLVM lifts every load out of the loop, only to spill it again.
    f.lines.append('call void asm sideeffect "", "r,~{memory}"(ptr %memory)')
    halted = "0"
    for copy, (*values, halts) in enumerate(f.compute([*moving.values(), halt], slots, copies)):
        for old, value in zip(moving, values, strict=True):
            f.store(old.dtype, value, slots[old], copy)
        placed = f.add(f"shl i64 {f.mask(halts)}, {copy * width}")
        halted = f.add(f"or i64 {halted}, {placed}")
    f.lines += [
        f"%halted = and i64 {halted}, %lanes",
        "%next = add i64 %count, 1",
        f"%over = udiv i64 %next, {BURST}",
        "%reason = or i64 %halted, %over",
        "%go = icmp eq i64 %reason, 0",
        "br i1 %go, label %again, label %exit",
        "exit:",
    ]
    functions.append(f.define("steps", "%halted", lanes=True))

    template = importlib.resources.files(__package__).joinpath("driver.ll").read_text()
    driver = string.Template(template).substitute(
        width=width,
        copies=copies,
        slots=f.slots,
        group_mask=2**width - 1,
        records=p.records or 0,
        values=len(p.values),
    )
    for text in functions:
        driver += "declare" + text[len("define") : text.index(" #0")] + "\n"
    # LLVM would otherwise split 512-bit vectors in two, and spill them across cache lines.
    wishes = f'"min-legal-vector-width"="{64 * width}" alignstack=64 "frame-pointer"="all"'
    attributes = f"attributes #0 = {{ nounwind {wishes} }}"
    return Module(
        arithmetic="\n".join([*functions, *sorted(declarations), attributes]),
        driver=driver,
        memory_words=f.slots * width * copies,
        inputs=[(i, slots[arriving[node]]) for i, node in enumerate(p.point) if node in arriving],
        outputs=list(range(1, 1 + len(p.finish))),
    )
