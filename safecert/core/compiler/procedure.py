"""A procedure: graphs and scans, joined by branches and bounded loops, and run at one point.

A scan does the same work at every point. A procedure chooses its work as it goes, so it suits a
search that seldom needs its later stages. Its variables are those of graphs, and start at 0. A test
holds where it is positive, so NaN never passes one. Nothing lasts from one call to the next.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safecert.core.compiler.codegen import PITCH
from safecert.core.compiler.routines import Routine, address_of, call_kernel, helper
from safecert.core.compiler.scan import Scan, Stage, alignment_offset
from safecert.core.graph import ZERO, Node, variables, walk
from safecert.support.arrays import Array
from safecert.support.copying import Uncopyable

type Body = Sequence[Assign | Call | If | Switch | While | Function]


@dataclass(frozen=True, eq=False)
class Assign:
    """Give these variables new values, all at once."""

    values: Mapping[Node, Node]


@dataclass(frozen=True, eq=False)
class Call:
    """Run a scan from `for_one_point` on the `arguments`, and store its outputs in `results`."""

    scan: Scan
    arguments: Sequence[Node]
    results: Sequence[Node]


@dataclass(frozen=True, eq=False)
class If:
    test: Node
    body: Body


@dataclass(frozen=True, eq=False)
class Switch:
    """Run the case whose number, from 0, the variable `index` holds. Any other value runs none."""

    index: Node
    cases: Sequence[Body]


@dataclass(frozen=True, eq=False)
class While:
    """Repeat the body while the test holds, but no more than `most` times."""

    test: Node
    most: int
    body: Body


@dataclass(frozen=True, eq=False)
class Function:
    """A body that is compiled once, however often it is used. It cannot contain itself."""

    name: str
    body: Body


def for_one_point(*stages: Stage) -> Scan:
    """Compile stages for a `Call`. They may not use a tape."""
    return Scan(*stages, single=True, narrow=True)


# These are the instructions that statements are written as. `_run` says what their operands are.
_RUN, _MOVE, _UNLESS, _JUMP, _SWITCH, _COUNT, _ENTER, _RETURN = range(8)


@Routine
def _run(
    code: Array, slots: Array, stages: Array, constants: Array, memory: Array, scratch: Array
) -> None:
    """Follow the `code` to its end. `slots` holds the lists of places in `memory` that it uses."""
    carry, at = scratch[alignment_offset(scratch) :], 0
    while at < len(code):
        op, a, b, c, d = code[at]
        at += 1
        if op in (_RUN, _MOVE):  # Both read the `b` slots from `a` on, and write those that follow.
            for i in range(b):
                carry[i * PITCH] = carry[i * PITCH + 1] = memory[slots[a + i]]
            if op == _RUN:
                _run_stages(stages[c:d], constants, carry, memory, slots[a + b :])
            for i in range(b if op == _MOVE else 0):
                memory[slots[a + b + i]] = carry[i * PITCH]
        elif op == _UNLESS:
            at = at if memory[b] > 0 else a
        elif op == _JUMP:
            at = a
        elif op == _SWITCH:  # A jump to each of the `c` cases follows.
            index = memory[b]
            at = at + int(index) if 0 <= index < c and index == int(index) else a
        elif op == _COUNT:
            memory[b] += 1
            at = at if memory[b] <= c else a
        elif op == _ENTER:
            memory[b], at = at, a
        else:
            at = int(memory[b])


@helper
def _run_stages(stages: Array, constants: Array, carry: Array, memory: Array, slots: Array) -> None:
    """Run a scan's stages on the carry's first lane, and write their outputs to these slots."""
    out, written = carry[(len(carry) // (2 * PITCH)) * PITCH :], 0
    carry_at, out_at = address_of(carry), address_of(out)
    for stage in range(len(stages)):
        kernel, start, repeats, outputs, until = stages[stage]
        for _ in range(repeats):
            if until and carry[0] != 0:
                break
            call_kernel(kernel, address_of(constants) + 8 * start, carry_at, out_at, out_at, 1)
            for i in range(outputs):
                memory[slots[written + i]] = out[i * PITCH]
            written += outputs


class Procedure(Uncopyable):
    """Call it with the values of its `arguments`, for those of the variables `results`."""

    def __init__(self, arguments: Sequence[Node], body: Body, results: Sequence[Node]) -> None:
        writer = _Writer(arguments)
        writer.program(body)
        self._results = np.array([writer.slot(result) for result in results])
        self._memory = np.array([v.value if v.constant else 0.0 for v in writer.memory])
        self._scans, self._arguments = list(writer.scans), len(arguments)
        self._tables = (
            np.array(writer.code, dtype=np.int64),
            np.array(writer.slots, dtype=np.int64),
            np.array(writer.stages, dtype=np.int64).reshape(-1, 5),
            np.concatenate([np.zeros(0), *(scan.layout[1] for scan in self._scans)]),
        )
        self._scratch = 2 * writer.rows * PITCH + 8

    def __call__(self, values: Sequence[float] | Array) -> Array:
        memory = self._memory.copy()
        memory[: self._arguments] = values
        _run(*self._tables, memory, np.empty(self._scratch))
        return np.asarray(memory[self._results])


class _Writer:
    """Writes statements as the tables that `_run` reads. An instruction's target comes first."""

    def __init__(self, arguments: Sequence[Node]) -> None:
        self.memory = {variable: i for i, variable in enumerate(arguments)}
        self.code: list[list[int]] = []
        self.slots: list[int] = []
        self.stages: list[list[int]] = []
        self.scans: dict[Scan, tuple[int, int]] = {}
        self.rows, self._constants = 1, 0
        self._entries: dict[Function, list[list[int]]] = {}

    def slot(self, node: Node) -> int:
        """Return the place in memory of a variable or a constant."""
        assert node.constant or node.op == "variable"
        return self.memory.setdefault(node, len(self.memory))

    def program(self, body: Body) -> None:
        """Write the body, followed by each function that it needs."""
        self._body(body)
        end, starts = self._emit(_JUMP), dict[Function, tuple[int, int]]()
        while unwritten := [function for function in self._entries if function not in starts]:
            for function in unwritten:
                starts[function] = len(self.code), (back := self.slot(_temporary()))
                self._body(function.body)
                self._emit(_RETURN, 0, back)
        for function, entries in self._entries.items():
            for entry in entries:
                entry[1:3] = starts[function]
        self._land(end)

    def _emit(self, op: int, *operands: int) -> list[int]:
        self.code.append([op, *operands, *[0] * (4 - len(operands))])
        return self.code[-1]

    def _land(self, *jumps: list[int]) -> None:
        """Make these instructions jump to the next one that is written."""
        for jump in jumps:
            jump[1] = len(self.code)

    def _body(self, body: Body) -> None:
        for statement in body:
            match statement:
                case Assign(values):
                    self._assign(list(values), list(values.values()))
                case Call(scan, arguments, results):
                    self._call(scan, self._stored(arguments), results)
                case If(test, then):
                    skip = self._unless(test)
                    self._body(then)
                    self._land(skip)
                case Switch(index, cases):
                    ends = [self._emit(_SWITCH, 0, self.slot(index), len(cases))]
                    for jump, case in zip([self._emit(_JUMP) for _ in cases], cases):
                        self._land(jump)
                        self._body(case)
                        ends.append(self._emit(_JUMP))
                    self._land(*ends)
                case While(test, most, repeated):
                    self._assign([count := _temporary()], [ZERO])
                    start = len(self.code)
                    ends = [self._emit(_COUNT, 0, self.slot(count), most), self._unless(test)]
                    self._body(repeated)
                    self._emit(_JUMP, start)
                    self._land(*ends)
                case Function():
                    self._entries.setdefault(statement, []).append(self._emit(_ENTER))

    def _unless(self, test: Node) -> list[int]:
        return self._emit(_UNLESS, 0, self.slot(*self._stored([test])))

    def _stored(self, nodes: Sequence[Node]) -> list[Node]:
        """Return the nodes, with a new variable in place of each one that must be computed."""
        new = {node: _temporary() for node in nodes if not _in_memory(node)}
        self._assign(list(new.values()), list(new))
        return [new.get(node, node) for node in nodes]

    def _assign(self, targets: Sequence[Node], values: Sequence[Node]) -> None:
        if not all(map(_in_memory, values)):
            read = [node for node in walk(values) if node.op == "variable"]
            self._call(for_one_point(Stage(read, outputs=values)), read, targets)
        elif targets:
            self._transfer(_MOVE, values, targets)

    def _call(self, scan: Scan, arguments: Sequence[Node], results: Sequence[Node]) -> None:
        stages, constants, inputs, rows = scan.layout
        if (len(arguments), len(results)) != (inputs, scan.outputs):
            raise ValueError("the call does not fit the scan")
        if scan not in self.scans:
            self.scans[scan] = len(self.stages), len(self.stages) + len(stages)
            self.stages += (stages[:, :5] + [0, self._constants, 0, 0, 0]).tolist()
            self._constants, self.rows = self._constants + len(constants), max(self.rows, rows)
        self._transfer(_RUN, arguments, results, *self.scans[scan])

    def _transfer(self, op: int, read: Sequence[Node], written: Sequence[Node], *more: int) -> None:
        assert not any(node.constant for node in written)
        self._emit(op, len(self.slots), len(read), *more)
        self.slots += map(self.slot, [*read, *written])
        self.rows = max(self.rows, len(read))


def _in_memory(node: Node) -> bool:
    return node.constant or node.op == "variable"


def _temporary() -> Node:
    return variables("the procedure", 1)[0]
