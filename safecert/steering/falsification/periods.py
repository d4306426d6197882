"""Look for a state of `K` from which one held period goes wrong, by flying it."""

import numpy as np

from safecert.simulation.held_plant import HeldPlant
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.switching import Switching
from safecert.steering.search import descend
from safecert.study import limits
from safecert.support.arrays import Array
from safecert.support.locks import once
from safecert.support.wording import rounded_down

_STILL = 1e-8  # of what a period moves a face. Less is rounding in the study's constants
_ROUNDING = 1e-13  # of a face's usual size
_BRIEFEST = 1e-5  # of the time scale. What a shorter period does wrong is lost in rounding
_BACK_OFF = 0.98  # the search comes at the longest period from the failing side
_ATTEMPTS = 8


class Periods:
    def __init__(self, site: Inspection) -> None:
        self._site, problem = site, site.problem
        watched = [*site.faces, *problem.psi]
        self._plant = HeldPlant(problem.plant, watched, site.spread, signs=True)
        self._law = site.barriers.on_grid(site.backup.controller or ())
        self._values = site.barriers.on_grid(watched)
        self._noise = [site.flux(function) for function in watched]
        sizes = np.nanmedian(np.abs(self._values(site.samples)), axis=0)
        self._sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
        signals = site.space.lift and not site.space.lift.uncertainty.constant.all()
        self._switching = Switching(site, watched, self._sizes) if signals else None

    @once
    def time_scale(self) -> float:
        """In which the closed loop usually carries a state across the set."""
        speed = float((self._site.speeds / self._site.spread).max())
        return 1 / speed if 1e-100 < speed < 1e100 else 1.0

    def _slack(self, points: Array, period: float) -> tuple[Array, Array]:
        """By face and constraint, in its own usual size: the most that it can be said to keep, and
        what it has at the start.
        """
        states, inputs = self._site.barriers.chart(points), self._law(points)
        flown = self._plant(states, inputs, period)
        faces, start = len(self._site.faces), self._values(points)
        kept = np.c_[flown.last[:, :faces], flown.least[:, faces:]]
        kept = np.where(np.isfinite(flown.end).all(axis=1, keepdims=True), kept, flown.least)
        doubt = np.where(flown.least == flown.rival, 0, np.abs(flown.least - flown.rival))
        if len(rough := flown.unsettled):  # the search would find where they agree by chance
            doubt[rough] += np.nan_to_num(np.abs(flown.last - start)[rough], posinf=0) / 4096
            doubt[rough[self._plant.too_stiff(states[rough], inputs[rough], period)]] = np.inf
        allowance = 4 * doubt + _STILL * np.abs(flown.last - start) + _ROUNDING * np.abs(start)
        slack = (kept + np.nan_to_num(allowance, posinf=0)) / self._sizes + _ROUNDING
        return np.where(np.isnan(slack) | ~(doubt < np.inf), np.inf, slack), start / self._sizes

    def faulty(self, period: float, points: Array) -> Array:
        site = self._site
        found = site.holds(points) & site.resolved(points)
        slack = self._slack(points[found], period)[0]
        for k in np.flatnonzero((slack < 0).any(axis=0)):
            noise = np.nan_to_num(self._noise[k].rounding(points[found]), posinf=0)
            slack[:, k] += 64 * noise / self._sizes[k]
        faults = (slack < 0).any(axis=1)
        if self._switching and not faults.any():
            faults = self._switching.faulty(points[found], period)
        found[found] = faults
        return np.asarray(found)

    def sinks(self, period: float, points: Array) -> Array:
        """Whether a state would be a counterexample, were the set's boundary moved to it."""
        faces = len(self._site.faces)
        kept, start = (part * self._sizes for part in self._slack(points, period))
        lower = kept[:, :faces].min(axis=1) < start[:, :faces].min(axis=1)
        return np.asarray(self._site.allowed(points) & (lower | (kept[:, faces:] < 0).any(axis=1)))

    def search(self, period: float, where: Inspection) -> Array | None:
        """A counterexample near the samples of `where`, if one is found."""
        site, starts = self._site, where.rim

        def score(points: Array) -> Array:
            scores, holds = np.full(len(points), np.inf), site.holds(points)
            slack, start = self._slack(points[holds], period)
            # A constraint's least value may be its first, which says nothing of the period.
            scores[holds] = np.where(slack < start, slack, slack + 1e-3).min(axis=1)
            return scores

        def switched(points: Array) -> Array:
            assert self._switching
            return np.where(site.holds(points), self._switching.least(points, period), np.inf)

        for own in (score, switched)[: bool(len(starts)) * (1 + bool(self._switching))]:
            point = descend(own, starts, site.samples, site.rng, where.box.clip)[0]
            if self.faulty(period, point[None])[0]:
                return point
        return None

    def describe(self, point: Array, period: float) -> tuple[str, Array]:
        """What goes wrong, and the point with the value of any uncertainty that starts it."""
        site, slack, cause = self._site, self._slack(point[None], period)[0][0], ""
        if self._switching and site.space.lift and not (slack < 0).any():
            (slack,), (first,) = self._switching.slack(point[None], period)
            point = site.space.raised(
                site.space.lowered(point), site.space.lift.uncertainty.named(first)
            )
            cause = " under signals that start from this value, and change within the period"
        worst = int(slack.argmin()) - len(site.faces)
        if worst < 0:
            return f"leaves the set{cause}", point
        return f"breaks '{site.problem.constraints[worst].name}'{cause}", point

    def longest(self, high: float, faults: Array | None = None) -> float | None:
        """By samples, up to `high`: the period below the first that fails. None if none holds."""
        site = self._site
        points = site.rim if faults is None else faults
        lowest = max(
            site.backup.horizon / limits.PERIODS, min(high / 4, _BRIEFEST * self.time_scale)
        )
        for _ in range(_ATTEMPTS):
            if (high := self._below_faults(points, lowest, high)) < lowest:
                return None
            if (found := self.search(high, site)) is None:
                return high
            points = found[None]
        return None

    def _below_faults(self, points: Array, lowest: float, high: float) -> float:
        low = lowest
        # Upward, since a long period may happen to end well where a shorter one does not.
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
