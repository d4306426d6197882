"""Read the premises that a folder's proof has refuted.

Such a premise fails, whatever any other search of that study finds.
"""

from pathlib import Path

from safecert.core.model.verdict import Verdict
from safecert.errors import InputError
from safecert.storage import names
from safecert.storage.checks import Check
from safecert.storage.groups import read_attributes
from safecert.support.results import Json

_MESSAGE = "the proof shows that this premise is false"
_ADVICE = "Shrink the set, or change its controller. If no state can get there, bound the set."


def refutations(proof: Json) -> list[Check]:
    """Return a failed check for each false premise in a proof's summary."""
    return [
        _refutation(backup, premise)
        for backup in proof["backups"]
        for premise, outcome in backup["premises"].items()
        if outcome == "false"
    ]


def _refutation(backup: Json, premise: str) -> Check:
    # A proof that 0.1.0 wrote holds no counterexamples.
    example = backup.get("counterexamples", {}).get(premise, {})
    verdict = Verdict.refuted_by(example.get("state"))
    return Check(premise, backup["name"], "fail", _MESSAGE, _ADVICE, **example, verdict=verdict)


def stored_refutations(folder: Path) -> list[Check]:
    """Return the refutations of the proof in a run folder, or none if it has no readable proof."""
    try:
        proof = read_attributes(folder / names.PROOF)["summary"]
    except InputError, KeyError:  # The commands that read a proof report any damage to it.
        return []
    return refutations(proof)
