"""Read `[constraints]` and `[barrier]`."""

from collections.abc import Iterator

import numpy as np

from safecert.core.graph import ONE, ZERO, Node, evaluate, walk
from safecert.core.model.backup import Constraint
from safecert.core.model.plant import STATE
from safecert.core.model.problem import Barrier, H
from safecert.errors import suggestion
from safecert.study.document import Entry
from safecert.study.scope import Scope
from safecert.support.arrays import Array

_ACTIVE_RULES = ("sets", "rows", "tight")
# `alpha` and `rho` are checked at these values of `h`, which are 0 and sizes of either sign.
_SIZES = np.logspace(-6, 3, 181)
_PROBES = np.r_[-_SIZES[::-1], 0, _SIZES]
_MIDDLE = len(_SIZES)


def _function_of_h(entry: Entry, scope: Scope) -> tuple[Node, Array]:
    """Return an expression of `h`, and its value at each of `_PROBES`."""
    local = scope.child()
    local.bind("h", H, entry)
    function = local.scalar(entry, "h")
    return function, evaluate([function], [H], _PROBES[:, None])[:, 0]


def read_alpha(entry: Entry, scope: Scope) -> Node:
    """Return an `alpha`, which must increase through 0 at the sampled values of `h`."""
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


def read_signed(entry: Entry, scope: Scope) -> tuple[Node, ...]:
    """Return the functions of a constraint or a set, which allow a state where they are >= 0."""
    nodes = scope.vector(entry, STATE)
    if any(_is_truth_value(node) for node in nodes):
        # False is 0, and 0 counts as satisfied: every state would pass.
        raise entry.error(
            "is a comparison. Give a value that is non-negative where it holds: "
            'write "b - a" for a <= b.'
        )
    return nodes


def _is_truth_value(root: Node) -> bool:
    """Return whether an expression is a comparison, or a logical combination of comparisons."""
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
    """Yield a constraint for each entry of each value. `alpha` is for those that give none."""
    for name, entry in table.items().items():
        its_alpha, clearances = alpha, np.zeros(1)
        if not isinstance(entry.raw, dict):
            nodes = read_signed(entry, scope)
        else:
            entry.only("value", "alpha", "clearance")
            nodes = read_signed(entry["value"], scope)
            its_alpha = read_alpha(entry["alpha"], scope) if entry["alpha"] else alpha
            clearances = scope.numbers(entry["clearance"].otherwise(0)).ravel()
            if len(clearances) not in (1, len(nodes)) or clearances.min() < 0:
                raise entry["clearance"].error(
                    "must not be negative, and must be one number or one for each entry"
                )
        for i, (node, clearance) in enumerate(zip(nodes, np.broadcast_to(clearances, len(nodes)))):
            yield Constraint(
                f"{name}[{i}]" if len(nodes) > 1 else name, node, its_alpha, float(clearance)
            )
