"""What the premises let the guard claim: with which backups, and at which states."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from safecert.core.graph import ZERO, Node, if_less, maximum, or_else, parameter
from safecert.core.model.backup import Backup
from safecert.core.model.chart import EXACT, LAST_DIGITS, ON_SURFACE, Chart
from safecert.core.model.domain import Domain
from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.core.model.verdict import Reason, Verdict, weakest
from safecert.core.premises.domains import reading
from safecert.support.arrays import Array

_ROUNDING = 1e-9  # A state may pass a limit of the domain by this share of the axis's range.
_NOT_DECIDED = Verdict.unknown(Reason.EMPTY_SET)
_OFF_CHART = -1


class Assurance:
    """The verdicts on each backup's premises, and the domain over which they were decided.

    `premises` holds the verdicts by the backup's name, and then by the premise's. `offsets` is the
    verdict on the claim that a small offset from the chart's surface does no harm.

    Attributes:
        coordinates: those of the chart, if the premises assume its surface. Otherwise none.
    """

    def __init__(
        self,
        premises: Mapping[str, Mapping[str, Verdict[Any]]],
        domain: Domain,
        offsets: Verdict[Any] | None = None,
        state_error: Sequence[float] = (),
    ) -> None:
        self._premises, self.domain, self.state_error = premises, domain, state_error
        self._allowed = ON_SURFACE if offsets and offsets.supported else EXACT
        self.coordinates = domain.grid.coordinates if domain.on_surface else ()

    def of_backup(self, backup: Backup) -> Verdict[Any]:
        """Return the verdict on the claim that the held backup keeps its terminal set for ever."""
        if backup.horizon_only:
            return Verdict.unknown(Reason.HORIZON_ONLY)
        if not backup.controller:
            return Verdict.unknown(Reason.NO_CONTROLLER)
        decided = self._premises.get(backup.name, {})
        verdicts = [decided.get(name, _NOT_DECIDED) for name in (*PREMISE_NAMES, HELD)]
        return weakest([*verdicts, *[Verdict.unknown(Reason.ASSUMED)] * self.domain.on_surface])

    def near_chart(self, x: Sequence[Node], was_covered: Node) -> Node:
        """Return 1 if an estimate is near enough to the state at the `coordinates`, and else 0.

        Each entry may be off by its own error. If the last estimate `was_covered`, the true state
        is on the surface, so the test leaves room for a search that found only the nearest state.
        """
        sizes = Chart(self.domain.grid).size
        errors = np.array(self.state_error or 0.0) / sizes
        gaps = (
            (abs(v - charted) - abs(v) * LAST_DIGITS) * parameter(1 / size) - parameter(error)
            for v, charted, size, error in zip(x, self.domain.grid.state, sizes, errors)
        )
        allowed = parameter(self._allowed) + was_covered * parameter(np.linalg.norm(errors))
        return if_less(or_else(maximum(gaps), np.inf), allowed, 1, 0)

    def uncovered(self, x: Sequence[Node], was_covered: Node) -> Node:
        """Return 0 if the premises cover a finite estimate, and otherwise a code for `reason`.

        No true state crosses a limit. So if the last estimate `was_covered`, this one gets room for
        the errors of both.
        """
        domain, code = self.domain, ZERO
        grid = domain.grid
        spare = _ROUNDING * (grid.upper - grid.lower + np.abs(grid.lower))
        for i in reversed(domain.limited_axes):
            entry, origin, unit = reading(grid, i)
            value = (x[entry] - parameter(origin)) / parameter(unit)
            error = self.state_error[entry] / abs(unit) if self.state_error else 0
            beyond = maximum(
                [parameter(domain.lower[i]) - value, value - parameter(domain.upper[i])]
            )
            room = parameter(spare[i]) + was_covered * parameter(2 * error)
            code = if_less(room, or_else(beyond, np.inf), i + 1, code)
        return (
            if_less(0, self.near_chart(x, was_covered), code, _OFF_CHART)
            if self.coordinates
            else code
        )

    def reason(self, code: float, state: Array) -> Verdict[Any]:
        """Return why the premises say nothing of a state, given the code from `uncovered`.

        The witness of `OUTSIDE_DOMAIN` is the name of an axis, and the state's value on it.
        """
        if code == _OFF_CHART:
            return Verdict.unknown(Reason.OFF_CHART)
        grid, axis = self.domain.grid, int(code) - 1
        entry, origin, unit = reading(grid, axis)
        place = grid.names[axis], (state[entry] - origin) / unit
        return Verdict.unknown(Reason.OUTSIDE_DOMAIN, place)
