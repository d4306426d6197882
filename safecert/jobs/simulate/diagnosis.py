"""Find what went wrong in a flight, and advise a change to the study."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.core.barrier.columns import VALUE
from safecert.core.barrier.recovery import recovery_of
from safecert.core.barrier.scale import typical_states
from safecert.core.compiler.scan import compiled
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import evaluate, walk
from safecert.core.guard.decision import FallbackCause
from safecert.core.model.problem import Problem, Row
from safecert.jobs.simulate import remedies
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.simulation.flight import Flight, Mission
from safecert.steering.hints import barriers_of
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.message import Message, Text, duration, joined, label

# A flight gets a warning from these shares of its steps on. A remedy must get below half of them.
_MANY_FALLBACKS, _BUSY_GUARD = 0.25, 0.5
_START_INSIDE = "Start from a state that `safecert query` certifies."


class Diagnosis:
    """The checks of one `flight`, which is what came of flying the `mission` with the `plant`."""

    def __init__(self, plant: FilteredPlant, mission: Mission, flight: Flight) -> None:
        self._plant, self._mission, self._flight = plant, mission, flight
        self._problem, self._filter = plant.problem, plant.filter

    def checks(self) -> list[Check]:
        """Return the flight's failures and warnings. A sound flight has none."""
        flight = self._flight
        return [
            *self.safety(),
            *(self.fallbacks() if flight.fallback.mean() >= _MANY_FALLBACKS else ()),
            *(self.busy_guard() if flight.guard_acted.mean() >= _BUSY_GUARD else ()),
        ]

    def safety(self) -> Iterator[Check]:
        """Yield a failure for a broken constraint, or a warning for a guard with no guarantee."""
        flight, outcome = self._flight, self._flight.outcome
        parts: list[Text] = []
        advice: Text | None = None
        if outcome.broke_constraint:
            assert outcome.time is not None
            at = int((flight.lowest < 0).any(axis=1).argmax())
            bad_start = at == 0 or not outcome.starts_inside
            fall = f"the filter lets '{outcome.constraint}' fall to {outcome.min_constraint:.3g}"
            parts.append(f"{fall}, by " + _clock(outcome.time))
        if self._problem.period and not flight.guaranteed.all():
            at = int(flight.guaranteed.argmin())
            decision, premises = flight.decisions[at], self._filter.premises
            bad_start = at == 0 and not decision.recovering
            caveat = self._filter.caveat(decision)
            parts.append(f"{_steps(~flight.guaranteed)} have no guarantee: " + caveat)
            advice = premises.advice(self._problem.backups[decision.backup]) if premises else None
        if not parts:
            return
        message, state = joined("; ", parts), flight.state[at]
        if bad_start:
            advice = _START_INSIDE
        elif outcome.broke_constraint:
            tried = self._tried(remedies.periods(self._problem, flight.step), lambda _: True)
            advice = joined(" ", filter(None, [tried, advice])) or self._if_no_period_helps()
        if outcome.broke_constraint:
            yield Check("constraints", None, "fail", message, advice, state)
        else:
            yield Check("guarantee", None, "warn", message, advice, state)

    def fallbacks(self) -> Iterator[Check]:
        """Yield a warning about the commonest cause of fallbacks. The flight must have some."""
        flight = self._flight
        fallbacks = [decision.fallback for decision in flight.decisions]
        commonest = Counter(filter(None, fallbacks)).most_common(1)[0][0]
        if commonest is FallbackCause.UNRECOVERABLE:
            return  # Such steps have no guarantee, so `safety` has reported them.
        state = flight.state[_middle(np.array([found == commonest for found in fallbacks]))]
        message: Text = f"the filter falls back on {_steps(flight.fallback)}: {commonest.value}"
        advice: Text
        if commonest is FallbackCause.NOMINAL_NOT_FINITE:
            advice = "Look for a root or a division in [simulation] nominal."
        elif commonest is FallbackCause.FLOWS_LEAVE:
            advice = "Wrap the controller in saturate(...), or lower its gains."
        else:
            with np.errstate(invalid="ignore"):
                message += ", at the row " + _row_text(self._limiting_row(state))
            if commonest in (FallbackCause.INFEASIBLE, FallbackCause.SOLVER_FAILED):
                advice = self._tried(
                    remedies.for_fallbacks(self._problem, flight.step),
                    lambda again: float(again.fallback.mean()) < _MANY_FALLBACKS / 2,
                ) or (
                    "Neither alpha nor a shorter step helps. `safecert query` explains this state."
                )
            else:
                advice = _advice_for_undefined_row(self._problem, state)
        yield Check("fallbacks", None, "warn", message, advice, state)

    def busy_guard(self) -> Iterator[Check]:
        """Yield a warning that names the row at which the guard refuses the QP's input."""
        flight = self._flight
        acted = flight.guard_acted & np.array([bool(d.recovering) for d in flight.decisions])
        if not acted.any():
            return
        at = _middle(acted)
        state = flight.state[min(at + self._problem.timing.pending, len(acted) - 1)]
        proposal = self._filter.proposal(state, flight.nominal[at])[0]
        row = _failing_row(self._problem, flight.backup[at], state, proposal)
        message = Message(
            "the guard changes the input on {steps}, so it may chatter. "
            "What the QP proposes fails at the row {row}",
            steps=_steps(flight.guard_acted),
            row=_row_text(row),
        )
        advice = self._tried(
            remedies.for_guard(self._problem, row, flight),
            lambda again: float(again.guard_acted.mean()) < _BUSY_GUARD / 2,
        ) or (
            "Neither clearance, alpha, steps nor a shorter period helps: the pilot keeps pressing "
            "on the edge of what the backups recover."
        )
        yield Check("guard", None, "warn", message, advice, state)

    def _limiting_row(self, state: Array) -> Row:
        """Return a row of the backup that holds the pivot: one that is not finite, or its least."""
        problem = self._problem
        _, levels, rows = self._filter.proposal(state, problem.input_set.centre)
        j = np.argsort(-levels, kind="stable")[problem.barrier.choose - 1]
        first = sum(problem.row_counts[:j])
        rows = rows[first : first + problem.row_counts[j]]
        distance = np.where(np.isfinite(rows).all(axis=1), np.abs(rows[:, VALUE] - levels[j]), -1)
        return problem.row(first + int(np.nan_to_num(distance, nan=-1).argmin()))

    def _tried(self, options: Iterator[remedies.Remedy], cured: remedies.FlightTest) -> Text | None:
        return remedies.first_that_works(options, self._plant, self._mission, cured)

    def _if_no_period_helps(self) -> str:
        if any(not backup.controller for backup in self._problem.backups):
            return "Give each set a controller that keeps it invariant, and add [flight] period."
        return "No shorter period helps. `safecert audit` checks the premises, and the period."


def _steps(chosen: Array) -> str:
    return f"{chosen.sum():,} of {len(chosen):,} steps"


def _middle(chosen: Array) -> int:
    """Return the index of the middle one of the chosen steps, to serve as their example."""
    return int(np.flatnonzero(chosen)[chosen.sum() // 2])


def _clock(time: float) -> Message:
    """Return `t = time`. It is labelled as the time, since a study may have a state named `t`."""
    return Message("{t} {time}", t=label("time", "t ="), time=duration(time, ".4g"))


def _row_text(row: Row) -> Message:
    return f"{row.backup}: {row.constraint} at " + _clock(row.time)


def _advice_for_undefined_row(problem: Problem, state: Array) -> str:
    """Return where to look for the cause of a row that is not finite at `state`."""
    parts = [part for b in problem.backups for part in (*b.components, *b.laws)]
    nodes = walk([*problem.plant.dynamics, *problem.psi, *parts])
    # A root that is the first branch of a comparison, as in `norm`, is already protected at 0.
    protected = {node.args[2] for node in nodes if node.op == "if_less" and node.groups}
    roots = [n for n in nodes if n.op == "sqrt" and n.groups and n not in protected]
    inputs = [*problem.plant.x, *problem.plant.u]
    if (evaluate(roots, inputs, np.r_[state, problem.input_set.centre]) == 0).any():
        return (
            "A square root is 0 there, where it has no slope. Write a length as norm([a, b]), "
            "not as sqrt(a**2 + b**2)."
        )
    return "Look for a root, a division or an overflow along the backup's flow from there."


def _failing_row(problem: Problem, index: int, state: Array, u: Array) -> Row:
    """Return where a backup's held flow goes wrong, if `u` takes effect at this state."""
    barriers = barriers_of(problem.timed(replace(problem.timing, delay=0.0)))
    recovery, backup, name = recovery_of(barriers, index), problem.backups[index], "set"
    pieces = recovery.first_pieces
    found = recovery.first_attempt(np.tile(state, (len(pieces), 1)), pieces, u)
    worst = (found.outcome != Outcome.RECOVERS).argmax()
    outcome, time = found.outcome[worst], found.time[worst] + (problem.period or 0)
    out_of_time = found.complete[worst] and outcome != Outcome.BREAKS
    if outcome == Outcome.LEAVES:
        name = "U"
    elif problem.constraints and not out_of_time:
        # Constraints have different units, so each is compared with its usual size.
        psi = compiled(problem.psi, problem.plant.x)
        usual = np.nanmedian(np.abs(psi(typical_states(barriers))), axis=0)
        shares = np.nan_to_num(psi([found.centre[worst]])[0], nan=-np.inf) / (usual + 1e-300)
        name = problem.constraints[int(shares.argmin())].name
    return Row(backup.name, name, time)
