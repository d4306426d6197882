"""Confirm that enough backups recover a state at every instant, and not only at the time samples.

The study's steps and clearances play no part here.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import state_scale
from safecert.core.barrier.values import Values
from safecert.core.flowpipe.estimated.recovery import EstimatedRecovery
from safecert.core.flowpipe.first_order.recovery import FlowpipeRecovery
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.timing import CONTINUOUS, Timing
from safecert.support.arrays import Array
from safecert.support.locks import once_each

_Test = Callable[[Array], Array]  # It maps states to the `Outcome` of one backup's flow from each.
_FINITE = -1e308


def estimated_recovery(barriers: Barriers, index: int, timing: Timing) -> EstimatedRecovery:
    """Return the recovery test of one backup on the nominal plant, by adaptive simulation."""
    backup = barriers.problem.backups[index]
    cyclic = barriers.cyclic_states(backup, timing.held)
    return EstimatedRecovery(
        barriers.problem.loop(backup, timing), state_scale(barriers, index), cyclic
    )


def flowpipe_recovery(barriers: Barriers, index: int) -> FlowpipeRecovery:
    """Return the recovery test of one backup on the uncertain plant, by validated flowpipes."""
    hints, loop = barriers.hints, barriers.problem.loop(barriers.problem.backups[index])
    control = hints.step_control(loop, state_scale(barriers, index))
    return FlowpipeRecovery(loop, control, partial(hints.first_splits, barriers, index))


class Confirmation:
    """The recovery tests of all backups, and the count of those that pass. Threads may share it."""

    def __init__(self, barriers: Barriers) -> None:
        self._barriers, self._problem = barriers, barriers.problem
        self._continuous = once_each(partial(estimated_recovery, barriers, timing=CONTINUOUS))
        self._held = once_each(partial(estimated_recovery, barriers, timing=self._problem.timing))
        self._robust = once_each(partial(flowpipe_recovery, barriers))

    def timed(self, timing: Timing) -> "Confirmation":
        """Return the tests for another period, for a few scattered states that share no flows."""
        barriers = Barriers(self._problem.timed(timing), self._barriers.hints, shortcuts=False)
        other = Confirmation(barriers)
        other._continuous = self._continuous
        return other

    def __call__(self, states: Array, values: Values) -> Array:
        """Return `RECOVERS` for each inside state that `choose` backups recover, or else the cause.

        Every state must be recovered in continuous time on the nominal plant. If the plant is
        uncertain, flowpipes must then recover it too, with the study's timing. On an exact plant
        with a period, held simulations must. The tests may be passed by different backups, since
        the last one alone is about the flows that will fly, and the claim rests on it.
        """
        problem, held = self._problem, self._problem.timing.held
        outcome = self._vote(states, values, self._continuous, held=False, least_h=_FINITE)

        def failing(nodes: Array, tests: Callable[[int], _Test], least_h: float) -> Array:
            found = self._vote(states[nodes], values.at(nodes), tests, held, least_h)
            return np.asarray(nodes[found != Outcome.RECOVERS])

        nodes = np.flatnonzero(outcome == Outcome.RECOVERS)
        if problem.uncertainty:
            nodes = failing(nodes, self._robust, least_h=0)
            outcome[nodes] = Outcome.UNCERTAIN
        if held:
            # On an uncertain plant these nodes have failed already, and this only names the cause.
            nodes = failing(nodes, self._held, _FINITE)
            controlled = np.array([bool(backup.controller) for backup in problem.backups])
            holding = (values.h_backup[controlled][:, nodes] >= 0).sum(axis=0)
            enough = holding >= problem.barrier.choose
            outcome[nodes] = np.where(enough, Outcome.PERIOD, Outcome.NO_CONTROLLER)
        return outcome

    def _vote(
        self,
        states: Array,
        values: Values,
        tests: Callable[[int], _Test],
        held: bool,
        least_h: float,
    ) -> Array:
        """Return `RECOVERS` where `choose` backups pass their tests, or else the first failure.

        Each state tries each backup at most once, from the highest `h_backup` down, and nearly
        always needs only the first. A backup whose `h_backup` is below `least_h` is not tried.
        An explicit set has no flow to test. It passes if it holds the state, and for a `held` input
        it needs a controller too.
        """
        choose = self._problem.barrier.choose
        votes, causes = np.zeros((2, len(states)), dtype=int)
        nodes = np.arange(len(states))
        for choices in np.argsort(-values.h_backup, axis=0, kind="stable"):
            for j in np.unique(choices[nodes]).tolist():
                chosen, backup = nodes[choices[nodes] == j], self._problem.backups[j]
                if not backup.steps:
                    counts = bool(backup.controller) or not held
                    votes[chosen] += counts & (values.h_backup[j, chosen] >= 0)
                    continue
                if not len(chosen := chosen[values.h_backup[j, chosen] >= least_h]):
                    continue
                found = tests(j)(states[chosen])
                votes[chosen] += found == Outcome.RECOVERS
                first = (found != Outcome.RECOVERS) & (causes[chosen] == 0)
                causes[chosen[first]] = found[first]
            if not len(nodes := nodes[votes[nodes] < choose]):
                break
        return np.where(votes >= choose, Outcome.RECOVERS, causes)
