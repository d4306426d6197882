"""What `tune` minimises. Each stage costs more than the last, and few designs reach the end.

| The design                           | Its cost                                       |
| ------------------------------------ | ---------------------------------------------- |
| cannot be read                       | 2                                              |
| fails the rough audit                | the share of points at fault, above 0          |
| is no clear gain on the best so far  | minus its volume, but no less than the best's  |
| certifies too small a share          | the same, shrunk by the shortfall              |
| fails the full audit                 | 0                                              |
| passes                               | minus its certified volume                     |

Volumes are shares of the grid's box.
"""

from typing import NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classifier
from safecert.errors import InputError
from safecert.jobs.design.scoring import assess, unmet_checks
from safecert.jobs.design.summaries import Assessment
from safecert.jobs.measure.volumes import flow_mixture, terminal_clouds
from safecert.steering.falsification.screen import fault_share
from safecert.steering.hints import barriers_of, classifier_of
from safecert.study import Study, problem_of

BARRED = ("saturation", "empty_set")  # These warnings rule a design out, as failures do.
_WORTHWHILE = 0.003  # A smaller gain is within the sample's noise, and not worth the full checks.


class Incumbent(NamedTuple):
    """A design that passed every check, and had the largest certified volume so far."""

    volume: float
    setting: dict[str, float]


class Objective:
    """The cost of a design, given its parameters. `incumbents` lists the best, oldest first."""

    def __init__(self, study: Study, jobs: int) -> None:
        self._study, self._jobs, self._grid = study, jobs, problem_of(study).grid
        clouds = terminal_clouds(barriers_of(problem_of(study)))
        self._rough = flow_mixture(self._grid, clouds, 512, terminal=64)
        self._fine = flow_mixture(self._grid, clouds, 2048, terminal=64)
        self.incumbents: list[Incumbent] = []

    def __call__(self, setting: dict[str, float]) -> float:
        try:
            problem = problem_of(self._study.with_parameters(setting))
        except InputError:  # For example, a Riccati equation has no solution.
            return 2.0
        if problem.grid.axes != self._grid.axes:
            raise InputError("these parameters change the grid, so volumes could not be compared")
        classify = classifier_of(problem)
        if faults := fault_share(classify.barriers):
            return faults
        volume = self._volume(classify.barriers)
        best = self.incumbents[-1].volume if self.incumbents else np.inf
        if self.incumbents and volume <= best * (1 + _WORTHWHILE):
            return -min(volume, best)
        assessment, shortfall = self._assess(classify)
        if shortfall:
            return -min(volume, best) * max(0, 0.98 - 5 * shortfall)
        if any(c.result == "fail" or c.name in BARRED for c in unmet_checks(classify, assessment)):
            return 0.0
        volume *= assessment.certified_share or 0.0
        if not self.incumbents or volume > best:
            self.incumbents.append(Incumbent(volume, setting))
        return -volume

    def _volume(self, barriers: Barriers) -> float:
        """Return the share of the grid's box that is inside the safe set, on the rough sample."""
        inside = barriers.values(barriers.chart(self._rough.points), thorough=False).h_agg >= 0
        return float(self._rough.weights[inside].sum() / self._rough.weights.sum())

    def _assess(self, classify: Classifier) -> tuple[Assessment, float]:
        """Return the design's assessment, and by how much its certified share falls short."""
        # The full grid decides in the end, so the sample may use only 80% of the allowed shortfall.
        wanted = 1 - 0.8 * (1 - classify.problem.requirements.certified_share)
        for mixture, tolerance in ((self._rough, 1e-3), (self._fine, 0)):
            assessment = assess(classify, mixture, self._jobs)
            if (shortfall := wanted - (assessment.certified_share or 0.0)) > tolerance:
                return assessment, shortfall
        return assessment, 0.0
