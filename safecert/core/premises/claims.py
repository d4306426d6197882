"""What the enclosures must show of each box, for a premise to be proved.

A *face* is a function that is not negative on `K`, the terminal set's part within the constraints:
an entry of the set, or a constraint. No state can leave `K` if, wherever a face is zero on it, that
face is continuous and rising. A `where` that may switch is enclosed by the hull of its branches,
so this holds for sliding solutions too.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from safecert.core.compiler.scan import compiled
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    branched,
    derivative,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    outline,
    parameter,
    substitute,
    total,
    variables,
    walk,
)
from safecert.core.graph.calculus import wrap
from safecert.core.graph.periodicity import period
from safecert.core.model.inputs import TOLERANCE
from safecert.core.premises.branching import Claim, Verdicts
from safecert.core.premises.frame import Frame
from safecert.core.premises.held import Sweeps
from safecert.core.sets.affine import Form, combine, dot, down, up
from safecert.core.sets.enclosure import enclose_cell
from safecert.steering.falsification.best_inputs import COST, best_inputs
from safecert.steering.falsification.inspection import Inspection
from safecert.support.arrays import Array

_INFINITY = literal(float("inf"))
_HARDLY = 0.02  # the share of a box in K below which a fault there is less suspect
_ASIDE = 1 / 16  # the weight of an axis that only decides whether a box meets K


class _Test(NamedTuple):
    clear: Node  # 1 or 0
    suspicion: Node
    roots: Sequence[Node]  # all that those depend on


def _any_positive(*values: Node) -> Node:
    """1 or 0. One reason is enough, even if another is NaN."""
    return if_less(0, maximum([ZERO, *(or_else(value, 0) for value in values)]), 1, 0)


def _share_below_zero(low: Node, high: Node) -> Node:
    return or_else(minimum([maximum([-low / (high - low), ZERO]), ONE]), 0.5)


class Claims:
    """Each takes `walls`: the constraints that may cut the set. The others need no mention."""

    def __init__(self, site: Inspection) -> None:
        self._site, problem = site, site.problem
        self.frame = frame = Frame.about(site.space, problem.on_grid(site.faces), site.samples)
        self._corners = variables("the box", 2 * len(frame.z))
        self._enclose = enclose = enclose_cell(frame.z, self._corners)
        in_frame = dict(zip(problem.grid.coordinates, frame.coordinates))
        self._state = substitute(problem.grid.state, in_frame)
        enclose.forms.update(zip(problem.plant.x, enclose(self._state)))
        self._lift = lift = site.space.lift
        if lift:  # a box beyond a ball counts as missing K, so nothing need be drawn into it
            enclose.forms.update(zip(lift.drawn_in, enclose(lift.drawn_in.values())))

    def clear_of(self, constraints: Sequence[Node]) -> list[Claim]:
        """That the set lies within each of these constraints."""
        tests = [
            _Test(_any_positive(f.low), _share_below_zero(f.low, f.high), [c, *self._site.faces])
            for c, f in zip(constraints, self._enclose(constraints))
        ]
        return self._compiled(tests, [])

    def rising(self, faces: Sequence[Node], walls: Sequence[Node]) -> list[Claim]:
        """That each face rises under the controller; or if there is none, under every input."""
        site, inputs = self._site, self._site.problem.input_set
        field = site.field
        if not site.backup.controller:
            anything = variables("any input", len(inputs.lower))
            for u, low, high in zip(anything, *inputs.outer_box):
                ends = parameter(low), parameter(high)
                self._enclose.forms[u] = self._enclose.domain.interval(*ends)
            field = site.problem.plant.closed_loop(anything)
        tests = [_Test(*self._rises(face, field), self._deciding([face], field)) for face in faces]
        return self._compiled(tests, walls)

    def holdable(self, faces: Sequence[Node], walls: Sequence[Node]) -> Claim:
        """With no controller: that in each box, one input raises every face that may cross it."""
        plant = self._site.problem.plant
        self._enclose.forms.update({u: self._enclose.domain.point(u) for u in plant.u})
        clear, suspicion = zip(*(self._rises(face, plant.dynamics) for face in faces))
        roots = self._deciding(faces, plant.dynamics)
        inputs = plant.u, self._best_inputs(faces)
        return self._compiled([_Test(minimum(clear), maximum(suspicion), roots)], walls, inputs)[0]

    def held(self, faces: Sequence[Node], walls: Sequence[Node], period: float) -> Claim:
        """That these faces stay non-negative throughout a period of the controller's input."""
        site = self._site
        sweeps = Sweeps(site, self._enclose, faces, parameter(period))
        clear, suspicion = zip(*map(sweeps.keeps, faces))
        rates = dict(zip(site.problem.plant.x, site.field))
        roots = [*faces, *(rates[x] for x in sweeps.states)]
        return self._compiled([_Test(minimum(clear), maximum(suspicion), roots)], walls)[0]

    def admissible(self, walls: Sequence[Node]) -> Claim:
        """That the controller stays in `U`."""
        excess = self._site.problem.input_set.excess(self._site.backup.controller or ())
        (form,) = self._enclose([TOLERANCE - excess])
        suspicion = _share_below_zero(form.low, form.high)
        return self._compiled([_Test(_any_positive(form.low), suspicion, [excess])], walls)[0]

    def defined(self, functions: Sequence[Node], walls: Sequence[Node]) -> Claim:
        """That these are finite. Sontag's gain is, wherever its parts are."""
        (size,) = variables("a gain", 1)
        self._enclose.forms[size] = self._enclose.domain.interval(ZERO, literal(1e60))
        gains = [node for node in walk(functions) if node.op == "sontag"]
        roots = substitute(functions, dict.fromkeys(gains, size))
        forms = self._enclose([*roots, *(part for gain in gains for part in gain.args[1:])])
        widest = maximum(form.high - form.low for form in forms)
        clear = or_else(if_less(widest, _INFINITY, 1, 0), 0)
        return self._compiled([_Test(clear, literal(0.5), functions)], walls)[0]

    def _rises(self, face: Node, field: Sequence[Node]) -> tuple[Node, Node]:
        """1 if `face > 0` or `face < 0` on the whole box, or if the face is continuous there and
        `face' > 0` wherever `face = 0`. Then a suspicion.
        """
        enclose = self._enclose
        (value,) = enclose([face])
        continuous = enclose.smooth
        (rate,) = enclose([self._rate(face, field)])
        low, high = self._where_zero(value, rate)
        clear = _any_positive(value.low, -value.high, if_less(0, continuous, low, 0))
        return clear, (1 - clear) * _share_below_zero(low, high)

    def _rate(self, face: Node, field: Sequence[Node]) -> Node:
        """Directions enter through variables, so that no constant is folded with a rounding."""
        enclose, x = self._enclose, self._site.problem.plant.x
        motion = variables("the field", len(x))
        used = set(walk([face]))
        moving = {v: m for v, m in zip(x, motion) if v in used}
        rates = [rate for v, rate in zip(x, field) if v in used]
        enclose.forms.update(zip(moving.values(), enclose(rates)))
        if (sides := branched([face])) != [face]:  # the hull of each side's whole rate
            return derivative(sides, moving)[0]
        # Each rate appears once, so that the hull of a switch in it is paid for once.
        one = apply("rescue", motion[0])
        return total(derivative([face], {v: one})[0] * m for v, m in moving.items())

    def _where_zero(self, value: Form, rate: Form) -> tuple[Node, Node]:
        """The rate's range where the value is 0. There `rate = rate + m * value` for any `m`, so
        take the `m` that cancels most of its slope. A poor one only loosens the range.
        """
        domain = self._enclose.domain
        weighted = [slope * side * side for slope, side in zip(value.slopes, domain.box)]
        if (length := dot(weighted, value.slopes)) is ZERO:
            return rate.low, rate.high
        multiple = -dot(weighted, rate.slopes) / length
        form = domain.tightened(combine([(ONE, rate), (multiple, value)], -_INFINITY, _INFINITY))
        low, high = or_else(form.low, rate.low), or_else(form.high, rate.high)
        return maximum([low, rate.low]), minimum([high, rate.high])

    def _highest(self, face: Node) -> list[Node]:
        """Upper bounds on a face. Across its cut an angle could be anything, so each is also taken
        as the opposite angle, half a turn up or half a turn down.
        """
        bounds = [self._enclose([face])[0].high]
        (half_turn,) = variables("pi", 1)
        pi = literal(np.pi)
        self._enclose.forms[half_turn] = self._enclose.domain.interval(down(pi), up(pi))
        cuts = [n for n in outline([face]) if n.op in ("atan2", "wrap", "mod") and n.groups]
        for angle in cuts[:4]:
            a, b = angle.args
            if angle.op == "atan2":
                opposite, half = apply("atan2", -a, -b), half_turn
            elif angle.op == "wrap":
                opposite, half = wrap(b + pi), pi
            else:
                opposite, half = apply("mod", a + b * 0.5, b), b * 0.5
            sides = [substitute([face], {angle: opposite + turn})[0] for turn in (half, -half)]
            bounds.append(maximum(form.high for form in self._enclose(sides)))
        return bounds

    def _deciding(self, faces: Sequence[Node], field: Sequence[Node]) -> list[Node]:
        """The faces, and the rates of the states that they use."""
        used = set(walk(faces))
        return [*faces, *(rate for x, rate in zip(self._site.problem.plant.x, field) if x in used)]

    def _compiled(
        self,
        tests: Sequence[_Test],
        walls: Sequence[Node],
        inputs: tuple[Sequence[Node], Callable[[Array], Array]] | None = None,
    ) -> list[Claim]:
        """A box that misses `K` is clear too. That is most of the work, so they share a kernel."""
        faces, rooms = [*self._site.faces, *walls], self._lift.rooms if self._lift else []
        misses = _any_positive(
            *(-high for face in [*faces, *rooms] for high in self._highest(face))
        )
        # A fault counts for less in a box that hardly meets K.
        inside = minimum(1 - _share_below_zero(f.low, f.high) for f in self._enclose(faces))
        columns = [column for test in tests for column in (test.clear, test.suspicion)]
        arguments = [*self._corners, *(inputs[0] if inputs else ())]
        kernel = compiled([misses, if_less(inside, _HARDLY, 0.5, 1), *columns], arguments)

        def judge(test: int, boxes: Array) -> Verdicts:
            found = kernel(np.hstack([boxes, inputs[1](boxes)]) if inputs else boxes)
            pairs = found.T.reshape(-1, 2, len(boxes))
            (missed, relevance), (clear, suspicion) = pairs[0], pairs[1 + test]
            return Verdicts((missed == 1) | (clear == 1), np.nan_to_num(relevance * suspicion))

        cost, aside = len(kernel.recipes[0].instructions) + COST * bool(inputs), self.uses(faces)
        # Slopes see to most of what the uncertainty does. A box's one input must serve all of it.
        weights = np.ones(len(aside))
        if self._lift:
            weights[-self._lift.count :] = 0 if inputs else _ASIDE
        return [
            Claim(
                partial(judge, k),
                *self._limits([*test.roots, *faces]),
                np.maximum(self.uses(test.roots) * weights, _ASIDE * aside),
                cost,
            )
            for k, test in enumerate(tests)
        ]

    def _limits(self, functions: Sequence[Node]) -> tuple[Array, Array]:
        """The frame's, but along an axis in which all these are periodic, one turn is enough."""
        frame, functions = self.frame, self._in_frame(functions)
        lower, upper = frame.lower.copy(), frame.upper.copy()
        for i, z in enumerate(frame.z):
            if (turn := 1.001 * (period(functions, z) or np.inf)) < upper[i] - lower[i]:
                lower[i] = np.clip(frame.centre[i] - turn / 2, lower[i], upper[i] - turn)
                upper[i] = lower[i] + turn
        return lower, upper

    def _in_frame(self, functions: Sequence[Node]) -> list[Node]:
        return substitute(functions, dict(zip(self._site.problem.plant.x, self._state)))

    def uses(self, functions: Sequence[Node]) -> Array:
        """Whether these depend on each of the frame's axes."""
        used = set(walk(self._in_frame(functions)))
        return np.array([z in used for z in self.frame.z])

    def _best_inputs(self, faces: Sequence[Node]) -> Callable[[Array], Array]:
        variants = [self._site.worst_rates(face) for face in faces]
        rates = [rate for own in variants for variant in own for rate in variant]
        rates_at = compiled(self._in_frame(rates), self.frame.z)
        lows = compiled([form.low for form in self._enclose(faces)], self._corners)
        return best_inputs(self._site.barriers.region, rates_at, lows)
