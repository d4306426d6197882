"""Write a program as a *kernel*: an LLVM function that evaluates it at one point in each lane.

    void kernel(double *constants, double *carry, double *out, double *passed, int64 lanes)

`carry`, `out` and `passed` hold a row of `BLOCK` lanes for each quantity, `PITCH` doubles apart.
The program's inputs are the rows of `carry`. Its first `kept` outputs replace those rows, and its
other outputs go to the first rows of `out`. The further rows of `out` hold values on their way from
one pass (see `schedule.py`) to a later one. The rows of `passed` come from another kernel (see
`bundles.py`), and are only read.

A kernel rounds `lanes` up to a multiple of its widest vector, so it may compute spare lanes too.
"""

from dataclasses import dataclass

from safecert.core.compiler.instructions import computed
from safecert.core.compiler.lanes import Lanes
from safecert.core.compiler.schedule import LARGE, QUICK, operands, passes
from safecert.core.compiler.vectors import VectorEmitter
from safecert.core.graph.program import Instruction

# The most lanes that one call of a kernel works on.
BLOCK = 64
# The doubles from one row to the next. With a power of two, rows would compete for cache sets.
PITCH = BLOCK + 8

# A pass with more operations than this is not unrolled.
_LONG_PASS = 50
_PARAMETERS = (
    "ptr noalias %constants, ptr noalias %carry, ptr noalias %out, ptr %passed, i64 %lanes"
)
_PASS = """define internal void @pass{index}({parameters}) noinline nounwind {{
entry:
  br label %body
body:
  %lane = phi i64 [0, %entry], [%next, %{last_block}]
  %constants.lane = getelementptr double, ptr %constants, i64 %lane
  %carry.lane = getelementptr double, ptr %carry, i64 %lane
  %out.lane = getelementptr double, ptr %out, i64 %lane
  %passed.lane = getelementptr double, ptr %passed, i64 %lane
  {body}
  %next = add i64 %lane, {width}
  %more = icmp slt i64 %next, %lanes
  br i1 %more, label %body, label %done
done:
  ret void
}}"""


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a kernel's code, and so its key in the cache.

    Attributes:
        instructions: those of a `Program`. There may also be `("passed", row)`, which reads a row
            of `passed`.
        outputs: the registers whose values are stored.
        kept: how many of the outputs, from the first, replace rows of the carry.
        fused: whether a product and a sum may be rounded once, as a fused multiply-add.
        single: whether the kernel is tuned for one point at a time. It then gives each lane
            separate constants, in rows like those of the carry.
        narrow: whether to use vectors of two lanes. With only a point or two that is faster, since
            a processor completes more operations a cycle on short registers.
    """

    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]
    kept: int
    fused: bool
    single: bool
    narrow: bool = False


def generate(recipe: Recipe, register_width: int) -> tuple[str, int]:
    """Return the source of the kernel's LLVM module, and how many rows of `out` it uses."""
    writer, register_width = _Writer(recipe), 2 if recipe.narrow else register_width
    widths = [register_width * _unroll_factor(recipe, group) for group in writer.groups]
    functions = [writer.write_pass(index, width) for index, width in enumerate(widths)]
    entry = [
        f"define void @kernel({_PARAMETERS.replace('%lanes', '%wanted')}) nounwind {{",
        f"  %padded = add i64 %wanted, {max(widths) - 1}",
        f"  %lanes = and i64 %padded, {-max(widths)}",
        *(f"  call void @pass{index}({_PARAMETERS})" for index in range(len(widths))),
        "  ret void\n}",
    ]
    return "\n".join([*writer.declarations, *functions, *entry]), writer.rows


def _unroll_factor(recipe: Recipe, group: list[int]) -> int:
    """Return how many SIMD registers wide the vectors of this pass should be.

    A short pass gains from independent copies of its work, which the processor overlaps. A long
    pass would only run out of registers, and a large program out of cache.
    """
    if recipe.single or len(group) > _LONG_PASS or len(recipe.instructions) > LARGE:
        return 1
    ops = {recipe.instructions[i][0] for i in group}
    return 2 if ops <= QUICK | {"div", "sqrt"} else 4


class _Writer:
    """Writes each pass of a recipe as an LLVM function that loops over the lanes.

    A value lives in a register during the pass that computes it. If a later pass reads it, it is
    spilled to a spare row of `out`, which is free again after its last use.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.code = recipe.instructions
        self.groups = passes(self.code, recipe.single, recipe.narrow)
        self.declarations: dict[str, None] = {}
        self.rows = len(recipe.outputs) - recipe.kept
        # For each spilled register, the row of `out` that holds it.
        self._spilled: dict[int, int] = {}
        self._free_rows: list[int] = []
        self._last_use = {
            operand: index
            for index, group in enumerate(self.groups)
            for i in group
            for operand in operands(self.code[i])
        }
        self._stores = self._plan_stores()

    def _plan_stores(self) -> dict[int, list[tuple[int, int]]]:
        """Return, for each pass, the outputs that it stores, as pairs of a row and a register.

        A row of `carry` is both an input and an output. So its store must come no earlier than the
        pass that computes the new value, and no earlier than the last pass that reads the old one.
        """
        computed_in = {i: index for index, group in enumerate(self.groups) for i in group}
        inputs = {args[0]: i for i, (op, *args) in enumerate(self.code) if op == "input"}
        outputs, final = set(self.recipe.outputs), len(self.groups) - 1
        stores: dict[int, list[tuple[int, int]]] = {}
        for row, register in enumerate(self.recipe.outputs):
            when = computed_in.get(register, final)
            if row < self.recipe.kept and row in inputs:
                if inputs[row] == register:
                    continue
                old = inputs[row]
                when = max(when, final if old in outputs else self._last_use[old])
            stores.setdefault(when, []).append((row, register))
            self._last_use[register] = max(self._last_use.get(register, 0), when)
        return stores

    def write_pass(self, index: int, width: int) -> str:
        """Return the LLVM function of one pass, on vectors of `width` lanes. Call it in order."""
        self._emitter = emitter = VectorEmitter(width, self.recipe.fused)
        self._values: dict[int, Lanes] = {}
        for i in self.groups[index]:
            self._values[i] = computed(self.code, i, self._value)
            if self._last_use.get(i, 0) > index:
                self._spilled[i] = self._spare_row()
                emitter.store(self._values[i], "out.lane", self._spilled[i] * PITCH)
        # Read every value before storing any, since a store may overwrite an input.
        stores = [(row, self._value(register)) for row, register in self._stores.get(index, [])]
        for row, value in stores:
            kept = self.recipe.kept
            base, row = ("carry.lane", row) if row < kept else ("out.lane", row - kept)
            emitter.store(value, base, row * PITCH)
        for dead in [i for i in self._spilled if self._last_use[i] == index]:
            self._free_rows.append(self._spilled.pop(dead))
        self.declarations |= emitter.declarations
        body = "\n  ".join(emitter.lines)
        return _PASS.format(
            index=index, parameters=_PARAMETERS, last_block=emitter.block, body=body, width=width
        )

    def _spare_row(self) -> int:
        if self._free_rows:
            return self._free_rows.pop()
        self.rows += 1
        return self.rows - 1

    def _value(self, register: int) -> Lanes:
        """Return a register's value in the current pass, loading it from memory if need be."""
        op, argument, *_ = self.code[register]
        if register in self._values:
            return self._values[register]
        if op == "literal":
            return self._emitter.splat(argument)
        if op == "constant" and self.recipe.single:
            return self._emitter.load("constants.lane", argument * PITCH)
        if op == "constant":
            return self._emitter.broadcast("constants", argument)
        if op == "input":
            return self._emitter.load("carry.lane", argument * PITCH)
        if op == "passed":
            return self._emitter.load("passed.lane", argument * PITCH)
        return self._emitter.load("out.lane", self._spilled[register] * PITCH)
