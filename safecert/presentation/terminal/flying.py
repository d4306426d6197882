"""Summaries of closed-loop runs, and of the filter in C."""

from pathlib import Path

from safecert.presentation.terminal.common import breach, findings, outputs
from safecert.presentation.terminal.output import blank, say, table
from safecert.storage import names
lazy from safecert.presentation.sentences import cost_of_limit, only_sampled
lazy from safecert.study import Study, problem_of
lazy from safecert.support.results import Json


def flights(study: Study, summary: Json, verdict: str, folder: Path) -> None:
    """Print the summary of `simulate`, whose files are in `folder`."""
    runs = {name: run for name, run in summary.items() if name != "trials"}
    # Only flights under the aggregate's filter have checks: its run, the trials and a replay.
    checked = [run for run in summary.values() if "checks" in run]
    period = checked[0]["period"]
    kept = "kept every constraint" if verdict == "pass" else "broke a constraint"
    say(verdict.upper(), f"  The aggregate's filter {kept}.")
    columns = {"rms_error": "RMS error", "min_constraint": "least constraint"}
    columns |= {"fallbacks": "fallbacks"} | ({"guard_acted": "guard acted"} if period else {})
    rows = [(name, *map(run.get, columns)) for name, run in runs.items()]
    table(("method", *columns.values()), rows, numeric=range(1, 5))
    others = {name: run for name, run in runs.items() if "checks" not in run}
    notes = [("warn", breach(name, run)) for name, run in others.items() if run["broke_constraint"]]
    notes += [
        ("warn", f"the {name} run starts outside its own safe set")
        for name, run in runs.items()
        if not run["starts_inside"]
    ]
    table(None, notes)
    written = [names.SIMULATION, names.SIMULATION_FIGURE] * ("aggregate" in summary)
    if "trials" in summary:
        _trials(summary["trials"], folder / names.TRIALS)
        written.append(names.TRIALS)
    findings(study, [check for run in checked for check in run["checks"]], all_states=True)
    blank()
    say(_timing(period, summary.get("aggregate", {}).get("step", period)), style="dim")
    if (timing := problem_of(study).timing).delay:
        say(f"Each input took effect after a delay of {timing.delay:g}.", style="dim")
    if timing.state_error:
        say("The filter and the pilot saw the state with errors within state_error.", style="dim")
    outputs(*(folder / name for name in written))


def _timing(period: float | None, step: float | None) -> str:
    if not period:
        return "The study has no [flight] period, so these flights had no guard."
    unused = f" [simulation] step = {step:g} is not used." if step != period else ""
    return f"The filter and its guard ran once in each period of {period:g}.{unused}"


def _trials(trials: Json, path: Path) -> None:
    def steps(key: str) -> str:
        return f"{trials[key]:,} of {trials['decisions']:,} steps"

    facts = [
        ("trials", trials["count"]),
        ("broke a constraint", trials["broke_constraint"]),
        ("least constraint", trials["min_constraint"]),
        ("fallbacks", steps("fallbacks")),
    ]
    if trials["period"]:
        facts += [("guard acted", steps("guard_acted")), ("guaranteed", steps("guaranteed"))]
    for name, clearance in trials["clearance"].items() if trials["clearance_confirmed"] else ():
        facts.append((f"clearance for {name}", f"{clearance:g}, with which no trial broke one"))
    table(None, [*facts, ("worst case", f"trial {trials['worst']['trial']}: add --replay {path}")])


def generated(summary: Json, folder: Path) -> None:
    """Print the summary of `codegen`, whose files are in `folder`."""
    say(f"Wrote the filter of {summary['study']} as C.")
    basis = summary["basis"] or "none: no backup has both a controller and a terminal set"
    facts = [
        ("guarantee", basis),
        *(("only sampled", premise) for premise in only_sampled(summary["premises"])),
        ("memory", f"{summary['memory_bytes']:,} bytes"),
        ("one call", f"at most {summary['max_operations']:,} operations"),
        ("test vectors", summary["test_vectors"]),
    ]
    table(None, facts)
    blank()
    say(cost_of_limit(summary))
    outputs(*(folder / name for name in summary["files"]))
