"""Cut a program into *passes*, each of which becomes one short loop over the lanes of a block.

An integration step is one chain of several hundred cycles, far more than a processor can look
ahead, and it stalls at every division and root. So a pass ends at those: nothing in the pass waits
for their results, and the processor can overlap its iterations. Short passes also keep the time to
compile linear in the program's length. The cut changes no result, only the order of the work.
"""

from collections.abc import Sequence

from safecert.core.graph.operations import OPERATIONS
from safecert.core.graph.program import Instruction

# These operations take only a few cycles. All others count as slow.
QUICK = frozenset({"add", "sub", "mul", "neg", "abs", "min", "max", "if_less", "or_else"})
# A program with more instructions crowds the processor's caches.
LARGE = 1000
# The most operations in one pass: ordinarily, in a large program, and in a `single` kernel.
_LONGEST_PASS, _LONGEST_LARGE_PASS, _LONGEST_SINGLE_PASS = 400, 100, 2500
# Beyond this many instructions, short passes gain no speed, and take twice as long to compile.
_HUGE, _LONGEST_HUGE_PASS = 2500, 600


def operands(instruction: Instruction) -> tuple[int, ...]:
    """Return the registers that an instruction reads. An input or a constant reads none."""
    return instruction[1:] if instruction[0] in OPERATIONS else ()


def levels(instructions: Sequence[Instruction], slow: Sequence[bool]) -> dict[int, int]:
    """Return a level for each instruction. Whatever reads a `slow` one is on a later level."""
    # An instruction's earliest level is the most slow operations on any chain that leads to it.
    earliest: list[int] = []
    for instruction in instructions:
        earliest.append(max((earliest[i] + slow[i] for i in operands(instruction)), default=0))
    # Put each instruction as late as its first user allows, so that fewer values are spilled.
    level: dict[int, int] = {}
    for i in reversed(range(len(instructions))):
        level.setdefault(i, earliest[i])
        for operand in operands(instructions[i]):
            latest = level[i] - slow[operand]
            level[operand] = min(level.get(operand, latest), latest)
    return level


def passes(instructions: tuple[Instruction, ...], single: bool, narrow: bool) -> list[list[int]]:
    """Return the passes in order, each as the indices of its operations.

    A `single` kernel has no iterations to overlap, so it is cut only for length. A small `narrow`
    kernel spends its time waiting on its longest chain, so its chains are interleaved. A long one
    waits for its instructions instead, and gains most from spilling few values.
    """
    slow = [not single and op in OPERATIONS and op not in QUICK for op, *_ in instructions]
    level = levels(instructions, slow)
    groups: dict[int, list[int]] = {}
    interleaved = narrow and len(instructions) <= _HUGE
    for i in _by_depth(instructions) if interleaved else range(len(instructions)):
        if operands(instructions[i]):
            groups.setdefault(level[i], []).append(i)
    longest = _LONGEST_LARGE_PASS if len(instructions) > LARGE else _LONGEST_PASS
    longest = _LONGEST_HUGE_PASS if len(instructions) > _HUGE else longest
    longest = _LONGEST_SINGLE_PASS * (4 if narrow else 1) if single else longest
    return [
        group[start : start + longest]
        for _, group in sorted(groups.items())
        for start in range(0, len(group), longest)
    ] or [[]]


def _by_depth(instructions: tuple[Instruction, ...]) -> list[int]:
    """Return the indices of the instructions, sorted by the estimated cycle at which each ends.

    The sort is in bands of 40 cycles, since a finer order would only run out of registers.
    """
    cycles: list[int] = []
    for instruction in instructions:
        latency = 3 if instruction[0] in QUICK else 15
        cycles.append(max((cycles[i] + latency for i in operands(instruction)), default=0))
    return sorted(range(len(cycles)), key=lambda i: cycles[i] // 40)
