"""The statements of a procedure. A test holds where it is positive, so NaN never passes one."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from safecert.core.compiler.procedure.memory import Buffer, Counter, Index, scalars
from safecert.core.compiler.scan import LoweredStage, Stage
from safecert.core.graph import Node, Program, lower, minimum, walk
from safecert.support.arrays import Array
from safecert.support.locks import once


class Statement:
    """The base of all statements."""


type Body = Sequence[Statement]


@dataclass(frozen=True, eq=False)
class Assign(Statement):
    """Give these variables new values, all at once."""

    values: Mapping[Node, Node]


def assign(variables: Iterable[Node], values: Iterable[Node]) -> Assign:
    """Return the statement that gives each variable the value in the same place."""
    return Assign(dict(zip(variables, values, strict=True)))


@dataclass(frozen=True, eq=False)
class If(Statement):
    test: Node
    body: Body


@dataclass(frozen=True, eq=False)
class Switch(Statement):
    """Run the case whose number, from 0, the variable `index` holds. Any other value runs none."""

    index: Node
    cases: Sequence[Body]


@dataclass(frozen=True, eq=False)
class While(Statement):
    """Repeat the body while the test holds, but no more than `most` times.

    A loop that is entered often may also be held to `in_all` repeats in one call of the procedure.
    """

    test: Node
    most: int
    body: Body
    in_all: int | None = None

    @once
    def counted(self) -> While:
        """The same loop, with a variable that keeps it to `in_all` repeats."""
        (made,) = scalars("repeats")
        test = minimum([self.test, (self.in_all or 0) - made])
        return While(test, self.most, [Assign({made: made + 1}), *self.body])


@dataclass(frozen=True, eq=False)
class For(Statement):
    """Run the body for each value of the counter. `for_each` makes this statement."""

    counter: Counter
    body: Body


def for_each(count: int, body: Callable[[Index], Body]) -> Body:
    """Return a loop over an index from 0 to `count - 1`. `body` gives the statements for it."""
    if count < 2:
        return body(Index(0)) if count else []
    counter = Counter(int(count))
    statements = body(Index(0, ((counter, 1),)))
    return [For(counter, statements)] if statements else []


@dataclass(frozen=True, eq=False)
class Function(Statement):
    """A body that is compiled once, however often it is used. The `comment` says what it does.

    It cannot contain itself, or use the counter of a loop that is outside it.
    """

    name: str
    comment: str
    body: Body


class NamedScan:
    """The stages of a scan, for a procedure to call. Each is named by its keyword.

    A keyword may hold a list of stages. The `comment` says what the whole scan does.

    Attributes:
        shape: all that decides its code. Scans of one shape differ only in their constants.
    """

    def __init__(
        self, name: str, comment: str, tape: Sequence[Node] = (), **parts: Stage | Sequence[Stage]
    ) -> None:
        self.name, self.comment, self.tape_width = name, comment, len(tape)
        given = [
            (label, stage)
            for label, part in parts.items()
            for stage in ([part] if isinstance(part, Stage) else part)
        ]
        self.inputs, run = len(given[0][1].variables), [pair for pair in given if pair[1].repeats]
        lowered = {stage: LoweredStage.of(stage, tape) for stage in {stage for _, stage in run}}
        self.labels, self.stages = [label for label, _ in run], [lowered[s] for _, s in run]
        self.outputs = sum(stage.repeats * stage.outputs for stage in self.stages)
        self.shape: list[tuple[Any, ...]] = [
            (stage.program.instructions, stage.program.outputs, *stage[1:]) for stage in self.stages
        ]


@dataclass(frozen=True, eq=False)
class Call(Statement):
    """Run a scan on the `arguments`, and store its outputs in the variables `results`."""

    scan: NamedScan
    arguments: Sequence[Node]
    results: Sequence[Node]


@dataclass(frozen=True, eq=False)
class Calls(Statement):
    """Run each scan on its own point, and store all their outputs in turn from `results[start]` on.

    Consecutive scans of one shape run side by side, in the lanes of SIMD vectors.
    """

    scans: Sequence[NamedScan]
    points: Sequence[Sequence[Node]]
    results: Buffer
    start: int = 0


@dataclass(frozen=True, eq=False)
class Kernel(Statement):
    """Run one stage once, in each lane. Only `scans.py` writes this statement.

    `constants` has a row for each of the program's constants, and a column for each lane.
    """

    name: str
    comment: str
    stage: LoweredStage
    constants: Array
    tables: Sequence[Node]


def lowered(values: Sequence[Node]) -> tuple[Program, list[Any]]:
    """Return the program of some graphs in a statement, and the `Entry` for each of its inputs."""
    read = [node for node in walk(values) if node.op == "variable"]
    return lower(values, read), read
