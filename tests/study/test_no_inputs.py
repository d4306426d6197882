"""A plant with no inputs is certified and proved by its own flow, and has no filter."""

import numpy as np
import pytest
from scipy.linalg import expm

import safecert
from safecert import InputError

from examples import all_states, case, study

# With this alpha, most of its rows fall too fast for a filter.
SPRING = {
    "parameters": {"level": 0.3},
    "system": {"states": ["x", "v"], "inputs": [], "dynamics": ["v", "-x - v"]},
    "constraints": {"wall": "1.5 - x"},
    "backups": [
        {"name": "coast", "set": "level - (1.5 * x**2 + x * v + v**2)", "horizon": 3},
        {"name": "rest", "set": "0.5 - (1.5 * x**2 + x * v + v**2)"},
    ],
    "barrier": {"alpha": "0.01 * h"},
    "grid": {name: {"min": -3, "max": 3, "points": 21} for name in "xv"},
}


def test_the_box_of_the_coupled_oscillators_is_proved():
    centre = [1.4, 2.35, 1.4, 2.35]
    found = safecert.query(case("coupled_vdp"), centre, within=0.05, budget=120)
    assert (found.verdict, found.within[0], found.witness.shape) == ("pass", "proved", (1, 0))
    lower = study(case("coupled_vdp"), parameters__cap=2.68)  # The centre's own peak is 2.676.
    assert safecert.query(lower, centre, within=0.05, budget=120).within[0] == "refuted"


def test_the_nodes_that_the_plant_recovers_are_certified(certify):
    spring = study(SPRING)
    run = certify(spring, report=True)
    flows = [expm(np.array([[0, 1], [-1, -1]]) * t) for t in np.linspace(0, 3, 301)]
    x, v = np.moveaxis(np.array(flows) @ all_states(spring).T, 1, 0)
    recovers = (x.max(axis=0) <= 1.5) & ((1.5 * x**2 + x * v + v**2)[-1] <= 0.3)
    assert ((run.maps["status"].values.ravel() == 5) == recovers).all()
    assert (run.verdict, run.summary["least_margin"], run.summary["seams"]) == ("pass", None, [])
    assert {check["result"] for check in run.summary["checks"]} == {"pass"}
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert "The plant has none" in page
    assert "[flight] period" not in page


def test_a_set_that_the_plant_leaves_fails():
    growing = study(SPRING, system__dynamics=["v", "-x + 0.01 * v"])
    assert safecert.audit(growing).summary["premises"]["rest"]["invariance"] == "false"
    assert safecert.query(growing, [0, 0.1]).verdict == "fail"


def test_every_command_works_or_says_why_not(cli, tmp_path):
    (tmp_path / "spring.toml").write_text(study(SPRING).text)
    for command in (
        "certify spring.toml --out run --no-report --jobs 1",
        "query spring.toml --state 1,0 --out answers.csv",
        "prove spring.toml --out run --budget 2",
        "verify run",
        "plot run --out status.png --show status",
        "export run --out run.nc",
        "compare run run",
        "sweep spring.toml --vary level=0.2,0.3",
        "select spring.toml --count 1 --out selected.toml",
        "tune spring.toml --vary level=0.2:0.3 --evaluations 10 --out tuned.toml",
    ):
        done = cli(*command.split())
        assert done.status == 0, (command, done.err)
        assert "[flight]" not in done.out
    for command in (
        "simulate spring.toml --trials 2",
        "plot run --show margin",
        "audit spring.toml --set period=0.1",
    ):
        done = cli(*command.split())
        assert (done.status, "inputs" in done.err) == (2, True), command
    with pytest.raises(InputError, match="no inputs, so there is no filter"):
        safecert.SafetyFilter(study(SPRING), period=0.1)


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({"input_bounds": {"min": -1, "max": 1}}, "input_bounds"),
        ({"backups__0__controller": 0}, "controller"),
        ({"flight__period": 0.1}, "flight"),
        ({"simulation__start": [0, 0]}, "simulation"),
    ],
)
def test_what_needs_an_input_is_refused(change, place):
    with pytest.raises(InputError, match=f"{place}: is for a plant with inputs"):
        study(SPRING, **change)
