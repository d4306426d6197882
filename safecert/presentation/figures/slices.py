"""Choose the view to draw: one that shows the most, or the one that was asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import Literal

import numpy as np

from safecert.core.graph import Node
from safecert.core.model.problem import Problem
from safecert.errors import InputError, suggestion
from safecert.presentation.figures.reductions import gather
from safecert.presentation.figures.safe_sets import Methods
from safecert.presentation.figures.slice_finder import SliceFinder
from safecert.presentation.figures.views import View
from safecert.storage.run import Run, store_of
from safecert.study import problem_of
from safecert.support import arguments
from safecert.support.arrays import Array


def centres_of(run: Run) -> Array:
    """Return the stored point inside each terminal set, or NaN where the run found none."""
    nowhere = [np.nan] * len(problem_of(run.study).grid.axes)
    return np.array([backup["centre"] or nowhere for backup in run.summary["backups"]])


def candidate_slices(run: Run) -> list[Methods]:
    """Return a slice through the terminal sets for each of the first 15 pairs of free axes."""
    problem, centres = problem_of(run.study), centres_of(run)
    choices = _axis_choices(problem)
    return [Methods(_through_sets(problem, centres, shown)) for shown in choices]


def _free_axes(problem: Problem) -> list[int]:
    return [i for i, axis in enumerate(problem.grid.axes) if not axis.fixed] or [0]


def _axis_choices(problem: Problem) -> list[tuple[int, ...]]:
    free = _free_axes(problem)
    return list(islice(combinations(free, min(2, len(free))), 15))


def _axes_of(problem: Problem, nodes: Sequence[Node]) -> list[int]:
    """Return the grid's free axes that these functions of the state depend on."""
    used = problem.axes_used(nodes)
    return [i for i in _free_axes(problem) if used[i]]


def _through_sets(problem: Problem, centres: Array, shown: tuple[int, ...]) -> View:
    """Return the slice that passes through the first terminal set and as many others as it can."""
    anchors = [centre for centre in centres[:8] if not np.isnan(centre).any()]
    anchors = anchors or [(problem.grid.lower + problem.grid.upper) / 2]
    views = [View(problem, centres, shown, ()).through(point) for point in anchors]
    distinct = {tuple(view.at[i] for i in view.others): view for view in reversed(views)}
    ordered = [view for view in views if view in distinct.values()]
    return max(ordered, key=lambda view: (0 in view.sets_cut, len(view.sets_cut)))


def leading(bounding: Mapping[View, list[str]]) -> View:
    """Return the first slice in which a constraint bounds the safe set, or else the first one."""
    return next((view for view, names in bounding.items() if names), next(iter(bounding)))


def in_plane(problem: Problem, centres: Array, plane: tuple[Node, ...] | None) -> View | None:
    """Return the slice that fills the plane, or None if fewer than two axes move in it."""
    axes = _axes_of(problem, plane) if plane else []
    if len(axes) < 2:
        return None
    return replace(_through_sets(problem, centres, tuple(axes[:2])), plane=plane)


def _axis_index(problem: Problem, name: str) -> int:
    names = problem.grid.names
    if name not in names:
        hint = suggestion(str(name), names) or f" The axes are {', '.join(names)}."
        raise InputError(f"the grid has no axis {name!r}.{hint}")
    return names.index(name)


def _moved(view: View, values: Mapping[str, float]) -> View:
    """Return the slice through the nodes nearest to these values of its hidden axes."""
    point = view.origin.copy()
    for name, given in values.items():
        i = _axis_index(view.problem, name)
        axis, value = view.problem.grid.axes[i], arguments.number(name, given)
        if i in view.shown:
            raise InputError(f"'{name}' is drawn, so it cannot also be held at a value")
        slack = axis.spacing / 2 + 1e-9 * abs(axis.low)
        if not (axis.periodic or axis.low - slack <= value <= axis.high + slack):
            raise InputError(
                f"{name} = {value:g} is outside the grid, which runs from {axis.low:g} to "
                f"{axis.high:g} in the study's own units"
            )
        point[i] = value
    return view.through(point)


def requested_view(
    run: Run,
    axes: Sequence[str] | None,
    at: Mapping[str, float],
    hidden: Literal["some", "every"] | None,
    plane: bool,
) -> View:
    """Return the view that these arguments of `plot` ask for, or raise `InputError`."""
    problem, centres = problem_of(run.study), centres_of(run)
    if hidden not in (None, "some", "every"):
        raise InputError(f"hidden must be 'some' or 'every', not {hidden!r}")
    if hidden and at:
        raise InputError("a projection covers all values of the other axes, so it takes no 'at'")
    if plane:
        view = in_plane(problem, centres, problem.display.plane)
        if view is None:
            raise InputError("the study needs a [display] plane that two of the grid's axes move")
        if axes:
            raise InputError("the plane decides the axes, so give none")
        if hidden and view.hides(view.plane or ()):
            raise InputError("more than two axes move this plane, so it can show only slices")
    elif axes:
        names = [axes] if isinstance(axes, str) else axes
        shown = tuple(_axis_index(problem, name) for name in names)
        if len(shown) > 2 or len(set(shown).intersection(_free_axes(problem))) < len(shown):
            raise InputError("give one or two different axes to draw, neither of them fixed")
        view = _through_sets(problem, centres, shown)
    else:
        fixed = {_axis_index(problem, name) for name in at}
        slices = candidate_slices(run)
        slices = [option for option in slices if fixed.isdisjoint(option.view.shown)] or slices
        finder = SliceFinder(problem)
        gather(store_of(run), [*finder.reductions, *(part.reductions[0] for part in slices)])
        view = max(slices, key=Methods.score).view
        view = view if at else leading(finder.bounding_constraints([view]))
    return replace(_moved(view, at), hidden=hidden)
