"""The guard accepts an input only if, after a period of it, a held backup still recovers.

This is model predictive shielding (Bastani), also called gatekeeper (Agrawal, Chen and Panagou).
The guarantee follows by induction. Each decision comes with a verified flow that keeps every
condition until it reaches a terminal set, and the `held` premise keeps it there for ever. That flow
covers the inputs which are under way, and every later error of the estimate. At the next call the
guard verifies a new flow, or else goes on with that one. One backup is enough for the guarantee,
though the guard keeps `choose` where it can. If none passes, it claims nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Call,
    If,
    Procedure,
    Switch,
    for_one_point,
)
from safecert.core.flowpipe.prediction import prediction_stages
from safecert.core.graph import ONE, ZERO, Node, if_less, literal, maximum, minimum, or_else
from safecert.core.guard.agreement import agreement
from safecert.core.guard.assurance import Assurance
from safecert.core.guard.check import RecoveryCheck
from safecert.core.guard.inputs import admitted
from safecert.core.guard.plan import Plan, Start, new
from safecert.core.guard.search import Hints, Search
from safecert.core.model.verdict import Reason, Verdict
from safecert.support.arrays import Array

_FLOWPIPES = 8  # One search may take as many steps as this many flowpipes of the greatest length.
_UNRECOVERABLE = Verdict.unknown(Reason.UNRECOVERABLE)


class Ruling(NamedTuple):
    """The guard's answer. A guarantee is claimed if the `verdict` is supported.

    Attributes:
        plan: the plan for the next call, if `u` is applied.
        u: the input, which is always finite and in `U`.
        predicted: the state that is expected when `u` takes effect.
        backup: the index of the backup that is verified to recover after `u`, or else the best one.
        recovering: how many backups are verified to recover after it.
        restarted: whether the estimate did not agree with the plan, which was then dropped.
    """

    plan: Array
    u: Array
    predicted: Array
    backup: int
    recovering: int
    restarted: bool
    verdict: Verdict[Any]


class Guard:
    """The guard of one problem: a pure function of a plan, an estimate and some hints.

    Attributes:
        first_plan: the plan for a first call.
        most_work: the most steps that the flowpipes of one search take, whatever the hint says.
            As many again may go to choosing an input if none is verified. The test of agreement
            adds one flowpipe for each first piece of the constants' range.
    """

    def __init__(self, barriers: Barriers, assurance: Assurance) -> None:
        problem, m = barriers.problem, len(barriers.problem.plant.u)
        self._problem, self._assurance = problem, assurance
        self._verdicts = list(map(assurance.of_backup, problem.backups))
        self._plan, self._now = plan, now = Plan.variables(problem), Start.variables(problem)
        bare = sum(not backup.controller for backup in problem.backups)
        (work, thorough), levels = new(2), new(len(problem.backups))
        hints = Hints(new(m), work, thorough, levels, new(bare * m), assurance.coordinates)
        check = RecoveryCheck(barriers, now, assurance.domain.on_surface)
        self._hints, self._check = hints, check
        self._search = search = Search(barriers, check, now, plan, hints)
        self._restarted, self._uncovered = new(2)
        self.most_work = _FLOWPIPES * check.most_steps
        self.first_plan = np.array([entry.value for entry in Plan.first(problem).flat()])

        usable = dict(zip(hints.proposal, admitted(barriers.region, hints.proposal)))
        usable[work] = usable[check.work] = minimum([or_else(work, 0), literal(self.most_work)])
        body = [Assign(usable), *self._observe(), *self._choose(), *self._claim()]
        codes = [plan.backup, search.recovering, self._restarted, plan.guaranteed, self._uncovered]
        self._procedure = Procedure(
            [*plan.flat(), *now.estimate, *hints.flat()],
            body,
            [*plan.flat(), *search.u, *now.predicted, *codes],
        )

    def __call__(
        self,
        plan: Array,
        estimate: Array,
        proposal: Array,
        levels: Array,
        stand_ins: Array,
        point: Array,
        work: float = np.inf,
        thorough: bool = True,
    ) -> Ruling:
        """Return the ruling on a proposal. The arguments after `estimate` are the `Hints`."""
        hints = proposal, (work, thorough), levels, stand_ins, point
        found = self._procedure(np.concatenate([plan, estimate, *hints]))
        backup, recovering, restarted, guaranteed, uncovered = found[-5:].tolist()
        verdict = self._verdicts[int(backup)] if recovering else _UNRECOVERABLE
        if verdict.supported and not guaranteed:
            verdict = self._assurance.reason(uncovered, estimate)
        size, end = len(plan), len(plan) + len(proposal)
        arrays = found[:size], found[size:end], found[end:-5]
        return Ruling(*arrays, int(backup), int(recovering), bool(restarted), verdict)

    def _observe(self) -> Body:
        """Return the statements that drop a plan that the estimate contradicts, and predict."""
        problem, plan, now, (agrees,) = self._problem, self._plan, self._now, new(1)
        afresh = dict(zip(plan.flat(), Plan.first(problem).flat())) | {self._restarted: ONE}
        predict = for_one_point(*prediction_stages(problem.plant, problem.timing))
        test = agreement(problem, self._check, plan, now, agrees)
        return [
            If(plan.age, [*test, If(1 - agrees, [Assign(afresh)])]),
            Assign(dict(zip([*now.pending, now.unknown], [*plan.pending, plan.unknown]))),
            Call(predict, [*now.estimate, *now.pending], now.predicted),
        ]

    def _choose(self) -> Body:
        """Return the search. Backups that give no guarantee come last, whatever their levels."""
        search, supported = self._search, [verdict.supported for verdict in self._verdicts]
        groups = ([j for j, s in enumerate(supported) if s == wanted] for wanted in (True, False))
        first, *second = filter(None, groups)
        nothing = 1 - search.recovering
        return [
            *search.among(first),
            *(
                If(minimum([nothing, self._hints.thorough]), search.among(group))
                for group in second
            ),
            If(nothing, search.unverified()),
        ]

    def _claim(self) -> Body:
        """Return the statements that give the guarantee or not, and put the input under way."""
        plan, search, (supported,) = self._plan, self._search, new(1)
        cases = [[Assign({supported: ONE})] * verdict.supported for verdict in self._verdicts]
        uncovered = self._assurance.uncovered(self._now.estimate, plan.guaranteed)
        guaranteed = if_less(0, abs(uncovered), 0, minimum([supported, search.recovering]))
        values: dict[Node, Node] = {
            plan.guaranteed: guaranteed,
            self._uncovered: uncovered,
            plan.unknown: maximum([plan.unknown - 1, ZERO]),
            **dict(zip(plan.pending, [*plan.pending[len(search.u) :], *search.u])),
        }
        return [Switch(plan.backup, cases), Assign(values)]
