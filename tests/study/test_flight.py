"""Reading, setting and sweeping `[flight]` and `phases`."""

import pytest

import safecert
from safecert import InputError, SafetyFilter
from safecert.study import problem_of

from examples import LINE, case, study


@pytest.mark.parametrize(
    ("flight", "message"),
    [
        ({"delay": 0.1}, r"flight\.delay.*needs a period"),
        ({"state_error": 0.1}, r"flight\.state_error.*needs a period"),
        ({"period": 0.1, "delay": -1}, r"flight\.delay.*at least 0"),
        ({"period": 0.1, "delay": 7}, r"flight\.delay.*64 periods"),
        ({"period": 0.1, "delay": "inf"}, r"flight\.delay"),
        ({"period": 0.1, "state_error": [1, 2, 3]}, r"flight\.state_error"),
        ({"period": 0.1, "state_error": -0.1}, r"flight\.state_error"),
        ({"period": 0.1, "state_error": "x"}, r"flight\.state_error"),
        ({"period": 0.1, "state_eror": 0.1}, "state_error"),
    ],
)
def test_a_bad_value_is_named(flight, message):
    with pytest.raises(InputError, match=message):
        study(LINE, flight=flight)


@pytest.mark.parametrize(
    ("phases", "message"),
    [
        ({"duration": 1}, "must be a list"),
        ([{"controller": 0}], r"phases\[0\]\.duration"),
        ([{"duration": 0.5}], r"phases\[0\]\.controller"),
        ([{"duration": -1, "controller": 0}], r"phases\[0\]\.duration"),
        ([{"duration": 0.5, "controller": [0, 0]}], r"phases\[0\]\.controller"),
        ([{"duration": 0.6, "controller": 0}] * 2, "must include them"),
        ([{"duration": 0.41, "controller": 0}] * 2, "in whole periods"),
    ],
)
def test_a_bad_phase_is_named(phases, message):
    with pytest.raises(InputError, match=message):
        study(LINE, backups__0__phases=phases, flight={"period": 0.2})


def test_the_keys_can_be_set_and_another_period_keeps_them():
    values = {"period": 0.1, "delay": 0.25, "state_error[1]": 0.5}
    timing = problem_of(safecert.load("starter").with_parameters(values)).timing
    assert (timing.period, timing.delay, timing.state_error) == (0.1, 0.25, (0, 0.5))
    assert not SafetyFilter(case("late_brake"), period=0.05)([-0.62, 1], [0]).guaranteed
    with pytest.raises(InputError, match="more than 64 times into the delay"):
        SafetyFilter(case("late_brake"), period=1e-4)


def test_a_sweep_of_the_delay_loses_the_closed_forms_volume():
    """The strip that the delay costs is `delay * (2 v + delay)` wide, at each speed `v` above 0."""
    cart = study(
        case("late_brake"), flight={"period": 0.02}, grid__x={"min": -3, "max": 0, "points": 4}
    )
    rows = safecert.sweep(cart, {"delay": [0, 0.1]}).summary["rows"]
    lost = rows[0]["certified_volume"]["value"] - rows[1]["certified_volume"]["value"]
    assert lost == pytest.approx(0.1 * 1.87 * (1.87 + 0.1), rel=0.1)


def test_select_counts_only_what_a_backup_still_recovers():
    """The first set is the larger, but it ends at the wall, where a late input costs it 0.1."""
    sets = [
        {"name": "edge", "set": "0.3**2 - (x - 1.7)**2", "controller": "saturate(9 * (1.7 - x))"},
        {"name": "middle", "set": "0.28**2 - x**2", "controller": "saturate(-9 * x)"},
    ]
    exact = study(LINE, backups=sets, flight={"period": 0.05}, grid__x__points=601)
    assert safecert.select(exact, 1).study.backups == ("edge",)
    assert safecert.select(exact.with_parameters({"delay": 0.1}), 1).study.backups == ("middle",)
