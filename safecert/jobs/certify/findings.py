"""The checks that a certificate adds to the audit's, from its map and the study's requirements."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from safecert.core.barrier.classify import Classifier
from safecert.core.barrier.given import classify_given
from safecert.core.model.box import Box
from safecert.core.model.problem import Problem
from safecert.core.model.status import EXCLUDED_NAMES, STATUS_NAMES, Status
from safecert.core.model.verdict import Verdict
from safecert.jobs.audit.audit import unchecked
from safecert.jobs.audit.offsets import offset_verdict
from safecert.jobs.certify.fragility import Fragility, fragile_check, share_to_ask
from safecert.jobs.certify.incompatibility import Incompatibility, compatibility_check
from safecert.jobs.prove.boxes import decide_boxes
from safecert.jobs.query.divergence import divergences
from safecert.jobs.query.reasons import reason_for
from safecert.simulation.disturbances import DisturbanceFinder
from safecert.storage.checks import Check
from safecert.storage.map.tally import Count, Score, Tally
from safecert.support.arrays import Array
from safecert.support.message import Message, Text, duration, equation, joined
from safecert.support.wording import count_of, percent

_BOX_WORK = 1000  # This much work takes about half a minute on two cores.
_LEAST_WEIGHT = 1e-12  # Below this share of the chart's largest weight, an edge has no area.


class MapFindings:
    """The checks that follow from the tally of a finished map.

    Attributes:
        inside: the number of nodes inside the safe set, whether they are certified or not.
    """

    def __init__(self, classify: Classifier, tally: Tally) -> None:
        self.classify, self.problem, self.tally = classify, classify.problem, tally
        self.inside = sum(tally.count(status) for status in Status if status > Status.OUTSIDE)

    def extreme_points(self) -> Array:
        """Return the coordinates of the inside nodes that lie furthest each way along each axis."""
        grid = self.problem.grid
        ends = product(range(len(grid.axes)), (0, 1)) if self.inside else ()
        points = [self.tally.peak(Score.EXTENT, *end).point(grid) for end in ends]
        return np.reshape(points, (-1, len(grid.axes)))

    def amended(self, check: Check) -> Check:
        """Return one of the audit's checks, corrected by what the map shows of its backup.

        The audit looks only at terminal sets. The map may hold nodes of a set that the audit did
        not find, and only the map sees the controller's inputs on the way to a set.
        """
        if not check.backup:
            return check
        j = self.problem.backup_names.index(check.backup)
        if check.name == "empty_set" and self.tally.count(Count.INSIDE, j):
            return unchecked(check.backup)
        if check.name == "input_bounds" and check.result != "fail":
            if self.tally.count(Count.LEAVING_U, j):
                return self._input_bounds_failure(j)
            if (
                check.result == "pass"
                and self.problem.backups[j].steps
                and self.problem.plant.inputs
            ):
                message = check.message + ", and at each step of the nodes' flows"
                return replace(check, message=message)
        return check

    def _input_bounds_failure(self, backup: int) -> Check:
        """Return the refutation of a backup's `input_bounds` by the flow from a node."""
        nodes = count_of(self.tally.count(Count.LEAVING_U, backup), "node")
        message = f"the controller leaves U along the flows from {nodes}"
        advice = "Wrap the controller in saturate(...), or lower its gains."
        check = Check("input_bounds", self.problem.backup_names[backup], "fail", message, advice)
        check = self._at_peak(check, Score.LEAVING_U, backup)
        check = replace(check, verdict=Verdict.refuted_by(check.state))

        # If the nominal flow stays in U, the counterexample needs its disturbance too.
        barriers, state = self.classify.barriers, np.asarray(check.state)
        if (
            backup in barriers.robust
            and barriers.nominal.flow(backup, state[None]).admissible[0]
            and (disturbance := DisturbanceFinder(barriers, backup)(state))
        ):
            message += ", under a disturbance that starts from this value"
            return replace(check, message=message, uncertainty=disturbance.values[0])
        return check

    def certified_share(self) -> Check:
        """Return the check that enough of the inside nodes are certified."""
        name, wanted = "certified_share", self.problem.requirements.certified_share
        if not self.inside:
            message = "no node is inside the safe set"
            advice = "Check the sets' signs, the grid's ranges, and the horizons and their steps."
            return Check(name, None, "fail" if wanted else "warn", message, advice)
        share = self.tally.count(Status.CERTIFIED) / self.inside
        message = (
            f"{percent(share)} of the inside nodes are certified, "
            f"and the study asks for {100 * wanted:g}%"
        )
        if share >= wanted:
            return Check(name, None, "pass", message)
        commonest = max((Status[other.upper()] for other in EXCLUDED_NAMES), key=self.tally.count)
        advice = f"Start with the {STATUS_NAMES[commonest]} nodes."
        if allowed := share_to_ask(share):
            advice += (
                " Or accept that they stay excluded, with this line under [requirements]: "
                f"certified_share = {allowed:g}"
            )
        return self._at_peak(Check(name, None, "fail", message, advice), commonest)

    def exclusions(
        self, incompatible: list[Incompatibility], fragile: Fragility
    ) -> Iterator[Check]:
        """Yield a warning for each kind of inside node that is not certified.

        Only `certified_share` can make such nodes fail the run.
        """
        tally = self.tally
        if tally.count(Status.INCOMPATIBLE):
            check = compatibility_check(incompatible, tally.count(Count.ZERO_MARGIN))
            yield self._at_peak(check, Score.NEGATED_MARGIN)
        if tally.count(Status.FRAGILE):
            share = tally.count(Status.CERTIFIED) / self.inside
            yield self._at_peak(fragile_check(self.problem, fragile, share), Status.FRAGILE)
        if count := tally.count(Status.UNDEFINED):
            message = f"the margin cannot be computed at {count_of(count, 'node')}"
            advice = "Look for a root, a division or an overflow in the rates there."
            yield self._at_peak(Check("undefined", None, "warn", message, advice), Status.UNDEFINED)

    def edges(self) -> Iterator[Check]:
        """Yield a warning if the safe set reaches an edge of the grid.

        An edge at which the chart's weight vanishes, such as a pole, cuts nothing off.
        """
        grid = self.problem.grid
        largest = np.nanmax(grid.weights(Box.of(grid).sample(256, seed=0)), initial=0)
        reached = [
            (axis, side)
            for axis, side in self.tally.counts_by_index(Count.ON_EDGE)
            if self.tally.peak(Score.EDGE_WEIGHT, axis, side).score > _LEAST_WEIGHT * largest
        ]
        if reached:
            ends = grid.lower, grid.upper
            places = (equation(grid.names[axis], ends[side][axis]) for axis, side in reached)
            message = "the safe set reaches the grid's edge at " + joined(", ", places)
            advice = "Volumes count only what lies in the grid. Widen it, unless that is a limit."
            check = Check("grid_edge", None, "warn", message, advice)
            yield self._at_peak(check, Score.EDGE_WEIGHT, *reached[0])

    def _at_peak(self, check: Check, score: Status | Score, *indices: int) -> Check:
        """Return the check, with the node at which this score is highest as its example."""
        point = self.tally.peak(score, *indices).point(self.problem.grid)
        return replace(check, state=self.problem.grid.states(point), point=point)


def required_states(classify: Classifier) -> Iterator[Check]:
    """Yield a failure for each required state that is not certified, or one pass if all are."""
    states = classify.problem.requirements.contains
    if not len(states):
        return
    given = classify_given(classify, states, partial(offset_verdict, classify.barriers))
    missed = np.flatnonzero(given.found.status != Status.CERTIFIED)
    if not len(missed):
        yield Check("contains", None, "pass", "every required state is certified")
    diverged = divergences(classify.barriers, states, given.found.values)
    for i in missed.tolist():
        message = f"required state {i} is {STATUS_NAMES[given.found.status[i]]}"
        if reason := reason_for(given, i) or diverged.get(i):
            message += f": {reason}"
        advice = "`safecert query --state ...` names the row that limits it."
        yield _failure_at(classify.problem, states[i], "contains", message, advice)


def required_boxes(problem: Problem, premises: list[Check], jobs: int) -> Iterator[Check]:
    """Yield a failure for each required box that is not proved, or one check if all are.

    The proofs get a fixed amount of work, so the verdict does not depend on the machine's speed.
    """
    states, within = problem.requirements.contains, problem.requirements.within
    if within is None:
        return
    boxes = decide_boxes(problem, premises, states, within, work=_BOX_WORK, jobs=jobs)
    message: Text
    if all(box.result == "proved" for box in boxes):
        message = "the box about every required state is proved"
        if limit := min((box.safe_for for box in boxes if box.safe_for), default=None):
            message += Message(
                ", but only for {limit}: one needs a horizon_only backup", limit=duration(limit)
            )
        yield Check("within", None, "warn" if limit else "pass", message)
    for i, box in enumerate(boxes):
        if box.result != "proved":
            state = states[i]
            message = f"the box about required state {i} is {box.result}: " + box.reason
            if box.counterexample is not None:
                state = box.counterexample
                message = joined(", ", [message, *map(equation, problem.plant.states, state)])
            advice = "Narrow [requirements] within, or widen the safe set there."
            yield _failure_at(problem, state, "within", message, advice)


def _failure_at(problem: Problem, state: Array, name: str, message: Text, advice: str) -> Check:
    """Return a failed check at a state that need not be a node, or lie on the chart's surface."""
    point = None if problem.grid.has_chart else problem.grid.without_chart(state)
    return Check(name, None, "fail", message, advice, state, point)
