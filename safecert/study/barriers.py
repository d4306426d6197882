"""Read the tables that define the safe set: constraints, backups and the barrier's settings."""

from collections.abc import Iterator

import numpy as np

from safecert.errors import suggestion
from safecert.graph import ONE, ZERO, Node, evaluate, walk
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.model import Backup, Barrier, Constraint, H
from safecert.study.plant import STATE, PlantReader
from safecert.study.scope import Scope
from safecert.study.values import as_parameters, describe

_ACTIVE_RULES = ("sets", "rows", "tight")
_DEFAULT_STEPS = 50
_SIZES = np.logspace(-6, 3, 181)
_PROBES = np.r_[-_SIZES[::-1], 0, _SIZES]
_MIDDLE = len(_SIZES)


def _function_of_h(entry: Entry, scope: Scope) -> tuple[Node, np.ndarray]:
    local = scope.child()
    local.bind("h", H, entry)
    function = local.scalar(entry, "h")
    return function, evaluate([function], [H], _PROBES[:, None])[:, 0]


def read_alpha(entry: Entry, scope: Scope) -> Node:
    alpha, samples = _function_of_h(entry, scope)
    # Far from 0, a bounded function such as tanh is flat in floating point.
    with np.errstate(invalid="ignore"):
        falls = np.r_[False, samples[1:] < samples[:-1] - 1e-12 * np.abs(samples[:-1])]
    wrong = falls | ~(np.sign(samples) == np.sign(_PROBES))
    if wrong.any():
        i = min(np.flatnonzero(wrong), key=lambda i: abs(i - _MIDDLE))
        found = "falls to" if falls[i] else "is"
        raise entry.error(
            f'must increase through 0, as "10 * h" does, but {found} {samples[i]:.4g} '
            f"at h = {_PROBES[i]:.4g}"
        )
    return alpha


def _read_rho(entry: Entry, scope: Scope) -> Node:
    rho, samples = _function_of_h(entry, scope)
    wrong = np.flatnonzero(~(np.sign(samples) == np.abs(np.sign(_PROBES))))
    if len(wrong):
        i = min(wrong, key=lambda i: abs(i - _MIDDLE))
        raise entry.error(
            'must be positive definite (0 at 0 and positive elsewhere), as "abs(h)" is, '
            f"but is {samples[i]:.4g} at h = {_PROBES[i]:.4g}"
        )
    return rho


def read_barrier(table: Entry, scope: Scope, backups: int) -> Barrier:
    active = table["active"].otherwise("sets").string()
    if active not in _ACTIVE_RULES:
        raise table["active"].error(
            f"must be one of {', '.join(_ACTIVE_RULES)}.{suggestion(active, _ACTIVE_RULES)}"
        )
    return Barrier(
        rho=_read_rho(table["rho"].otherwise("abs(h)"), scope),
        omega_weight=scope.positive(table["omega_weight"].otherwise(1e-4)),
        choose=scope.whole(table["choose"].otherwise(1), 1, backups),
        active=active,
        band=scope.number(table["band"].otherwise(1e-3), least=0),
    )


def _signed(entry: Entry, scope: Scope) -> tuple[Node, ...]:
    """Functions whose sign says whether a state is allowed."""
    nodes = scope.vector(entry, STATE)
    if any(_is_truth_value(node) for node in nodes):
        # False is 0, and 0 counts as satisfied: every state would pass.
        raise entry.error(
            "is a comparison. Give a value that is non-negative where it holds: "
            'write "b - a" for a <= b.'
        )
    return nodes


def _is_truth_value(root: Node) -> bool:
    truths = {ZERO, ONE}
    for node in walk([root]):
        operands = node.args[2:] if node.op == "if_less" else node.args
        logical = node.op in ("if_less", "min", "max", "mul") or (
            node.op == "sub" and node.args[0] is ONE
        )
        if logical and truths.issuperset(operands):
            truths.add(node)
    return root in truths and not root.constant


def read_constraints(table: Entry, scope: Scope, alpha: Node) -> Iterator[Constraint]:
    for name, entry in table.items().items():
        own_alpha, clearances = alpha, np.zeros(1)
        if not isinstance(entry.raw, dict):
            nodes = _signed(entry, scope)
        else:
            entry.only("value", "alpha", "clearance")
            nodes = _signed(entry["value"], scope)
            own_alpha = read_alpha(entry["alpha"], scope) if entry["alpha"] else alpha
            clearances = scope.numbers(entry["clearance"].otherwise(0)).ravel()
            if len(clearances) not in (1, len(nodes)) or clearances.min() < 0:
                raise entry["clearance"].error(
                    "must not be negative, and must be one number or one for each entry"
                )
        for i, (node, clearance) in enumerate(zip(nodes, np.broadcast_to(clearances, len(nodes)))):
            yield Constraint(
                f"{name}[{i}]" if len(nodes) > 1 else name, node, own_alpha, float(clearance)
            )


def read_backups(
    tables: Entry, reader: PlantReader, alpha: Node, constraints: tuple[Constraint, ...]
) -> tuple[Backup, ...]:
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
            "horizon",
            "steps",
            "alpha",
            "definitions",
            "each",
        )
        stem = table["name"].otherwise(f"backup{index}").string()
        for member, (suffix, scope) in enumerate(_members(table, reader)):
            backup = _read_backup(stem + suffix, (index, member), table, scope, reader, alpha)
            rows += backup.steps * len(constraints) + len(backup.components)
            size = len(walk([*shared, backup.level, *(backup.controller or ())]))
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
    """The name suffix and the scope of each member of a family, or of a lone backup."""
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
    components = _signed(table["set"], scope)
    horizon = scope.number(table["horizon"].otherwise(0), least=0)
    steps = scope.whole(table["steps"].otherwise(_DEFAULT_STEPS), 1, limits.STEPS)
    choose = scope.whole(table["choose"].otherwise(len(components)), 1, len(components))
    controller = None
    if table["controller"]:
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
        with table["choose"].blame():
            scope.spend(2 * choose * len(components))
    return Backup(
        name=name,
        origin=origin,
        components=components,
        choose=choose,
        alpha=read_alpha(table["alpha"], scope) if table["alpha"] else alpha,
        controller=controller,
        overshoot=reader.overshoot(controller or ()),
        saturated=controller in reader.saturated,
        horizon=horizon,
        steps=steps if horizon else 0,
    )
