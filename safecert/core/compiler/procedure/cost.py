"""Bound the work of a procedure, by counting as if it always took its longest path.

An *operation* is an arithmetic operation, a comparison, a choice between two values, or the storing
of a result. They are counted in the C, with every test for NaN and all of an elementary function.
"""

from collections.abc import Container, Sequence
from typing import Any

from safecert.core.compiler.c_expressions import operations_in
from safecert.core.compiler.procedure.statements import (
    Assign,
    Body,
    Call,
    Calls,
    For,
    Function,
    If,
    NamedScan,
    Statement,
    Switch,
    While,
    lowered,
)
from safecert.core.compiler.scan import LoweredStage
from safecert.core.graph import Node

_LOOP = 2  # Each repeat of a loop raises its counter and tests it.


def operations_per_step(scan: NamedScan) -> int:
    """Return the operations in one repeat of a scan's `until` stage, or in all its other stages.

    It is the greater of those, so the other stages may be counted as one more repeat.
    """
    others = sum(stage.repeats * _of_stage(stage) for stage in scan.stages if not stage.until)
    return max(others, *(_of_stage(stage) for stage in scan.stages if stage.until))


def _of_stage(stage: LoweredStage) -> int:
    """Return the operations in one repeat of a stage, with the copies of its results."""
    copies = len(stage.program.outputs) + stage.outputs + len(stage.loads) + len(stage.stores)
    return operations_in(stage.program.instructions) + copies + 2 * _LOOP


def most_operations(body: Body, uncounted: Container[NamedScan] = ()) -> int:
    """Return the most operations that the body takes, but for the stages of `uncounted` scans."""
    functions: dict[Function, int] = {}
    written: set[Any] = set()
    limited: dict[While, int] = {}  # These loops count once, however often they are entered.

    def of_body(body: Body) -> int:
        return sum(map(of_statement, body))

    def of_scan(scan: NamedScan) -> int:
        stages = () if scan in uncounted else scan.stages
        return sum(stage.repeats * _of_stage(stage) for stage in stages)

    def of_statement(statement: Statement) -> int:
        match statement:
            case Assign(values):
                written.update(values)
                return _of_graphs(list(values.values()))
            case If(test, then):
                return _of_graphs([test]) + of_body(then)
            case Switch(_, cases):
                return len(cases) + max(map(of_body, cases), default=0)
            case While(test, most, repeated, None):
                return (most + 1) * (_LOOP + _of_graphs([test])) + most * of_body(repeated)
            case While(in_all=int(in_all)):
                each = _LOOP + _of_graphs([statement.counted.test])
                limited[statement] = in_all * (each + of_body(statement.counted.body))
                return each
            case For(counter, repeated):
                return counter.count * (_LOOP + of_body(repeated))
            case Function():
                if statement not in functions:
                    functions[statement] = of_body(statement.body)
                return functions[statement]
            case Call(scan, arguments, results):
                written.update(results)
                return _of_graphs(arguments) + of_scan(scan)
            case Calls(scans, points):
                return sum(map(_of_graphs, points)) + sum(map(of_scan, scans))
        raise TypeError(statement)

    along_path, buffers = of_body(body), {entry.buffer for entry in written}
    return along_path + sum(limited.values()) + sum(one.size for one in buffers if one.cleared)


def _of_graphs(values: Sequence[Node]) -> int:
    return operations_in(lowered(values)[0].instructions) + len(values)
