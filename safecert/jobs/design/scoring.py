"""Judge one design on a seeded sample, which costs far less than its grid."""

import numpy as np

from safecert.core.barrier.classify import Classifier
from safecert.core.model.status import Status
from safecert.jobs.audit.audit import check_premises
from safecert.jobs.certify.findings import required_states
from safecert.jobs.design.summaries import Assessment
from safecert.jobs.measure.mixture import Mixture
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.threads import in_threads


def assess(classify: Classifier, mixture: Mixture, jobs: int) -> Assessment:
    """Return the design's volumes and compatibility on the points of `mixture`."""
    barriers = classify.barriers

    def evaluate(points: Array) -> Array:
        found = classify(barriers.chart(points))
        leaves = ((found.values.h_backup >= 0) & ~found.values.admissible).any(axis=0)
        return np.array([found.status, found.margin, leaves])

    parts = np.array_split(mixture.points, max(jobs, len(mixture.points) // 8192))
    status, margin, leaves = np.hstack(list(in_threads(evaluate, parts, jobs)))
    inside = mixture.volume(status > Status.OUTSIDE)

    def share(code: Status) -> float | None:
        return mixture.weights[status == code].sum() / inside.value if inside.value else None

    return Assessment(
        volume=inside,
        certified_volume=mixture.volume(status == Status.CERTIFIED),
        certified_share=share(Status.CERTIFIED),
        incompatible_share=share(Status.INCOMPATIBLE),
        least_margin=np.fmin.reduce(margin, initial=np.inf),
        leaves_input_bounds=bool(leaves.any()),
    )


def unmet_checks(classify: Classifier, assessment: Assessment) -> list[Check]:
    """Return the checks that a design does not pass, given what `assess` found."""
    checks = [*check_premises(classify.barriers).checks, *required_states(classify)]
    if assessment.leaves_input_bounds:
        checks.append(Check("input_bounds", None, "fail", "a counted flow leaves U"))
    return [check for check in checks if check.result != "pass"]
