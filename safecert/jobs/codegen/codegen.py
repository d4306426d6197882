"""The `codegen` job."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from safecert.core.model.verdict import weakest
from safecert.errors import InputError
from safecert.jobs.codegen.example import example_plant
from safecert.jobs.codegen.printing import printed_filter
from safecert.jobs.codegen.vectors import recorded_calls
from safecert.jobs.codegen.work import steps_needed
from safecert.jobs.filter.filter import operations_limit, with_inputs
from safecert.jobs.filter.premises import Premises
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.presentation.c.files import file_names, sources
from safecert.presentation.c.names import checked_prefix, default_prefix
from safecert.presentation.sentences import only_sampled
from safecert.storage.outcomes import Outcomes, outcomes
from safecert.study import Study, StudyLike, load, problem_of
from safecert.support import arguments
from safecert.support.files import check_writable, write_together, writing
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable
from safecert.version import __version__


@dataclass(frozen=True)
class GeneratedCode(Result):
    """What `codegen` wrote. `summary` is what `--json` prints, and `path` is the folder."""

    path: Path


@dataclass(frozen=True)
class CodegenSummary:
    """The summary of `codegen`. docs/outputs.md describes its fields."""

    verdict: str
    study: str
    hash: str
    version: str
    prefix: str
    files: list[str]
    basis: str | None
    premises: Outcomes
    memory_bytes: int
    max_operations: int
    operations_for_all: int
    nodes_tried: int
    nodes_lost: int
    test_vectors: int


def codegen(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    *,
    prefix: str | None = None,
    max_operations: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> GeneratedCode:
    """Write the study's whole filter as C99, with test vectors, a self-test and an example.

    The C gives the same results as `SafetyFilter(study, max_operations=max_operations)`. A study
    with no period, or with a premise that fails, raises `InputError`.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        out: the folder to write; `generated/PREFIX` by default.
        prefix: begins the names of the files and of all that they define. By default it is made
            from the study's name.
        max_operations: a limit on the work of one call. A lower one makes the guard more cautious,
            and the summary says how many certified nodes that costs.
        overwrite: whether to replace files that are there. Others in the folder are left alone.
        progress: whether to show progress on stderr.
    """
    study, limit = with_inputs(load(study)), operations_limit(max_operations)
    prefix = default_prefix(study.name) if prefix is None else checked_prefix(prefix)
    folder = Path("generated", prefix) if out is None else arguments.path("out", out)
    _check_free(folder, file_names(prefix), overwrite)
    problem = problem_of(study)
    with Progress(progress).bar("Generating", 4, "parts") as advance:
        premises = _sound_premises(study)
        advance(1)
        plant = FilteredPlant(problem, premises)
        safety, code = plant.filter, plant.filter.statements
        assert code.guard
        share = code.share_within(limit) if limit else code.guard.most_work
        safety.shares = [share] * 2
        advance(1)
        calls, needed = recorded_calls(plant), steps_needed(safety)
        advance(1)
        printed = printed_filter(prefix, safety)
        supported = [verdict for verdict in code.guard.verdicts if verdict.supported]
        summary = CodegenSummary(
            *("pass", study.name, study.hash, __version__, prefix, file_names(prefix)),
            basis=("proved" if weakest(supported).proved else "sampled") if supported else None,
            premises=outcomes(premises.checks),
            memory_bytes=printed.memory_bytes,
            max_operations=code.operations(share),
            operations_for_all=code.operations(int(needed[np.isfinite(needed)].max(initial=2))),
            nodes_tried=len(needed),
            nodes_lost=int((needed > share).sum()),
            test_vectors=len(calls),
        )
        example = example_plant(f"{prefix}_plant", problem, calls[0].x)
        domain, stored = premises.assurance.domain, jsonable(summary)
        texts = sources(study, stored, domain, printed, example, calls)
        advance(1)
    _check_free(folder, file_names(prefix), overwrite)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        write_together({folder / name: text for name, text in texts.items()})
    return GeneratedCode(stored, folder)


def _check_free(folder: Path, names: list[str], overwrite: bool) -> None:
    for name in names:
        check_writable(folder / name, new_folders=True)
    if not overwrite and (there := [name for name in names if os.path.lexists(folder / name)]):
        raise InputError(
            f"{folder}: already has {', '.join(there)}. Add --overwrite to replace "
            f"{'them' if there[1:] else 'it'}, or choose another --out."
        )


def _sound_premises(study: Study) -> Premises:
    """Return the study's premises, or refuse a study that has no guarantee to fly."""
    problem = problem_of(study)
    if not problem.period:
        raise InputError(
            f"{study.name}: has no [flight] period. A flight computer holds each input for some "
            "time, and the filter guarantees nothing unless it knows for how long. Add the period."
        )
    premises = Premises(problem)
    for fault in premises.faults.values():
        raise InputError(
            f"{study.name}: no code is written, since the premise {fault.name} of '{fault.backup}' "
            f"fails: {fault.message!s}. `safecert audit` lists every fault, with advice."
        )
    sampled = only_sampled(outcomes(premises.checks))
    if sampled and problem.requirements.proved_premises:
        raise InputError(
            f'{study.name}: no code is written, since the study asks for premises = "proved", and '
            f"{sampled[0]} is only sampled. `safecert audit` has advice."
        )
    return premises
