"""Graphs as straight-line programs: what the code generators read, and NumPy can run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.graph.node import Node, walk
from safecert.core.graph.operations import MARKS, OPERATIONS
from safecert.support.arrays import Array
from safecert.support.copying import Uncopyable

Instruction = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Program(Uncopyable):
    """Instruction `i` defines register `i`.

    An instruction is `("input", index)`, `("constant", index)`, `("literal", value)` or
    `(operation, *registers)`. It holds no name from a study and no parameter's value.
    """

    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    constants: Array
    tables: tuple[Node, ...] = ()  # whose addresses are among those

    def __call__(self, points: ArrayLike) -> Array:
        """Map points of shape `(..., inputs)` to values of shape `(..., outputs)`."""
        points = np.asarray(points, dtype=float)
        last_use = {
            register: i
            for i, (op, *args) in enumerate(self.instructions)
            if op in OPERATIONS
            for register in args
        }
        last_use.update(dict.fromkeys(self.outputs, -1))
        registers: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for i, (op, *args) in enumerate(self.instructions):
                if op == "input":
                    registers[i] = points[..., args[0]]
                elif op == "constant":
                    registers[i] = self.constants[args[0]]
                elif op == "literal":
                    registers[i] = np.float64(args[0])
                else:
                    registers[i] = OPERATIONS[op](*(registers[arg] for arg in args))
                    for spent in {arg for arg in args if last_use[arg] == i}:
                        del registers[spent]
        values = np.empty((*points.shape[:-1], len(self.outputs)))
        for column, register in enumerate(self.outputs):
            values[..., column] = registers[register]
        return values


def lower(outputs: Iterable[Node], inputs: Sequence[Node]) -> Program:
    """The program that computes `outputs` from the variables `inputs`."""
    outputs = list(outputs)
    position = {variable: i for i, variable in enumerate(inputs)}
    register: dict[Node, int] = {}
    instructions: list[Instruction] = []
    constants: list[float] = []
    place = register.__getitem__
    for node in walk(outputs):
        op, args, count = node.op, node.args, len(instructions)
        if not node.groups:
            own = ("literal", node.value) if op == "literal" else ("constant", len(constants))
            constants += [node.value] * (op != "literal")
            instructions.append(own)
        elif op in MARKS:
            count = place(args[0])
        else:
            instructions.append((op, *map(place, args)) if args else ("input", position[node]))
        register[node] = count
    results, tables = (register[n] for n in outputs), (n for n in register if type(n) is not Node)
    return Program(tuple(instructions), tuple(results), np.array(constants), tuple(tables))


def evaluate(outputs: Iterable[Node], inputs: Sequence[Node], points: ArrayLike) -> Array:
    """`outputs` at `points`, with NumPy: for work too small to be worth compiling."""
    return lower(outputs, inputs)(points)
