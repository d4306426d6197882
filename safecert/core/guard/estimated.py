"""The guard's recovery test on an exact plant, by adaptive simulation."""

from collections.abc import Callable

import numpy as np

from safecert.core.compiler.scan import Scan
from safecert.core.flowpipe.estimated.held import FLOOR, HeldSimulation
from safecert.core.flowpipe.estimated.recovery import HELD_TOLERANCES, most_steps
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.guard.check import RecoveryCheck
from safecert.core.guard.plan import Plan, ReachBoxes
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.problem import Problem
from safecert.core.model.verdict import Reason, Verdict
from safecert.support.arrays import Array

_RECOVERS = float(Outcome.RECOVERS)
_MOST_STEPS = 8192  # One period that needs more has no reach set.


class PeriodEnd:
    """Call it with a plan for the states at which a period of its input can end."""

    def __init__(self, problem: Problem, scale: Array) -> None:
        functions = [f for b in problem.backups for f in (b.level, *(b.controller or ()))]
        loop = problem.loop(problem.backups[0]).one_period
        simulation = HeldSimulation(loop, scale, watched=[*problem.psi, *functions])
        flight = simulation.step().until_ended(_MOST_STEPS)
        self._scan = Scan(simulation.start_with(), flight, simulation.reach(), single=True)
        self._least_radii = FLOOR * scale

    def __call__(self, plan: Plan) -> ReachBoxes:
        """Return the simulated end, to within its error estimate at the finest tolerance.

        A verified flow allows for at least that much error in each period.
        """
        (end,) = self._scan(np.r_[plan.state, plan.u, 0, HELD_TOLERANCES[-1]][None])
        centre, radii = end[1:].reshape(2, 1, -1)
        reached = [end[0] == 0]
        return ReachBoxes(centre[reached], np.maximum(radii, self._least_radii)[reached])


class EstimatedCheck(RecoveryCheck):
    """`scale` holds a typical range for each state."""

    evidence = Verdict.unknown(Reason.ESTIMATED)

    def __init__(
        self, loop: ClosedLoop, scale: Array, period_end: Callable[[Plan], ReachBoxes]
    ) -> None:
        def scan(side: int) -> Scan:
            simulation = HeldSimulation(loop, scale, side)
            flight = simulation.step().until_ended(most_steps(loop))
            stages = simulation.start_with(), flight, simulation.finish(whole=True)
            return Scan(*stages, single=True, narrow=bool(side))

        # One input would leave SIMD lanes idle, so its two perturbed flows run side by side.
        self._scan, [(self._pair, _)] = scan(0), Scan.side_by_side([scan(1), scan(-1)])
        self._period_end = period_end

    def fly(
        self,
        x: Array,
        inputs: Array,
        from_backup: Array | int,
        tolerance: float = HELD_TOLERANCES[0],
    ) -> Array:
        n = len(x)
        jobs = np.empty((len(inputs), n + inputs.shape[1] + 2))
        jobs[:, :n], jobs[:, n:-2], jobs[:, -2], jobs[:, -1] = x, inputs, from_backup, tolerance
        return self._scan(jobs)

    def accepts(self, x: Array, u: Array) -> bool:
        job = [*x.tolist(), *u.tolist(), 0.0, HELD_TOLERANCES[0]]
        found = self._pair(np.array([job, job]))
        return found.item(0, 0) == found.item(1, 0) == _RECOVERS

    def recovers(self, x: Array, u_backup: Array) -> bool:
        for tolerance in HELD_TOLERANCES:
            if (outcome := self.fly(x, u_backup[None], 1, tolerance)[0, 0]) != Outcome.DOUBTFUL:
                break
        return bool(outcome == Outcome.RECOVERS)

    def next_reach_set(self, plan: Plan) -> ReachBoxes:
        return self._period_end(plan)
