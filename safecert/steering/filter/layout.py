"""Loops over a table that has the filter's rows, in the order of `Problem.row`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

from safecert.core.compiler.procedure import Body, Index, Statement, for_each
from safecert.core.graph import Node
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem


class BackupRows(NamedTuple):
    """One backup in a loop: its index, and those of its rows. `like` is a backup of its form."""

    number: Index
    first: Index
    rows: int
    like: Backup


def for_each_backup(problem: Problem, body: Callable[[BackupRows], Body]) -> Iterator[Statement]:
    """Yield loops over the backups. Those of one form, such as a family, share a loop."""

    def form(backup: Backup) -> tuple[object, ...]:
        return backup.steps, len(backup.components), backup.choose, backup.alpha

    def member(before: BackupRows, k: Index) -> Body:
        return body(before._replace(number=before.number + k, first=before.first + k * before.rows))

    index, first, counts = 0, 0, problem.row_counts
    for _, alike in groupby(problem.backups, form):
        backups = list(alike)
        start = BackupRows(Index(index), Index(first), counts[index], backups[0])
        yield from for_each(len(backups), partial(member, start))
        index, first = index + len(backups), first + len(backups) * start.rows


def for_each_alpha(problem: Problem, body: Callable[[Index, Node], Body]) -> Iterator[Statement]:
    """Yield loops over all rows. `body` gets a row's index, and its `alpha` as a graph of `H`."""
    variants, constraints = problem.variants, problem.constraints

    def rows(first: Index, count: int, alpha: Node) -> Body:
        return for_each(count * variants, lambda k: body(first + k, alpha))

    def at_step(first: Index, step: Index) -> Body:
        first += step * (len(constraints) * variants)
        each = (rows(first + i * variants, 1, c.alpha) for i, c in enumerate(constraints))
        return [statement for some in each for statement in some]

    def of_backup(backup: BackupRows) -> Body:
        steps, ends = backup.like.steps, len(backup.like.components)
        return [
            *for_each(steps, partial(at_step, backup.first)),
            *rows(backup.first + (backup.rows - ends * variants), ends, backup.like.alpha),
        ]

    return for_each_backup(problem, of_backup)
