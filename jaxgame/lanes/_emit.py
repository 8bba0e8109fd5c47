"""Scalar expressions to LLVM instructions, on vectors of any width or on plain scalars.

No instruction carries a fast-math flag. Products fuse with sums here, not in LLVM, so that every
lane, every width and every target with FMA rounds alike.
"""

import collections
import struct
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from jaxgame.lanes._graph import BOOL, Node, needed

# operation: the instruction for (floats, signed integers, unsigned integers and booleans)
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_INTRINSICS = {"abs": "fabs", "rint": "roundeven"}


class Emitter:
    """Collects the body of one function. `width=None` emits scalars."""

    def __init__(self, width: int | None, declarations: set[str]):
        self.width, self.declarations = width, declarations
        self.lines: list[str] = []

    def element(self, dtype: np.dtype) -> str:
        if dtype.kind == "f":
            return "double" if dtype.itemsize == 8 else "float"
        return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"

    def type(self, dtype: np.dtype) -> str:
        return f"<{self.width} x {self.element(dtype)}>" if self.width else self.element(dtype)

    def constant(self, value: np.generic) -> str:
        if value.dtype.kind == "f":
            number = float(value) if value == value else float("nan")
            text = "0x" + struct.pack(">d", number).hex().upper()
        else:
            text = str(int(value))
        return f"splat ({self.element(value.dtype)} {text})" if self.width else text

    def add(self, instruction: str) -> str:
        """Append an instruction, and give its result's name."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _intrinsic(self, name: str, result: np.dtype, source: np.dtype, args: list[str]) -> str:
        vector = f"v{self.width}" if self.width else ""
        for dtype in dict.fromkeys((result, source)):
            name += f".{vector}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        head, kind = f"{self.type(result)} @llvm.{name}", self.type(source)
        self.declarations.add(f"declare {head}({', '.join([kind] * len(args))})")
        return self.add(f"call {head}({', '.join(f'{kind} {a}' for a in args)})")

    def _convert(self, source: np.dtype, target: np.dtype, value: str) -> str:
        sign = "s" if (target if source.kind == "f" else source).kind == "i" else "u"
        wider = target.itemsize > source.itemsize
        if source.kind == "f" and target.kind != "f":
            return self._intrinsic(f"fpto{sign}i.sat", target, source, [value])
        if source.kind == "f":
            cast = "fpext" if wider else "fptrunc"
        elif target.kind == "f":
            cast = f"{sign}itofp"
        elif target.itemsize == source.itemsize:
            return value
        else:
            cast = ("sext" if sign == "s" else "zext") if wider else "trunc"
        return self.add(f"{cast} {self.type(source)} {value} to {self.type(target)}")

    def _operation(self, node: Node, args: list[str]) -> str:
        source = node.args[0].dtype
        kind, result = self.type(source), self.type(node.dtype)
        if node.op in _INSTRUCTIONS:
            instruction = _INSTRUCTIONS[node.op][{"f": 0, "i": 1}.get(source.kind, 2)]
            return self.add(f"{instruction} {kind} {args[0]}, {args[1]}")
        if node.op == "select":
            return self.add(f"select {kind} {args[0]}, {result} {args[1]}, {result} {args[2]}")
        if node.op == "neg":
            negate = f"fneg {kind}" if source.kind == "f" else f"sub {kind} zeroinitializer,"
            return self.add(f"{negate} {args[0]}")
        if node.op == "view":
            return self.add(f"bitcast {kind} {args[0]} to {result}")
        if node.op == "convert":
            return self._convert(source, node.dtype, args[0])
        return self._intrinsic(_INTRINSICS.get(node.op, node.op), source, source, args)

    def _fused(self, node: Node, product: Node, value: Callable[[Node], str]) -> str:
        first = node.args[0] is product
        args = [value(a) for a in (*product.args, node.args[first])]
        if node.op == "sub":
            negated = 2 if first else 0
            args[negated] = self.add(f"fneg {self.type(node.dtype)} {args[negated]}")
        return self._intrinsic("fmuladd", node.dtype, node.dtype, args)

    def evaluate(
        self,
        outputs: Iterable[Node],
        known: Mapping[Node, object],
        load: Callable[[Node, int], str],
        copies: int = 1,
    ) -> list[list[str]]:
        """Emit `copies` interleaved copies of the expressions; gives each copy's outputs.

        `load(node, copy)` gives the value of a node in `known`, and is called at its first use.
        """
        outputs = list(outputs)
        nodes = [node for node in needed(outputs, known) if node.args and node not in known]
        products = _fusions(nodes, outputs)
        absorbed = set(products.values())
        names: list[dict[Node, str]] = [{} for _ in range(copies)]

        def reader(copy: int) -> Callable[[Node], str]:
            def value(node: Node) -> str:
                if node not in names[copy]:
                    is_constant = node.op == "const"
                    names[copy][node] = (
                        self.constant(node.value) if is_constant else load(node, copy)
                    )
                return names[copy][node]

            return value

        readers = [reader(copy) for copy in range(copies)]
        for node in nodes:
            if node not in absorbed:
                for named, value in zip(names, readers, strict=True):
                    if node in products:
                        named[node] = self._fused(node, products[node], value)
                    else:
                        named[node] = self._operation(node, [value(a) for a in node.args])
        return [[value(node) for node in outputs] for value in readers]


def _fusions(nodes: list[Node], outputs: list[Node]) -> dict[Node, Node]:
    """For each sum that can absorb a product which nothing else uses, that product."""
    uses = collections.Counter([a for node in nodes for a in node.args] + outputs)
    computed = set(nodes)
    fusions = {}
    for node in nodes:
        if node.op in ("add", "sub") and node.dtype.kind == "f":
            products = [a for a in node.args if a.op == "mul" and uses[a] == 1 and a in computed]
            if products:
                fusions[node] = max(products, key=lambda a: a.id)
    return fusions
