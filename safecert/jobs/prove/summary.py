"""What a proof claims, and what it assumes."""

from collections.abc import Iterator
from typing import Any

from safecert.core.cover.terminal import Terminal
from safecert.core.model.problem import Problem
from safecert.steering.cover.rounds import WORK, Budget
from safecert.steering.cover.search import Search
from safecert.storage.outcomes import horizons_of
from safecert.support.results import Estimate, jsonable


def summary_of(
    problem: Problem,
    terminals: list[Terminal],
    search: Search,
    sampled: Estimate,
    budget: Budget,
) -> dict[str, Any]:
    cells = search.proved
    volume = float(cells.worth.sum())
    most = sampled.value + sampled.error  # so that the share errs low
    share = volume and min(1.0, volume / (most or volume))
    refuted = any(terminal.refuted for terminal in terminals)
    backups = [
        {
            "name": name,
            "premises": terminal.premises,
            "counterexamples": {
                fault.name: {
                    "state": fault.state,
                    "point": fault.point,
                    "uncertainty": fault.uncertainty,
                }
                for fault in terminal.faults
            },
            "box": terminal.box,
            "cells": (cells.backup == j).sum(),
        }
        for j, (name, terminal) in enumerate(zip(problem.backup_names, terminals))
    ]
    summary = {
        "verdict": "fail" if refuted or not len(cells) else "pass",
        "claim": _claim(problem),
        "proved_share": share,
        "proved_volume": volume,
        "sampled_volume": sampled,
        "cells": len(cells),
        "budget": budget.seconds if budget.work is None else None,
        "work": search.rounds.work / WORK,
        "finished": search.finished,
        "backups": backups,
        "assumptions": list(assumptions(problem, terminals)),
        "horizon_only": horizons_of(problem),
    }
    return dict(jsonable(summary))


def _claim(problem: Problem) -> str:
    robustly = ", whatever the uncertainty does," * bool(problem.uncertainty)
    ends = "reaches the terminal set within the horizon"
    if horizons_of(problem):
        ends = "reaches its terminal set, if it has one, within the horizon"
    return (
        f"From every state of a proved cell, the exact flow under its backup{robustly} keeps every "
        f"constraint at every instant, keeps the input in U, and {ends}. "
        "Other cells are undecided, neither safe nor unsafe. Compatibility stays sampled."
    )


def assumptions(problem: Problem, terminals: list[Terminal]) -> Iterator[str]:
    for name, terminal in zip(problem.backup_names, terminals):
        if not terminal.refuted:
            for premise, outcome in terminal.premises.items():
                if outcome == "assumed":
                    yield f"The {premise} of {name}: neither proved nor refuted."
    if any(terminal.on_surface for terminal in terminals):
        yield "Flows stay on the chart's surface, on which alone the premises are proved."
