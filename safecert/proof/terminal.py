"""Prove a terminal set's premises by branch and bound.

Let K be the set's part within the constraints. A state cannot leave K if, wherever one of K's
defining functions is zero on it, that function is continuous and rising. For the set's own
components that is invariance, and for the constraints it is containment.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from safecert.auditing.conditions import PREMISES
from safecert.auditing.inspection import Inspection
from safecert.enclosures.affine import Form
from safecert.enclosures.enclosure import enclose_cell
from safecert.graph import (
    ONE,
    ZERO,
    Node,
    derivative,
    if_less,
    literal,
    minimum,
    parameter,
    substitute,
    variables,
    walk,
)
from safecert.kernels.barriers import Barriers
from safecert.kernels.compiler.scan import compiled
from safecert.kernels.lp.margins import solve_plain
from safecert.runs.status import PREMISE_NAMES
from safecert.search import Box, project
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array

Outcome = Literal["proved", "assumed", "false"]

UNBOUNDED = 1e30  # stands for infinity on an axis along which the set has no end
_BATCH = 8192
_MOST_BOXES = 4_000_000


@dataclass(frozen=True)
class Terminal:
    """The `premises` speak for the set's part within `box`, where `arrival` is non-negative.

    A tube may stop there `early` only if nothing at all is assumed.
    """

    premises: dict[str, Outcome]
    box: dict[str, tuple[float, float]]
    arrival: Node
    early: bool
    counterexamples: dict[str, Array]  # a point at or beside each false premise's fault

    @property
    def refuted(self) -> bool:
        return "false" in self.premises.values()


def _middle(lower: Array, upper: Array, scale: Array) -> Array:
    """Halfway, but on a logarithmic scale in a range that is vast."""
    logarithmic = scale * np.sinh((np.arcsinh(lower / scale) + np.arcsinh(upper / scale)) / 2)
    return np.where(upper - lower > 100 * scale, logarithmic, (lower + upper) / 2)


class _Search:
    """Boxes in the grid's coordinates. A test finds each clear (1), false (-1) or neither."""

    def __init__(self, site: Inspection, deadline: float) -> None:
        self.site, self.deadline, self.problem = site, deadline, site.problem
        grid, plant, backup = self.problem.grid, self.problem.plant, site.backup
        self.faces = [*backup.components, *self.problem.psi]
        self.corners = variables("the cell", 2 * len(grid.axes))
        self.enclose = enclose_cell(grid.coordinates, self.corners)
        self.enclose.forms.update(zip(plant.x, self.enclose(grid.state)))
        self.enclose.forms.update({u: self.enclose.domain.point(u) for u in plant.u})
        self.field = plant.closed_loop(backup.controller) if backup.controller else plant.dynamics
        self.level, *walls = self.enclose([backup.level, *self.problem.psi])
        self.forms = self.enclose(self.faces)
        self.outside = if_less(minimum(form.high for form in (self.level, *walls)), 0, 1, 0)

        low, high = site.samples.min(axis=0), site.samples.max(axis=0)
        self.scale = np.maximum(high - low, 1e-9 * (np.abs(high) + np.abs(low)) + 1e-30)
        self.open = site.area.cut | (site.box.periodic & (self.scale > 0.7 * site.box.width))
        low, high = low - 0.4 * self.scale, high + 0.4 * self.scale
        closes = site.box.periodic & grid.has_chart  # one turn of a chart covers its surface
        far = (
            np.where(closes, site.box.lower, -UNBOUNDED),
            np.where(closes, site.box.upper, UNBOUNDED),
        )
        self.lower, self.upper = np.where(self.open, far[0], low), np.where(self.open, far[1], high)
        self._false_box = self.lower, self.upper
        self._false_face: Node | None = None

    def run(self, test: Node, roots: Sequence[Node], lower: Array, upper: Array) -> Outcome:
        """`roots` are the functions that the test looks at, so only their axes are split."""
        weights = np.array(self.problem.axes_used(roots)) / self.scale
        # A box that is clear by one reason needs no other, even if that other is NaN.
        kernel = compiled([self.outside, test], [*self.corners, *self.problem.plant.u])
        stack, boxes = [(lower, upper)], 0
        while stack:
            lower, upper = stack.pop()
            outside, result = kernel(np.hstack([lower, upper, self._inputs(lower, upper)])).T
            if (refuted := (result == -1) & (outside == 0)).any():
                self._false_box = lower[refuted.argmax()], upper[refuted.argmax()]
                self._false_face = next((root for root in roots[1:2] if root in self.faces), None)
                return "false"
            lower, upper = (ends[(outside != 1) & (result != 1)] for ends in (lower, upper))
            # Vast ranges count as ordinary ones, so that the other axes get their turn.
            widths = np.arcsinh(upper / self.scale) - np.arcsinh(lower / self.scale)
            widths = np.where(widths > 4, 4 / widths, (upper - lower) * weights) * (weights > 0)
            boxes += len(lower)
            spent = boxes > _MOST_BOXES or time.monotonic() > self.deadline
            if len(lower) and (spent or widths.max(axis=1).min() < 1e-9):
                return "assumed"
            chosen = np.arange(lower.shape[1]) == widths.argmax(axis=1)[:, None]
            middle = _middle(lower, upper, self.scale)
            lower = np.vstack([lower, np.where(chosen, middle, lower)])
            upper = np.vstack([np.where(chosen, middle, upper), upper])
            stack += [
                (lower[i : i + _BATCH], upper[i : i + _BATCH]) for i in range(0, len(lower), _BATCH)
            ]
        return "proved"

    def _inputs(self, lower: Array, upper: Array) -> Array:
        """With no controller, one input for each box: the best for the faces that may cross it."""
        plant, barriers = self.problem.plant, self.site.barriers
        if self.site.backup.controller:
            return np.zeros((len(lower), len(plant.u)))
        rates = barriers.on_grid(
            [rate for face in self.faces for rate in plant.lie_derivatives(face)]
        )
        rows = np.nan_to_num(rates((lower + upper) / 2)).reshape(len(lower), len(self.faces), -1)
        clear = (
            compiled([form.low for form in self.forms], self.corners)(np.hstack([lower, upper])) > 0
        )
        rows[clear] = np.eye(rows.shape[2])[0] * (1 + 1e3 * np.abs(rows).max(initial=0))
        witness = solve_plain(barriers.region, rows[..., 0], rows[..., 1:]).witness
        return np.where(np.isnan(witness), barriers.region.centre, witness)

    def _whole(self, test: Node, roots: Sequence[Node]) -> Outcome:
        return self.run(test, [self.site.backup.level, *roots], self.lower[None], self.upper[None])

    def counterexample(self) -> Array:
        """A point of the last false box: on the face at fault, if a face was."""
        box = Box(*self._false_box, periodic=np.zeros_like(self.open))
        point = np.clip(self.site.samples[:1], box.lower, box.upper)
        if self._false_face is not None:
            face = self.site.barriers.field(self._false_face)
            point = box.clip(project(face, point, box.width, 40)[0])
        return np.asarray(point[0])

    def enclosed(self) -> bool:
        """Whether K keeps off the sides of the box, so that the box holds whole pieces of it."""
        closed = np.eye(len(self.open), dtype=bool)[~self.open]
        lower = np.vstack([np.where(closed, end, self.lower) for end in (self.lower, self.upper)])
        upper = np.vstack([np.where(closed, end, self.upper) for end in (self.lower, self.upper)])
        return not len(lower) or self.run(ZERO, [self.site.backup.level], lower, upper) == "proved"

    def _inside_but_for(self, index: int) -> Node:
        """Not negative if the box is in K as far as every other face goes."""
        return minimum([ONE, *(form.low for i, form in enumerate(self.forms) if i != index)])

    def rising(self, indices: Sequence[int]) -> Outcome:
        """That these faces rise wherever they are zero on K."""
        if self.site.backup.controller:
            return _worst([self._whole(*self._face_test(index)) for index in indices])
        # Without a controller, a box's one input must serve every face that may cross it.
        tests, roots = zip(*map(self._face_test, range(len(self.faces))))
        return self._whole(minimum(tests), [root for some in roots for root in some])

    def _face_test(self, index: int) -> tuple[Node, list[Node]]:
        plant, backup = self.problem.plant, self.site.backup
        face, form = self.faces[index], self.forms[index]
        self.enclose([face])
        smooth = self.enclose.smooth
        direct = derivative([face], dict(zip(plant.x, self.field)))[0]
        # The field enters through variables, so that no constant is folded with a rounding.
        motion = variables("the field", len(plant.x))
        self.enclose.forms.update(zip(motion, self.enclose(self.field)))
        (rate,) = self.enclose(derivative([face], dict(zip(plant.x, motion))))
        rises = if_less(0, rate.low, smooth, 0)
        all_hold = backup.choose == len(backup.components)
        if all_hold and index >= backup.choose and direct in backup.components:
            rises = smooth  # the rate is one of the set's own functions, so is not negative on it
        refuted = ZERO
        if backup.controller and all_hold:
            falls = minimum(
                [-rate.high, self._crosses_zero(form), self._inside_but_for(index), smooth]
            )
            refuted = if_less(0, falls, -1, 0)
        off_face = minimum([-form.low, form.high])
        test = if_less(off_face, 0, 1, if_less(0, rises, 1, refuted))
        return test, [face, direct]

    def _crosses_zero(self, form: Form) -> Node:
        """Positive if the function takes both signs in the box."""
        return 0.999 * self.enclose.domain.reach(form.slopes) - abs(form.centre) - form.error

    def admissible(self) -> Outcome:
        backup = self.site.backup
        if not backup.controller:
            return "proved"
        if backup.saturated:  # then it need only be defined, as Sontag's gain is if its parts are
            (size,) = variables("a gain", 1)
            self.enclose.forms[size] = self.enclose.domain.interval(ZERO, literal(1e60))
            gains = [node for node in walk(backup.controller) if node.op == "sontag"]
            inputs = substitute(backup.controller, dict.fromkeys(gains, size))
            forms = self.enclose([*inputs, *(part for gain in gains for part in gain.args[1:])])
            test = minimum(if_less(form.high - form.low, np.inf, 1, 0) for form in forms)
            return self._whole(test, backup.controller)
        excess = self.problem.input_set.excess(backup.controller)
        (form,) = self.enclose([excess])
        within = minimum([self.level.low, *(f.low for f in self.forms[len(backup.components) :])])
        refuted = if_less(0, minimum([form.low - TOLERANCE, within]), -1, 0)
        return self._whole(if_less(TOLERANCE, form.high, refuted, 1), [excess])


def _worst(outcomes: Sequence[Outcome]) -> Outcome:
    return "false" if "false" in outcomes else "assumed" if "assumed" in outcomes else "proved"


def prove_terminal(barriers: Barriers, index: int, seconds: float) -> Terminal:
    problem, backup = barriers.problem, barriers.problem.backups[index]
    with np.errstate(all="ignore"):
        site = Inspection(barriers, index)
        if not len(site.samples):
            return Terminal(dict.fromkeys(PREMISE_NAMES, "assumed"), {}, backup.level, False, {})
        sampled = [premise(site) for premise in PREMISES]
        search = _Search(site, time.monotonic() + seconds)
        enclosed = search.enclosed()
        own, every = range(len(backup.components)), range(len(search.faces))
        proofs = (
            lambda: search.rising(own),
            lambda: search.rising(every[len(own) :]),
            search.admissible,
        )
        premises: dict[str, Outcome] = {}
        counterexamples = {}
        for check, proof in zip(sampled, proofs):
            search.deadline, failed = time.monotonic() + seconds / 2, check.result == "fail"
            outcome = "false" if failed else _worst([proof(), "proved" if enclosed else "assumed"])
            premises[check.name] = outcome
            if outcome == "false":
                known = check.point if failed else None
                counterexamples[check.name] = search.counterexample() if known is None else known
    sides = []
    if not problem.grid.has_chart:
        for coordinate, low, high in zip(problem.grid.coordinates, search.lower, search.upper):
            x = problem.plant.x[problem.grid.state.index(coordinate)]
            sides += [x - parameter(low), parameter(high) - x]
    box = dict(zip(problem.grid.names, zip(search.lower, search.upper)))
    early = set(premises.values()) == {"proved"} and not problem.grid.has_chart
    arrival = minimum([backup.level, *(sides if early else ())])
    return Terminal(premises, box, arrival, early, counterexamples)
