"""Summaries of queried states."""

from collections import Counter
from pathlib import Path
from typing import Protocol

from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.presentation.terminal.common import (
    MOST_ROWS,
    basis,
    findings,
    limit,
    outputs,
    state_text,
    timing,
)
from safecert.presentation.terminal.output import blank, say, table
from safecert.storage.statuses import MEANINGS
from safecert.support.wording import value_text
lazy from safecert.storage.outcomes import claim_basis
lazy from safecert.study import Study, problem_of
lazy from safecert.support.arrays import Array
lazy from safecert.support.results import Json

_SHOWN = (*PREMISE_NAMES, HELD, "premises", "clearance")  # These checks bear on any answer.
_MOST_CHANGES = 8  # A disturbance's table has at most this many rows.


class Answers(Protocol):
    """The public attributes of what `safecert.query` returns.

    Its `summary` would explain every state, which takes too long for a large plan.
    """

    @property
    def verdict(self) -> str: ...
    @property
    def first_exit(self) -> int | None: ...
    @property
    def checks(self) -> list[Json]: ...
    @property
    def failed_premises(self) -> list[Json]: ...
    @property
    def states(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def h_agg(self) -> Array: ...
    @property
    def margin(self) -> Array: ...
    @property
    def proved(self) -> Array | None: ...
    @property
    def within(self) -> Array | None: ...
    def explain(self, index: int) -> Json: ...


def _row(row: Json) -> str:
    """Return a barrier row in words."""
    if not row["backup"]:
        return f"{row['constraint']}, at the state itself"
    if not row["constraint"]:
        return f"none, since {row['backup']} has diverged by t = {row['time']:.4g}"
    return f"{row['backup']}: {row['constraint']} at t = {row['time']:.4g}"


def _as_displayed(study: Study, state: list[float]) -> str:
    """Return the entries that figures show in other units, lest degrees be taken for radians."""
    labels = [problem_of(study).display[name] for name in study.states]
    return ", ".join(
        f"{name} = {value * label.scale:.4g} {label.unit}"
        for name, label, value in zip(study.states, labels, state)
        if label.unit and label.scale != 1
    )


def _one_state(study: Study, entry: Json, claim: str) -> None:
    say(entry["status"], f"  {state_text(study, entry['state'])}")
    if claim:
        say(claim)
    if scaled := _as_displayed(study, entry["state"]):
        say(f"States are in the study's own units, so this is {scaled}.")
    say(f"{entry['reason']}." if entry["reason"] else MEANINGS[entry["status"]], style="dim")
    if entry.get("safe_for") is not None:
        subject = "Its box" if entry.get("within", {}).get("safe_for") else "It"
        say(
            f"{subject} needs a horizon_only backup: it is safe for {entry['safe_for']:g}, "
            "and nothing is claimed after."
        )
    rows = [(f"h of {name}", "-inf" if h is None else h) for name, h in entry["h_backup"].items()]
    rows = [("h_agg", entry["h_agg"]), *rows[:MOST_ROWS], ("least row", _row(entry["limit"]))]
    if "h_nominal" in entry:
        rows.insert(1, ("h_nominal", entry["h_nominal"]))
    if entry["witness"]:
        witness = ", ".join(f"{name} = {u:.4g}" for name, u in zip(study.inputs, entry["witness"]))
        rows += [("margin", entry["margin"]), ("witness", witness)]
    if study.inputs:
        omega = entry["omega"]
        rows.append(("least omega", "no value is enough" if omega is None else omega))
    if entry["conflict"]:
        rows.append(("rows in conflict", "\n".join(map(_row, entry["conflict"]))))
        rows.append(("factor on alpha", entry["alpha_factor"] or "no value is enough"))
    if entry["proved"] is not None:
        proved = f"in a proved cell, for the {entry['proof_flow']} flow"
        rows.append(("proof", proved if entry["proved"] else "undecided"))
    table(None, rows)
    if entry["proved"] and entry.get("safe_for") is None:
        limit(study)
    if entry.get("disturbance"):
        _disturbance(entry["disturbance"])


def _disturbance(found: Json) -> None:
    faults = {"U": "its controller leaves U", "set": "its flow misses the terminal set"}
    fault = faults.get(found["constraint"], f"its flow breaks '{found['constraint']}'")
    blank()
    say(f"This disturbance defeats {found['backup']}: {fault} by t = {found['time']:.4g}.")
    every = -(-len(found["times"]) // _MOST_CHANGES)
    rows = zip(found["times"][::every], map(value_text, found["values"][::every]))
    table(("from t", "value"), rows, numeric=[0])
    if every > 1:
        say(f" It changes at {len(found['times']):,} times in all, which --json lists.")


def _boxes(study: Study, found: Answers, claim: str) -> None:
    """Print the tally of the boxes, and explain the first refuted and the first undecided one."""
    assert found.within is not None
    results, widths = found.within.tolist(), found.explain(0)["within"]["half_widths"]
    within = ", ".join(f"{w:g}" for w in (widths[:1] if len(set(widths)) == 1 else widths))
    tally = ", ".join(f"{n:,} {name}" for name, n in Counter(results).most_common())
    subject = (
        f"the box is {results[0]}" if len(results) == 1 else f"{len(results):,} boxes: {tally}"
    )
    say(found.verdict.upper(), f"  within {within}, {subject}")
    say(claim)
    shown = [results.index(name) for name in ("refuted", "undecided") if name in results]
    for i in shown or [0] * (len(results) == 1):
        entry = found.explain(i)
        box, line = entry["within"], f" (line {entry['line']})" if entry["line"] else ""
        first = f"The first that is {box['result']} is at index {i}{line}: " * (len(results) > 1)
        text = f"{first}{box['reason']}"
        place = f": {state_text(study, box['counterexample'])}" if box["counterexample"] else ""
        say(f"{text[0].upper()}{text[1:]}{place}.")
        if box["disturbance"]:
            _disturbance(box["disturbance"])
    blank()


def answers(study: Study, found: Answers, out: Path | None) -> None:
    """Print the summary of `query`, and explain the only state or the first uncertified one."""
    count, first = len(found.states), found.first_exit
    # This follows the first line, whichever that is.
    claim = claim_basis(found.checks, "certified" in found.status.tolist())
    if found.within is not None:
        _boxes(study, found, claim)
    if count > 1:
        tally = ", ".join(
            f"{n:,} {name}" for name, n in Counter(found.status.tolist()).most_common()
        )
        proved = ""
        if found.proved is not None:
            proved = f"; {found.proved.sum():,} in proved cells"
            proved += f", for the {found.explain(0)['proof_flow']} flow" if count else ""
        verdict = found.verdict.upper() if found.within is None else ""
        say(verdict, f"  {count:,} states: {tally}{proved}")
        if found.within is None:
            say(claim)
        limit(study)
    if 1 < count <= MOST_ROWS:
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
        _one_state(study, entry, claim if count == 1 and found.within is None else "")
    if found.failed_premises:
        blank()
        say("FAIL", "  A premise of this study fails, so no status above is a guarantee.")
    findings(study, [c for c in found.checks if c["name"] in _SHOWN])
    blank()
    timing(study, found.verdict == "pass")
    basis(found.checks)
    if out:
        outputs(out)
