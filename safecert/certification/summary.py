"""Everything that `summary.json` says, gathered from the map, the audit and the volumes."""

from typing import Any

from safecert.auditing import check_premises
from safecert.certification.findings import MapFindings, required_boxes
from safecert.certification.fragility import fragility
from safecert.certification.seams import search_seams
from safecert.maps.classify import Classifier
from safecert.measure import volumes
from safecert.measure.connectivity import overlap_groups, pieces_of
from safecert.measure.costs import costs
from safecert.runs.outcomes import horizons_of, outcomes, robust_basis
from safecert.runs.run import concluded
from safecert.runs.status import STATUS_NAMES
from safecert.runs.storage import FORMAT_VERSION, versions
from safecert.runs.store import MapStore
from safecert.runs.tally import Tally
from safecert.study import METHODS
from safecert.support.progress import Progress
from safecert.support.results import Check, jsonable, verdict_of

BASIS = (
    "The map speaks for its nodes, whose flows are checked at every instant with their error "
    "controlled, and not for the states between them. Seams are sampled. Volumes carry a 99% "
    "error bound."
)
_MAIN_PIECE = 0.99  # where a set is thinner than a cell, the grid breaks off specks of it


def summarise(
    store: MapStore, classify: Classifier, tally: Tally, jobs: int, progress: Progress
) -> dict[str, Any]:
    problem, barriers, counts = classify.problem, classify.barriers, tally.counts
    names = problem.backup_names
    found = MapFindings(classify, tally)
    hints, overlaps = found.points("terminal"), tally.under("overlap")
    with progress.bar("Checking", 2 * len(names), "") as advance:
        premises, levels, periods, tolerance = check_premises(barriers, "report", hints, advance)
        audited, premises = premises, list(map(found.along_flows, premises))
        if verdict_of(premises) != verdict_of(audited):  # the factor knows only the terminal sets
            tolerance = None
        clouds = volumes.terminal_clouds(barriers, hints)
        count = volumes.sample_count(barriers)
        mixture = volumes.flow_mixture(problem.grid, clouds, count, found.points("extent"))
        sampling = volumes.sample_flows(barriers, mixture, jobs)
        methods, shares = volumes.measure(barriers, clouds, sampling)
        uncertainty = None
        if problem.plant.uncertainty:
            uncertainty = costs(barriers, sampling, jobs) | {"nominal_nodes": counts["nominal"]}
            uncertainty |= {"tolerance": tolerance, "basis": robust_basis(problem)}
        advance(len(names) / 2)
        pairs = sorted(overlaps, key=lambda pair: -overlaps[pair])
        seam_checks, seams = search_seams(barriers, sampling, pairs)
        connectivity, split = _connectivity(store, tally, jobs)
        advance(len(names) / 2)
    causes, fragile = found.causes(), fragility(store, classify, tally)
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
            "verdict": verdict_of(checks),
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
                    "centre": volumes.terminal_centre(barriers, j, cloud) if len(cloud) else None,
                }
                for j, (name, cloud) in enumerate(zip(names, clouds))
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


def _ratio(top: dict[str, float], bottom: dict[str, float]) -> dict[str, float] | None:
    if not (top["value"] and bottom["value"]):
        return None
    ratio = top["value"] / bottom["value"]
    # Added, since the two estimates may share their points.
    error = top["error"] / top["value"] + bottom["error"] / bottom["value"]
    return {"value": ratio, "error": 0.0 if top == bottom else ratio * error}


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
