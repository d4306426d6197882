"""Run the branch and bound on one backup's claims, and look for plain counterexamples in its
suspects. No enclosure ever refutes a premise by itself.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from safecert.core.graph import Node, can_jump, walk
from safecert.core.graph.operations import PARTIAL
from safecert.core.graph.sums import as_sum, follows, rate_of
from safecert.core.premises.branching import Claim, Decision, branch_and_bound
from safecert.core.premises.claims import Claims
from safecert.steering.falsification.escapes import escape
from safecert.steering.falsification.inspection import Crossing, Inspection
from safecert.steering.falsification.probe import Flux
from safecert.steering.search import Field, bisect
from safecert.steering.search.clouds import pick
from safecert.support.arrays import Array
from safecert.support.locks import once

_Fault = TypeVar("_Fault")
_LARGEST = 48_000  # operations times axes, counting at least 16 axes
_WORK = 3_000_000_000  # boxes times operations, for one claim. About a second
_HELD = 2  # times that for the held premise, whose boxes cost several times more
_OVERHEAD = 2000  # of keeping a box, in operations
_DRAWS = 16  # in each suspect box
_HALVINGS = 200  # enough to close in from 1e30


def _risks(functions: Sequence[Node]) -> set[Node]:
    """The steps at which these can turn NaN."""
    steps = (node for node in walk(functions) if node.op in PARTIAL and node.groups)
    return {node for node in steps if not (node.op == "div" and node.args[1].constant)}


class Decider:
    """`effort` multiplies the work. An undecided claim halves what the next may use."""

    def __init__(self, site: Inspection, effort: float) -> None:
        self.site, self._work = site, effort * _WORK
        self._least_work = self._work / 16
        self._rising: dict[Node, Claim] = {}
        self._rng = np.random.default_rng(0)

    @once
    def _claims(self) -> Claims:
        return Claims(self.site)

    def too_large(self, functions: Sequence[Node]) -> bool:
        """Whether the enclosure of these and of the set would take longer than is allowed."""
        problem = self.site.problem
        size = len(walk(problem.on_grid([*functions, *self.site.faces])))
        return not self._work or size * max(len(problem.grid.axes), 16) > _LARGEST

    def clear_of(self, constraints: Sequence[Node]) -> set[Node]:
        """Those that the set is proved to lie within."""
        site = self.site
        risks, given = _risks(site.faces), list(map(as_sum, site.faces))
        # A sum may cancel what would be NaN.
        clear = {c for c in constraints if _risks([c]) <= risks and follows(as_sum(c), given)}
        values = {c: site.where_charted(c, np.inf) for c in constraints if c not in clear}
        left = [c for c, value in values.items() if (value(site.samples) >= 0).all()]
        if not left or self.too_large(left):
            return clear
        for constraint, claim in zip(left, self._claims.clear_of(left)):

            def beyond(points: Array, value: Field = values[constraint]) -> Array:
                return np.asarray((site.level(points) >= 0) & (value(points) < 0))

            most = self._most(claim) // max(8, len(left))
            if branch_and_bound(claim, self._claims.frame, most, self._any(beyond)).proved:
                clear.add(constraint)
        return clear

    def rising(self, flux: Flux, where: Field, walls: Sequence[Node]) -> Decision[Crossing]:
        """That no state leaves through one face, under the controller or else under any input."""
        site, face = self.site, flux.function
        if self._rises_exactly(face, walls, site.field):
            return Decision(proved=True)
        if self.too_large([*site.field, *walls]):
            return Decision()
        if face not in self._rising:
            faces = list(dict.fromkeys([*(site.faces if site.backup.controller else ()), *walls]))
            self._rising = dict(zip(faces, self._claims.rising(faces, walls)))
        return self._decide(self._rising[face], partial(self._crossing, flux, where))

    def holdable(self, walls: Sequence[Node]) -> Decision[Crossing]:
        """That some input keeps each state in a set with no controller."""
        site = self.site
        if not (
            faces := [
                face for face in site.faces if not self._rises_exactly(face, walls, site.field)
            ]
        ):
            return Decision(proved=True)
        if self.too_large([*site.field, *walls]):
            return Decision()
        flux, claim = site.flux(site.backup.level), self._claims.holdable(faces, walls)
        return self._decide(claim, partial(self._crossing, flux, site.allowed))

    def held(self, period: float, faulty: Field, walls: Sequence[Node]) -> Decision[Array]:
        """That every face of `K` stays non-negative throughout a period of the held controller."""
        site, plant = self.site, self.site.problem.plant
        # A held input is any input, unless the controller is a constant.
        law = [k if k.constant else u for k, u in zip(site.backup.controller or (), plant.u)]
        field = plant.closed_loop(law)
        faces = [f for f in (*site.faces, *walls) if not self._rises_exactly(f, walls, field)]
        if not faces:
            return Decision(proved=True)
        if self.too_large([*site.field, *walls]):
            return Decision()
        return self._decide(self._claims.held(faces, walls, period), self._any(faulty), _HELD)

    def admissible(self, faulty: Field, walls: Sequence[Node]) -> Decision[Array]:
        controller = self.site.backup.controller or ()
        if self.site.backup.saturated:
            return self.defined(controller, faulty, walls)
        if self.too_large([*controller, *walls]):
            return Decision()
        return self._decide(self._claims.admissible(walls), self._any(faulty))

    def defined(
        self, functions: Sequence[Node], faulty: Field, walls: Sequence[Node]
    ) -> Decision[Array]:
        if not (functions := [function for function in functions if function.partial]):
            return Decision(proved=True)
        if self.too_large([*functions, *walls]):
            return Decision()
        return self._decide(self._claims.defined(functions, walls), self._any(faulty))

    def _rises_exactly(self, face: Node, walls: Sequence[Node], field: Sequence[Node]) -> bool:
        """Whether `face' = a * other + b * face + c` with `a, c >= 0`, as in a high-order barrier.

        Such a face cannot turn negative before the other does, though its rate may be exactly 0.
        """
        site = self.site
        if face.partial or can_jump([face]):
            return False
        own = as_sum(face)
        rate = rate_of(own, dict(zip(site.problem.plant.x, field)))
        others = [as_sum(other) for other in (*site.faces, *walls) if not can_jump([other])]
        return follows(rate, others, zero=own)

    def _most(self, claim: Claim) -> int:
        return int(self._work / (claim.operations + _OVERHEAD))

    def _decide(
        self, claim: Claim, refute: Callable[[Array, Array], _Fault | None], share: int = 1
    ) -> Decision[_Fault]:
        decision = branch_and_bound(claim, self._claims.frame, share * self._most(claim), refute)
        if not decision.settled:
            self._work = max(self._work / 2, self._least_work)
        return decision

    def _draw(self, lower: Array, upper: Array) -> Array:
        """A point in each box. To be in the set, many take a sample's coordinates if they can."""
        frame, rng = self._claims.frame, self._rng
        low, high = frame.warp(lower), frame.warp(upper)
        z = np.clip(frame.unwarp(low + rng.random(low.shape) * (high - low)), lower, upper)
        known = frame.z_of(pick(self.site.samples, len(z), rng))
        vast = (high - low > 4) & (rng.random(z.shape) < 0.9)
        taken = (lower <= known) & (known <= upper) & (vast | (rng.random((len(z), 1)) < 0.5))
        return np.where(taken, known, z)

    def _any(self, faulty: Field) -> Callable[[Array, Array], Array | None]:
        def refute(lower: Array, upper: Array) -> Array | None:
            z = self._draw(lower.repeat(_DRAWS, axis=0), upper.repeat(_DRAWS, axis=0))
            points = self._claims.frame.points(z)
            points = points[faulty(points)]
            return points[self.site.nearest(points)] if len(points) else None

        return refute

    def _crossing(self, flux: Flux, where: Field, lower: Array, upper: Array) -> Crossing | None:
        """Find the surface between pairs of points in these boxes, and a leak on it."""
        site, frame = self.site, self._claims.frame
        lower, upper = lower.repeat(_DRAWS, axis=0), upper.repeat(_DRAWS, axis=0)
        z = self._draw(lower, upper)
        partners = np.where(self._claims.uses([flux.function]), self._draw(lower, upper), z)
        first, second = frame.points(z), frame.points(partners)
        holds = flux.value(first) >= 0
        across = holds != (flux.value(second) >= 0)
        inner, outer = np.where(holds[:, None], [first, second], [second, first])[:, across]
        inner, outer = bisect(lambda points: flux.value(points) >= 0, inner, outer, _HALVINGS)
        inner, outer = (ends[where(inner)] for ends in (inner, outer))
        if not len(inner):
            return None
        on = flux.on_surface(inner)
        if (leaks := on & flux.surely_leaks(inner)).any():
            point = inner[leaks][site.nearest(inner[leaks])]
            return Crossing(point, float(flux.rate(point[None])[0]), True)
        off = ~on & site.resolved(inner)
        if off.any() and len(jumps := inner[off & ~site.overflows([flux.function], outer)]):
            return Crossing(jumps[site.nearest(jumps)], np.nan, True)
        return escape(site, flux, inner) if site.backup.controller and site.switches else None
