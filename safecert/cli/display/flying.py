"""Summaries of closed-loop runs."""

from pathlib import Path

from safecert.cli.display.common import Summary, breach, outputs
from safecert.cli.terminal import say, table
from safecert.runs import names

_REMEDY = (
    "Use more steps in the backups, a shorter simulation step, or a constraint of the form "
    "{ value = ..., clearance = ... }."
)


def flights(verdict: str, summary: Summary, folder: Path) -> None:
    runs = {name: run for name, run in summary.items() if name != "trials"}
    kept = "kept every constraint" if verdict == "pass" else "broke a constraint"
    say(verdict.upper(), f"  The aggregate's filter {kept}.")
    rows = [
        (name, run.get("rms_error"), run["min_constraint"], run["fallbacks"])
        for name, run in runs.items()
    ]
    table(("method", "RMS error", "least constraint", "fallbacks"), rows, numeric=[1, 2, 3])
    notes = [("warn", breach(name, run)) for name, run in runs.items() if run["broke_constraint"]]
    notes += [
        ("warn", f"the {name} run starts outside its own safe set")
        for name, run in runs.items()
        if not run["starts_inside"]
    ]
    if verdict == "fail":
        notes.append(("", _REMEDY))
    table(None, notes)
    written = [names.SIMULATION, names.SIMULATION_FIGURE] * ("aggregate" in summary)
    if "trials" in summary:
        _trials(summary["trials"], folder / names.TRIALS)
        written.append(names.TRIALS)
    outputs(*(folder / name for name in written))


def _trials(trials: Summary, path: Path) -> None:
    steps = trials["count"] * (trials["steps"] + 1)
    enough = trials["clearance_confirmed"]
    effect = "with which no trial broke one" if enough else "which was still not enough"
    facts = [
        ("trials", trials["count"]),
        ("broke a constraint", trials["broke_constraint"]),
        ("least constraint", trials["min_constraint"]),
        ("fallbacks", f"{trials['fallbacks']:,} of {steps:,} steps"),
        *((f"clearance for {name}", f"{c:g}, {effect}") for name, c in trials["clearance"].items()),
        ("worst case", f"trial {trials['worst']['trial']}: add --replay {path}"),
    ]
    table(None, facts)
