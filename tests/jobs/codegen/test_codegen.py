"""The `codegen` job: what it writes, what it refuses, and that its C is the filter in Python."""

import copy
import json
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import safecert
from safecert import InputError, SafetyFilter
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.codegen import codegen as job
from safecert.jobs.filter.premises import Premises
from safecert.presentation.c.names import comment_lines, default_prefix

from c_builds import STRICT, CFilter, run
from examples import LINE, PLANE, all_states, random_states, run_command, study

HELD = {"flight__period": 0.1}
BRISK = {"input_bounds": {"min": -9, "max": 9}, "backups__0__controller": "saturate(-8 * x)"}
TRIANGLE = {"A": [[1, 1], [-1, 0], [0, -1]], "b": [1, 1, 1]}
HOME = {"set": "1 - x**2 - y**2", "controller": "saturate([-x, -y])", "horizon": 1, "steps": 5}
SIDES = {"each": {"c": [-1, 1]}, "set": "0.04 - (x - c)**2", "horizon": 1.5, "steps": 15}
RING = {
    "system": {"states": ["c", "s"], "inputs": ["u"], "dynamics": ["-s * u", "c * u"]},
    "constraints": {"front": "c"},
    "backups": [{"set": "c - 0.8", "controller": "saturate(-2 * s)", "horizon": 1, "steps": 10}],
    "chart": {"state": ["cos(angle)", "sin(angle)"]},
    "grid": {"angle": {"min": -2, "max": 2, "points": 41}},
}
# With the study of `test_targets.py`, these reach every statement that a filter can have.
KINDS = {
    "polytope and a bare set": lambda: study(
        PLANE, input_bounds=TRIANGLE, backups=[HOME, {"set": "1 - (x - 1)**2 - y**2"}], **HELD
    ),
    "two of two": lambda: study(
        LINE, backups=[SIDES | {"controller": "saturate(5 * (c - x))"}], barrier__choose=2, **HELD
    ),
    "unsaturated, with an unknown gain": lambda: study(
        LINE,
        system__dynamics=["gain * u"],
        uncertainty__gain={"min": 0.8, "max": 1.2, "constant": True},
        backups__0__controller="-x",
        **HELD,
    ),
    "gusty, with no constraints": lambda: study(
        LINE, constraints={}, system__dynamics=["u + d"], uncertainty__d={"norm": 0.1}, **HELD
    ),
    "chart": lambda: study(LINE | RING, **HELD),
}


def flags(result):
    bits = result.guaranteed, result.guard_acted, result.status == "fallback", result.redundant
    names = "GUARANTEED", "GUARD_ACTED", "FALLBACK", "REDUNDANT", "RESTARTED"
    return [name for name, is_set in zip(names, (*bits, result.restarted)) if is_set]


def header(generated):
    text = (generated.path / f"{generated.summary['prefix']}.h").read_text()
    return " ".join(text.replace("\n *", " ").split())


@pytest.mark.parametrize("kind", KINDS)
def test_c_is_the_filter_in_python_whatever_it_is_given(kind):
    plant, rng = KINDS[kind](), np.random.default_rng(0)
    generated, safety = safecert.codegen(plant, prefix="f"), SafetyFilter(plant)
    in_c, bounds = CFilter(generated), safety._filter.problem.input_set
    memory, seen = in_c.new(), set()
    for x in random_states(plant, 400):
        nominal = 2 * rng.normal(size=len(plant.inputs))
        for values in (x, nominal):
            if rng.random() < 0.1:
                values[rng.integers(len(values))] = rng.choice([np.nan, np.inf, -np.inf, 1e300])
        result, (u, bits) = safety(x, nominal), in_c(memory, x, nominal)
        assert (u.tobytes(), bits) == (result.u.tobytes(), flags(result))
        np.testing.assert_array_equal(np.frombuffer(memory, count=2), [result.h, result.omega])
        assert (bounds.A @ u <= bounds.b + 1e-12).all()
        assert np.isfinite(x).all() or not result.guaranteed
        seen |= set(bits)
    assert {"GUARANTEED", "FALLBACK", "RESTARTED"} <= seen
    run("gcc", *STRICT, "f_selftest.c", "./f.so", "-o", "selftest", cwd=generated.path)
    assert "PASS" in run("env", "./selftest", cwd=generated.path)


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    return safecert.codegen("double-integrator", tmp_path_factory.mktemp("c"), prefix="cart")


def test_the_header_holds_the_evidence(cart):
    text, summary = header(cart), cart.summary
    assert f'CART_STUDY_HASH "{safecert.load("double-integrator").hash}"' in text
    assert f"SafeCert {safecert.__version__} generated" in text
    assert "#define CART_STATES 2 #define CART_INPUTS 1" in text
    assert re.search(r'x\[0\] "x".* x\[1\] "v".* u\[0\] "u"', text)
    assert "no pilot can break a constraint" in text and "each period of 0.01" in text
    assert "held proved" in text and "SAMPLED" not in text
    assert f"takes {summary['memory_bytes']:,} bytes" in text
    assert f"at most {summary['max_operations']:,} operations" in text
    assert (summary["basis"], summary["nodes_tried"], summary["nodes_lost"]) == ("proved", 1000, 0)
    assert sorted(summary["files"]) == sorted(path.name for path in cart.path.glob("*.[cht]*"))


def test_a_copy_of_the_struct_goes_on_alike_and_its_scratch_does_not_matter(cart):
    in_c, x = CFilter(cart), np.array([-0.6, 1])
    memory, kept = in_c.new(), 8 * (3 + len(SafetyFilter("double-integrator")._filter.memory))
    for _ in range(40):
        other = copy.copy(memory)
        other[kept:] = b"\xff" * (len(other) - kept)
        (u, bits), again = in_c(memory, x, [1]), in_c(other, x, [1])
        assert (u, bits) == again and "GUARANTEED" in bits
        x = x + np.r_[0.01 * x[1] + 5e-5 * u, 0.01 * u]


def test_a_lower_bound_costs_the_stated_nodes_and_never_the_guarantee():
    plant = study("double-integrator", grid__x__points=25, grid__v__points=25)
    full = safecert.codegen(plant, "full").summary
    assert (
        safecert.codegen(plant, "all", max_operations=full["operations_for_all"]).summary[
            "nodes_lost"
        ]
        == 0
    )
    limit = full["operations_for_all"] - 100_000
    lean = safecert.codegen(plant, "lean", max_operations=limit)
    safety, in_c = SafetyFilter(plant, max_operations=limit), CFilter(lean)
    assert 0.99 * limit < lean.summary["max_operations"] <= limit
    assert f"{lean.summary['nodes_lost']} of {full['nodes_tried']} sampled certified" in header(
        lean
    )

    states, lost = all_states(plant), 0
    for x in states[safecert.query(plant, states).status == "certified"]:
        memory, claims = in_c.new(), []
        safety.reset()
        for _ in range(150):
            result, (u, bits) = safety(x, [1]), in_c(memory, x, [1])
            assert (u, bits) == (result.u, flags(result))
            claims.append(result.guaranteed)
            x = x + np.r_[0.01 * x[1] + 5e-5 * u, 0.01 * u]
            assert x[0] <= 0 or not any(claims)
        assert claims == sorted(claims)
        lost += not claims[0]
    assert 0 < lost <= lean.summary["nodes_lost"] < full["nodes_tried"]


def test_a_bound_that_is_too_low_names_the_least():
    with pytest.raises(InputError, match=r"100 is too few.* needs ([\d,]+)") as refusal:
        SafetyFilter("double-integrator", max_operations=100)
    least = int(re.search(r"needs ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert SafetyFilter("double-integrator", max_operations=least)([-2, -0.5], [0]).guaranteed
    with pytest.raises(InputError, match="only a filter with a period"):
        SafetyFilter(study(LINE), max_operations=10**9)
    with pytest.raises(InputError, match="max_operations must be a whole number"):
        safecert.codegen("double-integrator", max_operations=0)


def test_the_same_study_gives_the_same_bytes_in_another_process(cart):
    done = run_command(
        *("codegen", "double-integrator", "--prefix", "cart", "--json"),
        env=os.environ | {"PYTHONHASHSEED": "7"},
    )
    assert json.loads(done.stdout) == cart.summary
    for name in cart.summary["files"]:
        assert Path("generated/cart", name).read_bytes() == (cart.path / name).read_bytes()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, r"has no \[flight\] period"),
        (HELD | {"backups__0__controller": "saturate(x)"}, "the premise .* of 'home' fails: "),
        (BRISK | {"flight__period": 0.3}, "the premise held of 'home' fails: .* held for 0.3"),
    ],
)
def test_a_study_with_no_guarantee_to_fly_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        safecert.codegen(study(LINE, **changes), "c")
    assert not Path("c").exists()


def test_a_sampled_premise_is_stated(monkeypatch, cli):
    def sampled(problem):
        first, *others = Premises(problem).checks
        return Premises(problem, [replace(first, verdict=Verdict.unknown(Reason.SAMPLED)), *others])

    monkeypatch.setattr(job, "Premises", sampled)
    Path("line.toml").write_text(study(LINE, **HELD).text)
    assert re.search(r"only sampled +\w+ of home", cli("codegen", "line.toml", "--prefix", "f").out)
    assert re.search(r"ONLY SAMPLED.*\w+ sampled", Path("generated/f/f.h").read_text(), re.DOTALL)
    with pytest.raises(InputError, match='asks for premises = "proved"'):
        safecert.codegen(study(LINE, requirements__premises="proved", **HELD))


def test_a_filter_that_can_claim_nothing_says_so():
    generated = safecert.codegen(study(PLANE, **HELD))
    assert generated.summary["basis"] is None
    assert "This filter claims nothing" in header(generated)
    assert "The claim assumes" not in header(generated)


def test_nodes_that_only_a_backup_with_no_set_recovers_count_as_lost():
    brief = {"controller": 0, "horizon": 1, "horizon_only": True}
    plant = study(LINE, backups=[*LINE["backups"], brief], **HELD)
    summary, states = safecert.codegen(plant).summary, all_states(plant)
    certified, safety = (
        states[safecert.query(plant, states).status == "certified"],
        SafetyFilter(plant),
    )
    unserved = sum(not (safety.reset() or safety(x, [0]).guaranteed) for x in certified)
    assert summary["nodes_lost"] == unserved > 0


def test_no_text_of_a_study_becomes_code():
    evil = '*/ int evil = 1; /* ??/\n#error evil\\\n\r"%s\u202e\0 {{ 7 * 7 }} cppcheck-suppress */'
    plain = study(LINE, **HELD)
    named = study(
        LINE,
        name=evil,
        description=evil,
        constraints={evil: "4 - x**2"},
        backups__0__name=evil,
        display={key: {"label": evil, "unit": evil} for key in ("x", "u", "time")},
        **HELD,
    )
    first, second = (safecert.codegen(s, f"c{i}", prefix="f") for i, s in enumerate((plain, named)))
    for name in first.summary["files"]:
        old, new = ((made.path / name).read_text("ascii") for made in (first, second))
        if name == "f.h":
            assert "int evil" in new
            old, new = (text[text.index("*/") :] for text in (old, new))
        assert new == old.replace(plain.hash, named.hash)
    run("gcc", *STRICT, "-fsyntax-only", second.path / "f.c")


def test_any_text_stays_within_its_comment():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        lines = comment_lines("".join(rng.choice([*"*/?\\ \n\ré", "a" * 50], 12))) + "\n"
        assert not re.search(r"\*/|/\*|\?\?|\\|[^ -~\n]|\n(?! \* |$)", lines)


@pytest.mark.parametrize("prefix", ["", "1st", "a-b", "../f", "f\n", "é", "_f", "math", "NUL", 7])
def test_a_prefix_that_cannot_be_a_name_is_refused(prefix):
    with pytest.raises(InputError, match="prefix"):
        safecert.codegen("starter", prefix=prefix)


def test_the_default_prefix_comes_from_the_name():
    names = "Station-keeping 2", "3 axes", "../..", "time", "ракета"
    assert list(map(default_prefix, names)) == ["station_keeping_2", "axes", *["safety"] * 3]


def test_files_are_replaced_only_when_asked(cli):
    Path("line.toml").write_text(study(LINE, **HELD).text)
    Path("c").mkdir()
    for name in ("notes.txt", "CMakeLists.txt"):
        Path("c", name).write_text("mine")
    command = "codegen", "line.toml", "--out", "c", "--prefix", "f"
    refused = cli(*command)
    assert refused.status == 2 and "already has CMakeLists.txt. Add --overwrite" in refused.err
    assert len(list(Path("c").iterdir())) == 2
    assert cli(*command, "--overwrite").status == 0
    assert Path("c/notes.txt").read_text() == "mine" != Path("c/CMakeLists.txt").read_text()
    assert "is not a folder" in cli("codegen", "line.toml", "--out", "c/notes.txt").err
