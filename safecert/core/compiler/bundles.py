"""Compute only once what several points have in common.

A *bundle* is a run of consecutive points, its *members*, that differ only in some *varying* inputs.
An instruction that no varying input reaches is *common*, and runs once for the bundle. The other
instructions run once for each member. The split follows the program's data flow, so it assumes
nothing about the problem, and it changes no operation.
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

# A long run of points is cut into bundles. The size at which it is cut lies between these limits.
_SMALLEST, _LARGEST = 8, 64


class Bundles(NamedTuple):
    """A partition of points into bundles, the largest first.

    Member `m` of bundle `b` is point `starts[b] + m`, for `m < sizes[b]`.
    """

    starts: Array
    sizes: Array

    @classmethod
    def of(cls, points: Array, varying: Sequence[int]) -> Bundles:
        """Bundle consecutive points that are equal, bit for bit, outside the `varying` columns.

        A bundle takes one lane, so when there are few points the bundles are kept small to fill the
        lanes.
        """
        common = np.array([i for i in range(points.shape[1]) if i not in varying], dtype=np.int64)
        most = min(max(len(points) // BLOCK, _SMALLEST), _LARGEST) if varying else 1
        if most == 1:
            return cls(np.arange(len(points)), np.ones(len(points), dtype=np.int64))
        starts = np.empty(len(points) + 1, dtype=np.int64)
        starts = starts[: _cut(points.view(np.int64), common, most, starts) + 1]
        sizes = np.diff(starts)
        order = np.argsort((most - sizes).astype(np.uint8), kind="stable")
        return cls(starts[order], sizes[order])


@Routine
def _cut(bits: Array, common: Array, most: int, starts: Array) -> int:
    """Write where each bundle starts, then where the last ends, and return the number of bundles.

    A run of points that agree in the `common` columns is cut evenly into pieces of at most `most`.
    """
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
    """One stage, compiled as two kernels. An address of 0 stands for a kernel with nothing to do.

    Attributes:
        common: the address of the kernel that runs once for a bundle.
        member: the address of the kernel that runs once for each member.
        constants: the index in `Split.constants` at which the stage's constants begin.
        repeats: how many times the stage runs.
        passed: how many rows the common kernel writes for the member kernel to read.
        outputs: how many outputs the member kernel writes.
    """

    common: int
    member: int
    constants: int
    repeats: int
    passed: int
    outputs: int


# The columns of `Split.halves`, for compiled code.
COMMON, MEMBER, CONSTANTS, REPEATS, PASSED, OUTPUTS = range(len(Halves._fields))


class Split(Uncopyable):
    """Stages that use no tape, each compiled as a common kernel and a member kernel.

    Attributes:
        member_rows: the rows of the carry that a `varying` input reaches in any repeat of any
            stage. Each member has a separate copy of these throughout.
        carried: how many rows the carry needs.
        constants: the run-time constants of all the stages, end to end.
        recipes: the recipes of the kernels that were loaded.
        out_rows: the most rows of `out` that any of the kernels uses.
        halves: an integer array with one `Halves` in each row.
    """

    def __init__(self, stages: Sequence[Stage], varying: Iterable[int]) -> None:
        stages = [stage for stage in stages if stage.repeats]
        programs = [lower([*s.carry, *s.outputs], s.variables) for s in stages]
        self.member_rows = _member_rows(programs, [len(s.carry) for s in stages], set(varying))
        self.carried = max(max(len(s.variables), len(s.carry)) for s in stages)
        self.constants = np.concatenate([program.constants for program in programs])
        # The kernels read tables by their addresses, so the tables must stay alive.
        self._tables = [program.tables for program in programs]
        self.recipes: list[Recipe] = []
        self.out_rows = 0
        halves, start = [], 0
        for stage, program in zip(stages, programs):
            common, member = _recipes(program, stage, self.member_rows)
            counts = stage.repeats, len(common.outputs) - common.kept, len(stage.outputs)
            halves.append(Halves(self._load(common), self._load(member), start, *counts))
            start += len(program.constants)
        self.halves = np.array(halves, dtype=np.int64)

    def _load(self, recipe: Recipe) -> int:
        """Return the kernel's address, or 0 if it would only leave the carry as it is."""
        results = [recipe.instructions[register] for register in recipe.outputs]
        if results == [("input", row) for row in range(recipe.kept)]:
            return 0
        address, rows = load_kernel(recipe)
        self.recipes.append(recipe)
        self.out_rows = max(self.out_rows, rows)
        return address


def _reached(program: Program, rows: set[int]) -> list[bool]:
    """Return, for each instruction, whether it depends on any of these rows of the carry."""
    reached: list[bool] = []
    for instruction in program.instructions:
        if instruction[0] == "input":
            reached.append(instruction[1] in rows)
        else:
            reached.append(any(map(reached.__getitem__, operands(instruction))))
    return reached


def _member_rows(programs: Sequence[Program], kept: Sequence[int], rows: set[int]) -> set[int]:
    """Extend `rows` by every row of the carry that depends on them, until nothing more is added.

    The first `kept[i]` outputs of program `i` are its new carry.
    """
    while True:
        before = len(rows)
        for program, count in zip(programs, kept):
            reached = _reached(program, rows)
            rows |= {row for row in range(count) if reached[program.outputs[row]]}
        if len(rows) == before:
            return rows


def _recipes(program: Program, stage: Stage, rows: set[int]) -> tuple[Recipe, Recipe]:
    """Return the recipes of the common kernel and of the member kernel, whose `rows` vary."""
    code, reached, kept = program.instructions, _reached(program, rows), len(stage.carry)
    member_outputs = [
        register if row in rows else None for row, register in enumerate(program.outputs[:kept])
    ]
    common_outputs = [
        None if row in rows else register for row, register in enumerate(program.outputs[:kept])
    ]
    member_outputs += program.outputs[kept:]
    # The member kernel is passed each value that it reads but that does not vary.
    wanted = {i for varies, step in zip(reached, code) if varies for i in operands(step)}
    wanted |= {register for register in member_outputs if register is not None}
    passed = sorted(
        i for i in wanted if not reached[i] and code[i][0] not in ("constant", "literal")
    )
    given = {register: ("passed", row) for row, register in enumerate(passed)}
    member_code = tuple(given.get(register, step) for register, step in enumerate(code))
    return _pruned(code, [*common_outputs, *passed], stage), _pruned(
        member_code, member_outputs, stage
    )


def _pruned(code: Sequence[tuple], outputs: Sequence[int | None], stage: Stage) -> Recipe:
    """Return a recipe with only the instructions that the registers `outputs` need.

    An output of None leaves that row of the carry as it is.
    """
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
