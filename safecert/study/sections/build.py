"""Assemble a problem from a study's tables, and read the small ones that have no module."""

import numpy as np

from safecert.core.model.grid import Grid
from safecert.core.model.plant import STATE, Plant
from safecert.core.model.problem import (
    TIME,
    Display,
    Label,
    Problem,
    Requirements,
    Simulation,
    unfit_widths,
)
from safecert.errors import suggestion
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.language.values import describe, numbers
from safecert.study.scope import Scope
from safecert.study.sections.backups import read_backups
from safecert.study.sections.barriers import read_alpha, read_barrier, read_constraints
from safecert.study.sections.flight import read_flight
from safecert.study.sections.grid import read_grid
from safecert.study.sections.plant import PlantReader

_TABLES = (
    "name",
    "description",
    "parameters",
    "system",
    "definitions",
    "uncertainty",
    "input_bounds",
    "constraints",
    "backups",
    "barrier",
    "flight",
    "grid",
    "chart",
    "requirements",
    "simulation",
    "display",
)
_PREMISES = ("proved", "sampled")
_OTHER_LABELS = ("time", "error", "plane_x", "plane_y")


def build(document: Entry) -> Problem:
    """Return the problem that a study states, or raise `InputError` at its first mistake."""
    reader = PlantReader(document.only(*_TABLES))
    scope = reader.scope.resolve()
    plant = reader.plant
    input_set = reader.input_set
    barrier = document["barrier"].only("alpha", "rho", "omega_weight", "choose", "active", "band")
    alpha = read_alpha(barrier["alpha"].otherwise("h"), scope)
    constraints = tuple(read_constraints(document["constraints"], scope, alpha))
    backups = read_backups(document["backups"], reader, alpha, constraints)
    grid = read_grid(document["grid"], document["chart"], scope, plant.states)
    timing = read_flight(document["flight"], scope, plant.states, backups)
    known = {name: scope.lookup(name) for name in document["parameters"].items()}
    return Problem(
        plant=plant,
        input_set=input_set,
        constraints=constraints,
        backups=backups,
        barrier=read_barrier(barrier, scope, len(backups)),
        grid=grid,
        requirements=_requirements(document["requirements"], scope, plant),
        simulation=_simulation(document["simulation"], scope, plant, timing.period),
        display=_display(document["display"], scope, plant, grid),
        parameters={name: numbers(v).tolist() for name, v in known.items() if v is not None},
        timing=timing,
    )


def _requirements(table: Entry, scope: Scope, plant: Plant) -> Requirements:
    table.only("certified_share", "contains", "within", "premises")
    count = len(plant.states)
    contains = np.empty((0, count))
    if table["contains"].raw not in (None, []):
        contains = scope.numbers(table["contains"])
        flat = contains.ndim < 2 and count == 1  # With one state, a plain list will do.
        if not (flat or (contains.ndim in (1, 2) and contains.shape[-1] == count)):
            raise table["contains"].error(
                f"must be states with {count} entries each, not {describe(contains.shape)}"
            )
    share = scope.number(table["certified_share"].otherwise(1), 0, 1)
    premises = table["premises"].otherwise("sampled").string()
    if premises not in _PREMISES:
        hint = suggestion(premises, _PREMISES)
        raise table["premises"].error(f'must be "proved" or "sampled".{hint}')
    within = None
    if table["within"]:
        if not len(contains):
            raise table["within"].error("is about the states in contains, and there are none")
        if cause := unfit_widths(within := scope.numbers(table["within"]), plant.states):
            raise table["within"].error(cause)
        within = within + np.zeros(count)
    return Requirements(share, contains.reshape(-1, count), premises == "proved", within)


def _simulation(
    table: Entry, scope: Scope, plant: Plant, period: float | None
) -> Simulation | None:
    if not table:
        return None
    table.only("start", "duration", "step", "nominal", "error", "definitions")
    local = scope.child()
    if "t" not in (*plant.states, *table["definitions"].items()):
        local.bind("t", TIME, table)
    local.define(table["definitions"])
    local.resolve()
    given = table["step"] if period is None else table["step"].otherwise(period)
    step, duration = local.positive(given), local.positive(table["duration"])
    if not 1 - 1e-9 <= duration / (period or step) <= limits.SIMULATION_STEPS:
        span = f"from 1 to {limits.SIMULATION_STEPS:,}"
        if period:
            raise table["duration"].error(f"must be {span} times [flight] period, {period:g}")
        raise table["step"].error(f"must divide the duration into {span} steps")
    moving = (STATE, *TIME.groups)
    return Simulation(
        start=np.array([node.value for node in local.vector(table["start"], per=plant.states)]),
        duration=duration,
        step=step,
        nominal=local.vector(table["nominal"], *moving, per=plant.inputs),
        error=local.scalar(table["error"], *moving) if table["error"] else None,
    )


def _display(table: Entry, scope: Scope, plant: Plant, grid: Grid) -> Display:
    unknowns = [entry.name for entry in plant.uncertainty.unknowns] if plant.uncertainty else []
    named = *grid.names, *plant.states, *plant.inputs, *unknowns
    table.only(*dict.fromkeys((*named, "plane", *_OTHER_LABELS)))
    labels, plane = {}, None
    for name, entry in table.items().items():
        if name == "plane" and not isinstance(entry.raw, dict):
            plane = scope.vector(entry, STATE, per=("x", "y"))
            continue
        entry.only("label", "unit", "scale")
        labels[name] = Label(
            label=entry["label"].otherwise(name).string(),
            unit=entry["unit"].otherwise("").string(),
            scale=scope.positive(entry["scale"].otherwise(1)),
        )
    return Display(labels, plane)
