"""The domain of the premises. It holds all states, however far from the grid, with two exceptions.

- A state whose rate is a constant, such as time or a mass, never gets behind the grid's range.
  This is read from the expressions, so it is certain.
- A chart with fewer dimensions than the state may limit the premises to its surface. That flows
  keep to the surface is not proved, so such a domain is marked `on_surface`, and whatever rests on
  it must be stated as assumed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from safecert.core.graph import ONE, evaluate, variables, walk
from safecert.core.graph.sums import as_sum
from safecert.core.model.box import Box
from safecert.core.model.domain import Domain
from safecert.core.model.grid import AXES, Axis, Grid
from safecert.core.model.periodicity import closing
from safecert.core.model.plant import Plant
from safecert.core.model.problem import Problem
from safecert.core.premises.lifting import Lift
from safecert.core.sets.enclosure import enclose_cell


def premise_domain(problem: Problem, on_surface: bool) -> Domain:
    """Return the domain of the premises: the chart's surface if `on_surface`, or else all states.

    With no chart the choice makes no difference. An axis of the domain's grid is periodic only if
    the whole problem repeats along it.
    """
    if problem.uncertainty:
        lift = Lift(problem.plant)
        return lift.unlifted(premise_domain(lift.problem(problem), on_surface))
    grid = problem.grid
    if grid.has_chart and not on_surface:
        grid = _grid_of_states(problem)
    else:
        axes = (replace(axis, periodic=closes) for axis, closes in zip(grid.axes, closing(problem)))
        grid = replace(grid, axes=tuple(axes))
    far = _far(problem, grid)
    lower, upper = np.full(len(grid.axes), -far), np.full(len(grid.axes), far)
    for i, rate in constant_rates(problem.plant, grid):
        if not (axis := grid.axes[i]).periodic:
            lower[i] = axis.low if rate >= 0 else -far
            upper[i] = axis.high if rate <= 0 else far
    return Domain(grid, lower, upper, far)


def constant_rates(plant: Plant, grid: Grid) -> Iterator[tuple[int, float]]:
    """Yield the index and the rate of each axis that moves at a constant rate.

    That is so if a state with a constant rate is an affine function of that axis alone.
    """
    for state, rate in zip(grid.state, plant.dynamics):
        terms = {term: weight for term, weight in as_sum(state).items() if term is not ONE}
        if rate.constant and np.isfinite(rate.value) and len(terms) == 1:
            ((term, weight),) = terms.items()
            if term in grid.coordinates:
                yield grid.coordinates.index(term), rate.value / float(weight)


def limits_are_invariant(plant: Plant, domain: Domain) -> bool:
    """Return whether each limit of a domain is on an axis whose constant rate never crosses it."""
    rates = dict(constant_rates(plant, domain.grid))
    return all(
        (low <= -domain.far or rates.get(i, np.nan) >= 0)
        and (high >= domain.far or rates.get(i, np.nan) <= 0)
        for i, (low, high) in enumerate(zip(domain.lower, domain.upper))
    )


def reading(grid: Grid, axis: int) -> tuple[int, float, float]:
    """Return the index of a state that equals `origin + unit * coordinate`, and those two numbers.

    Only such an axis has limits. Its coordinate is then exact, which a search's would not be.
    """
    coordinate = grid.coordinates[axis]
    for entry, terms in enumerate(map(as_sum, grid.state)):
        if terms.keys() - {ONE} == {coordinate}:
            return entry, float(terms.get(ONE, 0)), float(terms[coordinate])
    raise ValueError("no state gives the coordinate of a limited axis")


def of_true_states(domain: Domain, state_error: Sequence[float]) -> Domain:
    """Return the domain of the true states, given that of their estimates."""
    lower, upper = domain.lower.copy(), domain.upper.copy()
    for i in domain.limited_axes if state_error else ():
        entry, _, unit = reading(domain.grid, i)
        error = state_error[entry] / abs(unit) * (1 + 1e-9)
        lower[i], upper[i] = max(lower[i] - error, -domain.far), min(upper[i] + error, domain.far)
    return replace(domain, lower=lower, upper=upper)


def _far(problem: Problem, grid: Grid) -> float:
    """Return the number that stands for infinity: 1e30, unless the study's numbers come near that.

    Constants beyond 1e120, or below its reciprocal, only guard a norm and do not count.
    """
    parts = [part for b in problem.backups for part in (*b.components, *b.laws)]
    nodes = walk([*problem.plant.dynamics, *problem.psi, *parts])
    sizes = [
        abs(node.value) for node in nodes if node.constant and 1e-120 < abs(node.value) < 1e120
    ]
    sizes += [*(1 / size for size in sizes), *np.abs([*grid.lower, *grid.upper])]
    return max(1e30, 1e10 * max(sizes))


def _grid_of_states(problem: Problem) -> Grid:
    """Return a grid whose axes are the states, over the range that the chart gives each one.

    Most of these ranges only tell searches where to start, so samples give them. The range of a
    state with a constant rate becomes a limit of the domain, so it is enclosed. Where the chart has
    no finite enclosure, the sampled range is widened by a tenth on each side.
    """
    grid, corners = problem.grid, variables("the box", 2 * len(problem.grid.axes))
    states = grid.states(Box.of(grid).sample(2048, seed=0))
    states = np.where(np.isfinite(states), states, np.nan)
    ranges = np.nan_to_num([np.fmin.reduce(states), np.fmax.reduce(states)]).T
    enclose = enclose_cell(grid.coordinates, corners)
    for i, rate in enumerate(problem.plant.dynamics):
        if rate.constant:
            (form,) = enclose([grid.state[i]])
            ends = evaluate([form.low, form.high], corners, np.r_[grid.lower, grid.upper])
            padding = np.ptp(ranges[i]) * np.array([-0.1, 0.1])
            ranges[i] = ends if np.isfinite(ends).all() else ranges[i] + padding
    axes = tuple(
        Axis(name, low, high, 1 + (low < high))
        for name, (low, high) in zip(problem.plant.states, ranges.tolist())
    )
    coordinates = variables(AXES, len(axes))
    return Grid(axes, coordinates, coordinates, ONE, has_chart=False)
