import json
from itertools import combinations

import numpy as np
import pytest

import safecert
from safecert import InputError
from safecert.core.compiler.native import load_kernel
from safecert.jobs.design import coverage

from examples import LINE, PLANE, check, results, study

FAMILY = """# Discs to choose from
name = "discs"

[system]
states = ["x", "y"]
inputs = ["a", "b"]
dynamics = ["a", "b"]

[input_bounds]
norm = 1

[[backups]]
name = "leaky" # the largest, but not invariant
set = "3 - x**2 - y**2"
controller = [1, 0]

# the real candidates
[[backups]]
name = "disc"
each.place = "linspace(-1.2, 1.2, 7)" # along a line
each.size = [0.7, 0.5, 0.6, 0.9, 0.4, 0.75, 0.65]
set = "size**2 - (x - place)**2 - y**2"

[barrier]
choose = {choose}

[grid]
x = {{ min = -2.01, max = 2, points = 60 }}
y = {{ min = -2.02, max = 2, points = 60 }}
"""


@pytest.mark.parametrize(("count", "choose"), [(1, 1), (2, 1), (3, 1), (3, 2)])
def test_select_matches_brute_force(count, choose, certify, tmp_path):
    family = safecert.Study(FAMILY.format(choose=choose))
    holds = certify(family).maps["h_backup"].values[1:] >= 0
    best = max(
        (holds[list(some)].sum(axis=0) >= choose).sum() for some in combinations(range(7), count)
    )
    design = safecert.select(family, count, tmp_path / "few.toml", tmp_path / "curve.png")
    assert (design.summary["nodes"], design.summary["exact"]) == (best, True)
    assert design.summary["rejected"] == {"leaky": "invariance"}
    assert certify(tmp_path / "few.toml").summary["nodes"]["inside"] == best
    for comment in ("Discs to choose", "the largest, but", "the real candidates", "along a line"):
        assert comment in (tmp_path / "few.toml").read_text()
    with pytest.raises(InputError, match="already exists"):
        safecert.select(family, count, tmp_path / "few.toml")


def test_select_says_whether_the_sets_connect():
    curve = safecert.select(
        safecert.Study(FAMILY.format(choose=1).replace("-1.2, 1.2", "-1.9, 1.9")), 2
    ).summary["curve"]
    assert [point["volume"] for point in curve] == sorted(point["volume"] for point in curve)
    apart = study(PLANE, backups=[{"each": {"c": [-1, 1]}, "set": "0.25 - (x - c)**2 - y**2"}])
    assert (curve[-1]["connected"], safecert.select(apart, 2).summary["connected"]) == (True, False)


def test_swaps_mend_the_greedy_choice(monkeypatch):
    monkeypatch.setattr(coverage, "_EXACT_WORK", 0)
    holds = np.array([[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1], [0, 1, 1, 1, 1, 0]], dtype=bool)
    assert coverage.Coverage(holds, np.ones(6), 1).best(2, []) == ([0, 1], False)


def test_compare(certify, tmp_path, cli):
    def disc(centre):
        return certify(
            study(
                PLANE, backups__0__set=f"1 - (x - {centre})**2 - y**2", constraints__field="1.4 - x"
            )
        )

    before, after = disc(0), disc(0.5)
    old, new = (run.maps["status"].values == 5 for run in (before, after))
    summary = safecert.compare(before, after, tmp_path / "change.svg").summary
    assert [summary[key]["nodes"] for key in ("gained", "lost")] == [
        (new & ~old).sum(),
        (old & ~new).sum(),
    ]
    assert summary["lost"]["volume"] == pytest.approx((old & ~new).sum() * 4.01 * 4.02 / 29**2)
    assert summary["lost"]["extent"]["x"][1] < 0.25
    assert ("containment", "pass", "fail") in [
        (c["name"], c["before"], c["after"]) for c in summary["changed_checks"]
    ]
    assert "no longer certifies" in cli("compare", before.path, after.path).out
    with pytest.raises(InputError, match="grids differ in x, y"):
        safecert.compare(before, certify(study(PLANE).scaled(2)))
    with pytest.raises(InputError, match="states differ"):
        safecert.compare(before, certify(study(LINE)))


def test_sweep_matches_the_closed_form_and_compiles_nothing_new(cli):
    safecert.sweep("double-integrator", {"horizon": [1.1]})
    kernels = load_kernel.cache_info().currsize
    result = cli("sweep", "double-integrator", "--vary", "horizon=0.5:1.5:3", "--json")
    assert load_kernel.cache_info().currsize == kernels
    rows = json.loads(result.out)["rows"]
    for row, T in zip(rows, (0.5, 1, 1.5), strict=True):
        assert row["volume"]["value"] == pytest.approx(
            3.003 * (1.005 + T) - T**3 / 6, abs=row["volume"]["error"]
        )


@pytest.fixture
def tunable():
    backup = LINE["backups"][0] | {"set": "size**2 - x**2", "controller": "saturate(-gain * x)"}
    return study(
        LINE,
        parameters={"size": 0.3, "gain": 1.0},
        backups=[backup],
        constraints={},
        grid__x__points=600,
    )


def test_sweep_of_two_parameters_reports_the_audit(tunable, tmp_path):
    summary = safecert.sweep(
        tunable, {"size": [0.3, 0.6], "gain": [-1, 1]}, tmp_path / "sweep.pdf"
    ).summary
    assert [row["audit"] for row in summary["rows"]] == ["fail", "pass", "fail", "pass"]


def test_tune_finds_the_known_optimum_short_of_saturation(tunable, certify, tmp_path):
    # With gain * size = 1 the whole flow is saturated, and the set reaches size + 1.
    commented = safecert.Study(tunable.text.replace("size = 0.3", "size = 0.3 # mine"))
    design = safecert.tune(
        commented, {"size": (0.1, 0.8), "gain": (0.5, 5)}, tmp_path / "best.toml", evaluations=200
    )
    found = design.summary["parameters"]
    assert found["size"] * found["gain"] <= 1
    assert design.summary["after"]["volume"]["value"] == pytest.approx(3.6, rel=0.02)
    summary = certify(tmp_path / "best.toml").summary
    assert check(summary, "invariance")["result"] == summary["verdict"] == "pass"
    assert not results(summary, "saturation")
    assert f"size = {found['size']} # mine" in (tmp_path / "best.toml").read_text()


def test_tune_writes_nothing_when_no_design_passes(tunable, tmp_path):
    hopeless = tunable.with_parameters({"gain": -1})
    assert (
        safecert.tune(
            hopeless, {"size": (0.1, 0.8)}, tmp_path / "best.toml", evaluations=20
        ).verdict
        == "fail"
    )
    assert not (tmp_path / "best.toml").exists()
