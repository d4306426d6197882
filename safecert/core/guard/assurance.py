"""What the premises let the guard claim: with which backups, and at which states."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ONE, ZERO, Node, if_less, maximum, or_else, parameter, variables
from safecert.core.graph.sums import as_sum
from safecert.core.model.backup import Backup
from safecert.core.model.chart import EXACT, LAST_DIGITS, ON_SURFACE, Chart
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

    `premises` holds the verdicts by the backup's name, and then by the premise's. `offsets` is the
    verdict on the claim that a small offset from the chart's surface does no harm.
    """

    def __init__(
        self,
        premises: Mapping[str, Mapping[str, Verdict[Any]]],
        domain: Domain,
        chart_search: Callable[[Grid], ChartSearch],
        offsets: Verdict[Any] | None = None,
    ) -> None:
        self._premises, self._domain, grid = premises, domain, domain.grid
        allowed = ON_SURFACE if offsets and offsets.supported else EXACT
        self._locate = _Locator(grid, chart_search(grid), allowed) if domain.on_surface else None
        self.last_point: Array | None = None  # The next search on the chart starts from here.
        spare = _ROUNDING * (grid.upper - grid.lower + np.abs(grid.lower))
        lower, upper = domain.lower - spare, domain.upper + spare
        self._limits = [(i, lower[i], upper[i], *_reading(grid, i)) for i in domain.limited_axes]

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
            self.last_point = self._locate(state, self.last_point)
            if self.last_point is None:
                return _OFF_CHART
        for i, low, high, entry, origin, unit in self._limits:
            if not low <= (value := (state[entry] - origin) / unit) <= high:
                return Verdict.unknown(Reason.OUTSIDE_DOMAIN, (self._domain.grid.names[i], value))
        return None


def _reading(grid: Grid, axis: int) -> tuple[int, float, float]:
    """Return the index of a state that equals `origin + unit * coordinate`, and those two numbers.

    Only such an axis has limits. Its coordinate is then exact, which a search's would not be.
    """
    coordinate = grid.coordinates[axis]
    for entry, terms in enumerate(map(as_sum, grid.state)):
        if terms.keys() - {ONE} == {coordinate}:
            return entry, float(terms.get(ONE, 0)), float(terms[coordinate])
    raise ValueError("no state gives the coordinate of a limited axis")


class _Locator:
    """Finds the coordinates of one state on a chart, in a few microseconds.

    The search moves the coordinates, and the test of whether they are near enough is made here.
    """

    def __init__(self, grid: Grid, search: ChartSearch, allowed: float) -> None:
        self._search, size = search, Chart(grid).size
        z, x, (done,) = grid.coordinates, variables("the state", len(size)), variables("done", 1)
        misses = [(v - charted) * parameter(1 / s) for v, charted, s in zip(x, grid.state, size)]
        gaps = (abs(m) - abs(v) * parameter(LAST_DIGITS / s) for m, v, s in zip(misses, x, size))
        near = if_less(or_else(maximum(gaps), 1), parameter(allowed), 1, 0)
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
