"""Read the `[[backups]]` tables, and expand their families."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.core.graph import ONE, ZERO, Node, parameter, walk
from safecert.core.model.backup import Backup, Constraint, Phase
from safecert.core.model.plant import STATE
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.language.values import as_parameters, describe
from safecert.study.scope import Scope
from safecert.study.sections.barriers import read_alpha, read_signed
from safecert.study.sections.plant import PlantReader
from safecert.study.sections.refusals import refuse_without_inputs

_DEFAULT_STEPS = 50
_SHORTEST_PHASE = 1e-6  # The clock could not tell a smaller share of the horizon from rounding.


def read_backups(
    tables: Entry, reader: PlantReader, alpha: Node, constraints: tuple[Constraint, ...]
) -> tuple[Backup, ...]:
    """Return every backup of the study. `alpha` is for those that give none."""
    if not isinstance(tables.raw, list) or not tables.raw:
        raise tables.error("a study needs at least one [[backups]] table, in double brackets")
    backups: dict[str, Backup] = {}
    shared = [*reader.plant.dynamics, *(constraint.value for constraint in constraints)]
    rows = 0
    for index, table in enumerate(tables.elements()):
        table.only(
            "name",
            "set",
            "choose",
            "controller",
            "phases",
            "horizon",
            "horizon_only",
            "steps",
            "alpha",
            "definitions",
            "each",
        )
        stem = table["name"].otherwise(f"backup{index}").string()
        for member, (suffix, scope) in enumerate(_members(table, reader)):
            backup = _read_backup(stem + suffix, (index, member), table, scope, reader, alpha)
            if backup.horizon_only:
                backup = _without_terminal_set(backup, table, constraints)
            rows += backup.steps * len(constraints) + len(backup.components)
            size = len(walk([*shared, backup.level, *backup.laws]))
            if backup.name in backups:
                raise table["name"].error(f"another backup is already named '{backup.name}'")
            if len(backups) == limits.BACKUPS:
                raise table.error(f"a study may have at most {limits.BACKUPS:,} backups")
            if rows > limits.ROWS:
                raise table.error(f"the backups have more than the limit of {limits.ROWS:,} rows")
            if size > limits.FLOW_OPERATIONS:
                raise table.error(
                    f"with the dynamics and constraints, this takes {size:,} operations; "
                    f"the limit is {limits.FLOW_OPERATIONS:,}"
                )
            backups[backup.name] = backup
    return tuple(backups.values())


def _members(table: Entry, reader: PlantReader) -> Iterator[tuple[str, Scope]]:
    """Yield the name's suffix and the scope for each member of a family, or for a lone backup."""
    each = table["each"].items()
    for name, entry in (each | table["definitions"].items()).items():
        if name in reader.plant.states + reader.plant.inputs:
            raise entry.error(f"'{name}' is already a state or an input")
    lists = {name: reader.scope.numbers(entry) for name, entry in each.items()}
    count = 1
    for i, (name, values) in enumerate(lists.items()):
        if not values.ndim or (i and len(values) != count):
            wanted = f"a list of {count}, like the one before it" if i else "a list"
            raise each[name].error(f"must be {wanted}, not {describe(values.shape)}")
        count = len(values)
    if count > limits.BACKUPS:
        raise table["each"].error(f"a study may have at most {limits.BACKUPS:,} backups")
    for member in range(count):
        scope = reader.scope.child()
        for name, values in lists.items():
            scope.bind(name, as_parameters(np.asarray(values[member])), each[name])
        scope.define(table["definitions"])
        yield f"-{member}" if lists else "", scope.resolve()


def _read_backup(
    name: str, origin: tuple[int, int], table: Entry, scope: Scope, reader: PlantReader, alpha: Node
) -> Backup:
    horizon_only = table["horizon_only"].otherwise(False).raw
    if not isinstance(horizon_only, bool):
        raise table["horizon_only"].error("must be true or false, without quotes")
    if not (horizon_only or table["set"]):
        raise table["set"].error(
            "is missing. Give a terminal set, or write horizon_only = true to claim safety over "
            "the horizon and nothing after."
        )
    components = (ONE,) if horizon_only else read_signed(table["set"], scope)
    horizon = scope.number(table["horizon"].otherwise(0), least=0)
    steps = scope.whole(table["steps"].otherwise(_DEFAULT_STEPS), 1, limits.STEPS)
    choose = scope.whole(table["choose"].otherwise(len(components)), 1, len(components))
    controller: tuple[Node, ...] | None = None
    if not reader.plant.inputs:
        refuse_without_inputs(table["controller"])
        controller = (ZERO,)
    elif table["controller"]:
        controller = scope.vector(table["controller"], STATE, per=reader.plant.inputs)
    elif horizon:
        raise table["controller"].error("is missing, and a backup with a horizon needs one")
    if table["steps"] and not table["horizon"]:
        raise table["horizon"].error("is missing, and a backup with steps needs one")
    if horizon and choose != len(components):
        raise table["choose"].error(
            "is for explicit sets only. With a horizon, make each alternative its own backup."
        )
    if choose != len(components):
        with table["choose"].locating_errors():
            scope.spend(2 * choose * len(components))
    return Backup(
        name=name,
        origin=origin,
        components=components,
        choose=choose,
        alpha=read_alpha(table["alpha"], scope) if table["alpha"] else alpha,
        controller=controller,
        overshoot=reader.overshoot(controller or ()),
        saturated=controller in reader.saturated or not reader.plant.inputs,
        horizon=horizon,
        steps=steps if horizon else 0,
        horizon_only=horizon_only,
        phases=_read_phases(table, scope, reader, horizon, steps),
    )


def _read_phases(
    table: Entry, scope: Scope, reader: PlantReader, horizon: float, steps: int
) -> tuple[Phase, ...]:
    listed, phases = table["phases"], list[Phase]()
    if not reader.plant.inputs:
        refuse_without_inputs(listed)
    if listed and not isinstance(listed.raw, list):
        raise listed.error("must be a list, such as [{ duration = 1, controller = [0.3, 0] }]")
    for entry in listed.elements() if listed else ():
        if not horizon:
            raise table["horizon"].error("is missing or 0, and a backup with phases needs one")
        duration = scope.positive(entry.only("duration", "controller")["duration"])
        if duration < _SHORTEST_PHASE * horizon:
            raise entry["duration"].error(f"must be at least {_SHORTEST_PHASE:g} of the horizon")
        controller = scope.vector(entry["controller"], STATE, per=reader.plant.inputs)
        phases.append(Phase(duration, controller, controller in reader.saturated))
    if len(phases) > limits.PHASES:
        raise listed.error(f"a backup may have at most {limits.PHASES} phases")
    if (length := sum(phase.duration for phase in phases)) > horizon * (1 + 1e-9):
        raise listed.error(f"last for {length:g}, but the horizon, {horizon:g}, must include them")
    if steps <= len(phases):
        raise table["steps"].error(f"must be at least {len(phases) + 1}, one more than the phases")
    return tuple(phases)


def _without_terminal_set(
    backup: Backup, table: Entry, constraints: tuple[Constraint, ...]
) -> Backup:
    """Check a `horizon_only` backup, and return it with a stand-in for its terminal set.

    The stand-in is the first constraint less its clearance. The flow's last step has that row
    already, so it asks for nothing more.
    """
    for key in ("set", "choose", "alpha"):
        if table[key]:
            raise table[key].error("is for a terminal set, and a horizon_only backup has none")
    if not backup.horizon:
        raise table["horizon"].error("must be above 0 for a horizon_only backup")
    if not constraints:
        raise table["horizon_only"].error("would claim nothing, since there are no [constraints]")
    first = constraints[0]
    return replace(
        backup, components=(first.value - parameter(first.clearance),), alpha=first.alpha
    )
