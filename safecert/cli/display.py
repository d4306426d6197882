"""Each command's result as a short summary for the terminal."""

import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safecert.cli.terminal import blank, say, table
from safecert.status import MEANINGS
from safecert.wording import count_of, percent, with_error

if TYPE_CHECKING:
    from safecert import Run, Study
    from safecert.certification.query import Answers

Summary = dict[str, Any]
_MOST_ROWS = 24


def written(path: Path, as_json: bool, then: str = "") -> None:
    if as_json:
        print(json.dumps({"path": str(path)}))
    else:
        say(f"Wrote {path}. {then}".strip())


def _state(study: "Study", state: list[float | None]) -> str:
    values = ("NaN" if value is None else f"{value:.7g}" for value in state)
    return ", ".join(f"{name} = {value}" for name, value in zip(study.states, values))


def _subject(check: Summary) -> str:
    return f"{check['name']} of {check['backup']}" if check["backup"] else str(check["name"])


def _findings(study: "Study", checks: list[Summary]) -> None:
    found = sorted(
        (c for c in checks if c["result"] != "pass"), key=lambda c: c["result"] != "fail"
    )
    rows = []
    for check in found[:_MOST_ROWS]:
        lines = [f"{_subject(check)}: {check['message']}."]
        if check["state"] and check["backup"]:
            lines.append(f"At {_state(study, check['state'])}.")
        rows.append((check["result"], "\n".join(filter(None, [*lines, check["advice"]]))))
    table(None, rows)
    if len(found) > _MOST_ROWS:
        say(f" and {len(found) - _MOST_ROWS:,} more, which --json lists.")


def _unbounded(checks: list[Summary]) -> None:
    notes = {
        c["backup"]: c["message"].partition(" (the set is ")[2][:-1]
        for c in checks
        if " (the set is " in c["message"]
    }
    for name, note in list(notes.items())[:4]:
        say(f"The set of {name} is {note}.", style="dim")


def _outputs(*paths: Path) -> None:
    blank()
    for path in paths:
        if path.exists():
            say(f"Wrote {path}")


def certificate(run: "Run") -> None:
    from safecert.maps.storage import read_attributes

    summary, counts = run.summary, run.summary["counts"]
    say(
        summary["verdict"].upper(),
        f"  {run.study.name}: {counts['certified']:,} of ",
        count_of(summary["nodes"]["total"], "node"),
        " certified",
    )
    rows = [
        (name + " ", counts[name], meaning) for name, meaning in MEANINGS.items() if counts[name]
    ]
    table(None, rows, numeric=[1])
    volumes = [
        (name, with_error(volume), with_error(summary["enlargement"].get(name)))
        for name, volume in summary["volumes"].items()
    ]
    table(("safe set", "volume", "aggregate / this"), volumes, numeric=[1, 2])
    _findings(run.study, summary["checks"])
    blank()
    flown = run.path / "simulation.zarr"
    if (
        flown.exists()
        and (flight := read_attributes(flown)["summary"]["aggregate"])["broke_constraint"]
    ):
        say("warn", f"  In the study's simulation {_breach('aggregate', flight)}.")
    say("Nodes, time steps and premises are sampled, not proved.", style="dim")
    _unbounded(summary["checks"])
    _outputs(*(run.path / name for name in ("map.zarr", "summary.json", flown.name, "report.html")))


def audit(study: "Study", summary: Summary) -> None:
    say(summary["verdict"].upper(), f"  audit of {study.name}")
    results = {(check["backup"], check["name"]): check["result"] for check in summary["checks"]}
    premises = ("invariance", "containment", "input_bounds")
    rows = [
        (
            name,
            *(results.get((name, premise)) for premise in premises),
            summary["levels"].get(name, {}).get("note"),
        )
        for name in study.backups
    ]
    table(("backup", *premises, "largest level"), rows)
    _findings(study, summary["checks"])
    blank()
    say(summary["basis"], style="dim")
    _unbounded(summary["checks"])


def _row(row: Summary) -> str:
    if not row["backup"]:
        return f"{row['constraint']}, at the state itself"
    return f"{row['backup']}: {row['constraint']} at t = {row['time']:.4g}"


def _one_state(study: "Study", entry: Summary) -> None:
    say(entry["status"], f"  {_state(study, entry['state'])}")
    say(MEANINGS[entry["status"]], style="dim")
    rows = [(f"h of {name}", "-inf" if h is None else h) for name, h in entry["h_backup"].items()]
    rows = [("h_agg", entry["h_agg"]), *rows[:_MOST_ROWS], ("limited by", _row(entry["limit"]))]
    if entry["witness"]:
        witness = ", ".join(f"{name} = {u:.4g}" for name, u in zip(study.inputs, entry["witness"]))
        rows += [("margin", entry["margin"]), ("witness", witness)]
    rows.append(("least omega", "none is enough" if entry["omega"] is None else entry["omega"]))
    if entry["conflict"]:
        rows.append(("rows in conflict", "\n".join(map(_row, entry["conflict"]))))
        rows.append(("factor on alpha", entry["alpha_factor"] or "none is enough"))
    if entry["proved"] is not None:
        rows.append(("proof", "in a proved cell" if entry["proved"] else "undecided"))
    table(None, rows)


def answers(study: "Study", found: "Answers", out: Path | None) -> None:
    count, first = len(found.states), found.first_exit
    if count > 1:
        tally = ", ".join(
            f"{n:,} {name}" for name, n in Counter(found.status.tolist()).most_common()
        )
        proved = "" if found.proved is None else f"; {found.proved.sum():,} in proved cells"
        say(found.verdict.upper(), f"  {count:,} states: {tally}{proved}")
    if 1 < count <= _MOST_ROWS:
        proofs = (
            [None] * count
            if found.proved is None
            else ["proved" if p else "undecided" for p in found.proved]
        )
        rows = zip(range(count), found.status, found.h_agg, found.margin, proofs)
        table(("index", "status", "h_agg", "margin", "proof"), rows, numeric=[0, 2, 3])
        blank()
    if count == 1 or first is not None:
        entry = found.explain(first or 0)
        if count > 1:
            line = f" (line {entry['line']})" if entry["line"] else ""
            line += "" if entry["time"] is None else f", time {entry['time']}"
            say(f"The plan first leaves the certified set at index {first}{line}:\n")
        _one_state(study, entry)
    if found.failed_premises:
        blank()
        say("FAIL", "  A premise of this study fails, so no status above is a guarantee.")
        _findings(study, found.failed_premises)
    if out:
        _outputs(out)


def _breach(name: str, run: Summary) -> str:
    return f"the {name} run breaks '{run['constraint']}', most at t = {run['time']:.4g}"


def flights(verdict: str, summary: Summary, folder: Path) -> None:
    runs = {name: run for name, run in summary.items() if name != "trials"}
    kept = "kept every constraint" if verdict == "pass" else "broke a constraint"
    say(verdict.upper(), f"  The aggregate's filter {kept}.")
    rows = [
        (name, run.get("rms_error"), run["min_constraint"], run["fallbacks"])
        for name, run in runs.items()
    ]
    table(("method", "RMS error", "least constraint", "fallbacks"), rows, numeric=[1, 2, 3])
    notes = [("warn", _breach(name, run)) for name, run in runs.items() if run["broke_constraint"]]
    notes += [
        ("warn", f"the {name} run starts outside its own safe set")
        for name, run in runs.items()
        if not run["starts_inside"]
    ]
    if verdict == "fail":
        notes.append(
            (
                "",
                "Use more steps in the backups, a shorter simulation step, or a "
                "constraint of the form { value = ..., clearance = ... }.",
            )
        )
    table(None, notes)
    outputs = [folder / "simulation.zarr", folder / "simulation.png"] * ("aggregate" in summary)
    if trials := summary.get("trials"):
        effect = (
            "with which no trial broke one"
            if trials["clearance_confirmed"]
            else "which was still not enough"
        )
        facts = [
            ("trials", trials["count"]),
            ("broke a constraint", trials["broke_constraint"]),
            ("least constraint", trials["min_constraint"]),
            (
                "fallbacks",
                f"{trials['fallbacks']:,} of {trials['count'] * (trials['steps'] + 1):,} steps",
            ),
            *(
                (f"clearance for {name}", f"{value:g}, {effect}")
                for name, value in trials["clearance"].items()
            ),
            (
                "worst case",
                f"trial {trials['worst']['trial']}: add --replay {folder / 'trials.json'}",
            ),
        ]
        table(None, facts)
        outputs.append(folder / "trials.json")
    _outputs(*outputs)


def comparison(summary: Summary, figure: Path) -> None:
    before, after, lost = summary["before"], summary["after"], summary["lost"]
    say(
        f"From {before['name']} (",
        before["verdict"],
        f") to {after['name']} (",
        after["verdict"],
        "): ",
        before["certified"],
        " certified nodes become ",
        after["certified"],
    )
    rows = []
    for name in ("gained", "lost", "kept"):
        extent = summary[name]["extent"] or {}
        where = ", ".join(f"{axis} {low:.3g} to {high:.3g}" for axis, (low, high) in extent.items())
        rows.append((name, summary[name]["nodes"], summary[name]["volume"], where))
    table(("", "nodes", "volume", "where"), rows, numeric=[1, 2])
    changed = [
        (_subject(c), c["before"], c["after"], c["message"]) for c in summary["changed_checks"]
    ]
    table(("check", "before", "after", ""), changed)
    if lost["nodes"]:
        blank()
        say(
            "warn",
            f"  The later run no longer certifies {count_of(lost['nodes'], 'node')}.",
        )
    if physical := [
        key for key in summary["changed_tables"] if key in ("system", "constraints", "input_bounds")
    ]:
        say("warn", f"  The runs are of different problems: they differ in {', '.join(physical)}.")
    _outputs(figure)


def sweep(summary: Summary, figure: Path) -> None:
    rows = [
        (
            *row["parameters"].values(),
            with_error(row["volume"]),
            None if row["certified_share"] is None else percent(row["certified_share"]),
            None if row["incompatible_share"] is None else f"{row['incompatible_share']:.2%}",
            row["least_margin"],
            row["audit"],
            ", ".join(dict.fromkeys(finding["name"] for finding in row["findings"])),
        )
        for row in summary["rows"]
    ]
    header = (*summary["vary"], "volume", "certified", "incompatible", "least margin", "audit", "")
    say(count_of(len(rows), "design"), ", each judged on the same seeded sample")
    table(header, rows, numeric=range(len(header) - 2))
    _outputs(figure)


def selection(summary: Summary, out: Path, figure: Path) -> None:
    say(f"Selected {', '.join(summary['backups'])}")
    rows, last = [], 0.0
    for point in summary["curve"]:
        gain = f"+{point['volume'] / last - 1:.1%}" if last else None
        search = "exact" if point["exact"] else "greedy with swaps"
        mark = "<- selected" if point["count"] == summary["count"] else ""
        rows.append(
            (
                point["count"],
                point["nodes"],
                point["volume"],
                gain,
                "yes" if point["connected"] else "no",
                search,
                mark,
            )
        )
        last = point["volume"]
    table(("backups", "nodes", "volume", "gain", "connected", "search", ""), rows, numeric=range(4))
    table(("left out", "because of"), list(summary["rejected"].items())[:_MOST_ROWS])
    if summary["share_of_nodes_used"] < 1:
        say(f"\nEstimated from a seeded {summary['share_of_nodes_used']:.2%} of the grid's nodes.")
    _outputs(out, figure)


def tuning(summary: Summary, out: Path) -> None:
    if summary["verdict"] == "fail":
        say(
            "FAIL",
            f"  None of {summary['evaluations']:,} designs passed, so nothing was written.",
        )
        faults = ", ".join(map(_subject, summary["before"]["faults"]))
        say(f"The study as it is has these faults: {faults}.")
        say("Unlike certify, tune refuses a controller that saturates inside its terminal set.")
        return
    say("PASS", f"  The best of {summary['evaluations']:,} designs, confirmed on the full grid")
    if not summary["parameters"]:
        say("It is the study as it was: none that was tried did clearly better.")
    table(
        ("parameter", "value"),
        ((name, f"{value:g}") for name, value in summary["parameters"].items()),
        numeric=[1],
    )
    rows = [
        (key, summary[key]["inside"], summary[key]["certified"], with_error(summary[key]["volume"]))
        for key in ("before", "after")
    ]
    table(("", "inside", "certified nodes", "volume"), rows, numeric=[1, 2, 3])
    _outputs(out)


def proof(study: "Study", summary: Summary, folder: Path) -> None:
    share = percent(summary["proved_share"])
    say(
        summary["verdict"].upper(),
        f"  {study.name}: {share} of the sampled safe set's volume is proved, in ",
        count_of(summary["cells"], "cell"),
    )
    rows = [(b["name"], *b["premises"].values(), b["cells"]) for b in summary["backups"]]
    table(("backup", *summary["backups"][0]["premises"], "cells"), rows, numeric=[4])
    table(None, (("assumed", assumption) for assumption in summary["assumptions"]))
    blank()
    say(summary["claim"], style="dim")
    _outputs(folder / "proof.zarr")
