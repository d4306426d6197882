"""The `sweep` job, which assesses and audits a study over the values of one or two parameters."""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from safecert.errors import InputError
from safecert.jobs.design.scoring import assess, unmet_checks
from safecert.jobs.design.summaries import Finding, SweepRow, SweepSummary
from safecert.jobs.measure.volumes import flow_mixture, terminal_clouds
from safecert.steering.hints import classifier_of
from safecert.storage.checks import pass_or_fail
from safecert.study import Study, StudyLike, load, problem_of
from safecert.support import arguments
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable
from safecert.support.threads import job_count
lazy from safecert.presentation.figures.design import save_sweep
lazy from safecert.presentation.figures.style import figure_path

_MOST_DESIGNS = 10_000


def sweep(
    study: StudyLike,
    vary: Mapping[str, Sequence[float]],
    figure: str | os.PathLike[str] | None = None,
    *,
    jobs: int | None = None,
    progress: bool = False,
) -> Result:
    """Judge the study at each value of one parameter, or each pair of values of two.

    Every design is judged on the same seeded sample, with the same compiled kernels. The summary
    has a row for each; its verdict is `pass` if any design passes the audit.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        vary: values by name: a parameter, an entry such as `"radii[0]"`, `"horizon"`, `"steps"`,
            or a key of `[flight]`.
        figure: a `.png`, `.svg` or `.pdf` file to draw the result in.
        jobs: threads to use; all cores by default.
        progress: whether to show progress on stderr.
    """
    figure = figure_path(figure)
    study, jobs = load(study), job_count(jobs)
    values = {name: _values(name, given) for name, given in arguments.by_name("vary", vary).items()}
    count = math.prod(map(len, values.values()))
    if len(values) not in (1, 2) or count > _MOST_DESIGNS:
        raise InputError(f"vary one or two parameters, over at most {_MOST_DESIGNS:,} designs")
    settings = [dict(zip(values, combination)) for combination in product(*values.values())]
    for setting in settings:  # A bad value should stop the sweep now, and not after an hour.
        study.with_parameters(setting)
    rows = []
    with Progress(progress).bar("Sweeping", count, "designs") as advance:
        for setting in settings:
            rows.append(_judge(study, setting, jobs))
            advance(1)
    verdict = "pass" if any(row.audit == "pass" for row in rows) else "fail"
    summary = jsonable(SweepSummary(verdict, values, rows))
    if figure is not None:
        save_sweep(summary, figure)
    return Result(summary)


def _values(name: str, given: Any) -> list[float]:
    """Return the values that a caller gave for one parameter, sorted and without repeats."""
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except TypeError, ValueError:
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f"{name}: give a list of finite numbers to sweep over")
    return list(np.unique(values).tolist())


def _judge(study: Study, setting: dict[str, float], jobs: int) -> SweepRow:
    classify = classifier_of(problem_of(study.with_parameters(setting)))
    grid = classify.problem.grid
    mixture = flow_mixture(grid, terminal_clouds(classify.barriers), 2048)
    assessment = assess(classify, mixture, jobs)
    checks = unmet_checks(classify, assessment)
    findings = [Finding(check.name, check.backup, check.result) for check in checks]
    return SweepRow(setting, assessment, pass_or_fail(checks), findings)
