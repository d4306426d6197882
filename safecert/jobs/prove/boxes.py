"""Decide whether every state near a given one is recoverable.

Samples may refute that, and only flowpipes can prove it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from safecert.core.compiler.scan import compiled
from safecert.core.cover.boxes import boxes_about
from safecert.core.cover.cover import Cover
from safecert.core.cover.terminal import usable_backups
from safecert.core.model.domain import Domain
from safecert.core.model.problem import Problem
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.prove.premises import check_size, from_checks
from safecert.simulation.disturbances import Disturbance
from safecert.steering.cover.attempts import Attempts, Tried
from safecert.steering.cover.covering import cover_boxes
from safecert.steering.cover.hints import prover_of, state_ranges
from safecert.steering.cover.queue import Queue
from safecert.steering.cover.rounds import Budget
from safecert.steering.falsification.boxes import Counterexample, Refuter
from safecert.steering.search import Field, project
from safecert.storage.checks import Check
from safecert.storage.outcomes import flow_of, horizons_of
from safecert.support.arrays import Array
from safecert.support.message import Message, Text, duration
from safecert.support.results import Json
from safecert.support.threads import job_count

# Before any flowpipe, each box gets up to `_SAMPLES`, and all together about `_MOST_SAMPLES`.
_SAMPLES, _MOST_SAMPLES = 256, 2**18

_UNDECIDED = {
    Reason.PREMISE_FAILS: "a premise fails, and too few backups are left",
    Reason.NO_CONTROLLER: "too few backups have a controller whose input could be held",
    Reason.TOO_FINE: "a part of it could be neither proved nor refuted, however finely it was cut",
    Reason.BUDGET_SPENT: "the budget ran out before it was proved or refuted",
    Reason.EMPTY_SET: "no state of it lies on the chart's surface",
}


@dataclass(frozen=True)
class BoxAnswer:
    """What is known of the box about one state.

    Attributes:
        reason: the verdict in words.
        cells: the number of its parts that were proved.
        safe_for: the time that a proved box is safe for, if it needs a `horizon_only` backup.
    """

    verdict: Verdict[Counterexample | None]
    reason: Text
    half_widths: Array
    cells: int
    safe_for: float | None = None

    @property
    def result(self) -> Literal["proved", "refuted", "undecided"]:
        """The verdict, as the word that users see."""
        return "undecided" if self.verdict.kind == "unknown" else self.verdict.kind

    @property
    def counterexample(self) -> Array | None:
        """A state of a refuted box that too few backups recover."""
        return self.verdict.witness.state if self.verdict.witness else None

    @property
    def disturbance(self) -> Disturbance | None:
        """The disturbance under which a backup fails from the counterexample, if one is needed."""
        return self.verdict.witness.disturbance if self.verdict.witness else None

    def stored(self) -> Json:
        """Return this answer as a summary holds it."""
        keys = "result", "reason", "half_widths", "cells", "counterexample", "disturbance"
        return {key: getattr(self, key) for key in (*keys, "safe_for")}


def decide_boxes(
    problem: Problem,
    premises: Sequence[Check],
    states: Array,
    within: Array,
    seconds: float = np.inf,
    work: float | None = None,
    jobs: int | None = None,
) -> list[BoxAnswer]:
    """Return an answer for the box of half-widths `within` about each state.

    The checks in `premises` must speak for all of these boxes. Where a chart spans a surface, only
    the states on it count. The budget is `seconds`, or else `work`, for all boxes together.
    """
    check_size(problem)
    # The backups that claim only a horizon are left out at first, so a box gets the longer claim.
    lasting = replace(problem, backups=tuple(b for b in problem.backups if not b.horizon_only))
    mixed = problem.barrier.choose <= len(lasting.backups) < len(problem.backups)
    turns, found = [lasting] * mixed + [problem], dict[int, BoxAnswer]()
    for turn in turns:
        if left := [i for i in range(len(states)) if not (i in found and found[i].verdict.proved)]:
            with np.errstate(all="ignore"):
                boxes = _Boxes(turn, premises, states[left], within)
                share = seconds / len(turns), work and work / len(turns)
                found.update(zip(left, boxes.decide(*share, job_count(jobs))))
    return list(found.values())


class _Boxes:
    """One search for proofs and counterexamples, with one set of backups."""

    def __init__(
        self, problem: Problem, premises: Sequence[Check], states: Array, within: Array
    ) -> None:
        self._problem, self._within, grid = problem, within, problem.grid
        # These corners are not rounded outward, since a counterexample must lie within them.
        self._lower, self._upper = states - within, states + within
        self._boxes, domain = boxes_about(problem.plant, states, within)
        audited = Domain(grid, grid.lower, grid.upper)
        terminals = [
            from_checks(b, problem.timing, premises, audited).terminal for b in problem.backups
        ]
        self._premises_hold = all(terminal.usable for terminal in terminals)
        bare = problem.refined(1, clearance=False)
        self._prover = prover_of(bare, usable_backups(terminals), domain, whole=True)
        self._refuter, self._refuted = Refuter(problem), dict[int, Counterexample]()

    def decide(self, seconds: float, work: float | None, jobs: int) -> list[BoxAnswer]:
        prover = self._prover
        queue = self._refute(Queue.of(Cover.of(self._boxes)), *self._samples())
        cover = queue.cover
        if prover.has_enough_backups and not cover.abandoned.all():
            attempts = Attempts(prover, settle=self._onto_surface())
            attempts.prepare()
            queue = queue.after(cover.on_surface(prover))
            cover = cover_boxes(queue, attempts, Budget(seconds, work), jobs, self._after_round)
        rows = enumerate(zip(cover.verdicts(prover), cover.counts.tolist()))
        return [self._answer(i, verdict, cells) for i, (verdict, cells) in rows]

    def _samples(self) -> tuple[Array, Array]:
        """Return states of the boxes, and the box of each: its centre, corners and inner states."""
        count, n = self._lower.shape
        shares = np.random.default_rng(0).random((np.clip(_MOST_SAMPLES // count, 8, _SAMPLES), n))
        shares[0], shares[1::2] = 0.5, shares[1::2].round()
        samples = self._lower[:, None] * (1 - shares) + self._upper[:, None] * shares
        return samples.reshape(-1, n), np.arange(count).repeat(len(shares))

    def _onto_surface(self) -> Field | None:
        """Return what moves states onto the chart's surface, if its equations are known."""
        if not (equations := self._prover.equations.functions):
            return None
        surface = compiled(equations, self._problem.plant.x)
        scale = np.array(state_ranges(self._problem.grid))
        return lambda states: project(surface, states, scale, 3)[0]

    def _after_round(self, queue: Queue, done: list[Tried]) -> Queue:
        if len(boxes := np.concatenate([tried.suspect_boxes for tried in done])):
            queue = self._refute(queue, np.concatenate([tried.suspects for tried in done]), boxes)
        # Sampling every part afresh gives the next round new suspects.
        return queue.unsure().after(queue.cover.without_cells().on_surface(self._prover))

    def _refute(self, queue: Queue, states: Array, boxes: Array) -> Queue:
        """Look for counterexamples among the states, and abandon the boxes that have one."""
        lower, upper = self._lower, self._upper
        found = self._refuter(np.clip(states, lower[boxes], upper[boxes]), boxes, lower, upper)
        self._refuted = found | self._refuted
        return queue.abandoning(np.array(list(found), dtype=int))

    def _answer(self, box: int, verdict: Verdict[None], cells: int) -> BoxAnswer:
        problem = self._problem
        if counterexample := self._refuted.get(box):
            few = "no backup recovers" if problem.barrier.choose == 1 else "too few backups recover"
            refuted = Verdict.refuted_by(counterexample)
            return BoxAnswer(refuted, f"{few} this state of it", self._within, cells)
        if verdict.cause is Reason.PREMISE_FAILS and self._premises_hold:
            verdict = Verdict.unknown(Reason.NO_CONTROLLER)
        if verdict.cause:
            return BoxAnswer(verdict, _UNDECIDED[verdict.cause], self._within, cells)
        there = " on the chart's surface" * bool(self._prover.equations.functions)
        robustly = ", whatever the uncertainty does" * bool(problem.uncertainty)
        reason = f"every state of it{there} is recoverable " + flow_of(problem.timing) + robustly
        if limit := min(horizons_of(problem).values(), default=None):
            reason += Message(
                ", but only for {limit}: it needs a horizon_only backup", limit=duration(limit)
            )
        return BoxAnswer(verdict, reason, self._within, cells, limit)
