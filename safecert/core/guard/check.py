"""The guard's test of one input: whether flowpipes show that a backup still recovers after it."""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.recovery import recovery_of
from safecert.core.compiler.procedure import Assign, Body, Call, Function, If, Switch, for_one_point
from safecert.core.flowpipe.lane import Job
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import ONE, ZERO, Node, if_less, literal, maximum, minimum, parameter
from safecert.core.guard.plan import Start, new

_FOR_EVER = literal(float("inf"))


class RecoveryCheck:
    """The statements that run flowpipes for the guard, and the variables that they use.

    `test` is the map's test of a state, from `flowpipe/recovery.py`, with an input flown first.
    `on_surface` says whether the guarantee assumes that true states lie on the chart's surface.

    Attributes:
        backup: the index of the backup to fly.
        input: the input that is held for a period before that backup takes over.
        own: 1 if the input is the backup's own first one, so that it takes over at once.
        work: how many more steps the flowpipes may take. Each of them lowers it.
        passed: after a `test`, 1 if the backup recovers, and otherwise 0.
        report: the report of the last flowpipe.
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
        self._scans = [for_one_point(*one.flowpipe.stages_for_one()) for one in self.recoveries]
        self.most_steps = max(one.flowpipe.most_steps for one in self.recoveries)
        self.backup, self.own, self.passed, self._attempts, self._brief, self.work = new(6)
        self.input = new(len(barriers.problem.plant.u))
        self.report = first.flowpipe.report.like(new(len(first.flowpipe.report.flat())))
        self._piece = new(len(first.system.piece))
        refine = self._refined(0)
        each = self.for_each_piece(self._piece, self.backup, [If(self.passed, [refine])])
        self._test = Function("test", [Assign({self.passed: ONE}), each])

    def test(self, attempts: int | None = None) -> Body:
        """Return the test, with so many ever finer attempts, or with all that the map has."""
        count = attempts or len(self._accuracies)
        return [
            Assign({self._attempts: literal(count), self._brief: literal(count == 1)}),
            self._test,
        ]

    def for_each_piece(self, piece: Sequence[Node], backup: Node, body: Body) -> Switch:
        """Return a statement that runs the body for each first piece of the constants' range."""

        def case(pieces: list[list[float]]) -> Body:
            values = (Assign(dict(zip(piece, map(parameter, one)))) for one in pieces)
            return [statement for value in values for statement in (value, *body)]

        return Switch(backup, [case(one.first_pieces.tolist()) for one in self.recoveries])

    def job(self, start: Start, u: Sequence[Node], own: Node, piece: Sequence[Node]) -> Job:
        """Return the job of the coarsest flowpipe from a start."""
        waiting = (start.pending, [start.unknown], start.predicted) if start.pending else [()] * 3
        accuracy = parameter(self._accuracies[0])
        return Job(start.estimate, u, own, ONE, accuracy, _FOR_EVER, piece, *waiting)

    def fly(self, backup: Node, job: Job, steps: Node, brief: Node) -> Switch:
        """Return the statement that fills the `report` from a flowpipe of `steps` at most."""
        arguments, results = [steps, brief, *job.flat()], self.report.flat()
        return Switch(backup, [[Call(scan, arguments, results)] for scan in self._scans])

    def _refined(self, attempt: int) -> Function:
        """Return the function that sets `passed` to whether a piece is proved, now or later."""
        job, report = self.job(self._start, self.input, self.own, self._piece), self.report
        job = replace(job, accuracy=parameter(self._accuracies[attempt]))
        (again,), can_refine = new(1), attempt + 1 < len(self._accuracies)
        left = maximum([self.work - report.tries, ZERO])
        retry = minimum([_is(report.outcome, Outcome.DOUBTFUL), self._attempts - attempt - 1, left])
        proved = _is(report.outcome, Outcome.RECOVERS)
        body: Body = [
            self.fly(self.backup, job, self.work, self._brief),
            Assign({self.work: left, self.passed: proved, again: retry}),
        ]
        if can_refine:
            body = [*body, If(again, [Assign({self.passed: ONE}), *self._halved(attempt + 1)])]
        body = [Assign({self.passed: ZERO}), If(self.work, body)]
        return Function(f"attempt {attempt}", body)

    def _halved(self, attempt: int) -> Body:
        """Return the statements that make this attempt on each half of the present piece."""
        finer = self._refined(attempt)
        if not self._unknowns.splittable.any():
            return [finer]
        lower, upper = self._unknowns.halved(self._piece, self.report.split_scores)
        kept = new(len(upper))
        second = If(self.passed, [Assign(dict(zip(self._piece, kept))), finer])
        return [Assign(dict(zip([*self._piece, *kept], [*lower, *upper]))), finer, second]


def _is(code: Node, value: int) -> Node:
    """Return 1 if a code has this value, and otherwise 0. It is NaN if the code is."""
    return if_less(abs(code - value), 0.5, 1, 0)
