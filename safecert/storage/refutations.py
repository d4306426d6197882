"""A premise that a folder's proof shows to be false fails whatever else is said of that run."""

from pathlib import Path
from typing import Any

from safecert.core.model.verdict import Verdict
from safecert.errors import InputError
from safecert.storage import names
from safecert.storage.checks import Check
from safecert.storage.groups import read_attributes

_ADVICE = "Shrink the set, or change its controller. If no state can get there, bound the set."


def refutations(proof: dict[str, Any]) -> list[Check]:
    """A failed check for each false premise in a proof's summary."""
    checks = []
    for backup in proof["backups"]:
        for name, outcome in backup["premises"].items():
            if outcome == "false":
                place = backup.get("counterexamples", {}).get(name, {})  # 0.1.0 stored none
                message = "the proof shows that this premise is false"
                checks.append(
                    Check(
                        name,
                        backup["name"],
                        "fail",
                        message,
                        _ADVICE,
                        **place,
                        verdict=Verdict.refuted_by(place.get("state")),
                    )
                )
    return checks


def stored_refutations(folder: Path) -> list[Check]:
    try:
        proof = read_attributes(folder / names.PROOF)["summary"]
    except (InputError, KeyError):  # there is none, or it is damaged, which its readers report
        return []
    return refutations(proof)
