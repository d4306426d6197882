"""No false PASS, wrongly certified node or broken guarantee. SAFECERT_STUDIES=500 runs them all."""

import os

import numpy as np
import pytest

import safecert

from examples import all_states
from generator import KINDS, generate, kind_of

STUDIES = int(os.environ.get("SAFECERT_STUDIES", len(KINDS)))
ROUNDING = 1e-9


@pytest.mark.parametrize("seed", range(STUDIES), ids=lambda seed: f"{seed}-{kind_of(seed)}")
def test_a_study_with_a_known_answer(seed, certify):
    known = generate(seed)
    study = safecert.Study.from_dict(known.tables)
    run = certify(study, jobs=1)
    (premises,) = run.summary["premises"].values()
    if known.false:
        assert (run.verdict, premises[known.false]) == ("fail", "false")
    else:
        assert run.verdict == "pass"

    status = run.maps["status"].values.ravel()
    inside = np.isin(status, (4, 5))
    states, certified = all_states(study)[inside] / known.units, status[inside] == 5
    slack = known.slack(states) if inside.any() else np.empty(0)
    assert (slack[certified] > -ROUNDING).all()
    if "flight" in known.tables and certified.any():
        nearest_first = states[certified][slack[certified].argsort()]
        _fly(known, study, nearest_first, np.random.default_rng(seed))
    assert certified[slack > 0].sum() >= 0.9 * (slack > 0).sum()


def _fly(known, study, starts, rng):
    """Fly the true plant under the filter, from the first two of the `starts` and two others.

    The pilot holds a corner of `U`. A guarantee must last, and leave the state recoverable.
    """
    safety, visited = safecert.SafetyFilter(study), []
    for x in (*starts[:2], *rng.choice(starts, 2)):
        nominal = rng.choice([-1.0, 1.0], len(study.inputs))
        for _ in range(6):
            result = safety(x * known.units, nominal)
            assert result.guaranteed == (not known.false), result.caveat
            if known.false:
                break
            assert np.abs(result.u).max() <= 1 + ROUNDING
            path = known.hold(x[None], result.u[None])
            assert known.room(path).min() > -ROUNDING
            visited.append(x := path[-1, 0])
    assert known.false or known.slack(np.array(visited)).min() > -ROUNDING
