"""A backup's values and rows on an uncertain plant: each under the worst disturbance found."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.columns import LG, VALUE
from safecert.core.barrier.flows import RowScan
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ONE, ZERO, Node, derivative, substitute, variables
from safecert.core.graph.integration import if_finite
from safecert.core.model.backup import Backup
from safecert.core.model.plant import STATE
from safecert.core.model.problem import H, Problem
from safecert.core.sets.affine import dot
from safecert.steering.adversary import Adversary, Vector
from safecert.support.arrays import Array
from safecert.support.locks import once

_ROUNDS = 2


class Worst(NamedTuple):
    """Over states."""

    least: Array  # of all rows
    path: Array  # of those before the terminal ones
    admissible: Array


class RobustFlow:
    """For one backup with a flow. Threads may share it. `single` serves one state at a time."""

    def __init__(self, problem: Problem, backup: Backup, single: bool = False) -> None:
        self._problem, self._backup, self._single = problem, backup, single
        self._search = Adversary(problem, backup)
        self._jobs, self._goals = self._search.jobs(thorough=True)
        self._along, first = len(problem.constraints), len(self._search.along)
        ends = range(first, len(self._search.goals))
        self._end_jobs = [np.flatnonzero(self._goals == goal) for goal in ends]
        # In columns: of one row with its variants, of those along the flow, and of the set's.
        self._row = row = problem.variants * (LG + len(problem.plant.u))
        self._along_flow, self._ends = backup.steps * self._along * row, len(ends) * row

    def _scan(self, rounds: int, *more: Stage) -> Scan:
        search = self._search
        return Scan(*search.stages(rounds), *more, tape=search.tape, single=self._single)

    @once
    def _values(self) -> Scan:
        return self._scan(_ROUNDS, self._search.then(outputs=[self._search.best]))

    @once
    def _glance(self) -> Scan:
        return self._scan(1, self._search.then(outputs=[self._search.best]))

    def _run(self, scan: Scan, states: Array, jobs: Array) -> Array:
        """With shape `(states, jobs, outputs)`."""
        table = np.empty((len(states), len(jobs), states.shape[1] + jobs.shape[1]))
        table[..., : states.shape[1]], table[..., states.shape[1] :] = states[:, None], jobs
        return scan(table.reshape(-1, table.shape[2])).reshape(len(states), len(jobs), scan.outputs)

    def glance(self, states: Array) -> Array:
        """The least row, by one short search."""
        return self._run(self._glance, states, self._search.jobs(thorough=False)[0])[:, 0, 0]

    def __call__(self, states: Array) -> Worst:
        return self._worst(self._run(self._values, states, self._jobs)[..., 0])

    def _worst(self, best: Array) -> Worst:
        path = best[:, : self._along].min(axis=1, initial=np.inf)
        room = best[:, self._along : len(self._search.along)].min(axis=1, initial=0)
        ends = best[:, len(self._search.along) :].min(axis=1)
        return Worst(np.minimum(path, ends), path, room >= 0)

    @once
    def _disturbance(self) -> Scan:
        search, w = self._search, self._problem.plant.uncertainty.w  # type: ignore[union-attr]
        replay = Stage(search.steady, outputs=search.replayed(w), repeats=self._backup.steps)
        return self._scan(2 * _ROUNDS, search.then(search.steady, [search.best]), replay)

    def disturbance(self, states: Array) -> tuple[Array, Array]:
        """Each state's least goal, by a longer search, and the value at each step that gives it."""
        found = self._run(self._disturbance, states, self._jobs)
        found = found[np.arange(len(states)), found[..., 0].argmin(axis=1)]
        return found[:, 0], found[:, 1:].reshape(len(states), self._backup.steps, -1)

    @once
    def _rows(self) -> Scan:
        """Each job's own goal at every step, and at the end."""
        search, x, backup = self._search, self._problem.plant.x, self._backup
        seeds = _seeds(self._problem)
        tangents = [
            variables("the flow", len(x)) if set(seed) != {ZERO} else seed for seed in seeds
        ]
        directions = [dict(zip(x, tangent)) for tangent in tangents]
        entries = [entry for tangent in tangents for entry in tangent]
        carried = [*x, *(entry for entry in entries if entry is not ZERO), *search.steady]
        after = search.replayed(search.after)
        moved = [derivative(after, direction) for direction in directions]

        def columns(goals: slice, alphas: Vector, values: Vector) -> list[Node]:
            parts = zip(values, alphas, *(derivative(values, d) for d in directions))
            nodes = [[c, *substitute([alpha], {H: c}), *slopes] for c, alpha, *slopes in parts]
            return search.lowest(goals, nodes)[1:] if nodes else []

        def with_rates(own: Vector) -> list[Node]:
            return _columns(self._problem, own, search.start) if own else []

        alphas = [c.alpha for c in self._problem.constraints]
        along = columns(slice(self._along), alphas, search.along[: self._along])
        later = dict(zip([*x, *entries], [*after, *chain(*moved)]))
        ends = [if_finite(x, component) for component in backup.components]
        ends = columns(slice(len(search.along), None), [backup.alpha] * len(ends), ends)
        begun = substitute(chain(*seeds), dict(zip(x, search.start)))
        first = dict(zip([*x, *entries], [*search.start, *begun]))
        return self._scan(
            _ROUNDS,
            search.then([first.get(v, v) for v in carried], [search.best]),
            Stage(
                carried,
                [later.get(v, v) for v in carried],
                with_rates(substitute(along, later)),
                repeats=backup.steps,
                fused=True,
            ),
            Stage(carried, outputs=with_rates(ends)),
        )

    def rows(self, states: Array, out: Array | None = None) -> Array:
        """As a row scan gives them. If `single`, a flow that can leave `U` ends in rows of -inf."""
        out = np.empty((len(states), self._along_flow + self._ends)) if out is None else out
        admissible = self.fill(states, out).admissible
        if self._single:
            out[~admissible, self._along_flow + VALUE :: LG + len(self._problem.plant.u)] = -np.inf
        return out

    def fill(self, states: Array, out: Array) -> Worst:
        """Write the rows, and give the values too."""
        count, row, along, steps = len(states), self._row, self._along_flow, self._backup.steps
        found = self._run(self._rows, states, self._jobs)
        # As one item each, rows are copied many times faster.
        whole = np.dtype((np.void, 8 * row))
        own, rows = found[..., 1:].view(whole), out.view(whole)
        for i in range(self._along):
            rows[:, i : steps * self._along : self._along] = own[:, i, :-1]
        for i, jobs in enumerate(self._end_jobs):
            worst = jobs[found[:, jobs, 0].argmin(axis=1)]
            rows[:, along // row + i] = own[np.arange(count), worst, -1]
        return self._worst(found[..., 0])


def _seeds(problem: Problem) -> list[list[Node]]:
    """Directions that span every motion: of all the states that nothing pushes together, and then
    of each other state.
    """
    free = [rate.groups <= {STATE} for rate in problem.real_dynamics]
    units = [[ONE if k == i else ZERO for k in range(len(free))] for i in range(len(free))]
    drift = [rate if own else ZERO for rate, own in zip(problem.real_dynamics, free)]
    return [drift, *(unit for unit, own in zip(units, free) if not own)]


def _columns(problem: Problem, own: Vector, state: Vector) -> list[Node]:
    """From a row's value, alpha and rates along the seeds: the columns of each of its variants."""
    assert problem.exposure
    value, alpha, drift, *rates = own
    marks = variables("the rates", len(rates))
    slopes = [dot(marks, column) for column in zip(*_seeds(problem)[1:])]
    known = dict(zip([*problem.plant.x, *marks], [*state, *rates]))
    variants = (substitute(variant, known) for variant in problem.exposure.rates(slopes))
    return [column for lf, *lg in variants for column in (value, alpha, drift + lf, *lg)]


def explicit_rows(problem: Problem, backup: Backup, single: bool = False) -> Scan:
    x, columns = problem.plant.x, []
    for value in (if_finite(x, component) for component in backup.components):
        rates = [derivative([value], dict(zip(x, seed)))[0] for seed in _seeds(problem)]
        columns += _columns(problem, [value, *substitute([backup.alpha], {H: value}), *rates], x)
    return Scan(Stage(x, outputs=columns), single=single)


def robust_rows(problem: Problem, backup: Backup, single: bool = False) -> RowScan:
    if backup.steps:
        return RobustFlow(problem, backup, single).rows
    return explicit_rows(problem, backup, single)
