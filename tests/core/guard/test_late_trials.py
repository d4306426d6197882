"""Hostile flights with a delay and a state error, on plants that share no code with SafeCert.

The suite flies a few on the small studies. SAFECERT_TRIALS=1000 flies so many on every study.
"""

import os
from functools import cache, partial

import numpy as np
import pytest

import safecert
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.simulate.missions import missions
from safecert.study import problem_of

from vehicles import SHIPPED, fly

TRIALS, STEPS = int(os.environ.get("SAFECERT_TRIALS", 0)), 100


@pytest.mark.parametrize("periods", [1, 1.6])
@pytest.mark.parametrize("name", SHIPPED if TRIALS else ["starter", "double-integrator"])
def test_no_constraint_breaks_and_every_call_is_guaranteed(name, periods):
    (field, limits, error), period = SHIPPED[name], problem_of(name).period
    late = safecert.load(name).with_parameters({"delay": periods * period, "state_error": error})
    safety, trials = Filter(problem_of(late)), list(missions(problem_of(late), TRIALS or 27, 0))
    memories, acted, least = [safety.memory] * len(trials), 0, np.inf

    def control(k, states):
        nonlocal acted
        inputs, disturbances = [], []
        for i, (trial, x) in enumerate(zip(trials, states.T)):
            estimate, safety.memory = x + trial.error(k * period, x), memories[i]
            rows = cache(partial(safety.rows, estimate))
            disturbances.append(trial.disturbance(k * period, x, rows) if trial.disturbance else [])
            decision = safety.decide(estimate, trial.pilot(k * period, estimate, rows))
            assert decision.verdict.supported and not decision.restarted, (i, k)
            memories[i], acted = safety.memory, acted + decision.guard_acted
            inputs.append(decision.u)
        return np.transpose(inputs), np.transpose(disturbances)

    starts = np.transpose([trial.start for trial in trials])
    first = np.stack([trial.first_inputs for trial in trials], axis=-1)
    for path in fly(field, starts, period, periods * period, first, control, STEPS):
        least = np.min([least, *(np.min(limits(x)) for x in path)])
    print(f"{name}, {periods}: least {least:.2g}, guard {acted / STEPS / len(trials):.1%}")
    assert least >= 0
