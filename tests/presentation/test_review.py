"""The report as a reviewer reads it: its first page, its units and its slices."""

import json
import re
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest

import safecert
from safecert.core.model.status import Status
from safecert.presentation.figures import slice_finder
from safecert.presentation.figures.reductions import gather
from safecert.presentation.figures.slices import candidate_slices
from safecert.presentation.report.figures import ReportFigures
from safecert.presentation.report.page import write_page
from safecert.presentation.units import Units
from safecert.storage.checks import Check
from safecert.storage.run import store_of
from safecert.study import problem_of
from safecert.support.message import Message, amount, duration, equation, label, time_setting
from safecert.support.results import jsonable

from examples import LINE, PLANE, study

UNITS = {
    "x": {"label": "place", "unit": "mm", "scale": 1000},
    "u": {"label": "speed", "unit": "mm/ms", "scale": 7},
    "time": {"unit": "ms", "scale": 1000},
}


def text_of(run, section):
    page = (run.path / "report.html").read_text()
    part = re.search(rf'<section id="{section}">(.*?)</section>', page, re.DOTALL)[1]
    return " ".join(unescape(re.sub(r"<[^>]*>", "", part.replace("</dt>", " "))).split())


def as_reported(message, source=None):
    """Return a message as the report shows it, once a summary has stored it."""
    units = Units(problem_of(source or study(LINE, display=UNITS)))
    return units.prose(jsonable(Check("name", None, "warn", message)), "message")


def test_the_first_page_states_the_claim_and_its_basis(certify):
    gusty = study(
        LINE,
        system__dynamics=["u + wind"],
        uncertainty={"wind": {"min": -0.01, "max": 0.02}},
        flight={"period": 0.05},
        requirements__certified_share=0.5,
        display=UNITS | {"wind": {"unit": "mm/s", "scale": 1000}},
    )
    run = certify(gusty, report=True)
    first = text_of(run, "verdict")
    for words in (
        "PASS",
        "the safety filter keeps every constraint for all time",
        f"The {run.summary['counts']['certified']} certified nodes, of the 61",
        "place from −3000 to 3000 mm",
        "Constraints wall",
        "speed from −7 to 7 mm/ms",
        "every 50 ms",
        "wind: −10 to 20 mm/s, changing freely",
        "Proved All 4 premises",
        "Only sampled",
        "Assumed",
        "No hostile pilot has been flown",
    ):
        assert words in first
    assert "[[backups]]" in text_of(run, "appendix")
    assert "[[backups]]" not in text_of(run, "problem")


def test_a_false_premise_leads_and_withdraws_the_claim(certify):
    wrong = study(LINE, backups__0__controller="saturate(x)", display=UNITS)
    first = text_of(certify(wrong, report=True), "verdict")
    assert re.match(
        r"FAIL .* The cause invariance of home: .* place = −?[0-9.]+ mm\. Try next Make", first
    )
    assert "Nothing is claimed" in first and "From each certified" not in first
    assert "1 is false" in first


def test_a_small_share_leads_with_what_is_behind_it(certify):
    thin = study(LINE, constraints__foil="abs(x - 0.8312) - 1e-5", barrier__alpha="1e5 * h")
    first = text_of(certify(thin, report=True), "verdict")
    cause = first.partition("The cause")[2].partition("The claim")[0]
    assert re.search(
        r"certified_share: .* Recovery is not confirmed .* Try next .*clearance", cause
    )
    assert "That is less than the study requires" in first


@pytest.mark.parametrize(
    "changes, name, words",
    [
        ({"grid__x": {"min": -1.25, "max": 0.75, "points": 9}}, "grid_edge", "place = 750 mm"),
        ({"flight__period": 0.125}, "held", "held for 125 ms"),
        ({"backups__0__controller": "-3 * x"}, "input_bounds", "speed = −?10.5 mm/ms"),
        ({"backups__0__controller": "-sign(x)"}, "continuity", "speed jumps by (7|14) mm/ms"),
        (
            {"backups__0__set": None, "backups__0__horizon_only": True},
            "horizon_only",
            "for 1000 ms",
        ),
        (
            {"barrier__omega_weight": 50, "backups__0__each": {"c": [0, 1]}},
            "omega_weight",
            "spans 14 mm/ms",
        ),
    ],
)
def test_messages_are_in_the_figures_units(changes, name, words, certify):
    run = certify(study(LINE, display=UNITS, **changes))
    check = next(check for check in run.summary["checks"] if check["name"] == name)
    shown = Units(problem_of(run.study)).prose(check, "message")
    assert re.search(words, shown.replace("\u00a0", " "))


def test_quoted_names_and_lines_to_type_are_not_converted():
    edge = "the set's edge at " + equation("x", 2) + " crosses 'x <= -2', at the rate -3"
    assert as_reported(edge).endswith("place = 2000\u00a0mm crosses 'x <= -2', at the rate −3")
    scope = Message("for {a} <= {x} <= {b}", a=amount("x", -1), x=label("x"), b=amount("x", 2))
    assert as_reported(scope) == "for −1000\u00a0mm ≤ place ≤ 2000\u00a0mm"
    clock = Message("it falls, by {t} {time}", t=label("time", "t ="), time=duration(0.5))
    assert as_reported(clock) == "it falls, by time 500\u00a0ms"
    advice = Message("Use [flight] {line}.", line=time_setting("period", 0.02))
    assert as_reported(advice) == "Use [flight] period = 0.02 (20\u00a0ms)."
    assert as_reported(advice, study(LINE)) == "Use [flight] period = 0.02."


def test_only_quantities_are_converted_whatever_the_wording():
    assert as_reported("held for 0.5 at x = 2") == "held for 0.5 at x = 2"
    assert as_reported(Message("x = 2 lasts {t}", t=duration(0.5))) == "x = 2 lasts 500\u00a0ms"


def test_messages_that_an_earlier_release_stored_are_said_to_be_unconverted(certify):
    wrong = study(LINE, backups__0__controller="-3 * x", flight__period=0.125, display=UNITS)
    run, note = certify(wrong, report=True), "is in the study's own units, and not in those"
    assert "held for 125 ms" in text_of(run, "checks")
    assert note not in unescape((run.path / "report.html").read_text())

    summary = json.loads(json.dumps(run.summary), object_hook=without_parts)
    summary["versions"]["safecert"] = "0.2.0"
    earlier = safecert.Run(store_of(run), summary)
    write_page(earlier, lambda: None)
    assert "held for 0.125" in text_of(earlier, "checks")
    assert all(note in text_of(earlier, section) for section in ("findings", "checks"))
    assert "So are the numbers in the checks' messages" in text_of(earlier, "verdict")


def without_parts(stored):
    return {key: value for key, value in stored.items() if key != "parts"}


def test_a_narrow_range_and_an_accented_name_keep_their_meaning():
    assert Units(problem_of(study(LINE))).span("x", 6778.0, 6778.4) == "6778 to 6778.4"
    assert Units(problem_of(study(LINE))).span("x", 1e6, 1e6 + 0.25) == "1000000 to 1000000.25"
    name = "v\u0302"
    hatted = study(LINE, system__inputs=[name], system__dynamics=[name], display={name: UNITS["u"]})
    assert as_reported("at " + equation(name, -2), hatted) == "at speed = −14\u00a0mm/ms"


def test_the_first_page_claims_no_more_than_was_done(certify):
    brief = study(
        LINE,
        system__dynamics=["u + wind"],
        uncertainty={"wind": {"min": -0.01, "max": 0.02}},
        backups__0__set=None,
        backups__0__horizon_only=True,
        requirements__certified_share=0.5,
    )
    first = text_of(certify(brief, report=True), "verdict")
    assert "to the end of its backup's horizon" in first and "to a terminal set" not in first
    assert "is checked at the nodes." in first  # A single backup has no seam.


def test_the_problem_says_how_many_entries_each_member_needs(certify):
    family = {"set": ["1 - x**2", "1 - (x - 0.5)**2"], "choose": "k", "each": {"k": [2, 1]}}
    run = certify(study(LINE, backups=[family]), report=True)
    assert "at least 2, 1 in turn must hold" in text_of(run, "problem")


def test_slices_find_an_obstacle_that_the_terminal_set_is_far_from(certify):
    axis = {"min": -2, "max": 2, "points": 21}
    run = certify(
        study(
            PLANE,
            system={"states": [*"xyz"], "inputs": [*"abc"], "dynamics": [*"abc"]},
            constraints={
                "rock": "norm([x - 1, y - 1, z - 1.2]) - 0.45",
                "foil": "abs(x + 1.31) - 0.001 + max(1.5 - z, 0)",
                "far": "50 - x",
            },
            backups=[
                {
                    "set": "0.2 - x**2 - y**2 - z**2",
                    "controller": "saturate(-[x, y, z])",
                    "horizon": 3,
                }
            ],
            barrier={"alpha": "1e4 * h"},
            grid=dict.fromkeys("xyz", axis),
        )
    )
    figures = ReportFigures(run)

    def statuses(view):
        at = tuple(slice(None) if i in view.shown else index for i, index in enumerate(view.at))
        return set(np.unique(run.maps["status"].values[at]))

    (rock,) = [view for view in figures.views if "rock" in view.topic]
    assert {1, 2, 5} <= statuses(rock)
    assert "far" in figures.unseen and "rock" not in figures.unseen
    assert any("fragile" in view.topic and 4 in statuses(view) for view in figures.failures)
    title = safecert.plot(run, out=Path("default.png")).get_title("left")
    assert title == rock.caption()


def test_a_constraints_slice_holds_inside_nodes_however_thinned_the_copy_that_chose_it(
    certify, monkeypatch
):
    run = certify(
        study(
            PLANE,
            system={"states": [*"xyz"], "inputs": [*"abc"], "dynamics": [*"abc"]},
            constraints={"floor": "z + 1.5"},
            backups=[{"set": ["1.3 - abs(x)", "1.3 - abs(y)", "z + 1.5"]}],
            grid={name: {"min": -2, "max": 2, "points": 21} for name in "xyz"},
        )
    )
    status = run.maps["status"].values
    for side in range(3, 12):
        monkeypatch.setattr(slice_finder, "_CELLS", side**3)
        finder = slice_finder.SliceFinder(problem_of(run.study))
        gather(store_of(run), finder.reductions)
        blind = replace(candidate_slices(run)[0].view, shown=(0, 1))
        (view,) = [view for view, names in finder.bounding_constraints([blind]).items() if names]
        at = tuple(slice(None) if i in view.shown else index for i, index in enumerate(view.at))
        assert {Status.UNSAFE, Status.CERTIFIED} <= set(status[at].ravel())
