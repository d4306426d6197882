"""The `tune` job, which maximises the certified volume over named parameters."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
lazy from scipy.optimize import differential_evolution

from safecert.jobs.certify.certify import certify
from safecert.jobs.design.objective import BARRED, Objective
from safecert.jobs.design.output import Design, check_target, deliver
from safecert.jobs.design.summaries import Confirmation, Fault, TuneSummary
from safecert.jobs.design.variables import DesignVariable, design_variables
from safecert.study import Study, StudyLike, load
from safecert.support import arguments
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import jsonable
from safecert.support.threads import job_count

_CONFIRMATIONS = 5  # At most this many of the best designs are tried on the full grid.


def tune(
    study: StudyLike,
    vary: Mapping[str, tuple[float, float]],
    out: str | os.PathLike[str] | None = None,
    *,
    evaluations: int = 1000,
    seed: int = 0,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Design:
    """Search parameters for the largest certified volume, by SciPy's differential evolution.

    A design must pass the audit, with no saturation inside its terminal sets. The search runs on
    a seeded sample, and `certify` then confirms the best on the full grid. If none passes there,
    the verdict is `fail` and no file is written.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        vary: `(low, high)` by name. A list is varied entry by entry; `"radii[0]"` picks one.
        out: a file to write the tuned study to, with the comments of the original.
        evaluations: about how many designs to try.
        seed: seeds the search.
        jobs: threads to use; all cores by default. The result does not depend on it.
        overwrite: whether `out` may replace a file.
        progress: whether to show progress on stderr.
    """
    study, jobs = load(study), job_count(jobs)
    variables = design_variables(study, arguments.by_name("vary", vary))
    evaluations = arguments.whole("evaluations", evaluations, 10, 10**6)
    seed = arguments.whole("seed", seed, 0)
    check_target(out, overwrite)
    objective = Objective(study, jobs)
    tried = _evolve(objective, variables, evaluations, seed, Progress(progress))
    before, incumbents = _confirm(study, jobs, progress), objective.incumbents
    # The gaps double on the way back, since neighbouring incumbents tend to share a fault.
    for back in sorted({min(2**k, len(incumbents)) for k in range(_CONFIRMATIONS)} - {0}):
        setting = incumbents[-back].setting
        design = study.with_parameters(setting)
        after = _confirm(design, jobs, progress) if setting else before
        if after.sound:
            summary = TuneSummary("pass", tried, setting, before, after)
            return Design(jsonable(summary), deliver(design.text, f"{study.name}-tuned", out))
    return Design(jsonable(TuneSummary("fail", tried, None, before)), study)


def _evolve(
    objective: Objective,
    variables: list[DesignVariable],
    evaluations: int,
    seed: int,
    progress: Progress,
) -> int:
    """Run the search, and return how many designs it tried. The objective keeps the best ones.

    The method is differential evolution (Storn and Price, 1997), from a Latin hypercube.
    """
    rng = np.random.default_rng(seed)
    size = int(np.clip(2 * len(variables) + 4, 5, max(5, evaluations // 4)))
    population = np.array([(rng.permutation(size) + rng.random(size)) / size for _ in variables]).T
    # Few random designs pass the audit, so half begin near the study as it is.
    start, near = (
        np.array([variable.first_position for variable in variables]),
        population[: size // 2],
    )
    near[...] = start + (near - start) * np.linspace(0, 0.5, len(near))[:, None]

    def cost(position: Array) -> float:
        advance(1)
        return objective(
            {variable.name: variable.value(at) for variable, at in zip(variables, position)}
        )

    with progress.bar("Tuning", evaluations // size * size, "designs") as advance:
        objective({})  # The study as it stands is the first incumbent, if it passes.
        result = differential_evolution(
            cost,
            [(0, 1)] * len(variables),
            strategy="currenttobest1bin",
            init=population,
            maxiter=evaluations // size - 1,
            recombination=0.9,
            mutation=(0.4, 0.9),
            tol=0,
            polish=False,
            rng=rng,
        )
    return int(result.nfev)


def _confirm(study: Study, jobs: int, progress: bool) -> Confirmation:
    """Certify a design on its full grid, in a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="safecert-") as folder:
        summary = certify(study, Path(folder), jobs=jobs, report=False, progress=progress).summary
    faults = [c for c in summary["checks"] if c["result"] == "fail" or c["name"] in BARRED]
    return Confirmation(
        sound=not faults,
        faults=[Fault(check["name"], check["backup"]) for check in faults],
        inside=summary["nodes"]["inside"],
        certified=summary["counts"]["certified"],
        volume=summary["volumes"]["aggregate"],
    )
