"""What the premises let the guard claim: with which backups, and at which states."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ZERO, Node, if_less, maximum, or_else, parameter, variables
from safecert.core.model.backup import Backup
from safecert.core.model.chart import ON_SURFACE, Chart
from safecert.core.model.domain import Domain
from safecert.core.model.grid import Grid
from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.core.model.verdict import Reason, Verdict, weakest
from safecert.support.arrays import Array

_ROUNDING = 1e-9  # A state may pass a limit of the domain by this share of the axis's range.
_ITERATIONS = 24
_NOT_DECIDED = Verdict.unknown(Reason.EMPTY_SET)
_OFF_CHART = Verdict.unknown(Reason.OFF_CHART)


class ChartSearch(Protocol):
    """The hints that find a state's coordinates on a chart."""

    def starts(self, state: Array) -> Iterator[Array]:
        """Yield batches of coordinates to start from, the likeliest first."""

    def step(self, misses: Sequence[Node]) -> Sequence[Node]:
        """Return a change of the coordinates that should bring the `misses` nearer to 0."""


class Assurance:
    """The verdicts on each backup's premises, and the domain over which they were decided.

    `premises` holds the verdicts by the backup's name, and then by the premise's.
    """

    def __init__(
        self,
        premises: Mapping[str, Mapping[str, Verdict[Any]]],
        domain: Domain,
        chart_search: Callable[[Grid], ChartSearch],
    ) -> None:
        self._premises, self._domain, grid = premises, domain, domain.grid
        self._locate = _Locator(grid, chart_search(grid)) if domain.on_surface else None
        self.last_point: Array | None = None  # The next search on the chart starts from here.
        spare = (ON_SURFACE / 2 if domain.on_surface else _ROUNDING) * (grid.upper - grid.lower)
        spare += _ROUNDING * np.abs(grid.lower)
        lower, upper = domain.lower - spare, domain.upper + spare
        self._limits = [(i, lower[i], upper[i]) for i in domain.limited_axes]

    def of_backup(self, backup: Backup) -> Verdict[Any]:
        """Return the verdict on the claim that the held backup keeps its terminal set for ever."""
        if backup.horizon_only:
            return Verdict.unknown(Reason.HORIZON_ONLY)
        if not backup.controller:
            return Verdict.unknown(Reason.NO_CONTROLLER)
        decided = self._premises.get(backup.name, {})
        verdicts = [decided.get(name, _NOT_DECIDED) for name in (*PREMISE_NAMES, HELD)]
        return weakest([*verdicts, *[Verdict.unknown(Reason.ASSUMED)] * self._domain.on_surface])

    def outside(self, state: Array) -> Verdict[Any] | None:
        """Return why the premises say nothing of this finite state, or None if they cover it.

        The witness of `OUTSIDE_DOMAIN` is the name of an axis, and the state's value on it.
        """
        if self._locate:
            # A state may have several coordinates, which matters only if an axis has limits.
            point = self.last_point = self._locate(state, None if self._limits else self.last_point)
            if point is None:
                return _OFF_CHART
        elif self._limits:
            point = self._domain.grid.without_chart(state)
        else:
            return None
        for i, low, high in self._limits:
            if not low <= point[i] <= high:
                return Verdict.unknown(
                    Reason.OUTSIDE_DOMAIN, (self._domain.grid.names[i], point[i])
                )
        return None


class _Locator:
    """Finds the coordinates of one state on a chart, in a few microseconds.

    The search moves the coordinates, and the test of whether they are near enough is made here.
    """

    def __init__(self, grid: Grid, search: ChartSearch) -> None:
        self._search, size = search, Chart(grid).size
        z, x, (done,) = grid.coordinates, variables("the state", len(size)), variables("done", 1)
        misses = [(v - charted) * parameter(1 / s) for v, charted, s in zip(x, grid.state, size)]
        near = if_less(or_else(maximum(map(abs, misses)), 1), ON_SURFACE, 1, 0)
        moved = [if_less(0, near, v, v + change) for v, change in zip(z, search.step(misses))]
        self._scan = Scan(
            Stage([*x, *z], [ZERO, *x, *z]),
            Stage([done, *x, *z], [near, *x, *moved], repeats=_ITERATIONS, until=True),
            Stage([done, *x, *z], outputs=[done, *z]),
            single=True,
            narrow=True,
        )

    def __call__(self, state: Array, near: Array | None) -> Array | None:
        """Return the state's coordinates, or None if it is off the chart. `near` is tried first."""
        entries = state.tolist()
        if (
            near is not None
            and (found := self._scan(np.array([entries + near.tolist()]))).item(0) == 1
        ):
            return found[0, 1:]
        for starts in self._search.starts(state):
            for row in self._scan(np.array([entries + start for start in starts.tolist()])):
                if row[0] == 1:
                    return np.asarray(row[1:])
        return None
