"""No false PASS and no wrongly certified node. SAFECERT_STUDIES=500 runs the full count."""

import os

import numpy as np
import pytest

import safecert

from examples import all_states
from generator import generate

STUDIES = int(os.environ.get("SAFECERT_STUDIES", 18))


@pytest.mark.parametrize("seed", range(STUDIES))
def test_a_study_with_a_known_answer(seed, certify):
    judge(generate(seed), certify)


@pytest.mark.parametrize("seed", range(STUDIES // 6))
@pytest.mark.parametrize("options", ["period", "uncertain", "period uncertain"])
def test_a_held_or_uncertain_study_with_a_known_answer(options, seed, certify):
    judge(generate(seed, **dict.fromkeys(options.split(), True)), certify)


def judge(known, certify):
    study = safecert.Study.from_dict(known.tables)
    run = certify(study, jobs=1)
    status = run.maps["status"].values.ravel()
    inside = np.isin(status, (4, 5))
    slack = known.slack(all_states(study)[inside] / known.units) if inside.any() else np.empty(0)
    certified = status[inside] == 5
    assert (slack[certified] > -1e-9).all()
    assert certified[slack > 0].sum() >= 0.9 * (slack > 0).sum()
    (premises,) = run.summary["premises"].values()
    if known.false:
        assert (run.verdict, premises[known.false]) == ("fail", "false")
    else:
        assert run.verdict == "pass"
