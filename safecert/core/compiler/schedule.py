"""Cut a program into passes, each a short loop over the block.

An integration step is one chain of several hundred cycles, far more than a processor can look
ahead, and it stalls at every division and root. So a pass ends at those: nothing in it waits for
them, and the processor overlaps its iterations. Short passes also keep compile time linear.
"""

from safecert.core.graph.operations import OPERATIONS
from safecert.core.graph.program import Instruction

QUICK = frozenset({"add", "sub", "mul", "neg", "abs", "min", "max", "if_less", "or_else"})
LARGE = 1000  # instructions. Such a program, as a sweep's step is, crowds the processor's caches
_LONGEST_PASS, _LONGEST_LARGE_PASS, _LONGEST_SINGLE_PASS = 400, 100, 2500


def operands(instruction: Instruction) -> tuple[int, ...]:
    return instruction[1:] if instruction[0] in OPERATIONS else ()


def passes(instructions: tuple[Instruction, ...], single: bool, narrow: bool) -> list[list[int]]:
    """The operations of each pass, in order. A `single` node has no iterations to overlap.

    `narrow` work waits on its longest chain, so its chains are interleaved.
    """
    slow = [not single and op in OPERATIONS and op not in QUICK for op, *_ in instructions]
    earliest: list[int] = []
    for instruction in instructions:
        earliest.append(max((earliest[i] + slow[i] for i in operands(instruction)), default=0))
    # As late as its first user allows: fewer values then wait in memory.
    level: dict[int, int] = {}
    for i in reversed(range(len(instructions))):
        level.setdefault(i, earliest[i])
        for operand in operands(instructions[i]):
            latest = level[i] - slow[operand]
            level[operand] = min(level.get(operand, latest), latest)
    groups: dict[int, list[int]] = {}
    for i in _by_depth(instructions) if narrow else range(len(instructions)):
        if operands(instructions[i]):
            groups.setdefault(level[i], []).append(i)
    longest = _LONGEST_LARGE_PASS if len(instructions) > LARGE else _LONGEST_PASS
    longest = _LONGEST_SINGLE_PASS if single else longest
    return [
        group[start : start + longest]
        for _, group in sorted(groups.items())
        for start in range(0, len(group), longest)
    ] or [[]]


def _by_depth(instructions: tuple[Instruction, ...]) -> list[int]:
    """In bands of a few dozen cycles; a finer order would only run out of registers."""
    cycles: list[int] = []
    for instruction in instructions:
        wait = 3 if instruction[0] in QUICK else 15
        cycles.append(max((cycles[i] + wait for i in operands(instruction)), default=0))
    return sorted(range(len(cycles)), key=lambda i: cycles[i] // 40)
