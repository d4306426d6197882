"""The guard's search for an input that it can verify. The first one that it finds ends the search.

1. The proposal is tried with the backups whose levels are highest, and so is any later proposal.
2. One of those backups' own input is tried, and then blends of it that are nearer to the proposal.
3. The committed plan is flown, which needs no work.
4. Each backup's own input gets the map's full test, so that a certified state has its guarantee.
"""

from collections.abc import Sequence

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Call,
    Function,
    If,
    Switch,
    While,
    assign,
    scalars,
    vector,
)
from safecert.core.flowpipe.lane import Slice
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    parameter,
)
from safecert.core.guard.advice import Advice
from safecert.core.guard.check import RecoveryCheck
from safecert.core.guard.inputs import admitted, index_of_largest, own_input
from safecert.core.guard.plan import Plan, Start

_SPARE_BACKUPS = 2  # So many are tried beyond `choose`, which bounds the time of most calls.
_BISECTIONS = 3
_LOWEST, _TAKEN = -1e300, literal(-float("inf"))


class Search:
    """The statements of the search. They change the `plan` whenever they verify a better input.

    Attributes:
        u: the input that was chosen.
        recovering: how many backups are verified to recover after it. It stays 0 if none is.
        reserve: the steps that are kept for the last part of the search, whatever the others took.
    """

    def __init__(
        self, barriers: Barriers, check: RecoveryCheck, now: Start, plan: Plan, advice: Advice
    ) -> None:
        problem, m = barriers.problem, len(advice.proposal)
        self._check, self._now, self._plan, self._advice = check, now, plan, advice
        self._region, self._choose = barriers.region, problem.barrier.choose
        self._period = parameter(problem.period or 0)
        # Only a thin flowpipe gains enough from a second attempt to earn it at every call.
        self._attempts = 1 if check.recoveries[0].system.wide else 2
        self.u, self._own_u = vector("chosen input", m), vector("own input", m)
        self._proposed = admitted(self._region, advice.proposal)
        self.recovering, self._votes, self.reserve = scalars("recovering", "votes", "reserve")
        self._flyable, self._clock = scalars("flyable", "clock")
        self._scores = vector("scores", len(advice.levels))
        self._next, self._score, self._taken = scalars("next backup", "next score", "backups taken")

        bare, cases = iter(advice.stand_ins), []
        for backup in problem.backups:
            stand_in = [ZERO if backup.controller else next(bare) for _ in range(m)]
            law = own_input(problem.loop(backup), self._region)
            arguments = [*now.predicted, self._clock, *stand_in]
            cases.append([Call(law, arguments, [*self._own_u, self._flyable])])
        comment = "Compute the tested backup's own input at the predicted state."
        self._own_input = Function("own input", comment, [Switch(check.backup, cases)])
        self._take_best = self._best_of_scores()

    def among(self, first: Sequence[int], *others: Sequence[int]) -> Body:
        """Return the whole search, over one group of backups' indices after another."""
        advice, propose = self._advice, self._proposal(first)
        lacking, nothing = self._choose - self.recovering, 1 - self.recovering
        return [
            propose,
            *(If(lacking, [*retry, If(advice.renewed, [propose])]) for retry in advice.retries),
            If(lacking, [*advice.before_search, *self._without_proposal(first)]),
            *(If(nothing, [self._proposal(g), *self._without_proposal(g)]) for g in others),
            If(nothing, [*advice.way_back, If(advice.renewed, [propose])]),
            If(nothing, [self._unverified()]),
        ]

    def _without_proposal(self, group: Sequence[int]) -> Body:
        nothing = 1 - self.recovering
        return [
            If(self._choose - self.recovering, [self._blends(group)]),
            If(minimum([nothing, self._plan.age]), self._committed(group)),
            If(nothing, [self._any_backup(group)]),
        ]

    def _unverified(self) -> Function:
        """Return the function that chooses an input when none is verified, and drops the plan.

        A backup may only stand still, so from outside the safe set the proposal leads the way back.
        The best backup's own input stays if it keeps the constraints and the proposal may not.
        """
        check, (own_keeps, keeps) = self._check, scalars("own input keeps", "proposal keeps")
        alive = or_else(if_less(check.report.slices[0], Slice.ALIVE, 0, 1), 0)
        other = [
            self._input(self._proposed),
            *check.test(1),
            If(check.work, [Assign({keeps: alive})]),
        ]
        compare = [
            *check.test(1),
            Assign({own_keeps: alive}),
            If(own_keeps, other),
            If(1 - own_keeps + keeps, [assign(self.u, self._proposed)]),
        ]
        body = [
            self._rank(range(len(self._scores))),
            self._take_best,
            *self._backup_input(self._next),
            assign([self._plan.age, self._plan.backup, *self.u], [ZERO, self._next, *check.input]),
            If(minimum([-self._score, self._score - _LOWEST, check.work]), compare),
        ]
        return Function("choose unverified", "Choose an input when none can be verified.", body)

    def _proposal(self, group: Sequence[int]) -> Function:
        check, (first,) = self._check, scalars("first to recover")
        vote: Body = [
            Assign({check.backup: self._next}),
            *check.test(self._attempts),
            If(check.passed - self._votes, [Assign({first: self._next})]),
            Assign({self._votes: self._votes + check.passed}),
        ]
        commit = If(self._votes - self.recovering, [Assign({check.backup: first}), self._commit()])
        start = [self._input(self._proposed), Assign({self._votes: ZERO})]
        return Function(
            "try proposal",
            "Test the proposed input with the best backups, and commit to one that recovers.",
            [*start, *self._for_best(group, self._choose - self._votes, vote), commit],
        )

    def _blends(self, group: Sequence[int]) -> Function:
        """Return the search between the proposal and the first own input that recovers."""
        check, (anchor, low, width) = self._check, scalars("anchor", "blend share", "blend width")
        own, vote = vector("anchor input", len(self.u)), self._vote(group, anchor)
        share = low + width
        blend = [b + share * (a - b) for a, b in zip(self._proposed, own)]
        bisect: Body = [
            Assign({width: width * 0.5}),
            self._input(admitted(self._region, blend)),
            vote,
            If(self._votes - self.recovering + 1, [Assign({low: share}), self._commit()]),
        ]
        try_anchor = [Assign({anchor: self._next}), *self._backup_input(anchor), vote]
        first = Assign({low: ZERO, width: ONE, **dict(zip(own, check.input))})
        body = [
            Assign({self._votes: ZERO}),
            *self._for_best(group, 1 - self._votes, try_anchor),
            If(
                self._votes - self.recovering,
                [self._commit(), first, While(ONE, _BISECTIONS, bisect)],
            ),
        ]
        comment = "Find a backup whose own input recovers, and blend that toward the proposal."
        return Function("try blends", comment, body)

    def _vote(self, group: Sequence[int], anchor: Node) -> Function:
        """Return the function that counts the recovering backups, or gives 0 if `anchor` fails."""
        check, (own,) = self._check, scalars("anchor own")
        comment = "Count the backups that recover after the tested input, if the anchor does."
        body: Body = [
            Assign({check.backup: anchor}),
            *check.test(1),
            Assign({self._votes: check.passed}),
        ]
        if self._choose == 1:
            return Function("vote", comment, body)
        count = [
            Assign({check.backup: self._next, check.own: ZERO}),
            *check.test(1),
            Assign({self._votes: self._votes + check.passed}),
        ]
        others: Body = [
            Assign({own: check.own}),
            *self._for_best(
                group, self._choose - self._votes, [If(abs(self._next - anchor), count)]
            ),
            Assign({check.backup: anchor, check.own: own}),
        ]
        return Function("vote", comment, [*body, If(self._votes, others)])

    def _committed(self, group: Sequence[int]) -> Body:
        """Return the statements that go on with the plan, if its backup is in the group."""
        plan, check = self._plan, self._check
        chosen = {self.recovering: ONE, plan.age: plan.age + 1, **dict(zip(self.u, self._own_u))}
        fly: Body = [
            Assign(
                {check.backup: plan.backup, self._clock: (plan.age - 1 + plan.own) * self._period}
            ),
            self._own_input,
            If(self._flyable, [Assign(chosen)]),
        ]
        shared = Function("fly plan", "Go on with the committed plan, which needs no proof.", fly)
        return [Switch(plan.backup, [[shared] * (j in group) for j in range(len(self._scores))])]

    def _any_backup(self, group: Sequence[int]) -> Function:
        check = self._check
        each = [
            self._take_best,
            *self._backup_input(self._next),
            *check.test(),
            If(check.passed, [Assign({self._votes: ONE}), self._commit()]),
        ]
        reserved = If(self.reserve, [Assign({check.work: self.reserve, self.reserve: ZERO})])
        return Function(
            "try backups",
            "Give each backup's own input the test that certified the map's states.",
            [reserved, self._rank(group), While(1 - self.recovering, len(group), each)],
        )

    def _commit(self) -> Assign:
        """Return the statement that chooses the input which was last tested, with its backup."""
        plan, check = self._plan, self._check
        targets = [*self.u, *plan.input, *plan.origin, plan.backup, plan.own, plan.age]
        values = [*check.input, *check.input, *self._now.flat(), check.backup, check.own, ONE]
        return Assign({self.recovering: self._votes, **dict(zip(targets, values, strict=True))})

    def _input(self, u: Sequence[Node]) -> Assign:
        """Return the statement that makes `u` the input to test, with the backup flown after it."""
        return Assign({self._check.own: ZERO, **dict(zip(self._check.input, u))})

    def _backup_input(self, backup: Node) -> Body:
        """Return the statements that make a backup's own first input the one to test."""
        check = self._check
        return [
            Assign({check.backup: backup, self._clock: ZERO}),
            self._own_input,
            Assign({check.own: self._flyable, **dict(zip(check.input, self._own_u))}),
        ]

    def _for_best(self, group: Sequence[int], wanted: Node, body: Body) -> Body:
        """Return a loop over the best backups of a group, which runs while `wanted` is positive.

        Beyond the first `choose` it takes only those whose levels are not negative.
        """
        promising = maximum([self._choose + 1 - self._taken, if_less(self._score, 0, 0, 1)])
        most = min(len(group), self._choose + _SPARE_BACKUPS)
        return [self._rank(group), While(wanted, most, [self._take_best, If(promising, body)])]

    def _rank(self, group: Sequence[int]) -> Assign:
        """Return the statement after which `_take_best` goes through this group."""
        scores = {
            score: maximum([or_else(level, _LOWEST), literal(_LOWEST)]) if j in group else _TAKEN
            for j, (score, level) in enumerate(zip(self._scores, self._advice.levels))
        }
        return Assign({self._taken: ZERO, **scores})

    def _best_of_scores(self) -> Function:
        """Return the function that takes the backup with the highest score that is left."""
        best, index = maximum(self._scores), index_of_largest(self._scores)
        left = {s: if_less(abs(index - j), 0.5, _TAKEN, s) for j, s in enumerate(self._scores)}
        taken = {self._next: index, self._score: best, self._taken: self._taken + 1}
        comment = "Take the backup with the highest score that is left."
        return Function("take best backup", comment, [Assign(taken | left)])
