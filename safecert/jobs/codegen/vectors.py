"""Record calls of the filter in Python, which the generated self-test replays in C."""

from dataclasses import replace

import numpy as np

from safecert.core.guard.decision import Decision
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.jobs.simulate.missions import missions
from safecert.presentation.c.parts import RecordedCall
from safecert.support.arrays import Array

_FLIGHTS, _PERIODS, _JUMPS = 9, 100, 40


def flags_of(decision: Decision, choose: int) -> list[str]:
    """Return the names of the bits that the C filter sets for this decision."""
    guaranteed = decision.verdict.supported
    bits = {
        "GUARANTEED": guaranteed,
        "GUARD_ACTED": decision.guard_acted,
        "FALLBACK": decision.fallback is not None,
        "REDUNDANT": guaranteed and decision.recovering >= choose,
        "RESTARTED": decision.restarted,
    }
    return [name for name, is_set in bits.items() if is_set]


def recorded_calls(plant: FilteredPlant) -> list[RecordedCall]:
    """Return the calls of some hostile flights, and then some that no flight would make.

    Those jump about the grid's box, inside the safe set and out, and have NaN and infinite entries.
    """
    problem, calls = plant.problem, list[RecordedCall]()

    def record(first: bool, x: Array, nominal: Array, decision: Decision) -> None:
        flags = flags_of(decision, problem.barrier.choose)
        calls.append(RecordedCall(first, x, nominal, decision.u, flags))

    for mission in missions(problem, _FLIGHTS, seed=0, quick=True):
        flight = plant.fly(replace(mission, duration=(_PERIODS - 1) * mission.step))
        for k, call in enumerate(
            zip(flight.state + flight.error, flight.nominal, flight.decisions)
        ):
            record(k == 0, *call)

    grid, bounds, rng = problem.grid, problem.input_set, np.random.default_rng(0)
    states = grid.states(rng.uniform(grid.lower, grid.upper, (_JUMPS, len(grid.axes))))
    inputs = rng.uniform(bounds.lower, bounds.upper, (_JUMPS, len(bounds.lower)))
    jumps = list(zip(states, inputs))
    for bad in (np.nan, np.inf, -np.inf):
        x, nominal = calls[0].x, calls[0].nominal
        jumps += [
            (x, np.r_[bad, nominal[1:]]),
            (np.r_[x[:-1], bad], nominal),
            (x + bad, nominal + bad),
        ]
    for x, nominal in jumps:
        record(False, x, nominal, plant.filter.decide(x, nominal))
    return calls
