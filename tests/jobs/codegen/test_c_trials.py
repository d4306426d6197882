"""Hostile flights through the generated C, on plants that share no code with SafeCert.

Every call is also made in Python, and must agree bit for bit. The suite flies a few short trials of
one study. SAFECERT_TRIALS=1000 flies so many, of 1,000 periods, on each shipped study that passes.
They come in batches with seeds of their own, so that `-k` can share out a campaign.
"""

import os
from collections import Counter
from functools import cache, partial

import numpy as np
import pytest

import safecert
from safecert.jobs.codegen.vectors import flags_of
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.simulate.missions import missions
from safecert.study import problem_of

from c_builds import CFilter
from vehicles import SHIPPED, fly

TRIALS, BATCH = int(os.environ.get("SAFECERT_TRIALS", 0)), 250


@pytest.mark.parametrize("first_trial", range(0, TRIALS or 1, BATCH))
@pytest.mark.parametrize("name", SHIPPED if TRIALS else ["starter"])
def test_c_agrees_with_python_and_breaks_nothing(name, first_trial):
    (field, limits, _), problem = SHIPPED[name], problem_of(name)
    in_c = CFilter(safecert.codegen(name, "c"), "-O2", "-march=native", "-ffp-contract=fast")
    count = min(BATCH, TRIALS - first_trial) or 27
    safety, trials = Filter(problem), list(missions(problem, count, first_trial + 1, quick=True))
    memories, structs = [safety.memory] * len(trials), [in_c.new() for _ in trials]
    counts, least = Counter(), np.inf

    def control(k, states):
        time, inputs, disturbances = k * problem.period, [], []
        for i, (trial, x) in enumerate(zip(trials, states.T)):
            estimate, safety.memory = x + (trial.error(time, x) if trial.error else 0), memories[i]
            rows = cache(partial(safety.rows, estimate))
            disturbances.append(trial.disturbance(time, x, rows) if trial.disturbance else [])
            nominal = trial.pilot(time, estimate, rows)
            decision, (u, flags) = (
                safety.decide(estimate, nominal),
                in_c(structs[i], estimate, nominal),
            )
            assert u.tobytes() == decision.u.tobytes(), (i, k)
            assert flags == flags_of(decision, problem.barrier.choose), (i, k)
            assert "GUARANTEED" in flags and "RESTARTED" not in flags, (i, k)
            memories[i] = safety.memory
            counts.update(flags)
            inputs.append(u)
        return np.transpose(inputs), np.transpose(disturbances)

    starts, delay = np.transpose([trial.start for trial in trials]), problem.timing.delay
    first = np.stack([trial.first_inputs for trial in trials], axis=-1) if delay else []
    for path in fly(field, starts, problem.period, delay, first, control, 1000 if TRIALS else 200):
        least = np.min([least, *(np.min(limits(x)) for x in path)])
    print(f"{name}: least constraint {least:.2g}, {dict(counts)}")
    assert least >= 0
