"""The pivot of a table of rows, and the level of each backup."""

from math import inf

from safecert.core.barrier.columns import VALUE
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Function,
    Index,
    assign,
    for_each,
    scalars,
    vector,
)
from safecert.core.graph import kth_largest, literal, maximum, minimum, or_else
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem
from safecert.steering.filter.layout import BackupRows, for_each_backup


class Pivot:
    """The function `find` sets the `levels` and the pivot `h`, from the rows in a `table`.

    A backup's level is its least row that counts, or -inf if any of its rows is NaN. The pivot is
    the `choose`-th largest level.
    """

    def __init__(self, problem: Problem, table: Buffer) -> None:
        self.levels, (self.h,) = Buffer("levels", len(problem.backups)), scalars("pivot")
        self.all_levels = self.levels.part(0, len(problem.backups))

        def rank(backup: Backup) -> int:
            """Return which row, from the least, is the level. A set may do without some entries."""
            return (len(backup.components) - backup.choose) * problem.variants + 1

        least = vector("least rows", max(map(rank, problem.backups)))

        def level(backup: BackupRows) -> Body:
            kept = least[: rank(backup.like)]

            def insert(i: Index) -> Body:
                value, lower = table.row(backup.first + i)[VALUE], []
                for old in kept:
                    lower.append(minimum([old, value]))
                    value = maximum([old, value])
                return [assign(kept, lower)]

            return [
                Assign(dict.fromkeys(kept, literal(inf))),
                *for_each(backup.rows, insert),
                Assign({self.levels[backup.number]: or_else(kept[-1], -inf)}),
            ]

        pivot = Assign({self.h: kth_largest(self.all_levels, problem.barrier.choose)})
        comment = "Find each backup's least row, and the pivot among those."
        self.find = Function("find pivot", comment, [*for_each_backup(problem, level), pivot])
