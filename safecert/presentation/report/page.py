"""`report.html`: one file that needs no network, and prints."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from safecert.core.model.problem import METHODS
from safecert.core.model.status import EXCLUDED_NAMES
from safecert.presentation.figures import style
from safecert.presentation.report.figures import ReportFigures
from safecert.presentation.report.statement import Statement
from safecert.presentation.sentences import near_miss_of, only_sampled, tolerance_of
from safecert.presentation.units import Units, number, share_of
from safecert.storage import names
from safecert.storage.groups import load_whole, read_json
from safecert.storage.outcomes import (
    EARLIER_NODES,
    assumes_surface,
    limit_of,
    node_basis_of,
    outcomes,
    run_basis,
)
from safecert.storage.run import Run
from safecert.storage.statuses import MEANINGS
from safecert.study import problem_of
from safecert.support.files import write_whole
from safecert.support.results import Json
from safecert.support.wording import count_of, percent, with_error

FlightPart = tuple[Json, dict[str, str]]  # This is a simulation's summary, and its images by name.
# This is what these statuses meant up to 0.1.1, whose runs still get reports.
_EARLIER_MEANINGS = {
    "certified": "inside, compatible, and still inside with finer steps",
    "fragile": "inside only because the steps are coarse",
}
_WITHOUT_PARTS = ("0.1.0", "0.1.1", "0.2.0")  # These releases stored sentences as text alone.
# These keep the page's size bounded whatever the study. summary.json and study.toml are whole.
_MOST_ROWS = 60
_LONGEST_TEXT = 1500
_LONGEST_STUDY = 100_000


def _shortened(value: Any) -> Any:
    """Return a value with any overlong plain string cut short. Markup is left whole."""
    ordinary = type(value) is str and len(value) > _LONGEST_TEXT
    return value[:_LONGEST_TEXT] + "…" if ordinary else value


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("safecert.presentation.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shortened,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "count": "{:,}".format,
        "count_of": count_of,
        "number": number,
        "percent": percent,
        "sentence": lambda text: text[:1].upper() + text[1:],
        "share_of": share_of,
        "with_error": with_error,
    }
    return environment


def _unconverted(summary: Json, units: Units) -> bool:
    """Return whether a summary's sentences may hold numbers that the report cannot convert."""
    periods = filter(None, (backup.get("longest_period") for backup in summary["backups"]))
    earlier = summary["versions"]["safecert"] in _WITHOUT_PARTS
    return earlier and units.unconverted([*summary["checks"], *periods])


def write_page(run: Run, flown: Callable[[], FlightPart | None]) -> Path:
    """Write a run's report, and return its path.

    `flown` returns the simulation, if there is one. It is called last, since a worker process may
    still be flying or drawing it.
    """
    problem, folder = problem_of(run.study), run.path
    units = Units(problem)
    premises = outcomes(run.summary["checks"])
    node_basis = node_basis_of(run.summary, problem)
    findings = sorted(
        (check for check in run.summary["checks"] if check["result"] != "pass"),
        key=lambda check: check["result"] != "fail",
    )
    findings = [finding | {"number": place} for place, finding in enumerate(findings, 1)]
    proof = load_whole(folder / names.PROOF) if (folder / names.PROOF).exists() else None
    with style.styled(), np.errstate(all="ignore"):
        figures = ReportFigures(run)
        images: dict[str, str | None] = dict(
            figures.of_map((proof["lower"].values, proof["upper"].values) if proof else None)
        )
        placed = [f for f in findings[:20] if f["point"] and None not in f["point"]]
        images["counterexamples"] = figures.counterexamples(placed)
    explorer = figures.explorer.data(figures.view)
    flights, flight_images = flown() or (None, {})
    page = (
        _environment()
        .get_template("report.html")
        .render(
            study=run.study,
            study_text=run.study.text[:_LONGEST_STUDY],
            problem=problem,
            statement=Statement(run.study),
            units=units,
            unconverted=_unconverted(run.summary, units),
            unseen=figures.unseen,
            one_axis=len(figures.view.shown) == 1,
            hidden_axes=bool(figures.view.others),
            summary=run.summary,
            premises=premises,
            unproved=only_sampled(premises),
            node_basis=node_basis,
            earlier_nodes=EARLIER_NODES.get(node_basis),
            claim_basis=run_basis(run.summary, problem),
            on_surface=assumes_surface(run.summary["checks"]),
            limit=units.converted(limit_of(problem)),
            near_miss=near_miss_of(run.summary),
            tolerance=tolerance_of((run.summary.get("uncertainty") or {}).get("tolerance")),
            findings=findings,
            images=images | flight_images,
            explorer=explorer,
            flights=flights,
            trials=read_json(folder / names.TRIALS) if (folder / names.TRIALS).exists() else None,
            proof=proof and proof.attrs["summary"],
            methods=METHODS,
            meanings=MEANINGS if node_basis != "sampled" else MEANINGS | _EARLIER_MEANINGS,
            excluded=EXCLUDED_NAMES,
            method_colours=style.METHOD_COLOURS,
            status_colours=style.STATUS_COLOURS,
            most=_MOST_ROWS,
        )
    )
    write_whole(folder / names.REPORT, page)
    return folder / names.REPORT
