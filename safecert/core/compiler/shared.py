"""Run a scan over bundles of points, and gather its outputs: all of them, or only the low ones.

A lane serves a bundle. The common kernels run first and leave what they pass on, step by step, on a
tape. Then the members take turns, each writing its outputs to a sheet.
"""

from collections.abc import Sequence

import numpy as np

from safecert.core.compiler.bundles import (
    COMMON,
    CONSTANTS,
    OUTPUTS,
    OWN,
    PASSED,
    REPEATS,
    Bundles,
    Split,
)
from safecert.core.compiler.codegen import BLOCK, PITCH
from safecert.core.compiler.routines import Routine, address_of, call_kernel, helper
from safecert.core.compiler.scan import Stage, blank_rows, writable
from safecert.support.arrays import Array

MOST_ROWS = 2**15  # of a tape or a sheet, which is 19 MB
_WIDEST = 32  # lanes that a kernel may round its count up to


class SharedScan:
    """As a `Scan`, for points whose neighbours often differ only in the inputs `own`.

    With no such inputs, each point is on its own. A point's outputs never depend on the others.
    """

    def __init__(self, *stages: Stage, own: Sequence[int] = ()) -> None:
        self._own, self._split = own, Split(stages, own) if own else None
        if not self._split or self._rows(passed=True) > MOST_ROWS:
            every = range(max(len(stage.variables) for stage in stages))
            self._own, self._split = (), Split(stages, every)
        self.recipes, self.outputs = self._split.recipes, self._rows(passed=False)
        self._inputs = len(stages[0].variables)

    def _rows(self, passed: bool) -> int:
        assert self._split
        halves = self._split.halves
        return int(halves[:, REPEATS] @ halves[:, PASSED if passed else OUTPUTS])

    def __call__(self, points: Array) -> Array:
        """Map `(count, inputs)` to `(outputs, count)`."""
        result = np.empty((self.outputs, len(points)))
        self._run(points, result, np.empty((0, 0), dtype=np.int64), np.empty(0))
        return result

    def screen(self, points: Array, limits: Array, table: Array) -> tuple[Array, int]:
        """The outputs are records as wide as `table`, and then a limit, which lowers `limits`.

        Each record whose first entry is at most its point's limit goes to the table. Returns where
        each point's records start and stop there, and how many there are in all.
        """
        spans = np.empty((2, len(points)), dtype=np.int64)
        if table.size < len(points) * (self.outputs - 1) or len(limits) != len(points):
            raise ValueError("the arrays do not fit the kernel")
        return spans, self._run(points, table, spans, limits)

    def _run(self, points: Array, result: Array, spans: Array, limits: Array) -> int:
        split, points = self._split, writable(points, self._inputs)
        assert split
        lengths = split.carried, split.carried, self._rows(passed=True), self.outputs
        rows = tuple(blank_rows(length + split.spare) for length in lengths)
        kept = np.empty((BLOCK, self.outputs // result.shape[1] + 2 if len(spans) else 0), np.int64)
        plan = split.halves, split.constants, *Bundles.of(points, self._own)
        return int(_run(*plan, rows, kept, points, result, spans, limits))


@Routine
def _run(
    halves: Array,
    constants: Array,
    starts: Array,
    sizes: Array,
    rows: tuple[Array, ...],
    kept: Array,
    points: Array,
    result: Array,
    spans: Array,
    limits: Array,
) -> int:
    common, own, tape, sheet = rows
    filled, shared = np.int64(0), False
    for stage in range(len(halves)):
        shared |= halves[stage, COMMON] != 0
    for first in range(0, len(starts), BLOCK):
        block = starts[first : first + BLOCK]
        lanes = len(block)
        if shared:
            _load(points, block, np.int64(0), common)
            padded = (lanes + _WIDEST - 1) // _WIDEST * _WIDEST
            _stages(halves, np.int64(COMMON), constants, common, tape, tape, padded)
        for member in range(sizes[first]):
            while sizes[first + lanes - 1] <= member:
                lanes -= 1
            _load(points, block[:lanes], member, own)
            outputs = _stages(halves, np.int64(OWN), constants, own, sheet, tape, lanes)
            if len(spans):
                found = result, spans, limits
                filled = _screen(sheet, outputs - 1, block[:lanes], member, kept, found, filled)
                continue
            for i in range(outputs):
                for lane in range(lanes):
                    result[i, np.uint64(block[lane] + member)] = sheet[np.uint64(i * PITCH + lane)]
    return int(filled)


@helper
def _load(points: Array, starts: Array, member: int, carry: Array) -> None:
    for lane in range(BLOCK):  # spare lanes repeat a real point, so they are never slow
        point = np.uint64(starts[min(lane, len(starts) - 1)] + member)
        for i in range(points.shape[1]):
            carry[np.uint64(i * PITCH + lane)] = points[point, i]


@helper
def _stages(
    halves: Array, half: int, constants: Array, carry: Array, out: Array, tape: Array, lanes: int
) -> int:
    """Run the common kernels, or the own ones. Returns the rows that they wrote to `out`."""
    written = taped = 0
    for stage in range(len(halves)):
        kernel, start, passed = halves[stage, half], halves[stage, CONSTANTS], halves[stage, PASSED]
        outputs = passed if half == COMMON else halves[stage, OUTPUTS]
        for _ in range(halves[stage, REPEATS]):
            if kernel:
                places = address_of(out) + 8 * PITCH * written, address_of(tape) + 8 * PITCH * taped
                constants_at = address_of(constants) + 8 * start
                call_kernel(kernel, constants_at, address_of(carry), places[0], places[1], lanes)
            written, taped = written + outputs, taped + passed
    return written


@helper
def _screen(
    sheet: Array,
    length: int,
    starts: Array,
    member: int,
    kept: Array,
    found: tuple[Array, ...],
    filled: int,
) -> int:
    """`length` rows of the sheet hold records. `kept` gets each lane's count, then its records."""
    table, spans, limits = found
    limit, width, lanes = sheet[length * PITCH :], table.shape[1], len(starts)
    for lane in range(lanes):
        point = starts[lane] + member
        limit[lane] = limits[point] = min(limit[lane], limits[point])
        kept[lane, 0] = 0
    for row in range(0, length, width):
        keys, some = sheet[row * PITCH :], 0
        for lane in range(lanes):
            some += keys[np.uint64(lane)] <= limit[np.uint64(lane)]
        for lane in range(lanes if some else 0):
            own = np.uint64(lane)
            kept[own, np.uint64(kept[own, 0] + 1)] = row
            kept[own, 0] += keys[own] <= limit[own]
    for lane in range(lanes):
        spans[0, starts[lane] + member] = filled
        for row in kept[lane, 1 : kept[lane, 0] + 1]:
            for i in range(width):
                table[np.uint64(filled), i] = sheet[np.uint64((row + i) * PITCH + lane)]
            filled += 1
        spans[1, starts[lane] + member] = filled
    return filled
