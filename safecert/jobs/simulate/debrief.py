"""What went wrong in a flight, and where."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from safecert.core.barrier.scale import typical_states
from safecert.core.compiler.scan import compiled
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import evaluate, walk
from safecert.core.guard.decision import FallbackCause
from safecert.core.model.problem import Problem, Row
from safecert.jobs.simulate import remedies
from safecert.jobs.simulate.vehicle import Vehicle
from safecert.simulation.flight import Flight, Mission
from safecert.steering.hints import barriers_of
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.message import Text, joined

MANY_FALLBACKS, BUSY_GUARD = 0.25, 0.5  # shares of a flight's steps
_START_INSIDE = "Start from a state that `safecert query` certifies."


class Debrief:
    def __init__(self, vehicle: Vehicle, mission: Mission, flight: Flight) -> None:
        self._vehicle, self._mission, self._flight = vehicle, mission, flight
        self._problem = vehicle.problem

    def checks(self) -> list[Check]:
        flight = self._flight
        return [
            *self.breach(),
            *(self.fallbacks() if flight.fallback.mean() >= MANY_FALLBACKS else ()),
            *(self.busy_guard() if flight.guard_acted.mean() >= BUSY_GUARD else ()),
        ]

    def breach(self) -> Iterator[Check]:
        """A broken constraint; or with a period, any step without the guarantee."""
        flight, outcome = self._flight, self._flight.outcome
        broke, bare = outcome.broke_constraint, np.flatnonzero(~flight.guaranteed)
        if not (broke or (self._problem.period and len(bare))):
            return
        at, parts = 0, list[Text]()
        advice: Text | None = None
        if broke:
            at = int((flight.lowest < 0).any(axis=1).argmax())
            parts.append(
                f"the filter lets '{outcome.constraint}' fall to "
                f"{outcome.min_constraint:.3g}, by t = {outcome.time:.4g}"
            )
        if self._problem.period and len(bare):
            at = int(bare[0])
            parts.append(
                f"{self._steps(~flight.guaranteed)} have no guarantee: "
                + self._vehicle.filter.caveat(flight.decisions[at])
            )
            advice = self._for_guarantee(at)
        elif not outcome.starts_inside or at == 0:
            advice = _START_INSIDE
        if broke and advice != _START_INSIDE:
            tried = self._tried(remedies.periods(self._problem, flight.step), lambda f: True)
            advice = joined(
                " ", filter(None, [tried, advice or (None if tried else self._for_period())])
            )
        name = "constraints" if broke else "guarantee"
        yield Check(
            name, None, "fail" if broke else "warn", joined("; ", parts), advice, flight.state[at]
        )

    def fallbacks(self) -> Iterator[Check]:
        flight = self._flight
        fallbacks = [decision.fallback for decision in flight.decisions]
        reason = Counter(filter(None, fallbacks)).most_common(1)[0][0]
        if reason.cause is FallbackCause.UNRECOVERABLE:  # as `breach` has said
            return
        state = flight.state[self._typical(np.array([found == reason for found in fallbacks]))]
        message = f"the filter falls back on {self._steps(flight.fallback)}: {reason}"
        if reason.cause is FallbackCause.NOMINAL_NOT_FINITE:
            advice = "Look for a root or a division in [simulation] nominal."
        elif reason.cause is FallbackCause.FLOWS_LEAVE:
            advice = "Wrap the controller in saturate(...), or lower its gains."
        else:
            with np.errstate(invalid="ignore"):
                message += f", at the row {self._vehicle.filter.proposer.limiting_row(state)}"
            advice = _for_undefined(self._problem, state)
            if reason.cause in (FallbackCause.INFEASIBLE, FallbackCause.SOLVER_FAILED):
                options = remedies.for_fallbacks(self._problem, flight.step)
                advice = self._tried(options, lambda f: f.fallback.mean() < MANY_FALLBACKS / 2) or (
                    "Neither alpha nor a shorter step helps. `safecert query` explains this state."
                )
        yield Check("fallbacks", None, "warn", message, advice, state)

    def busy_guard(self) -> Iterator[Check]:
        flight, safety = self._flight, self._vehicle.filter
        acted = flight.guard_acted & np.array([bool(d.recovering) for d in flight.decisions])
        if not (safety.guard and acted.any()):
            return
        at = self._typical(acted)
        state, j = flight.state[at], flight.backup[at]
        proposal = safety.proposer(state, safety.proposer.rows(state), flight.nominal[at]).u
        row = _failing_row(
            self._problem, j, safety.guard.checks[j].fly(state, proposal[None], 0)[0]
        )
        message = (
            f"the guard changes the input on {self._steps(flight.guard_acted)}, so it may chatter. "
            f"What the QP proposes fails at the row {row}"
        )
        options = remedies.for_guard(self._problem, row, flight)
        advice = self._tried(options, lambda f: f.guard_acted.mean() < BUSY_GUARD / 2) or (
            "Neither clearance, alpha, steps nor a shorter period helps: the pilot keeps pressing "
            "on the edge of what the backups recover."
        )
        yield Check("guard", None, "warn", message, advice, state)

    def _tried(self, options: Iterator[remedies.Remedy], cured: remedies.Test) -> str | None:
        return remedies.first_that_works(options, self._vehicle, self._mission, cured)

    def _steps(self, chosen: Array) -> str:
        return f"{chosen.sum():,} of {len(chosen):,} steps"

    def _typical(self, chosen: Array) -> int:
        return int(np.flatnonzero(chosen)[chosen.sum() // 2])

    def _for_guarantee(self, at: int) -> Text | None:
        flight, premises = self._flight, self._vehicle.filter.premises
        backup = self._problem.backups[flight.backup[at]]
        if at == 0 and not flight.decisions[at].recovering:
            return _START_INSIDE
        return premises.advice(backup) if premises else None

    def _for_period(self) -> str:
        if any(not backup.controller for backup in self._problem.backups):
            return "Give each set a controller that keeps it invariant, and add [flight] period."
        return "No shorter period helps. `safecert audit` checks the premises, and the period."


def _for_undefined(problem: Problem, state: Array) -> str:
    parts = [part for b in problem.backups for part in (*b.components, *(b.controller or ()))]
    nodes = walk([*problem.plant.dynamics, *problem.psi, *parts])
    guarded = {node.args[2] for node in nodes if node.op == "if_less" and node.groups}
    roots = [n for n in nodes if n.op == "sqrt" and n.groups and n not in guarded]
    inputs = [*problem.plant.x, *problem.plant.u]
    if (evaluate(roots, inputs, np.r_[state, problem.input_set.centre]) == 0).any():
        return (
            "A square root is 0 there, where it has no slope. Write a length as norm([a, b]), "
            "not as sqrt(a**2 + b**2)."
        )
    return "Look for a root, a division or an overflow along the backup's flow from there."


def _failing_row(problem: Problem, index: int, end: Array) -> Row:
    """Return where a held flow went wrong, given the outcome, time and state at its end."""
    (outcome, time, *state), backup, name = end, problem.backups[index], "set"
    over = time > backup.horizon * (1 + 1e-9) and outcome != Outcome.BREAKS
    if outcome == Outcome.LEAVES:
        name = "U"
    elif problem.constraints and not over:
        psi = compiled(problem.psi, problem.plant.x)
        usual = np.nanmedian(np.abs(psi(typical_states(barriers_of(problem)))), axis=0)
        shares = np.nan_to_num(psi([state])[0], nan=-np.inf) / (usual + 1e-300)
        name = problem.constraints[int(shares.argmin())].name
    return Row(backup.name, name, time)
