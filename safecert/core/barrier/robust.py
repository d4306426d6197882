"""A backup's values and rows on an uncertain plant, under the worst disturbance that is found.

The search for that disturbance is a hint, so these values may be too high. They decide which states
are inside and compatible, but only a flowpipe certifies a state.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.columns import LG
from safecert.core.barrier.disturbed import DisturbanceSearch, DisturbedFlow, Vector
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ONE, ZERO, Node, derivative, substitute, variables
from safecert.core.graph.integration import if_finite
from safecert.core.model.backup import Backup
from safecert.core.model.plant import STATE
from safecert.core.model.problem import H, Problem
from safecert.core.sets.affine import dot
from safecert.support.arrays import Array
from safecert.support.locks import once

_ROUNDS = 2


class Worst(NamedTuple):
    """What a disturbance can lower, for each state.

    `least` is the least of all rows, and `path` the least of those before the terminal ones.
    `admissible` says whether the controller stays in `U`.
    """

    least: Array
    path: Array
    admissible: Array

    def lower(self, states: Array, other: Worst) -> None:
        """Lower the entries of these `states` in place, to those of `other` where they are less."""
        for mine, theirs in zip(self, other):
            mine[states] = np.minimum(mine[states], theirs)


class RobustFlow:
    """The worst-case flow of one backup. Threads may share it.

    With `single`, its kernels are compiled to serve one state at a time.

    Attributes:
        jobs: the settings of each search. The first are for the constraints, in order, and the next
            is for the slack in `U` if the controller can leave it.
        end_jobs: for each entry of the terminal set, the indices of the jobs that lower it.
        tape: the variables that the search keeps for each step.
    """

    def __init__(
        self,
        problem: Problem,
        backup: Backup,
        search: Callable[[DisturbedFlow], DisturbanceSearch],
        single: bool = False,
    ) -> None:
        self._problem, self._backup, self._single = problem, backup, single
        self._flow = DisturbedFlow(problem.loop(backup))
        self._search = search(self._flow)
        self.jobs, targets = self._search.jobs(thorough=True)
        self.tape = self._search.tape
        self._along, first = len(problem.constraints), len(self._flow.along)
        ends = range(first, len(self._flow.objectives))
        self.end_jobs = [np.flatnonzero(targets == end).tolist() for end in ends]
        # These count columns: in one row with its variants, along the flow, and in the set's rows.
        self._row = row = problem.variants * (LG + len(problem.plant.u))
        self._along_flow, self._ends = backup.steps * self._along * row, len(ends) * row

    def _scan(self, rounds: int, *more: Stage) -> Scan:
        search = self._search
        return Scan(*search.stages(rounds), *more, tape=search.tape, single=self._single)

    @once
    def _values(self) -> Scan:
        return self._scan(_ROUNDS, self._search.then(outputs=[self._search.best]))

    @once
    def _quick_least(self) -> Scan:
        return self._scan(1, self._search.then(outputs=[self._search.best]))

    def _run(self, scan: Scan, states: Array, jobs: Array) -> Array:
        """Return each job's outputs from each state, with the shape `(states, jobs, outputs)`."""
        table = np.empty((len(states), len(jobs), states.shape[1] + jobs.shape[1]))
        table[..., : states.shape[1]], table[..., states.shape[1] :] = states[:, None], jobs
        return scan(table.reshape(-1, table.shape[2])).reshape(len(states), len(jobs), scan.outputs)

    def quick_least(self, states: Array) -> Array:
        """Return the least row at each state, by one short search."""
        jobs = self._search.jobs(thorough=False)[0]
        return np.fmax(self._run(self._quick_least, states, jobs)[:, 0, 0], -np.inf)

    def __call__(self, states: Array) -> Worst:
        """Return the worst values at each state, by a search for each objective."""
        return self._worst(self._run(self._values, states, self.jobs)[..., 0])

    def _worst(self, best: Array) -> Worst:
        best = np.fmax(best, -np.inf)
        path = best[:, : self._along].min(axis=1, initial=np.inf)
        slack = best[:, self._along : len(self._flow.along)].min(axis=1, initial=0)
        ends = best[:, len(self._flow.along) :].min(axis=1)
        return Worst(np.minimum(path, ends), path, slack >= 0)

    @once
    def _disturbance(self) -> Scan:
        assert self._problem.uncertainty
        search, w = self._search, self._problem.uncertainty.w
        replay = Stage(search.kept, outputs=search.replayed(w), repeats=self._backup.steps)
        return self._scan(2 * _ROUNDS, search.then(search.kept, [search.best]), replay)

    def disturbance(self, states: Array) -> tuple[Array, Array]:
        """Return each state's least objective by a longer search, and the disturbance by step."""
        found = self._run(self._disturbance, states, self.jobs)
        found = found[np.arange(len(states)), found[..., 0].argmin(axis=1)]
        return found[:, 0], found[:, 1:].reshape(len(states), self._backup.steps, -1)

    @once
    def _rows(self) -> Scan:
        return Scan(*self.row_stages(), tape=self.tape)

    def row_stages(self) -> list[Stage]:
        """Return the stages that search, and then replay the disturbance with tangents.

        They take a state and one of the `jobs`. They give the least value of the job's objective,
        and then its row at every step and at the end.
        """
        search, flow, x, backup = self._search, self._flow, self._problem.plant.x, self._backup
        seeds = _seeds(self._problem)
        tangents = [
            variables("the flow", len(x)) if set(seed) != {ZERO} else seed for seed in seeds
        ]
        directions = [dict(zip(x, tangent)) for tangent in tangents]
        entries = [entry for tangent in tangents for entry in tangent]
        schedule = flow.loop.schedule
        carried = [*x, *(entry for entry in entries if entry is not ZERO), *search.kept]
        carried += schedule.clock
        after = search.replayed(flow.after)
        moved = [derivative(after, direction) for direction in directions]

        def columns(chosen: slice, alphas: Vector, values: Vector) -> list[Node]:
            parts = zip(values, alphas, *(derivative(values, d) for d in directions))
            nodes = [[c, *substitute([alpha], {H: c}), *slopes] for c, alpha, *slopes in parts]
            return flow.lowest(chosen, nodes)[1:] if nodes else []

        def with_rates(row: Vector) -> list[Node]:
            return _columns(self._problem, row, search.start) if row else []

        alphas = [c.alpha for c in self._problem.constraints]
        along = columns(slice(self._along), alphas, flow.along[: self._along])
        moving = [*x, *entries, *schedule.clock]
        later = dict(zip(moving, [*after, *chain(*moved), *schedule.after_step]))
        ends = [if_finite(x, component) for component in backup.components]
        ends = columns(slice(len(flow.along), None), [backup.alpha] * len(ends), ends)
        begun = substitute(chain(*seeds), dict(zip(x, search.start)))
        first = dict(zip(moving, [*search.start, *begun, *schedule.start]))
        return [
            *search.stages(_ROUNDS),
            search.then([first.get(v, v) for v in carried], [search.best]),
            Stage(
                carried,
                [later.get(v, v) for v in carried],
                with_rates(substitute(along, later)),
                repeats=backup.steps,
                fused=True,
            ),
            Stage(carried, outputs=with_rates(ends)),
        ]

    def rows(self, states: Array, out: Array | None = None) -> Array:
        """Return the rows as a `RowScan` does."""
        out = np.empty((len(states), self._along_flow + self._ends)) if out is None else out
        self.fill(states, out)
        return out

    def fill(self, states: Array, out: Array) -> Worst:
        """Write the rows into `out`, and return the worst values."""
        count, row, along, steps = len(states), self._row, self._along_flow, self._backup.steps
        found = self._run(self._rows, states, self.jobs)
        # Rows are copied many times faster when each is viewed as one item.
        whole = np.dtype((np.void, 8 * row))
        computed, rows = found[..., 1:].view(whole), out.view(whole)
        for i in range(self._along):
            rows[:, i : steps * self._along : self._along] = computed[:, i, :-1]
        for i, jobs in enumerate(self.end_jobs):
            worst = np.take(jobs, found[:, jobs, 0].argmin(axis=1))
            rows[:, along // row + i] = computed[np.arange(count), worst, -1]
        return self._worst(found[..., 0])


def _seeds(problem: Problem) -> list[list[Node]]:
    """Return directions that span every motion of the plant.

    The first moves all the states whose rates depend on neither input nor uncertainty. Each other
    state has a unit vector.
    """
    free = [rate.groups <= {STATE} for rate in problem.real_dynamics]
    units = [[ONE if k == i else ZERO for k in range(len(free))] for i in range(len(free))]
    drift = [rate if alone else ZERO for rate, alone in zip(problem.real_dynamics, free)]
    return [drift, *(unit for unit, alone in zip(units, free) if not alone)]


def _columns(problem: Problem, row: Vector, state: Vector) -> list[Node]:
    """Return the columns of each variant of a row, from its value, alpha and seeds' rates."""
    assert problem.exposure
    value, alpha, drift, *rates = row
    marks = variables("the rates", len(rates))
    slopes = [dot(marks, column) for column in zip(*_seeds(problem)[1:])]
    known = dict(zip([*problem.plant.x, *marks], [*state, *rates]))
    variants = (substitute(variant, known) for variant in problem.exposure.rates(slopes))
    return [column for lf, *lg in variants for column in (value, alpha, drift + lf, *lg)]


def explicit_row_stages(problem: Problem, backup: Backup) -> Sequence[Stage]:
    """Return the stage for the rows of an explicit set, whose worst rates need no search."""
    x, columns = problem.plant.x, []
    for value in (if_finite(x, component) for component in backup.components):
        rates = [derivative([value], dict(zip(x, seed)))[0] for seed in _seeds(problem)]
        columns += _columns(problem, [value, *substitute([backup.alpha], {H: value}), *rates], x)
    return [Stage(x, outputs=columns)]
