"""Summaries of compare, sweep, select and tune."""

from pathlib import Path

from safecert.presentation.terminal.common import MOST_ROWS, outputs, subject
from safecert.presentation.terminal.output import blank, say, table
from safecert.support.wording import count_of, percent, with_error
lazy from safecert.support.results import Json

# Runs that differ in these tables are of different problems, and not only different designs.
_PHYSICAL = ("uncertainty", "system", "constraints", "input_bounds", "flight")


def comparison(summary: Json, figure: Path) -> None:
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
        (subject(c), c["before"], c["after"], c["message"]) for c in summary["changed_checks"]
    ]
    table(("check", "before", "after", ""), changed)
    if lost["nodes"]:
        blank()
        say(
            "warn",
            f"  The later run no longer certifies {count_of(lost['nodes'], 'node')}.",
        )
    if physical := [key for key in summary["changed_tables"] if key in _PHYSICAL]:
        say("warn", f"  The runs are of different problems: they differ in {', '.join(physical)}.")
    outputs(figure)


def sweep(summary: Json, figure: Path) -> None:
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
    outputs(figure)


def selection(summary: Json, out: Path, figure: Path) -> None:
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
    table(("left out", "because of"), list(summary["rejected"].items())[:MOST_ROWS])
    if summary["share_of_nodes_used"] < 1:
        say(f"\nEstimated from a seeded {summary['share_of_nodes_used']:.2%} of the grid's nodes.")
    outputs(out, figure)


def tuning(summary: Json, out: Path) -> None:
    if summary["verdict"] == "fail":
        say(
            "FAIL",
            f"  None of {summary['evaluations']:,} designs passed, so nothing was written.",
        )
        faults = ", ".join(map(subject, summary["before"]["faults"]))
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
    outputs(out)
