"""Run a scan over bundles of points, so that what they have in common is computed once.

Each lane serves one bundle (see `bundles.py`). The common kernels run first, through all the
stages, and leave on a tape what they pass on at each repeat. Then the member kernels run through
all the stages, for one member after another, and read that tape.
"""

from collections.abc import Sequence

import numpy as np

from safecert.core.compiler.bundles import (
    COMMON,
    CONSTANTS,
    MEMBER,
    OUTPUTS,
    PASSED,
    REPEATS,
    Bundles,
    Split,
)
from safecert.core.compiler.codegen import BLOCK, PITCH
from safecert.core.compiler.routines import Routine, address_of, call_kernel, helper
from safecert.core.compiler.scan import Stage, blank_rows, writable
from safecert.support.arrays import Array

# The most rows that a tape or a buffer of outputs should have. That many take 19 MB.
MOST_ROWS = 2**15
# A kernel rounds its count of lanes up to a multiple of its vector width, which is at most this.
_WIDEST = 32


class SharedScan:
    """A `Scan` for points of which consecutive ones often differ only in the inputs `varying`.

    If there are no such inputs, or the tape would be too long, nothing is shared. In either case a
    point's outputs never depend on the other points.
    """

    def __init__(self, *stages: Stage, varying: Sequence[int] = ()) -> None:
        self._varying, self._split = varying, Split(stages, varying) if varying else None
        if not self._split or self._rows(passed=True) > MOST_ROWS:
            # Share nothing: with every input varying, the member kernels do all the work.
            every = range(max(len(stage.variables) for stage in stages))
            self._varying, self._split = (), Split(stages, every)
        self.recipes, self.outputs = self._split.recipes, self._rows(passed=False)
        self._inputs = len(stages[0].variables)

    def _rows(self, passed: bool) -> int:
        """Return the number of rows on the tape if `passed`, or else the number of outputs."""
        assert self._split
        halves = self._split.halves
        return int(halves[:, REPEATS] @ halves[:, PASSED if passed else OUTPUTS])

    def __call__(self, points: Array) -> Array:
        """Map points of shape `(count, inputs)` to an array of shape `(outputs, count)`."""
        result = np.empty((self.outputs, len(points)))
        self._run(points, result, np.empty((0, 0), dtype=np.int64), np.empty(0))
        return result

    def screen(self, points: Array, limits: Array, table: Array) -> tuple[Array, int]:
        """Run the scan, and keep only those records of each point that lie at or below a limit.

        A point's outputs must be records as wide as a row of `table`, followed by one limit. The
        point's entry in `limits` is lowered to that limit, in place. Each record whose first entry
        is then at most the point's limit is appended to `table`. A comparison with NaN is false, so
        the stages must deal with NaN themselves.

        Returns an array of shape `(2, count)` with the rows of `table` at which each point's
        records start and stop, and the number of rows that were filled.
        """
        spans = np.empty((2, len(points)), dtype=np.int64)
        if table.size < len(points) * (self.outputs - 1) or len(limits) != len(points):
            raise ValueError("the arrays do not fit the kernel")
        return spans, self._run(points, table, spans, limits)

    def _run(self, points: Array, result: Array, spans: Array, limits: Array) -> int:
        split, points = self._split, writable(points, self._inputs)
        assert split
        lengths = split.carried, split.carried, self._rows(passed=True), self.outputs
        rows = tuple(blank_rows(length + split.out_rows) for length in lengths)
        kept = np.empty((BLOCK, self.outputs // result.shape[1] + 2 if len(spans) else 0), np.int64)
        plan = split.halves, split.constants, *Bundles.of(points, self._varying)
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
    """Write every output to `result`, or screen the records into it if `spans` is not empty.

    Returns the number of records that were kept.
    """
    common_carry, member_carry, tape, out = rows
    filled, shared = np.int64(0), False
    for stage in range(len(halves)):
        shared |= halves[stage, COMMON] != 0
    for first in range(0, len(starts), BLOCK):
        block = starts[first : first + BLOCK]
        lanes = len(block)
        if shared:
            _load(points, block, np.int64(0), common_carry)
            padded = (lanes + _WIDEST - 1) // _WIDEST * _WIDEST
            _run_half(halves, np.int64(COMMON), constants, common_carry, tape, tape, padded)
        for member in range(sizes[first]):
            # The largest bundles come first, so those that have this member are the first lanes.
            while sizes[first + lanes - 1] <= member:
                lanes -= 1
            _load(points, block[:lanes], member, member_carry)
            outputs = _run_half(halves, np.int64(MEMBER), constants, member_carry, out, tape, lanes)
            if len(spans):
                found = result, spans, limits
                filled = _screen(out, outputs - 1, block[:lanes], member, kept, found, filled)
                continue
            for i in range(outputs):
                for lane in range(lanes):
                    result[i, np.uint64(block[lane] + member)] = out[np.uint64(i * PITCH + lane)]
    return int(filled)


@helper
def _load(points: Array, starts: Array, member: int, carry: Array) -> None:
    """Copy this member of each bundle into the bundle's lane of the carry."""
    # Spare lanes repeat a real point, since stale numbers might send a kernel down a slow path.
    for lane in range(BLOCK):
        point = np.uint64(starts[min(lane, len(starts) - 1)] + member)
        for i in range(points.shape[1]):
            carry[np.uint64(i * PITCH + lane)] = points[point, i]


@helper
def _run_half(
    halves: Array, half: int, constants: Array, carry: Array, out: Array, tape: Array, lanes: int
) -> int:
    """Run each stage's `COMMON` or `MEMBER` kernel, and return how many rows of `out` it filled."""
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
    out: Array,
    length: int,
    starts: Array,
    member: int,
    kept: Array,
    found: tuple[Array, ...],
    filled: int,
) -> int:
    """Append the records that pass to the table after its `filled` rows, and return the new count.

    The first `length` rows of `out` hold the records, and the next holds the limit. `kept` is
    scratch space: for each lane, a count and then the rows at which its passing records start.
    """
    table, spans, limits = found
    limit, width, lanes = out[length * PITCH :], table.shape[1], len(starts)
    for lane in range(lanes):
        point = starts[lane] + member
        limit[lane] = limits[point] = min(limit[lane], limits[point])
        kept[lane, 0] = 0
    for row in range(0, length, width):
        keys, passing = out[row * PITCH :], 0
        for lane in range(lanes):
            passing += keys[np.uint64(lane)] <= limit[np.uint64(lane)]
        for lane in range(lanes if passing else 0):
            # To avoid a branch, always write the row, and count it only if it passes.
            i_lane = np.uint64(lane)
            kept[i_lane, np.uint64(kept[i_lane, 0] + 1)] = row
            kept[i_lane, 0] += keys[i_lane] <= limit[i_lane]
    for lane in range(lanes):
        spans[0, starts[lane] + member] = filled
        for row in kept[lane, 1 : kept[lane, 0] + 1]:
            for i in range(width):
                table[np.uint64(filled), i] = out[np.uint64((row + i) * PITCH + lane)]
            filled += 1
        spans[1, starts[lane] + member] = filled
    return filled
