"""A clearance that an explicit set does not keep is never ignored in silence."""

import pytest

import safecert

from examples import case, check, study, tables

CASE = case("clearance_ignored")


@pytest.mark.parametrize(
    "command",
    ["audit", "certify --no-report --jobs 1", "query --state 3.9,0", "simulate --trials 1"],
)
def test_each_command_says_so_once(command, cli):
    name, *options = command.split()
    done = cli(name, CASE, *options)
    assert (done.status, done.out.count("clearance of stop")) == (0, 1)


def test_trials_alone_say_so_with_no_period():
    bare = {
        key: table for key, table in tables(CASE).items() if key not in ("flight", "simulation")
    }
    summary = safecert.simulate(study(bare), trials=1).summary
    assert check(summary["trials"], "clearance")["backup"] == "stop"


@pytest.mark.parametrize(
    ("changes", "nearest"),
    [
        ({}, 0),
        ({"backups__0__set": "3.7 - x"}, 0.3),
        ({"constraints__kerb": {"value": ["3 - y", "3 + y"], "clearance": 0.1}}, 0),
        ({"backups__0__set": "4 - margin - x"}, None),
        ({"backups__0__horizon": 1}, None),
        ({"parameters__margin": 0}, None),
    ],
)
def test_only_a_set_that_comes_too_near_is_warned_of(changes, nearest):
    checks = safecert.query(study(CASE, **changes), [3, 0]).checks
    found = [c for c in checks if c["name"] == "clearance"]
    assert len(found) == (nearest is not None)
    for warning in found:
        assert float(warning["message"].split()[-1]) == pytest.approx(nearest, abs=1e-3)
