"""Print a procedure as C99 functions over one struct, with no heap, recursion or mutable global."""

import re
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import count
from typing import Any

import numpy as np

from safecert.core.compiler.c_expressions import CEmitter
from safecert.core.compiler.lanes import Lanes
from safecert.core.compiler.procedure.c_kernels import CKernel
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
from safecert.core.compiler.schedule import operands
from safecert.core.graph import ONE, ZERO, Node, Program, walk
from safecert.core.graph.operations import MEMORY
from safecert.support.arrays import Array
from safecert.support.c_text import c_array, c_block, c_function, c_number


class CProcedure:
    """The C of one procedure. Every name at file scope begins with the `prefix`.

    Its memory is a struct `PREFIX_work` with the `members`. To run it, call `PREFIX_clear` on that
    struct, write the arguments at their `place`, call the function `entry`, and read the results.

    Attributes:
        members: the declaration of each member of the struct.
        doubles: how many doubles the struct holds.
        definitions: the constants and the static functions, each before its first use.
    """

    def __init__(self, prefix: str, main: Function, passed: Sequence[Node]) -> None:
        """`passed` holds the variables of the arguments and of the results."""
        self._prefix, self._work = prefix, Workspace(lambda points: (points, points))
        self._taken = {f"{prefix}_{name}": 1 for name in ("clear", "tables")}
        self._buffers: dict[Buffer, str] = {}
        self._functions: dict[Function, str] = {}
        self._kernels: dict[tuple[Any, ...], CKernel] = {}
        self._helpers: dict[str, str] = {}
        self._arrays: dict[tuple[str, ...], str] = {}
        self._tables: dict[bytes, int] = {}
        self._counters: dict[Counter, str] = {}
        self._numbers, self._code, self._constants = count(), list[str](), list[str]()
        for variable in passed:
            self.place(variable)
        self.entry = self._function(main)
        kept = {buffer: name for buffer, name in self._buffers.items() if buffer.values is None}
        self.members = [f"double {_sized(name, buffer)};" for buffer, name in kept.items()]
        self.doubles = sum(buffer.size for buffer in kept)
        cleared = [self._cleared(buffer) for buffer in kept if buffer.cleared]
        comment = "Set the variables to 0. The other arrays are written before they are read."
        self._define(comment, f"{prefix}_clear", cleared)
        tables = np.frombuffer(b"".join(self._tables))
        comment = "The study's look-up tables, one after another."
        first = [c_array(comment, f"{prefix}_tables", tables)] if len(tables) else []
        self.definitions = [*first, *self._helpers.values(), *self._constants, *self._code]

    def place(self, entry: Any) -> str:
        """Return the C for a variable, in a function whose pointer to the struct is `w`."""
        assert isinstance(entry, Entry)
        buffer, index = entry.buffer, entry.index
        if buffer not in self._buffers:
            self._buffers[buffer] = (
                self._name(buffer.name)
                if buffer.values is None
                else self._array(buffer.name, f"The {buffer.name}, row by row.", buffer.values)
            )
        name = self._buffers[buffer] if buffer.values is not None else f"w->{self._buffers[buffer]}"
        if buffer.cleared and buffer.size == 1:
            return name
        terms = [f"{stride} * {self._counters[one]}" for one, stride in index.strides]
        terms = [term.removeprefix("1 * ") for term in terms] + [f"{index.start}"]
        return f"{name}[{' + '.join(terms).removesuffix(' + 0')}]"

    def _name(self, words: str, prefix: str = "") -> str:
        """Return an identifier for these words that is not yet in use."""
        name = prefix + re.sub(r"\W+", "_", words)
        self._taken[name] = self._taken.get(name, 0) + 1
        return name if self._taken[name] == 1 else f"{name}_{self._taken[name]}"

    def _array(self, words: str, comment: str, values: Sequence[float] | Array) -> str:
        """Define a constant array unless an equal one is there, and return its name."""
        key = tuple(map(c_number, values))
        if key not in self._arrays:
            self._arrays[key] = name = self._name(words, f"{self._prefix}_")
            self._constants.append(c_array(comment, name, values))
        return self._arrays[key]

    def _cleared(self, buffer: Buffer) -> str:
        if buffer.size == 1:
            return f"{self.place(buffer[0])} = 0.0;"
        return f"for (int i = 0; i < {buffer.size}; ++i) w->{self._buffers[buffer]}[i] = 0.0;"

    def _define(self, comment: str, name: str, lines: Sequence[str]) -> None:
        self._code.append(c_function(comment, name, [f"{self._prefix}_work *w"], lines))

    def _function(self, function: Function) -> str:
        """Print a function unless that is done, and return its name."""
        if function not in self._functions:
            outer = self._counters, self._numbers
            self._counters, self._numbers = {}, count()
            lines = list(self._body(function.body)) or ["(void)w;"]
            name = self._functions[function] = self._name(function.name, f"{self._prefix}_")
            self._define(function.comment, name, lines)
            self._counters, self._numbers = outer
        return self._functions[function]

    def _body(self, body: Body) -> Iterator[str]:
        for statement in body:
            match statement:
                case Assign(values):
                    yield from self._assign({v: new for v, new in values.items() if v is not new})
                case If(test, then) if not test.constant:
                    lines, condition = self._condition(test)
                    yield from [*lines, *c_block(self._body(then), f"if ({condition}) ")]
                case If(test, then):
                    yield from self._body(then if test.value > 0 else [])
                case Switch(index, cases):
                    tests = [(f"{self.place(index)} == {j}.0", c) for j, c in enumerate(cases) if c]
                    for j, (condition, case) in enumerate(tests):
                        yield from c_block(
                            self._body(case), f"{'else ' * (j > 0)}if ({condition}) "
                        )
                case While(test, most, repeated, None):
                    yield from self._loop(Counter(most), repeated, test)
                case While():
                    yield from self._body([statement.counted])
                case For(counter, repeated):
                    yield from self._loop(counter, repeated, ONE)
                case Function():
                    yield f"{self._function(statement)}(w);"
                case Call() | Calls():
                    yield from self._body(self._work.loops(statement))
                case Kernel():
                    yield self._kernel_call(statement)

    def _values(self, graphs: Sequence[Node]) -> tuple[CEmitter, list[Lanes]]:
        (program, read), emitter = lowered(graphs), self._emitter()
        constants = self._with_offsets(program, program.constants)
        code = program.instructions

        def stored(register: int) -> str:
            op, index = code[register]
            return self.place(read[index]) if op == "input" else c_number(float(constants[index]))

        value = emitter.values(code, (i for i, one in enumerate(code) if operands(one)), stored)
        return emitter, list(map(value, program.outputs))

    def _assign(self, changes: dict[Node, Node]) -> Iterator[str]:
        emitter, values = self._values(list(changes.values()))
        lines, texts = emitter.written(values, self._numbers, named=_overwrites_input(changes))
        yield from lines
        yield from (f"{self.place(v)} = {text};" for v, text in zip(changes, texts))

    def _condition(self, test: Node) -> tuple[list[str], str]:
        """Return the declarations that a test needs, and the condition that it is positive."""
        comparisons = list(_comparisons(test))
        emitter, sides = self._values([side for _, *pair in comparisons for side in pair])
        pairs = zip(comparisons, sides[::2], sides[1::2])
        holds = reduce(Lanes.__and__, (a.compare(predicate, b) for (predicate, *_), a, b in pairs))
        lines, (condition,) = emitter.written([holds], self._numbers)
        return lines, condition

    def _loop(self, counter: Counter, body: Body, test: Node) -> list[str]:
        if not counter.count or test.value <= 0:
            return []
        i = self._counters[counter] = f"i{len(self._counters)}"
        limit, first = f"{i} < {counter.count}", list[str]()
        if not test.constant:
            first, condition = self._condition(test)
            limit += "" if first else f" && {condition}"
            first += [f"if (!({condition})) break;"] * bool(first)
        lines = c_block([*first, *self._body(body)], f"for (int {i} = 0; {limit}; ++{i}) ")
        del self._counters[counter]
        return lines

    def _kernel_call(self, kernel: Kernel) -> str:
        """Print a kernel unless an equal one is there, and return the statement that calls it."""
        stage, lanes = kernel.stage, kernel.constants.shape[1]
        key = stage.program.instructions, stage.program.outputs, stage.kept, lanes
        if key not in self._kernels:
            name, emitter = self._name(kernel.name, f"{self._prefix}_"), self._emitter
            self._kernels[key] = CKernel(name, kernel.comment, stage, lanes, emitter)
            self._code += self._kernels[key].definitions

        def argument(array: str) -> str:
            if array != "k":
                return self.place(getattr(self._work, array)[0]).removesuffix("[0]")
            values = self._with_offsets(stage.program, kernel.constants).ravel()
            return self._array(f"{kernel.name} k", f"Constants for {kernel.name}.", values)

        printed = self._kernels[key]
        return f"{printed.name}({', '.join(map(argument, printed.arrays))});"

    def _emitter(self) -> CEmitter:
        return CEmitter(self._prefix, self._helpers)

    def _with_offsets(self, program: Program, constants: Array) -> Array:
        """Return the constants, with each table's offset among all tables for its address."""
        found, code = constants.copy(), program.instructions
        for row in dict.fromkeys(code[table][1] for op, table, *_ in code if op == "pick"):
            addresses = np.ravel(constants[row]).tolist()
            found[row] = np.reshape(list(map(self._offset, addresses)), np.shape(found[row]))
        return found

    def _offset(self, address: float) -> int:
        return self._tables.setdefault(MEMORY[address].tobytes(), sum(map(len, self._tables)) // 8)


def _sized(name: str, buffer: Buffer) -> str:
    return name if buffer.cleared and buffer.size == 1 else f"{name}[{buffer.size}]"


def _comparisons(test: Node) -> Iterator[tuple[str, Node, Node]]:
    """Yield comparisons that all hold exactly if the test is positive. They are easier to read."""
    if test.op == "min" and not test.constant:
        for part in test.args:
            yield from () if part.value > 0 else _comparisons(part)
    elif test.op == "sub" and not test.constant:
        yield "ogt", test.args[0], test.args[1]
    elif test.op == "if_less" and test.args[2:] in ((ONE, ZERO), (ZERO, ONE)):
        yield "olt" if test.args[2] is ONE else "oge", test.args[0], test.args[1]
    else:
        yield "ogt", test, ZERO


def _overwrites_input(changes: dict[Any, Node]) -> bool:
    """Return whether, if the variables were assigned in turn, one might spoil a later value."""
    written: dict[Buffer, list[Entry]] = {}
    for variable, value in changes.items():
        for read in (node for node in walk([value]) if isinstance(node, Entry)):
            for earlier in written.get(read.buffer, ()):
                if earlier is read or earlier.index.strides != read.index.strides:
                    return True
        written.setdefault(variable.buffer, []).append(variable)
    return False
