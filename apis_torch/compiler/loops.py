"""A program as an LLVM module: loops over blocks of particles, the schedule, and vectors.

The module's one entry is `run(arguments, first_task, end_task)`. A task is one block of one
series. `arguments` is a list of 64-bit words, laid out as `Slot` says. A processor takes blocks of
many particles; a thread of a GPU takes a block of one.
"""

import functools
from collections.abc import Sequence

from apis_torch.compiler.arguments import Slot, array_slot
from apis_torch.compiler.graph import LAZY, Branches, Kind, Node, by_branch
from apis_torch.compiler.instructions import BYTES, ScalarWriter, Writer, inlined
from apis_torch.compiler.philox import NUMBERS_PER_DRAW, normal_draw, ring_size
from apis_torch.compiler.program import Program, Store
from apis_torch.compiler.scalar import real_function

_PARAMETERS = (
    "ptr %arguments, ptr %carry, ptr %ring, i64 %place, i64 %series, i64 %first, i64 %count"
)


def module_text(program: Program, block: int, vector_bytes: int) -> str:
    declarations: set[str] = set()
    doubles = sum(n.varies and n.kind is Kind.DOUBLE for nodes in program.nodes for n in nodes)
    singles = sum(n.varies and n.kind is Kind.SINGLE for nodes in program.nodes for n in nodes)
    width = vector_bytes // (8 if doubles > singles else 4)
    if any(node.detail == LAZY for nodes in program.nodes for node in nodes):
        width *= 2  # a sampler is one long chain, so the processor has room for a second vector
    functions = [
        _Function(program, block, width, declarations).routine(f"routine{number}", stores)
        for number, stores in enumerate(program.routines)
    ]
    if program.noises:
        functions.append(_Function(program, block, vector_bytes // 2, declarations).draw())
    return "\n".join([*sorted(declarations), *functions, _driver(program, block)])


class _Function:
    """One loop over the vectors of a block."""

    def __init__(self, program: Program, block: int, width: int, declarations: set[str]) -> None:
        self.program, self.block = program, block
        writer = ScalarWriter if block == 1 else Writer
        self.writer = writer(min(width, block), declarations, self._shared, real_function)
        self.writer.inside.append(f"%exists = {self.writer.existing('%left')}")
        self._known: dict[str, str] = {}

    def _once(self, text: str) -> str:
        if text not in self._known:
            self._known[text] = self.writer.emit(text, inside=False)
        return self._known[text]

    def _offset(self, address: str, *factors: str | int) -> str:
        distance = factors[0]
        for factor in factors[1:]:
            distance = self._once(f"mul i64 {distance}, {factor}")
        return self._once(f"getelementptr i8, ptr {address}, i64 {distance}")

    def _argument(self, slot: int, kind: str = "i64") -> str:
        return self._once(f"load {kind}, ptr {self._offset('%arguments', 8 * slot)}")

    def _shared(self, leaf: Node) -> str:
        if leaf.name == "constant":
            return self._offset(self._argument(Slot.CONSTANTS, "ptr"), 8 * leaf.detail)
        if leaf.name == "lookup":
            return self._argument(Slot.TABLES + leaf.detail, "ptr")
        number, element = leaf.detail
        table, entry, size = self.program.tables[number], "%place", BYTES[leaf.kind]
        if table.axes == 2:
            earlier = self._once(f"mul i64 %place, {self._argument(Slot.SERIES)}")
            entry = self._once(f"add i64 {earlier}, %series")
        start = self._offset(self._argument(Slot.TABLES + number, "ptr"), entry, table.size * size)
        return self._offset(start, element * size)

    def _lanes(self, place: str, detail: object, kind: Kind) -> str:
        """The address of the present vector of something that each particle has."""
        if place == "carry":
            assert isinstance(detail, int)
            start = self._offset("%carry", 8 * self.block * detail)
        elif place == "noise":
            index = self._once(f"mul i64 %place, {self.program.noises}")
            start = self._ring_row(self._once(f"add i64 {index}, {detail}"))
        elif place == "lanes":
            start = self._argument(Slot.LABELS, "ptr")
            start = self._offset(start, "%series", self._argument(Slot.LABELS_STRIDE))
            start = self._offset(start, "%first", BYTES[kind])
        else:
            assert isinstance(detail, tuple)
            slot = array_slot(self.program, detail[0])
            start = self._offset(self._argument(slot, "ptr"), "%first", BYTES[kind])
            for axis, index in enumerate(("%place", "%series", detail[1]), 1):
                start = self._offset(start, index, self._argument(slot + axis))
        return self.writer.emit(f"getelementptr {kind}, ptr {start}, i64 %lane")

    def _ring_row(self, index: str) -> str:
        row = self._once(f"and i64 {index}, {ring_size(self.program.noises) - 1}")
        return self._offset("%ring", row, 4 * self.block)

    def _compute(self, results: Sequence[Node]) -> list[Node]:
        results = inlined(results)
        self._branch(by_branch(results), None)
        return results

    def _branch(self, branches: Branches, choice: Node | None, mask: str = "") -> str:
        writer = self.writer
        for node in branches.get(choice, ()):
            if node in branches:
                condition, otherwise = map(writer.operand, node.inputs[::2])
                write = functools.partial(self._branch, branches, node)
                writer.values[node] = writer.if_any(condition, node.kind, otherwise, write)
            elif node.inputs:
                writer.compute(node)
            elif node.varies:
                address = self._lanes(node.name, node.detail, node.kind)
                writer.values[node] = (
                    writer.masked("load", node.kind, address)
                    if node.name in ("array", "lanes")
                    else writer.emit(
                        f"load {writer.type(node.kind)}, {self._aligned(address, node)}"
                    )
                )
            elif node.name == "word":
                home = writer._homes[node] = writer.emit("alloca i32", False)
                writer.values[node] = self._word(node.detail)
                writer.before.append(f"store i32 {writer.values[node]}, ptr {home}")
        return writer.operand(choice.inputs[1]) if choice else ""

    def _word(self, name: str) -> str:
        key = self._argument(Slot.KEY)
        wide = {"key_low": key, "draw": "%place", "series": "%series"}.get(name)
        return self._once(f"trunc i64 {wide or self._once(f'lshr i64 {key}, 32')} to i32")

    def _aligned(self, address: str, node: Node) -> str:
        return f"ptr {address}, align {min(BYTES[node.kind] * self.block, 16)}"

    def _store(self, node: Node, address: str) -> None:
        value = f"{self.writer.type(node.kind)} {self.writer.operand(node)}"
        self.writer.inside.append(f"store {value}, {self._aligned(address, node)}")

    def routine(self, name: str, stores: Sequence[Store]) -> str:
        writer, results = self.writer, self._compute([store.node for store in stores])
        arrays: dict[int, list[tuple[object, Node]]] = {}
        for (place, detail, _), node in zip(stores, results, strict=True):
            if place == "carry":
                self._store(node, self._lanes(place, detail, node.kind))
            else:
                arrays.setdefault(detail[0], []).append((detail, node))
        for number, components in arrays.items():
            address = self._argument(array_slot(self.program, number))
            wanted = self._once(f"icmp ne i64 {address}, 0")
            write, after = writer.fresh(), writer.fresh()
            writer.inside.append(f"br i1 {wanted}, label %{write}, label %{after}")
            writer.begin_block(write)
            for detail, node in components:
                address = self._lanes("array", detail, node.kind)
                writer.masked("store", node.kind, address, writer.operand(node))
            writer.inside.append(f"br label %{after}")
            writer.begin_block(after)
        return self._text(name)

    def draw(self) -> str:
        first = self._once(f"mul i64 %place, {NUMBERS_PER_DRAW}")
        for index, node in enumerate(self._compute(normal_draw())):
            row = self._ring_row(self._once(f"add i64 {first}, {index}"))
            self._store(node, self.writer.emit(f"getelementptr float, ptr {row}, i64 %lane"))
        return self._text("draw")

    def _text(self, name: str) -> str:
        writer = self.writer
        before, inside = "\n".join(writer.before), "\n".join(writer.inside)
        return f"""define internal void @{name}({_PARAMETERS}) nounwind {{
        entry:
        {before}
        br label %loop
        loop:
        %lane = phi i64 [0, %entry], [%next, %{writer.block}]
        %wide_left = sub i64 %count, %lane
        %left = trunc i64 %wide_left to i32
        {inside}
        %next = add i64 %lane, {writer.width}
        %more = icmp slt i64 %next, %count
        br i1 %more, label %loop, label %end
        end: ret void }}"""


def _driver(program: Program, block: int) -> str:
    def loaded(name: str, slot: Slot, kind: str) -> str:
        return f"""%{name}_slot = getelementptr i64, ptr %arguments, i64 {slot.value}
        %{name} = load {kind}, ptr %{name}_slot"""

    def called(function: str, place: str) -> str:
        return f"call void @{function}({_PARAMETERS.replace('%place', place)})"

    cases, bodies = [], []
    for number, nodes in enumerate(program.nodes[1:-1], 1):
        cases.append(f"i64 {number}, label %case{number}")
        bodies.append(f"case{number}:")
        if any(node.name == "noise" for node in nodes):
            # The ring holds the draws up to `%filled`, if the routine ran at the place before.
            bodies.append(f"""%low{number} = mul i64 %place, {program.noises}
            %high{number} = add i64 %low{number}, {program.noises + NUMBERS_PER_DRAW - 1}
            %from{number} = udiv i64 %low{number}, {NUMBERS_PER_DRAW}
            %to{number} = udiv i64 %high{number}, {NUMBERS_PER_DRAW}
            %have{number} = load i64, ptr %filled
            %new{number} = call i64 @llvm.smax.i64(i64 %from{number}, i64 %have{number})
            store i64 %to{number}, ptr %filled
            br label %check{number}
            check{number}:
            %draw{number} = phi i64 [%new{number}, %case{number}], [%later{number}, %fill{number}]
            %short{number} = icmp slt i64 %draw{number}, %to{number}
            br i1 %short{number}, label %fill{number}, label %ready{number}
            fill{number}: {called("draw", f"%draw{number}")}
            %later{number} = add i64 %draw{number}, 1
            br label %check{number}
            ready{number}:""")
        bodies.append(f"{called(f'routine{number}', '%place')} br label %done")
    return f"""declare i64 @llvm.smax.i64(i64, i64)
    declare i64 @llvm.smin.i64(i64, i64)
    define void @run(ptr %arguments, i64 %first_task, i64 %end_task) nounwind {{
    entry:
    %carry = alloca [{block * len(program.carried)} x double], align 64
    %ring = alloca [{block * ring_size(program.noises)} x float], align 64
    %filled = alloca i64
    {loaded("schedule", Slot.SCHEDULE, "ptr")}
    {loaded("firsts", Slot.FIRST, "ptr")}
    {loaded("ends", Slot.END, "ptr")}
    {loaded("particles", Slot.PARTICLES, "i64")}
    {loaded("opening", Slot.OPENING, "i64")}
    {loaded("closing", Slot.CLOSING, "i64")}
    %rounded_up = add i64 %particles, {block - 1}
    %blocks = udiv i64 %rounded_up, {block}
    br label %tasks
    tasks:
    %task = phi i64 [%first_task, %entry], [%next_task, %task_done]
    %series = udiv i64 %task, %blocks
    %block = urem i64 %task, %blocks
    %first = mul i64 %block, {block}
    %rest = sub i64 %particles, %first
    %count = call i64 @llvm.smin.i64(i64 %rest, i64 {block})
    %first_at = getelementptr i64, ptr %firsts, i64 %series
    %end_at = getelementptr i64, ptr %ends, i64 %series
    %first_entry = load i64, ptr %first_at
    %end_entry = load i64, ptr %end_at
    store i64 0, ptr %filled
    {called("routine0", "%opening")}
    br label %entries
    entries:
    %at = phi i64 [%first_entry, %tasks], [%next_entry, %done]
    %busy = icmp slt i64 %at, %end_entry
    br i1 %busy, label %choose, label %task_done
    choose:
    %routine_at = getelementptr [2 x i64], ptr %schedule, i64 %at, i64 0
    %place_at = getelementptr [2 x i64], ptr %schedule, i64 %at, i64 1
    %routine = load i64, ptr %routine_at
    %place = load i64, ptr %place_at
    switch i64 %routine, label %done [{" ".join(cases)}]
    {" ".join(bodies)}
    done:
    %next_entry = add i64 %at, 1
    br label %entries
    task_done:
    {called(f"routine{len(program.routines) - 1}", "%closing")}
    %next_task = add i64 %task, 1
    %more = icmp slt i64 %next_task, %end_task
    br i1 %more, label %tasks, label %end
    end: ret void }}"""
