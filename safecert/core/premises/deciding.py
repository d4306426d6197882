"""What the claims about one terminal set share: its box tests, and a limit on the work.

Work is counted in boxes and operations, never by the clock, so that a verdict is repeatable.
"""

from collections.abc import Callable, Sequence
from typing import Any

from safecert.core.graph import Node, walk
from safecert.core.graph.operations import PARTIAL
from safecert.core.graph.sums import as_sum, is_implied
from safecert.core.model.closed_loop import slacks
from safecert.core.model.verdict import Verdict
from safecert.core.premises.box_tests import BoxTests
from safecert.core.premises.branching import UNDECIDED, BoxTest, Refuter, branch_and_bound
from safecert.core.premises.hints import PremiseHints
from safecert.core.premises.terminal_set import TerminalSet
from safecert.support.locks import once

_LARGEST = 48_000  # No test is built with more operations times axes, counting at least 16 axes.
_WORK = 3_000_000_000  # One claim may use this many boxes times operations, about a second's worth.
_OVERHEAD = 2000  # Keeping a box costs about as much as this many operations.


class Decider:
    """Runs the branch and bound for claims about one terminal set. `effort` multiplies the work.

    Attributes:
        cutting: the state constraints that are not proved to hold on the whole terminal set.
        constraints: the function of each of those. `K` is the set's part where none is negative.
    """

    def __init__(self, terminal: TerminalSet, hints: PremiseHints, effort: float) -> None:
        self.terminal, self._hints = terminal, hints
        self._work = effort * _WORK
        self._least_work = self._work / 16
        conditions = terminal.loop.state_conditions
        holding = self._holding_on_set(slacks(conditions))
        self.cutting = [condition for condition in conditions if condition.slack not in holding]
        self.constraints = slacks(self.cutting)

    @once
    def tests(self) -> BoxTests:
        return BoxTests(self.terminal, self._hints)

    @once
    def rising_tests(self) -> dict[Node, BoxTest]:
        """The test of each function that may have to rise. They share one kernel."""
        barriers = self.terminal.barriers if self.terminal.loop.controller else []
        functions = list(dict.fromkeys([*barriers, *self.constraints]))
        return dict(zip(functions, self.tests.rising(functions, self.constraints)))

    def search(
        self,
        functions: Sequence[Node],
        make_test: Callable[[], BoxTest],
        refute: Refuter,
        work_factor: int = 1,
    ) -> Verdict[Any]:
        """Return the verdict on whether all of `K` passes a test, which encloses `functions`.

        A search that decides nothing halves the work that later ones may use.
        """
        if self.too_large([*functions, *self.constraints]):
            return UNDECIDED
        test = make_test()
        budget = work_factor * self._affordable_boxes(test)
        verdict = branch_and_bound(test, self._hints.splitter(test), budget, refute)
        if not verdict.settled:
            self._work = max(self._work / 2, self._least_work)
        return verdict

    def too_large(self, functions: Sequence[Node]) -> bool:
        """Return whether enclosing these functions and the set would take longer than allowed."""
        terminal = self.terminal
        size = len(walk(terminal.on_grid([*functions, *terminal.barriers])))
        return not self._work or size * max(len(terminal.domain.grid.axes), 16) > _LARGEST

    def _affordable_boxes(self, test: BoxTest) -> int:
        return int(self._work / (test.operations + _OVERHEAD))

    def _holding_on_set(self, constraints: Sequence[Node]) -> set[Node]:
        """Return those of the constraints that are proved to hold on the whole terminal set."""
        barriers, hints = self.terminal.barriers, self._hints
        partial, given = _partial_steps(barriers), list(map(as_sum, barriers))
        # A constraint holds if it is a multiple of a barrier plus terms that are never negative.
        # Terms that cancel in that sum could still be NaN, unless the barriers have them too.
        holding = {
            c
            for c in constraints
            if _partial_steps([c]) <= partial and is_implied(as_sum(c), given)
        }
        tried = [c for c in dict.fromkeys(constraints) if c not in holding and hints.may_hold(c)]
        if not tried or self.too_large(tried):
            return holding
        for constraint, test in zip(tried, self.tests.positive_on_set(tried)):
            budget = self._affordable_boxes(test) // max(8, len(tried))
            refute = hints.violation(constraint)
            if branch_and_bound(test, hints.splitter(test), budget, refute).proved:
                holding.add(constraint)
        return holding


def _partial_steps(functions: Sequence[Node]) -> set[Node]:
    """Return the operations at which these functions can turn NaN."""
    steps = (node for node in walk(functions) if node.op in PARTIAL and node.groups)
    return {node for node in steps if not (node.op == "div" and node.args[1].constant)}
