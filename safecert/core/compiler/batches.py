"""Repeat one step for many tasks that need different numbers of steps.

A *task* is one run of the loop, such as the adaptive integration from one state. A `Scan` would
keep a whole block going until its slowest task had ended. Here a lane whose task ends takes the
next one that is waiting, so the lanes stay full.
"""

import numpy as np

from safecert.core.compiler.bundles import COMMON, MEMBER, Bundles, Split
from safecert.core.compiler.codegen import BLOCK, PITCH
from safecert.core.compiler.routines import Routine, address_of, call_kernel, helper
from safecert.core.compiler.scan import Stage, blank_rows
from safecert.support.arrays import Array

# Compiled code returns to Python after this many steps of each task, so that Ctrl-C is noticed.
_STEPS_AT_ONCE = 512


class BatchScheduler:
    """A compiled step, which is applied to each task until that task ends.

    A task is an array of the step's variables. It has ended once the first of them is no longer 0.

    A task may stand for a bundle of points (see `bundles.py`). Then each member of the bundle has a
    separate copy of the last `member_variables` variables, and no other variable may depend on
    those.
    """

    def __init__(self, step: Stage, member_variables: int = 0) -> None:
        self._shape = len(step.variables) - member_variables, member_variables
        rows = range(self._shape[0], len(step.variables))
        self._split = Split([step], rows)
        assert self._split.member_rows == set(rows)
        self.operations = sum(len(recipe.instructions) for recipe in self._split.recipes)

    def __call__(
        self,
        tasks: Array,
        most: int,
        members: Array | None = None,
        bundles: Bundles | None = None,
    ) -> None:
        """Step each row of `tasks` in place, until it ends or has taken `most` steps.

        `bundles` says which rows of `members` belong to each task. Those are updated in place too.
        """
        members = np.empty((0, self._shape[1])) if members is None else members
        bundles = bundles or Bundles(*np.zeros((2, len(tasks)), dtype=np.int64))
        shape = tasks.shape[1], members.shape[1]
        if shape != self._shape or len(bundles.sizes) != len(tasks):
            raise ValueError("the arrays do not fit the kernel")
        split = self._split
        member_rows = members.shape[1] * int(bundles.sizes.max(initial=0))
        lengths = tasks.shape[1] + member_rows, split.out_rows, split.out_rows
        rows = tuple(map(blank_rows, lengths))
        lanes, plan = np.zeros((2, BLOCK), dtype=np.int64), (split.halves[0], split.constants)
        for done in range(0, most, _STEPS_AT_ONCE):
            if not len(waiting := np.flatnonzero(tasks[:, 0] == 0)):
                break
            steps = min(_STEPS_AT_ONCE, most - done)
            _schedule(*plan, rows, lanes, (tasks, members, *bundles), waiting, steps)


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
    """Advance each task that `waiting` lists by at most `most` steps.

    `lanes` is scratch space for each lane's task and the steps that it has taken. `tables` holds
    the tasks, the members, and the starts and sizes of the bundles.
    """
    carry, passed, spare = rows
    task_in, steps_taken = lanes[0], lanes[1]
    _, members, _, sizes = tables
    constants_at, carry_at = address_of(constants), address_of(carry)
    passed_at, spare_at = address_of(passed), address_of(spare)
    busy = started = min(BLOCK, len(waiting))
    # Spare lanes repeat a real task, since stale numbers might send a kernel down a slow path.
    for lane in range(BLOCK):
        task_in[lane], steps_taken[lane] = waiting[min(lane, busy - 1)], 0
        _transfer(tables, task_in[lane], carry, lane, np.int64(0))
    while busy:
        call_kernel(halves[COMMON], constants_at, carry_at, passed_at, passed_at, busy)
        most_members = 0
        for lane in range(busy if halves[MEMBER] else 0):
            most_members = max(most_members, sizes[task_in[lane]])
        for member in range(most_members):
            # Shift the carry so that this member's rows lie where the kernel expects the first's.
            shifted_at = carry_at + 8 * PITCH * member * members.shape[1]
            call_kernel(halves[MEMBER], constants_at, shifted_at, spare_at, passed_at, busy)
        for lane in range(busy - 1, -1, -1):
            steps_taken[lane] += 1
            if carry[lane] == 0 and steps_taken[lane] < most:
                continue
            _transfer(tables, task_in[lane], carry, lane, np.int64(1))
            if started < len(waiting):
                task_in[lane], steps_taken[lane], started = waiting[started], 0, started + 1
            else:  # No task is waiting, so the last busy lane moves into the gap.
                busy -= 1
                task_in[lane], steps_taken[lane] = task_in[busy], steps_taken[busy]
                _transfer(tables, task_in[lane], carry, busy, np.int64(1))
            _transfer(tables, task_in[lane], carry, lane, np.int64(0))


@helper
def _transfer(tables: tuple[Array, ...], task: int, carry: Array, lane: int, outward: int) -> None:
    """Copy a task and its members into a lane of the carry, or out of it if `outward` is 1."""
    tasks, members, starts, sizes = tables
    place = np.uint64(lane)
    for part in range(sizes[task] + 1):
        row = members[starts[task] + part - 1] if part else tasks[task]
        for i in range(len(row)):
            if outward:
                row[i] = carry[place]
            else:
                carry[place] = row[i]
            place += np.uint64(PITCH)
