"""Repeat one step for many flights of unequal length. A lane whose flight ends takes the next."""

import numpy as np

from safecert.core.compiler.bundles import COMMON, OWN, Bundles, Split
from safecert.core.compiler.codegen import BLOCK, PITCH
from safecert.core.compiler.routines import Routine, address_of, call_kernel, helper
from safecert.core.compiler.scan import Stage, blank_rows
from safecert.support.arrays import Array

_STEPS_AT_ONCE = 512  # so that Ctrl-C is heard


class BatchScheduler:
    """A flight is a row of the step's variables, and has ended once the first is no longer 0.

    The last `own` variables belong to the flight's members, and nothing else may depend on them.
    """

    def __init__(self, step: Stage, own: int = 0) -> None:
        self._shape = len(step.variables) - own, own
        rows = range(self._shape[0], len(step.variables))
        self._split = Split([step], rows)
        assert self._split.own_rows == set(rows)

    def __call__(
        self,
        flights: Array,
        most: int,
        members: Array | None = None,
        bundles: Bundles | None = None,
    ) -> None:
        """Step each flight until it ends, or `most` times. `bundles` gives each its `members`."""
        members = np.empty((0, 0)) if members is None else members
        bundles = bundles or Bundles(*np.zeros((2, len(flights)), dtype=np.int64))
        if (flights.shape[1], members.shape[1]) != self._shape or len(bundles.sizes) != len(
            flights
        ):
            raise ValueError("the arrays do not fit the kernel")
        split, crew = self._split, members.shape[1] * int(bundles.sizes.max(initial=0))
        lengths = flights.shape[1] + crew, split.spare, split.spare
        rows = tuple(map(blank_rows, lengths))
        lanes, plan = np.zeros((2, BLOCK), dtype=np.int64), (split.halves[0], split.constants)
        for done in range(0, most, _STEPS_AT_ONCE):
            if not len(waiting := np.flatnonzero(flights[:, 0] == 0)):
                break
            steps = min(_STEPS_AT_ONCE, most - done)
            _schedule(*plan, rows, lanes, (flights, members, *bundles), waiting, steps)


@Routine
def _schedule(
    halves: Array,
    constants: Array,
    rows: tuple[Array, ...],
    lanes: Array,
    tables: tuple[Array, ...],
    waiting: Array,
    most: int,
) -> None:
    carry, passed, spare = rows
    flown, ages = lanes[0], lanes[1]  # each lane's flight, and the steps that it has taken
    _, members, _, sizes = tables
    constants_at, carry_at = address_of(constants), address_of(carry)
    passed_at, spare_at = address_of(passed), address_of(spare)
    busy = taken = min(BLOCK, len(waiting))
    for lane in range(BLOCK):  # spare lanes repeat a real flight, so they are never slow
        flown[lane], ages[lane] = waiting[min(lane, busy - 1)], 0
        _move(tables, flown[lane], carry, lane, np.int64(0))
    while busy:
        call_kernel(halves[COMMON], constants_at, carry_at, passed_at, passed_at, busy)
        crew = 0
        for lane in range(busy if halves[OWN] else 0):
            crew = max(crew, sizes[flown[lane]])
        for member in range(crew):  # its rows are where the kernel expects the first one's
            own = carry_at + 8 * PITCH * member * members.shape[1]
            call_kernel(halves[OWN], constants_at, own, spare_at, passed_at, busy)
        for lane in range(busy - 1, -1, -1):
            ages[lane] += 1
            if carry[lane] == 0 and ages[lane] < most:
                continue
            _move(tables, flown[lane], carry, lane, np.int64(1))
            if taken < len(waiting):
                flown[lane], ages[lane], taken = waiting[taken], 0, taken + 1
            else:  # the last lane fills the gap
                busy -= 1
                flown[lane], ages[lane] = flown[busy], ages[busy]
                _move(tables, flown[lane], carry, busy, np.int64(1))
            _move(tables, flown[lane], carry, lane, np.int64(0))


@helper
def _move(tables: tuple[Array, ...], flight: int, carry: Array, lane: int, out: int) -> None:
    """Copy a flight and its members into a lane, or `out` of it."""
    flights, members, starts, sizes = tables
    place = np.uint64(lane)
    for part in range(sizes[flight] + 1):
        row = members[starts[flight] + part - 1] if part else flights[flight]
        for i in range(len(row)):
            if out:
                row[i] = carry[place]
            else:
                carry[place] = row[i]
            place += np.uint64(PITCH)
