"""Print one stage of a scan as C functions over the arrays `k`, `carry` and `out`.

Those have a row for each quantity, with an entry for each lane. A long stage is cut into parts,
since compilers and static analysers take time that grows with the square of a function's length.
The parts hand values on in the array `kept`. Each is one loop over the lanes, which compilers
vectorise. An elementary function would stop that, so with several lanes those get parts of their
own.
"""

from collections.abc import Callable, Sequence
from itertools import batched, count

from safecert.core.compiler.c_expressions import CEmitter
from safecert.core.compiler.instructions import ELEMENTARY
from safecert.core.compiler.scan import LoweredStage
from safecert.core.compiler.schedule import levels, operands
from safecert.core.graph.program import Instruction
from safecert.support.c_text import c_block, c_function

_LONGEST_PART = 400  # This counts operations.


class CKernel:
    """The C that runs a stage once in each of so many `lanes`.

    Attributes:
        definitions: its functions. The last has the `name` and the `comment`.
        arrays: the names of the arrays that the last one takes, in order.
    """

    def __init__(
        self,
        name: str,
        comment: str,
        stage: LoweredStage,
        lanes: int,
        new_emitter: Callable[[], CEmitter],
    ) -> None:
        self.name, self._stage, self._lanes, self._new_emitter = name, stage, lanes, new_emitter
        self._code = stage.program.instructions
        groups = _groups(self._code, calls_apart=lanes > 1)
        self._rows = _kept_rows(self._code, groups, stage.program.outputs)
        parts = [self._part(group, last=group is groups[-1]) for group in groups]
        self.definitions, body = [], parts[0]
        if len(parts) > 1:
            size = lanes * (max(self._rows.values(), default=0) + 1)
            body = [f"double kept[{size}];"]
            for number, part in enumerate(parts, 1):
                own, about = _parameters(part), f"Part {number} of {len(parts)} of {name}."
                self.definitions.append(
                    c_function(about, f"{name}_part{number}", own.values(), part)
                )
                body.append(f"{name}_part{number}({', '.join(own)});")
        whole = _parameters([line for part in parts for line in part])
        whole.pop("kept", None)
        self.arrays = list(whole)
        self.definitions.append(c_function(comment, name, whole.values(), body))

    def _entry(self, array: str, row: int) -> str:
        return f"{array}[{row * self._lanes} + lane]" if self._lanes > 1 else f"{array}[{row}]"

    def _stored(self, register: int) -> str:
        if register in self._rows:
            return self._entry("kept", self._rows[register])
        op, index = self._code[register]
        return self._entry("carry" if op == "input" else "k", index)

    def _part(self, group: Sequence[int], last: bool) -> list[str]:
        """Return the statements of a part. Only the last writes `carry` and `out`."""
        kept, targets = self._stage.kept, {self._stored(i): i for i in group if i in self._rows}
        for row, i in enumerate(self._stage.program.outputs if last else ()):
            if row >= kept:
                targets[self._entry("out", row - kept)] = i
            elif self._code[i] != ("input", row):
                targets[self._entry("carry", row)] = i
        emitter = self._new_emitter()
        values = list(map(emitter.values(self._code, group, self._stored), targets.values()))
        lines, texts = emitter.written(values, count(), named=last and kept > 0)
        lines += [f"{target} = {text};" for target, text in zip(targets, texts)]
        loop = f"for (int lane = 0; lane < {self._lanes}; ++lane) "
        return c_block(lines, loop) if self._lanes > 1 and lines else lines


def _groups(code: Sequence[Instruction], calls_apart: bool) -> list[Sequence[int]]:
    """Return the operations of each part."""
    calls = [calls_apart and instruction[0] in ELEMENTARY for instruction in code]
    level, groups = levels(code, calls), dict[tuple[int, bool], list[int]]()
    for i in (i for i, instruction in enumerate(code) if operands(instruction)):
        groups.setdefault((level[i], calls[i]), []).append(i)
    parts = (batched(group, _LONGEST_PART, strict=False) for _, group in sorted(groups.items()))
    return [part for some in parts for part in some] or [()]


def _kept_rows(
    code: Sequence[Instruction], groups: Sequence[Sequence[int]], outputs: Sequence[int]
) -> dict[int, int]:
    """Return the row of `kept` for each register that a later part reads. Rows are used again."""
    last_read = {
        i: part for part, group in enumerate(groups) for j in group for i in operands(code[j])
    }
    last_read |= dict.fromkeys(outputs, len(groups) - 1)
    rows, free, unused = dict[int, int](), list[int](), count()
    for part, group in enumerate(groups):
        for i in (i for i in group if last_read[i] > part):
            rows[i] = free.pop() if free else next(unused)
        free += [row for i, row in rows.items() if last_read[i] == part]
    return rows


def _parameters(lines: Sequence[str]) -> dict[str, str]:
    """Return the declaration of each array that these statements use, by its name."""
    found = {}
    for array in ("k", "carry", "out", "kept"):
        if any(f"{array}[" in line for line in lines):
            written = any(line.lstrip().startswith(f"{array}[") for line in lines)
            found[array] = f"{'const ' * (not written)}double *restrict {array}"
    return found
