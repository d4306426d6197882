"""Why nodes are fragile, and remedies that have been tried on them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classifier
from safecert.core.flowpipe.outcomes import FAULTS, Outcome
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.core.model.timing import Timing
from safecert.jobs.query.reasons import CAUSES
from safecert.steering.hints import barriers_of
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Tally
from safecert.study import limits
from safecert.study.sections.periods import unfit
from safecert.support.arrays import Array
from safecert.support.wording import count_of, percent, rounded_down, rounded_up

_MOST_NODES = 16_384  # that a remedy is tried on: of the fragile ones, and again of the others
_MOST_HELD = 2048
_FACTORS = (2, 3, *(2**power for power in range(2, 17)))


def fragility(store: MapStore, classify: Classifier, tally: Tally) -> dict[str, Any]:
    """The summary's entry."""
    causes = {Outcome(code): count for (code,), count in tally.under("fragile").items()}
    dips, faulty = causes.get(Outcome.BREAKS, 0), any(fault in causes for fault in FAULTS)
    count = sum(causes.values())
    return {
        "between_samples": dips,
        "extra_clearance": rounded_up(tally.peaks["clearance"][0] or 1e-12) if dips else None,
        "steps_factor": _steps_factor(store, classify, count) if faulty else None,
        "shorter_period": _shorter(store, classify, count) if Outcome.PERIOD in causes else None,
        "causes": {outcome.name.lower(): count for outcome, count in causes.items()},
    }


def share_to_ask(share: float) -> float:
    """A short `certified_share` that a run with this share meets."""
    return math.floor(share * 1e4) / 1e4


def message_and_advice(problem: Problem, facts: dict[str, Any], share: float) -> tuple[str, str]:
    """`share` is that of the inside nodes which are certified."""
    causes = {Outcome[name.upper()]: count for name, count in facts["causes"].items()}
    nodes = count_of(sum(causes.values()), "node")
    parts = [
        f"from {f'{n:,}' if len(causes) > 1 else 'each'}, the flow {CAUSES[cause]}"
        for cause, n in causes.items()
    ]
    message = f"recovery is not confirmed at {nodes}: {'; '.join(parts)}"
    faulty, advice = sum(causes.get(fault, 0) for fault in FAULTS), []
    if factor := facts["steps_factor"]:
        steps = "/".join(map(str, sorted({b.steps * factor for b in problem.backups} - {0})))
        those = "them" if faulty == sum(causes.values()) else f"the {faulty:,} that fail"
        advice.append(f"Use steps = {steps} to remove {those}.")
    if clearance := facts["extra_clearance"]:
        advice.append(
            f"A further clearance of {clearance:g} on every constraint removes the "
            f"{facts['between_samples']:,} that break one."
        )
    if shorter := facts["shorter_period"]:
        advice.append(
            f"With [flight] period = {shorter['period']:g}, {percent(shorter['share'])} of those "
            "that the period excludes are certified."
        )
    if Outcome.NO_CONTROLLER in causes:
        advice.append("Give the sets controllers, or drop [flight] to certify in continuous time.")
    if Outcome.UNCERTAIN in causes:
        advice.append("The enclosure is tighter under a smoother controller, or smaller bounds.")
    if Outcome.TOO_LONG in causes:
        advice.append("A smoother or slower closed loop needs fewer steps.")
    if share >= problem.requirements.certified_share:
        advice.append("They are left out, which the study's certified_share allows.")
    elif faulty < sum(causes.values()) or not factor:
        allowed = share_to_ask(share)
        advice.append(f"With [requirements] certified_share = {allowed:g} they may stay excluded.")
    return message, " ".join(advice)


def _shorter(store: MapStore, classify: Classifier, count: int) -> dict[str, float] | None:
    """A shorter period, and the share that it certifies of the nodes that this one excludes."""
    problem, barriers = classify.problem, classify.barriers
    states = barriers.chart(np.vstack(list(_fragile_points(store, count))))
    states = states[:: math.ceil(len(states) / _MOST_HELD)]
    states = states[classify.confirm(states, barriers.values(states)) == Outcome.PERIOD]
    period = rounded_down((problem.period or 0) / 4, 2)
    if not len(states) or unfit(period, problem.backups):
        return None
    found = classify.confirm.timed(Timing(period))(states, barriers.values(states))
    share = float((found == Outcome.RECOVERS).mean())
    return {"period": period, "share": math.floor(100 * share) / 100} if share >= 0.01 else None


def _steps_factor(store: MapStore, classify: Classifier, count: int) -> int | None:
    """The least factor on every backup's steps at which no flow that fails counts as inside."""
    problem, grid = classify.problem, classify.problem.grid
    fragile = classify.barriers.chart(np.vstack(list(_fragile_points(store, count))))
    fragile = fragile[_fail(classify, classify.barriers, fragile)]
    nodes = np.random.default_rng(0).choice(grid.size, min(grid.size, _MOST_NODES), replace=False)
    others = classify.barriers.chart(
        grid.nodes(np.column_stack(np.unravel_index(nodes, grid.shape)))[0]
    )
    # More steps can bring in nodes that were outside, and those may fail too.
    values = classify.barriers.values(others)
    others = others[(values.constraint >= 0) & (values.h_agg < 0)]
    stubborn = fragile[:0]
    for factor in _FACTORS:
        finer = problem.refined(factor, clearance=True)
        if (
            max(b.steps for b in finer.backups) > limits.STEPS
            or sum(finer.row_counts) > limits.ROWS
        ):
            break
        barriers = barriers_of(finer)
        for states in (stubborn[:64], fragile, others):  # the likeliest to remain go first
            if len(stubborn := states[_fail(classify, barriers, states)]):
                break
        else:
            return factor
    return None


def _fail(classify: Classifier, barriers: Barriers, states: Array) -> Array:
    """The indices of the states that are inside by `barriers`, though their flows fail."""
    values = barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    return np.asarray(inside[np.isin(classify.confirm(states[inside], values.at(inside)), FAULTS)])


def _fragile_points(store: MapStore, count: int) -> Iterator[Array]:
    """All of the `count` fragile nodes, or an even share of them."""
    stride, seen = math.ceil(count / _MOST_NODES), 0
    for block in store.chunking:
        found = np.flatnonzero(store.read("status", block) == Status.FRAGILE)
        if len(chosen := found[-seen % stride :: stride]):
            yield store.problem.grid.points(block)[chosen]
        seen += len(found)
