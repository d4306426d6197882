"""Run generated kernels over many points: start, some steps, finish."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from safecert.graph import Node, lower
from safecert.kernels.compiler.cache import Routine
from safecert.kernels.compiler.codegen import BLOCK, PITCH, Recipe
from safecert.kernels.compiler.native import load_kernel
from safecert.support.arrays import Array


@intrinsic
def _call(context: Any, kernel: Any, constants: Any, carry: Any, out: Any, lanes: Any) -> Any:
    """Call the kernel at an address, with three more addresses and a count."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = ir.DoubleType().as_pointer()
        function = ir.FunctionType(ir.VoidType(), [pointer] * 3 + [ir.IntType(64)])
        buffers = [builder.inttoptr(address, pointer) for address in args[1:4]]
        builder.call(builder.inttoptr(args[0], function.as_pointer()), [*buffers, args[4]])

    return types.void(*[types.int64] * 5), generate


@Routine
def _scan(stages: Array, constants: Array, scratch: Array, points: Array, result: Array) -> None:
    """Each row of `stages` is a kernel's address, first constant, repeats, outputs and `until`."""
    skip = (-np.int64(scratch.ctypes.data) % 64) // 8  # to a cache line
    carry, out = scratch[skip:], scratch[skip + (len(scratch) - 8) // 2 :]
    carry_at, out_at = np.int64(carry.ctypes.data), np.int64(out.ctypes.data)
    for first in range(0, len(points), BLOCK):
        lanes = min(BLOCK, len(points) - first)
        for i in range(points.shape[1]):
            for lane in range(BLOCK):  # spare lanes repeat a real point, so they are never slow
                carry[i * PITCH + lane] = points[first + min(lane, lanes - 1), i]
        column = 0
        for stage in range(len(stages)):
            constants_at = np.int64(constants.ctypes.data) + 8 * stages[stage, 1]
            outputs = stages[stage, 3]
            for _ in range(stages[stage, 2]):
                if stages[stage, 4]:
                    going = False
                    for lane in range(lanes):
                        going |= carry[lane] == 0
                    if not going:
                        break
                _call(stages[stage, 0], constants_at, carry_at, out_at, lanes)
                if outputs:
                    for lane in range(lanes):
                        for i in range(outputs):
                            value = out[np.uint64(i * PITCH + lane)]
                            result[first + lane, np.uint64(column + i)] = value
                column += outputs


@dataclass(frozen=True)
class Stage:
    """Graphs that map the carried `variables` to a new `carry` and to `outputs`, `repeats` times.

    Only a `fused` stage may round differently from NumPy's arithmetic. An `until` stage has no
    outputs, and may stop early once its first variable is no longer 0.
    """

    variables: Sequence[Node]
    carry: Sequence[Node] = ()
    outputs: Sequence[Node] = ()
    repeats: int = 1
    fused: bool = False
    until: bool = False


class Scan:
    """Compiled stages, run in turn on each point. Their outputs fill one row of the result."""

    def __init__(self, *stages: Stage, single: bool = False, narrow: bool = False) -> None:
        table, constants, self._rows = [], np.empty(0), 1
        self.recipes: list[Recipe] = []
        for stage in (stage for stage in stages if stage.repeats):
            program = lower([*stage.carry, *stage.outputs], stage.variables)
            recipe = Recipe(
                program.instructions, program.outputs, len(stage.carry), stage.fused, single, narrow
            )
            address, rows = load_kernel(recipe)
            self.recipes.append(recipe)
            table.append((address, len(constants), stage.repeats, len(stage.outputs), stage.until))
            constants = np.r_[constants, np.repeat(program.constants, PITCH if single else 1)]
            self._rows = max(self._rows, rows, len(stage.variables), len(stage.carry))
        self._stages, self._constants = np.array(table, dtype=np.int64), constants
        self._inputs = len(stages[0].variables)
        self.outputs = sum(stage.repeats * len(stage.outputs) for stage in stages)

    @staticmethod
    def abreast(scans: Sequence["Scan"]) -> list[tuple["Scan", int]]:
        """Join `single` scans that differ only in constants, so that each takes one lane.

        Gives each joined scan with the number of its members, to be called with as many points.
        """
        joined = []
        for _, alike in groupby(scans, key=lambda scan: scan._stages.tobytes()):
            family = list(alike)
            for members in (family[i : i + BLOCK] for i in range(0, len(family), BLOCK)):
                scan = copy.copy(members[0])
                scan._constants = scan._constants.copy()
                for lane, member in enumerate(members):
                    scan._constants[lane::PITCH] = member._constants[::PITCH]
                joined.append((scan, len(members)))
        return joined

    def __call__(self, points: ArrayLike, out: Array | None = None) -> Array:
        """Map `(count, inputs)` to `(count, outputs)`."""
        points = np.ascontiguousarray(points, dtype=float)
        if not points.flags.writeable:
            points = points.copy()
        result = np.empty((len(points), self.outputs)) if out is None else out
        if points.shape[1:] != (self._inputs,) or result.shape != (len(points), self.outputs):
            raise ValueError("the arrays do not fit the kernel")
        scratch = np.empty(2 * self._rows * PITCH + 8)
        _scan(self._stages, self._constants, scratch, points, result)
        return result


def compiled(outputs: Sequence[Node], inputs: Sequence[Node]) -> Scan:
    """`outputs` as a compiled function of `inputs`."""
    return Scan(Stage(inputs, outputs=outputs))
