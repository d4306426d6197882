"""Compile a procedure to machine code, through LLVM.

    void kernel(double *memory, double *constants, void **kernels, double *passed)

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
from safecert.core.compiler.vectors import VectorEmitter
from safecert.core.graph import Node
from safecert.support.arrays import Array
from safecert.support.cache import cached_object
from safecert.support.copying import Uncopyable

_ENTRY = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)
_PARAMETERS = "ptr noalias %memory, ptr %constants, ptr %kernels"


class Procedure(Uncopyable):
    """Call it with the values of its `arguments`, for those of the variables `results`.

    Each call has memory of its own, so threads may share it.
    """

    def __init__(self, arguments: Sequence[Node], body: Body, results: Sequence[Node]) -> None:
        writer = _Writer()
        source = writer.module(arguments, body, results)
        self._entry, self._size = _ENTRY(_load(source)), writer.size
        self._arguments, self._results = len(arguments), len(results)
        # The code reads these by their addresses, so they must stay alive.
        self._kept = np.array(writer.constants), np.array(writer.kernels, np.int64), writer.tables
        self._addresses = [array.ctypes.data for array in self._kept[:2]]
        self._spare: list[Any] = []

    def __call__(self, values: Sequence[float] | Array) -> Array:
        try:
            passed, memory, addresses = self._spare.pop()
        except IndexError:
            passed, memory = np.empty(self._arguments + self._results), np.empty(self._size + 8)
            aligned = memory.ctypes.data + -memory.ctypes.data % 64
            addresses = aligned, *self._addresses, passed.ctypes.data
        passed[: self._arguments] = values
        self._entry(*addresses)
        results = passed[self._arguments :].copy()
        self._spare.append((passed, memory, addresses))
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
    """

    def __init__(self) -> None:
        self.constants: list[float] = []
        self.kernels: list[int] = []
        self.tables: list[Node] = []
        self.size, self._work = 0, Workspace(_layout)
        self._places: dict[Buffer, int] = {}
        self._functions: dict[Function, str] = {}
        self._definitions: dict[str, None] = {}
        self._counters: dict[Counter, str] = {}
        self._labels, self._code = count(), VectorEmitter(1, fused=False)

    def module(self, arguments: Sequence[Any], body: Body, results: Sequence[Any]) -> str:
        """Return the module. Its entry also takes the arguments and results, in one array."""
        main, work = self._function(Function("main", "", body)), self._work
        for entry in (*arguments, *results):
            self._place(entry)
        code = self._code = VectorEmitter(1, fused=False)
        for buffer, start in self._places.items():
            for k in range(buffer.size if buffer.cleared else 0):
                code.store(code.splat(0.0), "memory", start + k)
        for k, entry in enumerate(arguments):
            code.store(code.load("passed", k), *self._place(entry))
        code.lines.append(f"call void {main}({_PARAMETERS})")
        for k, entry in enumerate(results, len(arguments)):
            code.store(code.load(*self._place(entry)), "passed", k)
        self._define(f"void @kernel({_PARAMETERS}, ptr %passed)")
        # The kernels' buffers come last, since their sizes are known only now.
        source = "\n".join(self._definitions)
        for buffer in (work.carry, work.out, work.tape):
            start = self.size + -self.size % 8
            source, self.size = source.replace(f"${buffer.name}", str(start)), start + buffer.size
        return source

    def _function(self, function: Function) -> str:
        """Write a function unless that is done, and return its name."""
        if function not in self._functions:
            outer = self._code, self._counters
            self._code, self._counters = VectorEmitter(1, fused=False), {}
            self._body(function.body)
            name = self._functions[function] = f"@function{len(self._functions)}"
            self._define(f"internal void {name}({_PARAMETERS})")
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
                    self._code.lines.append(f"call void {self._function(statement)}({_PARAMETERS})")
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
            if buffer not in self._places and buffer.values is None:
                self._places[buffer], self.size = self.size, self.size + buffer.size
            elif buffer not in self._places:
                self._places[buffer] = len(self.constants)
                self.constants += buffer.values or []
            offset += self._places[buffer]
        total: int | str = offset
        for one, stride in entry.index.strides:
            step = self._code.emit(f"mul i64 {self._counters[one]}, {stride}").name
            total = self._code.emit(f"add i64 {step}, {total}").name
        return base, total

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
