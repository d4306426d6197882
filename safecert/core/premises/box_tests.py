"""The test that each box must pass for a claim to be proved, compiled from enclosures.

A box passes if it is shown to hold no state of `K`, or to meet the claim's own inequality. A bound
that is NaN shows nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from safecert.core.compiler.scan import compiled
from safecert.core.graph import (
    ZERO,
    Node,
    if_less,
    literal,
    lower,
    maximum,
    minimum,
    or_else,
    parameter,
    substitute,
    variables,
    walk,
)
from safecert.core.premises.boundary import (
    INFINITY,
    BoxResult,
    any_positive,
    rises,
    share_below_zero,
)
from safecert.core.premises.branching import BoxTest
from safecert.core.premises.frame import Frame
from safecert.core.premises.held import APrioriEnclosure
from safecert.core.premises.hints import PremiseHints
from safecert.core.premises.terminal_set import TerminalSet
from safecert.core.sets.affine import Ellipsotope, Form, add, dot, widened
from safecert.core.sets.enclosure import Enclosure, enclose_cell
from safecert.support.arrays import Array
from safecert.support.locks import once

_SLIVER = 0.02  # A box with less than this share in `K` has its score halved.
_MINOR_WEIGHT = 1 / 16  # This is the weight of an axis that only decides whether a box meets `K`.
_INPUT_COST = 8000  # Choosing an input for a box costs about as much as this many operations.


class _Inequality(NamedTuple):
    """The result of a claim's own inequality, and all the functions that it depends on."""

    result: BoxResult
    functions: Sequence[Node]


class BoxTests:
    """Builds the tests for one terminal set.

    Where a method takes `constraints`, they are the state constraints that may cut the set.
    """

    def __init__(self, terminal: TerminalSet, hints: PremiseHints) -> None:
        self._terminal, self._plant, self._hints = terminal, terminal.loop.plant, hints
        self._frame = frame = Frame(terminal)
        self._corners = variables("the box", 2 * len(frame.z))
        self._enclose = enclose = enclose_cell(frame.z, self._corners)
        enclose.forms.update(zip(self._plant.x, enclose(frame.state)))
        if lift := terminal.lift:
            # Values outside a ball of uncertainty do not count, and inside it nothing is projected.
            enclose.forms.update(zip(lift.projected, enclose(lift.projected.values())))

    @once
    def _seen(self) -> Enclosure:
        """The enclosure over what the controller may see. Each error has an axis of its own."""
        terminal, x = self._terminal, self._plant.x
        if terminal.loop.timing.ideal:
            return self._enclose
        forms, delay = self._enclose(x), terminal.loop.timing.delay
        least = [parameter(delay * speed + 1e-100) for speed in self._speeds()]
        errors = terminal.prediction_error([(f.low, f.high) for f in forms], ZERO, least)
        axes = len(self._enclose.domain.box)
        domain = Ellipsotope([], [*self._enclose.domain.box, *errors])
        padded = (replace(f, slopes=(*f.slopes, *[ZERO] * len(errors))) for f in forms)
        offsets = (domain.coordinate(axes + i, ZERO) for i in range(len(errors)))
        return Enclosure(domain, dict(zip(x, map(add, padded, offsets))))

    def _inputs(self) -> list[Form]:
        """Return the forms of the controller's input over the box, whatever the error."""
        axes, inputs = len(self._enclose.domain.box), []
        for form in self._seen(self._terminal.loop.controller):
            error = dot([abs(s) for s in form.slopes[axes:]], self._seen.domain.box[axes:])
            on_box = widened(replace(form, slopes=form.slopes[:axes]), error)
            inputs.append(replace(on_box, low=form.low, high=form.high))
        return inputs

    def _speeds(self) -> Array:
        return np.broadcast_to(self._hints.speeds(), len(self._plant.x))

    def positive_on_set(self, functions: Sequence[Node]) -> list[BoxTest]:
        """Return for each function the test that it is positive on the whole terminal set."""
        inequalities = [
            _Inequality(_positive(form), [function, *self._terminal.barriers])
            for function, form in zip(functions, self._enclose(functions))
        ]
        return self._compiled(inequalities, [])

    def in_bounds(self, constraints: Sequence[Node]) -> BoxTest:
        """Return the test that the controller's input is in `U` on `K`."""
        loop = self._terminal.loop
        (form,) = self._seen([loop.input_set.slack(loop.controller)])
        inequality = _Inequality(_positive(form), [*loop.controller, *self._predicted_states()])
        return self._compiled([inequality], constraints)[0]

    def defined(self, laws: Sequence[Node], constraints: Sequence[Node]) -> BoxTest:
        """Return the test that these entries of the controller are finite on `K`."""
        inequality = _Inequality(_finite(self._seen, laws), [*laws, *self._predicted_states()])
        return self._compiled([inequality], constraints)[0]

    def finite(self, functions: Sequence[Node], constraints: Sequence[Node]) -> BoxTest:
        """Return the test that these functions of the true state are finite on `K`."""
        inequality = _Inequality(_finite(self._enclose, functions), functions)
        return self._compiled([inequality], constraints)[0]

    def _predicted_states(self) -> Sequence[Node]:
        """Return the states that the error of a prediction depends on, if there is a delay."""
        return self._terminal.prediction_error.states if self._terminal.loop.timing.delay else ()

    def rising(self, functions: Sequence[Node], constraints: Sequence[Node]) -> list[BoxTest]:
        """Return for each function the test that it rises wherever it is zero on `K`.

        That is under the controller, or under every input in a box about `U` if there is none.
        """
        loop, enclose, field = self._terminal.loop, self._enclose, self._terminal.field
        if not loop.controller:
            any_input = variables("any input", len(self._plant.u))
            for u, low, high in zip(any_input, *loop.input_set.outer_box):
                enclose.forms[u] = enclose.domain.interval(parameter(low), parameter(high))
            field = self._plant.closed_loop(any_input)
        inequalities = [
            _Inequality(rises(enclose, f, self._plant.x, field), self._with_rates([f], field))
            for f in functions
        ]
        return self._compiled(inequalities, constraints)

    def controllable(self, barriers: Sequence[Node], constraints: Sequence[Node]) -> BoxTest:
        """Return the test that one input in `U` raises every barrier that is zero in the box."""
        plant, enclose = self._plant, self._enclose
        enclose.forms.update({u: enclose.domain.point(u) for u in plant.u})
        result = _all([rises(enclose, barrier, plant.x, plant.dynamics) for barrier in barriers])
        inequality = _Inequality(result, self._with_rates(barriers, plant.dynamics))
        lows = compiled([form.low for form in enclose(barriers)], self._corners)
        propose = self._hints.inputs(self._frame, barriers, lows)
        return self._compiled([inequality], constraints, propose)[0]

    def held(
        self, functions: Sequence[Node], constraints: Sequence[Node], period: float
    ) -> BoxTest:
        """Return the test that these functions stay non-negative for a period of held input."""
        flows = APrioriEnclosure(
            self._terminal, self._enclose, self._inputs(), functions, period, self._speeds()
        )
        result = _all([flows.keeps(function) for function in functions])
        rates = dict(zip(self._plant.x, self._terminal.field))
        read = self._predicted_states()
        inequality = _Inequality(result, [*functions, *(rates[x] for x in flows.states), *read])
        return self._compiled([inequality], constraints)[0]

    def _with_rates(self, functions: Sequence[Node], field: Sequence[Node]) -> list[Node]:
        """Return the functions, followed by the rate of each state that they use."""
        used = set(walk(functions))
        return [*functions, *(rate for x, rate in zip(self._plant.x, field) if x in used)]

    def _compiled(
        self,
        inequalities: Sequence[_Inequality],
        constraints: Sequence[Node],
        propose: Callable[[Array], Array] | None = None,
    ) -> list[BoxTest]:
        """Return a test for each inequality. `propose` gives each box an input, if they need one.

        Showing that a box misses `K` is most of the work, so the tests share one kernel.
        """
        frame, lift, u = self._frame, self._terminal.lift, self._plant.u
        bounding = [*self._terminal.barriers, *constraints]
        forms = self._enclose([*bounding, *(lift.ball_slacks if lift else [])])
        misses = any_positive(*(-form.high for form in forms))
        share = minimum(1 - share_below_zero(f.low, f.high) for f in self._enclose(bounding))
        columns = [column for inequality in inequalities for column in inequality.result]
        kernel = compiled(
            [misses, if_less(share, _SLIVER, 0.5, 1), *columns],
            [*self._corners, *(u if propose else ())],
        )
        excess = lower([self._terminal.loop.input_set.excess(u)], u)

        def run(index: int, boxes: Array) -> tuple[Array, Array]:
            admissible = np.ones(len(boxes), dtype=bool)
            if propose:
                inputs = np.broadcast_to(propose(boxes), (len(boxes), len(u)))
                admissible = np.isfinite(inputs).all(axis=1) & (excess(inputs)[:, 0] <= 0)
                boxes = np.hstack([boxes, inputs])
            pairs = kernel(boxes).T.reshape(-1, 2, len(boxes))
            (missed, relevance), (passed, score) = pairs[0], pairs[1 + index]
            return (missed == 1) | ((passed == 1) & admissible), np.nan_to_num(relevance * score)

        cost = len(kernel.recipes[0].instructions) + _INPUT_COST * bool(propose)
        centre = self._hints.centre(frame)
        minor, weights = _MINOR_WEIGHT * frame.uses(bounding), np.ones(len(frame.z))
        if lift:
            # The forms' slopes account for most of what the uncertainty does. Its axes get no
            # weight when an input is proposed, since one input must serve all of its values.
            weights[-lift.count :] = 0 if propose else _MINOR_WEIGHT
        return [
            BoxTest(
                partial(run, index),
                frame,
                *frame.first_box([*inequality.functions, *bounding], centre),
                np.maximum(frame.uses(inequality.functions) * weights, minor),
                cost,
            )
            for index, inequality in enumerate(inequalities)
        ]


def _positive(form: Form) -> BoxResult:
    return BoxResult(any_positive(form.low), share_below_zero(form.low, form.high))


def _finite(enclose: Enclosure, functions: Sequence[Node]) -> BoxResult:
    """Return the result of the test that these functions are finite.

    The gain of Sontag's formula has no enclosure at its singularity. It counts as finite wherever
    its two arguments are.
    """
    (any_gain,) = variables("a gain", 1)
    enclose.forms[any_gain] = enclose.domain.interval(ZERO, literal(1e60))
    gains = [node for node in walk(functions) if node.op == "sontag"]
    roots = substitute(functions, dict.fromkeys(gains, any_gain))
    forms = enclose([*roots, *(part for gain in gains for part in gain.args[1:])])
    widest = maximum(form.high - form.low for form in forms)
    return BoxResult(or_else(if_less(widest, INFINITY, 1, 0), 0), literal(0.5))


def _all(results: Sequence[BoxResult]) -> BoxResult:
    """Return the result of a test that needs all of these to pass."""
    passed, scores = zip(*results)
    return BoxResult(minimum(passed), maximum(scores))
