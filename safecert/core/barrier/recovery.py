"""Confirm that enough backups recover a state at every instant, and not only at the time samples.

The study's steps and clearances play no part here.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import state_scale
from safecert.core.barrier.values import Values
from safecert.core.flowpipe.outcomes import FAULTS, Outcome
from safecert.core.flowpipe.recovery import Recovery
from safecert.core.flowpipe.system import System
from safecert.core.model.timing import Timing
from safecert.support.arrays import Array
from safecert.support.locks import once, once_each

_Test = Callable[[Array], Array]  # It maps states to the `Outcome` of one backup's flow from each.
_FINITE = -1e308  # A backup whose RK4 flow has overflowed has an `h` below this.


def recovery_of(
    barriers: Barriers, index: int, refuting: bool = False, on_surface: bool = True
) -> Recovery:
    """Return the recovery test of one backup, with the problem's timing and uncertainty.

    A delay or a state error makes the flowpipe wide, and its errors never shrink across a chart's
    surface. With `on_surface`, it is therefore only about the true states on an invariant surface.
    """
    hints, loop = barriers.hints, barriers.problem.loop(barriers.problem.backups[index])
    equations = barriers.invariant_surface if on_surface and not loop.timing.ideal else None
    scale, cyclic = state_scale(barriers, index), barriers.cyclic_states(loop.backup)
    system = System(loop, scale, equations=equations, cyclic_states=cyclic)
    splits = partial(hints.first_splits, barriers, index)
    return Recovery(system, hints.step_control(system), hints.accuracies(loop), splits, refuting)


class Confirmation:
    """The recovery tests of all backups, and the count of those that pass. Threads may share it."""

    def __init__(self, barriers: Barriers) -> None:
        self._barriers, self._problem = barriers, barriers.problem
        self._wide = bool(self._problem.uncertainty) or not self._problem.timing.ideal
        self._tests = once_each(partial(recovery_of, barriers))
        plain = barriers.of(self._problem.against(None).in_continuous_time())
        self._plain = once_each(partial(recovery_of, plain, refuting=True))

    def timed(self, timing: Timing) -> Confirmation:
        """Return the tests for another period, which share what does not depend on it."""
        other = Confirmation(self._barriers.of(self._problem.timed(timing)))
        other._plain = self._plain
        return other

    def __call__(self, states: Array, values: Values) -> Array:
        """Return `RECOVERS` for each inside state that `choose` backups recover, or else the cause.

        The claim rests on `_tests` alone. They are about the flows that will fly: held ones if the
        study has a period, under all of its uncertainty, delay and state error. The other tests can
        only refuse a state or name the cause, so that a period never adds a node which fails in
        continuous time.
        """
        problem, timing = self._problem, self._problem.timing
        if not (timing.held or self._wide):
            return self._vote(states, values, self._tests, False, _FINITE)
        outcome = self._vote(states, values, self._unrefuted, False, _FINITE)

        def failing(nodes: Array, tests: Confirmation) -> Array:
            # The test of a wide set of flows is dear, so it is for backups that hold the state.
            least_h = 0 if tests._wide else _FINITE
            found = tests._vote(states[nodes], values.at(nodes), tests._tests, timing.held, least_h)
            return np.asarray(nodes[found != Outcome.RECOVERS])

        # A node's cause is the last thing that is taken away before it passes.
        nodes = failing(np.flatnonzero(outcome == Outcome.RECOVERS), self)
        for cause, without in self._easier:
            outcome[nodes] = cause
            nodes = failing(nodes, without) if without else nodes
        if timing.held:
            controlled = np.array([backup.controller is not None for backup in problem.backups])
            holding = (values.h_backup[controlled][:, nodes] >= 0).sum(axis=0)
            enough = holding >= problem.barrier.choose
            outcome[nodes] = np.where(enough, Outcome.PERIOD, Outcome.NO_CONTROLLER)
        return outcome

    @once
    def _easier(self) -> list[tuple[Outcome, Confirmation | None]]:
        """Each cause that the problem has, with the tests that are left without it.

        The earlier causes are taken away too. The tests are None where nothing is left to test.
        """
        problem, found = self._problem, list[tuple[Outcome, Confirmation | None]]()
        for cause, present, change in (
            (Outcome.STATE_ERROR, problem.timing.state_error, {"state_error": ()}),
            (Outcome.DELAY, problem.timing.delay, {"delay": 0.0}),
        ):
            if present:
                problem = problem.timed(replace(problem.timing, **change))
                found.append((cause, Confirmation(self._barriers.of(problem))))
        if problem.uncertainty:
            nominal = Confirmation(self._barriers.of(problem.against(None)))
            found.append((Outcome.UNCERTAIN, nominal if problem.timing.held else None))
        return found

    def _unrefuted(self, index: int) -> _Test:
        """Return a test that passes unless the nominal flow in continuous time is seen to fail."""

        def test(states: Array) -> Array:
            found = self._plain(index)(states)
            return np.where(np.isin(found, FAULTS), found, Outcome.RECOVERS)

        return test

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
        An explicit set has no flow to test, unless there is a delay or a state error. It passes if
        it holds the state, and for a `held` input it needs a controller too.
        """
        choose = self._problem.barrier.choose
        votes, causes = np.zeros((2, len(states)), dtype=int)
        nodes = np.arange(len(states))
        for choices in np.argsort(-values.h_backup, axis=0, kind="stable"):
            for j in np.unique(choices[nodes]).tolist():
                chosen, backup = nodes[choices[nodes] == j], self._problem.backups[j]
                counts = backup.controller is not None or not held
                if not (backup.steps or (held and counts and self._problem.has_flow(backup))):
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
