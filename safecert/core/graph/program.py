"""Graphs as straight-line programs, which the compiler reads and NumPy can run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.graph.node import Node
from safecert.core.graph.operations import MARKS, OPERATIONS
from safecert.core.graph.traversal import walk
from safecert.support.arrays import Array
from safecert.support.copying import Uncopyable

Instruction = tuple[Any, ...]


@dataclass(frozen=True, eq=False)
class Program(Uncopyable):
    """A list of instructions with no branches or loops. Instruction `i` defines register `i`.

    Attributes:
        instructions: each is `("input", index)`, `("constant", index)`, `("literal", value)` or
            `(operation, *registers)`. They hold no name from a study and no parameter's value.
        outputs: the registers that hold the results.
        constants: the values that the `constant` instructions read.
        tables: the tables whose addresses are among the constants, held here to keep them alive.
    """

    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    constants: Array
    tables: tuple[Node, ...] = ()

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
    """Return the program that computes `outputs` from the variables `inputs`."""
    outputs = list(outputs)
    position = {variable: i for i, variable in enumerate(inputs)}
    register: dict[Node, int] = {}
    instructions: list[Instruction] = []
    constants: list[float] = []
    place = register.__getitem__
    for node in walk(outputs):
        op, args, target = node.op, node.args, len(instructions)
        if not node.groups:
            leaf = ("literal", node.value) if op == "literal" else ("constant", len(constants))
            constants += [node.value] * (op != "literal")
            instructions.append(leaf)
        elif op in MARKS:
            # A mark needs no instruction: it shares the register of its first argument.
            target = place(args[0])
        else:
            instructions.append((op, *map(place, args)) if args else ("input", position[node]))
        register[node] = target
    results = (register[node] for node in outputs)
    # The only constants that are of a subclass of Node are those of `tables.py`.
    tables = (node for node in register if type(node) is not Node and not node.groups)
    return Program(tuple(instructions), tuple(results), np.array(constants), tuple(tables))


def evaluate(outputs: Iterable[Node], inputs: Sequence[Node], points: ArrayLike) -> Array:
    """Return `outputs` at `points`, using NumPy. It suits work too small to be worth compiling."""
    return lower(outputs, inputs)(points)
