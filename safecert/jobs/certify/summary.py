"""Gather the certificate from the map, the audit and the volumes."""

from collections.abc import Callable
from typing import Any

from safecert.core.model.status import STATUS_NAMES, Status
from safecert.jobs.certify.certificate import (
    BackupSummary,
    Certificate,
    Enlargement,
    NodeCounts,
    Overlap,
    StudyIdentity,
    UncertaintySummary,
)
from safecert.jobs.certify.connectedness import Connectivity, connectivity_of
from safecert.jobs.certify.findings import MapFindings, required_boxes, required_states
from safecert.jobs.certify.fragility import fragility
from safecert.jobs.certify.incompatibility import incompatibilities
from safecert.jobs.certify.seams import Seam, seam_checks, search_seams
from safecert.jobs.certify.terminal_sets import TerminalSets
from safecert.jobs.measure import volumes
from safecert.jobs.measure.costs import costs
from safecert.jobs.query.divergence import divergence_checks
from safecert.storage.checks import Check, pass_or_fail
from safecert.storage.groups import FORMAT_VERSION, versions
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Count, Score, Tally
from safecert.storage.outcomes import horizons_of, outcomes, robust_basis
from safecert.support.results import Estimate
from safecert.support.threads import in_threads

_BASIS = (
    "The map speaks for its nodes, and not for the states between them. The flow from each "
    "certified node is enclosed, with the integrator's error and rounding bounded. Seams are "
    "sampled. Volumes carry a 99% error bound."
)


def summarise(
    store: MapStore, findings: MapFindings, sets: TerminalSets, audited: list[Check], jobs: int
) -> Certificate:
    """Return the certificate of a finished map.

    `audited` holds the checks of `sets.audit`, as `findings` has amended them.
    """
    classify, tally, problem = findings.classify, findings.tally, findings.problem
    barriers, overlaps = classify.barriers, tally.counts_by_index(Count.OVERLAP)
    pairs = overlaps if problem.plant.inputs else {}  # A seam troubles only a filter.

    def measure() -> tuple[volumes.Sampling, list[Seam], Connectivity, list[Check]]:
        count = volumes.sample_count(barriers)
        mixture = volumes.flow_mixture(problem.grid, sets.clouds, count, findings.extreme_points())
        sampling = volumes.sample_flows(barriers, mixture, jobs)
        seams = search_seams(barriers, sampling, pairs)
        return sampling, seams, *connectivity_of(store, tally, jobs)

    measured, fragile = _in_parallel(measure, lambda: fragility(store, classify, tally), jobs)
    sampling, seams, connectivity, connectivity_checks = measured
    by_method = volumes.method_volumes(barriers, sets.volumes, sampling)
    incompatible = incompatibilities(classify, tally)
    uncertainty = None
    if problem.plant.uncertainty:
        # The tolerance covers only the terminal sets, so it is void if the map refutes a premise.
        refuted_by_map = pass_or_fail(audited) != pass_or_fail(sets.audit.checks)
        uncertainty = UncertaintySummary(
            **vars(costs(barriers, sampling, jobs)),
            nominal_nodes=tally.count(Count.NOMINALLY_INSIDE),
            tolerance=None if refuted_by_map else sets.audit.tolerance,
            basis=robust_basis(problem),
        )
    checks = [
        *audited,
        findings.certified_share(),
        *divergence_checks(barriers),
        *required_states(classify),
        *required_boxes(problem, audited, jobs),
        *findings.exclusions(incompatible, fragile),
        *seam_checks(barriers, seams, len(pairs)),
        *connectivity_checks,
        *findings.edges(),
    ]
    names = problem.backup_names
    return Certificate(
        verdict=pass_or_fail(checks),
        basis=_BASIS,
        # The ledger drops every chunk that other code computed, so this holds for a resumed map.
        node_basis="proved",
        premises=outcomes(checks),
        period=problem.period,
        delay=problem.timing.delay,
        state_error=problem.timing.state_error,
        horizon_only=horizons_of(problem),
        uncertainty=uncertainty,
        study=StudyIdentity(store.study.name, store.study.hash),
        counts={STATUS_NAMES[status]: tally.count(status) for status in Status},
        nodes=_node_counts(findings),
        volumes=by_method,
        enlargement=_enlargement(by_method),
        backups=_backups(findings, sets, sampling),
        overlaps=[Overlap([names[j] for j in pair], nodes) for pair, nodes in overlaps.items()],
        connectivity=connectivity,
        least_margin=_least_margin(tally),
        incompatible=incompatible,
        fragile=fragile,
        seams=seams,
        checks=checks,
        format_version=FORMAT_VERSION,
        versions=versions(),
    )


def _in_parallel[First, Second](
    first: Callable[[], First], second: Callable[[], Second], jobs: int
) -> tuple[First, Second]:
    """Return the results of two calls, which run at the same time if `jobs` allows it."""
    calls: list[Callable[[], Any]] = [first, second]
    first_result, second_result = in_threads(lambda call: call(), calls, jobs)
    return first_result, second_result


def _node_counts(findings: MapFindings) -> NodeCounts:
    total, tally = findings.problem.grid.size, findings.tally
    return NodeCounts(
        total=total,
        within_constraints=total - tally.count(Status.UNSAFE),
        inside=findings.inside,
        in_first_set=tally.count(Count.IN_SET, 0),
        in_any_set=tally.count(Count.IN_ANY_SET),
    )


def _backups(
    findings: MapFindings, sets: TerminalSets, sampling: volumes.Sampling
) -> list[BackupSummary]:
    sizes = volumes.backup_volumes(findings.classify.barriers, sampling)
    return [
        BackupSummary(
            name=name,
            inside=findings.tally.count(Count.INSIDE, j),
            volume=volume,
            unique=unique,
            level=sets.audit.levels.get(name),
            longest_period=sets.audit.periods.get(name),
            bears=sets.audit.bears.get(name),
            centre=sets.centres[j],
        )
        for j, (name, (volume, unique)) in enumerate(zip(findings.problem.backup_names, sizes))
    ]


def _least_margin(tally: Tally) -> float | None:
    return -tally.peak(Score.NEGATED_MARGIN).score if tally.has_peak(Score.NEGATED_MARGIN) else None


def _enlargement(by_method: volumes.Volumes) -> Enlargement:
    others = by_method.single_set, by_method.union_of_sets, by_method.single_backup
    return Enlargement(*(_ratio(by_method.aggregate, other) for other in others))


def _ratio(top: Estimate, bottom: Estimate) -> Estimate | None:
    if not (top.value and bottom.value):
        return None
    ratio = top.value / bottom.value
    # The relative errors add in full, since the estimates may share points and so be correlated.
    error = top.error / top.value + bottom.error / bottom.value
    return Estimate(ratio, 0.0 if top == bottom else ratio * error)
