"""The volume that the uncertainty costs, in all and for each uncertain name."""

from dataclasses import dataclass

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.values import kth_largest
from safecert.core.model.uncertainty import Uncertainty
from safecert.jobs.measure.volumes import Sampling
from safecert.steering.hints import barriers_of
from safecert.support.arrays import Array
from safecert.support.results import Estimate
from safecert.support.threads import in_threads


@dataclass(frozen=True)
class Cost:
    """The volume that one uncertain name costs.

    Attributes:
        alone: the volume that would be lost if this were the only uncertainty.
        regained: the volume that would come back if this name were known exactly.
    """

    alone: Estimate
    regained: Estimate


@dataclass(frozen=True)
class Costs:
    """The volume that the uncertainty takes from the safe set.

    Attributes:
        nominal_volume: the volume of the nominal plant's safe set.
        lost_volume: the part of it that is outside on the uncertain plant.
        costs: the cost of each uncertain name.
        costliest: the name that costs most alone, or None if nothing is lost.
    """

    nominal_volume: Estimate
    lost_volume: Estimate
    costs: dict[str, Cost]
    costliest: str | None


def costs(barriers: Barriers, sampling: Sampling, jobs: int) -> Costs:
    """Return what the uncertainty of this problem costs, as measured on the sample."""
    problem, volume = barriers.problem, sampling.mixture.volume
    whole = problem.plant.uncertainty
    assert whole
    lost = (sampling.h_nominal >= 0) & (kth_largest(sampling.h_backup, barriers.choose) < 0)
    # A part of the uncertainty can lose only points that all of it loses, so no others are tried.
    states = barriers.chart(sampling.mixture.points[lost])

    def lost_to(uncertainty: Uncertainty) -> Array:
        still_lost, reduced = lost.copy(), barriers_of(problem.against(uncertainty))
        parts = np.array_split(states, len(states) // 4096 + 1)
        h_agg = in_threads(lambda part: reduced.values(part, thorough=False).h_agg, parts, jobs)
        still_lost[lost] = np.concatenate(list(h_agg)) < 0
        return still_lost

    names, by_name = [unknown.name for unknown in whole.unknowns], {}
    for name in names:
        alone, regained = lost, lost
        if len(names) > 1:
            alone = lost_to(whole.scaled(0, [other for other in names if other != name]))
            regained = lost & ~lost_to(whole.scaled(0, [name]))
        by_name[name] = Cost(volume(alone), volume(regained))
    costliest = max(names, key=lambda n: (by_name[n].alone.value, by_name[n].regained.value))
    nominal = volume(sampling.h_nominal >= 0)
    return Costs(nominal, volume(lost), by_name, costliest if lost.any() else None)
