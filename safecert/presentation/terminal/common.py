"""Pieces that several summaries share."""

from pathlib import Path

from safecert.presentation.terminal.output import blank, say, table
from safecert.support.wording import value_text
lazy from safecert.presentation.sentences import only_sampled
lazy from safecert.storage.outcomes import limit_of, outcomes, timing_of
lazy from safecert.study import Study, problem_of
lazy from safecert.support.results import Json

MOST_ROWS = 24


def state_text(study: Study, state: list[float | None]) -> str:
    values = ("NaN" if value is None else f"{value:.7g}" for value in state)
    return ", ".join(f"{name} = {value}" for name, value in zip(study.states, values))


def subject(check: Json) -> str:
    """Return a check's name, with its backup's if it has one."""
    return f"{check['name']} of {check['backup']}" if check["backup"] else str(check["name"])


def findings(study: Study, checks: list[Json], all_states: bool = False) -> None:
    """Print the checks that do not pass, failures first.

    A finding about a backup shows its state. With `all_states`, so does any other.
    """
    found = sorted(
        (c for c in checks if c["result"] != "pass"), key=lambda c: c["result"] != "fail"
    )
    rows = []
    for check in found[:MOST_ROWS]:
        lines = [f"{subject(check)}: {check['message']}."]
        if check["state"] and (all_states or check["backup"]):
            value = check.get("uncertainty")
            under = f", with {value_text(value)}" if value else ""
            lines.append(f"At {state_text(study, check['state'])}{under}.")
        rows.append((check["result"], "\n".join(filter(None, [*lines, check["advice"]]))))
    table(None, rows)
    if len(found) > MOST_ROWS:
        say(f" and {len(found) - MOST_ROWS:,} more, which --json lists.")


def basis(checks: list[Json]) -> None:
    """Print which premises were only sampled, and where the premises were checked."""
    if names := only_sampled(outcomes(checks)):
        more = f", and {len(names) - 6:,} more" * (len(names) > 6)
        say(f"Only sampled: {', '.join(names[:6])}{more}.", style="dim")
    for scope in list(dict.fromkeys(c["scope"] for c in checks if c["scope"]))[:4]:
        say(f"{scope[0].upper()}{scope[1:]}.", style="dim")


def timing(study: Study, passes: bool) -> None:
    """Warn if the study has no period. With one, say that a pass holds in flight."""
    if not (problem := problem_of(study)).period and problem.plant.inputs:
        say("warn", "  " + timing_of(problem))
    elif passes:
        say(timing_of(problem), style="dim")


def limit(study: Study) -> None:
    """Say for how long states are safe, if that is not for ever."""
    if text := limit_of(problem_of(study)):
        say(text)


def outputs(*paths: Path) -> None:
    """List those of these files that exist."""
    blank()
    for path in paths:
        if path.exists():
            say(f"Wrote {path}")


def breach(name: str, run: Json) -> str:
    """Return a clause on the constraint that one method's flight breaks."""
    return f"the {name} run breaks '{run['constraint']}', most at t = {run['time']:.4g}"
