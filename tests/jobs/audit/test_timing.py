"""The premises with a delay and a state error, against closed forms.

On the line, the controller `-x` sees the state with an error `e`. With a wind of up to `w`, it
holds the set `|x| <= 0.5` exactly if `e + w < 0.5`. The wind adds `w * delay` to the error.
"""

import pytest

import safecert

from examples import LINE, check, study


def audited(error, delay=0.0, wind=None, **changes):
    if wind:
        changes |= {
            "system__dynamics": ["u + w"],
            "uncertainty": {"w": {"min": -wind, "max": wind}},
        }
    flight = {"period": 0.05, "delay": delay, "state_error": error}
    return safecert.audit(study(LINE, flight=flight, **changes)).summary


@pytest.mark.parametrize(("error", "outcome"), [(0.1, "proved"), (0.47, "proved"), (0.52, "false")])
def test_the_largest_factor_on_the_error(error, outcome):
    summary = audited(error)
    assert summary["premises"]["home"]["held"] == outcome
    assert 0.9 * 0.5 / error <= summary["bears"]["home"]["error_factor"] <= 0.5 / error
    if outcome == "false":
        assert "off by up to 0.52 in x" in check(summary, "held")["message"]


@pytest.mark.parametrize(("delay", "outcome"), [(0.33, "proved"), (1.2, "false")])
def test_the_longest_delay(delay, outcome):
    summary = audited(0.1, delay, wind=0.2)
    assert summary["premises"]["home"]["held"] == outcome
    assert 0.9 <= summary["bears"]["home"]["delay"] <= 1


@pytest.mark.parametrize(("error", "outcome"), [(0.05, "proved"), (0.06, "false")])
def test_the_controller_must_keep_to_u_at_the_state_that_it_sees(error, outcome):
    summary = audited(error, backups__0__controller="-1.8 * x")
    assert summary["premises"]["home"]["input_bounds"] == outcome


def test_a_prediction_with_no_bound_fails_the_premise():
    summary = audited(0.01, 3, system__dynamics=["u + x**3"])
    assert check(summary, "held")["result"] == "fail"
