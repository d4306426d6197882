"""The guard's test of one input: whether flowpipes show that a backup still recovers after it."""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.recovery import recovery_of
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Call,
    Function,
    If,
    Switch,
    assign,
    scalars,
    vector,
)
from safecert.core.flowpipe.lane import Job
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import ONE, ZERO, Node, if_less, literal, maximum, minimum, parameter
from safecert.core.guard.plan import Start

_FOR_EVER = literal(float("inf"))


class RecoveryCheck:
    """The statements that run flowpipes for the guard, and the variables that they use.

    `test` is the map's test of a state, from `flowpipe/recovery.py`, with an input flown first.
    `on_surface` says whether the guarantee assumes that true states lie on the chart's surface.

    Attributes:
        backup: the index of the backup to fly.
        input: the input that is held for a period before that backup takes over.
        own: 1 if the input is the backup's own first one, so that it takes over at once.
        work: how many more steps the flowpipes may take. A flowpipe's start counts as a step.
        passed: after a `test`, 1 if the backup recovers, and otherwise 0.
        report: the report of the last flowpipe.
        scans: the flowpipe of each backup.
        most_steps: the limit on the steps of one flowpipe.
    """

    def __init__(self, barriers: Barriers, start: Start, on_surface: bool) -> None:
        self.recoveries = [
            recovery_of(barriers, j, on_surface=on_surface)
            for j in range(len(barriers.problem.backups))
        ]
        first = self.recoveries[0]
        self._start, self._accuracies = start, first.accuracies
        self._unknowns = first.system.unknowns
        self.scans = [one.flowpipe.for_one() for one in self.recoveries]
        self.most_steps = max(one.flowpipe.most_steps for one in self.recoveries)
        self.backup, self.own, self.passed = scalars("tested backup", "tested own", "passed")
        self._attempts, self._brief, self.work = scalars("attempts", "brief", "steps left")
        self.input = vector("tested input", len(barriers.problem.plant.u))
        report = first.flowpipe.report
        self.report = report.like(vector("report", len(report.flat())))
        self._job = vector("job", len(first.flowpipe.job.flat()))
        self._piece = vector("piece", len(first.system.piece))

        arguments, results = [self.work - 1, self._brief, *self._job], self.report.flat()
        self._fly = Function(
            "fly",
            "Compute the tested backup's flowpipe for the job, and count its steps.",
            [
                Switch(self.backup, [[Call(scan, arguments, results)] for scan in self.scans]),
                Assign({self.work: maximum([self.work - 1 - self.report.tries, ZERO])}),
            ],
        )
        self._test = Function(
            "test input",
            "Find whether the tested backup is proved to recover after the tested input.",
            [
                Assign({self.passed: ONE}),
                *self.for_each_piece(self._piece, [If(self.passed, [self._refined(0)])]),
            ],
        )

    def test(self, attempts: int | None = None) -> Body:
        """Return the test, with so many ever finer attempts, or with all that the map has."""
        count = attempts or len(self._accuracies)
        return [
            Assign({self._attempts: literal(count), self._brief: literal(count == 1)}),
            self._test,
        ]

    def for_each_piece(self, piece: Sequence[Node], body: Body) -> Body:
        """Return statements that run the body for each first piece of the constants' range."""

        def case(pieces: list[list[float]]) -> Body:
            values = (assign(piece, map(parameter, one)) for one in pieces)
            return [statement for value in values for statement in (value, *body)]

        cases = [case(one.first_pieces.tolist()) for one in self.recoveries]
        return [Switch(self.backup, cases)] if piece else body

    def job(self, start: Start, u: Sequence[Node], own: Node, piece: Sequence[Node]) -> Job:
        """Return the job of the coarsest flowpipe from a start."""
        waiting = (start.pending, [start.unknown], start.predicted) if start.pending else [()] * 3
        accuracy = parameter(self._accuracies[0])
        return Job(start.estimate, u, own, ONE, accuracy, _FOR_EVER, piece, *waiting)

    def fly(self, job: Job) -> Body:
        """Return statements that fill the `report` from a flowpipe. Some `work` must be left."""
        return [assign(self._job, job.flat()), self._fly]

    def _refined(self, attempt: int) -> Function:
        """Return the function that sets `passed` to whether a piece is proved, now or later."""
        job, report = self.job(self._start, self.input, self.own, self._piece), self.report
        job = replace(job, accuracy=parameter(self._accuracies[attempt]))
        body = [*self.fly(job), Assign({self.passed: _is(report.outcome, Outcome.RECOVERS)})]
        if attempt + 1 < len(self._accuracies):
            again = [_is(report.outcome, Outcome.DOUBTFUL), self._attempts - (attempt + 1)]
            body.append(If(minimum(again), self._halved(attempt + 1)))
        return Function(
            f"attempt {attempt + 1}",
            "Try to prove recovery at one accuracy, and more finely if that leaves a doubt.",
            [Assign({self.passed: ZERO}), If(self.work, body)],
        )

    def _halved(self, attempt: int) -> Body:
        """Return the statements that make this attempt on each half of the present piece."""
        finer = self._refined(attempt)
        if not self._unknowns.splittable.any():
            return [finer]
        lower, upper = self._unknowns.halved(self._piece, self.report.split_scores)
        kept = vector("upper half", len(upper))
        second = If(self.passed, [assign(self._piece, kept), finer])
        return [assign([*self._piece, *kept], [*lower, *upper]), finer, second]


def _is(code: Node, value: int) -> Node:
    """Return 1 if a code has this value, and otherwise 0. It is NaN if the code is."""
    return if_less(abs(code - value), 0.5, 1, 0)
