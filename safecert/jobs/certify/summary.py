"""Everything that `summary.json` says, gathered from the map, the audit and the volumes."""

from collections.abc import Callable
from typing import Any

from safecert.core.model.problem import METHODS
from safecert.core.model.status import STATUS_NAMES
from safecert.jobs.certify.findings import MapFindings, required_boxes
from safecert.jobs.certify.fragility import fragility
from safecert.jobs.certify.seams import search_seams
from safecert.jobs.certify.terminal_sets import Groundwork
from safecert.jobs.measure import volumes
from safecert.jobs.measure.connectivity import overlap_groups, pieces_of
from safecert.jobs.measure.costs import costs
from safecert.storage.checks import Check, pass_or_fail
from safecert.storage.groups import FORMAT_VERSION, versions
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Tally
from safecert.storage.outcomes import horizons_of, outcomes, robust_basis
from safecert.storage.run import concluded
from safecert.support.results import Estimate, jsonable
from safecert.support.threads import in_threads

BASIS = (
    "The map speaks for its nodes, whose flows are checked at every instant with their error "
    "controlled, and not for the states between them. Seams are sampled. Volumes carry a 99% "
    "error bound."
)
_MAIN_PIECE = 0.99  # where a set is thinner than a cell, the grid breaks off specks of it


def summarise(store: MapStore, found: MapFindings, ground: Groundwork, jobs: int) -> dict[str, Any]:
    classify, tally, counts = found.classify, found.tally, found.counts
    problem, barriers, names = classify.problem, classify.barriers, classify.problem.backup_names
    audited, levels, periods, tolerance = ground.audit
    premises, overlaps = list(map(found.along_flows, audited)), tally.under("overlap")
    if pass_or_fail(premises) != pass_or_fail(audited):  # the factor knows only the terminal sets
        tolerance = None

    def sampled() -> tuple[Any, ...]:
        count = volumes.sample_count(barriers)
        mixture = volumes.flow_mixture(problem.grid, ground.clouds, count, found.points("extent"))
        sampling = volumes.sample_flows(barriers, mixture, jobs)
        pairs = sorted(overlaps, key=lambda pair: -overlaps[pair])
        return sampling, search_seams(barriers, sampling, pairs), _connectivity(store, tally, jobs)

    parts: list[Callable[[], Any]] = [sampled, lambda: fragility(store, classify, tally)]
    measured, fragile = in_threads(lambda part: part(), parts, jobs)
    sampling, (seam_checks, seams), (connectivity, split) = measured
    methods, shares = volumes.measure(barriers, ground.volumes, sampling)
    causes, uncertainty = found.causes(), None
    if problem.plant.uncertainty:
        uncertainty = costs(barriers, sampling, jobs) | {"nominal_nodes": counts["nominal"]}
        uncertainty |= {"tolerance": tolerance, "basis": robust_basis(problem)}
    checks = [
        *premises,
        *found.requirements(),
        *required_boxes(problem, premises, jobs),
        *found.exclusions(causes, fragile),
        *seam_checks,
        *split,
        *found.edges(),
    ]
    aggregate = methods["aggregate"]
    summary: dict[str, Any] = jsonable(
        {
            "verdict": pass_or_fail(checks),
            "basis": BASIS,
            "premises": outcomes(checks),
            "period": problem.period,
            "horizon_only": horizons_of(problem),
            "uncertainty": uncertainty,
            "study": {"name": store.study.name, "hash": store.study.hash},
            "counts": {name: counts[name] for name in STATUS_NAMES},
            "nodes": {
                "total": problem.grid.size,
                "within_constraints": problem.grid.size - counts["unsafe"],
                "inside": found.inside,
                "in_first_set": counts["in_set/0"],
                "in_any_set": counts["in_any_set"],
            },
            "volumes": methods,
            "enlargement": {name: _ratio(aggregate, methods[name]) for name in METHODS[:-1]},
            "backups": [
                {
                    "name": name,
                    "inside": counts[f"inside/{j}"],
                    **shares[j],
                    "level": levels.get(name),
                    "longest_period": periods.get(name),
                    "centre": ground.centres[j],
                }
                for j, name in enumerate(names)
            ],
            "overlaps": [
                {"backups": [names[j] for j in pair], "nodes": nodes}
                for pair, nodes in overlaps.items()
            ],
            "connectivity": connectivity,
            "least_margin": -tally.peaks["margin"][0] if "margin" in tally.peaks else None,
            "incompatible": causes,
            "fragile": fragile,
            "seams": seams,
            "checks": checks,
            "format_version": FORMAT_VERSION,
            "versions": versions(),
        }
    )
    return concluded(store, summary)


def _ratio(top: Estimate, bottom: Estimate) -> Estimate | None:
    if not (top.value and bottom.value):
        return None
    ratio = top.value / bottom.value
    # Added, since the two estimates may share their points.
    error = top.error / top.value + bottom.error / bottom.value
    return Estimate(ratio, 0.0 if top == bottom else ratio * error)


def _connectivity(store: MapStore, tally: Tally, jobs: int) -> tuple[dict[str, Any], list[Check]]:
    names = store.problem.backup_names
    groups = overlap_groups((j for (j,) in tally.under("inside")), tally.under("overlap"))
    pieces = pieces_of(store, jobs)
    share = pieces.largest / max(pieces.nodes, 1)
    apart = len(groups) > 1 and store.problem.barrier.choose == 1
    named = [[names[j] for j in group] for group in groups]
    connected = bool(share >= _MAIN_PIECE and not apart)
    facts = {
        "connected": connected,
        "groups": named,
        "pieces": pieces.count,
        "largest_share": share,
    }
    if connected or not pieces.count:
        return facts, []
    if apart:
        message = "these groups of backups share no node: " + "; ".join(map(", ".join, named))
    else:
        message = f"the inside nodes form {pieces.count:,} pieces; the largest holds {share:.1%}"
    advice = "The filter cannot pass between pieces. Add a backup between them, or refine the grid."
    return facts, [Check("connected", None, "warn", message, advice)]
