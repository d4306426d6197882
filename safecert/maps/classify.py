"""The status of states: inside or not, compatible or not, and robust to finer steps or not."""

from dataclasses import dataclass

import numpy as np

from safecert.kernels.barriers import Barriers, Values, kth_largest
from safecert.kernels.lp.margins import RowTable, Solution
from safecert.runs.status import Status
from safecert.study import Problem
from safecert.support.arrays import Array
from safecert.support.locks import once

REFINEMENT = 4


@dataclass(frozen=True)
class Classified:
    """Each array's first axis is the states. Only incompatible states have the last two."""

    values: Values
    status: Array
    margin: Array
    witness: Array
    conflict: Array  # the rows that no input meets together, padded with -1
    alpha_factor: Array  # past this factor on alpha the state is compatible; inf if none will do


class Classifier:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.barriers = Barriers(problem)

    @once
    def _finer(self) -> Barriers:
        return Barriers(self.problem.refined(REFINEMENT, clearance=False))

    def __call__(self, states: Array) -> Classified:
        values = self.barriers.values(states)
        count, inputs = len(states), len(self.problem.plant.inputs)
        found = Classified(
            values,
            np.where(values.constraint >= 0, Status.OUTSIDE, Status.UNSAFE).astype(np.int8),
            np.full(count, np.nan),
            np.full((count, inputs), np.nan),
            np.full((count, inputs + 1), -1, dtype=np.int32),
            np.full(count, np.nan),
        )
        inside = np.flatnonzero(values.h_agg >= 0)
        for start in range(0, len(inside), self.barriers.batch):
            nodes = inside[start : start + self.barriers.batch]
            self._solve(self.barriers.active_rows(states[nodes], values.at(nodes)), nodes, found)
        values, margin = values.at(inside), found.margin[inside]
        flyable = (values.admissible & (values.h_backup >= 0)).sum(axis=0) >= self.barriers.choose
        status = np.select(
            [~flyable, np.isnan(margin), margin <= 0],
            [Status.INADMISSIBLE, Status.UNDEFINED, Status.INCOMPATIBLE],
            Status.FRAGILE,
        )
        left = np.flatnonzero(status == Status.FRAGILE)
        robust = self._holds(self._finer, states[inside[left]], values.at(left))
        status[left[robust]] = Status.CERTIFIED
        found.status[inside] = status
        return found

    def _solve(self, rows: RowTable, nodes: Array, found: Classified) -> None:
        solution = rows.solve(self.barriers.region)
        # An inside state always has a row. Finding none is a fault, never a pass.
        found.margin[nodes] = np.where(solution.margin < np.inf, solution.margin, np.nan)
        found.witness[nodes] = solution.witness
        if len(bad := np.flatnonzero(solution.margin <= 0)):
            rows, solution = rows.at(bad), Solution(*(part[bad] for part in solution))
            found.conflict[nodes[bad]] = self._conflict(rows, solution)
            found.alpha_factor[nodes[bad]] = rows.least_gain(self.barriers.region, 1.0)

    def _conflict(self, rows: RowTable, solution: Solution) -> Array:
        """The dual's rows. If one backup fails by itself, the dual of that backup alone."""
        conflict, worst = solution.rows.copy(), np.full(len(solution.rows), np.inf)
        for backup in np.flatnonzero((rows.first >= 0).any(axis=0)):
            alone = rows.only(int(backup)).solve(self.barriers.region)
            blamed = (alone.margin <= 0) & (alone.margin < worst)
            conflict[blamed], worst[blamed] = alone.rows[blamed], alone.margin[blamed]
        return -np.sort(-conflict, axis=1)

    def _holds(self, barriers: Barriers, states: Array, values: Values) -> Array:
        """Whether states within the constraints are inside by admissible flows of `barriers`.

        Each state tries its best backup first, and nearly always needs no other.
        """
        order = np.argsort(-values.h_backup, axis=0, kind="stable")
        votes = np.zeros(len(states), dtype=int)
        nodes = np.arange(len(states))
        for choices in order:
            for backup in np.unique(choices[nodes]):
                chosen = nodes[choices[nodes] == backup]
                least, _, _, admissible = barriers.flow(int(backup), states[chosen])
                votes[chosen] += (least >= 0) & admissible
            nodes = nodes[votes[nodes] < barriers.choose]
            if not len(nodes):
                break
        return votes >= barriers.choose

    def clearance_to_remove(self, states: Array, values: Values) -> Array:
        """For fragile states, the further clearance on every constraint that puts each outside.

        NaN where the finer flows break no constraint, but miss the terminal set or leave `U`.
        """
        holds, choose = values.h_backup >= 0, self.barriers.choose
        dips = (holds & (self._finer.values(states).path < 0)).any(axis=0)
        return np.where(dips, kth_largest(np.where(holds, values.path, -np.inf), choose), np.nan)

    def steps_to_remove(self, states: Array, values: Values) -> int:
        """The least factor on every backup's steps at which none of these states is fragile."""
        for factor, (coarse, fine) in self._trials.items():
            inside = self._holds(coarse, states, values)
            if self._holds(fine, states[inside], values.at(inside)).all():
                return factor
        return REFINEMENT

    @once
    def _trials(self) -> dict[int, tuple[Barriers, Barriers]]:
        return {
            factor: (
                Barriers(self.problem.refined(factor, clearance=True)),
                Barriers(self.problem.refined(factor * REFINEMENT, clearance=False)),
            )
            for factor in range(2, REFINEMENT)
        }
