"""Arithmetic on symbolic scalars, recorded as a graph in which equal operations are shared."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from enum import StrEnum
from typing import Any


class NotCompilable(Exception):
    """Why a function must run in plain torch, worded to follow "because"."""


class Kind(StrEnum):
    """Whole numbers are held as float64. `WORD` is for the generator's 32 bits alone."""

    SINGLE = "float"
    DOUBLE = "double"
    BOOL = "i1"
    WORD = "i32"


LAZY = "lazy"  # the detail of a `select`
COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
# The leaves that differ between particles. The others are `literal`, `constant` and `table`.
_VARYING_LEAVES = frozenset({"array", "carry", "noise", "lanes"})


class Node:
    """One operation. A leaf has no `inputs`, and says in `detail` where its value is."""

    __slots__ = ("detail", "graph", "inputs", "kind", "name", "number", "varies")

    def __init__(
        self, graph: Graph, name: str, kind: Kind, inputs: tuple[Node, ...], detail: Any
    ) -> None:
        self.graph, self.name, self.kind = graph, name, kind
        self.inputs, self.detail, self.number = inputs, detail, len(graph.nodes)
        self.varies: bool = name in _VARYING_LEAVES or any(node.varies for node in inputs)

    def like(self, value: Node | float) -> Node:
        return value if isinstance(value, Node) else self.graph.literal(value, self.kind)

    def apply(self, name: str, *others: Node | float, detail: Hashable = None) -> Node:
        kind = Kind.BOOL if name in COMPARISONS else self.kind
        return self.graph.node(name, kind, (self, *map(self.like, others)), detail)

    def to(self, kind: Kind) -> Node:
        if kind is self.kind:
            return self
        if kind is Kind.BOOL:
            return self.apply("ne", 0)
        if self.name == "literal" and self.kind is not Kind.SINGLE:
            return self.graph.literal(self.value, kind)
        return self.graph.node("cast", kind, (self,))

    @property
    def value(self) -> float:
        """Of a literal."""
        return float.fromhex(self.detail)

    def equals(self, value: float) -> bool:
        return self.name == "literal" and self.value == value

    # Nothing is simplified that would hide a NaN: x · 0 stays.
    def __add__(self, other: Node | float) -> Node:
        other = self.like(other)
        return other if self.equals(0) else self if other.equals(0) else self.apply("add", other)

    def __sub__(self, other: Node | float) -> Node:
        return self if self.like(other).equals(0) else self.apply("sub", other)

    def __mul__(self, other: Node | float) -> Node:
        other = self.like(other)
        return other if self.equals(1) else self if other.equals(1) else self.apply("mul", other)

    def __truediv__(self, other: Node | float) -> Node:
        return self if self.like(other).equals(1) else self.apply("div", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> Node:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Node:
        return self.like(other) / self

    def __neg__(self) -> Node:
        return self.apply("neg")

    def __abs__(self) -> Node:
        return self.apply("fabs")

    def __lt__(self, other: Node | float) -> Node:
        return self.apply("lt", other)

    def __le__(self, other: Node | float) -> Node:
        return self.apply("le", other)

    def __gt__(self, other: Node | float) -> Node:
        return self.like(other) < self

    def __ge__(self, other: Node | float) -> Node:
        return self.like(other) <= self

    def __and__(self, other: Node) -> Node:
        return self.apply("and", other)

    def __or__(self, other: Node) -> Node:
        return self.apply("or", other)

    def __xor__(self, other: Node | int) -> Node:
        return self.apply("xor", other)

    def __invert__(self) -> Node:
        return self ^ 1

    def eq(self, other: Node | float) -> Node:
        return self.apply("eq", other)

    def is_nan(self) -> Node:
        return self.apply("ne", self)


def where(condition: Node, chosen: Node | float, otherwise: Node | float) -> Node:
    typed = chosen if isinstance(chosen, Node) else otherwise
    assert isinstance(typed, Node)
    chosen, otherwise = typed.like(chosen), typed.like(otherwise)
    if chosen is otherwise:
        return chosen
    return condition.graph.node("select", typed.kind, (condition, chosen, otherwise))


def lazily(condition: Node, dear: Node, otherwise: Node | float) -> Node:
    """As `where`, but a vector in which no particle wants the `dear` value skips its work."""
    return dear.graph.node("select", dear.kind, (condition, dear, dear.like(otherwise)), LAZY)


def unless(rare: Node, usual: Node, function: Any, *arguments: Node) -> Node:
    """The usual value; or where that is `rare`, a function's, one particle at a time.

    The function is one of the C library's by name, or one in the subset of `scalar.py`.
    """
    return usual.graph.node("patch", usual.kind, (rare, usual, *arguments), function)


class Graph:
    """Nodes in the order in which they can be computed. It refuses to grow beyond `limit`."""

    def __init__(self, limit: float = float("inf")) -> None:
        self.nodes: list[Node] = []
        self.limit = limit
        self._known: dict[Hashable, Node] = {}

    def node(
        self, name: str, kind: Kind, inputs: tuple[Node, ...] = (), detail: Hashable = None
    ) -> Node:
        key = (name, kind, inputs, detail)
        if (found := self._known.get(key)) is None:
            self.reserve(1)
            found = self._known[key] = Node(self, name, kind, inputs, detail)
            self.nodes.append(found)
        return found

    def reserve(self, count: int) -> None:
        if len(self.nodes) + count > self.limit:
            raise NotCompilable(
                f"one step takes over {self.limit:,.0f} operations for each particle, and at "
                "that size torch's own matrix products are faster"
            )

    def literal(self, value: float, kind: Kind) -> Node:
        return self.node("literal", kind, detail=float(value).hex())


Branches = dict[Node | None, list[Node]]


def by_branch(results: Sequence[Node]) -> Branches:
    """What the results need, in order, under the innermost lazy choice that alone needs it."""
    nodes, homes = needed_for(results), dict.fromkeys(results, tuple[Node, ...]())
    for node in reversed(nodes):
        for place, one in enumerate(node.inputs):
            lazy = place == 1 and node.detail == LAZY and node.varies
            home = (*homes[node], node) if lazy else homes[node]
            while homes.get(one, home)[: len(home)] != home:
                home = home[:-1]
            homes[one] = home
    branches = defaultdict(list)
    for node in nodes:
        branches[homes[node][-1] if homes[node] else None].append(node)
    return dict(branches)


def needed_for(results: Iterable[Node]) -> list[Node]:
    """The results and all that they are computed from, in order."""
    found, waiting = set(), list(results)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.inputs
    return sorted(found, key=lambda node: node.number)
