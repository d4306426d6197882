"""The filter as SafeCert's own jobs use it: the QP proposes an input, and the guard decides."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from safecert.core.guard.decision import Decision, Fallback, FallbackCause
from safecert.core.guard.guard import Guard, Ruling
from safecert.core.model.problem import Problem
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.filter.premises import NO_PERIOD, Premises, horizon_caveat
from safecert.steering.filter.extremes import DeepestInput
from safecert.steering.filter.locator import Locator
from safecert.steering.filter.proposal import Proposal, Proposer
from safecert.steering.filter.rows import PresentRows
from safecert.steering.filter.tightening import HeldLoss
from safecert.steering.hints import barriers_of
from safecert.support.arrays import Array
from safecert.support.message import Text

_NO_PERIOD = Verdict.unknown(Reason.NO_PERIOD)
_UNRECOVERABLE = Fallback(FallbackCause.UNRECOVERABLE)
RESTARTED = "The state did not agree with the last call's plan, so an assumption was broken"
# If the guard refuses the QP's input, the QP is solved again with each of these for `HeldLoss`.
_SHARES = (1e-3, 3e-2)


class Memory(NamedTuple):
    """The guard's plan, and the coordinates of the last estimate on any chart."""

    plan: Array
    point: Array


class Filter:
    """The filter of one vehicle. With no period, it has no `guard`, `premises` or `memory`."""

    def __init__(
        self, problem: Problem, relaxed: bool = True, premises: Premises | None = None
    ) -> None:
        self.problem, barriers = problem, barriers_of(problem)
        self.proposer = Proposer(barriers, relaxed)
        self.premises = (premises or Premises(problem)) if problem.period else None
        self.guard: Guard | None = None
        if self.premises:
            assurance = self.premises.assurance
            self.guard, self._present = Guard(barriers, assurance), PresentRows(barriers)
            self._held_loss = HeldLoss(barriers, self._all_rows)
            self._locate = Locator(assurance) if assurance.coordinates else None
            bare = sum(not backup.controller for backup in problem.backups)
            self._deepest = DeepestInput(barriers) if bare else None
            self._no_stand_ins = np.full(bare * len(problem.plant.u), np.nan)
            self._first = Memory(self.guard.first_plan, np.full(len(assurance.coordinates), np.nan))
            self.reset()
            # This call compiles the last routine now, so that no call in flight waits for it.
            self._predicted(problem.grid.states(problem.grid.lower))

    def reset(self) -> None:
        """Forget all earlier calls."""
        if self.guard:
            self.memory = self._first

    def predicted(self, x: Array) -> Array:
        """Return the state that is expected when an input for the estimate `x` takes effect."""
        return self._predicted(x) if self.problem.timing.delay else x

    def _predicted(self, x: Array) -> Array:
        assert self.guard
        hints = self.problem.input_set.centre, np.zeros(len(self.problem.backups))
        plan, point = self.memory
        return self.guard(plan, x, *hints, self._no_stand_ins, point, work=0).predicted

    def rows(self, x: Array) -> Array:
        """Return the rows for an estimate. A hostile pilot sees them before it asks for input."""
        # With no delay or error, the QP starts from the map's rows alone, as the paper has it.
        if self.problem.timing.ideal:
            return self.proposer.rows(x)
        return self._all_rows(self.predicted(x))

    def _all_rows(self, predicted: Array) -> Array:
        return self._present(predicted, self.proposer.rows(predicted))

    def decide(self, x: Array, rows: Array, nominal: Array) -> Decision:
        """Return the decision for the estimate `x`, given its `rows` and the pilot's input."""
        predicted = self.predicted(x)
        proposal = self.proposer(predicted, rows, nominal)
        if self.guard is None:
            u, omega, h, fallback, levels = proposal
            return Decision(u, omega, h, fallback, int(levels.argmax()), False, 0, _NO_PERIOD)
        plan, point = self.memory
        point = self._locate(x, point) if self._locate else point
        proposal, ruling = self._ruled(plan, x, point, rows, nominal, proposal)
        self.memory = Memory(ruling.plan, point)
        _, omega, h, fallback, _ = proposal
        acted = not _accepts(ruling, proposal)
        if not (ruling.recovering or fallback):
            omega, fallback = math.nan, _UNRECOVERABLE
        codes = ruling.backup, acted, ruling.recovering, ruling.verdict, ruling.restarted
        return Decision(ruling.u, omega, h, fallback, *codes)

    def _ruled(
        self, plan: Array, x: Array, point: Array, rows: Array, nominal: Array, first: Proposal
    ) -> tuple[Proposal, Ruling]:
        """Return a proposal and the guard's ruling on it. That is the `first`, if it is verified.

        The guard is a pure function, so it may be asked about several. Any ruling is safe to apply.
        """
        assert self.guard
        ask, stand_ins = partial(self.guard, plan, x), self._no_stand_ins
        ruling = ask(first.u, first.levels, stand_ins, point)
        if ruling.recovering and _accepts(ruling, first):
            return first, ruling
        if self._deepest:
            stand_ins = self._deepest(ruling.predicted, first.u)
            ruling = ask(first.u, first.levels, stand_ins, point)
        predicted, proposal = ruling.predicted, first
        rows = self._present(x, rows) if self.problem.timing.ideal else rows
        for share in () if first.fallback else _SHARES:
            tighter = self._held_loss(predicted, rows, proposal.u, share)
            if (solved := self.proposer(predicted, tighter, nominal)).fallback:
                break
            proposal = solved._replace(levels=first.levels)
            again = ask(proposal.u, first.levels, stand_ins, point, thorough=False)
            if _accepts(again, proposal) and again.recovering >= max(ruling.recovering, 1):
                return proposal, again
        if ruling.recovering or not first.levels.max() < 0:
            return first, ruling
        u = self.proposer.way_back(predicted, rows, proposal, self._held_loss.rows_after)
        return proposal, ask(u, first.levels, stand_ins, point, thorough=False)

    def caveat(self, decision: Decision) -> Text:
        """Return what a decision lacks of a guarantee with `choose` backups, or empty text."""
        backup, choose = self.problem.backups[decision.backup], self.problem.barrier.choose
        if self.premises is None:
            return f"{NO_PERIOD}; " + horizon_caveat(backup) if backup.horizon_only else NO_PERIOD
        if not decision.verdict.supported:
            caveat = self.premises.caveat(backup, decision.verdict)
            return caveat + f". {RESTARTED}" if decision.restarted else caveat
        if decision.recovering < choose:
            return f"{decision.recovering} of the {choose} backups that are asked for recover"
        return ""


def _accepts(ruling: Ruling, proposal: Proposal) -> bool:
    return bool(ruling.u.tolist() == proposal.u.tolist())
