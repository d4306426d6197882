"""The volume that the uncertainty costs, in all and name by name."""

from typing import Any

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.values import kth_largest
from safecert.core.model.uncertainty import Uncertainty
from safecert.jobs.measure.volumes import Sampling
from safecert.steering.hints import barriers_of
from safecert.support.arrays import Array
from safecert.support.threads import in_threads


def costs(barriers: Barriers, sampling: Sampling, jobs: int) -> dict[str, Any]:
    """Each name's cost `alone`, and what would be `regained` if it were known exactly.

    Less uncertainty can change only the points that all of it loses, so no other is flown again.
    """
    problem, volume = barriers.problem, sampling.mixture.volume
    whole = problem.plant.uncertainty
    assert whole
    lost = (sampling.h_nominal >= 0) & (kth_largest(sampling.h_backup, barriers.choose) < 0)
    states = barriers.chart(sampling.mixture.points[lost])

    def lost_to(uncertainty: Uncertainty) -> Array:
        found, other = lost.copy(), barriers_of(problem.against(uncertainty))
        parts = np.array_split(states, len(states) // 4096 + 1)
        values = in_threads(lambda part: other.values(part, thorough=False).h_agg, parts, jobs)
        found[lost] = np.concatenate(list(values)) < 0
        return found

    names, by_name = [unknown.name for unknown in whole.unknowns], {}
    for name in names:
        alone, regained = lost, lost
        if len(names) > 1:
            alone = lost_to(whole.scaled(0, [other for other in names if other != name]))
            regained = lost & ~lost_to(whole.scaled(0, [name]))
        by_name[name] = {"alone": volume(alone), "regained": volume(regained)}
    ranked = max(names, key=lambda name: [part.value for part in by_name[name].values()])
    return {
        "nominal_volume": volume(sampling.h_nominal >= 0),
        "lost_volume": volume(lost),
        "costs": by_name,
        "costliest": ranked if lost.any() else None,
    }
