"""Share the sines and cosines of a cyclic state among the nodes that share a flow.

Such a state is its origin, which differs from node to node, plus its travel, which all share. Then
`cos(origin + travel) = cos(origin) cos(travel) - sin(origin) sin(travel)`, so no node needs a
cosine of its own at each step.
"""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.compiler.scan import Stage
from safecert.core.graph import ZERO, Node, apply, gradient, substitute, total, variables, walk
from safecert.core.graph.structure import is_affine

# The sum can round past 1, or fall short of it. Inside these functions that could give NaN, or hide
# an infinite slope, so there each node takes its own sine and cosine.
_EDGED = ("sqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh")


def with_shared_angles(start: Stage, step: Stage, cyclic: Sequence[int]) -> tuple[Stage, Stage]:
    """Return the two stages, rewritten by that formula.

    `cyclic` lists the cyclic states, which `start` must pass on as they are.
    """
    x, roots = [step.variables[i] for i in cyclic], [*step.carry, *step.outputs]
    travel = dict(zip(x, variables("the flow", len(x))))
    phases: dict[Node, Sequence[Node]] = {}  # Each has variables for its cosine and sine.
    waves = {}
    nodes = walk(roots) if cyclic else []
    delicate = set(walk(node for node in nodes if node.op in _EDGED))
    for node in (node for node in nodes if node not in delicate):
        if node.op not in ("sin", "cos") or not node.groups or not is_affine(node.args, x):
            continue
        slopes = gradient(node.args[0], x)
        if all(slope.constant for slope in slopes) and any(slope is not ZERO for slope in slopes):
            phase = total(slope * origin for slope, origin in zip(slopes, x))
            c, s = phases.setdefault(phase, variables("the flow", 2))
            (angle,) = substitute(node.args, travel)
            cos, sin = apply("cos", angle), apply("sin", angle)
            waves[node] = c * cos - s * sin if node.op == "cos" else s * cos + c * sin
    if not waves:
        return start, step
    kept = [variable for pair in phases.values() for variable in pair]
    first = [apply(op, phase) for phase in phases for op in ("cos", "sin")]
    carry = [*substitute(step.carry, waves), *step.variables[len(step.carry) :], *kept]
    return replace(start, carry=[*start.carry, *first, *[ZERO] * len(x)]), replace(
        step,
        variables=[*step.variables, *kept, *travel.values()],
        carry=[*carry, *substitute([step.carry[i] for i in cyclic], travel)],
        outputs=substitute(step.outputs, waves),
    )
