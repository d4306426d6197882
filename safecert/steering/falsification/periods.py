"""Looks for a state of `K` from which one held period goes wrong, by simulating it."""

from dataclasses import dataclass

import numpy as np

from safecert.core.compiler.scan import Scan, compiled
from safecert.core.graph import minimum, parameter, substitute, variables
from safecert.core.graph.integration import runge_kutta
from safecert.simulation.held_plant import MOST_STEPS, HeldPlant
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.switching import MOST_SLOTS, Switching
from safecert.steering.search import descend
from safecert.study import limits
from safecert.support.arrays import Array
from safecert.support.locks import once
from safecert.support.wording import rounded_down

# A fault below this share of what a period moves a function is rounding in the study's numbers.
_NEGLIGIBLE = 1e-8
_ROUNDING = 1e-13  # This share of a function's usual size is put down to rounding.
_BRIEFEST = 1e-5  # What a period below this share of the time scale does wrong is lost in rounding.
_BACK_OFF = 0.98  # The search comes at the longest period from the failing side, so it backs off.
_ATTEMPTS = 8
_CONVERGED = 0.01  # Two integrations must end within this share of the set's size.


@dataclass(frozen=True)
class PeriodFault:
    """How one held period goes wrong.

    Attributes:
        point: where it starts, with the first value of any uncertainty.
        constraint: the name of the state constraint that it breaks, or None if it leaves the set.
        switching: whether it goes wrong only under signals that change within the period.
    """

    point: Array
    constraint: str | None
    switching: bool


class Periods:
    """The searches over held periods, for one backup that has a controller.

    Attributes:
        unconverged: for each period at which the search near the grid could not integrate a flight,
            the point that it starts from. Such a search is no evidence for the premise.
    """

    def __init__(self, inspection: Inspection) -> None:
        self._inspection, problem = inspection, inspection.problem
        watched = [*inspection.set_barriers, *problem.psi]
        self._plant = HeldPlant(problem.plant, watched, inspection.spread, signs=True)
        self._values = inspection.barriers.on_grid(watched)
        self._noise = [inspection.flux(function) for function in watched]
        sizes = np.nanmedian(np.abs(self._values(inspection.samples)), axis=0)
        self._sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
        self._watched = watched
        lift = inspection.space.lift
        signals = lift and not lift.uncertainty.constant.all()
        self.unconverged: dict[float, Array] = {}
        self._switching = None
        if signals:
            slots = min(self._steps(inspection.space.problem.period or 0), MOST_SLOTS)
            self._switching = Switching(inspection, watched, self._sizes, slots, self._law)

    @once
    def _harm(self) -> Scan:
        """The least watched value after a rough period, negated. It takes the period last."""
        plant, (period,) = self._inspection.problem.plant, variables("the period", 1)
        after = dict(zip(plant.x, runge_kutta(plant.dynamics, plant.x, period)))
        values = zip(substitute(self._watched, after), self._sizes)
        harm = -minimum(value / parameter(size) for value, size in values)
        return compiled([harm], [*plant.x, *plant.u, period])

    def _law(self, points: Array, period: float) -> Array:
        """Return the controller's input, under the error that does most harm within a period."""

        def harm(states: Array, inputs: Array) -> Array:
            return self._harm(np.c_[states, inputs, np.full(len(states), period)])[:, 0]

        return self._inspection.worst_input(points, harm)

    def _steps(self, period: float) -> int:
        """Return how many steps a period needs from nine in ten of the set's samples."""
        points = self._inspection.samples[:256]
        states, inputs = self._inspection.barriers.chart(points), self._law(points, period)
        return int(min(np.quantile(self._plant.fewest_steps(states, inputs, period), 0.9), 1e9))

    def within_reach(self, period: float, most: int = MOST_STEPS // 2) -> float:
        """Return this period, or a shorter one if its flights would need more than `most` steps."""
        most = self._switching.slots if self._switching else most
        while (steps := self._steps(period)) > most:
            period = rounded_down(period * most / steps, 2)
        return period

    @once
    def time_scale(self) -> float:
        """The time in which the closed loop usually carries a state across the set."""
        speed = float((self._inspection.speeds / self._inspection.spread).max())
        return 1 / speed if 1e-100 < speed < 1e100 else 1.0

    def _slack(self, points: Array, period: float) -> tuple[Array, Array]:
        """Return each function's slack over a period, and its value at the start.

        The columns are the set's barriers and then the state constraints, each in its usual size. A
        barrier counts at the period's end, and a constraint throughout. The simulation's error
        estimate is added, so a negative slack is a counterexample. A flight that has not converged
        has the slack NaN, unless it breaks a condition before it escapes to infinity.
        """
        states, inputs = self._inspection.barriers.chart(points), self._law(points, period)
        flown = self._plant(states, inputs, period)
        count, start = len(self._inspection.set_barriers), self._values(points)
        kept = np.c_[flown.last[:, :count], flown.least[:, count:]]
        kept = np.where(np.isfinite(flown.end).all(axis=1, keepdims=True), kept, flown.least)
        error = np.where(
            flown.least == flown.coarse_least, 0, np.abs(flown.least - flown.coarse_least)
        )
        # Where the simulation has not converged, the search would find two that agree by chance.
        rough = flown.unsettled
        error[rough] += np.nan_to_num(np.abs(flown.last - start)[rough], posinf=0) / 4096
        allowance = 4 * error + _NEGLIGIBLE * np.abs(flown.last - start) + _ROUNDING * np.abs(start)
        slack = (kept + np.nan_to_num(allowance, posinf=0)) / self._sizes + _ROUNDING
        slack[np.isnan(slack) | ~(error < np.inf)] = np.inf
        gap = np.abs(flown.end - flown.coarse_end) / (self._inspection.spread + np.abs(states))
        apart = np.flatnonzero(~(gap <= _CONVERGED).all(axis=1))
        too_stiff = self._plant.fewest_steps(states[apart], inputs[apart], period) > MOST_STEPS
        slack[apart[too_stiff | ~(slack[apart] < 0).any(axis=1)]] = np.nan
        return slack, start / self._sizes

    def faulty(self, period: float, points: Array) -> Array:
        """Return whether each point is a confirmed counterexample."""
        inspection = self._inspection
        found = inspection.holds(points) & inspection.resolved(points)
        slack = self._slack(points[found], period)[0]
        for k in np.flatnonzero((slack < 0).any(axis=0)):
            noise = np.nan_to_num(self._noise[k].rounding(points[found]), posinf=0)
            slack[:, k] += 64 * noise / self._sizes[k]
        faults = (slack < 0).any(axis=1)
        if self._switching and not faults.any():
            faults = self._switching.faulty(points[found], period)
        found[found] = faults
        return np.asarray(found)

    def loses_level(self, period: float, points: Array) -> Array:
        """Return whether each point would be a counterexample if it were on the set's boundary."""
        count = len(self._inspection.set_barriers)
        kept, start = (part * self._sizes for part in self._slack(points, period))
        lower = kept[:, :count].min(axis=1) < start[:, :count].min(axis=1)
        return np.asarray(
            self._inspection.allowed(points) & (lower | (kept[:, count:] < 0).any(axis=1))
        )

    def search(self, period: float, where: Inspection) -> Array | None:
        """Return a counterexample near the samples of `where`, or None if none is found."""
        inspection, starts = self._inspection, where.boundary_samples

        def score(points: Array) -> Array:
            scores, holds = np.full(len(points), np.inf), inspection.holds(points)
            slack, start = self._slack(points[holds], period)
            # A constraint's least value may be its first, which says nothing of the period.
            scores[holds] = np.where(slack < start, slack, slack + 1e-3).min(axis=1)
            if where is inspection and np.isnan(scores).any():
                self.unconverged.setdefault(period, points[np.isnan(scores)][0])
            return np.fmin(scores, np.inf)

        def switched(points: Array) -> Array:
            assert self._switching
            return np.where(inspection.holds(points), self._switching.least(points, period), np.inf)

        if not len(starts):
            return None
        objectives = [score]
        if self._switching and self._steps(period) > self._switching.slots:
            self.unconverged.setdefault(period, starts[0])
        elif self._switching:
            objectives.append(switched)
        for objective in objectives:
            clip = where.box.clip
            point = descend(objective, starts, inspection.samples, inspection.rng, clip)[0]
            if self.faulty(period, point[None])[0]:
                return point
        return None

    def diagnose(self, point: Array, period: float) -> PeriodFault:
        """Return what goes wrong in the period that starts from a counterexample."""
        space, switching = self._inspection.space, False
        slack = self._slack(point[None], period)[0][0]
        if self._switching and space.lift and not (slack < 0).any():
            (slack,), (first,) = self._switching.slack(point[None], period)
            point = space.lifted(space.unlifted(point), space.lift.uncertainty.named(first))
            switching = True
        worst = int(slack.argmin()) - len(self._inspection.set_barriers)
        constraint = space.problem.constraints[worst].name if worst >= 0 else None
        return PeriodFault(point, constraint, switching)

    def longest(self, high: float, faults: Array | None = None) -> float | None:
        """Return a period up to `high` that lies just below the first that fails, by samples.

        The search starts from the points `faults`, if they are given. None means that no period
        passes.
        """
        inspection, high = self._inspection, self.within_reach(high)
        points = inspection.boundary_samples if faults is None else faults
        lowest = max(
            inspection.backup.horizon / limits.PERIODS, min(high / 4, _BRIEFEST * self.time_scale)
        )
        for _ in range(_ATTEMPTS):
            if (high := self._below_faults(points, lowest, high)) < lowest:
                return None
            if (found := self.search(high, inspection)) is not None:
                points = found[None]
            elif high in self.unconverged:
                high = rounded_down(high / 4, 2)
            else:
                return high
        return None

    def _below_faults(self, points: Array, lowest: float, high: float) -> float:
        """Return a period just below the shortest that fails at these points, or 0 if all fail."""
        low = lowest
        # The search goes upward, since a long period may end well where a shorter one does not.
        while not self.faulty(tried := min(4 * low, high), points).any():
            if (low := tried) == high:
                return high
        if low == lowest and self.faulty(low, points).any():
            return 0.0
        points = points[self.faulty(high := tried, points)]
        for _ in range(9):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if self.faulty(middle, points).any() else (middle, high)
        return rounded_down(low * _BACK_OFF, 2)
