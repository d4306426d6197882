"""All that the filter does to advise the guard: its proposals, and the way back from outside."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Call,
    Function,
    If,
    assign,
    for_each,
    scalars,
    vector,
)
from safecert.core.graph import ONE, ZERO, Node, if_less, literal, maximum, minimum, total
from safecert.core.guard.advice import Advice
from safecert.core.guard.assurance import Assurance
from safecert.core.guard.decision import FallbackCause
from safecert.core.guard.inputs import index_of_largest
from safecert.steering.filter.extremes import deepest_inputs
from safecert.steering.filter.locator import locate
from safecert.steering.filter.proposal import Proposer
from safecert.steering.filter.rows import Rows, present_rows
from safecert.steering.filter.tightening import after_period, ask_for_held_loss

# If the guard refuses the QP's input, the QP is solved again with each of these as the `share` of
# `ask_for_held_loss`.
_SHARES = (1e-3, 3e-2)
_FAR_MORE = 10


class Adviser:
    """Makes the `advice` for a guard with this `assurance`. With none, it only has `advice.first`.

    Attributes:
        nominal: the variables of the pilot's input.
        rows: the rows of the QP.
        first_rows: the statements that compute them for the first proposal.
        h: the pivot at the predicted state.
        omega: the relaxation of the proposal that was taken, or else of the first.
        cause: 0, or the code of the `FallbackCause`.
        acted: after `outcome`, 1 if the guard took none of the proposals.
    """

    def __init__(self, barriers: Barriers, relaxed: bool, assurance: Assurance | None) -> None:
        problem, m = barriers.problem, len(barriers.problem.plant.u)
        self._barriers, self._ideal = barriers, problem.timing.ideal
        advice = self.advice = Advice.blank(problem, len(assurance.coordinates) if assurance else 0)
        self.nominal = vector("nominal", m)
        self.h, self.omega, self.cause, self.acted = scalars("h", "omega", "fallback", "acted")
        self.rows = rows = Rows(barriers, vector("row state", len(problem.plant.x)))
        proposer = Proposer(barriers, relaxed, rows.table, advice.predicted, self.nominal)
        self._proposer, self._present = proposer, present_rows(barriers, rows) if assurance else []
        # Each proposal is kept with its omega. It also stands for those that are not yet made.
        self._tried = [vector("proposed", m + 1) for _ in range(1 + len(_SHARES))]

        # With no delay or error, the QP starts from the map's rows alone, as the paper has it.
        present = [] if self._ideal else self._present
        self.first_rows = [assign(rows.state, advice.predicted), rows.compute, *present]
        found = [*proposer.pivot.all_levels, proposer.pivot.h, proposer.omega, proposer.cause]
        first: Body = [
            *self.first_rows,
            proposer.propose,
            assign([*advice.levels, self.h, self.omega, self.cause], found),
            self._record(0),
        ]
        if assurance:
            first = [*first, *locate(assurance, advice.estimate, advice.point)]
            self.advice = self._when_refused()
        self.advice = replace(self.advice, first=first)

    def _record(self, number: int) -> Assign:
        """Return the statement that makes the proposer's input the proposal with this number."""
        kept = [entry for tried in self._tried[number:] for entry in tried]
        found = [*self._proposer.u, self._proposer.omega] * len(self._tried[number:])
        return assign([*kept, *self.advice.proposal], [*found, *self._proposer.u])

    def _when_refused(self) -> Advice:
        """Return the advice, with what follows if the guard refuses the first proposal."""
        advice, rows, proposer = self.advice, self.rows, self._proposer
        table, held = rows.table, vector("held input", len(self.nominal))
        kept, (share,) = Buffer("kept rows", table.rows, table.columns), scalars("share")
        step = Call(after_period(self._barriers.problem), [*advice.predicted, *held], rows.state)
        comment = "Compute the rows after a period of the held input."
        later = Function("look ahead", comment, [step, rows.compute, *self._present])
        tighten = Function(
            "tighten",
            "Solve the QP again, with rows that ask for what the last proposal lost in a period.",
            [
                assign(held, advice.proposal),
                later,
                *ask_for_held_loss(self._barriers, kept, table, held, share),
                proposer.solve,
                Assign({advice.renewed: if_less(0, proposer.cause, 0, 1)}),
            ],
        )
        keep = [
            *(self._present if self._ideal else []),
            *_copied(table, kept),
            Assign({advice.renewed: if_less(0, self.cause, 0, 1)}),
        ]
        retries = [
            [
                If(advice.renewed, [Assign({share: literal(value)}), tighten]),
                If(advice.renewed, [self._record(number)]),
            ]
            for number, value in enumerate(_SHARES, 1)
        ]
        first = self._tried[0][:-1]
        stand_ins = deepest_inputs(self._barriers, advice.predicted, first, advice.stand_ins)
        way_back = [
            *_copied(kept, table),
            *self._way_back(held, later),
            Assign({advice.renewed: ONE}),
        ]
        comment = "Propose the input that leads back into the safe set."
        return replace(
            advice,
            retries=[[*keep, *retries[0]], *retries[1:]],
            before_search=[assign(advice.proposal, first), *stand_ins],
            way_back=[
                Assign({advice.renewed: ZERO}),
                If(-maximum(advice.levels), [Function("lead back", comment, way_back)]),
            ],
        )

    def _way_back(self, held: Sequence[Node], later: Function) -> Body:
        """Return the statements that propose an input outside the safe set: usually the backup's.

        A backup may stand still, so it gives way to the QP's input if that raises the pivot far
        more. If the QP has none, the input that serves the backup's rows best takes its place.
        """
        advice, proposer, pivot = self.advice, self._proposer, self._proposer.pivot
        other, (now, gain) = vector("other input", len(held)), scalars("pivot now", "own gain")
        return [
            pivot.find,
            Assign({now: pivot.h, proposer.best: index_of_largest(advice.levels)}),
            assign(other, self._tried[-1][:-1]),
            If(self.cause, [proposer.serve, assign(other, proposer.u)]),
            proposer.own_input,
            assign([*advice.proposal, *held], [*proposer.u, *proposer.u]),
            later,
            pivot.find,
            assign([gain, *held], [maximum([pivot.h - now, ZERO]), *other]),
            later,
            pivot.find,
            If(pivot.h - now - _FAR_MORE * gain, [assign(advice.proposal, other)]),
        ]

    def outcome(self, u: Sequence[Node], recovering: Node) -> Function:
        """Return the function that says what became of the proposals, given the guard's choice."""
        acted, omega = ONE, self.omega
        for *proposal, relaxation in reversed(self._tried):
            differs = total(abs(a - b) for a, b in zip(u, proposal))
            acted, omega = if_less(0, differs, acted, 0), if_less(0, differs, omega, relaxation)
        lost = {self.omega: literal(nan), self.cause: literal(FallbackCause.UNRECOVERABLE.code)}
        body = [
            Assign({self.acted: acted, self.omega: omega}),
            If(minimum([1 - recovering, 1 - self.cause]), [Assign(lost)]),
        ]
        return Function("conclude", "Tell whether the guard changed the proposed input.", body)


def _copied(source: Buffer, target: Buffer) -> Body:
    return for_each(source.size, lambda i: [Assign({target[i]: source[i]})])
