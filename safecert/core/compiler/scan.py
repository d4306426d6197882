"""Run a sequence of compiled loop bodies, the stages, on each of many points.

A typical scan has three stages. The first makes a carry from the point, the second is an
integration step that is repeated, and the last makes outputs from the final carry. Points are taken
a block at a time, one to each SIMD lane. A *row* of the working memory holds one quantity for every
lane of the block.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.compiler.codegen import BLOCK, PITCH, Recipe
from safecert.core.compiler.native import load_kernel
from safecert.core.compiler.routines import Routine, address_of, call_kernel, helper
from safecert.core.graph import Node, Program, lower, walk
from safecert.support.arrays import Array
from safecert.support.copying import Uncopyable


@Routine
def _scan(
    stages: Array,
    constants: Array,
    moves: Array,
    scratch: Array,
    points: Array,
    result: Array,
    rows: int,
    width: int,
) -> None:
    """Run the stages on each block of `points`, and write their outputs to `result`.

    Each row of `stages` is a `_Plan`. `scratch` holds `rows` rows for the carry and as many for a
    kernel's `out`. The tape follows, with `width` rows for each repeat. Each of the `moves` is a
    source and a target row, for a copy from the tape to the carry or from `out` to the tape.
    """
    carry = scratch[alignment_offset(scratch) :]
    out = carry[rows * PITCH :]
    carry_at, out_at = address_of(carry), address_of(out)
    for first in range(0, len(points), BLOCK):
        lanes = min(BLOCK, len(points) - first)
        for i in range(points.shape[1]):
            # Spare lanes repeat a real point, since stale numbers might take a slow path.
            for lane in range(BLOCK):
                carry[i * PITCH + lane] = points[first + min(lane, lanes - 1), i]
        column, busy = 0, min(BLOCK, 8 * ((lanes + 7) // 8))
        for stage in range(len(stages)):
            kernel, start, repeats, outputs, until, backward, loads, stores, end = stages[stage]
            constants_at = address_of(constants) + 8 * start
            for repeat in range(repeats):
                if until:
                    unfinished = False
                    for lane in range(lanes):
                        unfinished |= carry[lane] == 0
                    if not unfinished:
                        break
                tape = 2 * rows + width * (repeats - 1 - repeat if backward else repeat)
                for move in range(loads, stores):
                    _copy(carry, tape + moves[move, 0], moves[move, 1], busy)
                call_kernel(kernel, constants_at, carry_at, out_at, out_at, lanes)
                for move in range(stores, end):
                    _copy(carry, rows + moves[move, 0], tape + moves[move, 1], busy)
                if outputs:
                    for lane in range(lanes):
                        for i in range(outputs):
                            value = out[np.uint64(i * PITCH + lane)]
                            result[first + lane, np.uint64(column + i)] = value
                column += outputs


@helper
def alignment_offset(rows: Array) -> int:
    """Return how many entries of the array come before the first 64-byte boundary."""
    return int(-address_of(rows) % 64) // 8


@helper
def _copy(rows: Array, source: int, target: int, lanes: int) -> None:
    for lane in range(lanes):
        rows[np.uint64(target * PITCH + lane)] = rows[np.uint64(source * PITCH + lane)]


class _Plan(NamedTuple):
    """One stage as the integers that `_scan` reads.

    `kernel` is an address, and `constants` is the index of the stage's first constant. Moves
    `loads` to `stores` read the tape before each repeat, and moves `stores` to `end` write it
    afterwards.
    """

    kernel: int
    constants: int
    repeats: int
    outputs: int
    until: bool
    backward: bool
    loads: int
    stores: int
    end: int


@dataclass(frozen=True, eq=False)
class Stage:
    """One loop body, as graphs, with the number of times that it runs.

    Attributes:
        variables: the variables that stand for the carry on entry. In the first stage of a scan
            they stand for the point.
        carry: the new values of the carry, in order. Any further rows stay as they are.
        outputs: the values that each repeat appends to the point's result.
        repeats: how many times the stage runs.
        fused: whether a product and a sum may be rounded once, as a fused multiply-add. Otherwise
            arithmetic rounds exactly as NumPy's does.
        until: whether the stage may stop early, once its first variable is no longer 0. It stops
            only when that holds in every lane, so it must leave a finished point as it is. Such a
            stage has no outputs.
        stores: new values for variables of the scan's tape, which are kept for each repeat.
        backward: whether the stage goes through the tape from the last repeat to the first.
    """

    variables: Sequence[Node]
    carry: Sequence[Node] = ()
    outputs: Sequence[Node] = ()
    repeats: int = 1
    fused: bool = False
    until: bool = False
    stores: Mapping[Node, Node] = field(default_factory=dict)
    backward: bool = False

    def until_ended(self, most: int) -> Stage:
        """Return this stage, repeated until its first variable is not 0, or `most` times."""
        return replace(self, repeats=most, until=True)


class LoweredStage(NamedTuple):
    """A stage's program, with what a loop must know to run it.

    Attributes:
        kept: how many of the program's outputs, from the first, replace rows of the carry.
        outputs: how many of those that follow are appended to the result.
        loads: pairs of a row of the tape and the row of the carry that it is read into.
        stores: pairs of a row of the kernel's `out` and the row of the tape that it is written to.
        rows: how many rows of the carry it uses.
    """

    program: Program
    kept: int
    outputs: int
    repeats: int
    until: bool
    backward: bool
    loads: tuple[tuple[int, int], ...]
    stores: tuple[tuple[int, int], ...]
    rows: int

    @staticmethod
    def of(stage: Stage, tape: Sequence[Node]) -> LoweredStage:
        roots = [*stage.carry, *stage.outputs, *stage.stores.values()]
        used = set(walk(roots)) if tape else set()
        loaded = [v for v in tape if v in used]
        return LoweredStage(
            lower(roots, [*stage.variables, *loaded]),
            *(len(stage.carry), len(stage.outputs), stage.repeats, stage.until, stage.backward),
            tuple((tape.index(v), i) for i, v in enumerate(loaded, len(stage.variables))),
            tuple((i, tape.index(v)) for i, v in enumerate(stage.stores, len(stage.outputs))),
            max(len(stage.variables) + len(loaded), len(stage.carry)),
        )


class Scan(Uncopyable):
    """Compiled stages, which run in turn on each point. Their outputs fill one row of the result.

    `tape` lists variables that have a separate value for each repeat. A stage sets them by its
    `stores`, and reads them by using them in its graphs. `single` tunes the code for very few
    points, as `codegen.Recipe` describes.
    """

    def __init__(self, *stages: Stage, tape: Sequence[Node] = (), single: bool = False) -> None:
        self._constants, self._rows, self._tape_width = np.empty(0), 1, len(tape)
        self.recipes: list[Recipe] = []
        # The kernels read tables by their addresses, so the tables must stay alive.
        self._tables: list[Node] = []
        moves: list[tuple[int, int]] = []
        plans, taped = {}, 0
        for stage in dict.fromkeys(stage for stage in stages if stage.repeats):
            lowered = LoweredStage.of(stage, tape)
            program = lowered.program
            recipe = Recipe(
                program.instructions, program.outputs, lowered.kept, stage.fused, single
            )
            address, rows = load_kernel(recipe)
            self.recipes.append(recipe)
            self._tables += program.tables
            move_limits = np.cumsum([len(moves), len(lowered.loads), len(lowered.stores)])
            moves += [*lowered.loads, *lowered.stores]
            counts = len(self._constants), stage.repeats, len(stage.outputs)
            plans[stage] = _Plan(address, *counts, stage.until, stage.backward, *move_limits)
            constants = np.repeat(program.constants, PITCH if single else 1)
            self._constants = np.r_[self._constants, constants]
            self._rows = max(self._rows, rows, lowered.rows)
            taped = max(taped, stage.repeats * bool(lowered.loads or lowered.stores))
        self._stages = np.array([plans[s] for s in stages if s.repeats], dtype=np.int64)
        self._moves = np.array(moves, dtype=np.int64).reshape(-1, 2)
        self._scratch = (2 * self._rows + taped * len(tape)) * PITCH + 8
        self._inputs = len(stages[0].variables)
        self.outputs = sum(stage.repeats * len(stage.outputs) for stage in stages)

    def __call__(self, points: ArrayLike, out: Array | None = None) -> Array:
        """Map points of shape `(count, inputs)` to an array of shape `(count, outputs)`."""
        points = writable(points, self._inputs)
        result = np.empty((len(points), self.outputs)) if out is None else out
        if result.shape != (len(points), self.outputs):
            raise ValueError("the arrays do not fit the kernel")
        plan = self._stages, self._constants, self._moves
        _scan(*plan, np.empty(self._scratch), points, result, self._rows, self._tape_width)
        return result


def blank_rows(count: int) -> Array:
    """Return `count` rows of zeros for kernels to work in, starting on a cache line."""
    rows = np.zeros(count * PITCH + 8)
    return rows[alignment_offset(rows) :]


def writable(points: ArrayLike, inputs: int) -> Array:
    """Return the points as a routine needs them: writable, aligned doubles in C order."""
    points = np.ascontiguousarray(points, dtype=float)
    if points.shape[1:] != (inputs,):
        raise ValueError("the arrays do not fit the kernel")
    return points if points.flags.behaved else points.copy()


def compiled(outputs: Sequence[Node], inputs: Sequence[Node]) -> Scan:
    """Return `outputs` as a compiled function of the variables `inputs`."""
    return Scan(Stage(inputs, outputs=outputs))
