"""Summaries of a certificate, an audit and a proof."""

from pathlib import Path

from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.presentation.terminal.common import (
    MOST_ROWS,
    basis,
    breach,
    findings,
    limit,
    outputs,
    timing,
)
from safecert.presentation.terminal.output import blank, say, table
from safecert.storage import names
from safecert.storage.statuses import MEANINGS
from safecert.support.wording import count_of, percent, with_error
lazy from safecert.presentation.sentences import near_miss_of, tolerance_of
lazy from safecert.storage.groups import read_attributes
lazy from safecert.storage.outcomes import claim_basis, flow_of, run_basis, stored_timing
lazy from safecert.storage.refutations import refutations
lazy from safecert.storage.run import Run
lazy from safecert.study import Study, problem_of
lazy from safecert.support.results import Json, jsonable


def _in_simulation(check: Json) -> Json:
    """Return a flight's check as a warning, since the run's verdict does not rest on it."""
    return check | {"result": "warn", "message": f"in the study's simulation, {check['message']}"}


def certificate(run: Run) -> None:
    summary, counts = run.summary, run.summary["counts"]
    say(
        summary["verdict"].upper(),
        f"  {run.study.name}: {counts['certified']:,} of ",
        count_of(summary["nodes"]["total"], "node"),
        " certified",
        f". {near}" if (near := near_miss_of(summary)) else "",
    )
    say(run_basis(summary, problem_of(run.study)))
    limit(run.study)
    rows = [
        (name + " ", counts[name], meaning) for name, meaning in MEANINGS.items() if counts[name]
    ]
    table(None, rows, numeric=[1])
    volumes = [
        (name, with_error(volume), with_error(summary["enlargement"].get(name)))
        for name, volume in summary["volumes"].items()
    ]
    table(("safe set", "volume", "aggregate / this"), volumes, numeric=[1, 2])
    if uncertainty := summary.get("uncertainty"):
        _uncertainty(uncertainty)
    flown = run.path / names.SIMULATION
    flight = read_attributes(flown)["summary"]["aggregate"] if flown.exists() else {}
    findings(run.study, summary["checks"])
    findings(
        run.study, [_in_simulation(check) for check in flight.get("checks", ())], all_states=True
    )
    blank()
    if flight.get("broke_constraint") and "checks" not in flight:  # 0.1.1 stored no checks.
        say("warn", f"  In the study's simulation {breach('aggregate', flight)}.")
    timing(run.study, summary["verdict"] == "pass")
    basis(summary["checks"])
    if uncertainty:
        say(uncertainty["basis"], style="dim")
    say("The map is sampled: it speaks for its nodes, not for the states between.", style="dim")
    outputs(*(run.path / name for name in (names.MAP, names.SUMMARY, flown.name, names.REPORT)))


def _uncertainty(uncertainty: Json) -> None:
    whole = uncertainty["nominal_volume"]["value"] or 1
    rows = [
        (name, *(percent(part["value"] / whole) for part in cost.values()))
        for name, cost in uncertainty["costs"].items()
    ]
    rows += [("all together", percent(uncertainty["lost_volume"]["value"] / whole), None)] * (
        len(rows) > 1
    )
    table(("uncertainty", "costs of the nominal volume", "regained if known"), rows, numeric=[1, 2])
    _tolerance(tolerance_of(uncertainty["tolerance"]))


def _tolerance(text: str) -> None:
    if text:
        blank()
        say(text)


def audit(study: Study, summary: Json) -> None:
    say(summary["verdict"].upper(), f"  audit of {study.name}")
    say(claim_basis(summary["checks"]))
    columns = [*PREMISE_NAMES, *[HELD] * bool(summary["period"])]
    rows = [
        (
            name,
            *map(summary["premises"][name].get, columns),
            *(summary[key].get(name, {}).get("note") for key in ("periods", "levels")),
        )
        for name in study.backups
    ]
    table(("backup", *columns, "longest period", "largest level"), rows)
    rows = [(name, one["delay_note"], one["error_note"]) for name, one in summary["bears"].items()]
    table(("backup", "longest delay", "largest factor on the state error"), rows)
    _tolerance(tolerance_of(summary["tolerance"]))
    findings(study, summary["checks"])
    blank()
    timing(study, passes=False)
    basis(summary["checks"])


def proof(study: Study, summary: Json, folder: Path) -> None:
    share = percent(summary["proved_share"])
    say(
        summary["verdict"].upper(),
        f"  {study.name}: {share} of the sampled safe set's volume is proved, in ",
        count_of(summary["cells"], "cell"),
    )
    if count := len(summary["assumptions"]):
        say(f"Safety is not wholly proved: it rests on {count_of(count, 'assumption')} below.")
    limit(study)
    shown = [*PREMISE_NAMES, *[HELD] * (summary.get("period") is not None)]
    rows = [(b["name"], *map(b["premises"].get, shown), b["cells"]) for b in summary["backups"]]
    table(("backup", *shown, "cells"), rows, numeric=[len(shown) + 1])
    findings(study, jsonable(refutations(summary)))
    table(None, (("assumed", assumption) for assumption in summary["assumptions"]))
    blank()
    say(summary["claim"], style="dim")
    if "work" in summary:
        then = "The search is over" if summary["finished"] else "Run it again to go on"
        say(f"Its work so far is {summary['work']:,.0f} billion operations. {then}.", style="dim")
    outputs(folder / names.PROOF)


def verification(summary: Json) -> None:
    cells = count_of(summary["cells"], "cell")
    say(
        summary["verdict"].upper(),
        f"  {summary['study']}: {summary['verified']:,} of {cells} are proved again, ",
        str(flow_of(stored_timing(summary))),
    )
    if summary["limit"]:
        say(summary["limit"])
    rows = [
        (f"cell {fault['cell']}", f"{fault['fault']}.\n{fault['where']}")
        for fault in summary["faults"][:MOST_ROWS]
    ]
    table(None, [*rows, *(("proof", text) for text in summary["mismatches"])])
    if len(summary["faults"]) > MOST_ROWS:
        say(f" --json lists {len(summary['faults']):,} of them.")
    table(None, (("assumed", assumption) for assumption in summary["assumptions"]))
