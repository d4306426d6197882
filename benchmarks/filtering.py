"""The filter's time per call: guarded, unguarded, and with the same rows from JAX."""

import tempfile
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

import safecert
from benchmarks.jax_models import MODELS
from benchmarks.timing import agree
from safecert.core.compiler.procedure import Buffer, Procedure, vector
from safecert.jobs.filter.filter import FilterResult
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.jobs.simulate.missions import missions
from safecert.steering.filter.proposal import Proposer
from safecert.steering.hints import barriers_of
from safecert.study import earlier_edition, problem_of
from safecert.support.arrays import Array

_GAINS = {"station-keeping": 40, "attitude": 25}  # of their linear alphas
_HOSTILE_FLIGHTS = 30


class _Solved(NamedTuple):
    u: Array


Decide = Callable[[Array, Array], FilterResult | _Solved]


def latency() -> None:
    for name in _GAINS:
        study = safecert.load(name)
        with tempfile.TemporaryDirectory() as folder:
            flown = safecert.simulate(study, folder).trajectories.sel(filter="aggregate")
        filters: dict[str, Decide] = {
            "guarded": safecert.SafetyFilter(study),
            "unguarded": safecert.SafetyFilter(plain := earlier_edition(study)),
            "JAX rows, unguarded": _with_jax(name, plain),
        }
        inputs = _time(name, filters, list(zip(flown["x"].values, flown["nominal"].values)))
        agree(name, inputs[1], inputs[2], 1e-5)
        vehicle = FilteredPlant(problem_of(study))
        flights = map(vehicle.fly, missions(vehicle.problem, _HOSTILE_FLIGHTS, seed=0))
        calls = [call for flight in flights for call in zip(flight.state, flight.nominal)]
        _time(name, {"guarded, hostile": filters["guarded"]}, calls)


def _with_jax(name: str, study: safecert.Study) -> Decide:
    model, problem = MODELS[name](study.parameters), problem_of(study)
    table = Buffer("rows", sum(problem.row_counts), 3 + model.inputs)
    x, nominal = vector("x", len(study.states)), vector("nominal", model.inputs)
    proposer = Proposer(barriers_of(problem), True, table, x, nominal)
    solve = Procedure([*x, *nominal, table], [proposer.propose], proposer.u)

    @jax.jit
    def rows(x: jax.Array) -> jax.Array:
        c, rates = jax.vmap(model.rows, (None, 0))(x, model.members)
        return jax.numpy.dstack([c, _GAINS[name] * c, rates]).ravel()

    return lambda x, nominal: _Solved(solve(np.concatenate([x, nominal, rows(x)])))


def _time(name: str, filters: dict[str, Decide], calls: Sequence[tuple[Array, Array]]) -> Array:
    times = np.full((len(filters), len(calls)), np.inf)
    inputs = np.empty((*times.shape, len(calls[0][1])))
    for _ in range(5):  # each call's best of five, which leaves out the machine's hiccups
        for side, decide in enumerate(filters.values()):
            for i, (x, nominal) in enumerate(calls):
                began = time.perf_counter()
                inputs[side, i] = decide(x, nominal).u
                times[side, i] = min(times[side, i], time.perf_counter() - began)
    for label, own in zip(filters, times * 1e6):
        median, tail, worst = np.percentile(own, [50, 99, 100])
        print(
            f"  {name}, {label}: median {median:.0f} us, 99th percentile {tail:.0f}, "
            f"worst {worst:.0f}"
        )
    return inputs
