"""Explain why nodes are fragile, and try remedies on them before advising any."""

import math
from dataclasses import dataclass

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classifier
from safecert.core.flowpipe.outcomes import FAULTS, Outcome
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.jobs.query.reasons import CAUSES
from safecert.steering.hints import barriers_of
from safecert.storage.checks import Check
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Count, Score, Tally
from safecert.study import limits
from safecert.study.sections.flight import why_unfit
from safecert.support.arrays import Array
from safecert.support.message import Message, Text, joined, time_setting
from safecert.support.results import Json
from safecert.support.wording import count_of, percent, rounded_down, rounded_up

_MOST_NODES = 16_384  # More steps are tried on this many fragile nodes, and as many others.
_MOST_HELD = 2048  # A shorter period is tried on this many nodes.
_STEP_FACTORS = (2, 3, *(2**power for power in range(2, 17)))


@dataclass(frozen=True)
class ShorterPeriod:
    """A `period`, and the `share` that it certifies of the nodes that the study's excludes."""

    period: float
    share: float


@dataclass(frozen=True)
class Fragility:
    """The causes of the fragile nodes, and their remedies. A remedy is None if none was found.

    Attributes:
        between_samples: the number of nodes whose flow breaks a constraint between time samples.
        extra_clearance: a further clearance on every constraint that puts those nodes outside.
        steps_factor: a factor on every backup's steps that puts outside all whose flows fail.
        shorter_period: a period that certifies some of the nodes that the period excludes.
        causes: the number of nodes with each outcome.
    """

    between_samples: int
    extra_clearance: float | None
    steps_factor: int | None
    shorter_period: ShorterPeriod | None
    causes: dict[Outcome, int]

    def stored(self) -> Json:
        """Return the fields as a summary holds them, with each outcome by its name."""
        named = {outcome.name.lower(): count for outcome, count in self.causes.items()}
        return vars(self) | {"causes": named}


def fragility(store: MapStore, classify: Classifier, tally: Tally) -> Fragility:
    """Return the causes of a map's fragile nodes, with the remedies that work on them."""
    causes = {Outcome(code): n for (code,), n in tally.counts_by_index(Count.FRAGILE_BY).items()}
    count, breaking = sum(causes.values()), causes.get(Outcome.BREAKS, 0)
    clearance = factor = shorter = None
    if breaking:
        clearance = rounded_up(tally.peak(Score.CLEARANCE).score or 1e-12)
    if any(fault in causes for fault in FAULTS):
        factor = _steps_factor(classify, _fragile_states(store, classify, count))
    if Outcome.PERIOD in causes:
        shorter = _shorter_period(classify, _fragile_states(store, classify, count))
    return Fragility(breaking, clearance, factor, shorter, causes)


def share_to_ask(share: float) -> float:
    """Return a `certified_share` of four decimal places that a run with this share meets."""
    return math.floor(share * 1e4) / 1e4


def fragile_check(problem: Problem, fragile: Fragility, share: float) -> Check:
    """Return the warning about fragile nodes. `share` is the certified share of inside nodes."""
    causes = fragile.causes
    nodes = count_of(sum(causes.values()), "node")
    clauses = [
        f"from {f'{count:,}' if len(causes) > 1 else 'each'}, the flow {CAUSES[cause]}"
        for cause, count in causes.items()
    ]
    message = f"recovery is not confirmed at {nodes}: {'; '.join(clauses)}"
    return Check("fragile", None, "warn", message, _advice(problem, fragile, share))


def _advice(problem: Problem, fragile: Fragility, share: float) -> Message:
    causes = fragile.causes
    failing = sum(causes.get(fault, 0) for fault in FAULTS)
    all_fail = failing == sum(causes.values())
    advice: list[Text] = []
    if factor := fragile.steps_factor:
        steps = "/".join(map(str, sorted({b.steps * factor for b in problem.backups} - {0})))
        those = "them" if all_fail else f"the {failing:,} that fail"
        advice.append(f"Use steps = {steps} to remove {those}.")
    if clearance := fragile.extra_clearance:
        advice.append(
            f"A further clearance of {clearance:g} on every constraint removes the "
            f"{fragile.between_samples:,} that break one."
        )
    if shorter := fragile.shorter_period:
        advice.append(
            Message(
                "With [flight] {period}, {share} of those that the period excludes are certified.",
                period=time_setting("period", shorter.period),
                share=percent(shorter.share),
            )
        )
    if Outcome.NO_CONTROLLER in causes:
        advice.append("Give the sets controllers, or drop [flight] to certify in continuous time.")
    if Outcome.UNCERTAIN in causes:
        advice.append("The enclosure is tighter under a smoother controller, or smaller bounds.")
    if Outcome.DELAY in causes or Outcome.STATE_ERROR in causes:
        advice.append("A delay and a state error cost the nodes nearest to the set's boundary.")
    if Outcome.TOO_LONG in causes:
        advice.append("A smoother or slower closed loop needs fewer steps.")
    if share >= problem.requirements.certified_share:
        advice.append("They are left out, which the study's certified_share allows.")
    elif not (all_fail and factor):
        allowed = share_to_ask(share)
        advice.append(f"With [requirements] certified_share = {allowed:g} they may stay excluded.")
    return joined(" ", advice)


def _shorter_period(classify: Classifier, fragile: Array) -> ShorterPeriod | None:
    """Try a quarter of the period on fragile states. Return None if it certifies under 1%."""
    problem, barriers = classify.problem, classify.barriers
    states = fragile[:: math.ceil(len(fragile) / _MOST_HELD)]
    states = states[classify.confirm(states, barriers.values(states)) == Outcome.PERIOD]
    period = rounded_down((problem.period or 0) / 4, 2)
    timing = problem.timing.with_period(period)
    if not len(states) or why_unfit(timing, problem.backups):
        return None
    outcomes = classify.confirm.timed(timing)(states, barriers.values(states))
    share = float((outcomes == Outcome.RECOVERS).mean())
    return ShorterPeriod(period, math.floor(100 * share) / 100) if share >= 0.01 else None


def _steps_factor(classify: Classifier, fragile: Array) -> int | None:
    """Return the first factor on the steps at which no tried state is inside with a failing flow.

    The result is None if the limits on a study's size are reached first.
    """
    failing = _failing(classify, classify.barriers, fragile)
    # More steps can bring in nodes that were outside, and their flows may fail too.
    outside = _outside_states(classify.barriers)
    remaining = failing[:0]
    for factor in _STEP_FACTORS:
        finer = classify.problem.refined(factor, clearance=True)
        most_steps = max(backup.steps for backup in finer.backups)
        if most_steps > limits.STEPS or sum(finer.row_counts) > limits.ROWS:
            break
        barriers = barriers_of(finer)
        # The states that defeated the last factor go first, as they are likeliest to do so again.
        for states in (remaining[:64], failing, outside):
            if len(remaining := _failing(classify, barriers, states)):
                break
        else:
            return factor
    return None


def _failing(classify: Classifier, barriers: Barriers, states: Array) -> Array:
    """Return those of the states that are inside by `barriers`, although their flows fail."""
    values = barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    outcomes = classify.confirm(states[inside], values.at(inside))
    return np.asarray(states[inside[np.isin(outcomes, FAULTS)]])


def _outside_states(barriers: Barriers) -> Array:
    """Return the states with the status `OUTSIDE` in a seeded sample of the nodes."""
    grid = barriers.problem.grid
    nodes = np.random.default_rng(0).choice(grid.size, min(grid.size, _MOST_NODES), replace=False)
    states = barriers.chart(grid.nodes(np.column_stack(np.unravel_index(nodes, grid.shape)))[0])
    values = barriers.values(states)
    return np.asarray(states[(values.constraint >= 0) & (values.h_agg < 0)])


def _fragile_states(store: MapStore, classify: Classifier, count: int) -> Array:
    """Return the states of the map's `count` fragile nodes, evenly thinned to `_MOST_NODES`."""
    stride, seen, points = math.ceil(count / _MOST_NODES), 0, []
    for block in store.chunking:
        found = np.flatnonzero(store.read("status", block) == Status.FRAGILE)
        if len(chosen := found[-seen % stride :: stride]):
            points.append(store.problem.grid.points(block)[chosen])
        seen += len(found)
    return classify.barriers.chart(np.vstack(points))
