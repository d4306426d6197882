"""Compile a procedure to machine code, through LLVM.

    void kernel(double *memory, double *constants, void **kernels)

The statements become scalar code. Each stage of a scan is the SIMD kernel that `codegen.py` writes,
and is called through `kernels`. As in a scan, the code holds no parameter and no address, so
studies that differ only in their parameters share it in the cache.
"""

import ctypes
from collections.abc import Sequence
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from safecert.core.compiler.codegen import PITCH, Recipe
from safecert.core.compiler.instructions import computed
from safecert.core.compiler.lanes import Lanes
from safecert.core.compiler.native import assemble, host, load_kernel, load_object, register_width
from safecert.core.compiler.procedure.memory import Buffer, Counter, Entry
from safecert.core.compiler.procedure.scans import Workspace
from safecert.core.compiler.procedure.statements import (
    Assign,
    Body,
    Call,
    Calls,
    For,
    Function,
    If,
    Kernel,
    Switch,
    While,
    lowered,
)
from safecert.core.compiler.scan import blank_rows
from safecert.core.compiler.vectors import VectorEmitter
from safecert.core.graph import Node
from safecert.support.arrays import Array
from safecert.support.cache import cached_object
from safecert.support.copying import Uncopyable

_ENTRY = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
_PARAMETERS = "ptr noalias %memory, ptr %constants, ptr %kernels"


class Procedure(Uncopyable):
    """Call it with the values of its `arguments`, for those of its `results`.

    Each of those is a variable, or a buffer that stands for all its entries. Each call has memory
    of its own, so threads may share a procedure.
    """

    def __init__(
        self, arguments: Sequence[Node | Buffer], body: Body, results: Sequence[Node | Buffer]
    ) -> None:
        writer = _Writer()
        writer.function(Function("main", "", body), entry=True)
        self._arguments, self._results = writer.offsets(arguments), writer.offsets(results)
        self._cleared = writer.offsets([buffer for buffer in writer.places if buffer.cleared])
        self._entry, self._size = _ENTRY(_load(writer.module())), writer.size
        # The code reads these by their addresses, so they must stay alive.
        self._kept = np.array(writer.constants), np.array(writer.kernels, np.int64), writer.tables
        self._addresses = [array.ctypes.data for array in self._kept[:2]]
        self._spare: list[tuple[Array, int]] = []

    def __call__(self, values: Sequence[float] | Array) -> Array:
        try:
            memory, address = self._spare.pop()
        except IndexError:
            memory = blank_rows(self._size // PITCH + 1)
            address = memory.ctypes.data
        memory[self._cleared] = 0
        memory[self._arguments] = values
        self._entry(address, *self._addresses)
        results = memory[self._results]
        self._spare.append((memory, address))
        return np.asarray(results)


@cache
def _load(source: str) -> int:
    return load_object(cached_object(f"{host()} {source}".encode(), lambda: assemble(source)))


def _layout(points: int) -> tuple[int, int]:
    """Return the lanes of the whole vectors that hold so many points, and the rows' pitch."""
    width = 2 if points <= 2 else register_width()
    return -(-points // width) * width, PITCH


class _Writer:
    """Writes the LLVM module of a procedure, and gathers what that reads when it runs.

    Attributes:
        size: the number of doubles in its memory.
        places: the offset of each buffer there, or among the `constants`.
    """

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.kernels: list[int] = []
        self.tables: list[Node] = []
        self.size, self._work = 0, Workspace(_layout)
        self.places: dict[Buffer, int] = {}
        self._functions: dict[Function, str] = {}
        self._definitions: dict[str, None] = {}
        self._counters: dict[Counter, str] = {}
        self._labels, self._code = count(), VectorEmitter(1, fused=False)

    def offsets(self, parts: Sequence[Any]) -> Array:
        """Return where in memory some variables, and all the entries of some buffers, lie."""
        ranges = (
            self._start(part) + np.arange(part.size)
            if isinstance(part, Buffer)
            else [self._start(part.buffer) + part.index.start]
            for part in parts
        )
        return np.concatenate([np.empty(0, dtype=int), *ranges])

    def module(self) -> str:
        """Return the module. The kernels' buffers come last, as only now are their sizes known."""
        source, work = "\n".join(self._definitions), self._work
        for buffer in (work.carry, work.out, work.tape):
            start = self.size + -self.size % 8
            source, self.size = source.replace(f"${buffer.name}", str(start)), start + buffer.size
        return source

    def function(self, function: Function, entry: bool = False) -> str:
        """Write a function unless that is done, and return its name."""
        if function not in self._functions:
            outer = self._code, self._counters
            self._code, self._counters = VectorEmitter(1, fused=False), {}
            self._body(function.body)
            name = "@kernel" if entry else f"@function{len(self._functions)}"
            self._functions[function] = name
            self._define(f"{'internal ' * (not entry)}void {name}({_PARAMETERS})")
            self._code, self._counters = outer
        return self._functions[function]

    def _define(self, signature: str) -> None:
        starts = (
            f"%{name} = getelementptr double, ptr %memory, i64 ${name}"
            for name in ("carry", "out", "tape")
        )
        lines = [f"define {signature} nounwind {{", "body:", *starts, *self._code.lines]
        self._definitions |= self._code.declarations | {"\n".join([*lines, "ret void\n}"]): None}

    def _body(self, body: Body) -> None:
        for statement in body:
            match statement:
                case Assign(values):
                    for entry, value in zip(values, self._values(list(values.values()))):
                        self._code.store(value, *self._place(entry))
                case If(test, then):
                    self._branch(self._values([test])[0] > 0, then)
                case Switch(index, cases):
                    (value,) = self._values([index])
                    for number, case in enumerate(cases):
                        self._branch(value.compare("oeq", number), case)
                case While(test, most, repeated, None):
                    self._loop(Counter(most), repeated, test)
                case While():
                    self._body([statement.counted])
                case For(counter, repeated):
                    self._loop(counter, repeated)
                case Function():
                    self._code.lines.append(f"call void {self.function(statement)}({_PARAMETERS})")
                case Call() | Calls():
                    self._body(self._work.loops(statement))
                case Kernel():
                    self._kernel(statement)
            self._code.forget()

    def _values(self, graphs: Sequence[Node]) -> list[Lanes]:
        """Write the code of some graphs, and return their values."""
        (program, read), code, values = lowered(graphs), self._code, list[Lanes]()
        first = len(self.constants)
        self.constants += program.constants.tolist()
        self.tables += program.tables
        for register, (op, argument, *_) in enumerate(program.instructions):
            if op == "literal":
                values.append(code.splat(argument))
            elif op == "constant":
                values.append(code.load("constants", first + argument))
            elif op == "input":
                values.append(code.load(*self._place(read[argument])))
            else:
                values.append(computed(program.instructions, register, values.__getitem__))
        return [values[register] for register in program.outputs]

    def _place(self, entry: Any) -> tuple[str, int | str]:
        """Return the name of the array that holds an `Entry`, and its offset there."""
        assert isinstance(entry, Entry)
        buffer, work, offset = entry.buffer, self._work, entry.index.start
        if buffer in (work.carry, work.out, work.tape):
            base = buffer.name
        else:
            base = "memory" if buffer.values is None else "constants"
            offset += self._start(buffer)
        total: int | str = offset
        for one, stride in entry.index.strides:
            step = self._code.emit(f"mul i64 {self._counters[one]}, {stride}").name
            total = self._code.emit(f"add i64 {step}, {total}").name
        return base, total

    def _start(self, buffer: Buffer) -> int:
        """Return a buffer's offset in memory, or among the constants. A new one gets its room."""
        if buffer not in self.places:
            self.places[buffer] = self.size if buffer.values is None else len(self.constants)
            self.size += buffer.size * (buffer.values is None)
            self.constants += buffer.values or []
        return self.places[buffer]

    def _block(self, label: str, *before: str) -> None:
        """End the basic block with these instructions, and begin the one with this label."""
        self._code.lines += [*before, f"{label}:"]
        self._code.block = label
        self._code.forget()

    def _jump(self, holds: Lanes, then: str, otherwise: str) -> str:
        bit = self._code.emit(f"extractelement <1 x i1> {holds.name}, i32 0").name
        return f"br i1 {bit}, label %{then}, label %{otherwise}"

    def _branch(self, holds: Lanes, body: Body) -> None:
        label = f"if{next(self._labels)}"
        self._block(label, self._jump(holds, label, f"{label}.end"))
        self._body(body)
        self._block(f"{label}.end", f"br label %{label}.end")

    def _loop(self, counter: Counter, body: Body, test: Node | None = None) -> None:
        label, before = f"loop{next(self._labels)}", self._code.block
        i = self._counters[counter] = f"%{label}.i"
        self._block(label, f"br label %{label}")
        self._block(
            f"{label}.test",
            f"{i} = phi i64 [0, %{before}], [{i}.next, %{label}.next]",
            f"{i}.more = icmp slt i64 {i}, {counter.count}",
            f"br i1 {i}.more, label %{label}.test, label %{label}.end",
        )
        if test is not None:
            jump = self._jump(self._values([test])[0] > 0, f"{label}.body", f"{label}.end")
            self._block(f"{label}.body", jump)
        self._body(body)
        self._block(f"{label}.next", f"br label %{label}.next")
        self._block(f"{label}.end", f"{i}.next = add i64 {i}, 1", f"br label %{label}")

    def _kernel(self, kernel: Kernel) -> None:
        stage, (count, lanes), code = kernel.stage, kernel.constants.shape, self._code
        program = stage.program
        recipe = Recipe(program.instructions, program.outputs, stage.kept, False, True, lanes <= 2)
        address, rows = load_kernel(recipe)
        self._work.out.rows = max(self._work.out.rows, rows * PITCH)
        constants = np.zeros((count, PITCH))
        constants[:, :lanes] = kernel.constants
        at = code.address("constants", len(self.constants))
        slot = code.emit(f"getelementptr i64, ptr %kernels, i64 {len(self.kernels)}").name
        target = code.emit(f"load ptr, ptr {slot}").name
        code.lines.append(
            f"call void {target}(ptr {at}, ptr %carry, ptr %out, ptr %out, i64 {lanes})"
        )
        self.constants += constants.ravel().tolist()
        self.kernels.append(address)
        self.tables += kernel.tables
