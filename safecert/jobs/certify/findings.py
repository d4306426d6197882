"""Turn the map's totals into checks and explanations."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from safecert.core.barrier.classify import Classifier
from safecert.core.barrier.given import classify_given
from safecert.core.model.box import Box
from safecert.core.model.problem import Problem
from safecert.core.model.status import EXCLUDED_NAMES, INSIDE_NAMES, STATUS_NAMES, Status
from safecert.core.model.verdict import Verdict
from safecert.jobs.audit.audit import unchecked
from safecert.jobs.certify.fragility import message_and_advice, share_to_ask
from safecert.jobs.prove.boxes import decide_boxes
from safecert.jobs.query.reasons import TIE, reason_for
from safecert.simulation.disturbances import DisturbanceFinder
from safecert.storage.checks import Check
from safecert.storage.map.tally import Tally
from safecert.support.arrays import Array
from safecert.support.message import Text
from safecert.support.wording import count_of, percent, rounded_up, value_text

_BOX_WORK = 1000  # about half a minute on two cores


class MapFindings:
    def __init__(self, classify: Classifier, tally: Tally) -> None:
        self.classify, self.problem = classify, classify.problem
        self.tally, self.counts, self.peaks = tally, tally.counts, tally.peaks
        self.inside = sum(self.counts[name] for name in INSIDE_NAMES)

    def point(self, key: str) -> Array:
        """The coordinates of the node that holds a peak."""
        grid = self.problem.grid
        index = np.unravel_index(self.peaks[key][1], grid.shape)
        return np.array([axis.values[i] for axis, i in zip(grid.axes, index)])

    def points(self, prefix: str) -> Array:
        found = [self.point(key) for key in sorted(self.peaks) if key.startswith(prefix + "/")]
        return np.reshape(found, (-1, len(self.problem.grid.axes)))

    def _check(
        self,
        name: str,
        result: Literal["warn", "fail"],
        message: str,
        advice: str,
        key: str | None = None,
        backup: str | None = None,
    ) -> Check:
        point = self.point(key) if key else None
        state = None if point is None else self.problem.grid.states(point)
        return Check(name, backup, result, message, advice, state, point)

    def along_flows(self, check: Check) -> Check:
        """A premise's check, with what the grid's flows add to it."""
        j = self.problem.backup_names.index(check.backup) if check.backup else -1
        if check.name == "empty_set" and self.counts[f"inside/{j}"]:
            return unchecked(check.backup)
        if check.name == "input_bounds" and check.result != "fail":
            if leaving := self.counts[f"leaving/{j}"]:
                message = (
                    f"the controller leaves U along the flows from {count_of(leaving, 'node')}"
                )
                advice = "Wrap the controller in saturate(...), or lower its gains."
                found = self._check(
                    check.name, "fail", message, advice, f"leaving/{j}", check.backup
                )
                return self._with_value(replace(found, verdict=Verdict.refuted_by(found.state)), j)
            if check.result == "pass" and self.problem.backups[j].steps:
                return replace(
                    check,
                    message=f"{check.message}, and at each step of the nodes' flows",
                )
        return check

    def _with_value(self, check: Check, backup: int) -> Check:
        """Of the uncertainty, where the flow from the check's state goes wrong only under one."""
        barriers, state = self.classify.barriers, np.asarray(check.state)
        pushed = backup in barriers.robust and barriers.nominal.flow(backup, state[None])[3][0]
        if not (found := pushed and DisturbanceFinder(barriers, backup)(state)):
            return check
        message = f"{check.message}, under a disturbance that starts from this value"
        return replace(check, message=message, uncertainty=found.values[0])

    def causes(self) -> list[dict[str, Any]]:
        """The incompatible nodes, grouped by the backups whose rows conflict."""
        causes = []
        for owners, count in self.tally.under("cause").items():
            key = "/".join(map(str, owners))
            point = self.point(f"cause/{key}")
            found = self.classify(self.classify.barriers.chart(point[None]))
            factor = self.peaks.get(f"factor/{key}", (None,))[0]
            causes.append(
                {
                    "kind": "own" if len(owners) == 1 else "conflict",
                    "backups": [self.problem.backups[j].name for j in owners],
                    "nodes": count,
                    "alpha_factor": factor and rounded_up(factor),
                    "beyond_alpha": self.counts[f"incurable/{key}"],
                    "margin": -self.peaks[f"cause/{key}"][0],
                    "point": point,
                    "state": self.problem.grid.states(point),
                    "rows": [vars(self.problem.row(i)) for i in found.conflict[0] if i >= 0],
                }
            )
        return sorted(causes, key=lambda cause: -cause["nodes"])

    def exclusions(self, causes: list[dict[str, Any]], fragile: dict[str, Any]) -> Iterator[Check]:
        """Inside nodes that are not certified. Only the requirements make them a failure."""
        if count := self.counts["incompatible"]:
            own = sum(cause["nodes"] for cause in causes if cause["kind"] == "own")
            message = (
                f"no input meets every active row at {count_of(count, 'node')}: {own:,} through "
                f"one backup's own rows, {count - own:,} through a conflict between backups"
            )
            factor = max(cause["alpha_factor"] or 0 for cause in causes)
            beyond = sum(cause["beyond_alpha"] for cause in causes)
            advice = f"Multiply every alpha in the study by {factor:g}." if factor else ""
            if ties := self.counts["ties"]:
                advice += f" At {count_of(ties, 'node')} the margin is exactly 0: {TIE}."
            if beyond > ties:
                advice += (
                    f" No alpha helps at {count_of(beyond, 'node')}: change the backups there."
                )
            yield self._check("compatibility", "warn", message, advice.strip(), "margin")
        if self.counts["fragile"]:
            share = self.counts["certified"] / self.inside
            message, advice = message_and_advice(self.problem, fragile, share)
            yield self._check("fragile", "warn", message, advice, "fragile")
        if count := self.counts["undefined"]:
            message = f"the margin cannot be computed at {count_of(count, 'node')}"
            advice = "Look for a root, a division or an overflow in the rates there."
            yield self._check("undefined", "warn", message, advice, "undefined")

    def edges(self) -> Iterator[Check]:
        grid = self.problem.grid
        typical = np.nanmax(grid.weights(Box.of(grid).sample(256, seed=0)), initial=0)
        reached = {
            f"edge/{i}/{side}": f"{grid.names[i]} = {(grid.lower, grid.upper)[side][i]:.4g}"
            for i, side in self.tally.under("edge")
            if self.peaks[f"edge/{i}/{side}"][0] > 1e-12 * typical
        }
        if reached:
            message = f"the safe set reaches the grid's edge at {', '.join(reached.values())}"
            advice = "Volumes count only what lies in the grid. Widen it, unless that is a limit."
            yield self._check("grid_edge", "warn", message, advice, next(iter(reached)))

    def requirements(self) -> Iterator[Check]:
        wanted, certified = self.problem.requirements.certified_share, self.counts["certified"]
        if not self.inside:
            advice = "Check the sets' signs, the grid's ranges, and the horizons and their steps."
            result: Literal["warn", "fail"] = "fail" if wanted else "warn"
            yield self._check("certified_share", result, "no node is inside the safe set", advice)
        else:
            share = certified / self.inside
            message = (
                f"{percent(share)} of the inside nodes are certified, "
                f"and the study asks for {100 * wanted:g}%"
            )
            if share >= wanted:
                yield Check("certified_share", None, "pass", message)
            else:
                cause = max(EXCLUDED_NAMES, key=self.counts.__getitem__)
                advice = f"Start with the {cause} nodes."
                if allowed := share_to_ask(share):
                    advice += (
                        " Or accept that they stay excluded, with this line under [requirements]: "
                        f"certified_share = {allowed:g}"
                    )
                yield self._check("certified_share", "fail", message, advice, cause)
        yield from required_states(self.classify)


def required_states(classify: Classifier) -> Iterator[Check]:
    states, grid = classify.problem.requirements.contains, classify.problem.grid
    if not len(states):
        return
    given = classify_given(classify, states)
    found = given.found
    missed = np.flatnonzero(found.status != Status.CERTIFIED)
    if not len(missed):
        yield Check("contains", None, "pass", "every required state is certified")
    for i in missed.tolist():
        message = f"required state {i} is {STATUS_NAMES[found.status[i]]}"
        message += f": {reason}" if (reason := reason_for(given, i)) else ""
        advice = "`safecert query --state ...` names the row that limits it."
        point = None if grid.has_chart else grid.without_chart(states[i])
        yield Check("contains", None, "fail", message, advice, states[i], point)


def required_boxes(problem: Problem, premises: list[Check], jobs: int) -> Iterator[Check]:
    """With a fixed amount of work, so that the verdict does not depend on the machine's speed."""
    states, within, grid = problem.requirements.contains, problem.requirements.within, problem.grid
    if within is None:
        return
    boxes = decide_boxes(problem, premises, states, within, work=_BOX_WORK, jobs=jobs)
    if all(box.result == "proved" for box in boxes):
        message: Text = "the box about every required state is proved"
        if limit := min(filter(None, (box.safe_for for box in boxes)), default=None):
            message += f", but only for {limit:g}: one needs a horizon_only backup"
        yield Check("within", None, "warn" if limit else "pass", message)
    for i, box in enumerate(boxes):
        if box.result != "proved":
            state = states[i] if box.counterexample is None else box.counterexample
            message = f"the box about required state {i} is {box.result}: " + box.reason
            if box.counterexample is not None:
                message += f", {value_text(dict(zip(problem.plant.states, state.tolist())))}"
            advice = "Narrow [requirements] within, or widen the safe set there."
            point = None if grid.has_chart else grid.without_chart(state)
            yield Check("within", None, "fail", message, advice, state, point)
