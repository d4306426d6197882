"""Is every state near a given one recoverable? Samples may refute that; only tubes prove it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from safecert.core.compiler.scan import compiled
from safecert.core.cover.cells import Cells
from safecert.core.cover.covering import Covering
from safecert.core.cover.provers import Fleet, check_size, permits
from safecert.core.cover.terminal import Terminal
from safecert.core.graph import ONE, if_less, minimum, or_else, variables
from safecert.core.model.grid import AXES, Axis, Grid
from safecert.core.model.problem import Problem
from safecert.core.sets.enclosure import enclose_cell
from safecert.simulation.disturbances import Disturbance
from safecert.steering.cover.attempts import Attempts, Tried
from safecert.steering.cover.rounds import Budget
from safecert.steering.falsification.boxes import Counterexample, Refuter
from safecert.steering.search import project
from safecert.storage.checks import Check
from safecert.storage.outcomes import horizons_of
from safecert.support.arrays import Array
from safecert.support.message import Text
from safecert.support.threads import job_count

_SAMPLES, _MOST_SAMPLES = 256, 2**18  # of each box, and of all, before any tube is flown


@dataclass(frozen=True)
class BoxAnswer:
    result: Literal["proved", "refuted", "undecided"]
    reason: Text
    half_widths: Array
    cells: int  # that were proved
    counterexample: Array | None = None
    disturbance: Disturbance | None = None
    safe_for: float | None = None  # if it is proved, but only with a `horizon_only` backup


def decide_boxes(
    problem: Problem,
    premises: Sequence[Check],
    states: Array,
    within: Array,
    seconds: float = np.inf,
    work: float | None = None,
    jobs: int | None = None,
) -> list[BoxAnswer]:
    """`premises` must speak for all of these boxes. On a chart's surface, only its states count."""
    check_size(problem)
    # First without the backups that claim only a horizon, so that a box gets the longer claim.
    lasting = replace(problem, backups=tuple(b for b in problem.backups if not b.horizon_only))
    mixed = problem.barrier.choose <= len(lasting.backups) < len(problem.backups)
    turns, found = [lasting] * mixed + [problem], dict[int, BoxAnswer]()
    for own in turns:
        if left := [i for i in range(len(states)) if i not in found or found[i].result != "proved"]:
            with np.errstate(all="ignore"):
                boxes = _Boxes(own, premises, states[left], within, job_count(jobs))
                boxes.run(seconds / len(turns), work and work / len(turns))
            found.update(zip(left, boxes.answers()))
    return list(found.values())


class _Boxes:
    def __init__(
        self, problem: Problem, premises: Sequence[Check], states: Array, within: Array, jobs: int
    ) -> None:
        self._problem, self._within, self._ends = (
            problem,
            within,
            (states - within, states + within),
        )
        coordinates = variables(AXES, len(within))
        axes = (Axis(name, -w, w, 1 + (w > 0)) for name, w in zip(problem.plant.states, within))
        grid = Grid(tuple(axes), coordinates, coordinates, ONE, has_chart=False)
        terminals = [Terminal.of(b, premises, problem.grid.has_chart) for b in problem.backups]
        fleet = Fleet(problem.refined(1, clearance=False), permits(terminals), grid, whole=True)
        self._equations = equations = fleet.equations.functions
        surface, scale = (
            compiled(equations, problem.plant.x) if equations else None,
            np.array(fleet.scale),
        )
        settle = surface and (lambda points: project(surface, points, scale, 3)[0])
        # Rounded outward, so that no state that near is left out.
        lower = np.where(within > 0, np.nextafter(self._ends[0], -np.inf), states)
        upper = np.where(within > 0, np.nextafter(self._ends[1], np.inf), states)
        self._attempts = Attempts(fleet, settle=settle)
        self._covering = Covering(self._attempts, Cells.of(lower, upper), jobs)
        self._refuter, self._refuted = Refuter(problem), dict[int, Counterexample]()
        self._usable = len(fleet.backups) >= problem.barrier.choose

    def run(self, seconds: float, work: float | None) -> None:
        (lower, upper), rng = self._ends, np.random.default_rng(0)
        shares = rng.random((np.clip(_MOST_SAMPLES // len(lower), 8, _SAMPLES), lower.shape[1]))
        shares[0], shares[1::2] = 0.5, shares[1::2].round()
        samples = lower[:, None] * (1 - shares) + upper[:, None] * shares
        self._refute(samples.reshape(-1, lower.shape[1]), np.arange(len(lower)).repeat(len(shares)))
        if self._usable and not self._covering.dropped.all():
            self._attempts.prepare()
            self._sift()
            self._covering.run(Budget(seconds, work), self._after_round)

    def _after_round(self, done: list[Tried]) -> None:
        suspects = Cells.joined([tried.suspects for tried in done])
        if len(suspects):
            self._refute(suspects.lower, suspects.root)
        self._covering.resample()
        self._sift()

    def _refute(self, states: Array, boxes: Array) -> None:
        lower, upper = self._ends
        found = self._refuter(np.clip(states, lower[boxes], upper[boxes]), boxes, lower, upper)
        self._refuted = found | self._refuted
        self._covering.dropped[list(found)] = True

    def _sift(self) -> None:
        """Remove the parts that are proved to miss the chart's surface."""
        if self._equations:
            x, rounds = self._problem.plant.x, self._covering.rounds
            corners = variables("the cell", 2 * len(x))
            forms = enclose_cell(x, corners)(self._equations)
            room = or_else(minimum(end for form in forms for end in (-form.low, form.high)), 0)
            meets = compiled([if_less(room, 0, 0, 1)], corners)
            rounds.waiting = rounds.waiting[
                meets(np.c_[rounds.waiting.lower, rounds.waiting.upper])[:, 0] == 1
            ]

    def answers(self) -> list[BoxAnswer]:
        covering, problem = self._covering, self._problem
        enough = "no backup recovers" if problem.barrier.choose == 1 else "too few backups recover"
        robustly = ", whatever the uncertainty does" * bool(problem.uncertainty)
        found, there = [], " on the chart's surface" * bool(self._equations)
        limit = min(horizons_of(problem).values(), default=None)
        parts = zip(covering.proved, covering.dropped, covering.waiting, covering.cells.tolist())
        for i, (proved, dropped, waiting, cells) in enumerate(parts):
            if own := self._refuted.get(i):
                found.append(
                    BoxAnswer("refuted", f"{enough} this state of it", self._within, cells, *own)
                )
                continue
            if proved:
                reason = f"every state of it{there} is recoverable in continuous time{robustly}"
                if limit:
                    reason += f", but only for {limit:g}: it needs a horizon_only backup"
                found.append(BoxAnswer("proved", reason, self._within, cells, safe_for=limit))
                continue
            if not self._usable:
                reason = "a premise fails, and too few backups are left"
            elif dropped:
                reason = (
                    "a part of it could be neither proved nor refuted, however finely it was cut"
                )
            elif waiting:
                reason = "the budget ran out before it was proved or refuted"
            else:
                reason = "no state of it lies on the chart's surface"
            found.append(BoxAnswer("undecided", reason, self._within, cells))
        return found
