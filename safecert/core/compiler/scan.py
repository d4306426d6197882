"""Run generated kernels over many points: start, some steps, finish."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.compiler.codegen import BLOCK, PITCH, Recipe
from safecert.core.compiler.native import load_kernel
from safecert.core.compiler.routines import Routine, address_of, call_kernel, helper
from safecert.core.graph import Node, lower, walk
from safecert.support.arrays import Array
from safecert.support.copying import Uncopyable


@Routine
def _scan(
    stages: Array,
    constants: Array,
    moves: Array,
    scratch: Array,
    points: Array,
    result: Array,
    rows: int,
    width: int,
) -> None:
    """`stages` has a `_Plan` in each row. `scratch` holds `rows` of carry and as many of output,
    then the tape, with `width` rows for each repeat. A move is from one row to another.
    """
    carry = scratch[slack(scratch) :]
    out = carry[rows * PITCH :]
    carry_at, out_at = address_of(carry), address_of(out)
    for first in range(0, len(points), BLOCK):
        lanes = min(BLOCK, len(points) - first)
        for i in range(points.shape[1]):
            for lane in range(BLOCK):  # spare lanes repeat a real point, so they are never slow
                carry[i * PITCH + lane] = points[first + min(lane, lanes - 1), i]
        column, busy = 0, min(BLOCK, 8 * ((lanes + 7) // 8))
        for stage in range(len(stages)):
            kernel, start, repeats, outputs, until, backward, loads, stores, end = stages[stage]
            constants_at = address_of(constants) + 8 * start
            for repeat in range(repeats):
                if until:
                    going = False
                    for lane in range(lanes):
                        going |= carry[lane] == 0
                    if not going:
                        break
                tape = 2 * rows + width * (repeats - 1 - repeat if backward else repeat)
                for move in range(loads, stores):
                    _copy(carry, tape + moves[move, 0], moves[move, 1], busy)
                call_kernel(kernel, constants_at, carry_at, out_at, out_at, lanes)
                for move in range(stores, end):
                    _copy(carry, rows + moves[move, 0], tape + moves[move, 1], busy)
                if outputs:
                    for lane in range(lanes):
                        for i in range(outputs):
                            value = out[np.uint64(i * PITCH + lane)]
                            result[first + lane, np.uint64(column + i)] = value
                column += outputs


@helper
def slack(rows: Array) -> int:
    """The entries before its first cache line."""
    return int(-address_of(rows) % 64) // 8


@helper
def _copy(rows: Array, source: int, target: int, lanes: int) -> None:
    for lane in range(lanes):
        rows[np.uint64(target * PITCH + lane)] = rows[np.uint64(source * PITCH + lane)]


class _Plan(NamedTuple):
    """Its moves run from `loads` to `stores`, and from there to `end`."""

    kernel: int
    constants: int
    repeats: int
    outputs: int
    until: bool
    backward: bool
    loads: int
    stores: int
    end: int


@dataclass(frozen=True, eq=False)
class Stage:
    """Graphs that map the carried `variables` to a new `carry` and to `outputs`, `repeats` times.

    Only a `fused` stage may round differently from NumPy's arithmetic. An `until` stage has no
    outputs, and may stop early once its first variable is no longer 0.

    A scan's *tape* holds variables with a value for each repeat. A stage may use those, and give
    them new values by `stores`. A `backward` one starts at the last repeat.
    """

    variables: Sequence[Node]
    carry: Sequence[Node] = ()
    outputs: Sequence[Node] = ()
    repeats: int = 1
    fused: bool = False
    until: bool = False
    stores: Mapping[Node, Node] = field(default_factory=dict)
    backward: bool = False

    def until_ended(self, most: int) -> "Stage":
        return replace(self, repeats=most, until=True)


class Scan(Uncopyable):
    """Compiled stages, run in turn on each point. Their outputs fill one row of the result."""

    def __init__(
        self, *stages: Stage, tape: Sequence[Node] = (), single: bool = False, narrow: bool = False
    ) -> None:
        self._constants, self._rows, self._width = np.empty(0), 1, len(tape)
        self.recipes: list[Recipe] = []
        self._tables: list[Node] = []  # kept alive for the kernels to read
        moves: list[tuple[int, int]] = []
        plans, taped = {}, 0
        for stage in dict.fromkeys(stage for stage in stages if stage.repeats):
            roots = [*stage.carry, *stage.outputs, *stage.stores.values()]
            used = set(walk(roots)) if tape else set()
            loaded = [v for v in tape if v in used]
            program = lower(roots, [*stage.variables, *loaded])
            recipe = Recipe(
                program.instructions, program.outputs, len(stage.carry), stage.fused, single, narrow
            )
            address, rows = load_kernel(recipe)
            self.recipes.append(recipe)
            self._tables += program.tables
            marks = np.cumsum([len(moves), len(loaded), len(stage.stores)])
            moves += [(tape.index(v), i) for i, v in enumerate(loaded, len(stage.variables))]
            moves += [(i, tape.index(v)) for i, v in enumerate(stage.stores, len(stage.outputs))]
            counts = len(self._constants), stage.repeats, len(stage.outputs)
            plans[stage] = _Plan(address, *counts, stage.until, stage.backward, *marks)
            spread = np.repeat(program.constants, PITCH if single else 1)
            self._constants = np.r_[self._constants, spread]
            self._rows = max(self._rows, rows, len(stage.variables) + len(loaded), len(stage.carry))
            taped = max(taped, stage.repeats * bool(loaded or stage.stores))
        self._stages = np.array([plans[s] for s in stages if s.repeats], dtype=np.int64)
        self._moves = np.array(moves, dtype=np.int64).reshape(-1, 2)
        self._scratch = (2 * self._rows + taped * len(tape)) * PITCH + 8
        self._inputs = len(stages[0].variables)
        self.outputs = sum(stage.repeats * len(stage.outputs) for stage in stages)

    @staticmethod
    def abreast(scans: Sequence["Scan"]) -> list[tuple["Scan", int]]:
        """Join `single` scans that differ only in constants, so that each takes one lane.

        Gives each joined scan with the number of its members, to be called with as many points.
        """
        joined = []
        for _, alike in groupby(scans, key=lambda scan: scan._stages.tobytes()):
            family = list(alike)
            for members in (family[i : i + BLOCK] for i in range(0, len(family), BLOCK)):
                scan = Scan.__new__(Scan)
                vars(scan).update(vars(members[0]))
                scan._constants = scan._constants.copy()
                scan._tables = [table for member in members for table in member._tables]
                for lane, member in enumerate(members):
                    scan._constants[lane::PITCH] = member._constants[::PITCH]
                joined.append((scan, len(members)))
        return joined

    def __call__(self, points: ArrayLike, out: Array | None = None) -> Array:
        """Map `(count, inputs)` to `(count, outputs)`."""
        points = writable(points, self._inputs)
        result = np.empty((len(points), self.outputs)) if out is None else out
        if result.shape != (len(points), self.outputs):
            raise ValueError("the arrays do not fit the kernel")
        plan = self._stages, self._constants, self._moves
        _scan(*plan, np.empty(self._scratch), points, result, self._rows, self._width)
        return result


def blank_rows(count: int) -> Array:
    """For kernels to work in. They start on a cache line."""
    rows = np.zeros(count * PITCH + 8)
    return rows[slack(rows) :]


def writable(points: ArrayLike, inputs: int) -> Array:
    """As a routine takes them."""
    points = np.ascontiguousarray(points, dtype=float)
    if points.shape[1:] != (inputs,):
        raise ValueError("the arrays do not fit the kernel")
    return points if points.flags.behaved else points.copy()


def compiled(outputs: Sequence[Node], inputs: Sequence[Node]) -> Scan:
    """`outputs` as a compiled function of `inputs`."""
    return Scan(Stage(inputs, outputs=outputs))
