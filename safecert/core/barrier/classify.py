"""The status of states: inside or not, compatible or not, and confirmed to recover or not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safecert.core.barrier.barriers import Barriers, Values
from safecert.core.barrier.compatibility import survey
from safecert.core.flowpipe.estimated.recovery import EstimatedRecovery
from safecert.core.flowpipe.first_order.recovery import FlowpipeRecovery
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.core.model.timing import Timing
from safecert.support.arrays import Array

Test = Callable[[Array], Array]  # from states to the `Outcome` of one backup's flows


@dataclass(frozen=True)
class Classified:
    """Each array's first axis is the states. Only incompatible states have a `conflict` and an
    `alpha_factor`, and only fragile and certified ones an `outcome`.
    """

    values: Values
    status: Array
    margin: Array
    witness: Array
    conflict: Array  # the rows that no input meets together, padded with -1
    alpha_factor: Array  # past this factor on alpha the state is compatible; inf if none will do
    outcome: Array


class Classifier:
    def __init__(self, problem: Problem, thrifty: bool = True) -> None:
        self.problem = problem
        self.barriers = Barriers(problem, thrifty)
        indices = range(len(problem.backups))
        self._continuous = [EstimatedRecovery(self.barriers, j) for j in indices]
        self._held = [EstimatedRecovery(self.barriers, j, held=True) for j in indices]
        self._robust = [FlowpipeRecovery(self.barriers, j) for j in indices if problem.uncertainty]

    def at_period(self, period: float) -> "Classifier":
        """For a few scattered states, which have no flows to share."""
        other = Classifier(self.problem.timed(Timing(period)), thrifty=False)
        other._continuous = self._continuous
        return other

    def __call__(self, states: Array) -> Classified:
        values, solved = survey(self.barriers, states)
        status = np.where(values.constraint >= 0, Status.OUTSIDE, Status.UNSAFE).astype(np.int8)
        found = Classified(values, status, *solved, np.zeros(len(states), dtype=np.int8))
        inside = np.flatnonzero(values.h_agg >= 0)
        values, margin = values.at(inside), found.margin[inside]
        flyable = (values.admissible & (values.h_backup >= 0)).sum(axis=0) >= self.barriers.choose
        status = np.select(
            [~flyable, np.isnan(margin), margin <= 0],
            [Status.INADMISSIBLE, Status.UNDEFINED, Status.INCOMPATIBLE],
            Status.FRAGILE,
        )
        left = np.flatnonzero(status == Status.FRAGILE)
        found.outcome[inside[left]] = outcome = self.confirm(states[inside[left]], values.at(left))
        status[left[outcome == Outcome.RECOVERS]] = Status.CERTIFIED
        found.status[inside] = status
        return found

    def confirm(self, states: Array, values: Values) -> Array:
        """For inside states: `RECOVERS` if enough backups do, or else why not.

        With a period, enough must also do so with their inputs held. On an uncertain plant, tubes
        must show it of the flows that fly: the held ones, if there is a period.
        """
        period = self.problem.period
        outcome = self._vote(states, values, self._continuous)
        if not (period or self._robust):
            return outcome

        def failing(nodes: Array, tests: Sequence[Test]) -> Array:
            found = self._vote(states[nodes], values.at(nodes), tests, held=bool(period))
            return np.asarray(nodes[found != Outcome.RECOVERS])

        failed = np.flatnonzero(outcome == Outcome.RECOVERS)
        if self._robust:
            outcome[failed := failing(failed, self._robust)] = Outcome.UNCERTAIN
        if period:
            failed = failing(failed, self._held)
            controlled = np.array([bool(backup.controller) for backup in self.problem.backups])
            enough = (values.h_backup[controlled][:, failed] >= 0).sum(axis=0)
            enough = enough >= self.barriers.choose
            outcome[failed] = np.where(enough, Outcome.PERIOD, Outcome.NO_CONTROLLER)
        return outcome

    def _vote(
        self, states: Array, values: Values, tests: Sequence[Test], held: bool = False
    ) -> Array:
        """Each state tries its best backup first, and nearly always needs no other."""
        # A flow that diverges is spared. So is one that fails, if it would take tubes.
        least = 0 if tests is self._robust else -1e308
        votes, causes = np.zeros((2, len(states)), dtype=int)
        nodes = np.arange(len(states))
        for choices in np.argsort(-values.h_backup, axis=0, kind="stable"):
            for j in np.unique(choices[nodes]):
                chosen, backup = nodes[choices[nodes] == j], self.problem.backups[j]
                if not backup.steps:
                    counts = bool(backup.controller) or not held
                    votes[chosen] += counts & (values.h_backup[j, chosen] >= 0)
                    continue
                if not len(chosen := chosen[values.h_backup[j, chosen] >= least]):
                    continue
                found = tests[j](states[chosen])
                votes[chosen] += found == Outcome.RECOVERS
                first = (found != Outcome.RECOVERS) & (causes[chosen] == 0)
                causes[chosen[first]] = found[first]
            if not len(nodes := nodes[votes[nodes] < self.barriers.choose]):
                break
        return np.where(votes >= self.barriers.choose, Outcome.RECOVERS, causes)
