"""Explain why nodes are incompatible, and what would mend them."""

from dataclasses import dataclass
from typing import Literal

from safecert.core.barrier.classify import Classifier
from safecert.core.model.problem import Row
from safecert.jobs.query.reasons import ZERO_MARGIN
from safecert.storage.checks import Check
from safecert.storage.map.tally import Count, Score, Tally
from safecert.support.arrays import Array
from safecert.support.wording import count_of, rounded_up


@dataclass(frozen=True)
class Incompatibility:
    """The incompatible nodes at which the rows of the same backups conflict.

    Attributes:
        kind: `own` if the rows are all of one backup, and `conflict` if they are of several.
        backups: the names of those backups.
        nodes: the number of such nodes.
        alpha_factor: a factor on alpha that mends all that any factor mends, if there are some.
        beyond_alpha: the number of nodes that no factor mends.
        margin: the least margin among the nodes.
        point: the coordinates of the node with that margin.
        state: its state.
        rows: the rows that conflict there.
    """

    kind: Literal["own", "conflict"]
    backups: list[str]
    nodes: int
    alpha_factor: float | None
    beyond_alpha: int
    margin: float
    point: Array
    state: Array
    rows: list[Row]


def incompatibilities(classify: Classifier, tally: Tally) -> list[Incompatibility]:
    """Return the groups of incompatible nodes, with the largest first."""
    problem, groups = classify.problem, []
    for backups, count in tally.counts_by_index(Count.INCOMPATIBLE_BY).items():
        worst = tally.peak(Score.NEGATED_MARGIN_BY, *backups)
        point = worst.point(problem.grid)
        (conflict,) = classify(classify.barriers.chart(point[None])).conflict
        factor = None
        if tally.has_peak(Score.ALPHA_FACTOR, *backups):
            factor = rounded_up(tally.peak(Score.ALPHA_FACTOR, *backups).score)
        groups.append(
            Incompatibility(
                kind="own" if len(backups) == 1 else "conflict",
                backups=[problem.backups[j].name for j in backups],
                nodes=count,
                alpha_factor=factor,
                beyond_alpha=tally.count(Count.BEYOND_ALPHA, *backups),
                margin=-worst.score,
                point=point,
                state=problem.grid.states(point),
                rows=[problem.row(index) for index in conflict if index >= 0],
            )
        )
    return sorted(groups, key=lambda group: -group.nodes)


def compatibility_check(groups: list[Incompatibility], zero_margins: int) -> Check:
    """Return the warning about these nodes, of which `zero_margins` have a margin of exactly 0."""
    count = sum(group.nodes for group in groups)
    single = sum(group.nodes for group in groups if group.kind == "own")
    message = (
        f"no input meets every active row at {count_of(count, 'node')}: {single:,} through "
        f"one backup's own rows, {count - single:,} through a conflict between backups"
    )
    advice = []
    if factor := max(group.alpha_factor or 0 for group in groups):
        advice.append(f"Multiply every alpha in the study by {factor:g}.")
    if zero_margins:
        nodes = count_of(zero_margins, "node")
        advice.append(f"At {nodes} the margin is exactly 0: {ZERO_MARGIN}.")
    if (beyond := sum(group.beyond_alpha for group in groups)) > zero_margins:
        advice.append(f"No alpha helps at {count_of(beyond, 'node')}: change the backups there.")
    return Check("compatibility", None, "warn", message, " ".join(advice))
