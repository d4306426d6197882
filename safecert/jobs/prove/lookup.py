"""Look states up in a stored proof."""

from pathlib import Path

from safecert.core.cover.lookup import in_proved_cell
from safecert.errors import InputError
from safecert.jobs.prove.stored import StoredProof
from safecert.steering.cover.hints import nearest_in_box
from safecert.study import Study, edition_with, problem_of
from safecert.support.arrays import Array


def proved_at(folder: Path, study: Study, states: Array) -> tuple[Array, str]:
    """Return whether each state lies in a proved cell of the folder's proof, and for which flow.

    Raises `InputError` if that proof is of another study, or has been altered.
    """
    proof = StoredProof(folder)
    stored_hash = proof.attributes.get("study_hash")
    study = edition.study if (edition := edition_with(study, stored_hash)) else study
    if stored_hash != study.hash:
        raise InputError(
            f"{folder}: its proof is of another study, or of this one before it changed"
        )
    if len(proof.altered):
        raise InputError(f"{folder}: its proof has been altered. `safecert verify` says where.")
    return in_proved_cell(problem_of(study), proof.cells, states, nearest_in_box), proof.timing.flow
