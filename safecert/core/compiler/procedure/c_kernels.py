"""Print one stage of a scan as the body of a C function over `k`, `carry` and `out`.

Those arrays have a row for each quantity, with an entry for each lane. The loops over the lanes are
ones that compilers vectorise. An elementary function would stop that, so calls get their own loops.
"""

from collections.abc import Callable
from itertools import count

from safecert.core.compiler.c_expressions import CEmitter
from safecert.core.compiler.instructions import ELEMENTARY
from safecert.core.compiler.scan import LoweredStage
from safecert.core.compiler.schedule import levels, operands
from safecert.core.graph import Program
from safecert.support.c_text import c_block


def kernel_body(stage: LoweredStage, lanes: int, new_emitter: Callable[[], CEmitter]) -> list[str]:
    """Return the statements that run the stage once in each of so many lanes."""
    code, outputs, numbers = stage.program.instructions, stage.program.outputs, count()
    groups = _groups(stage.program, split=lanes > 1)
    reads = [{i for one in group for i in operands(code[one])} for group in groups]
    reads[-1] |= set(outputs)

    def entry(array: str, row: int) -> str:
        return f"{array}[{row * lanes} + lane]" if lanes > 1 else f"{array}[{row}]"

    def stored(register: int) -> str:
        op, index, *_ = code[register]
        if operands(code[register]):
            return f"s{register}[lane]"
        return entry("carry" if op == "input" else "k", index)

    body: list[str] = []
    for number, group in enumerate(groups, 1):
        later = set().union(*reads[number:])
        targets = {stored(i): i for i in group if i in later}
        body += [f"double s{i}[{lanes}];" for i in targets.values()]
        if last := number == len(groups):
            targets = {
                entry("carry", row) if row < stage.kept else entry("out", row - stage.kept): i
                for row, i in enumerate(outputs)
                if row >= stage.kept or code[i] != ("input", row)
            }
        emitter = new_emitter()
        values = list(map(emitter.values(code, group, stored), targets.values()))
        lines, texts = emitter.written(values, numbers, named=last and stage.kept > 0)
        lines += [f"{target} = {text};" for target, text in zip(targets, texts)]
        loop = f"for (int lane = 0; lane < {lanes}; ++lane) "
        body += c_block(lines, loop) if lanes > 1 and lines else lines
    return body if any("carry[" in line for line in body) else ["(void)carry;", *body]


def _groups(program: Program, split: bool) -> list[list[int]]:
    """Return the operations of each loop. With `split`, calls are apart from the arithmetic."""
    code = program.instructions
    calls = [split and instruction[0] in ELEMENTARY for instruction in code]
    level, groups = levels(code, calls), dict[tuple[int, bool], list[int]]()
    for i in (i for i, instruction in enumerate(code) if operands(instruction)):
        groups.setdefault((level[i], calls[i]), []).append(i)
    return [group for _, group in sorted(groups.items())] or [[]]
