"""The terminal's first lines and the report say whether the whole claim is proved."""

import html
import json
import shutil
from pathlib import Path

import pytest

import safecert
from safecert.storage.map.integrity import seal
from safecert.storage.run import store_of

from examples import LINE, case, study

FORMATS = Path(__file__).parents[1] / "formats"
PROVED = "The safety of the certified states is proved."
PARTLY = "The safety of the certified states is not wholly proved."
FLIGHT = "The integrator's error and rounding are bounded."
# The rate on this set's boundary is exactly 0, which no enclosure can prove.
CIRCLING = {
    "system": {"states": ["x", "v"], "inputs": ["u"], "dynamics": ["v", "u"]},
    "input_bounds": {"min": -2, "max": 2},
    "backups": [{"set": "1 - x**2 - v**2", "controller": "-x"}],
    "grid": {name: {"min": -0.5, "max": 0.5, "points": 3} for name in "xv"},
}


def page_of(run):
    return html.unescape(safecert.report(run).read_text("utf-8"))


@pytest.mark.parametrize(
    ("tables", "state", "words"),
    [
        (LINE, "1", f"{PROVED} All 3 premises are proved."),
        (CIRCLING, "0,0", f"{PARTLY} Premises: 2 proved, 1 only sampled."),
        (case("chart_offset"), "0,0", f"{PARTLY} All 4 premises are proved. States are assumed"),
        (case("far_stations"), "0,0", "The safety of the certified states is not shown."),
    ],
)
def test_the_second_line_and_the_report_say_what_is_proved(tables, state, words, cli):
    Path("study.toml").write_text(study(tables).text)
    for command in (
        ("certify", "study.toml", "--out", "run", "--no-report", "--jobs", 1),
        ("query", "study.toml", "--state", state),
        ("query", "study.toml", "--state", state, "--state", state),
    ):
        assert cli(*command).out.splitlines()[1].startswith(words)
    run = safecert.open_run("run")
    assert run.summary["node_basis"] == "proved"
    assert words in page_of(run)


def as_earlier(folder):
    """Make a run look as 0.2.0 would have written it."""
    run = safecert.open_run(folder)
    del run.summary["node_basis"]
    run.summary["versions"]["safecert"] = "0.2.0"
    run.summary["seal"] = seal(store_of(run), run.summary)
    (run.path / "summary.json").write_text(json.dumps(run.summary))


@pytest.mark.parametrize(
    ("fixture", "words"),
    [
        ("1", "only at time samples"),
        ("1-0.2.0", "a bounded error"),
        (None, "estimated, not bounded"),
    ],
)
def test_an_earlier_runs_nodes_are_never_called_proved(fixture, words):
    if fixture:
        shutil.copytree(FORMATS / fixture, "old")
    else:
        assert FLIGHT in page_of(safecert.certify(study(LINE), "old", report=False))
        as_earlier("old")
    page = page_of("old")
    assert words in page and words in safecert.open_run("old")._repr_html_()
    assert PROVED not in page and FLIGHT not in page
    assert "node_basis" not in safecert.open_run("old").summary


@pytest.mark.parametrize("fixture", ["1", "1-0.2.0"])
def test_resuming_an_earlier_map_keeps_none_of_its_chunks(fixture):
    folder = shutil.copytree(FORMATS / fixture, Path("old"))
    (folder / "summary.json").unlink()

    def engines():
        lines = (folder / "chunks.jsonl").read_text().splitlines()
        return {line.split('"engine"')[1].split('"')[1] for line in lines}

    earlier = engines()
    run = safecert.certify(folder / "study.toml", folder, report=False, jobs=1)
    assert run.summary["node_basis"] == "proved"
    assert earlier and engines() and earlier.isdisjoint(engines())
