"""The coordinates in which searches look for counterexamples to a problem's premises."""

from dataclasses import dataclass, replace

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.backup import Backup
from safecert.core.model.chart import ON_SURFACE, surface_dimension
from safecert.core.model.domain import Domain
from safecert.core.model.problem import Problem
from safecert.core.model.timing import Timing
from safecert.core.model.uncertainty import NamedValue, Uncertainty
from safecert.core.premises.domains import premise_domain
from safecert.core.premises.lifting import Lift
from safecert.steering.falsification.wandering import pilot_leaves_chart
from safecert.steering.hints import barriers_of
from safecert.steering.search import nearest_on_chart
from safecert.support.arrays import Array
from safecert.support.locks import once

_ON_CHART = 1e-9  # A counterexample this near to the study's chart is given on its axes too.


@dataclass(frozen=True)
class SearchSpace:
    """A problem's domain, with any uncertainty lifted into further coordinates.

    A *point* is a row of these coordinates: those of the domain's grid, and then the lifted ones.

    Attributes:
        problem: the problem as the study gives it.
        domain: the states that the premises are about.
        lift: the lifting of the uncertainty, or None if the plant is exact.
        barriers: the compiled functions of the lifted problem, whose grid's axes are the points'.
    """

    problem: Problem
    domain: Domain
    lift: Lift | None
    barriers: Barriers

    @classmethod
    def of(cls, barriers: Barriers) -> SearchSpace:
        """Return the space of the chart's surface if no sampled flow leaves it, else all states."""
        problem = barriers.problem
        lift = Lift(problem.plant) if problem.uncertainty else None
        lifted = barriers_of(lift.problem(problem)) if lift else barriers
        domain = premise_domain(problem, on_surface=_seems_to_keep_to_surface(lifted))
        if (domain.grid.axes, domain.grid.state) == (problem.grid.axes, problem.grid.state):
            return cls(problem, domain, lift, lifted)  # Its kernels need not be built again.
        return cls._over(problem, domain, lift)

    @classmethod
    def _over(cls, problem: Problem, domain: Domain, lift: Lift | None) -> SearchSpace:
        searched = replace(problem, grid=domain.grid)
        return cls(problem, domain, lift, barriers_of(lift.problem(searched) if lift else searched))

    def off_the_chart(self) -> SearchSpace:
        """Return the space of all states, for a backup whose flows can leave the chart."""
        domain = premise_domain(replace(self.problem, grid=self.domain.grid), on_surface=False)
        return self._over(self.problem, domain, self.lift)

    def holding(self, states: Array) -> SearchSpace:
        """Return a space that holds these states too. It is this one if that already does."""
        if not len(states):
            return self
        grid = self.barriers.problem.grid
        points = nearest_on_chart(grid, self.lifted(states), ON_SURFACE)[0]
        domain = self.domain.holding(self.unlifted(points[np.isfinite(points).all(axis=1)]))
        return self if domain is self.domain else self._over(self.problem, domain, self.lift)

    def against(self, uncertainty: Uncertainty) -> SearchSpace:
        """Return the same space, for the problem with other bounds on its uncertainty."""
        problem = self.problem.against(uncertainty)
        return self._over(problem, self.domain, Lift(problem.plant))

    def timed(self, timing: Timing) -> SearchSpace:
        """Return the same space, for the problem with another delay or state error."""
        return replace(self, problem=self.problem.timed(timing))

    def with_backup(self, backup: Backup) -> SearchSpace:
        """Return the same space, for the problem with this backup alone."""
        return self._over(replace(self.problem, backups=(backup,)), self.domain, self.lift)

    @once
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest value of each coordinate of a point."""
        domain = self.lift.domain(self.domain) if self.lift else self.domain
        return domain.lower, domain.upper

    def lifted(self, rows: Array, value: NamedValue | None = None) -> Array:
        """Return states or coordinates with a value of any uncertainty, by default the nominal."""
        return self.lift.extended(rows, value) if self.lift else rows

    def unlifted(self, rows: Array) -> Array:
        """Return lifted states or points without the entries of the uncertainty."""
        return rows[..., : -self.lift.count] if self.lift else rows

    def from_grid(self, coordinates: Array) -> Array:
        """Return the points at these coordinates of the study's grid."""
        on_grid = self._has_grid_axes
        return self.lifted(coordinates if on_grid else self.problem.grid.states(coordinates))

    def to_grid(self, point: Array) -> Array | None:
        """Return a point's coordinates on the study's grid, or None if it is off the chart."""
        if self._has_grid_axes:
            return self.unlifted(point)
        grid = self.lift.grid(self.problem.grid) if self.lift else self.problem.grid
        found, distance = nearest_on_chart(grid, point[None], _ON_CHART)
        return self.unlifted(found[0]) if distance[0] <= _ON_CHART else None

    @property
    def _has_grid_axes(self) -> bool:
        """False if the domain has the states for its axes, in place of those of a chart."""
        return self.domain.grid.state == self.problem.grid.state


def _seems_to_keep_to_surface(barriers: Barriers) -> bool:
    """Return whether the chart spans a surface in the state space that no sampled flow leaves.

    A chart with as many dimensions as the state is only a view of it, and limits nothing.
    """
    problem, plant = barriers.problem, barriers.problem.plant
    if not problem.grid.has_chart:
        return False
    dimension, tangent = surface_dimension(problem.grid, plant.x, plant.directions)
    if not tangent or dimension >= len(plant.x):
        return False
    return not (problem.period and pilot_leaves_chart(barriers))
