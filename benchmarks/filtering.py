"""The filter's time per call, beside the same rows from JAX followed by the same QP."""

import tempfile
import time

import jax
import numpy as np

import safecert
from benchmarks.jax_models import MODELS
from benchmarks.timing import agree
from safecert.control.filter import Filter
from safecert.study import problem_of

_GAINS = {"station-keeping": 40, "attitude": 25}  # of their linear alphas


def latency() -> None:
    for name, gain in _GAINS.items():
        study = safecert.load(name)
        with tempfile.TemporaryDirectory() as folder:
            flown = safecert.simulate(study, folder).trajectories.sel(filter="aggregate")
        calls = list(zip(flown["x"].values, flown["nominal"].values))
        model, solver = MODELS[name](study.parameters), Filter(problem_of(study))

        @jax.jit
        def rows(x, model=model, gain=gain):
            c, rates = jax.vmap(model.rows, (None, 0))(x, model.members)
            return jax.numpy.dstack([c, gain * c, rates]).reshape(-1, 3 + model.inputs)

        def theirs(x, nominal, rows=rows, solver=solver):
            return solver.decide(x[None], np.array(rows(x)), nominal)

        filters = {"SafeCert": safecert.SafetyFilter(study), "JAX rows": theirs}
        times, inputs = np.full((2, len(calls)), np.inf), np.empty((2, *flown["u"].shape))
        for _ in range(3):  # each call's best of three, which leaves out the machine's hiccups
            for side, decide in enumerate(filters.values()):
                for i, (x, nominal) in enumerate(calls):
                    began = time.perf_counter()
                    inputs[side, i] = decide(x, nominal).u
                    times[side, i] = min(times[side, i], time.perf_counter() - began)
        agree(name, *inputs, 1e-5)
        (median, other), (tail, other_tail) = np.percentile(times * 1e6, [50, 99], axis=1)
        print(
            f"  {name}: median {median:.0f} us, 99th percentile {tail:.0f}; with JAX rows "
            f"{other:.0f} and {other_tail:.0f}; {other / median:.1f} times"
        )
