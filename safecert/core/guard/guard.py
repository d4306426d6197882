"""The guard accepts an input only if, after a period of it, a held backup still recovers.

This is model predictive shielding (Bastani), also called gatekeeper (Agrawal, Chen and Panagou).
The guarantee follows by induction. Each decision comes with a verified flow that keeps every
condition until it reaches a terminal set, and the `held` premise keeps it there for ever. That flow
covers the inputs which are under way, and every later error of the estimate. At the next call the
guard verifies a new flow, or else goes on with that one. One backup is enough for the guarantee,
though the guard keeps `choose` where it can. If none passes, it claims nothing.
"""

from typing import Any

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Call,
    Function,
    If,
    NamedScan,
    Switch,
    assign,
    scalars,
)
from safecert.core.flowpipe.prediction import prediction_stages
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    maximum,
    minimum,
    or_else,
    substitute,
)
from safecert.core.guard.advice import Advice
from safecert.core.guard.agreement import agreement
from safecert.core.guard.assurance import Assurance
from safecert.core.guard.check import RecoveryCheck
from safecert.core.guard.plan import Plan, Start
from safecert.core.guard.search import Search
from safecert.core.model.verdict import Reason, Verdict
from safecert.support.arrays import Array

_FLOWPIPES = 8  # A share of the work is at most this many flowpipes of the greatest length.
_UNRECOVERABLE = Verdict.unknown(Reason.UNRECOVERABLE)


class Guard:
    """The guard of one problem, as statements: a pure function of a plan, an estimate and `Advice`.

    Its work is counted in steps of flowpipes, and comes in two shares. The first is for proposals
    and their blends. The second is for the test of agreement, or if there is no committed plan for
    the backups' own inputs. So no proposal can cost a state its first guarantee. If both shares are
    equal, one call takes no more steps than their sum. Less work never leads to a false guarantee.

    Attributes:
        plan: the variables of the plan. The `body` changes them to those for the next call.
        first_plan: their values for a first call.
        estimate: the variables of the state that the filter was given.
        shares: the variables of the two shares of work. Each is cut to `most_work`.
        observe: the first part of the `body`, after which `advice.predicted` is set.
        u: the input that the guard chose, which is always finite and in `U`.
        recovering: how many backups are verified to recover after it.
        restarted: 1 if the estimate did not agree with the plan, which was then dropped.
        codes: the variables whose values `verdict` takes.
    """

    def __init__(self, barriers: Barriers, assurance: Assurance, advice: Advice) -> None:
        problem = self._problem = barriers.problem
        self._assurance, self._advice = assurance, advice
        self.verdicts = list(map(assurance.of_backup, problem.backups))
        self.plan, self._now = plan, now = Plan.variables(problem), Start.variables(problem)
        self.check = check = RecoveryCheck(barriers, now, assurance.domain.on_surface)
        self._search = search = Search(barriers, check, now, plan, advice)
        self.restarted, self._uncovered = scalars("restarted", "uncovered")
        self.shares = scalars("steps for proposals", "steps for backups")
        self.most_work = _FLOWPIPES * check.most_steps
        self.first_plan = np.array([entry.value for entry in Plan.first(problem).flat()])
        self.estimate, self.u, self.recovering = now.estimate, search.u, search.recovering
        self.codes = [plan.backup, search.recovering, plan.guaranteed, self._uncovered]

        # Backups that give no guarantee come last, whatever their levels.
        supported = [verdict.supported for verdict in self.verdicts]
        groups = ([j for j, s in enumerate(supported) if s == wanted] for wanted in (True, False))
        comment = "Search for an input after which a backup is proved to recover."
        find = Function("guard", comment, search.among(*filter(None, groups)))
        self.observe = self._observe()
        self.body: Body = [self.observe, *advice.first, find, self._claim()]

    def verdict(self, codes: list[float], estimate: Array) -> Verdict[Any]:
        """Return the verdict on the guarantee, which is claimed if that is `supported`."""
        backup, recovering, guaranteed, uncovered = codes
        verdict = self.verdicts[int(backup)] if recovering else _UNRECOVERABLE
        if verdict.supported and not guaranteed:
            return self._assurance.reason(uncovered, estimate)
        return verdict

    def _observe(self) -> Function:
        problem, plan, now, advice = self._problem, self.plan, self._now, self._advice
        (agrees,), work = scalars("agrees"), self.check.work
        first, second = (
            apply("floor", minimum([maximum([or_else(share, 0), ZERO]), ONE * self.most_work]))
            for share in self.shares
        )
        afresh = dict(zip(plan.flat(), Plan.first(problem).flat())) | {self.restarted: ONE}
        test = agreement(problem, self.check, plan, now, agrees)
        # With no plan to fall back on, the second share is kept whole for the backups.
        left = if_less(0, plan.guaranteed, first, maximum([first - (second - work), ZERO]))
        comment = "A part of the prediction of the state at which the new input takes effect."
        stages = prediction_stages(problem.plant, problem.timing)
        predict = Call(
            NamedScan("prediction", comment, stage=stages),
            [*now.estimate, *now.pending],
            now.predicted,
        )
        return Function(
            "observe",
            "Drop a plan that the estimate contradicts, share out the work, and predict the state.",
            [
                Assign({work: second}),
                If(plan.age, [*test, If(1 - agrees, [Assign(afresh)])]),
                Assign({work: left, self._search.reserve: second * (1 - plan.guaranteed)}),
                assign([*now.pending, now.unknown], [*plan.pending, plan.unknown]),
                predict if problem.timing.delay else assign(now.predicted, now.estimate),
                assign([*advice.estimate, *advice.predicted], [*now.estimate, *now.predicted]),
            ],
        )

    def _claim(self) -> Function:
        plan, search, assurance = self.plan, self._search, self._assurance
        (supported,) = scalars("supported")
        cases = [[Assign({supported: ONE})] * verdict.supported for verdict in self.verdicts]
        (uncovered,) = substitute(
            [assurance.uncovered(self._now.estimate, plan.guaranteed)],
            dict(zip(assurance.coordinates, self._advice.point)),
        )
        guaranteed = if_less(0, abs(uncovered), 0, minimum([supported, search.recovering]))
        values: dict[Node, Node] = {
            plan.guaranteed: guaranteed,
            self._uncovered: uncovered,
            plan.unknown: maximum([plan.unknown - 1, ZERO]),
            **dict(zip(plan.pending, [*plan.pending[len(search.u) :], *search.u])),
        }
        comment = "Give the guarantee or withhold it, and put the chosen input under way."
        return Function("claim", comment, [Switch(plan.backup, cases), Assign(values)])
