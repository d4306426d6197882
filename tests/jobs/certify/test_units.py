"""Units and scales change no premise's outcome, and no node's recovery."""

import numpy as np
import pytest

import safecert
from safecert.core.flowpipe.outcomes import Outcome
from safecert.jobs.audit.audit import check_premises
from safecert.steering.hints import classifier_of
from safecert.study import problem_of

from examples import all_states, case, in_other_units, tables


def _times(factor, value):
    if isinstance(value, dict):
        return value | {key: _times(factor, value[key]) for key in value.keys() - {"alpha"}}
    if isinstance(value, list):  # Scaling one entry alone is the harder case.
        return [_times(factor, value[0]), *value[1:]]
    return f"{factor} * ({value})"


def variations(data):
    for factor in (1e6, 1e-6):
        for name, value in data["constraints"].items():
            yield name, tables(data, **{f"constraints__{name}": _times(factor, value)})
        yield "set", tables(data, backups__0__set=_times(factor, data["backups"][0]["set"]))
        for name in data["system"]["states"]:
            yield name, in_other_units(data, {name: factor})


def findings(data, nodes):
    study = safecert.Study.from_dict(data)
    classify, states = classifier_of(problem_of(study)), all_states(study)[nodes]
    audited = check_premises(classify.barriers).checks
    checks = [(c.name, c.result, c.verdict.kind) for c in audited if c.verdict]
    values = classify.barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    recovers = np.zeros(len(states), dtype=bool)
    recovers[inside] = classify.confirm(states[inside], values.at(inside)) == Outcome.RECOVERS
    return checks, recovers


def assert_unchanged(base):
    data = tables(base)
    size = problem_of(base).grid.size
    nodes = np.random.default_rng(0).permutation(size)[:2000]
    checks, recovers = findings(data, nodes)
    assert recovers.any()
    for name, varied in variations(data):
        other_checks, other_recovers = findings(varied, nodes)
        assert other_checks == checks, name
        assert np.flatnonzero(other_recovers != recovers).tolist() == [], name


@pytest.mark.parametrize("name", ["road_ends", "slide", "post", "ripple", "heading_at_pi"])
def test_cases(name):
    assert_unchanged(case(name))


def test_a_proof_that_rests_on_exact_sums():
    assert_unchanged("double-integrator")
