"""Do once what several points have in common.

A *bundle* is a run of points, its *members*, that differ only in some inputs. An instruction that
those never reach is *common*, and runs once for the bundle. The others are each member's *own*.
The split follows the program's data flow, so it assumes nothing, and it changes no operation.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from safecert.core.compiler.codegen import BLOCK, Recipe
from safecert.core.compiler.native import load_kernel
from safecert.core.compiler.routines import Routine
from safecert.core.compiler.scan import Stage
from safecert.core.compiler.schedule import operands
from safecert.core.graph import Program, lower
from safecert.support.arrays import Array
from safecert.support.copying import Uncopyable

_SMALLEST, _LARGEST = 8, 64  # limits on the size at which a bundle is cut


class Bundles(NamedTuple):
    """Member `m` of bundle `b` is point `starts[b] + m`. The largest bundles come first."""

    starts: Array
    sizes: Array

    @classmethod
    def of(cls, points: Array, own: Sequence[int]) -> "Bundles":
        """Neighbours whose other inputs are equal, bit for bit. Few points get small bundles, to
        fill the lanes.
        """
        common = np.array([i for i in range(points.shape[1]) if i not in own], dtype=np.int64)
        most = min(max(len(points) // BLOCK, _SMALLEST), _LARGEST) if own else 1
        if most == 1:
            return cls(np.arange(len(points)), np.ones(len(points), dtype=np.int64))
        starts = np.empty(len(points) + 1, dtype=np.int64)
        starts = starts[: _cut(points.view(np.int64), common, most, starts) + 1]
        sizes = np.diff(starts)
        order = np.argsort((most - sizes).astype(np.uint8), kind="stable")
        return cls(starts[order], sizes[order])


@Routine
def _cut(bits: Array, common: Array, most: int, starts: Array) -> int:
    """Fill in where each bundle starts, then where the last ends. Returns their number."""
    count = first = 0
    while first < len(bits):
        end, same = first + 1, True
        while same and end < len(bits):
            for column in common:
                same &= bits[end, column] == bits[first, column]
            end += same
        pieces = (end - first + most - 1) // most
        for piece in range(pieces):
            starts[count] = first + (end - first) * piece // pieces
            count += 1
        first = end
    starts[count] = first
    return count


class Halves(NamedTuple):
    """One stage as two kernels. The `common` one writes `passed` rows, which the `own` one reads.

    An address of 0 stands for a kernel with nothing to do.
    """

    common: int
    own: int
    constants: int  # where the stage's begin
    repeats: int
    passed: int
    outputs: int


# The columns of `Split.halves`, for compiled code.
COMMON, OWN, CONSTANTS, REPEATS, PASSED, OUTPUTS = range(len(Halves._fields))


class Split(Uncopyable):
    """Stages that hold no tape, split at the inputs `own`.

    A row of the carry that those ever reach is among the `own_rows` throughout.
    """

    def __init__(self, stages: Sequence[Stage], own: Iterable[int]) -> None:
        stages = [stage for stage in stages if stage.repeats]
        programs = [lower([*s.carry, *s.outputs], s.variables) for s in stages]
        self.own_rows = _own_rows(programs, [len(s.carry) for s in stages], set(own))
        self.carried = max(max(len(s.variables), len(s.carry)) for s in stages)
        self.constants = np.concatenate([program.constants for program in programs])
        self._tables = [program.tables for program in programs]  # kept alive for the kernels
        self.recipes: list[Recipe] = []
        self.spare = 0  # the most rows of `out` that a kernel uses
        halves, start = [], 0
        for stage, program in zip(stages, programs):
            common, mine = _recipes(program, stage, self.own_rows)
            counts = stage.repeats, len(common.outputs) - common.kept, len(stage.outputs)
            halves.append(Halves(self._load(common), self._load(mine), start, *counts))
            start += len(program.constants)
        self.halves = np.array(halves, dtype=np.int64)

    def _load(self, recipe: Recipe) -> int:
        kept = [recipe.instructions[register] for register in recipe.outputs]
        if kept == [("input", row) for row in range(recipe.kept)]:
            return 0
        address, rows = load_kernel(recipe)
        self.recipes.append(recipe)
        self.spare = max(self.spare, rows)
        return address


def _reached(program: Program, rows: set[int]) -> list[bool]:
    """For each instruction, whether these rows of the carry can change it."""
    reached: list[bool] = []
    for instruction in program.instructions:
        if instruction[0] == "input":
            reached.append(instruction[1] in rows)
        else:
            reached.append(any(map(reached.__getitem__, operands(instruction))))
    return reached


def _own_rows(programs: Sequence[Program], kept: Sequence[int], rows: set[int]) -> set[int]:
    while True:
        before = len(rows)
        for program, count in zip(programs, kept):
            reached = _reached(program, rows)
            rows |= {row for row in range(count) if reached[program.outputs[row]]}
        if len(rows) == before:
            return rows


def _recipes(program: Program, stage: Stage, rows: set[int]) -> tuple[Recipe, Recipe]:
    code, reached, kept = program.instructions, _reached(program, rows), len(stage.carry)
    mine = [
        register if row in rows else None for row, register in enumerate(program.outputs[:kept])
    ]
    theirs = [
        None if row in rows else register for row, register in enumerate(program.outputs[:kept])
    ]
    mine += program.outputs[kept:]
    wanted = {i for own, step in zip(reached, code) if own for i in operands(step)}
    wanted |= {register for register in mine if register is not None}
    passed = sorted(
        i for i in wanted if not reached[i] and code[i][0] not in ("constant", "literal")
    )
    given = {register: ("passed", row) for row, register in enumerate(passed)}
    own = tuple(given.get(register, step) for register, step in enumerate(code))
    return _part(code, [*theirs, *passed], stage), _part(own, mine, stage)


def _part(code: Sequence[tuple], outputs: Sequence[int | None], stage: Stage) -> Recipe:
    """What these registers need of a program. A row of the carry with None stays as it is."""
    needed = {register for register in outputs if register is not None}
    for register in reversed(range(len(code))):
        if register in needed:
            needed.update(operands(code[register]))
    new = {old: register for register, old in enumerate(sorted(needed))}
    part = [
        (code[old][0], *[new[i] for i in args]) if (args := operands(code[old])) else code[old]
        for old in new
    ]
    results = []
    for row, output in enumerate(outputs):
        if output is None and ("input", row) not in part:
            part.append(("input", row))
        results.append(part.index(("input", row)) if output is None else new[output])
    return Recipe(tuple(part), tuple(results), len(stage.carry), stage.fused, single=False)
