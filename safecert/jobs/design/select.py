"""The `select` job, which finds the few of a study's backups that together cover the most."""

import os
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.recovery import recovery_of
from safecert.core.flowpipe.outcomes import Outcome
from safecert.errors import InputError
from safecert.jobs.audit.audit import check_premises
from safecert.jobs.design.coverage import Coverage
from safecert.jobs.design.output import Design, check_target, deliver
from safecert.jobs.design.summaries import Selection, SelectSummary
from safecert.jobs.measure.connectivity import overlap_groups
from safecert.steering.hints import barriers_of
from safecert.study import StudyLike, edit, load, problem_of
from safecert.support import arguments
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import jsonable
from safecert.support.threads import in_threads, job_count
lazy from safecert.presentation.figures.design import save_coverage
lazy from safecert.presentation.figures.style import figure_path

_MOST_FLOWS = 40_000_000  # Beyond this many, a seeded sample of the nodes stands for the grid.
_MOST_FLOWPIPES = 400_000  # This takes its place if there is a delay or a state error.


def select(
    study: StudyLike,
    count: int,
    out: str | os.PathLike[str] | None = None,
    figure: str | os.PathLike[str] | None = None,
    *,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Design:
    """Keep the `count` backups whose safe sets together cover the most of the grid.

    Backups that fail the audit are left out. The choice is exact where that is cheap, and
    otherwise greedy with swaps. The summary's `curve` gives the best coverage for other counts.
    With a delay or a state error, a backup covers only the nodes that it is confirmed to recover.

    Args:
        study: a study whose backups are the candidates.
        count: how many to keep.
        out: a file to write the new study to, with the comments of the old.
        figure: a `.png`, `.svg` or `.pdf` file to draw the curve in.
        jobs: threads to use; all cores by default.
        overwrite: whether `out` may replace a file.
        progress: whether to show progress on stderr.
    """
    study, jobs, shown = load(study), job_count(jobs), Progress(progress)
    barriers, names = barriers_of(problem_of(study)), study.backups
    count = arguments.whole("the count", count, barriers.choose, len(names))
    check_target(out, overwrite)
    figure = figure_path(figure)
    with shown.bar("Auditing", len(names), "backups") as advance:
        checks = check_premises(barriers, advance=advance).checks
    rejected = {c.backup: c.name for c in checks if c.result == "fail" or c.name == "empty_set"}
    survey = _survey(barriers, jobs, shown)
    leaving = {name: "input_bounds" for name, left in zip(names, survey.leaves) if left}
    rejected = leaving | rejected
    sound = [j for j, name in enumerate(names) if name not in rejected]
    if len(sound) < count:
        faults = ", ".join(f"{name} ({check})" for name, check in list(rejected.items())[:10])
        raise InputError(
            f"only {len(sound)} of the backups pass the audit, not {count}. Left out: {faults}"
        )

    coverage = Coverage(survey.holds[sound], survey.volumes, barriers.choose)
    curve: list[Selection] = []
    chosen: list[int] = []
    for size in range(barriers.choose, min(len(sound), count + max(4, min(count, 10))) + 1):
        chosen, exact = coverage.best(size, chosen)
        groups = overlap_groups(chosen, coverage.overlaps(chosen))
        curve.append(
            Selection(
                count=size,
                backups=[names[sound[j]] for j in chosen],
                volume=coverage.weight(chosen),
                nodes=round(coverage.points[coverage.covered(chosen)].sum() / survey.share),
                exact=exact,
                connected=len(groups) == 1,
            )
        )
    best = curve[count - barriers.choose]
    kept = [backup for backup in barriers.problem.backups if backup.name in best.backups]
    selected = deliver(edit.keep_backups(study.text, kept), f"{study.name}-selected", out)
    found = SelectSummary(
        verdict="pass",
        best=best,
        renamed=dict(zip(best.backups, selected.backups)),
        rejected=rejected,
        all_sound_volume=coverage.weight(list(range(len(sound)))),
        share_of_nodes_used=survey.share,
        curve=curve,
    )
    summary = jsonable(found)
    if figure is not None:
        save_coverage(summary, figure)
    return Design(summary, selected)


class _Survey(NamedTuple):
    """The nodes that lie in the safe set of some backup.

    Attributes:
        holds: for each backup and each such node, whether the backup's safe set holds the node.
        leaves: for each backup, whether its flow leaves `U` from a node that it holds.
        volumes: the volume that each such node stands for.
        share: the number of nodes that were evaluated, as a share of the grid.
    """

    holds: Array
    leaves: Array
    volumes: Array
    share: float


def _survey(barriers: Barriers, jobs: int, progress: Progress) -> _Survey:
    """Evaluate every backup at the grid's nodes, or at a seeded sample of them if they are many."""
    grid, backups = barriers.problem.grid, len(barriers.problem.backups)
    tests = (
        [] if barriers.problem.timing.ideal else [recovery_of(barriers, j) for j in range(backups)]
    )
    count = min(grid.size, (_MOST_FLOWPIPES if tests else _MOST_FLOWS) // backups, 4_000_000)
    nodes = (
        np.arange(count)
        if count == grid.size
        else np.random.default_rng(0).integers(grid.size, size=count)
    )

    def evaluate(part: Array) -> tuple[Array, Array, Array]:
        points, volumes = grid.nodes(np.column_stack(np.unravel_index(part, grid.shape)))
        values = barriers.values(states := barriers.chart(points), thorough=False)
        holds = values.h_backup >= 0
        leaves = (holds & ~values.admissible).sum(axis=1)
        # Only a flowpipe knows what a delay and a state error cost.
        for held, test in zip(holds, tests):
            held[held] = test(states[held]) == Outcome.RECOVERS
        advance(len(part))
        kept = holds.any(axis=0)
        return holds[:, kept], leaves, volumes[kept]

    with progress.bar("Covering", count, "nodes") as advance:
        parts = np.array_split(nodes, count * backups // 2**18 + 1)
        holds, leaves, volumes = zip(*in_threads(evaluate, parts, jobs))
    share = count / grid.size
    return _Survey(
        np.hstack(holds),
        np.asarray(np.sum(leaves, axis=0) > 0),
        np.concatenate(volumes) / share,
        share,
    )
