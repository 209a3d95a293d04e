"""Graph nodes as LLVM instructions.

What is the same for all particles is computed once, on scalars, before the loop over particles.
The rest is written on explicit vectors, so nothing depends on an optimiser's goodwill, and none
needs to run. Products and sums may fuse; no other rule of IEEE arithmetic is relaxed.
"""

import functools
import math
import struct
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from apis_torch.compiler.elementary import INLINE, PRECISIONS
from apis_torch.compiler.graph import COMPARISONS, Kind, Node, needed_for

_INTRINSICS = frozenset({"sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign", "fma"})
_OPERATORS = frozenset({"add", "sub", "mul", "div", "and", "or", "xor"})
_ORDERINGS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_CASTS = {Kind.SINGLE: "fpext", Kind.DOUBLE: "fptrunc", Kind.BOOL: "uitofp", Kind.WORD: "uitofp"}
_SUFFIXES = {Kind.SINGLE: "f32", Kind.DOUBLE: "f64", Kind.WORD: "i32"}
BYTES = {Kind.SINGLE: 4, Kind.DOUBLE: 8, Kind.WORD: 4}


def inlined(results: Iterable[Node]) -> list[Node]:
    """The same values, with the elementary functions of particles spelled out."""
    results, new = list(results), dict[Node, Node]()
    for node in needed_for(results):
        inputs = tuple(new[one] for one in node.inputs)
        node.graph.limit = math.inf
        if node.name in INLINE and (node.varies or node.name == "plain_log"):  # C lacks that
            new[node] = INLINE[node.name](*inputs)
        else:
            new[node] = node.graph.node(node.name, node.kind, inputs, node.detail)
    return [new[node] for node in results]


class Writer:
    """The body of one function, as text. Code goes `before` the loop or `inside` it.

    Args:
        width: The particles in one vector.
        declarations: Collects the outside functions that are called.
        address: Gives the address of a leaf that all particles share, or of a table to look in.
        define: Defines a scalar function that is written in Python, and gives its name.
    """

    def __init__(
        self, width: int, declarations: set[str], address: Any = None, define: Any = None
    ) -> None:
        self.width, self.declarations = width, declarations
        self.address, self.define = address, define
        self.before: list[str] = []
        self.inside: list[str] = []
        self.block = "loop"  # the label of the block that is being written
        self.values: dict[Node, str] = {}
        self._homes: dict[Node, str] = {}
        self._count = 0

    def type(self, kind: str, varies: bool = True) -> str:
        return f"<{self.width} x {kind}>" if varies else str(kind)

    def constant(self, kind: str, text: object, varies: bool) -> str:
        return f"splat ({kind} {text})" if varies else str(text)

    def suffix(self, kind: Kind, varies: bool) -> str:
        return f"v{self.width}{_SUFFIXES[kind]}" if varies else _SUFFIXES[kind]

    def existing(self, left: str) -> str:
        """The instruction that tells which lanes hold one of the particles that are `left`."""
        order = ", ".join(f"i32 {lane}" for lane in range(self.width))
        return f"icmp slt {self.type('i32')} <{order}>, {self.spread(left, 'i32')}"

    def fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def emit(self, text: str, inside: bool = True) -> str:
        name = f"%{self.fresh()}"
        (self.inside if inside else self.before).append(f"{name} = {text}")
        return name

    def begin_block(self, label: str) -> None:
        self.inside.append(f"{label}:")
        self.block = label

    def spread(self, scalar: str, kind: str) -> str:
        vector = self.type(kind)
        first = self.emit(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        zeros = f"{self.type('i32')} zeroinitializer"
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, {zeros}")

    def call(self, function: str, result: str, arguments: list[str], inside: bool = True) -> str:
        types = ", ".join(_type_of(argument) for argument in arguments)
        self.declarations.add(f"declare {result} @{function}({types})")
        text = f"call {result} @{function}({', '.join(arguments)})"
        if result == "void":
            self.inside.append(text)
            return ""
        return self.emit(text, inside)

    def masked(self, action: str, kind: Kind, address: str, stored: str = "") -> str:
        """A load or a store of those particles of a vector that exist."""
        vector, mask = self.type(kind), f"{self.type('i1')} %exists"
        function = f"llvm.masked.{action}.v{self.width}{_SUFFIXES[kind]}.p0"
        place = [f"ptr {address}", f"i32 {BYTES[kind]}", mask]
        if action == "store":
            return self.call(function, "void", [f"{vector} {stored}", *place])
        return self.call(function, vector, [*place, f"{vector} zeroinitializer"])

    def operand(self, node: Node, varies: bool = True) -> str:
        """A node's value, as a vector if it `varies` and else as a scalar."""
        if node.name == "literal":
            return self.constant(node.kind, _literal(node.value, node.kind), varies)
        if node.varies or not varies:
            if node not in self.values:
                self.values[node] = self.emit(f"load {node.kind}, ptr {self.address(node)}", False)
            return self.values[node]
        # Read from memory at each use: hundreds of vectors kept aside would fill the cache.
        if node not in self._homes:
            if node.inputs:
                home = self.emit(f"alloca {node.kind}", False)
                self.before.append(f"store {node.kind} {self.values[node]}, ptr {home}")
            self._homes[node] = home if node.inputs else self.address(node)
        return self.spread(self.emit(f"load {node.kind}, ptr {self._homes[node]}"), node.kind)

    def compute(self, node: Node) -> None:
        name, varies = node.name, node.varies
        values = [self.operand(one, varies) for one in node.inputs]
        types = [self.type(one.kind, varies) for one in node.inputs]
        typed = [f"{kind} {value}" for kind, value in zip(types, values, strict=True)]
        result, real = self.type(node.kind, varies), node.inputs[0].kind in PRECISIONS
        if name in _OPERATORS:
            text = f"{f'f{name} contract' if real else name} {typed[0]}, {values[1]}"
        elif name in COMPARISONS:
            text = (
                f"{f'fcmp {_ORDERINGS[name]}' if real else f'icmp {name}'} {typed[0]}, {values[1]}"
            )
        elif name in ("neg", "select"):
            text = f"{'fneg' if name == 'neg' else name} {', '.join(typed)}"
        elif name == "cast":
            text = f"{_CASTS[node.inputs[0].kind]} {typed[0]} to {result}"
        else:
            self.values[node] = self._special(node, values, typed)
            return
        self.values[node] = self.emit(text, varies)

    def _special(self, node: Node, values: list[str], typed: list[str]) -> str:
        name, kind, varies = node.name, node.kind, node.varies
        if name in _INTRINSICS:
            function = f"llvm.{name}.{self.suffix(kind, varies)}"
            return self.call(function, self.type(kind, varies), typed, varies)
        if name == "high_product":
            wide = self.type("i64", varies)
            a, b = (self.emit(f"zext {value} to {wide}", varies) for value in typed)
            product = self.emit(f"mul {wide} {a}, {b}", varies)
            high = self.emit(f"lshr {wide} {product}, {self.constant('i64', 32, varies)}", varies)
            return self.emit(f"trunc {wide} {high} to {self.type(kind, varies)}", varies)
        if name in ("power_of_two", "exponent", "significand"):
            return self._from_bits(name, kind, typed[0], varies)
        if name == "patch":
            return self._patched(node, values)
        if name == "lookup":
            return self._looked_up(node, typed[0])
        function = self._scalar_function(name, kind, len(values))
        if varies:
            return self._one_by_one(function, kind, values, "%exists", "zeroinitializer")
        return self.call(function, kind, typed, False)

    def _from_bits(self, name: str, kind: Kind, value: str, varies: bool) -> str:
        """2ˣ of a whole x; or the k or the s of x = 2ᵏ s, where √½ ≤ s < √2."""
        precision, whole = PRECISIONS[kind], f"i{8 * BYTES[kind]}"
        real, bits = self.type(kind, varies), self.type(whole, varies)
        emit = functools.partial(self.emit, inside=varies)
        constant = functools.partial(self.constant, varies=varies)
        shift = constant(whole, precision.fraction_bits)
        if name == "power_of_two":  # the sum has the biased exponent in its last bits
            offset = _literal(1.5 * 2.0**precision.fraction_bits + precision.bias, kind)
            total = emit(f"fadd {value}, {constant(kind, offset)}")
            raw = emit(f"bitcast {real} {total} to {bits}")
            return emit(f"bitcast {bits} {emit(f'shl {bits} {raw}, {shift}')} to {real}")
        raw = emit(f"bitcast {value} to {bits}")
        root = int(precision.number(0.5**0.5).view(f"i{BYTES[kind]}"))
        above = emit(f"sub {bits} {raw}, {constant(whole, root)}")
        exponent = emit(f"ashr {bits} {above}, {shift}")
        if name == "exponent":
            return emit(f"sitofp {bits} {exponent} to {real}")
        rest = emit(f"sub {bits} {raw}, {emit(f'shl {bits} {exponent}, {shift}')}")
        return emit(f"bitcast {bits} {rest} to {real}")

    def _looked_up(self, node: Node, index: str) -> str:
        kind, varies = node.kind, node.varies
        whole = self.type("i32", varies)
        place = self.emit(f"fptosi {index} to {whole}", varies)
        found = self.emit(
            f"getelementptr {kind}, ptr {self.address(node)}, {whole} {place}", varies
        )
        return (
            self._gathered(kind, found) if varies else self.emit(f"load {kind}, ptr {found}", False)
        )

    def _gathered(self, kind: Kind, found: str) -> str:
        function = f"llvm.masked.gather.v{self.width}{_SUFFIXES[kind]}.v{self.width}p0"
        places = [f"{self.type('ptr')} {found}", f"i32 {BYTES[kind]}"]
        rest = [f"{self.type('i1')} splat (i1 true)", f"{self.type(kind)} poison"]
        return self.call(function, self.type(kind), [*places, *rest])

    def _scalar_function(self, function: Any, kind: Kind, count: int) -> str:
        if callable(function):
            return self.define(function, count, self.declarations)
        name = function + "f" * (kind is Kind.SINGLE)
        self.declarations.add(f"declare {kind} @{name}({', '.join([kind] * count)})")
        return name

    def _one_by_one(self, name: str, kind: Kind, values: list[str], mask: str, usual: str) -> str:
        """A scalar function of the lanes in `mask`. The others keep their `usual` value."""
        vector, flags, bits = self.type(kind), self.type("i1"), f"i{self.width}"
        parameters = ", ".join(f"{vector} %x{i}" for i in range(len(values)))
        picks = [f"%a{i} = extractelement {vector} %x{i}, {bits} %i" for i in range(len(values))]
        picked = ", ".join(f"{kind} %a{i}" for i in range(len(values)))
        each = f"@each_{name}_{self.width}"
        self.declarations.add(f"declare {bits} @llvm.cttz.{bits}({bits}, i1)")
        self.declarations.add(
            f"""define internal {vector} {each}({flags} %mask, {vector} %usual, {parameters}) {{
            entry: %lanes = bitcast {flags} %mask to {bits}
            br label %loop
            loop: %left = phi {bits} [%lanes, %entry], [%fewer, %loop]
            %so_far = phi {vector} [%usual, %entry], [%all, %loop]
            %i = call {bits} @llvm.cttz.{bits}({bits} %left, i1 true)
            {" ".join(picks)}
            %one = call {kind} @{name}({picked})
            %all = insertelement {vector} %so_far, {kind} %one, {bits} %i
            %below = sub {bits} %left, 1
            %fewer = and {bits} %left, %below
            %more = icmp ne {bits} %fewer, 0
            br i1 %more, label %loop, label %end
            end: ret {vector} %all }}"""
        )
        given = ", ".join(f"{vector} {x}" for x in [usual, *values])
        return self.emit(f"call {vector} {each}({flags} {mask}, {given})")

    def _patched(self, node: Node, values: list[str]) -> str:
        (rare, usual, *arguments), kind = values, node.kind
        name = self._scalar_function(node.detail, kind, len(arguments))
        return self.if_any(
            rare,
            kind,
            usual,
            lambda mask: self._one_by_one(name, kind, arguments, mask, usual),
            2000,
        )

    def if_any(
        self, mask: str, kind: Kind, usual: str, write: Callable[[str], str], odds: int = 1
    ) -> str:
        """The lanes in `mask` get the value that `write` writes, which is skipped without any."""
        vector, flags = self.type(kind), self.type("i1")
        origin, branch, after = self.block, self.fresh(), self.fresh()
        mask = self.emit(f"and {flags} {mask}, %exists")
        weights = f'!prof !{{!"branch_weights", i32 1, i32 {odds}}}'
        self.inside.append(f"br i1 {self._any(mask)}, label %{branch}, label %{after}, {weights}")
        self.begin_block(branch)
        chosen = self.emit(f"select {flags} {mask}, {vector} {write(mask)}, {vector} {usual}")
        last = self.block
        self.inside.append(f"br label %{after}")
        self.begin_block(after)
        return self.emit(f"phi {vector} [{usual}, %{origin}], [{chosen}, %{last}]")

    def _any(self, mask: str) -> str:
        function = f"llvm.vector.reduce.or.v{self.width}i1"
        return self.call(function, "i1", [f"{self.type('i1')} {mask}"])


class ScalarWriter(Writer):
    """For one particle at a time. LLVM can abort on vectors of one lane."""

    def type(self, kind: str, varies: bool = True) -> str:
        return str(kind)

    def constant(self, kind: str, text: object, varies: bool) -> str:
        return str(text)

    def suffix(self, kind: Kind, varies: bool) -> str:
        return _SUFFIXES[kind]

    def existing(self, left: str) -> str:
        return f"icmp slt i32 0, {left}"

    def spread(self, scalar: str, kind: str) -> str:
        return scalar

    def masked(self, action: str, kind: Kind, address: str, stored: str = "") -> str:
        if action == "load":
            return self._gathered(kind, address)
        self.inside.append(f"store {kind} {stored}, ptr {address}")
        return ""

    def _gathered(self, kind: Kind, found: str) -> str:
        return self.emit(f"load {kind}, ptr {found}")

    def _one_by_one(self, name: str, kind: Kind, values: list[str], mask: str, usual: str) -> str:
        return self.emit(f"call {kind} @{name}({', '.join(f'{kind} {x}' for x in values)})")

    def _any(self, mask: str) -> str:
        return mask


def _type_of(argument: str) -> str:
    return argument[: argument.index(">") + 1] if argument[0] == "<" else argument.split()[0]


def _literal(value: float, kind: Kind) -> str:
    if kind not in PRECISIONS:
        return str(int(value))
    with np.errstate(over="ignore"):
        rounded = float(PRECISIONS[kind].number(value))
    return f"0x{struct.pack('>d', rounded).hex()}"
