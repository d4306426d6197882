"""Write a call of a scan as plain loops and copies around its kernels, as `Scan` runs it."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import batched, groupby
from typing import NamedTuple

import numpy as np

from safecert.core.compiler.codegen import BLOCK
from safecert.core.compiler.procedure.memory import Buffer, Index
from safecert.core.compiler.procedure.statements import (
    Assign,
    Body,
    Call,
    Calls,
    Kernel,
    NamedScan,
    Statement,
    While,
    assign,
    for_each,
)
from safecert.core.graph import Node, if_less

# This maps a lane, and the place of one of its outputs among the scan's, to the variable for that.
_Results = Callable[[Index, Index], Node]


class _Layout(NamedTuple):
    points: int
    lanes: int
    pitch: int
    tape_width: int


class Workspace:
    """The buffers that all kernels work in, which grow to fit each call that is written.

    They have a row for each quantity, with an entry for each lane. `layout` maps a number of points
    to the lanes that a kernel computes for them, and to the distance from one row to the next.
    """

    def __init__(self, layout: Callable[[int], tuple[int, int]]) -> None:
        self._layout = layout
        self.carry, self.out, self.tape = (Buffer(name, 1) for name in ("carry", "out", "tape"))

    def loops(self, call: Call | Calls) -> Body:
        """Return the statements that make a call."""
        if isinstance(call, Call):
            if len(call.results) != call.scan.outputs:
                raise ValueError("the call does not fit the scan")
            return [*self._run([call.scan], [call.arguments], lambda _, k: call.results[k.start])]
        body, start = list[Statement](), call.start
        for _, alike in groupby(zip(call.scans, call.points, strict=True), lambda p: p[0].shape):
            for block in batched(alike, BLOCK, strict=False):
                scans, points = zip(*block)
                body += self._run(scans, points, _in_turn(call.results, start, scans[0].outputs))
                start += len(scans) * scans[0].outputs
        return body

    def _run(
        self, scans: Sequence[NamedScan], points: Sequence[Sequence[Node]], results: _Results
    ) -> Iterator[Statement]:
        """Yield the statements that run scans of one shape side by side."""
        scan, count = scans[0], len(scans)
        if any(len(point) != scan.inputs for point in points):
            raise ValueError("the call does not fit the scan")
        lanes, pitch = self._layout(count)
        self._make_room(scan, lanes, pitch)
        # Spare lanes repeat a real point, since stale numbers might take a slow path.
        members = [min(lane, count - 1) for lane in range(lanes)]
        yield Assign(
            {
                self.carry[i * pitch + lane]: points[member][i]
                for i in range(scan.inputs)
                for lane, member in enumerate(members)
            }
        )
        layout, done = _Layout(count, lanes, pitch, scan.tape_width), 0
        for s, (label, stage) in enumerate(zip(scan.labels, scan.stages)):
            programs = [scans[member].stages[s].program for member in members]
            constants = np.transpose([program.constants for program in programs])
            tables = [table for program in programs for table in program.tables]
            kernel = Kernel(f"{scan.name} {label}", scan.comment, stage, constants, tables)
            if stage.until:
                assert count == 1
                yield While(if_less(0, abs(self.carry[0]), 0, 1), stage.repeats, [kernel])
            else:
                yield from for_each(
                    stage.repeats, partial(self._once, kernel, layout, results, done)
                )
            done += stage.repeats * stage.outputs

    def _once(
        self, kernel: Kernel, layout: _Layout, results: _Results, done: int, repeat: Index
    ) -> Body:
        """Return one repeat of a kernel, with its copies. Earlier stages gave `done` outputs."""
        stage, (points, lanes, pitch, width) = kernel.stage, layout
        taped = (stage.repeats - 1 + repeat * -1 if stage.backward else repeat) * width

        def load(lane: Index) -> Body:
            rows = [self.carry[row * pitch + lane] for _, row in stage.loads]
            return [assign(rows, (self.tape[(taped + i) * lanes + lane] for i, _ in stage.loads))]

        def store(lane: Index) -> Body:
            rows = [self.out[row * pitch + lane] for row, _ in stage.stores]
            return [assign((self.tape[(taped + i) * lanes + lane] for _, i in stage.stores), rows)]

        def output(lane: Index) -> Body:
            first, rows = done + repeat * stage.outputs, range(stage.outputs)
            return [Assign({results(lane, first + k): self.out[k * pitch + lane] for k in rows})]

        return [
            *for_each(lanes if stage.loads else 0, load),
            kernel,
            *for_each(lanes if stage.stores else 0, store),
            *for_each(points if stage.outputs else 0, output),
        ]

    def _make_room(self, scan: NamedScan, lanes: int, pitch: int) -> None:
        for stage in scan.stages:
            taped = stage.repeats * scan.tape_width * bool(stage.loads or stage.stores)
            self.carry.rows = max(self.carry.rows, max(stage.rows, scan.inputs) * pitch)
            self.out.rows = max(self.out.rows, (stage.outputs + len(stage.stores)) * pitch)
            self.tape.rows = max(self.tape.rows, taped * lanes)


def _in_turn(results: Buffer, start: int, outputs: int) -> _Results:
    return lambda lane, place: results[start + lane * outputs + place]
